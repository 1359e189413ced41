"""Positivity: measures where the log supports an action."""
