"""Measures, from logged visits, the cells in which the data can speak of an action.

A category needs enough patients. A measurement is covered in stretches, which no stray value can
widen. A *hole* is a combination of two columns' values that the data lack, though each is common:

    visits near it < min(10, 0.2 × those that unrelated columns would put there)

These definitions are our own.

A strategy's *reach* is the number of steps for which it stays where the log has data.
"""

import math
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, group, ranked
from offline_ggq.data.trajectories import Trajectories, column_kinds
from offline_ggq.features.bases import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import BlockBasis, Indicator
from offline_ggq.model.support import AVOIDED, Requirement, Support
from offline_ggq.nuisance.propensity import PropensityLogit, fit_propensity

# This bounds the time of the search for holes in a pair of columns. A note says if it is reached.
_MOST_CELLS = 20_000
# "Near a value" is its bin and the two beside it, so 30% of the range. More bins would mark more
# states as unsupported. Set by judgement.
_BINS = 10
# Values this far past a stretch's core, as a share of the core's length, are strays. Of 2,000
# normal values, about one table in five has such a value.
_FENCE = 0.25
# A stretch's core leaves out at most this share of the patients at each end, so that in a small
# cohort it does not shrink to its middle. The stretch reaches this share past its last values.
_TAIL = 0.05
# An empty interval splits two stretches if it is this long beside the column's central 80%.
_GAP = 0.5
# With more combinations of categories than this, nearly all would be too small. They are then
# checked in pairs.
_MOST_STRATA = 100

# Requirements, and notes on the checks that there was no room for.
_Measured = tuple[list[Requirement], list[str]]
# Expressions whose values make cells.
_Keys = list[ex.Expression]
# Two columns, and the cells of those that lie in no hole.
_Occupied = tuple[int, int, Indicator]


def _holes(pairs: ex.Pairs, keys: dict[int, ex.Expression]) -> tuple[list[_Occupied], bool]:
    """The pairs of columns that have holes for some action, each with its cells outside them.

    Also returns whether every pair was searched, and every one with holes kept.
    """
    # Imported here so that opening a rule does not wait for it.
    from scipy import ndimage

    axes = {j: axis for j, key in keys.items() if len((axis := _axis(key, pairs))[0]) > 1}
    actions, with_holes, complete = pairs.states.feasible.shape[1], [], True
    for j, k in combinations(axes, 2):
        (rows, row_of, height), (columns, column_of, width) = axes[j], axes[k]
        shape = actions, len(rows), len(columns)
        if np.prod(shape) > _MOST_CELLS:
            complete = False
            continue
        cells = np.ravel_multi_index((pairs.actions, row_of, column_of), shape)
        counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(float)
        totals = counts.sum(axis=(1, 2), keepdims=True).clip(min=1)
        unrelated = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) / totals
        window = np.ones((1, height, width))
        seen, due = (ndimage.convolve(x, window, mode="constant") for x in (counts, unrelated))
        holes = (seen < settings.LEAST_PATIENTS) & (seen < AVOIDED * due)
        # Holes count only if one of them should have held more than a small sample.
        if (depth := due[holes].max(initial=0)) >= settings.SMALL_SAMPLE:
            action, first, second = np.nonzero(~holes)
            occupied = np.column_stack([action, rows[first], columns[second]]).tolist()
            with_holes.append((depth, j, k, Indicator([ex.ACTION, keys[j], keys[k]], occupied)))
    deepest = sorted(with_holes, key=lambda entry: -entry[0])[: settings.MOST_REGIONS]
    return [entry[1:] for entry in deepest], complete and len(deepest) == len(with_holes)


def _axis(key: ex.Expression, pairs: ex.Pairs) -> tuple[Floats, Ints, int]:
    """The key's levels, each pair's place among them, and how many levels count as near one."""
    values = ex.evaluate(key, pairs)
    if key[0] == "bin":
        return np.arange(len(key[1]) + 1.0), values.astype(np.intp), 3
    return *ranked(values), 1


