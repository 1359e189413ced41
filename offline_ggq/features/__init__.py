"""Builds φ(s, a), the features in which Q is linear.

In go logged visits, with a recipe or a fitted regression. Out come `Features`: a block-sparse
basis, with its penalties and the limits that were reached. Trees come out as forests.

In reading order: `bases` has `Features`, and writes an automatic regression as those. `formula`
reads the user's formula or function, `tabular` makes a grid of cells, and `boosting` grows trees.
"""
