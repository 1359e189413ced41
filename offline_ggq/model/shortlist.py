"""Which actions compete in a state, for the rule and for the Bellman maximum alike.

The maximum of noisy estimates favours the noisiest. So the well-logged actions compete, or, where
there is none, the one that practice takes most. The best of these is the *incumbent*. Any other
action joins them only if its lead over the incumbent clears a bar:

    bar = rarity × max(4 σ √h, 1.5 R h)        rarity = 1 - √(its propensity / the incumbent's)

σ is the noise of one transition, pooled over all of them since a rare action's own few rows cannot
show it, and σ²h is the variance of the lead. R is the largest residual, so that the second term is
what one extreme outcome could add. Where outcomes are certain, σ and R are 0 and every lead counts.
"""

from dataclasses import dataclass

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, row_counts
from offline_ggq.base.sparse_rows import quadratic_forms
from offline_ggq.data.schema import States
from offline_ggq.model.basis import Design
from offline_ggq.model.support import LEAST_PATIENTS, Standing, Support

# A stray action clears the bar by chance about 3 times in 100,000, which leaves room for the many
# states and actions that are tried.
_STANDARD_ERRORS = 4.0
# A rare action's one outcome may be somewhat more extreme than any other in the log. Set by
# judgement.
_EXTREMES = 1.5
# Practice is as good as indifferent between two actions whose propensities are this close.
_ALIKE = 0.9
# In a category where no action is well logged, smooth features only borrow from the others. Rarity
# then counts this many times: the bar is full once a propensity is two thirds of the other.
_BORROWED = 5.0


def favourites(propensities: Floats) -> Bools:
    """In each row, the action that practice takes most, and those that it takes about as often."""
    return np.asarray(propensities >= _ALIKE * propensities.max(axis=1, keepdims=True))


def trusted(standing: Standing, known: Bools) -> Bools:
    """Of the `known` actions, the well-logged ones, or practice's favourites if there is none."""
    well_logged = known & standing.well_logged
    usual = favourites(np.where(known, standing.propensities + 1e-300, 0))
    return np.asarray(well_logged | (usual & (row_counts(well_logged) == 0)[:, None]))


def trusted_in(support: Support, states: States) -> Bools:
    """The actions that compete in states with a choice, before any lead has been measured."""
    return trusted(support.standing(states), states.feasible)


@dataclass(frozen=True, eq=False)
class NoiseScale:
    """What a lead is measured against: σ, R, and W⁻¹, of which a grid has only the diagonal."""

    noise: float
    extreme: float
    inverse: Floats

    @property
    def is_grid(self) -> bool:
        """Whether Q has a parameter for each cell."""
        return self.inverse.ndim == 1

    def leverage(self, rows: Sparse) -> Floats:
        """h for each row of features: about 1 / the number of transitions behind it."""
        if self.is_grid:
            return np.asarray(rows.power(2) @ self.inverse)
        return quadratic_forms(rows, self.inverse).clip(min=0)

    def bar(self, differences: Sparse) -> Floats:
        """What each difference of features must lead by, before the allowance for rarity."""
        leverage = self.leverage(differences)
        by_noise = _STANDARD_ERRORS * self.noise * np.sqrt(leverage)
        return np.maximum(by_noise, _EXTREMES * self.extreme * leverage)


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Decides which actions compete.

    A grid needs no `support`, as it counts the visits in each cell. Before a first solution there
    is no θ and no noise scale, and no lead counts.
    """

    support: Support | None
    theta: Floats | None = None
    noise_scale: NoiseScale | None = None

    def standing(self, states: States, design: Design) -> Standing:
        """`states` have a choice, and `design` has a row for each of their feasible actions."""
        if self.support is not None:
            return self.support.standing(states)
        assert self.noise_scale is not None
        inverse = self.noise_scale.inverse
        counts = np.zeros(states.feasible.shape)
        counts[states.feasible] = design.matrix @ (1 / np.where(inverse > 0, inverse, np.inf))
        nowhere = np.zeros(counts.shape, bool)
        return Standing(counts.round(6) >= LEAST_PATIENTS, counts, nowhere, nowhere)

    def of(self, states: States, design: Design, standing: Standing | None = None) -> Bools:
        """For each row of the design, whether it competes. Only a defined row does."""
        standing = standing or self.standing(states, design)
        feasible = states.feasible
        known = np.zeros(feasible.shape, bool)
        known[feasible] = design.defined
        admitted = known & standing.well_logged
        doubtful = np.flatnonzero(row_counts(known & ~admitted))
        if len(doubtful):
            places = (feasible.cumsum().reshape(feasible.shape) - 1)[doubtful]
            some = Standing._make(part[doubtful] for part in standing)
            admitted[doubtful] = self._admitted(design, places, known[doubtful], some)
        return np.asarray(admitted[feasible])

    def _admitted(self, design: Design, places: Ints, known: Bools, standing: Standing) -> Bools:
        """`places` has the design's row for each state and action."""
        admitted, everyone = trusted(standing, known), np.arange(len(known))
        if self.theta is None or self.noise_scale is None or np.isinf(self.noise_scale.noise):
            return admitted
        propensities = standing.propensities + 1e-300
        unlogged = row_counts(known & standing.well_logged) == 0
        q = (design.matrix @ self.theta)[places]
        incumbent = np.where(admitted, q, -np.inf).argmax(axis=1)
        leads = q - q[everyone, incumbent, None]
        rows, actions = np.nonzero(known & ~admitted & ~standing.unknowable & (leads > 0))
        rivals = incumbent[rows]
        rarity = 1 - np.sqrt(propensities[rows, actions] / propensities[rows, rivals])
        rarity[unlogged[rows] & standing.borrowed[rows, actions]] *= _BORROWED
        differences = design.matrix[places[rows, actions]] - design.matrix[places[rows, rivals]]
        bars = rarity.clip(0, 1) * self.noise_scale.bar(differences)
        admitted[rows, actions] = leads[rows, actions] > bars
        return np.asarray(admitted)
