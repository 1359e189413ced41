"""Follow-up: for each patient and step, who was at risk, who ended and how, and who was lost.

*Time zero* is a patient's first visit with an action. A row is *at risk* for as much of its step as
shows whether the patient lived. A missed visit is time that passes, but no time at risk.

Rows of other lengths than one interval become steps of one interval, as a person-period table has
them. Each step takes its state and action from the row in which it begins, so a change within a
step counts from the next one. Where only a few patients were followed, each for long, their time
is cut into stretches as well.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of, follows, places_within
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_SAMPLED, ROUNDING
from offline_ggq.data.schema import CLOCK
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Timing, Visits, hold_actions
from offline_ggq.tables.columns import position_of

# What stands for the kind of end where there was none, and where that is not known.
SURVIVED, UNKNOWN = -1, -2
# This bounds the memory of a grid of steps.
MOST_STEPS = 5_000_000
# A stretch is as long as leaves about this many of them, within these limits on its visits.
_STRETCHES, _SHORTEST, _LONGEST = 100, 6, 50
# Records that would give fewer stretches than this each gain little from being cut.
_FEWEST_IN_A_RECORD = 4
# If a table names no kinds of end, and its ends pay up to this many clearly different rewards,
# each of those is a kind. A kind's name shows its reward, so it needs `LEAST_PATIENTS`.
_MOST_KINDS_BY_REWARD = 3
STAND_INS = (
    "The first visits have no lags. So that they count, a lag there is the first value, or no "
    "treatment, or else the column's median."
)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Of `data` whose steps all last one interval. Arrays have an entry for each visit.

    Attributes:
        switched: The largest share of any action's steps that is spent on other actions.
        known: The kinds of end of another log, if these are to be counted as those.
    """

    data: Trajectories
    notes: tuple[str, ...] = ()
    switched: float = 0.0
    known: list[str] | None = None

    @cached_property
    def steps(self) -> Ints:
        """The steps since time zero. Earlier rows have a negative number."""
        visits, gaps = self.data.visits, self.data.spacings
        passed = np.where(np.roll(visits.followed, 1), 1, gaps.round().clip(1, 1e6)).cumsum()
        # If few patients have a whole state at their first action, time zero waits for one.
        acted, decided = np.flatnonzero(visits.action >= 0), self.data.is_decision
        firsts = acted[firsts_of(visits.patient[acted])]
        entries = acted if 2 * decided[firsts].sum() > len(firsts) else np.flatnonzero(decided)
        entries = entries[firsts_of(visits.patient[entries])]
        zeros = np.full(self.data.enrolled, passed[-1] + 1)
        zeros[visits.patient[entries]] = passed[entries]
        return np.asarray(passed - zeros[visits.patient], np.intp)

    @cached_property
    def watched(self) -> Floats:
        """The share of the step at risk: until an end, until the patient was lost, or all of it."""
        visits = self.data.visits
        is_seen = (visits.action >= 0) | visits.terminal
        # A row without an action shows survival only if the patient comes again.
        is_seen |= follows(is_seen[::-1], -visits.patient[::-1])[::-1]
        is_seen &= (self.steps >= 0) & (True if visits.censored is None else ~visits.censored)
        return np.where(is_seen, 1.0 if visits.watched is None else visits.watched.clip(max=1), 0)

    @property
    def exposures(self) -> Floats:
        """What each step counts for in a life table, where an end counts as a whole step."""
        return np.where(self.endings >= 0, 1.0, self.watched)

    @cached_property
    def endings(self) -> Ints:
        """The position of the end among the `kinds`; or else `SURVIVED` or `UNKNOWN`."""
        return np.where(self.watched > 0, self.marks, UNKNOWN)

    @property
    def kinds(self) -> list[str]:
        """The names of the kinds of end that occur."""
        return self._ends[0]

    @property
    def marks(self) -> Ints:
        """As `endings`, whether or not the row was at risk."""
        return self._ends[1]

    @property
    def is_risk(self) -> Bools:
        """For each kind of end. To finish as planned is none."""
        reading = self.data.schema.reading
        named = reading.ends if reading is not None and reading.complete else self.kinds
        return np.array([x in named for x in self.kinds], bool)

    @property
    def is_lost(self) -> Bools:
        """Whether the record ends here, though the patient has not."""
        return np.asarray((np.diff(self.data.visits.patient, append=-1) != 0) & (self.marks < 0))

    def measured(self, column: int) -> Bools:
        """Whether a state column was measured at the visit, and not blank or filled in."""
        visits = self.data.visits
        is_known = ~np.isnan(visits.states.values[:, column]) & (self.steps >= 0)
        has_marks = visits.filled is not None and column < visits.filled.shape[1]
        return np.asarray(is_known & ~visits.filled[:, column] if has_marks else is_known)  # type: ignore[index]

    def with_clock(self) -> "FollowUp":
        """With the steps since time zero as a last state column, so that risks may follow them."""
        if CLOCK in self.data.state_names:
            return self
        return replace(self, data=self.data.with_column(self.steps.clip(min=0), CLOCK))

    @cached_property
    def _ends(self) -> tuple[list[str], Ints]:
        visits, reading = self.data.visits, self.data.schema.reading
        ended, name = visits.terminal, next(iter(reading.ends if reading else ()), "end")
        marks, names = np.zeros(ended.sum()), {0.0: name}
        rewards, counts = np.unique(visits.reward[ended], return_counts=True)
        are_few = 1 < len(rewards) <= _MOST_KINDS_BY_REWARD and counts.min() >= LEAST_PATIENTS
        if visits.ending is not None and reading is not None:
            marks = visits.ending[ended] * 1.0
            names = {-1: "completed", **dict(enumerate(reading.ends))}
        elif are_few and np.diff(rewards).min() > np.nanstd(visits.reward) / 2:
            marks, names = visits.reward[ended], {x: f"reward {x:g}" for x in rewards}
        distinct, places = np.unique(marks, return_inverse=True)
        kinds, endings = [names[x] for x in distinct], np.full(len(ended), SURVIVED)
        known = kinds if self.known is None else self.known
        kinds = known if len(known) == len(kinds) == 1 else kinds
        if strange := listing(x for x in kinds if x not in known):
            raise InputError(f"the data have the ending {strange}, which the simulator lacks")
        endings[ended] = np.array([*map(known.index, kinds)], np.intp)[places]
        return known, endings


