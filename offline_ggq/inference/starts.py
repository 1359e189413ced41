"""The states over which a value is averaged, and what the log alone shows of the paths from them.

That is whether it supports their choices, who leaves them alive, and what practice earned.

From each start, the logged rewards are added up until the record ends or breaks off. What would
have come after a break lies within the range that any value has. So complete records fix the value,
and the time that patients were seen alive puts a floor under their survival.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_UNSUPPORTED
from offline_ggq.base.sparse_rows import accumulated
from offline_ggq.data.schema import States
from offline_ggq.data.totals import Range
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import stacked
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.support import Support
from offline_ggq.nuisance.censoring import CensoringWeights, practice_weights, within
from offline_ggq.positivity.support import commonest
from offline_ggq.reading.states import states_of

STARTS = {
    "first": "each patient's first visit",
    "all": "a visit drawn at random",
    "given": "the given states",
}
# Each fold needs the features of every given state. More would hardly change the mean.
_MOST_PAIRS = 100_000
# Each step up to this one gets its own chance of ending follow-up. Later ones weigh little.
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Starts:
    """A value is the sum of the patients' contributions over the sum of their `counts`.

    Attributes:
        states: The visited states, and then any fixed ones.
        shares: The weight of each of those as a start.
        owners: The patient of each visited state. None if the starts are fixed, and add no error.
    """

    kind: str
    states: States
    shares: Floats
    counts: Floats
    owners: Ints | None
    notes: tuple[str, ...] = ()

    def of(self, patients: Bools) -> Floats:
        """The weight of each state in the total of some patients."""
        if self.owners is None:
            return self.shares * float(self.counts[patients].sum())
        return self.shares * patients[self.owners]

    def totals(self, values: Floats) -> Floats:
        """Each patient's part in the sum of a function of the starts."""
        if self.owners is None:
            return self.counts * float(self.shares @ values)
        return np.asarray(np.bincount(self.owners, values * self.shares, len(self.counts)))


def starts_of(data: Trajectories, start: Any, seed: Seed) -> Starts:
    """Whether a visit gave a transition depends on death, so that plays no part."""
    if isinstance(start, str) and start not in ("first", "all") and not Path(start).is_file():
        raise unknown("start, nor any file,", start, ("first", "all"))
    if not (isinstance(start, str) and start in ("first", "all")):
        return _fixed(data, "given", states_of(start, data.schema)[0], seed)
    if start == "first" and (real := data.uncut) is not None:
        rows = np.flatnonzero(real.is_decision)
        firsts = rows[np.diff(real.visits.patient[rows], prepend=-1) > 0]
        return _fixed(data, start, real.visits.states[firsts], seed)
    owners, marks = data.visits.patient[data.visited_rows], data.is_decision[data.visited_rows]
    if start == "first":
        places = np.flatnonzero(marks)
        marks[places[np.diff(owners[places], prepend=-1) == 0]] = False
    shares = marks * data.visits.sampling_weights(data.visited_rows)
    counts = np.asarray(np.bincount(owners, shares, data.enrolled), np.float64)
    return Starts(start, data.visited, shares, counts, owners)


def _fixed(data: Trajectories, kind: str, states: States, seed: Seed) -> Starts:
    if not len(states):
        raise InputError("start has no rows")
    most, notes = _MOST_PAIRS // states.feasible.shape[1], []
    if len(states) > most:
        notes.append(f"A random {most:,} of the {len(states):,} given states were used.")
        states = states[np.random.default_rng(seed).permutation(len(states))[:most]]
    shares = np.append(np.zeros(len(data.visited)), np.full(len(states), 1 / len(states)))
    counts = np.asarray(np.bincount(data.patients, data.weights, data.enrolled), np.float64)
    return Starts(kind, stacked([data.visited, states]), shares, counts, None, tuple(notes))


class Choices:
    """Each feasible action of each choice, with any objection to it."""

    def __init__(self, states: States, support: Support) -> None:
        free = np.flatnonzero(states.has_choice)
        pairs, rows = feasible_pairs(states[free])
        self._states, self._actions = free[rows], pairs.actions
        self._objections = support.objections(pairs, pooled=True)

    def objection(self, met: Floats) -> str:
        """Why a policy that meets each state and action so often lacks support, if it does."""
        shares, lacking = met[self._states, self._actions], self._objections != ""
        if shares @ lacking <= MOST_UNSUPPORTED * shares.sum():
            return ""
        return (
            f"in {shares @ lacking / shares.sum():.0%} of choices the policy's action lacks "
            f"support, mostly as {commonest(self._objections, shares)}"
        )


