"""Chooses the form of one column's distribution from its values, and settles its regressions.

    exact:     x' = x + u (a running sum), x + (u - x) / n (a running mean), a lag or a clock
    a label:   P(k) = hₖ × Π (1 - h) over the labels before k, with a logistic model for each h
    a number:  y = mean + scale × a residual of rows with a like mean or scale

Such local residual draws are those of Morris, White and Royston (BMC Medical Research Methodology
14:75, 2014). The choice among the forms is our own heuristic.

Each function returns a *refit*: a function from a weight for each row of the table to the fitted
distribution. The form and the terms stay the same, which makes resampling cheap.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.data.schema import Schema
from offline_ggq.dynamics.responses import Refit, Response
from offline_ggq.model import distributions as forms
from offline_ggq.model import expressions as ex
from offline_ggq.nuisance.models import kind_of
from offline_ggq.regression.encoder import is_skewed

Form = Refit[forms.Distribution]

# A scale is modelled by its moves if Cohen's kappa for one visit and the next is over this.
_STICKY = 0.25
# A single value gets a hurdle if it has this many times the rows of its two neighbours together.
_STANDS_OUT = 1.5
# The residuals are grouped by their mean, and each group is cut into slices. No slice stands for
# fewer rows than the cells of a model do.
_ROWS_IN_A_GROUP, _MOST_GROUPS, _MOST_SLICES = 800, 8, 200


class Identity(NamedTuple):
    """How a column follows exactly from others, and whether it is a clock that adds 1."""

    expression: ex.Expression
    description: str
    counts_steps: bool = False


def exactly(expression: ex.Expression) -> Form:
    """A value that follows from an expression, whatever the weights."""
    return lambda _: forms.Exact(expression)


def steady(response: Response, column: int) -> Identity | None:
    """For the next values of a column: no change, or a steady step."""
    present, wide = ex.state(column), response.table.wide
    candidates, changes = [Identity(present, "fixed")], response.values - response.evaluate(present)
    is_number = wide.state_names[column] not in wide.levels
    if is_number and np.count_nonzero(changes) >= settings.LEAST_PATIENTS:
        step, last = float(np.median(changes[changes != 0])), response.values.max()
        later, text = ["+", present, ex.number(step)], f"a clock, which adds {step:g}"
        held = Identity(["minimum", later, ex.number(last)], f"{text}, up to {last:g}", step == 1)
        candidates += [Identity(later, text, step == 1), held]
    return _first_exact(response, candidates)


def derived(
    response: Response, sources: list[int], column: int | None = None, clocks: Iterable[int] = ()
) -> Identity | None:
    """From the action, or from one of the columns `sources`.

    The next values of a `column` may also be its running sum, or its mean over one of the `clocks`.
    """
    if not np.ptp(response.values):
        return Identity(ex.number(response.values[0]), "always the same")
    wide, names = response.table.wide, response.table.wide.state_names
    numbers = [j for j in sources if names[j] not in wide.levels]
    is_number = column is None or names[column] not in wide.levels
    candidates = [Identity(ex.state(j), f"a copy of {names[j]}") for j in numbers if is_number]
    coded = [(names[j], ex.state(j), wide.levels[names[j]]) for j in sources if j not in numbers]
    for name, codes, labels in [("the action", ex.ACTION, wide.actions), *coded]:
        if len(response.rows) >= settings.LEAST_PATIENTS * len(labels):
            table = np.full(len(labels), response.values[0])
            table[response.evaluate(codes).astype(np.intp)] = response.values
            candidates.append(Identity(["decode", table.tolist(), codes], f"set by {name}"))
    if column is not None and is_number:
        candidates += _running(wide, column, numbers, [*clocks])
    return _first_exact(response, candidates)


def _running(wide: Schema, j: int, others: list[int], clocks: list[int]) -> Iterator[Identity]:
    """Column j as the sum or the mean so far of one of the `others`, or of a treatment."""
    added = [(wide.state_names[k], ex.state(k)) for k in others if k != j]
    for x in wide.treatments:
        is_given = x.codes != x.codes[wide.reference]
        for amounts in (x.codes if x.doses is None else x.doses, is_given):
            added.append((x.name, ["decode", amounts.astype(float).tolist(), ex.ACTION]))
    for name, amount in added:
        yield Identity(["+", ex.state(j), amount], f"a running sum of {name.strip()}")
        for clock, offset in product(clocks, (0, 1, 2)):
            count = ["maximum", ["+", ex.state(clock), ex.number(offset)], ex.number(1)]
            mean = ["+", ex.state(j), ["/", ["-", amount, ex.state(j)], count]]
            yield Identity(mean, f"a running mean of {name.strip()}")


def _first_exact(response: Response, candidates: list[Identity]) -> Identity | None:
    """Both sides of an identity may have been rounded."""
    values = response.values
    tolerance = 2 * settings.ROUNDING * np.ptp(values) + 1e-12 * np.abs(values).max()
    errors = ((x, np.abs(response.evaluate(x.expression) - values).max()) for x in candidates)
    return next((x for x, error in errors if error <= tolerance), None)


def column(response: Response, name: str, present: ex.Expression | None) -> Form:
    """For the state column or the flag called `name`. `present` gives its value before the step."""
    wide = response.table.wide
    if name not in wide.levels:
        return number(response, present)
    if name not in wide.orders or len(wide.levels[name]) > 2 * settings.FEW_LABELS:
        return categorical(response, rarest_first(response.values))
    codes = np.argsort([*map(wide.orders[name].index, wide.levels[name])])
    ranks = np.argsort(codes).astype(float).tolist()
    return _ordered(response, codes.astype(float), present and ["decode", ranks, present])


def categorical(
    response: Response, values: list[float], allowed: Bools | None = None
) -> Refit[forms.Categorical]:
    """One of the `values`, which are tried in that order. `allowed` has a row for each."""
    hazards, left = [], np.ones(len(response.rows), bool)
    if (plain := len(values) - 1 - settings.MOST_SIMULATED_LABELS) > 0:
        limit = f"only the {settings.MOST_SIMULATED_LABELS} commonest labels depend on anything"
        response.table.notes.append(f"For {response.name}, {limit}.")
    for place, value in enumerate(values[:-1]):
        at_risk = left if allowed is None else left & allowed[place] & allowed[place + 1 :].any(0)
        event = response.of(response.values == value).where(at_risk)
        hazards.append(event.regression(binary=True, plain=place < plain))
        left = left & (response.values != value)
    return lambda weights: forms.Categorical(values, [refit(weights)[0] for refit in hazards])


def rarest_first(values: np.ndarray, possible: Iterable[float] = ()) -> list[float]:
    """Each rare event then has a model of its own, and the usual thing is what is left."""
    levels, counts = np.unique(np.append(values, [*possible]), return_counts=True)
    return [*map(float, levels[np.argsort(counts, kind="stable")])]


def _ordered(response: Response, levels: Floats, place: ex.Expression | None) -> Form:
    """One of some `levels`, in their order. `place` gives the present one's position, if any."""
    if place is not None and len(levels) > 2 and response.given is None:
        before = response.evaluate(place).astype(np.intp)
        after = np.argsort(levels)[np.searchsorted(np.sort(levels), response.values)]
        if_unrelated = np.bincount(before, minlength=len(levels))[after].mean() / len(after)
        if np.mean(before == after) - if_unrelated > _STICKY * (1 - if_unrelated):
            moves = rarest_first(after - before, [0])
            allowed = forms.within_scale(moves, before, len(levels))
            refit = categorical(response.of(after - before), moves, allowed)
            return lambda weights: forms.Moves(levels.tolist(), place, refit(weights))
    if response.table.lean and len(levels) > 4 and (spacing := _spacing(levels)):
        return _numeric(response, spacing, logged=False, may_vary=False)
    seen = levels[np.isin(levels, response.values)].tolist()
    return categorical(response, seen if len(seen) > 2 else rarest_first(response.values))