def _coverage(values: Floats, patients: Ints) -> tuple[list[float], list[float], list[float]]:
    """The start and end of each stretch; the cuts between bins; and the ends with their thin tails.

    A stretch, and each end of its core, needs enough patients, unless the cohort is small.
    """
    order = np.argsort(values, kind="stable")
    values, patients = values[order], patients[order]
    # In a small cohort the core's two ends together must not leave out a notable share.
    least = min(settings.LEAST_PATIENTS, math.ceil(_TAIL * len(np.unique(patients))))
    low, high = np.quantile(np.unique(values), [0.1, 0.9], method="nearest")
    breaks = np.flatnonzero(np.diff(values) > _GAP * (high - low)) + 1
    pieces = zip(np.split(values, breaks), np.split(patients, breaks), strict=True)
    stretches = [x for piece in pieces if (x := _without_strays(*piece, least))]
    stretches = stretches or [(values[0], values[-1])]
    length = sum(end - start for start, end in stretches)
    edges, cuts, reach = [], [], []
    for start, end in stretches:
        # A stretch reaches past its last values, by no notable share of its length in all.
        margin = _TAIL * (end - start) or 1e-9 * max(abs(end), 1)
        count = max(round(_BINS * (end - start) / length), 1) if length else 1
        # The nudge keeps round values off the cuts, where a change of units could move them.
        inner = start + (end - start) * (np.arange(1, count) / count + 1e-7)
        edges.append((start - margin, end + margin))
        cuts += [start - margin, *inner, end + margin]
        low, high = -_tail_end(-values[::-1], -start, -end), _tail_end(values, end, start)
        reach.append((low - margin, high + margin))
    return _merged(edges), np.sort(cuts)[1:-1].tolist(), _merged(reach)


def _merged(intervals: list[tuple[float, float]]) -> list[float]:
    """The starts and the ends of their union, in order."""
    starts, ends = np.array(sorted(intervals)).T
    ends = np.maximum.accumulate(ends)
    is_gap = starts[1:] > ends[:-1]
    return sorted(map(float, [starts[0], *ends[:-1][is_gap], *starts[1:][is_gap], ends[-1]]))


def _tail_end(values: Floats, end: float, start: float) -> float:
    """How far sorted values go on past `end`, before a step that is long beside their range."""
    tail = np.append(end, values[values > end])
    leaps = np.flatnonzero(np.diff(tail) > _GAP * (tail[:-1] - start))
    return float(tail[leaps[0] if len(leaps) else -1])


def _without_strays(values: Floats, patients: Ints, least: int) -> tuple[float, float] | None:
    """The ends of some sorted values, or None if too few patients have them."""
    # Where each patient first comes, from below and from above.
    up, down = (np.sort(np.unique(x, return_index=True)[1]) for x in (patients, patients[::-1]))
    if len(up) < least:
        return None
    low, high = sorted([values[up[least - 1]], values[::-1][down[least - 1]]])
    reach = _FENCE * (high - low) * (1 + 1e-7)
    kept = values[(values >= low - reach) & (values <= high + reach)]
    return float(kept[0]), float(kept[-1])


def measure(data: Trajectories, features: Features, *, forced: bool) -> _Measured:
    """The requirements for the visits with a choice, or without. They cover every state column."""
    rows: Bools = (data.current.has_choice != forced) & (data.weights > 0)
    having, names = "no choice" if forced else "a choice", data.state_names
    who = "patients" if data.uncut is None else "stretches of time"
    few = f"fewer than {settings.LEAST_PATIENTS} {who} with {having} took one of the actions"
    if not rows.any():
        nowhere = Indicator([ex.ACTION], [])
        return [Requirement(nowhere, f"no logged visit had {having}", forced)], []
    pairs, owners = ex.Pairs(data.current, data.actions)[rows], data.patients[rows]
    discrete, continuous = column_kinds(data)
    keys, notes = {j: ex.state(j) for j in discrete}, []

    def enough(keys: _Keys, where: str) -> Requirement:
        return Requirement(_well_filled(pairs, owners, keys), few + where, forced)

    requirements = [enough([], "")]
    for j in discrete:
        unseen = f"no logged visit with {having} had this {names[j]}"
        requirements.append(Requirement(Indicator.of([keys[j]], pairs), unseen, forced, "foreign"))
        requirements.append(enough([keys[j]], f" at this {names[j]}"))
    categories = [*keys.values()]
    if len(keys) > 1 and Indicator.of(categories, pairs).width <= _MOST_STRATA:
        requirements.append(enough(categories, f" at this {', '.join(names[j] for j in keys)}"))
    elif len(keys) > 1:
        notes.append("Support was checked for categories singly and in pairs, not all together.")
    typical = np.ones(len(pairs), bool)
    for j in continuous:
        edges, cuts, reach = _coverage(pairs.states.values[:, j], owners)
        inside = _between(edges, j)
        outside = f"{names[j]} lies outside the range in which there was {having}"
        keys[j], within = ["bin", cuts, ex.state(j)], inside.find(pairs) >= 0
        near = _well_filled(pairs[within], owners[within], [keys[j]], reach=1)
        requirements.append(Requirement(_between(reach, j), outside, forced, "foreign"))
        for cells in [near] if reach == edges else [inside, near]:
            requirements.append(Requirement(cells, f"{few} near this {names[j]}", forced, "tail"))
        typical &= within
    if features.grid:
        requirements.append(enough(features.grid, " in this cell"))
    holes, complete = _holes(pairs[typical], keys)
    for j, k, cells in holes:
        where = f"{few} at this {names[j]} together with this {names[k]}"
        requirements.append(Requirement(cells, where, forced, "hole"))
    notes += [] if complete else ["Support was not checked for every pair of columns."]
    for cells, what, _ in (x for x in features.omissions if x.forced == forced):
        requirements.append(Requirement(cells, f"the features leave out {what}", forced, "foreign"))
    return requirements, notes


