"""The one automatic regression, for numbers, chances and choices among actions."""
