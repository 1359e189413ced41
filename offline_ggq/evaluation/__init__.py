"""What a policy is worth, from the log alone, with the checks that go with each answer.

In go a log and any policy or learner that a user may pass. Out come values, bounds and curves,
with cautions. The scores and their variances come from `inference`.

In reading order:

- `off_policy`: a policy's value, and its gain over logged practice.
- `sensitivity`: the bounds on that gain under hidden confounding or informative dropout.
- `comparison`: the curves of several strategies, checked against the observed ones.
"""