def number(response: Response, present: ex.Expression | None, *, may_log: bool = True) -> Form:
    """Any numbers. `present` gives the value that they follow on from, if there is one."""
    levels, given = np.unique(response.values), response.given
    is_discrete = len(levels) <= settings.FEW_LABELS
    if given is not None and not isinstance(given, str) and len(levels) > 2:
        # The user's estimator says how a few numbers are to be taken.
        are_few = len(levels) <= settings.MOST_SIMULATED_LABELS
        is_discrete = are_few and kind_of(given) == "classifier"
    if is_discrete:
        scale = np.union1d(levels, response.evaluate(present)) if present else levels
        if not present or len(scale) > settings.FEW_LABELS:
            return _ordered(response, levels, None)
        return _ordered(response, scale, ["bin", ((scale[1:] + scale[:-1]) / 2).tolist(), present])
    spacing = _spacing(levels)
    if given is None and (at := _spike(response, present, spacing)):
        there = response.values == response.evaluate(at)
        hurdle = response.of(there).regression(binary=True)
        rest = number(response.where(~there), None, may_log=may_log)
        return lambda weights: forms.Hurdle(at, hurdle(weights)[0], rest(weights))
    logged = may_log and given is None and is_skewed(response.values)
    return _numeric(response, spacing, logged=logged, may_vary=may_log or not response.table.lean)


