"""Which state columns change the effect of an action, with one test of them all.

Each column parts the visits in two, and the mean effects of the parts are compared. The p-values
allow for every comparison, by the largest |t| among them all (Westfall and Young, Resampling-Based
Multiple Testing, 1993).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from offline_ggq.base.arrays import CELLS_AT_ONCE, Bools, Floats, Seed, batches
from offline_ggq.inference.effects import Effects, GroupEffect
from offline_ggq.model.intervals import DRAWS, normal_draws


class Modification(NamedTuple):
    """The effect of an action inside and outside one of the splits, and its adjusted p-value."""

    split: int
    action: int
    inside: GroupEffect
    outside: GroupEffect
    p_value: float = np.nan

    @property
    def difference(self) -> GroupEffect:
        return self.inside.less(self.outside)

    @property
    def z(self) -> float:
        """The normal deviate that is as far out as its t, so that all are on one scale."""
        own = self.difference
        tail = special.stdtr(own.freedom, -abs(own.mean) / own.se)
        return float(-special.ndtri(max(tail, 1e-300)))


def modifications(
    effects: Effects, splits: list[Bools], actions: list[int], versus: int, seed: Seed
) -> list[Modification]:
    """Those with enough patients, strongest first. The first p-value is the joint test's."""
    found = []
    for action in actions:
        for some in batches(len(splits), CELLS_AT_ONCE // len(splits[0]) if splits else 1):
            own = splits[some]
            means = effects.means([*own, *(~x for x in own)], action, versus)
            for k, (inside, outside) in enumerate(zip(means, means[len(own) :], strict=False)):
                if inside is not None and outside is not None:
                    found.append(Modification(some.start + k, action, inside, outside))
    if not found:
        return []
    found.sort(key=lambda x: -x.z)
    largest = _largest_by_chance([x.difference for x in found], seed)
    return [x._replace(p_value=(1 + np.sum(largest >= x.z)) / (1 + DRAWS)) for x in found]


def _largest_by_chance(differences: list[GroupEffect], seed: Seed) -> Floats:
    """Draws of the largest |z|, if no column changes any effect."""
    errors = np.array([x.errors / x.se for x in differences])
    correlations = errors @ errors.T
    np.fill_diagonal(correlations, 1)
    draws = normal_draws(correlations, DRAWS, np.random.default_rng(seed))
    return np.asarray(np.abs(draws).max(axis=0))
