"""Learns a simulator, with a model for each part of a step, and checks it."""
