"""Follow-up: for each patient and step, who was at risk, who ended and how, and who was lost.

*Time zero* is a patient's first visit with an action. A row is *at risk* for as much of its step as
shows whether the patient lived. A missed visit is time that passes, but no time at risk.

Rows of other lengths than one interval become steps of one interval, as a person-period table has
them. Each step takes its state and action from the row in which it begins, so a change within a
step counts from the next one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of, follows, places_within
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import MOST_SAMPLED, ROUNDING
from offline_ggq.data.schema import CLOCK
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Visits, hold_actions
from offline_ggq.tables.columns import position_of

# What stands for the kind of end where there was none, and where that is not known.
SURVIVED, UNKNOWN = -1, -2
MOST_STEPS = 5_000_000
# If a table names no kinds of end, and its ends pay up to this many clearly different rewards,
# each of those is a kind. A kind's name shows its reward, so it needs this many patients.
_MOST_PRIZES, _FEWEST_PAID = 3, 10
STAND_INS = (
    "The first visits have no lags. So that they count, a lag there is the first value, or no "
    "treatment, or else the column's median."
)
_ON_A_GRID = (
    "The rows were laid on a grid of steps of one interval. Each step has the state and the action "
    "of the row in which it begins."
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
        visits, reading = self.data.visits, self.data.schema.reading
        gaps = np.diff(visits.time, prepend=0) / ((reading and reading.interval) or 1)
        passed = np.where(np.roll(visits.followed, 1), 1, gaps.round().clip(1, 1e6)).cumsum()
        entries = np.flatnonzero(self._may_start)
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
    def _may_start(self) -> Bools:
        """Those with an action. If few patients have a whole state then, those with both."""
        acted, decided = self.data.visits.action >= 0, self.data.is_decision
        firsts = np.flatnonzero(acted)[firsts_of(self.data.visits.patient[acted])]
        return acted if 2 * decided[firsts].sum() > len(firsts) else decided

    @cached_property
    def _ends(self) -> tuple[list[str], Ints]:
        visits, reading = self.data.visits, self.data.schema.reading
        ended, name = visits.terminal, next(iter(reading.ends if reading else ()), "end")
        marks, names = np.zeros(ended.sum()), {0.0: name}
        prizes, counts = np.unique(visits.reward[ended], return_counts=True)
        if visits.ending is not None and reading is not None:
            marks = visits.ending[ended] * 1.0
            names = {-1: "completed", **dict(enumerate(reading.ends))}
        elif (
            1 < len(prizes) <= _MOST_PRIZES
            and counts.min() >= _FEWEST_PAID
            and np.diff(prizes).min() > np.nanstd(visits.reward) / 2
        ):
            marks, names = visits.reward[ended], {x: f"reward {x:g}" for x in prizes}
        kinds, places = np.unique(marks, return_inverse=True)
        own, endings = [names[x] for x in kinds], np.full(len(ended), SURVIVED)
        known = own if self.known is None else self.known
        own = known if len(known) == len(own) == 1 else own
        if strange := [x for x in own if x not in known]:
            raise InputError(
                f"the data have the ending {listing(strange)}, which the simulator lacks"
            )
        endings[ended] = np.array([*map(known.index, own)], np.intp)[places]
        return known, endings


def follow_up_of(whole: Trajectories) -> FollowUp:
    """For a log as it was read."""
    whole, early = from_time_zero(whole.replace(weigher=None, visits_all=False))
    elapsed = whole.visits.elapsed
    notes = [STAND_INS] * bool(early)
    notes += [_ON_A_GRID] * bool(elapsed is not None and np.abs(elapsed - 1).max() > ROUNDING)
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
        raise InputError(
            f"the rows last for {counts.sum():,} intervals in all, and a grid of steps holds at "
            f"most {MOST_STEPS:,}; read the table with a longer interval"
        )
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
    steps = replace(
        steps,
        time=visits.time[firsts][owners] + places_within(owners) * interval,
        reward=np.where(
            terminal | (watched == 1), _rewards(data, begins, lengths, len(times)), np.nan
        ),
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
        # The chance of several choices is not that of the last.
        is_single = (made == 1) | (places_within(steps.patient) == 0)
        steps.probability[is_new] = np.where(is_single, visits.probability[choices], np.nan)[is_new]
    hold_actions(steps, data.schema, np.diff(rows, prepend=-1) == 0)


def _rewards(data: Trajectories, begins: Floats, lengths: Floats, count: int) -> Floats:
    """What falls in each step. A row without a reward leaves its first step without one."""
    visits = data.visits
    rates = visits.reward if data.has_rates else np.zeros(len(begins))
    delayed, delays = np.zeros((2, len(begins), 0))
    if visits.timing is not None:
        rates, delayed, delays = visits.timing.rate, visits.timing.delayed, visits.timing.delays
    sums = 0 * rates if data.has_rates else visits.reward - rates * lengths - delayed.sum(axis=1)
    latest = np.ceil(begins + lengths - ROUNDING)[:, None] - 1
    times = np.column_stack([begins, begins[:, None] + delays])
    places = np.minimum(times + ROUNDING, latest).clip(0, count - 1).astype(np.intp)
    totals = np.bincount(places.ravel(), np.column_stack([sums, delayed]).ravel(), count)
    earned = np.nan_to_num(rates) * lengths
    knots = np.column_stack([begins, begins + lengths]).ravel()
    accrued = np.column_stack([earned.cumsum() - earned, earned.cumsum()]).ravel()
    return np.asarray(totals + np.diff(np.interp(np.arange(count + 1), knots, accrued)).round(9))
