"""What users hold: the estimators, their results, and model files."""