def _between(edges: list[float], column: int) -> Indicator:
    """From the first edge to the second, from the third to the fourth, and so on."""
    return Indicator([["bin", edges, ex.state(column)]], [[x] for x in range(1, len(edges), 2)])


def _well_filled(pairs: ex.Pairs, owners: Ints, keys: _Keys, reach: int = 0) -> Indicator:
    """The cells with enough owners in them, or within `reach` bins of the last key."""
    keys = [ex.ACTION, *keys]
    exact, codes = group([ex.evaluate(key, pairs) for key in keys])
    shifts = np.arange(-reach, reach + 1)[:, None, None] * np.eye(len(keys))[-1]
    levels, near = group(list((exact + shifts).reshape(-1, len(keys)).T))
    spread = near.reshape(len(shifts), -1)[:, codes].ravel()
    counts = count_patients(spread, np.tile(owners, len(shifts)), len(levels))
    return Indicator(keys, levels[counts >= settings.LEAST_PATIENTS].tolist())


class DeferredSupport(Support):
    """Each part is measured on first use, since most uses need only some."""

    by_visits = None

    def __init__(self, data: Trajectories, features: Features | None = None) -> None:
        self._data, self._features = data, features or Features(BlockBasis([]), "")

    @property
    def notes(self) -> list[str]:
        """The limits that were reached in measuring it."""
        notes, search = [*self._with_choice[1]], self.propensity and self.propensity.regression
        if search and not search.complete:
            notes.append("The search for terms that move the choice of action reached a limit.")
        return notes + [f"In practice's model, {x}." for x in (search.limits if search else ())]

    @cached_property
    def requirements(self) -> list[Requirement]:  # type: ignore[override]
        """Those for the visits with a choice, and then for those without."""
        return self._with_choice[0] + measure(self._data, self._features, forced=True)[0]

    @cached_property
    def propensity(self) -> PropensityLogit | None:  # type: ignore[override]
        """The model of practice, if the log shows two choices."""
        known = self._features.propensity
        return known if isinstance(known, PropensityLogit) else fit_propensity(self._data)

    @cached_property
    def _with_choice(self) -> _Measured:
        return measure(self._data, self._features, forced=False)

    def _for_choices(self) -> list[Requirement]:
        """A fit needs only these, and so does not wait for the forced visits to be measured."""
        return self._with_choice[0]


class Reach:
    """Is told each step in turn. Once a step lacks support, so do all after it.

    Attributes:
        reasons: For each step so far, why it lacks support, or an empty text.
    """

    def __init__(self) -> None:
        self.reasons = np.empty(0, object)
        self._choices, self._lacking = 0.0, 0.0

    def add(self, objections: np.ndarray, weights: Floats, free: Bools, other: str = "") -> None:
        """For the pairs of one step: the objection to each, and how often the strategy meets it.

        The `free` ones had a choice. Any `other` reason counts if these give none.
        """
        lacking = objections != ""
        self._choices += float(weights @ free)
        self._lacking += float(weights @ (free & lacking))
        of_visits = float(weights @ lacking) / max(float(weights.sum()), 1e-300)
        # Among all visits, a few choices would pass unnoticed.
        share = max(of_visits, self._lacking / max(self._choices, 1e-300))
        reason = self.reasons[-1] if len(self.reasons) else ""
        if not reason and share > settings.MOST_UNSUPPORTED and lacking.any():
            step, cause = len(self.reasons) + 1, commonest(objections, weights)
            reason = f"at step {step}, {share:.0%} of its actions lack support, mostly as {cause}"
        self.reasons = np.append(self.reasons, reason or other)


def commonest(objections: np.ndarray, weights: Floats) -> str:
    """The objection that has the most weight. An empty text is none."""
    return str(pd.Series(weights).groupby(objections).sum().drop("", errors="ignore").idxmax())
