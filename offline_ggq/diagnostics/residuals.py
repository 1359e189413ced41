"""Bellman residuals, made ready to be tested.

If the state is Markov and the dynamics are stationary, nothing but the present state and action
predicts the residual. That holds for any Q, however poor.
"""

from functools import cached_property

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.clearing import Clearing, Present
from offline_ggq.qlearning.bellman import targets_and_values


def bellman_residuals(model: QFunction, data: Trajectories) -> Floats:
    """For each transition, or NaN where Q is not known."""
    return beyond_rounding(np.subtract(*targets_and_values(model, data)), data, model.gamma)


def beyond_rounding(residuals: Floats, data: Trajectories, gamma: float) -> Floats:
    """Those at the level of rounding error would show patterns that mean nothing."""
    return np.where(np.abs(residuals) < data.totals.rounding(gamma), 0, residuals)


class Residuals(Present):
    """`errors` has the Bellman residual of each transition, or NaN.

    Attributes:
        errors: The residual at each of the rows.
        cleared: The same, less what the present explains.
    """

    def __init__(self, data: Trajectories, errors: Floats) -> None:
        known = np.flatnonzero(~np.isnan(errors) & (data.weights > 0))
        # A death needs no next state, so without the survivors who lack one it would seem to
        # come with the end of follow-up.
        self._has_both_fates = len(np.unique(data.terminal[known])) > 1
        counted = data.survival_known & self._has_both_fates
        counted[data.origins] = False
        counted[data.origins[known]] = True
        super().__init__(data, np.flatnonzero(counted))
        self.errors = self._completed(errors[known], known)
        self.cleared = self.clear(self.errors)
        if self.cleared @ self.cleared < 1e-12 * (self.errors @ self.errors):
            self.cleared[:] = 0

    @cached_property
    def treated(self) -> Floats:
        """For the rows, whether any treatment was given, less the share of rows where it was."""
        given = self.data.visits.action[self.rows] != self.data.schema.reference
        return np.asarray(given - given.mean())

    def _completed(self, errors: Floats, transitions: Ints) -> Floats:
        """A row that gave no transition gets the residual that is usual for others of its fate."""
        data, completed = self.data, np.zeros(len(self.rows))
        places = np.searchsorted(self.rows, data.origins[transitions])
        dead, weights = data.visits.terminal[self.rows], data.weights[transitions]
        for fate in np.unique(dead[places]):
            own = dead[places] == fate
            if self._has_both_fates and len(places) < len(self.rows):
                slopes = Clearing(self.controls[places[own]]).slopes(errors[own])
                completed[dead == fate] = (self.controls @ slopes)[dead == fate]
            shares = weights[own] / weights[own].mean()
            completed[places[own]] += shares * (errors[own] - completed[places[own]])
        if (watched := data.visits.watched) is not None and not dead[places].all():
            # To survive part of a step is only that part of the surprise.
            is_cut = ~dead
            is_cut[places] = False
            usual = watched[self.rows[places[~dead[places]]]].mean()
            completed[is_cut] *= watched[self.rows[is_cut]] / usual
        return completed
