"""When each patient's follow-up starts and ends, and whether it ends in death."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError, listing
from offline_ggq.reading.events.grid import Grid
from offline_ggq.reading.events.log import EventLog, check_one_kind
from offline_ggq.tables import dates

# An end this long after every other event, such as 9999-12-31, means that there is none yet.
_NEVER = 50 * dates.DAYS["year"]
# Deaths that the follow-up treats unlike survivors get a warning if they are this share of all.
_MANY = 0.1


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
        log = self._log
        if name is None:
            return np.full(len(log.ids), np.nan)
        if log.codes_of(str(name)).any():
            events = log.events(str(name))
            self.events.append(events := events[np.isfinite(log.time[events])])
            return self._extreme(log.patient[events], log.time[events], last=last)
        for source, patient in log.traits:
            if (column := source.column([str(name)])) is not None:
                times, is_dated = source.times(column)
                check_one_kind({"the events": log.is_dated, str(name): is_dated})
                self.columns.append(str(column.name))
                return self._extreme(patient[patient >= 0], times[patient >= 0], last=last)
        cell = pd.Series([name], name="the start or end")
        if log.is_dated:
            fixed = dates.parsed_days(cell, self._date_order)[0]
        else:
            fixed = pd.to_numeric(cell.astype(str), errors="coerce").iloc[0]
        self.absent += [str(name)] * bool(np.isnan(fixed))
        return np.full(len(log.ids), float(fixed))

    def _extreme(self, patient: Ints, times: Floats, *, last: bool) -> Floats:
        """Each patient's first or last among those times."""
        extreme = np.full(len(self._log.ids), np.nan)
        (np.fmax if last else np.fmin).at(extreme, patient, times)
        return extreme

    def grid(self, every: float, start: Any, ends: Sequence[Any], death: Any, birth: Any) -> Grid:
        """Each patient's visits, from the start to the death or the earliest end."""
        log, deaths = self._log, self.moment(death)
        contacts = (log.patient >= 0) & np.isfinite(log.time)
        for name in (x for x in (birth, death) if x is not None):
            contacts[log.events(str(name))] = False
        patient, time = log.patient[contacts], log.time[contacts]
        seen = self._extreme(patient, time, last=True)
        starts = self._extreme(patient, time, last=False) if start is None else self.moment(start)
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
