"""Chooses the form of one column's distribution from its values, and settles its regressions.

    a label:   P(k) = hₖ × Π (1 - h) over the labels before k, with a logistic model for each h
    a number:  y = mean + scale × a residual of rows with a like mean or scale

Such local residual draws are those of Morris, White and Royston (BMC Medical Research Methodology
14:75, 2014). The choice among the forms is our own heuristic.

Each function returns a *refit*: a function from a weight for each row of the table to the fitted
distribution. The form and the terms stay the same, which makes resampling cheap.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.settings import FEW_LABELS, LEAST_PATIENTS, MOST_SIMULATED_LABELS
from offline_ggq.dynamics.modeller import Modeller, constant
from offline_ggq.model import distributions as forms
from offline_ggq.model import expressions as ex
from offline_ggq.nuisance.models import kind_of
from offline_ggq.regression.encoder import is_skewed

_Fitted = TypeVar("_Fitted")
Refit = Callable[[Floats], _Fitted]

# A scale is modelled by its moves if Cohen's kappa for one visit and the next is over this.
_STICKY = 0.25
# A single value gets a hurdle if it has this share of the rows, and stands out from its neighbours.
_SPIKE, _STANDS_OUT = 0.02, 1.5
# The residuals are grouped by their mean, and each group is cut into slices. No slice stands for
# fewer rows than the cells of a model do.
_ROWS_IN_A_GROUP, _MOST_GROUPS, _MOST_SLICES = 800, 8, 200


class Outcome(NamedTuple):
    """`values` and `weights` are for those `rows` of the table."""

    rows: Ints
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, values: Floats | Ints, weights: Floats, among: Bools) -> "Outcome":
        """From arrays for the whole table: the rows that are marked, and have any weight."""
        return cls(np.arange(len(values)), values.astype(float), weights).where(
            among & (weights > 0)
        )

    def where(self, kept: Bools) -> "Outcome":
        """Only the rows that are marked."""
        return Outcome(self.rows[kept], self.values[kept], self.weights[kept])


def column(
    modeller: Modeller, outcome: Outcome, name: str, present: ex.Expression | None
) -> Refit[forms.Distribution]:
    """For the state column or the flag called `name`. `present` gives its value before the step."""
    wide = modeller.table.wide
    if name not in wide.levels:
        return number(modeller, outcome, present)
    if name not in wide.orders or len(wide.levels[name]) > 2 * FEW_LABELS:
        return labelled(modeller, outcome)
    codes = np.argsort([*map(wide.orders[name].index, wide.levels[name])])
    ranks = np.argsort(codes).astype(float).tolist()
    return _ordered(modeller, outcome, codes.astype(float), present and ["decode", ranks, present])


def event(modeller: Modeller, outcome: Outcome, *, plain: bool = False) -> Refit[forms.Predictor]:
    """The probability of an outcome of 1. If it is `plain`, that is the same for all rows."""
    rows, events, _ = outcome
    fit = partial(constant, binary=True) if plain else modeller.regression(*outcome, binary=True)
    return lambda weights: fit(events, weights[rows])[0]


def categorical(
    modeller: Modeller, outcome: Outcome, values: list[float], allowed: Bools | None = None
) -> Refit[forms.Categorical]:
    """One of the `values`, which are tried in that order. `allowed` has a row for each."""
    refits, left = [], np.ones(len(outcome.rows), bool)
    if (plain := len(values) - 1 - MOST_SIMULATED_LABELS) > 0:
        some = f"the {MOST_SIMULATED_LABELS} commonest labels"
        modeller.table.notes.append(f"For {modeller.name}, only {some} depend on anything.")
    for place, value in enumerate(values[:-1]):
        open_ = left if allowed is None else left & allowed[place] & allowed[place + 1 :].any(0)
        came = outcome.values == value
        at_risk = outcome._replace(values=came * 1.0).where(open_)
        refits.append(event(modeller, at_risk, plain=place < plain))
        left = left & ~came
    return lambda weights: forms.Categorical(values, [refit(weights) for refit in refits])


def rarest_first(values: Floats, possible: Iterable[float] = ()) -> list[float]:
    """Each rare event then has a model of its own, and the usual thing is what is left."""
    levels, counts = np.unique(np.append(values, [*possible]), return_counts=True)
    return [*map(float, levels[np.argsort(counts, kind="stable")])]


def labelled(modeller: Modeller, outcome: Outcome) -> Refit[forms.Distribution]:
    """One of the outcome's values, which have no order."""
    return categorical(modeller, outcome, rarest_first(outcome.values))


