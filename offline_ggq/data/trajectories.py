"""The interface that estimators are written against.

A *visit* is a row of the log. A *decision* is a visit with a state and an action. A *transition* is
a decision that also has a reward, and either a next state or a terminal mark. A transition is
*continuing* if its future counts. The *visited* states are those at which a Q function must be
evaluated: the state of each transition, and the next state of each continuing one.

So the Bellman targets of `data`, given V at its visited states, are::

    targets = data.rewards
    targets[data.continuing] += data.discounts(gamma) * values[data.next_places]

A `Cohort` is the part of that interface which patients who stay in files have too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import (
    Bools,
    Floats,
    Ints,
    Seed,
    firsts_of,
    row_counts,
    whole_if_all_are,
)
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.visits import USED, Hashes, Totals, Visits, assign_folds, stacked
from offline_ggq.tables.columns import ActionLabel

# Pairs of a visit and a feasible action. Their features then take tens of megabytes for each
# thread, and the work on a chunk still outweighs the cost of handing it out.
PAIRS_IN_A_CHUNK = 100_000
# With more transitions, hashing them all only to assign folds takes seconds.
_MOST_HASHED = 1_000_000
# A sample may hold this many feasible actions for each transition that it is allowed. Memory goes
# with those, so a table with many actions gets a smaller sample.
_PAIRS_FOR_A_TRANSITION = 5
# Without a discount, this share of the paths must be seen to end. The others are then dropouts.
_MOST_END = 0.8

# Gives each transition a weight, from its own row alone.
Weigher = Callable[["Trajectories"], Floats]


@dataclass(frozen=True)
class Source:
    """What came of reading a table: rows that never became visits, remarks, and warnings."""

    set_aside: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Origin(NamedTuple):
    """The environment that a log came from. No model stores this.

    Attributes:
        spec: Gymnasium's recipe for making it, as JSON.
        obstacle: Why there is no spec, if the environment had one.
        seed, episode: To check the spec by a replay: a row for each step of one episode, with the
            action asked for, the next state, the reward and the two flags. A dataset's has no seed.
    """

    observation_space: Any
    action_space: Any
    spec: str | None = None
    obstacle: str | None = None
    seed: int | None = None
    episode: Sequence[Floats] = ()


@dataclass(eq=False, repr=False)
class Cohort(ABC):
    """Patients who can be summed over piece by piece, whether they lie in memory or in files.

    Attributes:
        enrolled: The number of patients, including those who left no transition.
        needs_next: Whether a transition needs a next state. At discount 0 it does not.
        weigher: Makes up for the rows that gave no transition.
        accrual: If rewards are paid in the course of a step, the discount at which they add up.
    """

    schema: Schema
    _: KW_ONLY
    enrolled: int = 0
    needs_next: bool = True
    source: Source = field(default_factory=Source)
    weigher: Weigher | None = None
    accrual: float | None = None

    @property
    @abstractmethod
    def totals(self) -> Totals:
        """Counts and sums over all the transitions."""

    @abstractmethod
    def pieces(self) -> Sequence["Cohort"]:
        """Runs of whole patients, and whole clusters. Each is the work of one worker."""

    @abstractmethod
    def chunks(self) -> Iterator["Trajectories"]:
        """The patients of a piece, in memory, a few at a time."""

    @abstractmethod
    def sample(self, most: int, workers: Workers | None = None) -> "Trajectories":
        """Whole patients, in memory, with at most about that many transitions."""

    def __len__(self) -> int:
        return self.totals.transitions

    def needing_next(self, needs_next: bool) -> Self:
        """The same visits, under the other rule for which of them are transitions."""
        is_same = needs_next == self.needs_next
        return self if is_same else self.replace(needs_next=needs_next, weigher=None)

    def accruing(self, gamma: float) -> Self:
        """The same visits, with what is paid in the course of a step added up at this discount."""
        return self if self.accrual in (None, gamma) else self.replace(accrual=gamma)

    def weighed_by(self, weigher: Weigher) -> Self:
        """The same transitions with weights, which last until other rows are asked to count."""
        return self.replace(weigher=weigher)

    def replace(self, **changes: Any) -> Self:
        """A copy with other arguments of the constructor."""
        return replace(self, **changes)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.schema.state_names

    @property
    def action_labels(self) -> tuple[ActionLabel, ...]:
        return self.schema.actions

    @property
    def cluster_count(self) -> int:
        """How many independent units have a transition."""
        return self.totals.clusters

    def for_discount(self, gamma: float) -> Self:
        """The rows that a fit at this discount uses. There must be some."""
        data = self.needing_next(gamma > 0).accruing(gamma)
        if not len(data):
            _, *left_out = data.totals.accounting.items()
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out)
            where = f" for gamma={gamma:g}" if gamma else ""
            raise InputError(f"the data hold no transition{where} (rows: {reasons})")
        totals = data.totals
        if gamma == 1 and totals.ended < _MOST_END * totals.patients:
            raise InputError(
                f"gamma=1 needs every path to end, and only {totals.ended:,} of "
                f"{totals.patients:,} patients have a terminal row. Use a gamma below 1, or, if "
                "each last row ends the process, read the table with complete=True"
            )
        return data

    def share_for(self, most: int) -> float:
        """The share of the patients that has about that many transitions."""
        return min(most / max(len(self), 1), most * _PAIRS_FOR_A_TRANSITION / self.totals.pairs)


@dataclass(eq=False, repr=False)
class Trajectories(Cohort):
    """The visits of some patients, in memory. Arrays have a row for each transition, unless said.

    Attributes:
        ids: The id of each enrolled patient. Everything else knows a patient by position here.
        visits_all: Whether the state of every decision counts as visited.
        uncut: The real patients, if those here are stretches of their time.
    """

    visits: Visits
    ids: np.ndarray
    visits_all: bool = False
    uncut: "Trajectories | None" = None
    environment: Origin | None = None

    def __post_init__(self) -> None:
        self.enrolled = len(self.ids)

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def patients(self) -> Ints:
        """The number of each transition's patient, from 0 to `enrolled` - 1."""
        return self.visits.patient[self.origins]

    @property
    def clusters(self) -> Ints:
        """The number of each transition's independent unit: its cluster, or else its patient."""
        return self.visits.unit[self.origins]

    @property
    def states(self) -> Floats:
        """The state values, with categories as codes."""
        return self.visits.states.values[self.origins]

    @property
    def feasible(self) -> Bools:
        """For each action, whether it was feasible."""
        return self.visits.states.feasible[self.origins]

    @property
    def actions(self) -> Ints:
        """The position of the logged action."""
        return self.visits.action[self.origins]

    @property
    def rewards(self) -> Floats:
        """A fresh array, which the caller may change."""
        return self.visits.earned(self.origins, self.accrual)

    @property
    def terminal(self) -> Bools:
        """True where the patient died or left for good, never at the end of follow-up."""
        return self.visits.terminal[self.origins]

    @property
    def probabilities(self) -> Floats | None:
        """The logging policy's probability of each logged action, if known."""
        known = self.visits.probability
        return None if known is None else known[self.origins]

    @property
    def next_rows(self) -> Ints:
        """The visit that each transition leads to. One whose future does not count stays put."""
        return np.asarray(self.origins + (~self.terminal & self.needs_next))

    def run_ends(self, numbers: Ints) -> Bools:
        """For some transitions, of which one may recur, whether each closes an unbroken run."""
        rows = self.origins[numbers]
        is_linked = self.visits.followed[rows] & (np.diff(rows, append=-1) == 1)
        return np.asarray(self.terminal[numbers] | ~is_linked)

    @property
    def spacings(self) -> Floats:
        """For each visit, the intervals since the entry before it."""
        visits, reading = self.visits, self.schema.reading
        spacings, interval = np.diff(visits.time, prepend=0), reading and reading.interval
        if not interval and len(rows := np.flatnonzero(visits.followed[:-1])):
            # A dataset keeps a table's times, but not the options with which it was read.
            lengths = 1 if visits.elapsed is None else visits.elapsed[rows]
            interval = float(np.median(spacings[rows + 1] / lengths))
        return np.asarray(spacings / (interval or 1))

    @property
    def steps(self) -> Ints | Floats:
        """The power of the discount from the patient's first visit to each transition."""
        visits, reading, gaps = self.visits, self.schema.reading, self.spacings
        if visits.elapsed is None or (reading and reading.gaps == "break" and not reading.stop):
            gaps = gaps.round().clip(min=1)
        lengths = 1 if visits.elapsed is None else np.roll(visits.elapsed, 1)
        waits = np.where(np.roll(visits.followed, 1), lengths, gaps)
        waits[firsts_of(visits.patient)] = 0
        passed = np.asarray(pd.Series(waits).groupby(visits.patient).cumsum(), np.float64)
        return whole_if_all_are(passed[self.origins])

    @property
    def records_propensities(self) -> bool:
        """Whether the table has the probability of every logged choice, as a trial's does."""
        known = self.probabilities
        return known is not None and not np.isnan(known[self.current.has_choice]).any()

    @property
    def has_rates(self) -> bool:
        """Whether the visits' rewards are for one interval, and not for the whole step."""
        return self.accrual is not None and self.visits.timing is None

    def as_regression(self, outcomes: Floats) -> "Trajectories":
        """A regression problem: each decided visit with its outcome, unless that is NaN."""
        visits = replace(self.visits, reward=outcomes, weight=None)
        return Trajectories(self.schema, visits, self.ids, needs_next=False)

    def with_column(self, values: Floats | Ints, name: str) -> Self:
        """The same visits with one more state column, which comes last."""
        schema, states = self.schema, self.visits.states
        schema = replace(schema, state_names=(*schema.state_names, name))
        states = States(np.column_stack([states.values, values]), states.feasible)
        return self.replace(schema=schema, visits=replace(self.visits, states=states))

    def decisions(self) -> "Trajectories":
        """Each visit with a state and an action, whatever became of it."""
        return self.as_regression(np.nan_to_num(self.visits.reward))

    def pieces(self) -> list["Trajectories"]:
        """Runs of whole patients, and whole clusters. They share this one's memory."""
        patient, count = self.visits.unit, math.ceil(self.totals.pairs / PAIRS_IN_A_CHUNK)
        if count <= 1:
            return [self]
        firsts = np.searchsorted(patient, patient[np.arange(count) * len(patient) // count])
        runs = (self._slice(slice(*x)) for x in pairwise(np.unique([*firsts, len(patient)])))
        return [run for run in runs if len(run)]

    def chunks(self) -> Iterator["Trajectories"]:
        """These patients as one chunk."""
        # A fresh object, so that what it works out is freed with it.
        yield self._slice(slice(None))

    def _slice(self, rows: slice) -> "Trajectories":
        return self.replace(visits=self.visits[rows], source=Source())

    def sample(self, most: int, workers: Workers | None = None) -> "Trajectories":
        """Whole patients, with at most about that many transitions."""
        return self.thinned(self.share_for(most))

    def thinned(self, share: float) -> "Trajectories":
        """At most about that share of the patients."""
        if share >= 1:
            return self
        return self.of_patients(self.folds(math.ceil(1 / share), 0, by_cluster=False) == 0)

    def of_patients(self, chosen: Bools) -> "Trajectories":
        """Only the enrolled patients who are marked."""
        visits = self.visits[chosen[self.visits.patient]]
        visits = replace(visits, patient=(np.cumsum(chosen) - 1)[visits.patient])
        return self.replace(visits=visits, ids=self.ids[chosen], source=Source())

    def folds(self, count: int, seed: Seed, *, by_cluster: bool = True) -> Ints:
        """The fold of each enrolled patient, or -1 for one with no decision."""
        clusters, folds = self.visits.cluster, np.full(self.enrolled, -1)
        if by_cluster and clusters is not None and self.cluster_count >= count:
            of_cluster = np.arange(clusters[-1] + 1) % count
            assign_folds(of_cluster, self.clusters, self.hashes, count, seed)
            folds[self.visits.patient] = of_cluster[clusters]
            return folds
        assign_folds(folds, *self._telling_hashes(), count, seed)
        # Leaving out those with no transition would leave out survivors only.
        if (folds[self.visits.patient[self.is_decision]] < 0).any():
            rest = self.decisions().of_patients(folds < 0)
            assign_folds(folds, np.flatnonzero(folds < 0)[rest.patients], rest.hashes, count, seed)
        return folds

    @cached_property
    def hashes(self) -> Hashes:
        """A hash of each transition, which order, ids, labels and units cannot change."""
        return self.visits.hashes(self.origins, self.accrual, self.schema)

    def _telling_hashes(self) -> tuple[Ints, Hashes]:
        """Patients and hashes. In a large cohort, first transitions mostly tell all apart."""
        if len(self) > _MOST_HASHED:
            firsts = firsts_of(self.patients)
            hashes = self.visits.hashes(self.origins[firsts], self.accrual, self.schema)
            if len(np.unique(hashes)) == len(hashes):
                return self.patients[firsts], hashes
        return self.patients, self.hashes

    def discounts(self, gamma: float) -> Floats:
        """The discount of each continuing transition."""
        if self.visits.elapsed is None:
            return np.full(len(self.continuing), gamma)
        return np.asarray(gamma ** self.visits.elapsed[self.origins[self.continuing]])

    @property
    def patient_count(self) -> int:
        """How many patients have a transition."""
        return len(firsts_of(self.patients))

    @cached_property
    def totals(self) -> Totals:
        rewards = self.visits.reward[self.origins]
        feasible = self.visits.states.feasible.take(self.origins, axis=0)
        mean = float(rewards.sum()) / max(len(rewards), 1)
        counts = self._accounting[1] | self.source.set_aside
        steps, ends = self.visits.reward_ranges(self.origins, as_rates=self.has_rates)
        return Totals(
            accounting={reason: n for reason, n in counts.items() if n or reason == USED},
            transitions=len(rewards),
            patients=self.patient_count,
            clusters=len(firsts_of(self.clusters)),
            longest=self.visits.most_steps(),
            pairs=int(np.count_nonzero(self.visits.states.feasible)),
            choices=int(np.count_nonzero(row_counts(feasible) > 1)),
            deaths=int(np.count_nonzero(self.terminal)),
            ended=int(np.count_nonzero(self.visits.terminal)),
            incomplete=int(np.count_nonzero(self.survival_known)) - len(rewards),
            unfollowed=int(np.count_nonzero(self.is_unfollowed)),
            taken=np.bincount(self.actions, minlength=len(self.action_labels)),
            offered=np.array([column.any() for column in feasible.T]),
            mean=mean,
            squares=float(np.sum((rewards - mean) ** 2)),
            steps=steps,
            ends=ends,
        )

    @cached_property
    def origins(self) -> Ints:
        """The visit at which each transition starts."""
        return self._accounting[0]

    @cached_property
    def weights(self) -> Floats:
        """How much each transition counts. Every sum over transitions must use these."""
        weights = np.ones(len(self))
        for given in (self.visits.weight, self.visits.sampling):
            weights = weights if given is None else weights * given[self.origins]
        return weights if self.weigher is None else weights * self.weigher(self)

    @property
    def mean_reward(self) -> float:
        """The weighted mean."""
        return float(np.average(self.rewards, weights=self.weights))

    def typical_value(self, gamma: float) -> float:
        """That of a next state in which no action's Q can be estimated."""
        return self.mean_reward * self.totals.horizon(gamma)

    @cached_property
    def _no_state(self) -> Bools:
        return row_counts(np.isnan(self.visits.states.values)) > 0

    @property
    def is_decision(self) -> Bools:
        """For each visit, whether it has a state and an action."""
        decided, sampling = ~self._no_state & (self.visits.action >= 0), self.visits.sampling
        return decided if sampling is None else decided & (sampling > 0)

    @property
    def survival_known(self) -> Bools:
        """For each visit, whether it is a decision that shows if the patient lived through it."""
        known, censored = self.is_decision, self.visits.censored
        if censored is not None:
            known &= ~censored
            # At discount 0 a censored row counts all the same, if it has a reward.
            known[self.origins] = True
        return known

    @property
    def is_unfollowed(self) -> Bools:
        """For each visit, whether it is a decision with a reward, and lacks only a next state."""
        unfollowed = self.is_decision & ~np.isnan(self.visits.reward)
        unfollowed[self.origins] = False
        return unfollowed

    @cached_property
    def current(self) -> States:
        """The state of each transition, with its feasible actions."""
        return self.visits.states[self.origins]

    @cached_property
    def continuing(self) -> Ints:
        """The transitions whose future counts."""
        return np.flatnonzero(~self.terminal & self.needs_next)

    @cached_property
    def following(self) -> States:
        """The next states of the continuing transitions."""
        return self.visits.states[self.origins[self.continuing] + 1]

    @cached_property
    def visited_rows(self) -> Ints:
        """The visit that holds each visited state."""
        visited = self.is_decision if self.visits_all else np.zeros(len(self.visits.patient), bool)
        visited[self.origins] = visited[self.origins[self.continuing] + 1] = True
        return np.flatnonzero(visited)

    @cached_property
    def visited(self) -> States:
        """The visited states, in the order of the visits."""
        return self.visits.states[self.visited_rows]

    @cached_property
    def places(self) -> Ints:
        """Where each transition's state stands among the visited ones."""
        return np.searchsorted(self.visited_rows, self.origins)

    @property
    def next_places(self) -> Ints:
        """Where each continuing transition's next state stands among the visited ones."""
        return self.places[self.continuing] + 1

    @cached_property
    def _accounting(self) -> tuple[Ints, dict[str, int]]:
        return self.visits.accounting(self._no_state, needs_next=self.needs_next)


def joined(parts: Sequence[Trajectories]) -> Trajectories:
    """Different patients under one schema, as one cohort."""
    visits, patients, clusters = [], 0, 0
    for part in parts:
        numbers = None if part.visits.cluster is None else part.visits.cluster + clusters
        visits.append(replace(part.visits, patient=part.visits.patient + patients, cluster=numbers))
        patients += part.enrolled
        clusters = 0 if numbers is None else int(numbers.max(initial=clusters)) + 1
    # One part may have delayed rewards where another has none.
    if widths := [x.timing.delays.shape[1] for x in visits if x.timing is not None]:
        visits = [x.with_timing(max(widths)) for x in visits]
    ids = np.concatenate([part.ids for part in parts])
    accrual = next((part.accrual for part in parts if part.accrual is not None), None)
    return parts[0].replace(visits=stacked(visits), ids=ids, source=Source(), accrual=accrual)


class Kinds(NamedTuple):
    """Positions of state columns. A constant column counts as discrete."""

    discrete: list[int]
    continuous: list[int]


def column_kinds(data: Trajectories) -> Kinds:
    """A column with labels, or with few values, is discrete."""
    kinds = Kinds([], [])
    for j, name in enumerate(data.state_names):
        few = len(np.unique(data.current.values[:, j])) <= FEW_LABELS
        (kinds.discrete if few or name in data.schema.levels else kinds.continuous).append(j)
    return kinds
