"""The panel of generated problems: `scoring` runs a learner, `store` keeps its scores, and `tables`
compares them."""
