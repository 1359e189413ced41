"""Experiments on the diabetes model."""
