"""What users hold: the estimators, and their results, which are views of a frozen model."""
