"""Weighted linear and logistic regression on a small dense design, with a row for each term."""

from typing import NamedTuple

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Floats

# Each log odds ratio has a normal prior with this spread for one standard deviation of its term,
# as in Gelman, Jakulin, Pittau and Su (Annals of Applied Statistics 2:1360, 2008). It keeps a
# group without events from a risk of exactly 0.
_PRIOR_SPREAD = 2.5
# A rare flag has a tiny variance, which would leave it no prior at all.
_LEAST_VARIANCE = 0.04
# Newton's method stops once a step could lower the deviance by less than this.
_SETTLED, _MOST_STEPS = 0.05, 50


class Glm(NamedTuple):
    """`means` are the fitted values: chances, if the outcome is binary."""

    coefficients: Floats
    means: Floats


def fit_glm(
    design: Floats,
    outcomes: Floats,
    weights: Floats,
    *,
    binary: bool,
    start: Floats | None = None,
    gram: Floats | None = None,
) -> Glm:
    """Redundant terms share their effect. `start`, or a linear fit's `gram`, only saves time."""
    if not binary:
        gram = (design * weights) @ design.T if gram is None else gram
        # A level far from 0 would swamp the rest in rounding error.
        level = float(outcomes.mean()) if len(design) and (design[0] == 1).all() else 0.0
        coefficients = _solved(gram, design @ (weights * (outcomes - level)))
        coefficients[:1] += level
        return Glm(coefficients, coefficients @ design)
    shares = weights / max(weights.sum(), 1e-300)
    squares = np.einsum("ij,ij,j->i", design, design, shares)
    variances, tops = squares - (design @ shares) ** 2, np.abs(design).max(axis=1, initial=0)
    is_constant = variances <= 1e-12 * squares
    floors = _LEAST_VARIANCE * np.minimum(tops, 1) ** 2
    penalty = np.where(
        is_constant, 1e-4 * squares, np.maximum(variances, floors) / _PRIOR_SPREAD**2
    )
    if start is None:
        start = np.zeros(len(design))
        if len(design) and is_constant[0] and tops[0]:
            start[0] = special.logit(np.clip(shares @ outcomes, 1e-6, 1 - 1e-6)) / design[0, 0]

    def deviance(coefficients: Floats) -> tuple[float, Floats]:
        logits = (coefficients @ design).clip(-30, 30)
        odds = np.exp(logits)
        loss = 2 * weights @ (np.log(1 + odds) - outcomes * logits) + penalty @ coefficients**2
        return float(loss), odds / (1 + odds)

    coefficients, (loss, means) = start, deviance(start)
    for _ in range(_MOST_STEPS):
        slope = design @ (weights * (outcomes - means)) - penalty * coefficients
        scaled = design * np.sqrt(weights * means * (1 - means))
        step = _solved(scaled @ scaled.T + np.diag(penalty), slope)
        gain = step @ slope
        # A whole step can overshoot where the outcome is nearly certain.
        while (tried := deviance(coefficients + step))[0] > loss and step @ slope > 1e-6:
            step = step / 2
        coefficients, (loss, means) = coefficients + step, tried
        if gain < _SETTLED:
            break
    return Glm(coefficients, means)


def _solved(gram: Floats, right: Floats) -> Floats:
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1
    unit = gram / np.outer(scale, scale) + 1e-11 * np.eye(len(gram))
    return np.asarray(np.linalg.solve(unit, right / scale) / scale)
