"""The grid of visits, the columns that events give on it, and the account of those events.

An event counts from the first visit on or after its time. A step runs from just after its visit up
to the next, so a death at the next visit's time belongs to it. Nothing here sorts the events.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within, whole_if_all_are
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.memory import free_bytes
from offline_ggq.base.settings import NOTABLE_SHARE
from offline_ggq.data.visits import OBSERVED
from offline_ggq.reading.draft import extreme_times
from offline_ggq.reading.events.follow_up import FAR, YEAR, FollowUp
from offline_ggq.reading.events.log import ALWAYS, EventLog, Fate
from offline_ggq.tables import columns
from offline_ggq.tables.headers import MOST_ROWS, header_key, header_keys

# Times that are closer than this share of a step differ only by rounding. It is finer than
# elsewhere, since an event one second after a yearly visit must not count at that visit.
_ROUNDING = 1e-9
# The columns that every table has, and the arithmetic, take as much memory as this many more.
_WORKING_COLUMNS = 10
# More kinds of undated events than this are a list of findings, and no set of traits.
_MOST_TRAITS = 50
# In years. Hardly anyone has lived longer, so a greater age is an error in the date of birth.
_OLDEST = 120
# Names that say whether a column of supplies holds last days or lengths.
_LAST_DAY = re.compile(r"(\b|_)(end|stop|last(?!s|ing)|until|to(\b|_))", re.IGNORECASE)
_LENGTH = re.compile(r"supply|days|length|duration", re.IGNORECASE)


class VisitTable:
    """The visits of all patients. Each public method adds the columns for one name.

    Events are frames from the log. Once placed they have a `clock`, which is their time as the
    patient's visits count it, and the `row` of the first visit on or after that.
    """

    def __init__(self, log: EventLog, follow_up: FollowUp, every: float, width: int) -> None:
        """Lays out a visit `every` so long, if there is memory for a table of `width` columns."""
        self._log, self._follow_up, self._every = log, follow_up, every
        self._columns, self._supplies = dict[str, Any](), dict[str, str]()
        counts = _visit_counts((follow_up.ends - follow_up.starts) / every, follow_up.died, width)
        # The row of each patient's first visit, and then the number of rows.
        self._firsts = np.append(0, np.cumsum(counts))
        # The patient and the time of each visit.
        self._patient = np.repeat(np.arange(len(counts)), counts)
        numbers = places_within(self._patient)
        self._time = follow_up.starts[self._patient] + numbers * every
        self._add(log.id_name, log.ids[self._patient])
        self._add("visit", numbers)
        if log.is_dated:
            self._add("date", (self._time * 86_400_000).round().astype(np.int64).astype("M8[ms]"))
        else:
            self._add("date", whole_if_all_are(self._time.round(9)))
        for events in follow_up.events:
            self._record(events, Fate.USED)

    def finished(self, *, with_deaths: bool) -> pd.DataFrame:
        """The table, with each step's death and observed share, and with the audit."""
        log, follow_up, patient = self._log, self._follow_up, self._patient
        fatal = follow_up.died[patient] & (np.diff(patient, append=-1) != 0)
        shares = ((follow_up.ends[patient] - self._time) / self._every).round(9).clip(0, 1)
        if with_deaths:
            # Without the share, this blank still makes a cut step count about half the time.
            self._add("died", np.where(fatal | (shares >= 0.5), fatal, np.nan))
        self._add(OBSERVED, np.where(fatal, 1.0, shares))
        counts = {x.name.lower().replace("_", " "): int(np.sum(log.fates == x)) for x in Fate}
        visits = pd.DataFrame(self._columns, copy=False)
        visits.attrs["accounting"] = {fate: x for fate, x in counts.items() if x or fate == "used"}
        visits.attrs["notes"] = [*dict.fromkeys(log.notes)]
        visits.attrs["codes"] = [row for rows in log.audit.values() for row in rows]
        visits.attrs.update(supplies=self._supplies, deaths=dict(follow_up.deaths))
        return visits

    def age(self) -> None:
        """Adds the age in years. One that cannot be is blank on all of the patient's visits."""
        log, follow_up, patient = self._log, self._follow_up, self._patient
        # Nobody is born after their first event, so the year 52 is then 1952.
        too_late = follow_up.births - YEAR > np.fmax(follow_up.starts, follow_up.first_contacts)
        too_late &= log.has_short_years
        log.say(too_late, "births have two digits for the year, and were put in the 1900s.")
        ages = (self._time - (follow_up.births - 100 * YEAR * too_late)[patient]) / YEAR
        odd = np.bincount(patient, (ages <= -1 / YEAR) | (ages > _OLDEST)) > 0
        log.say(odd, f"births give an age below 0 or over {_OLDEST}, now blank.", warn=True)
        self._add("age", np.where(odd[patient], np.nan, ages.clip(min=0).round(4)))

    def traits(self) -> None:
        """Adds the columns of the tables of traits, apart from those that bound follow-up."""
        log, bounds, followed = self._log, self._follow_up.columns, self._follow_up.followed
        for source, patient in log.traits:
            frame = source.sheet.frame.drop(columns=bounds, errors="ignore")[patient >= 0]
            rows, owners = np.full(len(log.ids), -1), patient[patient >= 0]
            rows[owners] = np.arange(len(owners))
            changing = [k for k, x in frame.items() if x.groupby(owners).nunique(False).max() > 1]
            # A table of periods has a start and an end in each row.
            if changing and source.sheet.frame.shape[1] - frame.shape[1] < 2:
                text = f"traits need one row for each patient, and {listing(changing)} changes"
                raise InputError(f"{source.name}: {text}. Give what changes as events")
            log.say(changing, f"columns differ by period, and are no traits: {listing(changing)}.")
            text = f"patients have no row in {source.name}."
            log.say(lacking := (rows < 0) & followed, text, warn=2 * lacking.sum() > followed.sum())
            for name, column in frame.drop(columns=changing).items():
                cells = _typed(source.plain(column)).reset_index(drop=True)
                self._add(str(name), cells.reindex(rows).array.take(self._patient))

    def undated_traits(self, asked: Bools) -> None:
        """Adds the traits that MEDS keeps as codes such as GENDER//F, undated or dated at birth."""
        log, skipped = self._log, []
        is_fixed = ((log.time == ALWAYS) | self._follow_up.at_birth) & (log.patient >= 0)
        # A code is a trait if most of its events are fixed. The blank code, -1, is none.
        balance = np.bincount(log.code + 1, is_fixed - 0.5, len(asked))
        fixed = log.with_results(is_fixed & (np.append(balance[1:] > 0, False) & ~asked)[log.code])
        names = np.array([code.partition("//" if "//" in code else "/")[0] for code in log.codes])
        for name, events in (kinds := fixed.assign(time=ALWAYS).groupby(names[fixed.code])):
            if kinds.ngroups > _MOST_TRAITS or not events.patient.is_unique or self._has(name):
                skipped.append(str(name))
            else:
                self.measurement(str(name), events)
        log.say(skipped, f"kinds of undated facts were left out: {listing(skipped)}. Ask by name.")

    def measurement(self, name: str, events: pd.DataFrame) -> None:
        """Adds the last value among those events, and its age."""
        is_undated = bool(len(events) and (events.time == ALWAYS).all())
        events = self._placed(name, events, undated=is_undated)
        if labels := self._labels(name, events, is_undated=is_undated):
            places = np.where(labels[0] < 0, np.nan, labels[0])
            events = events.assign(number=places, word=None, is_limit=False)
        last, clocks = self._latest(self._used(self._valued(name, events)), labelled=bool(labels))
        if labels:
            last = np.array([*labels[1], None])[np.nan_to_num(last, nan=-1).astype(np.intp)]
        self._add(name, last)
        if not is_undated:
            self._add(f"{name}_age", (self._time - clocks).round(6).clip(min=0))

    def mean(self, name: str, window: float) -> None:
        """Adds the mean value in the window that ends at the visit."""
        events = self._used(self._valued(name, self._placed(name, self._log.events(name))))
        rows, stops = events.row.to_numpy(), self._row_at(events, events.clock + window)
        values, sums = events.number.to_numpy(), np.zeros(len(self._time))
        # A running sum would be faster, but its rounding would carry one value into other visits.
        while (inside := rows < stops).any():
            np.add.at(sums, rows[inside], values[inside])
            rows, stops, values = rows[inside] + 1, stops[inside], values[inside]
        counts = self._covering(events, events.clock + window)
        self._add(f"{name}_mean", sums / np.where(counts > 0, counts, np.nan))

    def count(self, name: str, window: float) -> None:
        """Adds the number of events in the window that ends at the visit."""
        events = self._used(self._occurrences(name))
        self._add(f"{name}_count", self._covering(events, events.clock + window))

    def diagnosis(self, name: str) -> None:
        """Adds a flag that is 1 from the first event on."""
        events = self._used(self._occurrences(name, undated=True))
        self._add(name, self._covering(events, np.inf).clip(max=1))

    def outcome(self, name: str) -> None:
        """Adds the number of events in the step after the visit, up to the patient's last day."""
        events, follow_up = self._occurrences(name), self._follow_up
        by_day = follow_up.is_date(events.clock) | follow_up.died[events.patient]
        time = np.where(by_day, follow_up.day(events.clock), events.clock)
        # An event is in the step of the visit before its own, so none can be at the first visit.
        inside = events.row > self._firsts[events.patient]
        inside &= time <= follow_up.ends[events.patient]
        self._record(events.index, np.where(inside, Fate.USED, Fate.IN_NO_STEP))
        self._add(f"{name}_during", np.bincount(events.row[inside] - 1, minlength=len(self._time)))

    def treatment(self, name: str, length: float | str) -> None:
        """Adds whether a prescription covers the visit, and whether one did a step earlier.

        `length` is that of every prescription, or the column with each one's length or end.
        """
        events = self._occurrences(name)
        if isinstance(length, str):
            events = events.assign(until=self._supply_ends(name, events, length))
            lacking = ~(events.until > events.clock)
            text = f"prescriptions of {name!r} were left out: {length!r} is blank or covers no day."
            self._log.say(lacking, text, warn=True)
            self._record(events.index[lacking], Fate.NO_VALUE)
            events = events[~lacking]
        else:
            self._supplies[name] = "for good" if length == np.inf else f"{length:g} days"
            events = events.assign(until=events.clock + length)
        events = self._used(events)
        self._add(name, self._covering(events, events.until).clip(max=1))
        later = events.assign(row=self._row_at(events, events.clock + self._every))
        self._add(f"{name}_before", self._covering(later, events.until + self._every).clip(max=1))
        events = events[events.clock >= self._follow_up.starts[events.patient]]
        if 2 * (missed := self._row_at(events, events.until) <= events.row).sum() > len(events):
            advice = "If short courses matter, make every shorter."
            self._log.say(missed, f"prescriptions of {name!r} cover no visit. {advice}")

    def _supply_ends(self, name: str, events: pd.DataFrame, column: str) -> Floats:
        """When each prescription has run out, by a column of last dates, last days or lengths."""
        log, begins = self._log, events.clock.to_numpy()
        given, are_dates = np.empty(len(events)), np.zeros(len(events), bool)
        for source, run, rows in log.by_source(events.index.to_numpy()):
            if (cells := source.column([column])) is None:
                text = f"is no length of time such as '90D', nor a column of {source.name}"
                raise InputError(f"in treatments, {column!r} {text}")
            times, are_dates[run] = source.times(cells)
            given[run] = times[rows]
        # Among plain numbers a last day looks like a length, unless it would precede its start.
        is_ambiguous = not log.is_dated and np.sum(given < begins) < NOTABLE_SHARE * len(given)
        is_last = is_ambiguous and bool(_LAST_DAY.search(column))
        until = np.where(self._follow_up.is_date(given), given // 1 + 1, given)
        until = np.where(are_dates, until, given + (self._every / 1e6 if is_last else begins))
        meaning = "last days" if is_last or are_dates.any() else "lengths"
        days = pd.Series(until - begins).dropna()
        median = f", with a median of {days.median():.4g} days" if len(days) else ""
        self._supplies[name] = f"the {meaning} in {column!r}{median}"
        # Beside dates, a length of decades is a date that a spreadsheet wrote as a number.
        doubtful = (given > FAR) & ~are_dates if log.is_dated else (begins > 0) & is_ambiguous
        text = f"values of {column!r} were read as {meaning}. Last days need dates, or '..._end'."
        log.say(doubtful, text, warn=log.is_dated or not (is_last or _LENGTH.search(column)))
        return until

    def _labels(self, name: str, events: pd.DataFrame, *, is_undated: bool) -> Any:
        """Each event's position among the labels, and those; or None if the values are numbers."""
        log, words, numbers = self._log, events.word, events.number
        if not words.count() + numbers.count() and (is_undated or events.code.nunique() > 1):
            # The code itself is then the value, as in GENDER//F.
            suffixes = np.array([re.sub(r"^.*?//|^[^/]*/", "", x) for x in log.codes], object)
            words = pd.Series(suffixes[events.code], events.index)
            text = f"events of {name!r} have no value, so their codes are taken. Else set value."
            log.say(events.time > ALWAYS, text, warn=words.isin(log.codes).any())
        plain, worded = numbers.notna() & ~events.is_limit, words[numbers.isna()].dropna()
        are_blanks = columns.plain_numbers(worded) is not None
        if worded.empty or (plain.any() and (are_blanks or len(worded) <= numbers.count())):
            return None
        texts = words.astype(object).fillna(numbers.dropna().map("{:g}".format).astype(object))
        if not columns.may_be_labels(texts, (labels := columns.labels(texts, keep_text=True))[1]):
            return None
        text = f"numbers in {name!r} count as labels, as most are words such as {worded.iloc[0]!r}."
        log.say(plain & words.isna(), text, warn=True)
        return labels

    def _valued(self, name: str, events: pd.DataFrame) -> pd.DataFrame:
        """The events that have a number."""
        log, lacking = self._log, events.number.isna()
        self._record(events.index[lacking], Fate.NO_VALUE)
        words, limits = events.word[lacking].dropna(), events.word[events.is_limit].dropna()
        text = f"values of {name!r} are no numbers, such as {listing(words[:1])}, and do not count."
        log.say(words if columns.plain_numbers(words) is None else [], text, warn=True)
        text = f"values of {name!r} are limits, such as {listing(limits[:1]) or '<5'}."
        log.say(events.is_limit & ~lacking, f"{text} Each counts as the number that it names.")
        if 2 * (blank := lacking & events.word.isna()).sum() > len(events):
            log.say(blank, f"events of {name!r} have no value. Set value to its column.", warn=True)
        return events[~lacking]

    def _occurrences(self, name: str, *, undated: bool = False) -> pd.DataFrame:
        return self._placed(name, self._log.occurrences(name), undated=undated)

    def _placed(self, name: str, events: pd.DataFrame, *, undated: bool = False) -> pd.DataFrame:
        """Those with a patient and a time, on the grid. If `undated`, the time may be `ALWAYS`."""
        kept = (events.patient >= 0) & (events.time.notna() if undated else events.time > ALWAYS)
        are_many = (~kept).mean() > NOTABLE_SHARE
        self._log.say(~kept, f"events of {name!r} lack an id or time.", warn=are_many)
        clock = self._follow_up.on_clock(events.time, events.patient)
        return events.assign(clock=clock, row=self._row_at(events, clock))[kept]

    def _used(self, events: pd.DataFrame) -> pd.DataFrame:
        """The events that a visit follows. Those are recorded as used, and the rest as late."""
        reaches = events.row < self._firsts[events.patient + 1]
        if self._log.is_dated and self._every < 1 and (events.time % 1 == 0).all():
            text = "events have only a date, and count from its first visit, perhaps too early."
            self._log.say(reaches, text, warn=True)
        self._record(events.index, np.where(reaches, Fate.USED, Fate.AFTER_THE_LAST_VISIT))
        return events[reaches]

    def _row_at(self, events: pd.DataFrame, time: Any) -> Ints:
        """For each event, the first visit on or after its `time`, or the row past the last."""
        patient = events.patient.to_numpy()
        steps = (np.asarray(time) - self._follow_up.starts[patient]) / self._every
        rows = self._firsts[patient] + np.ceil(steps - _ROUNDING).clip(min=0)
        return np.asarray(np.fmin(rows, self._firsts[patient + 1]), np.intp)

    def _covering(self, events: pd.DataFrame, until: Any) -> Ints:
        """For each visit, how many events have clock <= the visit's time < `until`."""
        size, over = len(self._time) + 1, self._row_at(events, until)
        changes = np.bincount(events.row, minlength=size) - np.bincount(over, minlength=size)
        return np.cumsum(changes[:-1])

    def _latest(self, events: pd.DataFrame, *, labelled: bool) -> tuple[Floats, Floats]:
        """For each visit, the last value and its clock. Ties give their mean, or the last label."""
        size, rows, times = len(self._time), events.row.to_numpy(), events.time.to_numpy()
        is_newest = times == extreme_times(rows, times, size, last=True)[rows]
        rows, values, clocks = (events[x].to_numpy()[is_newest] for x in ("row", "number", "clock"))
        counts = np.bincount(rows, minlength=size)
        means = np.bincount(rows, values, size) / np.where(counts > 0, counts, np.nan)
        last = extreme_times(rows, values, size, last=True) if labelled else means
        # A visit with no new value takes that of the patient's latest visit with one.
        origins = np.maximum.accumulate(np.arange(size) * (counts > 0))
        origins = np.maximum(origins, self._firsts[self._patient])
        return last[origins], extreme_times(rows, clocks, size, last=True)[origins]

    def _record(self, events: Any, fates: Any) -> None:
        """Notes those fates, unless the patient was not followed at the time."""
        patient, days = self._log.patient[events], self._follow_up.day(self._log.time[events])
        reasons = [~self._follow_up.followed[patient], days > self._follow_up.gaps[patient]]
        others = [Fate.PATIENT_NOT_FOLLOWED, Fate.AFTER_A_GAP]
        self._log.record(events, np.select(reasons, others, fates))

    def _has(self, name: object) -> bool:
        return header_key(name) in header_keys(self._columns)

    def _add(self, name: str, cells: Any) -> None:
        if self._has(name):
            advice = "rename the trait, or give the code another name with codes"
            raise InputError(f"two columns of the visits would be called {name!r}; {advice}")
        self._columns[name] = cells


def _visit_counts(steps: Floats, died: Bools, width: int) -> Ints:
    """Each patient's number of visits in so many steps, if there is memory for them all."""
    if_dead, if_alive = np.ceil(steps - _ROUNDING).clip(min=1), np.floor(steps + _ROUNDING) + 1
    counts = np.where(steps >= 0, np.where(died, if_dead, if_alive), 0)
    size, free = 8 * (width + _WORKING_COLUMNS) * counts.sum(), free_bytes()
    if counts.sum() > MOST_ROWS or size > free:
        limit = f"{free / 1e9:.1f} GB is free" if size > free else f"the limit is {MOST_ROWS:,}"
        need = f"{counts.sum():,.0f} visits, which need {size / 1e9:,.1f} GB of memory"
        raise InputError(f"there would be {need}, and {limit}; make every longer")
    return counts.astype(np.intp)


def _typed(column: pd.Series) -> pd.Series:
    """A text file's numbers as numbers, but not codes such as 007."""
    if not columns.is_text(column) or column.astype(str).str.match(r" *0\d").any():
        return column
    cells = columns.as_pandas(column.astype("str").mask(column.isna()))
    return pd.Series(whole_if_all_are(cells.to_numpy())) if cells.dtype == float else cells
