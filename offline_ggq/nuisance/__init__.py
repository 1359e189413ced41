"""Nuisance models: those that an estimate needs, but that are not the answer.

In go logged visits, and any models of the user's. Out come propensities, weights that make up for
lost rows, and regressions on the state and the action.

In reading order: `models` fits a regression, automatic or the user's. `residualising` tests for an
association given the state and the action. `propensity` models practice, and `censoring` the rows
that were lost.
"""
