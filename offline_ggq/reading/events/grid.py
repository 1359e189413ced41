"""Each patient's visits, and what events say at each.

An event counts from the first visit on or after its time. Nothing here sorts the events.
"""

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.base.errors import InputError
from offline_ggq.base.memory import free_bytes
from offline_ggq.tables.raw_files import MOST_ROWS

# Times that are closer than this share of a step differ only by rounding.
_ROUNDING = 1e-9
# The columns that every table has, and the arithmetic, take as much memory as this many more.
_WORKING_COLUMNS = 10


class Grid:
    """A step runs from just after its visit up to the next, so a death then belongs to it.

    Attributes:
        start, end, died: For each patient. `end` is when follow-up ended, by death or otherwise.
        counts: Each patient's number of visits, which is 0 for one who is not followed.
        patient, number, time: Those of each visit. Numbers start from 0.
    """

    def __init__(self, every: float, start: Floats, end: Floats, died: Bools, width: int) -> None:
        """Memory is needed for a table of `width` columns."""
        steps = (end - start) / every
        if_dead, if_alive = np.ceil(steps - _ROUNDING).clip(min=1), np.floor(steps + _ROUNDING) + 1
        counts = np.where(steps >= 0, np.where(died, if_dead, if_alive), 0)
        size, free = 8 * (width + _WORKING_COLUMNS) * counts.sum(), free_bytes()
        if counts.sum() > MOST_ROWS or size > free:
            limit = f"{free / 1e9:.1f} GB is free" if size > free else f"the limit is {MOST_ROWS:,}"
            need = f"{counts.sum():,.0f} visits, which need {size / 1e9:,.1f} GB of memory"
            raise InputError(f"there would be {need}, and {limit}; make every longer")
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

    def reaches(self, patient: Ints, time: Floats) -> Bools:
        """For each event, whether a visit comes on or after it."""
        return np.asarray(self._first_visit(patient, time) < self._firsts[patient + 1])

    def covering(self, patient: Ints, time: Floats, until: Floats) -> Ints:
        """For each visit, how many events have `time` <= the visit's time < `until`."""
        size = len(self.patient) + 1
        begun, over = (self._first_visit(patient, x) for x in (time, np.maximum(time, until)))
        changes = np.bincount(begun, minlength=size) - np.bincount(over, minlength=size)
        return np.cumsum(changes[:-1])

    def covers_any(self, patient: Ints, time: Floats, until: Floats) -> Bools:
        """For each event, whether it lasts until a visit."""
        return self._first_visit(patient, until) > self._first_visit(patient, time)

    def means(self, patient: Ints, time: Floats, values: Floats, window: float) -> Floats:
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
        self, patient: Ints, time: Floats, order: Floats, values: Floats, *, labelled: bool
    ) -> tuple[Floats, Floats]:
        """For each visit, the last value by `order`, and its age.

        Ties give their mean, or the last label.
        """
        size, known = len(self.patient), self.reaches(patient, time)
        rows, order, values = self._first_visit(patient, time)[known], order[known], values[known]
        newest, last = np.full(size, -np.inf), np.full(size, -np.inf if labelled else 0.0)
        np.maximum.at(newest, rows, order)
        is_newest = order == newest[rows]
        newest[rows[is_newest]] = time[known][is_newest]
        (np.maximum if labelled else np.add).at(last, rows[is_newest], values[is_newest])
        counts = np.bincount(rows[is_newest], minlength=size)
        last = np.where(counts > 0, last / (1 if labelled else counts.clip(min=1)), np.nan)
        origins = np.maximum.accumulate(np.arange(size) * ((counts > 0) | (self.number == 0)))
        ages = (self.time - newest[origins]).round(6).clip(min=0)
        return last[origins], np.where(np.isfinite(ages), ages, np.nan)

    def during(self, patient: Ints, time: Floats, in_time: Bools) -> tuple[Ints, Bools]:
        """For each visit, how many events fell in its step; and for each event, whether it did."""
        rows = self._first_visit(patient, time) - 1
        inside = (rows >= self._firsts[patient]) & in_time
        return np.bincount(rows[inside], minlength=len(self.patient)), inside

    def _first_visit(self, patient: Ints, time: Floats) -> Ints:
        """The row of the first visit on or after each time, or else the row after the last."""
        steps = np.ceil((time - self.start[patient]) / self.every - _ROUNDING)
        places = np.fmin(steps.clip(min=0), self.counts[patient]).astype(np.intp)
        return np.asarray(self._firsts[patient] + places)
