"""The states over which a value is averaged, and what the log alone shows of the paths from them.

A value is the mean of V over the starts. A logged path gives its transition t the weight

    ω = γᵗ ρ₀ … ρₜ

where ρ is the policy's probability of the logged action over practice's (Murphy, van der Laan and
Robins, JASA 96:1410, 2001). For practice itself ρ is 1. Where rows are lost, each step also counts
for those whom it stands for, as in Kaplan and Meier's estimate.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, Sparse, firsts_of
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_UNSUPPORTED
from offline_ggq.base.sparse_rows import accumulated
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import PAIRS_IN_A_CHUNK, Trajectories
from offline_ggq.data.visits import Range, stacked, value_bounds
from offline_ggq.inference.variance import effective_size
from offline_ggq.nuisance.censoring import CensoringWeights, practice_weights, within
from offline_ggq.reading.states import states_of

STARTS = {
    "first": "each patient's first visit",
    "all": "a visit drawn at random",
    "given": "the given states",
}
# Later steps are not looked at once they hold less than this share of the value.
SPENT_SHARE = 1e-3
# Each step up to this one gets a censoring probability to itself. Later ones weigh little.
_MOST_STEPS = 60


class Starts:
    """A value is the sum of the patients' contributions over the sum of their `counts`.

    The `log` must count the state of every decision as visited.

    Attributes:
        kind: One of the `STARTS`.
        states: The visited states, and then any fixed ones.
        shares: The weight of each of those as a start.
        owners: The patient of each visited state. None if the starts are fixed, and add no error.
        successor: A row for each transition, with its discount at its next state.
        bounds: The range of any value.
        weights: For each transition. They restore the logged mix of actions and deaths.
    """

    owners: Ints | None = None

    def __init__(self, log: Trajectories, gamma: float, start: Any, seed: Seed) -> None:
        self.log, self.gamma, self.bounds = log, gamma, value_bounds(log.totals, gamma)
        self.kind = start if isinstance(start, str) and start in ("first", "all") else "given"
        self.notes: list[str] = []
        if self.kind == "given":
            if isinstance(start, str) and not Path(start).is_file():
                raise unknown("start, nor any file,", start, ("first", "all"))
            self._fix(states_of(start, log.schema)[0], seed)
        elif start == "first" and log.uncut is not None:
            self._fix(log.uncut.visits.states[_first_decisions(log.uncut)], seed)
        else:
            # Whether a visit gave a transition depends on death, so that plays no part.
            rows = _first_decisions(log) if start == "first" else np.flatnonzero(log.is_decision)
            visited = log.visited_rows
            self.states, self.owners = log.visited, log.visits.patient[visited]
            self.shares: Floats = np.isin(visited, rows) * log.visits.sampling_weights(visited)
            self.counts = np.asarray(np.bincount(self.owners, self.shares, log.enrolled), float)
        self.weights = practice_weights(log)
        moves = log.discounts(gamma), (log.continuing, log.next_places)
        self.successor: Sparse = sparse.csr_array(moves, shape=(len(log), len(self.states)))

    def _fix(self, states: States, seed: Seed) -> None:
        if not len(states):
            raise InputError("start has no rows")
        # Each fold holds the features of them all at once. More would hardly change the mean.
        log, most = self.log, PAIRS_IN_A_CHUNK // states.feasible.shape[1]
        if len(states) > most:
            self.notes.append(f"A random {most:,} of the {len(states):,} given states were used.")
            states = states[np.random.default_rng(seed).permutation(len(states))[:most]]
        self.states = stacked([log.visited, states])
        self.shares = np.append(np.zeros(len(log.visited)), np.full(len(states), 1 / len(states)))
        self.counts = np.asarray(np.bincount(log.patients, log.weights, log.enrolled), float)

    def of(self, patients: Bools) -> Floats:
        """The weight of each state in the total of some patients."""
        if self.owners is None:
            return self.shares * float(self.counts[patients].sum())
        return np.asarray(self.shares * patients[self.owners])

    def totals(self, values: Floats) -> Floats:
        """Each patient's part in the sum of a function of the starts."""
        if self.owners is None:
            return np.asarray(self.counts * float(self.shares @ values))
        return np.asarray(np.bincount(self.owners, values * self.shares, len(self.counts)))

    @cached_property
    def steps(self) -> Ints:
        """For each visit, how many transitions in a row led to it. Late steps share one number."""
        log, visits = self.log, np.arange(len(self.log.visits.patient))
        begins = ~np.isin(visits, log.origins[log.continuing] + 1)
        beginnings = np.maximum.accumulate(visits * begins)
        steps = (visits - beginnings).clip(max=_MOST_STEPS)
        if self.kind == "first":
            # No path reaches the visits that follow a break.
            steps[~np.isin(beginnings, log.visited_rows[self.shares > 0])] = _MOST_STEPS + 1
        return np.asarray(np.unique(steps, return_inverse=True)[1])

    @cached_property
    def path_weights(self) -> Floats:
        """The `weights` as steps along a path, which has the sampling weight of its start alone."""
        log, weights = self.log, self.weights
        if isinstance(log.weigher, CensoringWeights) and self.owners is not None:
            weights = self._with_deaths_by_step(practice_weights(within(log, self.steps)))
        return weights / log.visits.sampling_weights(log.origins)

    def _with_deaths_by_step(self, weights: Floats) -> Floats:
        """The transitions' weights, scaled to give each step the share of deaths seen there.

        From first visits, they also stand for those who were lost at their step, as in Kaplan and
        Meier's estimate. Those who have lived as long tell of their risk more than the state may
        do. Once few are followed, the fitted values take over.
        """
        log, visits, steps, count = self.log, self.log.visits, self.steps, self.steps.max() + 1
        begun = visits.sampling_weights(np.arange(len(steps))) * log.is_decision
        exposures = begun * log.survival_known
        if visits.watched is not None:
            # A row that was cut short counts for its share of the whole ones at its step.
            whole = log.origins[~log.terminal]
            time = np.bincount(steps[whole], visits.watched[whole], count)
            usual = time / np.bincount(steps[whole], None, count).clip(min=1)
            usual[time <= 0] = time.sum() / len(whole)
            exposures *= np.where(visits.terminal, 1, visits.watched / usual[steps])
        # These tables have a row for each step, and columns for survivors and deaths.
        cells = 2 * steps + visits.terminal
        seen, cells = np.bincount(cells, exposures, 2 * count).reshape(count, 2), cells[log.origins]
        kept, rows = (np.bincount(cells, x, 2 * count).reshape(count, 2) for x in (weights, None))
        scales = kept[:, 0] / seen[:, 0].clip(min=1e-12)
        if self.kind == "first":
            followed = np.logical_and.accumulate((rows[:, 0] >= LEAST_PATIENTS) & (kept[:, 0] > 0))
            followed[_MOST_STEPS:] = False
            scales[followed] = np.bincount(steps, begun)[followed] / seen[followed].sum(axis=1)
        return np.asarray(weights * (seen * scales[:, None] / kept.clip(min=1e-12)).ravel()[cells])

    def reach(self, ratios: Floats) -> tuple[float, str]:
        """The share of a value that lies beyond the paths; and why they cannot give it, if so.

        Paths end with follow-up, at a lost row, or once too few patients still follow the policy.
        """
        mass, unseen, steps = self.shares / self.shares.sum(), 0.0, 0
        while mass.sum() > SPENT_SHARE:
            kept = mass[self.log.places] * self.path_weights
            weights, going, steps = kept * ratios, min(kept.sum(), 1.0), steps + 1
            unseen += max(mass.sum() - kept.sum(), 0)
            if effective_size(np.bincount(self.log.patients, weights)) < LEAST_PATIENTS:
                reason = (
                    f"the weights leave too little data: the equal of fewer than {LEAST_PATIENTS} "
                    f"patients followed the policy for {steps} step{'s' if steps > 1 else ''}, and "
                    f"{going:.0%} of the value lies there or beyond"
                )
                return going + unseen, reason if going > MOST_UNSUPPORTED else ""
            # The weights have mean 1, so rescaling them only takes out their noise.
            mass = self.successor.T @ weights * (kept.sum() / weights.sum())
        return unseen, ""

    def seen_range(self) -> Range:
        """The least and the most that practice can have earned from these starts.

        The logged rewards are added up until a record ends or breaks off. What would have come
        after a break lies within the `bounds`, or is nothing if the patient ended there.
        """
        if self.owners is None:
            return self.bounds
        log, visits, size = self.log, self.log.visits, len(self.log.visits.patient)
        rewards = visits.earned(np.arange(size), log.accrual)
        known, lengths = ~np.isnan(rewards), 1 if visits.elapsed is None else visits.elapsed
        discounts = self.gamma**lengths * (known & ~visits.terminal)
        moves = sparse.diags_array((discounts * visits.followed)[:-1], offsets=1)
        earned, rest = (
            np.average(accumulated(moves, x, backward=True)[log.visited_rows], weights=self.shares)
            for x in (np.nan_to_num(rewards), np.where(known, discounts * ~visits.followed, 1.0))
        )
        low, high = self.bounds
        return Range(earned + rest * min(low, 0), earned + rest * max(high, 0))


def _first_decisions(log: Trajectories) -> Ints:
    rows = np.flatnonzero(log.is_decision)
    return rows[firsts_of(log.visits.patient[rows])]
