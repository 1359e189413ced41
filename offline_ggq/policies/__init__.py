"""Policies beyond a plain fit: short rules, written rules, and a fit that is learned again."""
