"""Weights for a table whose recorded chances depend on more than the state.

A trial may raise the chance of a drug over time while outcomes also improve. The state then does
not remove the confounding, but the recorded chances do. Weighting each transition by its chance
given the state, over its recorded chance, is the stabilised weight of Boruvka, Almirall, Witkiewitz
and Murphy (JASA 113:1112, 2018). They cost precision, so they are used only if they matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from offline_ggq.base.arrays import Floats, group
from offline_ggq.data.trajectories import Trajectories, Weigher
from offline_ggq.model.support import Propensity

# The level of the test that the weights matter. Confounding that could mislead is far beyond it.
_LEVEL = 0.001


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """These weights, on top of any that the data had `before`."""

    propensity: Propensity
    before: Weigher | None

    def __call__(self, data: Trajectories) -> Floats:
        ratios = self.ratios(data)
        return ratios if self.before is None else ratios * self.before(data)

    def ratios(self, data: Trajectories) -> Floats:
        modelled = self.propensity.probabilities(data.current)[np.arange(len(data)), data.actions]
        assert data.probabilities is not None
        return np.nan_to_num(modelled / data.probabilities, nan=1.0)


def chances_vary(data: Trajectories) -> bool:
    """Whether some action's recorded chance differs among the visits with a choice."""
    if (recorded := data.probabilities) is None:
        return False
    free = data.current.has_choice & ~np.isnan(recorded)
    if not free.any():
        return False
    return len(group([data.actions[free], recorded[free]])[0]) > len(np.unique(data.actions[free]))


def stabiliser_for(
    data: Trajectories, propensity: Propensity | None, residuals: Floats
) -> Stabiliser | None:
    """None unless some action's residuals go with the weights, as in Hausman's test."""
    if propensity is None:
        return None
    stabiliser = Stabiliser(propensity, data.weigher)
    # The weights have mean 1 for each state and action, if they say anything beyond the state.
    scores = data.weights * (stabiliser.ratios(data) - 1) * np.nan_to_num(residuals)
    by_unit = sparse.csr_array((scores, (data.clusters, data.actions)))
    sizes = np.sqrt(by_unit.power(2).sum(axis=0))
    largest = np.max(np.abs(by_unit.sum(axis=0)) / sizes.clip(min=1e-300))
    return stabiliser if 2 * special.ndtr(-largest) * len(sizes) < _LEVEL else None
