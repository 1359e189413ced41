"""GGQ's estimating equation for a Q that is linear in its features.

In go a cohort and features. Out comes θ. Read `objective` for the equation and its exact solver,
`passes` for the sums over patients that it needs, and `stochastic` for the paper's own solver.
"""
