"""Bellman residuals, made ready to be tested.

If the state is Markov and the dynamics are stationary, nothing but the present state and action
predicts the residual. That holds for any Q, however poor.

If the features fit, the residuals have mean 0 all along each column.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, binned
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import LEAST_PATIENTS, SIGNIFICANT
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, not_run, p_text
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.clearing import Clearing, Present, p_value_of, z_scores
from offline_ggq.qlearning.fitted_q import targets_and_values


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


def specification_check(data: Trajectories, residuals: Floats) -> Check:
    """Whether the residuals have mean 0 all along each state column."""
    tables, p_values = {}, {}
    for j, name in enumerate(data.state_names):
        tables[name], p_values[name] = _profile(data, residuals, j)
    table = pd.concat(tables, names=["column", None]).droplevel(1)
    if table.empty:
        return not_run("Residuals by state", f"It needs {LEAST_PATIENTS} patients.")
    # With Bonferroni's allowance for the number of columns.
    adjusted = (pd.Series(p_values) * len(p_values)).clip(upper=1).sort_values()
    p_value, suspects = float(adjusted.iloc[0]), listing(adjusted.index[adjusted < SIGNIFICANT])
    pattern = f"a pattern in {suspects}" if suspects else "no pattern"
    finding = f"The Bellman residuals show {pattern} ({p_text(p_value)})."
    advice = "Give those columns more flexible features." if suspects else "The features can stay."
    return Check("Residuals by state", not suspects, finding, advice, table, p_value)


def _profile(data: Trajectories, residuals: Floats, column: int) -> tuple[pd.DataFrame, float]:
    """The mean residual in each bin of a state column."""
    weights, values = data.weights, data.current.values[:, column]
    known = ~np.isnan(residuals) & (weights > 0)
    labelled = data.state_names[column] in data.schema.levels
    codes = np.unique(binned(values, labelled=labelled)[known], return_inverse=True)[1]
    table, p_value = mean_by_bin(residuals[known], weights[known], codes, data.patients[known])
    grouped = pd.Series(values[known]).groupby(codes)
    at: pd.Series = grouped.mean()
    if labelled:
        names = grouped.first().map(lambda x: data.schema.value_label(column, x))
        at = names.where(grouped.nunique() == 1, "others")
    return table.assign(at=at)[["at", "visits", "mean", "se"]], p_value


def mean_by_bin(
    residuals: Floats, weights: Floats, codes: Ints, patients: Ints
) -> tuple[pd.DataFrame, float]:
    """Each bin's mean residual with its standard error, and the p-value that all means are 0."""
    owners = np.unique(patients, return_inverse=True)[1]
    sums, counts = np.zeros((2, owners[-1] + 1, codes.max() + 1))
    np.add.at(sums, (owners, codes), residuals * weights)
    np.add.at(counts, (owners, codes), weights)
    means = sums.sum(axis=0) / counts.sum(axis=0)
    errors = np.linalg.norm(sums - counts * means, axis=0) / counts.sum(axis=0)
    enough = np.count_nonzero(counts, axis=0) >= LEAST_PATIENTS
    table = {"visits": np.bincount(codes), "mean": means, "se": errors}
    sizes = np.abs(z_scores(sums[:, enough]))
    return pd.DataFrame(table)[enough], p_value_of(sizes.max(initial=0), len(sizes) or 1)
