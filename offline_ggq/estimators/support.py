"""Whether enough patients had a choice near a state, and took a given action."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, count_patients, group
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators.holes import occupied_pairs
from offline_ggq.estimators.practice import Practice, fit_practice
from offline_ggq.features import expressions as ex
from offline_ggq.features.basis import Features
from offline_ggq.features.factors import Indicator
from offline_ggq.features.kinds import column_kinds

LEAST_PATIENTS = 10
_BINS = 10
_MARGIN = 0.05
_MOST_STRATA = 100
_RARE = 0.01


@dataclass(frozen=True, eq=False)
class Requirement:
    """A state and action must be among the listed cells, or else ``reason`` applies.

    It is for states with a choice, or else, if ``forced``, for those without.
    """

    cells: Indicator
    reason: str
    forced: bool = False


class Support:
    """Lists of cells, and no patient's own values."""

    def __init__(self, requirements: list[Requirement], practice: Practice | None) -> None:
        self.requirements, self.practice = requirements, practice

    def objections(self, pairs: ex.Pairs) -> NDArray[Any]:
        """For each pair, the first reason why it lacks support, or an empty text."""
        reasons, choice = np.full(len(pairs), "", dtype=object), pairs.states.has_choice
        if self.practice is not None:
            chances = self.practice.chances(pairs.states)[np.arange(len(pairs)), pairs.actions]
            rare = chances < min(_RARE, LEAST_PATIENTS / self.practice.choices)
            reasons[rare & choice] = (
                "practice almost never takes one of the actions in such a state"
            )
        parts = {False: np.flatnonzero(choice), True: np.flatnonzero(~choice)}
        if not any(requirement.forced for requirement in self.requirements):
            reasons[~choice] = "support was measured only where there is a choice"
        for forced, rows in parts.items():
            some = pairs[rows]
            for requirement in reversed(self.requirements):
                if requirement.forced == forced:
                    reasons[rows[requirement.cells.find(some) < 0]] = requirement.reason
        return reasons


class DeferredSupport(Support):
    """Measured on first use: a rule that is only asked for actions never needs it."""

    def __init__(self, data: Transitions, features: Features) -> None:
        self._data, self._features = data, features

    @cached_property
    def requirements(self) -> list[Requirement]:  # type: ignore[override]
        return [
            Requirement(cells, reason, forced)
            for forced in (False, True)
            for cells, reason in _cells(self._data, self._features, forced)
        ]

    @cached_property
    def practice(self) -> Practice | None:  # type: ignore[override]
        return fit_practice(self._data)


def _cells(data: Transitions, features: Features, forced: bool) -> list[tuple[Indicator, str]]:
    discrete, continuous = (
        [j for j in kind if features.basis.reads(j)] for kind in column_kinds(data)
    )
    rows: Bools = data._now.has_choice != forced
    pairs, patients = ex.Pairs(data._now, data.actions)[rows], data.patients[rows]
    having, names = "no choice" if forced else "a choice", data.state_names
    few = f"fewer than {LEAST_PATIENTS} patients with {having} took one of the actions"

    def well_filled(keys: list[ex.Expression], reach: int = 0) -> Indicator:
        """The cells with enough patients in them, or within ``reach`` bins of the last key."""
        keys = [ex.ACTION, *keys]
        exact, codes = group([ex.evaluate(key, pairs) for key in keys])
        shifts = np.zeros((2 * reach + 1, 1, len(keys)))
        shifts[:, 0, -1] = np.arange(-reach, reach + 1)
        levels, near = group(list((exact + shifts).reshape(-1, len(keys)).T))
        spread = near.reshape(len(shifts), -1)[:, codes].ravel()
        counts = count_patients(spread, np.tile(patients, len(shifts)), len(levels))
        return Indicator(keys, levels[counts >= LEAST_PATIENTS].tolist())

    if not rows.any():
        return [(Indicator([ex.ACTION], []), f"no logged visit had {having}")]
    keys = {j: ex.state(j) for j in discrete}
    found = [(well_filled([]), few)]
    found += [(well_filled([keys[j]]), f"{few} at this {names[j]}") for j in discrete]
    if len(keys) > 1 and Indicator.of([*keys.values()], pairs).width <= _MOST_STRATA:
        where = ", ".join(names[j] for j in discrete)
        found.append((well_filled([*keys.values()]), f"{few} at this {where}"))
    for j in continuous:
        values = pairs.states.values[:, j]
        low, high = values.min(), values.max()
        margin = _MARGIN * (high - low) or 1e-9 * max(abs(high), 1)
        inside = Indicator([["bin", [low - margin, high + margin], ex.state(j)]], [[1]])
        # The nudge keeps round values off the cuts, where a change of units could move them.
        cuts = low + (high - low) * (np.arange(1, _BINS) / _BINS + 1e-7)
        keys[j] = ["bin", cuts.tolist(), ex.state(j)]
        found += [
            (inside, f"{names[j]} lies outside the range in which there was {having}"),
            (well_filled([keys[j]], reach=1), f"{few} near this {names[j]}"),
        ]
    if features.grid:
        found.append((well_filled(features.grid), f"{few} in this cell"))
    return found + [
        (cells, f"{few} at this {names[j]} together with this {names[k]}")
        for j, k, cells in occupied_pairs(pairs, keys, LEAST_PATIENTS)
    ]
