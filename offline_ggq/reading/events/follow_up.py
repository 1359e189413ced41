"""When each patient's follow-up starts and ends, and what became of each death.

A date with no time is a whole day. Within a day the start comes first, then the events, a death,
any later visit, and last the end. Only two times of day can say otherwise, and even then a death on
the first or the last day counts.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import NOTABLE_SHARE
from offline_ggq.reading.draft import extreme_times
from offline_ggq.reading.events.log import ALWAYS, EventLog, Fate
from offline_ggq.reading.records import VITAL_STATUS
from offline_ggq.tables import columns, dates

# Lengths of time are in days.
YEAR = dates.DAYS["year"]
_LAST_SECOND = pd.Timedelta("23:59:59") / pd.Timedelta("1D")
# A date that so long an empty time parts from the record, such as 9999-12-31, stands for none.
FAR = 40 * YEAR
# The time of a death that only a flag gives, until the patient's end is known.
_AT_THE_END = np.inf
_NO_END = (
    "living patients have no end, and were followed until their last event. A death counts however "
    "late, so the risk is overstated. Set end to the last day on which a death would be recorded."
)
_LATE = (
    "deaths come after the patient's end, and do not count. The end must be the last day on which "
    "a death would have been recorded, which may be long after the last contact."
)


class Bounds(NamedTuple):
    """What gives each moment: a code, a column of traits, or a fixed time."""

    start: str | None
    ends: Sequence[str]
    death: str | None
    birth: str | None


class FollowUp:
    """Reads the moments that bound follow-up. The records of one are times, indexed by patient.

    Attributes:
        starts, ends: Each patient's, on the clock of their visits. A death is an end too.
        followed, died: Whether each patient has any follow-up, and whether a death ended it.
        births, first_contacts: Each patient's, or NaN.
        at_birth: Marks the events that are dated on the day of the birth.
        gaps: For each patient whose follow-up a gap ended, when that began; else NaN.
        deaths: How many of the record's deaths were counted, or left out for each reason.
        events: Those that gave a moment.
        columns: The traits that gave one. They may tell the future, so they are no traits.
        absent: The names that stand for nothing.
    """

    def __init__(self, log: EventLog, bounds: Bounds, every: float, date_order: str | None) -> None:
        self._log, self._bounds, self._every, self._date_order = log, bounds, every, date_order
        # `_fixed` has the names that spell one time for all patients.
        self.events, self.columns, self.absent = list[Any](), list[str](), list[str]()
        self._size, self._fixed, self.deaths = len(log.ids), set[str](), Counter({"counted": 0})
        self.births = self._first(self._records(bounds.birth))
        self.at_birth = self.day(log.time) == self.day(np.append(self.births, np.nan))[log.patient]
        # The records of each moment. `_latest` will be the last time that the whole record has.
        self._deaths, self._entries = self._records(bounds.death), self._records(bounds.start)
        self._exits, self._latest = {name: self._records(name) for name in bounds.ends}, np.inf
        contacts = self._are_contacts()
        # An end may be written ahead, so it is no sign of life.
        self._alive = contacts & ~log.codes_of(*bounds.ends)[log.code]
        self._drop_strays()
        self.first_contacts = self._first_event(contacts)
        starts = self._first(self._entries) if bounds.start else self.first_contacts
        if np.isnan(starts).all():
            log.doubts_on(self.absent, self.absent)
            what = f"the start {bounds.start!r}" if bounds.start else "an event with a time"
            raise InputError(f"no patient has {what}; the codes are {listing(log.codes)}")
        self.gaps, self._personal_ends = np.full((2, self._size), np.nan)
        self._by_day = self.is_date(starts) & (every % 1 == 0)
        self.starts = self.on_clock(starts)
        self._settle_ends()

    def day(self, times: Any) -> Any:
        """The day of each date. Plain numbers stay as they are."""
        return np.floor(times) if self._log.is_dated else times

    def is_date(self, times: Any) -> Bools:
        """Whether each has no time of day. MEDS writes such a date with 23:59:59."""
        part = np.modf(times)[0] % 1
        return np.asarray(((part == 0) | (part > _LAST_SECOND - 1e-9)) & self._log.is_dated)

    def on_clock(self, times: Any, patient: Any = slice(None)) -> Floats:
        """Where a patient's visits are whole days, only the day of any time counts."""
        return np.asarray(np.where(self._by_day[patient], np.floor(times), times))

    def _settle_ends(self) -> None:
        """Ends each patient's follow-up, at the death or else at the earliest end."""
        starts, deaths, limits = self.starts, self._times_of_death(), self._earliest_ends()
        has_death = np.isin(np.arange(self._size), self._deaths.index)
        early, late = self.day(deaths) < self.day(starts), self.day(deaths) > self.day(limits)
        is_undated, died = has_death & np.isnan(deaths), ~np.isnan(deaths) & ~late
        last_seen = np.fmax(self._first_event(self._alive, last=True), starts)
        is_open = np.isnan(limits) & ~has_death
        # With no end, or with a death that has no date, the last event ends follow-up.
        ends = np.where(is_open | is_undated, np.fmin(last_seen, limits), limits)
        ends = np.where(died, np.where(early, deaths, np.fmax(deaths, starts)), ends)
        self.ends, self.died = self.on_clock(ends), died
        self.followed: Bools = self.ends >= starts
        self.gaps[died | (self.day(self.gaps) > self.day(ends))] = np.nan
        # The first reason that holds is given.
        is_alone = np.isnan(self.first_contacts) & np.isnan(starts)
        reasons = {"": ~has_death, "no other event": is_alone, "no start": np.isnan(starts)}
        reasons |= {"no date": is_undated, "before the start": early}
        reasons |= {"after a gap": late & ~np.isnan(self.gaps), "after the end": late}
        self._account(fates := np.select([*reasons.values()], [*reasons], "counted"), deaths)
        self._describe(fates == "counted", last_seen - deaths, is_open)

    def _times_of_death(self) -> Floats:
        """Each patient's first. A flag is dated by the first end that is no fixed time."""
        log, personal = self._log, (x for name, x in self._exits.items() if name not in self._fixed)
        ends = self._first(next(personal, self._deaths[:0]), last=True)
        is_flagged = (deaths := self._first(self._deaths)) == _AT_THE_END
        deaths = np.where(is_flagged, np.where(ends < self._latest + FAR, ends, np.nan), deaths)
        log.say(is_flagged & ~np.isnan(deaths), "deaths are flags, and were dated at the end.")
        # A death that has only a date comes after that day's other events.
        that_day = self._alive & (self.day(log.time) == np.append(deaths, np.nan)[log.patient])
        return np.fmax(deaths, self._first_event(that_day, last=True))

    def _account(self, fates: Any, deaths: Floats) -> None:
        """Counts every record of a death. `fates` has that of each patient's first."""
        log, nameless, late = self._log, self._deaths.index < 0, fates == "after the end"
        repeats = ["repeated"] * (np.sum(~nameless) - np.sum(fates != ""))
        self.deaths.update(fates[fates != ""].tolist() + repeats + ["no patient"] * nameless.sum())
        log.say(nameless, "deaths have no id, and do not count.", warn=True)
        log.say(fates == "no other event", "deaths are of ids that have no other event.", warn=True)
        text = "deaths have no date, and do not count. Follow-up ends at the patient's last event."
        log.say(fates == "no date", text, warn=True)
        text = "deaths come before the patient's start, and do not count."
        log.say(fates == "before the start", text, warn=self._bounds.start not in self._fixed)
        are_most = np.sum(late & (self._personal_ends < deaths)) > self.deaths["counted"]
        log.say(late, _LATE, warn=are_most)

    def _describe(self, dead: Bools, outlived: Floats, is_open: Bools) -> None:
        """`outlived` is the time from each patient's death to their last event."""
        log, starts, followed = self._log, self.starts, self.followed
        many = NOTABLE_SHARE * dead.sum()
        if not followed.any():
            raise InputError("every patient's follow-up ends before it starts; check start and end")
        log.say(np.isnan(starts), "patients have no start, and were left out.")
        is_odd = self._personal_ends < starts - (FAR if self._bounds.start in self._fixed else 1)
        log.say(~followed & ~np.isnan(starts), "patients end before they start.", warn=is_odd.any())
        log.say(followed & ~np.isnan(self.gaps), "patients are followed up to a gap in periods.")
        are_many = np.sum(outlived[dead] > max(self._every, 1)) > many
        log.say(outlived[dead] > 1, "patients have events after their death.", warn=are_many)
        are_late = np.sum(outlived[dead] < -self._every) > many
        text = _NO_END if dead.any() else "patients were followed until their last event."
        is_biased = are_late and is_open[followed].mean() > NOTABLE_SHARE
        log.say(is_open & followed, text, warn=is_biased)

    def _records(self, name: str | None) -> pd.Series:
        """From the events and the traits of that name; or else from the time that it spells."""
        log, parts = self._log, []
        if name and log.codes_of(name).any():
            events = log.occurrences(name).replace({"time": ALWAYS}, np.nan)
            self.events.append(events.index[events.time.notna() & (events.patient >= 0)])
            parts.append(events.set_index("patient").time)
        for source, patient in log.traits:
            if name and (column := source.column([name])) is not None:
                self.columns.append(str(column.name))
                times = _flagged(source.plain(column)) if name == self._bounds.death else None
                times = log.times(source, column) if times is None else times
                parts.append(pd.Series(times, patient).dropna())
        if parts or not name:
            return pd.concat(parts) if parts else pd.Series([], np.empty(0, int), np.float64)
        cell = pd.Series([name], name="the start or end")
        days = dates.parsed_days(cell, self._date_order) if log.is_dated else None
        time = float((pd.to_numeric(cell, errors="coerce") if days is None else days)[0])
        self.absent += [name] if np.isnan(time) else []
        self._fixed.add(name)
        return pd.Series(time, range(self._size)).dropna()

    def _first(self, records: pd.Series, *, last: bool = False) -> Floats:
        """Each patient's first time, or the `last`. Those of no patient go to a spare place."""
        patient, time = records.index.to_numpy(), records.to_numpy()
        return extreme_times(patient, time, self._size + 1, last=last)[:-1]

    def _first_event(self, chosen: Bools, *, last: bool = False) -> Floats:
        log = self._log
        return extreme_times(log.patient[chosen], log.time[chosen], self._size, last=last)

    def _are_contacts(self) -> Bools:
        """The events that show the patient alive. Traits dated at a birth long before do not."""
        log, vital = self._log, self._log.codes_of(self._bounds.birth, self._bounds.death)
        contacts = (log.patient >= 0) & np.isfinite(log.time) & ~vital[log.code]
        nexts = np.fmin(self._first(self._deaths), self._first_event(contacts & ~self.at_birth))
        # Events on the day of birth are contacts if a death or a contact follows within a year.
        young, old = nexts - self.births < YEAR, nexts - self.births >= YEAR
        # Among newborns, a patient with no later event is one too.
        young |= ~old & (young.sum() >= old.sum() and not self._bounds.start)
        return np.asarray(contacts & (~self.at_birth | young[log.patient]))

    def _drop_strays(self) -> None:
        """Leaves out the dates that lie far from the record, and finds its latest time."""
        log, others = self._log, self._log.time[self._alive]
        times = np.concatenate([others, self._entries, self._deaths[np.isfinite(self._deaths)]])
        if not log.is_dated or not len(days := np.sort(pd.unique(times[~np.isnan(times)] // 1))):
            return
        # Long empty times part the days into eras. The record's is that of its median event.
        eras = np.cumsum(np.diff(days, prepend=days[0]) > FAR)
        middle = np.nanquantile(times[: len(others) or None], 0.5, method="lower")
        strays = days[eras != eras[np.searchsorted(days, middle // 1)]]
        self._latest = np.nanmax(times[times < days[~np.isin(days, strays)][-1] + 1])
        are_judged = self._alive | log.codes_of(self._bounds.death)[log.code]
        lost = are_judged & np.isin(np.floor(log.time), strays)
        log.time[lost], log.fates[lost] = np.nan, Fate.IMPOSSIBLE_DATE
        self._entries = self._entries[~(self._entries // 1).isin(strays)]
        impossible = (self._deaths // 1).isin(strays)
        self._deaths = self._deaths[~impossible]
        self.deaths.update(["impossible date"] * impossible.sum())
        shown = [*map(str, strays.astype(int).astype("datetime64[D]"))]
        advice = "Their events and deaths were left out. If they mean missing, list them in blanks."
        log.say(shown, f"dates lie far from the rest: {listing(shown)}. {advice}", warn=True)

    def _earliest_ends(self) -> Floats:
        """Each patient's earliest end. It notes the gaps, and the earliest personal end."""
        limits = np.full(self._size, np.nan)
        for name, exits in self._exits.items():
            ends = self._first(exits, last=True)
            if name not in self._fixed:
                ends = self._before_gaps(name, exits, ends)
                self._personal_ends = np.fmin(self._personal_ends, ends)
            limits = np.fmin(limits, np.where(self.is_date(ends), ends // 1 + _LAST_SECOND, ends))
        self._log.say(never := limits > self._latest + FAR, "open ends were put at the last event.")
        return np.where(never, self._latest, limits)

    def _before_gaps(self, name: str, exits: pd.Series, lasts: Floats) -> Floats:
        """Each patient's first end before a day that is in no period, or else the last end."""
        # OMOP's periods have starts of their own, whatever starts the follow-up.
        names = ("start".join(re.split("(?i)end(?!.*end)", name)), self._bounds.start)
        opener = next((x for x in names if x != name and self._log.has(x)), None)
        entries = self._entries if opener == self._bounds.start else self._records(opener)
        # Each start adds 1 to the number of open periods, and each end takes 1 away a day later.
        both = pd.concat([entries, exits], keys=[1, -1], names=["change", "patient"])
        rows = both.dropna().reset_index(name="time").query("patient >= 0")
        # A start or an end may have been written twice, unless there are as many of each.
        rows = rows[(rows.groupby("patient").change.transform("sum") == 0) | ~rows.duplicated()]
        rows = rows.assign(day=self.day(rows.time) + (rows.change < 0))
        rows = rows.sort_values(["patient", "day", "change"], ascending=[True, True, False])
        running, patient = rows.groupby("patient").change.cumsum(), rows.patient.to_numpy()
        are_periods = np.bincount(patient, running < 0, self._size) == 0
        several = lasts - self._first(exits) > 1
        # Codes that merely recur may alternate for some patients, but not for nearly all.
        are_periods &= np.sum(several & ~are_periods) <= max(NOTABLE_SHARE * several.sum(), 1)
        resumes = rows.groupby("patient").time.shift(-1) > self.starts[patient]
        closing = rows[(running == 0) & are_periods[patient] & resumes]
        gaps = self._first(closing.set_index("patient").time)
        text = f"patients have several ends in {name!r}, without starts: any gap goes unseen."
        self._log.say(several & ~are_periods, text, warn=True)
        text = "patients start before their first period. Nothing, not even a death, was seen then."
        self._log.say(self._first(entries) > self.starts + 1, text, warn=True)
        self.gaps = np.fmin(self.gaps, gaps)
        # A period that starts on the day after the last end has not ended.
        goes_on = self.day(self._first(entries, last=True)) == self.day(lasts) + 1
        return np.fmin(gaps, np.where(goes_on, np.nan, lasts))


def _flagged(column: pd.Series) -> Floats | None:
    """The times of death, if the column only says yes or no."""
    with suppress(InputError):
        return np.where(columns.flags(column, VITAL_STATUS) == 1, _AT_THE_END, np.nan)
    if columns.among(column, [0, 1, 2]).all():
        raise InputError(f"{column.name!r} holds a status of 1 and 2; recode it as yes and no")
    return None
