"""The methods that GGQ is compared with."""
