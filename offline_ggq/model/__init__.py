"""Frozen models, and the functions that turn them into Q, intervals, advice and draws.

In go states, as arrays. Out come answers. Nothing here fits anything or imports code that does,
so a stored model answers the same whatever learner the package has.

In reading order:

- `stored`: how a class says what a file may hold in each of its fields.
- `expressions`: states with actions, and arithmetic on them.
- `ensembles`, `basis`: the features φ(s, a).
- `support`, `q_function`: where the log can be believed, and Q = θᵀφ with its rule.
- `intervals`, `fitted`: the errors of θ, and the `FittedModel` that holds all of these.
- `advice`, `short_rule`, `summary`: verdicts, a rule of a few groups, and a fit as text.
- `distributions`, `simulator`: the frozen model of each part of a step, and of the whole step.
- `legacy`: what only the files of earlier releases need.
"""