def _ordered(
    modeller: Modeller, outcome: Outcome, levels: Floats, place: ex.Expression | None
) -> Refit[forms.Distribution]:
    """One of some `levels`, in their order. `place` gives the present one's position, if any."""
    if place is not None and len(levels) > 2 and modeller.given is None:
        before = ex.evaluate(place, modeller.table.pairs)[outcome.rows].astype(np.intp)
        after = np.argsort(levels)[np.searchsorted(np.sort(levels), outcome.values)]
        if_unrelated = np.bincount(before, minlength=len(levels))[after].mean() / len(after)
        if np.mean(before == after) - if_unrelated > _STICKY * (1 - if_unrelated):
            moved = outcome._replace(values=1.0 * (after - before))
            moves = rarest_first(moved.values, [0])
            allowed = forms.within_scale(moves, before, len(levels))
            refit = categorical(modeller, moved, moves, allowed)
            return lambda weights: forms.Moves(levels.tolist(), place, refit(weights))
    if modeller.table.lean and len(levels) > 4 and (spacing := _spacing(levels)):
        return _numeric(modeller, outcome, False, spacing, may_vary=False)
    seen = levels[np.isin(levels, outcome.values)].tolist()
    return categorical(modeller, outcome, seen if len(seen) > 2 else rarest_first(outcome.values))


def number(
    modeller: Modeller, outcome: Outcome, present: ex.Expression | None, *, may_log: bool = True
) -> Refit[forms.Distribution]:
    """Any numbers. `present` gives the value that they follow on from, if there is one."""
    levels, given = np.unique(outcome.values), modeller.given
    is_estimator = given is not None and not isinstance(given, str)
    is_discrete = len(levels) <= FEW_LABELS
    if is_estimator and len(levels) > 2:
        # The user's estimator says how a few numbers are to be taken.
        is_discrete = kind_of(given) == "classifier" and len(levels) <= MOST_SIMULATED_LABELS
    if is_discrete:
        place = None
        if present is not None:
            before = ex.evaluate(present, modeller.table.pairs)[outcome.rows]
            scale = np.union1d(levels, before)
            if len(scale) <= FEW_LABELS:
                levels, place = scale, ["bin", ((scale[1:] + scale[:-1]) / 2).tolist(), present]
        return _ordered(modeller, outcome, levels, place)
    spacing = _spacing(levels)
    if given is None and (spike := _spike(modeller, outcome, present, spacing)) is not None:
        at, there = spike
        hurdle = event(modeller, outcome._replace(values=there.astype(float)))
        rest = number(modeller, outcome.where(~there), None, may_log=may_log)
        return lambda weights: forms.Hurdle(at, hurdle(weights), rest(weights))
    logged = may_log and given is None and is_skewed(outcome.values)
    return _numeric(modeller, outcome, logged, spacing, may_log or not modeller.table.lean)


def _spacing(levels: Floats) -> float:
    if len(levels) < 2:
        return 0.0
    steps = (levels - levels[0]) / np.diff(levels).min()
    is_even = steps[-1] < 1e5 and np.abs(steps - steps.round()).max() < 0.01
    return float(np.ptp(levels) / steps[-1].round()) if is_even else 0.0


