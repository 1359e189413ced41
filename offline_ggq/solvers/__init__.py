"""The estimating equation, its sums over patients, and the ways to solve it."""
