"""Judges a policy or a fit from the log alone. It sees them through `protocols`."""
