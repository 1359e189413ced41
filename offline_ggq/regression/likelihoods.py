"""What a regression explains: a number, an event, or the choice among feasible actions.

A term is a function of the state times a *loading* on the action. So a fit is one function of the
state for each loading: its *effects*, with a row for each loading and a column for each visit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints


class Working(NamedTuple):
    """The log likelihood near some effects: its value, and its two derivatives in each of them."""

    value: float
    slopes: Floats
    curvatures: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class Numbers:
    """Least squares. `loadings` has a row for each, and a column for each action."""

    outcomes: Floats
    weights: Floats
    actions: Ints
    loadings: Floats

    def __getitem__(self, rows: Ints) -> Self:
        arrays = {name: x[rows] for name, x in vars(self).items() if name != "loadings"}
        return replace(self, **arrays)

    def at(self, effects: Floats) -> Working:
        """The log likelihood there."""
        loadings = self.loadings.take(self.actions, axis=1)
        value, means, variances = self._of(np.einsum("ln,ln->n", loadings, effects))
        slopes = loadings * (self.weights * (self.outcomes - means))
        return Working(value, slopes, loadings**2 * (self.weights * variances), means)

    def gram(self, design: Floats, loadings: Ints, working: Working) -> Floats:
        """The curvature in the coefficients. Each has a row of the design, and a loading."""
        roots = self.loadings.take(self.actions, axis=1) * np.sqrt(working.curvatures[0])
        scaled = roots[loadings]
        scaled *= design
        return np.asarray(scaled @ scaled.T)

    def _of(self, predictors: Floats) -> tuple[float, Floats, Floats | float]:
        return -float(self.weights @ (self.outcomes - predictors) ** 2) / 2, predictors, 1.0


class Events(Numbers):
    """Logistic regression."""

    def _of(self, predictors: Floats) -> tuple[float, Floats, Floats | float]:
        logits = predictors.clip(-30, 30)
        odds = np.exp(logits)
        value = float(self.weights @ (self.outcomes * logits - np.log1p(odds)))
        return value, odds / (1 + odds), odds / (1 + odds) ** 2


@dataclass(frozen=True, eq=False)
class Choices(Numbers):
    """The multinomial logit of the `actions`, among those that are `feasible`."""

    feasible: Bools

    def at(self, effects: Floats) -> Working:
        """The log likelihood there. Its means have a row for each action."""
        logits = np.where(self.feasible.T, self.loadings.T @ effects, -np.inf)
        odds = np.exp(logits - logits.max(axis=0))
        probabilities = odds / odds.sum(axis=0)
        taken = probabilities[self.actions, np.arange(len(self.actions))]
        means = self.loadings @ probabilities
        value = float(self.weights @ np.log(taken + 1e-300))
        slopes = (self.loadings.take(self.actions, axis=1) - means) * self.weights
        curvatures = (self.loadings**2 @ probabilities - means**2).clip(min=0) * self.weights
        return Working(value, slopes, curvatures, probabilities)

    def gram(self, design: Floats, loadings: Ints, working: Working) -> Floats:
        """The curvature in the coefficients. Each has a row of the design, and a loading."""
        gram, means = np.zeros((len(design), len(design))), self.loadings @ working.means
        for one in np.unique(loadings):
            products = (self.loadings * self.loadings[one]) @ working.means
            rows, later = loadings == one, loadings >= one
            scaled = ((products - means * means[one]) * self.weights)[loadings[later]]
            scaled *= design[later]
            gram[np.ix_(rows, later)] = block = design[rows] @ scaled.T
            gram[np.ix_(later, rows)] = block.T
        return gram


def effects_of(design: Floats, loadings: Ints, coefficients: Floats, count: int) -> Floats:
    """Those of so many loadings."""
    return np.asarray((np.arange(count)[:, None] == loadings) * coefficients @ design)


def ascended(
    likelihood: Numbers,
    design: Floats,
    loadings: Ints,
    precisions: Floats,
    start: Floats,
    step: Floats,
) -> tuple[Floats, Working]:
    """Takes a Newton step, which is halved for as long as that raises the log posterior."""
    count = len(likelihood.loadings)
    base, change = (effects_of(design, loadings, x, count) for x in (start, step))
    best = None
    for share in 0.5 ** np.arange(30):
        working, coefficients = likelihood.at(base + share * change), start + share * step
        value = working.value - precisions @ coefficients**2 / 2
        if best is not None and value <= best[0]:
            break
        best = value, coefficients, working
        # A short step cannot overshoot, and one for least squares never does.
        if type(likelihood) is Numbers or share * np.abs(change).sum(axis=0).max() < 1:
            break
    assert best is not None
    return best[1:]


def maximised(
    likelihood: Numbers, design: Floats, loadings: Ints, precisions: Floats, start: Floats
) -> tuple[Floats, Working]:
    """The coefficients at the posterior mode, by Newton's method."""
    theta = start
    working = likelihood.at(effects_of(design, loadings, start, len(likelihood.loadings)))
    # The objective is concave, so the steps end long before this.
    for _ in range(100):
        slope = np.einsum("in,in->i", design, working.slopes[loadings]) - precisions * theta
        curvature = likelihood.gram(design, loadings, working) + np.diag(precisions)
        scale = np.sqrt(np.diag(curvature)).clip(min=1e-150)
        unit = curvature / np.outer(scale, scale) + 1e-11 * np.eye(len(scale))
        step = np.linalg.solve(unit, slope / scale) / scale
        theta, working = ascended(likelihood, design, loadings, precisions, theta, step)
        if step @ slope < 0.05 or type(likelihood) is Numbers:
            break
    return theta, working
