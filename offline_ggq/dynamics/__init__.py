"""The learned simulator: a model for each part of a step, its environment and its check."""
