"""Each patient's follow-up: when it starts and ends, its visits, and what events say at each.

An event counts from the first visit on or after its time. Nothing here sorts the events.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.base.errors import InputError, listing
from offline_ggq.reading.events.log import EventLog, check_one_kind
from offline_ggq.reading.timing import extreme_times
from offline_ggq.tables import dates
from offline_ggq.tables.limits import MOST_ROWS

# Times that are closer than this share of a step differ only by rounding.
_ROUNDING = 1e-9
Patients = NDArray[Any]
# An end this long after every other event, such as 9999-12-31, means that there is none yet.
_NEVER = 50 * dates.DAYS["year"]
# Deaths that the follow-up treats unlike survivors get a warning if they are this share of all.
_MANY = 0.1


class Grid:
    """A step runs from just after its visit up to the next, so a death then belongs to it.

    Attributes:
        start, end, died: For each patient. `end` is when follow-up ended, by death or otherwise.
        counts: Each patient's number of visits, which is 0 for one who is not followed.
        patient, number, time: Those of each visit. Numbers start from 0.
    """

    def __init__(self, every: float, start: Floats, end: Floats, died: Bools) -> None:
        steps = (end - start) / every
        if_dead, if_alive = np.ceil(steps - _ROUNDING).clip(min=1), np.floor(steps + _ROUNDING) + 1
        counts = np.where(steps >= 0, np.where(died, if_dead, if_alive), 0)
        if counts.sum() > MOST_ROWS:
            raise InputError(
                f"the grid would have {counts.sum():,.0f} visits, and the limit is {MOST_ROWS:,}; "
                "make every longer, or check start and end"
            )
        self.every, self.start, self.end, self.died = every, start, end, died
        self.counts: Ints = counts.astype(np.intp)
        self.patient = np.repeat(np.arange(len(counts)), self.counts)
        self.number = places_within(self.patient)
        self.time: Floats = start[self.patient] + self.number * every
        self._firsts = np.append(0, np.cumsum(self.counts))

    def follow_up(self) -> tuple[Bools, Floats]:
        """For each step, whether the patient died in it, and the share of it that was observed."""
        fatal = self.died[self.patient] & (self.number == self.counts[self.patient] - 1)
        shares = ((self.end[self.patient] - self.time) / self.every).round(9).clip(0, 1)
        return fatal, np.where(fatal, 1.0, shares)

    def reaches(self, patient: Patients, time: Floats) -> Bools:
        """For each event, whether a visit comes on or after it."""
        return np.asarray(self._first_visit(patient, time) < self._firsts[patient + 1])

    def covering(self, patient: Patients, time: Floats, until: Floats) -> Ints:
        """For each visit, how many events have `time` <= the visit's time < `until`."""
        size = len(self.patient) + 1
        begun, over = (self._first_visit(patient, x) for x in (time, np.maximum(time, until)))
        changes = np.bincount(begun, minlength=size) - np.bincount(over, minlength=size)
        return np.cumsum(changes[:-1])

    def covers_any(self, patient: Patients, time: Floats, until: Floats) -> Bools:
        """For each event, whether it lasts until a visit."""
        return self._first_visit(patient, until) > self._first_visit(patient, time)

    def means(self, patient: Patients, time: Floats, values: Floats, window: float) -> Floats:
        """For each visit, the mean of the values in the window that ends with it; else NaN."""
        rows, stops = self._first_visit(patient, time), self._first_visit(patient, time + window)
        sums, counts = np.zeros((2, len(self.patient)))
        # A running sum would be faster, but its rounding would carry one value into other visits.
        while (inside := rows < stops).any():
            rows, stops, values = rows[inside], stops[inside], values[inside]
            np.add.at(sums, rows, values)
            np.add.at(counts, rows, 1.0)
            rows = rows + 1
        return sums / np.where(counts > 0, counts, np.nan)

    def latest(
        self, patient: Patients, time: Floats, values: Floats, *, labelled: bool
    ) -> tuple[Floats, Floats]:
        """For each visit, the last value and its age. Ties give their mean, or the last label."""
        size, known = len(self.patient), self.reaches(patient, time)
        rows, time, values = self._first_visit(patient, time)[known], time[known], values[known]
        newest, last = np.full(size, -np.inf), np.full(size, -np.inf if labelled else 0.0)
        np.maximum.at(newest, rows, time)
        is_newest = time == newest[rows]
        (np.maximum if labelled else np.add).at(last, rows[is_newest], values[is_newest])
        counts = np.bincount(rows[is_newest], minlength=size)
        last = np.where(counts > 0, last / (1 if labelled else counts.clip(min=1)), np.nan)
        origins = np.maximum.accumulate(np.arange(size) * ((counts > 0) | (self.number == 0)))
        ages = (self.time - newest[origins]).round(6).clip(min=0)
        return last[origins], np.where(np.isfinite(ages), ages, np.nan)

    def during(self, patient: Patients, time: Floats) -> tuple[Ints, Bools]:
        """For each visit, how many events fell in its step; and for each event, whether it did."""
        rows = self._first_visit(patient, time) - 1
        inside = (rows >= self._firsts[patient]) & (time <= self.end[patient])
        return np.bincount(rows[inside], minlength=len(self.patient)), inside

    def _first_visit(self, patient: Patients, time: Floats) -> Ints:
        """The row of the first visit on or after each time, or else the row after the last."""
        steps = np.ceil((time - self.start[patient]) / self.every - _ROUNDING)
        places = np.fmin(steps.clip(min=0), self.counts[patient]).astype(np.intp)
        return np.asarray(self._firsts[patient] + places)


