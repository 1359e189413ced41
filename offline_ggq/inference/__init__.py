"""The orthogonal score, and the covariance of a fit."""
