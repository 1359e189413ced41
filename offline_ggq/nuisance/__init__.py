"""Nuisance models: the propensity, the chance of being censored, and regressions."""