class FollowUp:
    """Reads the moments that bound follow-up. Each is a code, a column of traits, or a fixed time.

    Attributes:
        events: Those that gave a moment.
        columns: The traits that gave one. They may tell the future, so they are no traits.
        absent: The names that stand for nothing.
    """

    def __init__(self, log: EventLog, date_order: str | None) -> None:
        self._log, self._date_order = log, date_order
        self.events: list[Ints] = []
        self.columns: list[str] = []
        self.absent: list[str] = []

    def moment(self, name: Any, *, last: bool = False) -> Floats:
        """Each patient's first such time, or the `last`; NaN for one who has none."""
        log, size = self._log, len(self._log.ids)
        if name is None:
            return np.full(size, np.nan)
        if log.codes_of(str(name)).any():
            events = log.events(str(name))
            self.events.append(events := events[np.isfinite(log.time[events])])
            return extreme_times(log.patient[events], log.time[events], size, last=last)
        for source, patient in log.traits:
            if (column := source.column([str(name)])) is not None:
                times, is_dated = source.times(column)
                check_one_kind({"the events": log.is_dated, str(name): is_dated})
                self.columns.append(str(column.name))
                return extreme_times(patient[patient >= 0], times[patient >= 0], size, last=last)
        cell = pd.Series([name], name="the start or end")
        if log.is_dated:
            fixed = dates.parsed_days(cell, self._date_order)[0]
        else:
            fixed = pd.to_numeric(cell.astype(str), errors="coerce").iloc[0]
        self.absent += [str(name)] * bool(np.isnan(fixed))
        return np.full(size, float(fixed))

    def grid(self, every: float, start: Any, ends: Sequence[Any], death: Any, birth: Any) -> Grid:
        """Each patient's visits, from the start to the death or the earliest end."""
        log, deaths = self._log, self.moment(death)
        contacts = (log.patient >= 0) & np.isfinite(log.time)
        for name in (x for x in (birth, death) if x is not None):
            contacts[log.events(str(name))] = False
        patient, time, size = log.patient[contacts], log.time[contacts], len(log.ids)
        seen = extreme_times(patient, time, size, last=True)
        starts = extreme_times(patient, time, size) if start is None else self.moment(start)
        limits = np.full(len(starts), np.nan)
        for name in ends:
            limits = np.fmin(limits, self.moment(name, last=True))
            contacts[log.events(str(name))] = False
        if np.isnan(starts).all():
            log.doubts_on(self.absent, self.absent)
            what = "an event with a time" if start is None else f"the start {start!r}"
            raise InputError(f"no patient has {what}; the codes are {listing(log.codes)}")
        latest = np.max(log.time[contacts], initial=np.nanmax(starts))
        if log.is_dated and (never := limits > latest + _NEVER).any():
            limits[never] = latest
            log.notes.append(
                f"{never.sum():,} patients have an end far in the future, and were followed until "
                "the last event of the whole record."
            )
        died = ~np.isnan(deaths) & ~(deaths > limits)
        is_open = np.isnan(limits) & ~died & ~np.isnan(starts)
        left = np.where(is_open, np.fmax(seen, starts), limits)
        grid = Grid(every, starts, np.where(died, deaths, left), died)
        self._describe(grid, deaths, seen, is_open)
        return grid

    def _describe(self, grid: Grid, deaths: Floats, seen: Floats, is_open: Bools) -> None:
        log, followed = self._log, grid.counts > 0
        if not followed.any():
            raise InputError("every patient's follow-up ends before it starts; check start and end")
        unstarted, dead = np.isnan(grid.start), followed & ~np.isnan(deaths)
        early, late = ~followed & ~unstarted, dead & ~grid.died
        notes = {
            "{:,} patients have no start, and were left out.": unstarted,
            "{:,} patients died or left before their start, and were left out.": early,
            "{:,} patients have events after their death.": followed & (seen > deaths + 1),
        }
        log.notes += [text.format(some.sum()) for text, some in notes.items() if some.any()]
        if late.any():
            (log.doubts if 2 * late.sum() > dead.sum() else log.notes).append(
                f"{late.sum():,} of {dead.sum():,} deaths come after the patient's end, and do not "
                "count. The end must be the last day on which a death would have been recorded, "
                "which may be long after the last contact."
            )
        if is_open.any():
            unseen = grid.died & followed & (deaths - np.fmax(seen, grid.start) > grid.every)
            share = min(unseen.sum() / max(dead.sum(), 1), is_open.sum() / followed.sum())
            (log.doubts if share > _MANY else log.notes).append(
                f"{is_open.sum():,} living patients have no end, and were followed until their "
                "last event. A death counts however long after that it comes, so the risk is "
                "overstated. Set end to the last day on which a death would have been recorded."
                if dead.any()
                else f"{is_open.sum():,} patients were followed until their last event."
            )