def _spike(
    modeller: Modeller, outcome: Outcome, present: ex.Expression | None, spacing: float
) -> tuple[ex.Expression, Bools] | None:
    """A value that is far too common for a smooth distribution, and the rows that have it."""
    values, bounds = outcome.values, [outcome.values.min(), outcome.values.max()]
    for at in [*([] if present is None else [present]), *map(ex.number, bounds)]:
        distances = np.abs(values - ex.evaluate(at, modeller.table.pairs)[outcome.rows])
        there = distances == 0
        beside = np.mean(~there & (distances < 1.5 * spacing))
        # Holding many draws at a bound of 0 would shift their mean.
        is_crowded = at == ex.number(0) and there.mean() > settings.NOTABLE_SHARE
        stands_out = there.mean() > max(_SPIKE, _STANDS_OUT * beside)
        if (stands_out or is_crowded) and LEAST_PATIENTS <= there.sum() < len(there):
            return at, there
    return None


def _numeric(
    modeller: Modeller, outcome: Outcome, logged: bool, spacing: float, may_vary: bool = True
) -> Refit[forms.Distribution]:
    rows, values, first_weights = outcome
    ends, values = [float(values.min()), float(values.max())], np.log(values) if logged else values
    fit_mean = modeller.regression(rows, values, first_weights, binary=False)
    sizes = np.abs(values - fit_mean(values, first_weights)[1])
    fit_scale = None
    if is_exact := sizes.max() <= 1e-7 * np.ptp(values):
        # A formula for a sum or a mean may lead beyond what was logged.
        ends, spacing = [], 0.0
    elif modeller.given is None and may_vary:
        fit_scale = modeller.of_noise(rows, sizes / sizes.mean(), first_weights)

    def refit(all_weights: Floats) -> forms.Numeric:
        weights, spread = all_weights[rows], None
        predictor, means = fit_mean(values, weights)
        residuals = np.zeros(len(rows)) if is_exact else values - means
        if spacing and not logged:
            # Rounding the draws at random will add this much variance.
            residuals *= np.sqrt(max(1 - spacing**2 / 6 / max(residuals.var(), 1e-300), 0.1))
        if fit_scale is not None:
            spread, scales = fit_scale(np.abs(residuals) / np.abs(residuals).mean(), weights)
            residuals /= scales.clip(min=forms.LEAST_SCALE)
            keys, tried = scales, np.interp([1, 2, 3], [0, 4], np.quantile(scales, [0.01, 0.99]))
        else:
            count = int(np.clip(len(means) // _ROWS_IN_A_GROUP, 1, _MOST_GROUPS))
            keys, tried = means, np.quantile(means, np.arange(1, count) / count)
        cuts, noise = _noise(keys, tried, residuals, weights)
        return forms.Numeric(predictor, spread, cuts, noise, logged, ends, spacing, bool(spread))

    return refit


def _noise(
    keys: Floats, tried: Floats, residuals: Floats, weights: Floats
) -> tuple[list[float], list[list[float]]]:
    """Cuts in the keys near those that are `tried`, and each group's slices of residuals."""
    ordered_keys, cuts, last = np.sort(keys), [], 0
    # A cut falls after a run of equal keys, and leaves enough rows on both sides.
    for end in ordered_keys.searchsorted(tried + 1e-9 * np.ptp(keys), "right").tolist():
        if min(end - last, len(keys) - end) >= _ROWS_IN_A_GROUP // 2:
            cuts.append(float(ordered_keys[end - 1 : end + 1].mean()))
            last = end
    groups = np.searchsorted(cuts, keys)
    slices = int(np.clip(np.bincount(groups).min() // LEAST_PATIENTS, 1, _MOST_SLICES))
    table = []
    for group in range(len(cuts) + 1):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(residuals[rows])]
        shares = (weights[rows] + 1e-300) / (weights[rows] + 1e-300).sum()
        reached, sums = (np.append(0, x.cumsum()) for x in (shares, shares * residuals[rows]))
        within = np.diff(np.interp(np.linspace(0, 1, slices + 1), reached, sums)) * slices
        within -= within.mean()
        # The mean of a slice hides the spread within it.
        lost = np.sqrt(shares @ (residuals[rows] - shares @ residuals[rows]) ** 2)
        table.append((within * lost / (within.std() or 1)).tolist())
    return cuts, table