def follow_up_of(whole: Trajectories) -> FollowUp:
    """For a log as it was read."""
    whole, early = from_time_zero(whole.replace(weigher=None, visits_all=False))
    notes = [STAND_INS] if early else []
    if whole.visits.elapsed is not None and np.abs(whole.visits.elapsed - 1).max() > ROUNDING:
        notes.append(
            "The rows were laid on a grid of steps of one interval. Each step has the state and "
            "the action of the row in which it begins."
        )
    data, switched = _on_grid(whole)
    data = data.needing_next(True)
    if not (count := int(data.is_decision.sum())):
        raise InputError("the data hold no visit with a state and an action; see accounting()")
    if count > MOST_SAMPLED:
        kept = data.decisions().folds(-(-count // MOST_SAMPLED), 0, by_cluster=False) == 0
        notes.append(f"A sample of {kept.sum():,} of the {data.enrolled:,} patients was used.")
        data = data.of_patients(kept)
    acted = data.visits.action >= 0
    if late := np.count_nonzero(~data.is_decision[acted][firsts_of(data.visits.patient[acted])]):
        notes.append(
            f"{late:,} patients have no usable first visit, and the models take them up from "
            "their first whole state. If that is for a blank, see the option missing."
        )
    return FollowUp(data, tuple(notes), switched)


def from_time_zero(data: Trajectories) -> tuple[Trajectories, int]:
    """The visits with stand-ins for what nobody has at first; and for how many visits that is so.

    A blank lag must not drop a first visit, and the deaths after it.
    """
    visits, schema = data.visits, data.schema
    places, values = places_within(visits.patient), visits.states.values
    begins = np.where(np.isnan(values), len(places), places[:, None]).min(axis=0)
    if not len(late := np.flatnonzero((begins > 0) & (begins < len(places)))):
        return data, 0
    values, untreated = values.copy(), schema.action_table(np.array([schema.reference]))
    for j in late:
        name, early = schema.state_names[j], np.flatnonzero(places < begins[j])
        origin = (schema.reading.lagged if schema.reading else {}).get(name, ("",))[0]
        stand_ins: Any = np.nanquantile(values[:, j], 0.5, method="lower")
        if origin in untreated and name in schema.levels:
            stand_ins = max(position_of(untreated[origin][0], schema.levels[name]), 0)
        elif origin in schema.state_names and schema.levels.get(origin) == schema.levels.get(name):
            stand_ins = values[early - places[early], schema.state_position(origin)]
        values[early, j] = stand_ins
    filled = replace(visits, states=replace(visits.states, values=values))
    return data.replace(visits=filled), int(begins[late].max())


def _on_grid(data: Trajectories) -> tuple[Trajectories, float]:
    """Also the share that `FollowUp` calls `switched`."""
    visits, schema, reading = data.visits, data.schema, data.schema.reading
    if visits.elapsed is None:
        return data, 0.0
    lengths, interval = visits.elapsed.clip(min=ROUNDING / 10), (reading and reading.interval) or 1
    # A run is an unbroken sequence of rows. The runs are laid end to end, each from a whole number.
    runs = np.cumsum(~np.roll(visits.followed, 1)) - 1
    firsts, spans = firsts_of(runs), np.bincount(runs, lengths)
    counts = np.ceil(spans - ROUNDING).clip(min=1).astype(np.intp)
    if counts.sum() > MOST_STEPS:
        problem = f"the rows last for {counts.sum():,} intervals in all"
        limit = f"a grid of steps holds at most {MOST_STEPS:,}"
        raise InputError(f"{problem}, and {limit}; read the table with a longer interval")
    passed = lengths.cumsum() - lengths
    begins = passed - passed[firsts][runs] + (counts.cumsum() - counts)[runs]
    owners, times = np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum())
    rows = np.searchsorted(begins, times + ROUNDING, side="right") - 1
    is_last, lasts = np.diff(owners, append=-1) != 0, np.append(firsts[1:], len(runs)) - 1
    steps, final = visits[rows], lasts[owners]
    terminal = is_last & visits.terminal[final]
    # Nothing is known of the time after the start of a row that is censored, or only closes.
    is_void = (visits.action < 0) & ~visits.terminal & (visits.watched is None)
    is_void |= False if visits.censored is None else visits.censored
    ends = (begins + lengths * ~is_void)[final]
    watched = np.where(terminal, (spans - counts + 1)[owners], ends - times).clip(0, 1).round(6)
    if reading is not None and reading.has_time_in_state and reading.time not in schema.levels:
        clock = steps.states.values[:, schema.time_position()]
        clock += (times - begins[rows]) * interval
        clock[:] = clock.clip(max=reading.last_time or np.inf).round(9)
    _keep_choices(steps, data, rows)
    rewards = _rewards(data, begins, lengths, len(times))
    steps = replace(
        steps,
        time=visits.time[firsts][owners] + places_within(owners) * interval,
        reward=np.where(terminal | (watched == 1), rewards, np.nan),
        terminal=terminal,
        ending=None if visits.ending is None else visits.ending[final],
        followed=~is_last,
        censored=watched == 0,
        watched=watched,
        elapsed=None,
        timing=None,
    )
    hosts = (begins + ROUNDING).astype(np.intp).clip(max=len(times) - 1)
    strays = (visits.action != steps.action[hosts]) & (visits.action >= 0)
    away = np.bincount(hosts, strays * np.minimum(lengths, hosts + 1 - begins), len(times))
    away, spent = (np.bincount(steps.action + 1, x)[1:] for x in (away, watched))
    return Trajectories(schema, steps, data.ids), float(np.max(away / spent.clip(min=1), initial=0))


def _keep_choices(steps: Visits, data: Trajectories, rows: Ints) -> None:
    """A step has the choice that was made since the step before. Otherwise its action holds."""
    visits = data.visits
    made = np.diff(visits.states.has_choice.cumsum()[rows], prepend=0)
    choices = np.maximum.accumulate(np.arange(len(visits.action)) * visits.states.has_choice)[rows]
    is_new = (made > 0) & (visits.action[choices] == steps.action)
    is_new &= visits.patient[choices] == steps.patient
    steps.states.feasible[is_new] = visits.states.feasible[choices[is_new]]
    if steps.probability is not None and visits.probability is not None:
        # The probability of several choices is not that of the last.
        is_single = (made == 1) | (places_within(steps.patient) == 0)
        steps.probability[is_new] = np.where(is_single, visits.probability[choices], np.nan)[is_new]
    hold_actions(steps, data.schema, np.diff(rows, prepend=-1) == 0)


def _rewards(data: Trajectories, begins: Floats, lengths: Floats, count: int) -> Floats:
    """What falls in each step. A row without a reward leaves its first step without one."""
    visits = data.visits
    timing = visits.timing or Timing.immediate(len(begins))
    rates, delayed = visits.reward if data.has_rates else timing.rate, timing.delayed
    sums = 0 * rates if data.has_rates else visits.reward - rates * lengths - delayed.sum(axis=1)
    latest = np.ceil(begins + lengths - ROUNDING)[:, None] - 1
    times = np.column_stack([begins, begins[:, None] + timing.delays])
    places = np.minimum(times + ROUNDING, latest).clip(0, count - 1).astype(np.intp)
    totals = np.bincount(places.ravel(), np.column_stack([sums, delayed]).ravel(), count)
    earned = np.nan_to_num(rates) * lengths
    knots = np.column_stack([begins, begins + lengths]).ravel()
    accrued = np.column_stack([earned.cumsum() - earned, earned.cumsum()]).ravel()
    return np.asarray(totals + np.diff(np.interp(np.arange(count + 1), knots, accrued)).round(9))


def in_stretches(data: Trajectories) -> Trajectories:
    """A few long records, cut into stretches of time that then stand in for patients.

    Given a Markov state, the Bellman residuals of different visits are uncorrelated. So stretches
    can be the units of errors, of support and of folds. They are long enough to allow for some
    memory. Many patients, or short records, are left as they are.
    """
    visits, totals = data.visits, data.totals
    is_long = totals.transitions >= _FEWEST_IN_A_RECORD * _SHORTEST * totals.patients
    # With ample patients, errors by patient are steady enough, and they speak of others like them.
    is_few = totals.patients <= 2 * LEAST_PATIENTS
    if data.uncut is not None or visits.cluster is not None or not (is_few and is_long):
        return data
    decided, length = data.is_decision, np.clip(len(data) // _STRETCHES, _SHORTEST, _LONGEST)
    place = decided.cumsum() - decided
    place -= place[np.searchsorted(visits.patient, visits.patient)]
    is_due = decided & (place > 0) & (place % length == 0)
    begins = (np.diff(visits.patient, prepend=-1) > 0) | is_due
    # The first visit of a stretch also closes the one before, as its last next state.
    twice = begins & np.roll(visits.followed, 1)
    rows = np.repeat(np.arange(len(begins)), 1 + twice)
    closing = np.append(np.diff(rows) == 0, False)
    cut = replace(visits[rows], patient=np.cumsum(begins[rows] & ~closing) - 1)
    cut.action[closing], cut.reward[closing] = -1, np.nan
    cut.terminal[closing] = cut.followed[closing] = False
    return data.replace(visits=cut, ids=data.ids[visits.patient[begins]], uncut=data)


def stretch_notes(data: Trajectories) -> list[str]:
    """A note, if the patients were cut into stretches."""
    if data.uncut is None:
        return []
    count = data.uncut.totals.patients
    who = "is one patient" if count == 1 else f"are only {count} patients"
    return [
        f"There {who}, so the visits were cut into {data.totals.patients} stretches of time, which "
        "count as independent in errors, support and folds. That holds if the state is Markov. "
        "The result speaks of no one else."
    ]