def seen_range(log: Trajectories, starts: Starts, gamma: float, possible: Range) -> Range:
    """The least and the most that practice can have earned from these patients' own starts."""
    if starts.owners is None:
        return possible
    visits, size = log.visits, len(log.visits.patient)
    rewards = visits.earned(np.arange(size), log.accrual)
    known = ~np.isnan(rewards)
    discounts = gamma ** (np.ones(size) if visits.elapsed is None else visits.elapsed)
    discounts = discounts * (known & ~visits.terminal)
    going = np.flatnonzero(visits.followed & (discounts > 0))
    moves = sparse.csr_array((discounts[going], (going, going + 1)), shape=(size, size))
    unseen = np.where(known, discounts * ~visits.followed, 1.0)
    earned, rest = (
        np.average(accumulated(moves, x, backward=True)[log.visited_rows], weights=starts.shares)
        for x in (np.nan_to_num(rewards), unseen)
    )
    # A patient whose record breaks off may have ended there, and so earned nothing more.
    return Range(earned + rest * min(possible.low, 0), earned + rest * max(possible.high, 0))


def steps_along_paths(data: Trajectories, starts: Starts) -> Ints:
    """For each visit, how many transitions in a row led to it. Late steps share one number."""
    visits = np.arange(len(data.visits.patient))
    begins = np.ones(len(visits), bool)
    begins[data.origins[data.continuing] + 1] = False
    beginnings = np.maximum.accumulate(visits * begins)
    steps = (visits - beginnings).clip(max=_MOST_STEPS)
    if starts.kind == "first":
        # No path reaches the visits that follow a break.
        steps[~np.isin(beginnings, data.visited_rows[starts.shares > 0])] = _MOST_STEPS + 1
    return np.asarray(np.unique(steps, return_inverse=True)[1])


def path_weights(log: Trajectories, starts: Starts, weights: Floats) -> Floats:
    """A path carries the user's weight of its start, and not the product of those along it."""
    if isinstance(log.weigher, CensoringWeights) and starts.owners is not None:
        weights = practice_weights(within(log, steps := steps_along_paths(log, starts)))
        weights = weights * _by_step(log, starts, steps, weights)
    return weights / log.visits.sampling_weights(log.origins)


def _by_step(data: Trajectories, starts: Starts, steps: Ints, weights: Floats) -> Floats:
    """For each transition, the factor that gives its step the share of deaths that was seen there.

    From first visits, it also stands for those who were lost at its step, as in Kaplan and Meier's
    estimate. Those who have lived as long tell of their risk more than the state may do. Once
    few are followed, the fitted values take over.
    """
    visits = data.visits
    cells, count = 2 * steps + visits.terminal, steps.max() + 1
    begun = visits.sampling_weights(np.arange(len(steps))) * data.is_decision
    exposures = begun * data.survival_known
    if visits.watched is not None:
        # A row that was cut short counts for its share of the whole ones at its step.
        whole = data.origins[~data.terminal]
        time, number = (np.bincount(steps[whole], x, count) for x in (visits.watched[whole], None))
        usual = np.divide(time, number, out=np.full(count, time.sum() / len(whole)), where=time > 0)
        exposures *= np.where(visits.terminal, 1, visits.watched / usual[steps])
    seen = np.bincount(cells, exposures, 2 * count).reshape(count, 2)
    own = cells[data.origins]
    kept, rows = (np.bincount(own, x, 2 * count).reshape(count, 2) for x in (weights, None))
    scales = kept[:, 0] / seen[:, 0].clip(min=1e-12)
    if starts.kind == "first":
        is_followed = np.logical_and.accumulate((rows[:, 0] >= LEAST_PATIENTS) & (kept[:, 0] > 0))
        is_followed[_MOST_STEPS:] = False
        scales[is_followed] = np.bincount(steps, begun)[is_followed] / seen[is_followed].sum(axis=1)
    return np.asarray((seen * scales[:, None] / kept.clip(min=1e-12)).ravel()[own])
