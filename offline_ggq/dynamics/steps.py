"""The logged decisions, with as much as is known of what followed each.

Every model is conditional on the state and the action, and is fitted to all the rows that show its
outcome. So censoring that follows those needs no weights.

Rows of unequal length become steps of one interval, as a person-period table has them.

Each step takes its state and action from the row in which it begins. So a change within a step
counts from the next one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of, places_within
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.simulator import SURVIVED
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.nuisance.censoring import (
    DropoutWeights,
    are_censoring_weights,
    dropout_of,
    dropout_weights,
)

_ROUNDING = 1e-6
_MOST_STEPS = 5_000_000
_ON_A_GRID = (
    "Rows have unequal lengths, so they were laid on a grid of steps of one interval. Each step "
    "has the state and the action of the row in which it begins."
)
UNKNOWN = -2
# If a table names no kinds of end, and its ends pay up to this many clearly different rewards,
# each of those is a kind.
_MOST_PRIZES = 3


def on_grid(data: Trajectories) -> Trajectories:
    """The same patients. If their steps are all of one length, they are left as they are."""
    visits, schema = data.visits, data.schema
    if visits.elapsed is None:
        return data
    lengths = np.nan_to_num(visits.elapsed, nan=1.0).clip(min=_ROUNDING)
    # A run is an unbroken sequence of rows. The runs are laid end to end, each from a whole number.
    runs = np.cumsum(~np.roll(visits.followed, 1)) - 1
    firsts, spans = firsts_of(runs), np.bincount(runs, lengths)
    counts = np.ceil(spans - _ROUNDING).clip(min=1).astype(np.intp)
    if counts.sum() > _MOST_STEPS:
        raise InputError(
            f"the rows last for {counts.sum():,} intervals in all, and a simulator takes at most "
            f"{_MOST_STEPS:,}; read the table with a longer interval"
        )
    passed = lengths.cumsum() - lengths
    begins = passed - passed[firsts][runs] + (counts.cumsum() - counts)[runs]
    owners, times = np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum())
    rows = np.searchsorted(begins, times + _ROUNDING, side="right") - 1
    is_last, lasts = np.diff(owners, append=-1) != 0, np.append(firsts[1:], len(runs)) - 1
    steps, final = visits[rows], lasts[owners]
    terminal = is_last & visits.terminal[final]
    watched = np.where(is_last & ~terminal, (spans - counts + 1)[owners].clip(max=1), 1.0)
    if visits.censored is not None:
        # Nothing is known of the time after a censored row's start.
        watched[visits.censored[rows]] = 0
    if (reading := schema.reading) is not None and reading.has_time_in_state:
        column, values = schema.time_position(), steps.states.values
        if schema.state_names[column] not in schema.levels:
            clock = values[:, column] + (times - begins[rows]) * (reading.interval or 1)
            values[:, column] = clock.clip(max=reading.last_time or np.inf).round(9)
    rewards = _rewards(data, begins, lengths, len(times))
    steps = replace(
        steps,
        time=places_within(steps.patient),
        reward=np.where(watched > 1 - _ROUNDING, rewards, np.nan),
        terminal=terminal,
        ending=None if visits.ending is None else visits.ending[final],
        followed=~is_last,
        censored=watched == 0,
        watched=watched,
        # A recorded chance belongs to the row's own start.
        probability=None,
        elapsed=None,
        timing=None,
    )
    return Trajectories(schema, steps, data.ids)


def _rewards(data: Trajectories, begins: np.ndarray, lengths: np.ndarray, count: int) -> np.ndarray:
    """What falls in each step. A row without a reward leaves its first step without one."""
    visits = data.visits
    rates = visits.reward if data.has_rates else np.zeros(len(begins))
    delayed, delays = np.zeros((2, len(begins), 0))
    if visits.timing is not None:
        rates, delayed, delays = visits.timing.rate, visits.timing.delayed, visits.timing.delays
    sums = 0 * rates if data.has_rates else visits.reward - rates * lengths - delayed.sum(axis=1)
    latest = np.ceil(begins + lengths - _ROUNDING)[:, None] - 1
    times = np.column_stack([begins, begins[:, None] + delays])
    places = np.minimum(times + _ROUNDING, latest).clip(0, count - 1).astype(np.intp)
    totals = np.bincount(places.ravel(), np.column_stack([sums, delayed]).ravel(), count)
    earned = np.nan_to_num(rates) * lengths
    knots = np.column_stack([begins, begins + lengths]).ravel()
    accrued = np.column_stack([earned.cumsum() - earned, earned.cumsum()]).ravel()
    return np.asarray(totals + np.diff(np.interp(np.arange(count + 1), knots, accrued)).round(9))


@dataclass(frozen=True, eq=False)
class Steps:
    """Arrays have an entry for each decision.

    Attributes:
        rows: Its place among the visits.
        kinds: The names of the kinds of end.
        endings: The position of its end among those; or else `SURVIVED` or `UNKNOWN`.
        followed: Whether its next state is known.
        weights: The user's.
        ending_weights, next_weights: What it counts for in a model of the end, and of what follows.
        imputed: For each decision that ended, the state that it led to, if that has been imputed.
    """

    data: Trajectories
    rows: Ints
    kinds: list[str]
    endings: Ints
    followed: Bools
    weights: Floats
    ending_weights: Floats
    next_weights: Floats
    notes: list[str]
    imputed: Floats | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def patients(self) -> Ints:
        return self.data.visits.patient[self.rows]

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.data.visits.states[self.rows], self.data.visits.action[self.rows])

    @property
    def rewards(self) -> Floats:
        return self.data.visits.reward[self.rows]

    @cached_property
    def scene(self) -> Conditioning:
        """A row without a next state borrows another's, so that every input has a value."""
        scene, ahead = Conditioning.of(self.pairs), self.rows + 1
        known = ahead[self.followed][np.argsort(self.marks[self.followed])]
        known = known if len(known) else self.rows
        lacking = np.flatnonzero(~self.followed)
        ahead[lacking[np.argsort(self.marks[lacking])]] = np.resize(known, len(lacking))
        following = self.data.visits.states[ahead]
        scene.following[:] = np.hstack([following.values, following.feasible])
        if self.imputed is not None:
            scene.following[self.endings >= 0] = self.imputed
        return scene

    @property
    def reached(self) -> Bools:
        """Whether the scene has its own next state."""
        return self.followed if self.imputed is None else self.followed | (self.endings >= 0)

    @cached_property
    def marks(self) -> Floats:
        """A number for each decision that order, ids, labels and units cannot change."""
        return np.asarray(self.data.decisions().keys() / 2.0**64)

    @cached_property
    def firsts(self) -> Ints:
        """Each patient's first decision."""
        return firsts_of(self.patients)

    @property
    def starts(self) -> States:
        return self.pairs.states[self.firsts]

    @cached_property
    def units(self) -> Ints:
        """The number of each decision's independent unit, counted without gaps."""
        return np.unique(self.data.visits.unit[self.rows], return_inverse=True)[1]

    @property
    def unit_weights(self) -> Floats:
        """The weight of each independent unit among the starts."""
        return np.asarray(np.bincount(self.units[self.firsts], self.weights[self.firsts]), float)


