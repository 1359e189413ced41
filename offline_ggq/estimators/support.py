"""Whether enough patients had a choice near a state, and took a given action."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, count_patients, group
from offline_ggq.data.transitions import Transitions
from offline_ggq.features import expressions as ex
from offline_ggq.features.basis import Basis
from offline_ggq.features.factors import Indicator
from offline_ggq.features.kinds import column_kinds

LEAST_PATIENTS = 10
_BINS = 10
_MARGIN = 0.05
_MOST_STRATA = 100


@dataclass(frozen=True, eq=False)
class Requirement:
    """A state and action must be among the listed cells, or else ``reason`` applies."""

    cells: Indicator
    reason: str


@dataclass(frozen=True, eq=False)
class Support:
    """Lists of cells, and no patient's own values."""

    requirements: list[Requirement]

    def objections(self, pairs: ex.Pairs) -> NDArray[Any]:
        """For each pair, the first reason why it lacks support, or an empty text."""
        reasons = np.full(len(pairs), "", dtype=object)
        for requirement in reversed(self.requirements):
            reasons[requirement.cells.find(pairs) < 0] = requirement.reason
        return reasons


def measure_support(data: Transitions, basis: Basis) -> Support:
    choice: Bools = data._now.has_choice
    pairs, patients = ex.Pairs(data._now, data.actions)[choice], data.patients[choice]
    few = f"fewer than {LEAST_PATIENTS} patients with a choice took one of the actions"

    def well_filled(keys: list[ex.Expression], reach: int = 0) -> Indicator:
        """The cells with enough patients in them, or within ``reach`` bins of the last key."""
        keys = [ex.ACTION, *keys]
        columns = [np.tile(ex.evaluate(key, pairs), 2 * reach + 1) for key in keys]
        columns[-1] = columns[-1] + np.repeat(np.arange(-reach, reach + 1), len(pairs))
        levels, codes = group(columns)
        counts = count_patients(codes, np.tile(patients, 2 * reach + 1), len(levels))
        return Indicator(keys, levels[counts >= LEAST_PATIENTS].tolist())

    if not choice.any():
        return Support([Requirement(Indicator([ex.ACTION], []), "no logged visit had a choice")])
    requirements = [Requirement(well_filled([]), few)]
    discrete, continuous = ([j for j in kind if basis.reads(j)] for kind in column_kinds(data))
    names = data.state_names
    for j in discrete:
        requirements.append(Requirement(well_filled([ex.state(j)]), f"{few} at this {names[j]}"))
    strata = [ex.state(j) for j in discrete]
    if len(strata) > 1 and Indicator.of(strata, pairs).width <= _MOST_STRATA:
        where = ", ".join(names[j] for j in discrete)
        requirements.append(Requirement(well_filled(strata), f"{few} at this {where}"))
    for j in continuous:
        values = pairs.states.values[:, j]
        low, high = values.min(), values.max()
        margin = _MARGIN * (high - low) or 1e-9 * max(abs(high), 1)
        inside = Indicator([["bin", [low - margin, high + margin], ex.state(j)]], [[1]])
        outside = f"{names[j]} lies outside the range in which there was a choice"
        bins = ["bin", np.linspace(low, high, _BINS + 1)[1:-1].tolist(), ex.state(j)]
        requirements += [
            Requirement(inside, outside),
            Requirement(well_filled([bins], reach=1), f"{few} near this {names[j]}"),
        ]
    return Support(requirements)
