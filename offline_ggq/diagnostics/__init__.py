"""Checks of what a fit, a value or a simulator assumes.

In go trajectories with their Bellman residuals, or a model with its data. Out come checks, each
with a finding and advice, and the cautions and warnings that a result carries. In reading order:

- `residuals`: the Bellman residuals, and the screening for what in the history predicts them.
- `assumptions`: `Check`, and the checks that every fit and every value runs.
- `diagnose`: all ten checks of a fit, with those of overlap, ties, features and the discount.
- `fit_warnings`: what the data leave undetermined, odd rewards, and what a file would disclose.
- `simulator`: a simulator against patients whom it did not see.
"""
