"""The model in which the question is which drug suits which patient."""