def steps_of(whole: Trajectories) -> Steps:
    """For a log as it was read."""
    notes = [_ON_A_GRID] * (whole.visits.elapsed is not None)
    data = on_grid(whole).needing_next(True)
    if not (count := int(data.is_decision.sum())):
        raise InputError("the data hold no visit with a state and an action; see accounting()")
    if count > MOST_SAMPLED:
        kept = data.decisions().folds(-(-count // MOST_SAMPLED), 0, by_cluster=False) == 0
        notes.append(f"A sample of {kept.sum():,} of the {data.enrolled:,} patients was used.")
        data = data.of_patients(kept)
    dropout = dropout_weights(data) if len(data) and data.totals.unfollowed else None
    return _steps(data, dropout, notes)


def with_kinds(steps: Steps, kinds: list[str]) -> Steps:
    """Under the kinds of end of another log."""
    names = kinds if len(kinds) == len(steps.kinds) == 1 else steps.kinds
    if strange := [x for x in names if x not in kinds]:
        raise InputError(f"the data have the ending {listing(strange)}, which the simulator lacks")
    places = np.array([*map(kinds.index, names), UNKNOWN, SURVIVED])
    return replace(steps, kinds=kinds, endings=places[steps.endings])


def steps_of_weighted(data: Trajectories) -> Steps:
    """For equal steps that already have their censoring weights."""
    return _steps(data, dropout_of(data), [])


def _steps(data: Trajectories, dropout: DropoutWeights | None, notes: list[str]) -> Steps:
    visits, rows, totals = data.visits, np.flatnonzero(data.is_decision), data.totals
    has_state = ~np.isnan(visits.states.values).any(axis=1)
    followed = visits.followed & ~visits.terminal & np.roll(has_state, -1)
    kinds, endings = _endings(data)
    weights = visits.own_weights(np.arange(len(endings)))
    next_weights = weights * (1 if visits.weight is None else visits.weight)
    ending_weights, known = next_weights.copy(), data.survival_known.copy()
    loses_survivors = totals.deaths and totals.incomplete
    if loses_survivors and (visits.weight is not None or are_censoring_weights(data)):
        # The table's own weights already stand for the rows that were lost.
        known, weights = np.isin(np.arange(len(known)), data.origins), np.ones(len(known))
    elif visits.watched is not None:
        ending_weights *= np.where(visits.terminal, 1, visits.watched.clip(max=1))
    if dropout is not None:
        next_weights[data.origins] *= dropout(data)
        notes.append("Who was followed goes with the reward, so the next states were weighted.")
    endings[~known] = UNKNOWN
    if (endings[rows] == UNKNOWN).all():
        raise InputError("no visit shows whether the patient lived through its step")
    own, of_ends, of_moves = (x[rows] for x in (weights, ending_weights, next_weights))
    return Steps(data, rows, kinds, endings[rows], followed[rows], own, of_ends, of_moves, notes)


def _endings(data: Trajectories) -> tuple[list[str], Ints]:
    visits, reading = data.visits, data.schema.reading
    ended = visits.terminal & data.is_decision
    marks, names = np.zeros(ended.sum()), {0.0: next(iter(reading.ends if reading else ()), "end")}
    terminal_rewards, counts = np.unique(visits.reward[ended], return_counts=True)
    if visits.ending is not None and reading is not None:
        marks = visits.ending[ended] * 1.0
        names = {-1: "completed", **dict(enumerate(reading.ends))}
    elif (
        1 < len(terminal_rewards) <= _MOST_PRIZES
        # A kind's name shows its reward, which must not be one patient's.
        and counts.min() >= LEAST_PATIENTS
        and np.diff(terminal_rewards).min() > np.nanstd(visits.reward) / 2
    ):
        marks, names = visits.reward[ended], {x: f"reward {x:g}" for x in terminal_rewards}
    kinds, places = np.unique(marks, return_inverse=True)
    endings = np.full(len(ended), SURVIVED)
    endings[ended] = places
    return [names[x] for x in kinds], endings
