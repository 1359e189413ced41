"""The columns of the visit table, and the account of the events that went into them."""

from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, whole_if_all_are
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.visits import OBSERVED
from offline_ggq.reading.events.follow_up import Grid
from offline_ggq.reading.events.log import ALWAYS, EventLog
from offline_ggq.tables import columns
from offline_ggq.tables.dates import DAYS
from offline_ggq.tables.headers import header_key

# What became of an event. Of its several uses, the earliest in this list counts.
FATES = (
    "used",
    "no value",
    "after the last visit",
    "patient not followed",
    "not asked for",
    "no time",
    "no patient",
)
_USED, _NO_VALUE, _LATE, _UNFOLLOWED, _UNASKED, _NO_TIME, _NO_PATIENT = range(len(FATES))
# More kinds of undated facts than this are a list of findings, and no set of traits.
_MOST_FACTS = 50


class VisitTable:
    """Each method adds the columns for one name."""

    def __init__(self, log: EventLog, grid: Grid) -> None:
        self._log, self._grid = log, grid
        self._fates = np.full(len(log.time), _UNASKED, np.int8)
        self._fates[np.isnan(log.time)], self._fates[log.patient < 0] = _NO_TIME, _NO_PATIENT
        self._columns: dict[str, Any] = {}
        self._add(log.id_name, log.ids.array.take(grid.patient))
        self._add("visit", grid.number)
        if log.is_dated:
            milliseconds = (grid.time * 86_400_000).round().astype(np.int64)
            self._add("date", milliseconds.astype("datetime64[ms]"))
        else:
            self._add("date", whole_if_all_are(grid.time.round(9)))

    def finished(self, *, with_deaths: bool) -> pd.DataFrame:
        """The table, with its last columns and the account of the events."""
        fatal, observed = self._grid.follow_up()
        if with_deaths:
            # Without the share, this blank still makes a cut step count about half the time.
            self._add("died", np.where(observed < 0.5, np.nan, fatal))
        self._add(OBSERVED, observed)
        counts = zip(FATES, np.bincount(self._fates, minlength=len(FATES)).tolist(), strict=True)
        accounting = {fate: count for fate, count in counts if count or fate == FATES[_USED]}
        visits = pd.DataFrame(self._columns, copy=False)
        visits.attrs = {"accounting": accounting, "notes": self._log.notes}
        return visits

    def age(self, births: Floats) -> None:
        """Adds the age, in years if times are dates."""
        ages = self._grid.time - births[self._grid.patient]
        self._add("age", (ages / DAYS["year"] if self._log.is_dated else ages).round(4))

    def traits(self, but: list[str]) -> None:
        """Adds the columns of the tables of traits, apart from some."""
        for source, patient in self._log.traits:
            frame = source.sheet.frame.drop(columns=but, errors="ignore")[patient >= 0]
            if frame.shape[1] == 0:
                continue
            owners = patient[patient >= 0]
            distinct = ~frame.assign(**{self._log.id_name: owners}).duplicated().to_numpy()
            if repeats := int(pd.Series(owners[distinct]).duplicated().sum()):
                raise InputError(
                    f"{source.name}: traits need one row for each patient, and {repeats:,} rows "
                    "differ from an earlier one of theirs. Give what changes as events"
                )
            rows = np.full(len(self._log.ids), -1)
            rows[owners] = np.arange(len(owners))
            if lacking := np.count_nonzero((rows < 0) & (self._grid.counts > 0)):
                text = f"{lacking:,} patients have no row in the traits of {source.name}."
                is_most = 2 * lacking > np.count_nonzero(self._grid.counts)
                (self._log.doubts if is_most else self._log.notes).append(text)
            for name, column in frame.items():
                cells = _typed(source.plain(column)).reset_index(drop=True)
                self._add(str(name), cells.reindex(rows).array.take(self._grid.patient))

    def undated_facts(self, asked: Bools) -> None:
        """MEDS keeps fixed traits as events with no time, under codes such as GENDER//F."""
        log, families = self._log, dict[str, list[int]]()
        undated = np.flatnonzero((log.time == ALWAYS) & (log.patient >= 0) & (log.code >= 0))
        for code in np.unique(log.code[undated]):
            if not asked[code]:
                families.setdefault(log.codes[code].partition("//")[0], []).append(code)
        skipped = [*families] if len(families) > _MOST_FACTS else []
        for name in () if skipped else families:
            events = undated[np.isin(log.code[undated], families[name])]
            if pd.Series(log.patient[events]).duplicated().any() or self._has(name):
                skipped.append(name)
            else:
                self.measurement(name, events)
        if skipped:
            self._log.notes.append(
                f"The undated codes {listing(skipped)} were left out; ask by name."
            )

    def measurement(self, name: str, events: Ints) -> None:
        """Adds the last value among those events, and its age."""
        log, labels = self._log, None
        numbers, texts = log.values(events)
        is_undated = len(events) and (log.time[events] == ALWAYS).all()
        if len(events) and np.isnan(numbers).all() and pd.isna(texts).all():
            # The code itself is then the value, as in GENDER//F.
            suffixes = np.array([code.split("//", 1)[-1] for code in log.codes], object)
            texts = suffixes[log.code[events]]
        if np.count_nonzero(pd.notna(texts)) > np.count_nonzero(~np.isnan(numbers)):
            texts[~np.isnan(numbers)] = [f"{x:g}" for x in numbers[~np.isnan(numbers)]]
            places, labels = pd.factorize(texts, sort=True)
            self.record(events[places < 0], _NO_VALUE)
            events, values = events[places >= 0], places[places >= 0].astype(np.float64)
        else:
            events, values = self._numbers(name, events, numbers, texts)
        last, ages = self._grid.latest(*self._used(events), values, labelled=labels is not None)
        if labels is not None:
            last = np.array([*labels, None], object)[np.nan_to_num(last, nan=-1).astype(np.intp)]
        self._add(name, last)
        if not is_undated:
            self._add(f"{name}_age", ages)

    def mean(self, name: str, window: float) -> None:
        """Adds the mean value in the window that ends at the visit."""
        events = self._log.events(name)
        events, values = self._numbers(name, events, *self._log.values(events))
        self._add(f"{name}_mean", self._grid.means(*self._used(events), values, window))

    def count(self, name: str, window: float) -> None:
        """Adds the number of events in the window that ends at the visit."""
        patient, time = self._used(self._log.events(name))
        self._add(f"{name}_count", self._grid.covering(patient, time, time + window))

    def diagnosis(self, name: str) -> None:
        """Adds a flag that is 1 from the first event on."""
        patient, time = self._used(self._log.events(name))
        self._add(name, 1 * (self._grid.covering(patient, time, np.full(len(time), np.inf)) > 0))

    def outcome(self, name: str) -> None:
        """Adds the number of events in the step after the visit."""
        events = self._log.events(name)
        counts, inside = self._grid.during(self._log.patient[events], self._log.time[events])
        self.record(events, np.where(inside, _USED, _UNASKED))
        self._add(f"{name}_during", counts)

    def treatment(self, name: str, length: float | str) -> None:
        """`length` is that of every prescription, or the column with each one's length or end."""
        events, grid = self._log.events(name), self._grid
        if isinstance(length, str):
            until = self._ends(events, length)
            if lacking := np.count_nonzero(np.isnan(until)):
                self._log.doubts.append(
                    f"{lacking:,} of {len(events):,} prescriptions of {name!r} have a blank "
                    f"{length!r}, and were left out."
                )
            self.record(events[np.isnan(until)], _NO_VALUE)
            events, until = events[~np.isnan(until)], until[~np.isnan(until)]
        else:
            until = length + (self._log.time[events] if length < np.inf else np.zeros(len(events)))
        patient, time = self._used(events)
        self._add(name, 1 * (grid.covering(patient, time, until) > 0))
        earlier = grid.covering(patient, time + grid.every, until + grid.every)
        self._add(f"{name}_before", 1 * (earlier > 0))
        inside = grid.reaches(patient, time) & (time >= grid.start[patient])
        if 2 * (missed := np.sum(inside & ~grid.covers_any(patient, time, until))) > inside.sum():
            self._log.notes.append(
                f"{missed:,} of {inside.sum():,} prescriptions of {name!r} cover no visit. If "
                "short courses matter, make every shorter, or the prescriptions longer."
            )

    def _ends(self, events: Ints, name: str) -> Floats:
        until = np.full(len(events), np.nan)
        for source, run, rows in self._log.by_source(events):
            if (column := source.column([name])) is None:
                raise InputError(
                    f"in treatments, {name!r} is no length of time such as '90D', and "
                    f"{source.name} has no such column"
                )
            given, is_dated = source.times(column.iloc[rows])
            # A prescription covers the whole day on which it ends.
            until[run] = np.floor(given) + 1 if is_dated else self._log.time[events[run]] + given
        return until

    def _numbers(self, name: str, events: Ints, numbers: Floats, texts: Any) -> tuple[Ints, Floats]:
        """The events that have a number, and those numbers."""
        known, words = ~np.isnan(numbers), texts[pd.notna(texts)]
        self.record(events[~known], _NO_VALUE)
        if len(words):
            self._log.doubts.append(
                f"{len(words):,} values of {name!r} are no numbers, such as {words[0]!r}, and were "
                "left out."
            )
        return events[known], numbers[known]

    def _used(self, events: Ints) -> tuple[Any, Floats]:
        """Records those events as used, if a visit follows; and gives their patients and times."""
        patient, time = self._log.patient[events], self._log.time[events]
        self.record(events, np.where(self._grid.reaches(patient, time), _USED, _LATE))
        return patient, time

    def record(self, events: Ints, fates: Any = _USED) -> None:
        """Notes what became of those events."""
        fates = np.where(self._grid.counts[self._log.patient[events]] > 0, fates, _UNFOLLOWED)
        self._fates[events] = np.minimum(self._fates[events], fates)

    def _has(self, name: str) -> bool:
        return header_key(name) in map(header_key, self._columns)

    def _add(self, name: str, cells: Any) -> None:
        if self._has(name):
            raise InputError(
                f"two columns of the visits would be called {name!r}; rename the trait, or give "
                "the code another name with codes"
            )
        self._columns[name] = cells


def _typed(column: pd.Series) -> pd.Series:
    """A text file's numbers as numbers, but not codes such as 007."""
    is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
    if not is_text or (numbers := columns.plain_numbers(column)) is None:
        return column
    is_coded = column.astype(str).str.strip().str.match(r"0\d").any()
    return column if is_coded else pd.Series(whole_if_all_are(numbers))
