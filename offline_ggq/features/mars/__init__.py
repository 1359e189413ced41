"""Multivariate adaptive regression splines: a quick search for products of ramps."""
