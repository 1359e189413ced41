"""The one automatic regression, for numbers, events and choices among actions.

In go pairs of a state and an action, with outcomes and weights. Out comes a `Regression`: the
chosen terms with their prior variances, which can be fitted again and written as ramps or features.

In reading order: `encoder` turns columns into parts, `empirical_bayes` fits given terms, `search`
chooses them, and `fitted` holds `regress` and its result.

To add a kind of term, edit `search.py`: give it a name and a prior probability in `_KINDS`, and
yield its parts from `Search._candidates`. A term is a product of any number of parts. If it needs a
new function of a column, also edit `encoder.py`: make that `Part` in `Encoder._numeric_input`, and
keep it in a new field of `Input`. A part is linear between its knots and flat beyond them, and
should have mean 0 and variance 1. With only two knots, its table must have just one row. Fitting,
intervals, summaries and stored files need no change, since they read parts by knots and tables.

The simulator's regressions get the new kind too. But the plan has terms of its own, in
`qlearning/planning.py`, and takes only jumps and indices from the search. So to see the new kind in
a fit's description, fit at discount 0.
"""