def _spacing(levels: Floats) -> float:
    """The step of the grid on which two or more sorted levels lie, or 0 if there is none."""
    steps = (levels - levels[0]) / np.diff(levels).min()
    is_even = steps[-1] < 1e5 and np.abs(steps - steps.round()).max() < 0.01
    return float(np.ptp(levels) / steps[-1].round()) if is_even else 0.0


def _spike(response: Response, present: ex.Expression | None, step: float) -> ex.Expression | None:
    """A value that is far too common for a smooth distribution, on a grid with that `step`."""
    bounds = [ex.number(response.values.min()), ex.number(response.values.max())]
    for at in [present, *bounds] if present else bounds:
        distances = np.abs(response.values - response.evaluate(at))
        there = distances == 0
        beside = np.mean(~there & (distances < 1.5 * step))
        stands_out = there.mean() > max(settings.NEGLIGIBLE_SHARE, _STANDS_OUT * beside)
        # Holding many draws at a bound of 0 would shift their mean.
        is_crowded = at == ex.number(0) and there.mean() > settings.NOTABLE_SHARE
        if (stands_out or is_crowded) and settings.LEAST_PATIENTS <= there.sum() < len(there):
            return at
    return None


def _numeric(response: Response, spacing: float, *, logged: bool, may_vary: bool) -> Form:
    """A mean and noise, whose spread is regressed too if it `may_vary`."""
    ends = [float(response.values.min()), float(response.values.max())]
    values = np.log(response.values) if logged else response.values
    fit_mean, fit_scale = response.of(values).regression(), None
    sizes = np.abs(values - fit_mean(response.weights)[1])
    if is_exact := sizes.max() <= 1e-7 * np.ptp(values):
        # A formula for a sum or a mean may lead beyond what was logged.
        ends, spacing = [], 0.0
    elif response.given is None and may_vary:
        fit_scale = response.of(sizes / sizes.mean()).spread()

    def refit(all_weights: Floats) -> forms.Numeric:
        weights, spread = all_weights[response.rows], None
        predictor, means = fit_mean(all_weights)
        residuals = np.zeros(len(values)) if is_exact else values - means
        if spacing and not logged:
            # Rounding the draws at random will add this much variance.
            residuals *= np.sqrt(max(1 - spacing**2 / 6 / max(residuals.var(), 1e-300), 0.1))
        if fit_scale is not None:
            ramps, keys = fit_scale.fit(np.abs(residuals) / np.abs(residuals).mean(), weights)
            spread, residuals = forms.Predictor(ramps), residuals / keys.clip(min=forms.LEAST_SCALE)
            tried = np.interp([1, 2, 3], [0, 4], np.quantile(keys, [0.01, 0.99]))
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
    slices = int(np.clip(np.bincount(groups).min() // settings.LEAST_PATIENTS, 1, _MOST_SLICES))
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
