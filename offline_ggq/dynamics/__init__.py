"""Learns a simulator, with a model for each part of a step, and follows patients through it.

In goes a `FollowUp`, with any formulas or estimators of the user's. Out come `Dynamics` and a
`Population`, which can be fitted again under other weights, and simulated paths.

In reading order: `steps` holds the logged steps and walks simulated ones. `learning` settles the
parts in turn. For each, `forms` chooses an exact formula or a distribution, and `responses` fits
its regressions.
"""
