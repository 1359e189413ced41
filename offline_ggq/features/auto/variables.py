"""State columns in the forms that terms are made of: groups, lines and curves.

A curve's prior is a Matérn 3/2 process (Rasmussen and Williams, Gaussian Processes for Machine
Learning, 2006, section 4.2), which allows sharper turns than a Gaussian kernel does.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.data.kinds import MOST_VALUES_OF_A_CATEGORY
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Factor, Indicator, Local, Spline, Values

# The distance over which a curve is expected to turn, as a share of its knots. A shorter one
# follows sharper bends, and more noise. Tuned on simulations.
_TURN = 0.5


class Grouping(NamedTuple):
    """Categories. `codes` has the position of each pair's level, or -1."""

    expressions: list[ex.Expression]
    levels: Floats
    labels: list[str]
    codes: Ints


class Part(NamedTuple):
    """A factor, with its values at the pairs. Its coefficients are `root` times white noise."""

    factor: Factor
    labels: list[str]
    local: Local
    root: Floats


def levels_by_count(expressions: list[ex.Expression], logged: ex.Pairs) -> list[list[float]]:
    """The combinations of values that were logged, commonest first."""
    levels, codes = group([ex.evaluate(expression, logged) for expression in expressions])
    ordered: list[list[float]] = levels[np.argsort(-np.bincount(codes), kind="stable")].tolist()
    return ordered


def crossed(first: Grouping, second: Grouping, logged: Ints) -> Grouping:
    """The combinations of two groupings that occur among the logged pairs."""
    width = len(second.labels)
    known = (first.codes >= 0) & (second.codes >= 0)
    codes = np.where(known, first.codes * width + second.codes, len(first.labels) * width)
    seen = np.bincount(codes[logged], minlength=len(first.labels) * width + 1) > 0
    seen[-1] = False
    left, right = np.divmod(np.flatnonzero(seen), width)
    return Grouping(
        first.expressions + second.expressions,
        np.hstack([first.levels[left], second.levels[right]]),
        [f"{first.labels[i]}:{second.labels[j]}" for i, j in zip(left, right, strict=True)],
        np.where(seen, seen.cumsum() - 1, -1)[codes],
    )


def strata_part(grouping: Grouping) -> Part:
    factor = Indicator(grouping.expressions, grouping.levels.tolist())
    codes = grouping.codes[:, None]
    local = codes.clip(min=0), (codes >= 0).astype(np.float64)
    return Part(factor, grouping.labels, local, np.ones((1, 1)))


def action_part(labels: list[str], pairs: ex.Pairs, logged: Ints, covariance: Floats) -> Part:
    """Departures of each logged action from their mean, so that no action is a baseline."""
    actions, counts = np.unique(pairs.actions[logged], return_counts=True)
    factor = Indicator([ex.ACTION], [[a] for a in actions.tolist()])
    root = _centred_root(covariance, counts / counts.sum())
    return Part(factor, [labels[a] for a in actions], factor.local(pairs), root)


def line_part(name: str, value: ex.Expression, pairs: ex.Pairs, logged: Ints) -> Part:
    """The column in standard deviations from its mean, held constant beyond its usual range."""
    ends = _usual_range(ex.evaluate(value, pairs)[logged])
    return standard_part(name, ["interpolate", ends, value], pairs, logged)


def standard_part(name: str, expression: ex.Expression, pairs: ex.Pairs, logged: Ints) -> Part:
    values = ex.evaluate(expression, pairs[logged])
    centred = ["-", expression, ex.number(values.mean())]
    factor = Values([["/", centred, ex.number(values.std() or 1)]])
    return Part(factor, [name], factor.local(pairs), np.ones((1, 1)))


def curve_part(name: str, value: ex.Expression, knots: int, pairs: ex.Pairs, logged: Ints) -> Part:
    """A piecewise linear function, with a Matérn prior across its knots."""
    values = ex.evaluate(value, pairs)[logged]
    low, high = _usual_range(values)
    distinct, counts = np.unique(values.clip(low, high), return_counts=True)
    share = (counts.cumsum() - counts / 2) / len(values)
    # Halfway between quantiles and even steps: a skewed column gets knots in its bulk and tail.
    position = share + (distinct - low) / (high - low)
    places = np.interp(np.linspace(position[0], position[-1], knots), position, distinct)
    places = distinct if len(distinct) <= max(knots, MOST_VALUES_OF_A_CATEGORY) else places
    factor = Spline([value], np.unique(places).tolist(), 1)
    where, what = local = factor.local(pairs)
    steps = np.linspace(0, np.sqrt(3) / _TURN, factor.width)
    distance = np.abs(steps[:, None] - steps)
    weights = np.bincount(where[logged].ravel(), what[logged].ravel(), factor.width) / len(values)
    root = _centred_root((1 + distance) * np.exp(-distance), weights)
    return Part(factor, [f"{name}@{x:.6g}" for x in factor.knots], local, root)


def _usual_range(values: Floats) -> list[float]:
    """The range, without values so far out that they would flatten the rest."""
    low, high = np.quantile(values, [0.01, 0.99])
    reach = 0.5 * (high - low) or np.inf
    return [float(max(values.min(), low - reach)), float(min(values.max(), high + reach))]


def _centred_root(covariance: Floats, weights: Floats) -> Floats:
    """A root of the covariance of coefficients less their weighted mean, with unit mean square."""
    centring = np.eye(len(weights)) - weights
    values, vectors = np.linalg.eigh(centring @ covariance @ centring.T)
    root = vectors[:, 1:] * np.sqrt(values[1:].clip(min=0))
    return np.asarray(root / np.sqrt(weights @ (root**2).sum(axis=1) or 1))
