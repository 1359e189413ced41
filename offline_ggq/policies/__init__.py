"""Policies beyond a plain fit, and the way from each of them to the one `Policy` type.

In goes whatever a user passes as a policy. Out comes a `Policy`, which gives the probabilities of
the actions in some states; or a shorter rule; or the same rule, learned from other patients.

In reading order:

- `adapter`: a `Rule` that is written as text, and any policy as a `Policy` for a table's states.
- `exploring`: any policy, mixed with a uniform draw.
- `short`: the search for a short rule.
- `fits`: a fit's patients, and learning it again without some of them.
"""
