"""Weights that keep death from deciding whether a row counts.

A terminal row needs no next state, so it is nearly always complete, while a survivor is lost to a
gap, a blank or the end of follow-up. Let c(s, a) be the chance that a survivor's row is complete,
and d(s, a) that of a terminal row. Weighting survivors by 1 / c and deaths by 1 / d restores the
true risk (Robins, Rotnitzky and Zhao, JASA 89:846, 1994).

Only the ratio within a state and action matters to Q. So survivors keep the weight 1 and deaths
get c / d, which stays bounded where c is small, and changes nothing in a table with no deaths.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import States
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.features.auto.smoother import Smoother, fit_smoother
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.parallel import Workers, one_blas_thread

_Data = TypeVar("_Data", bound=Cohort)
_MOST_TRANSITIONS = 300_000
# Where rows are complete under this share of their usual rate, the estimated chance is mostly
# error. Dropping every row of such a state and action loses data, but biases no other.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SurvivalWeigher:
    """Holds c and d. It ``trims`` if some states and actions have almost no complete survivor."""

    survivors: Smoother
    deaths: Smoother
    trims: bool

    def __call__(self, data: Transitions) -> Floats:
        weights, dead = np.ones(len(data)), np.flatnonzero(data.terminal)
        pairs = Pairs(data._visits.states[data._rows[dead]], data.actions[dead])
        weights[dead] = _chances(self.survivors, pairs) / _chances(self.deaths, pairs)
        if self.trims:
            weights[_is_trimmed(self.survivors, data)] = 0
        return weights


@one_blas_thread()
def balanced(data: _Data, workers: Workers | None = None) -> _Data:
    """The data, weighted if they hold both deaths and incomplete rows."""
    totals = data._totals
    if data._weigher is not None or not (totals.deaths and totals.incomplete):
        return data
    sample = data._sample(_MOST_TRANSITIONS, workers)
    known, dead = sample._fate_known, sample._visits.terminal
    survivors, deaths = (_completeness(sample, known & x) for x in (~dead, dead))
    if not survivors.mean:
        raise InputError(
            "only terminal rows gave transitions, so every action would look fatal: no survivor "
            "has both a reward and a next state. See accounting(); gamma=0 needs no next state"
        )
    # A sample of a very large cohort may hold no complete death.
    deaths = deaths if deaths.mean else Smoother(1.0)
    trims = bool(_is_trimmed(survivors, sample).any())
    return data._weighed_by(SurvivalWeigher(survivors, deaths, trims))


def within(data: Transitions, groups: Ints) -> Transitions:
    """The data, weighted to restore the true risk in each group of visits too.

    Follow-up ends late, never at a first visit. A sum that treats visits differently by their
    number therefore needs weights that know the number.
    """
    if data._weigher is None:
        return data
    schema, visits = data._schema, data._visits
    name = "group" + "_" * max(map(len, data.state_names))
    levels = {**schema.levels, name: tuple(range(groups.max() + 1))}
    schema = replace(schema, state_names=(*schema.state_names, name), levels=levels)
    states = States(np.column_stack([visits.states.values, groups]), visits.states.feasible)
    return balanced(data._with(schema=schema, visits=replace(visits, states=states), weigher=None))


def practice_weights(data: Transitions) -> Floats:
    """Weights under which, in each state, the transitions also have the logged mix of actions.

    Q does not need that, since it is conditional on the action. The value of practice does.
    """
    decided = data._decided
    if np.count_nonzero(decided) == len(data):
        return data._weights
    kept = np.where(decided, 0.0, np.nan)
    kept[data._rows] = data._weights
    decisions = data._as_one_step(kept)
    pairs, rows = feasible_pairs(data._now)
    by_action = _chances(fit_smoother(decisions), pairs, most=np.inf)
    # Any function of the state would do on top. This one keeps the weights near 1.
    shares = decisions._totals.taken[pairs.actions]
    by_state = np.bincount(rows, shares * by_action) / np.bincount(rows, shares)
    return np.asarray(data._weights * by_state / by_action[pairs.actions == data.actions[rows]])


def _completeness(data: Transitions, among: Bools) -> Smoother:
    if not among.any():
        return Smoother(1.0)
    complete = np.where(among, 0.0, np.nan)
    complete[data._rows] += 1
    return fit_smoother(data._as_one_step(complete))


def _chances(smoother: Smoother, pairs: Pairs, most: float = 1.0) -> Floats:
    return smoother(pairs).clip(_LEAST_SHARE * smoother.mean, most)


def _is_trimmed(survivors: Smoother, data: Transitions) -> Bools:
    return survivors(Pairs(data._now, data.actions)) < _LEAST_SHARE * survivors.mean
