"""Inverse probability of censoring weights (IPCW), so that death cannot decide if a row counts.

A terminal row needs no next state, so it is nearly always complete, while a survivor is lost to a
gap, a blank or the end of follow-up. Let c(s, a) be the chance that a survivor's row is complete,
and d(s, a) that of a terminal row. Weighting survivors by 1 / c and deaths by 1 / d restores the
true risk (Robins, Rotnitzky and Zhao, JASA 89:846, 1994).

Only the ratio within a state and action matters to Q. So survivors keep the weight 1 and deaths
get c / d, which stays bounded where c is small, and changes nothing in a table with no deaths.

Where follow-up can end within a step, c is the share of the survivors' time that lies in complete
rows. Deaths for each unit of time watched are then the same with the weights as in the whole log.

If the loss of a row also follows its logged reward, the weights of `dropout` come on top.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.data.trajectories import MOST_SAMPLED, Cohort, Trajectories
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.nuisance.dropout import DropoutWeights, dropout_weights
from offline_ggq.nuisance.regression import Smoother, fit_smoother

_Data = TypeVar("_Data", bound=Cohort)
# Where rows are complete under this share of their usual rate, the estimated chance is mostly
# error. Dropping every row of such a state and action loses data, but biases no other.
_LEAST_SHARE = 0.1
# Weights that have nothing to do with death move its share less than this many standard errors.
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True, eq=False)
class CensoringWeights:
    """Holds c and d. It `trims` if some states and actions have almost no complete survivor."""

    survivors: Smoother
    deaths: Smoother
    trims: bool
    dropout: DropoutWeights | None

    def __call__(self, data: Trajectories) -> Floats:
        weights, dead = np.ones(len(data)), np.flatnonzero(data.terminal)
        pairs = Pairs(data.visits.states[data.origins[dead]], data.actions[dead])
        weights[dead] = _chances(self.survivors, pairs) / _chances(self.deaths, pairs)
        if self.trims:
            weights[_is_trimmed(self.survivors, data)] = 0
        return weights if self.dropout is None else weights * self.dropout(data)


@one_blas_thread()
def with_ipcw(data: _Data, workers: Workers | None = None) -> _Data:
    """The data, weighted if lost rows would mislead, and the user has not done so."""
    totals = data.totals
    loses_survivors = bool(totals.deaths and totals.incomplete)
    if data.weigher is not None or not totals.is_censored:
        return data
    sample = data.sample(MOST_SAMPLED, workers)
    if loses_survivors and are_censoring_weights(sample):
        return _by_own_weights(data)
    dropout = dropout_weights(sample)
    if loses_survivors:
        return data.weighed_by(_censoring_weights(sample, dropout))
    return data if dropout is None else data.weighed_by(dropout)


def dropout_of(data: Trajectories) -> DropoutWeights | None:
    """The part of the data's weights that follows the reward, if there is one."""
    if isinstance(data.weigher, CensoringWeights):
        return data.weigher.dropout
    return data.weigher if isinstance(data.weigher, DropoutWeights) else None


def _censoring_weights(sample: Trajectories, dropout: DropoutWeights | None) -> CensoringWeights:
    known, dead = sample.survival_known, sample.visits.terminal
    survivors = _completeness(sample, known & ~dead, sample.visits.watched)
    deaths = _completeness(sample, known & dead, None)
    if not survivors.mean:
        raise InputError(
            "only terminal rows gave transitions, so every action would look fatal: no survivor "
            "has both a reward and a next state. See accounting(). If the time column says how "
            "long each patient was followed, give it as stop. gamma=0 needs no next state"
        )
    # A sample of a very large cohort may hold no complete death.
    deaths = deaths if deaths.mean else Smoother(1.0)
    trims = bool(_is_trimmed(survivors, sample).any())
    return CensoringWeights(survivors, deaths, trims, dropout)


def within(data: Trajectories, groups: Ints) -> Trajectories:
    """The data, weighted to restore the true risk in each group of visits too.

    Follow-up ends late, never at a first visit. A sum that treats visits differently by their
    number therefore needs weights that know the number.
    """
    if not isinstance(data.weigher, CensoringWeights):
        return data
    grouped = data.with_column(groups, labelled=True).replace(weigher=None)
    return grouped.weighed_by(_censoring_weights(grouped, data.weigher.dropout))


def practice_weights(data: Trajectories) -> Floats:
    """Weights under which, in each state, the transitions also have the logged mix of actions.

    Q does not need that, since it is conditional on the action. The value of practice does.
    """
    decided = data.is_decision
    if np.count_nonzero(decided) == len(data):
        return data.weights
    kept = np.where(decided, 0.0, np.nan)
    kept[data.origins] = data.weights / data.visits.own_weights(data.origins)
    decisions = data.as_regression(kept)
    pairs, rows = feasible_pairs(data.current)
    by_action = _chances(fit_smoother(decisions), pairs, most=np.inf)
    # Any function of the state would do on top. This one keeps the weights near 1.
    shares = decisions.totals.taken[pairs.actions]
    by_state = np.bincount(rows, shares * by_action) / np.bincount(rows, shares)
    return np.asarray(data.weights * by_state / by_action[pairs.actions == data.actions[rows]])


def are_censoring_weights(data: Trajectories) -> bool:
    """Whether the user's weights change from visit to visit, and restore the risk of death."""
    weights, dead = data.weights, data.terminal
    if not np.any(np.diff(weights)[np.diff(data.patients) == 0]) or not weights.any():
        return False
    true, complete = data.visits.terminal[data.survival_known].mean(), dead.mean()
    weighted = np.average(dead, weights=weights)
    error = np.linalg.norm((weights / weights.mean() - 1) * (dead - complete)) / len(data)
    is_nearer = abs(weighted - true) < abs(complete - true) / 2
    return bool(is_nearer and abs(complete - weighted) > _STANDARD_ERRORS * error)


def _by_own_weights(data: _Data) -> _Data:
    """Censoring weights belong to transitions. On starts they would favour those who survive."""
    if not isinstance(data, Trajectories) or data.visits.sampling is None:
        return data
    visits = data.visits
    weight = data.visits.sampling * (1 if visits.weight is None else visits.weight)
    return data.replace(visits=replace(visits, weight=weight, sampling=None))


def _completeness(data: Trajectories, among: Bools, watched: Floats | None) -> Smoother:
    if not among.any():
        return Smoother(1.0)
    complete = np.where(among, 0.0, np.nan)
    complete[data.origins] += 1
    problem = data.as_regression(complete)
    if watched is not None:
        problem = problem.replace(visits=replace(problem.visits, weight=watched))
    return fit_smoother(problem)


def _chances(smoother: Smoother, pairs: Pairs, most: float = 1.0) -> Floats:
    return smoother(pairs).clip(_LEAST_SHARE * smoother.mean, most)


def _is_trimmed(survivors: Smoother, data: Trajectories) -> Bools:
    return survivors(Pairs(data.current, data.actions)) < _LEAST_SHARE * survivors.mean
