"""The columns of the visit table, and the account of the events that went into them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, whole_if_all_are
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import NOTABLE_SHARE
from offline_ggq.data.visits import OBSERVED
from offline_ggq.reading.events.follow_up import FAR, YEAR, FollowUp
from offline_ggq.reading.events.grid import Grid
from offline_ggq.reading.events.log import ALWAYS, EventLog, Fate
from offline_ggq.tables import columns
from offline_ggq.tables.headers import header_key

# More kinds of undated facts than this are a list of findings, and no set of traits.
_MOST_FACTS = 50
_OLDEST = 120
# Names that say whether a column of supplies holds last days or lengths.
_LAST_DAY = re.compile(r"(\b|_)(end|stop|last(?!s|ing)|until|to(\b|_))", re.IGNORECASE)
_LENGTH = re.compile(r"supply|days|length|duration", re.IGNORECASE)
_AUDITED = ("name", "code", "unit", "events", "lowest", "highest", "words")


class VisitTable:
    """Each method adds the columns for one name."""

    def __init__(self, log: EventLog, follow_up: FollowUp, grid: Grid) -> None:
        self._log, self._follow_up, self._grid = log, follow_up, grid
        self._columns, self._supplies = dict[str, Any](), dict[str, str]()
        self._add(log.id_name, log.ids[grid.patient])
        self._add("visit", grid.number)
        if log.is_dated:
            self._add("date", (grid.time * 86_400_000).round().astype(np.int64).astype("M8[ms]"))
        else:
            self._add("date", whole_if_all_are(grid.time.round(9)))
        for events in follow_up.events:
            self._record(events, Fate.USED)

    def finished(self, *, with_deaths: bool) -> pd.DataFrame:
        """The table, with its last columns and the audit."""
        log, (fatal, observed) = self._log, self._grid.follow_up()
        if with_deaths:
            # Without the share, this blank still makes a cut step count about half the time.
            self._add("died", np.where(observed < 0.5, np.nan, fatal))
        self._add(OBSERVED, observed)
        counts = {x.name.lower().replace("_", " "): int(np.sum(log.fates == x)) for x in Fate}
        rows = [(name, *row) for name, audited in log.audit.items() for row in audited]
        visits = pd.DataFrame(self._columns, copy=False)
        visits.attrs = {
            "accounting": {fate: x for fate, x in counts.items() if x or fate == "used"},
            "notes": [*dict.fromkeys(log.notes)],
            "codes": [dict(zip(_AUDITED, row, strict=True)) for row in rows],
            "supplies": self._supplies,
            "deaths": dict(self._follow_up.deaths),
        }
        return visits

    def age(self) -> None:
        """Adds the age in years. One that cannot be is blank on all of the patient's visits."""
        log, grid, births = self._log, self._grid, self._follow_up.births
        # Nobody is born after their first event, so the year 52 is then 1952.
        later = (births - YEAR > np.fmax(grid.start, self._follow_up.firsts)) & log.has_short_years
        log.say(later, "births have two digits for the year, and were put in the 1900s.")
        ages = (grid.time - (births - 100 * YEAR * later)[grid.patient]) / YEAR
        odd = np.bincount(grid.patient, (ages <= -1 / YEAR) | (ages > _OLDEST)) > 0
        log.say(odd, f"births give an age below 0 or over {_OLDEST}, now blank.", warn=True)
        self._add("age", np.where(odd[grid.patient], np.nan, ages.clip(min=0).round(4)))

    def traits(self) -> None:
        """Adds the columns of the tables of traits, apart from those that bound follow-up."""
        log, bounds, followed = self._log, self._follow_up.columns, self._grid.counts > 0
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
                self._add(str(name), cells.reindex(rows).array.take(self._grid.patient))

    def fixed_facts(self, asked: Bools) -> None:
        """MEDS keeps traits under codes such as GENDER//F, undated or dated at the birth."""
        log, skipped = self._log, []
        is_fixed = ((log.time == ALWAYS) | self._follow_up.at_birth) & (log.patient >= 0)
        balance = np.bincount(log.code + 1, is_fixed - 0.5, len(asked))
        facts = log.with_results(is_fixed & (np.append(balance[1:] > 0, False) & ~asked)[log.code])
        names = np.array([code.partition("//" if "//" in code else "/")[0] for code in log.codes])
        for name, events in (families := facts.assign(time=ALWAYS).groupby(names[facts.code])):
            if families.ngroups > _MOST_FACTS or not events.patient.is_unique or self._has(name):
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
        events = self._valued(name, events)
        order, values = events.time.to_numpy(), events.number.to_numpy()
        last, ages = self._grid.latest(*self._used(events), order, values, labelled=bool(labels))
        if labels:
            last = np.array([*labels[1], None])[np.nan_to_num(last, nan=-1).astype(np.intp)]
        self._add(name, last)
        if not is_undated:
            self._add(f"{name}_age", ages)

    def mean(self, name: str, window: float) -> None:
        """Adds the mean value in the window that ends at the visit."""
        events = self._valued(name, self._placed(name, self._log.events(name)))
        values = events.number.to_numpy()
        self._add(f"{name}_mean", self._grid.means(*self._used(events), values, window))

    def count(self, name: str, window: float) -> None:
        """Adds the number of events in the window that ends at the visit."""
        patient, time = self._used(self._occurrences(name))
        self._add(f"{name}_count", self._grid.covering(patient, time, time + window))

    def diagnosis(self, name: str) -> None:
        """Adds a flag that is 1 from the first event on."""
        patient, time = self._used(self._occurrences(name, undated=True))
        self._add(name, 1 * (self._grid.covering(patient, time, np.full(len(time), np.inf)) > 0))

    def outcome(self, name: str) -> None:
        """Adds the number of events in the step after the visit, up to the patient's last day."""
        events, day = self._occurrences(name), self._follow_up.day
        (patient, time), grid = self._clocked(events), self._grid
        by_day, end = self._follow_up.is_date(time) | grid.died[patient], grid.end[patient]
        counts, inside = grid.during(patient, time, np.where(by_day, day(time), time) <= end)
        self._record(events.index, np.where(inside, Fate.USED, Fate.IN_NO_STEP))
        self._add(f"{name}_during", counts)

    def treatment(self, name: str, length: float | str) -> None:
        """`length` is that of every prescription, or the column with each one's length or end."""
        events, grid = self._occurrences(name), self._grid
        begins = self._clocked(events)[1]
        if isinstance(length, str):
            lacking = ~((until := self._ends(name, events, begins, length)) > begins)
            text = f"prescriptions of {name!r} were left out: {length!r} is blank or covers no day."
            self._log.say(lacking, text, warn=True)
            self._record(events.index[lacking], Fate.NO_VALUE)
            events, until = events[~lacking], until[~lacking]
        else:
            self._supplies[name] = "for good" if length == np.inf else f"{length:g} days"
            until = length + (begins if length < np.inf else np.zeros(len(events)))
        patient, time = self._used(events)
        self._add(name, 1 * (grid.covering(patient, time, until) > 0))
        earlier = grid.covering(patient, time + grid.every, until + grid.every)
        self._add(f"{name}_before", 1 * (earlier > 0))
        inside = grid.reaches(patient, time) & (time >= grid.start[patient])
        if 2 * (missed := inside & ~grid.covers_any(patient, time, until)).sum() > inside.sum():
            advice = "If short courses matter, make every shorter."
            self._log.say(missed, f"prescriptions of {name!r} cover no visit. {advice}")

    def _ends(self, name: str, events: pd.DataFrame, begins: Floats, column: str) -> Floats:
        """When each prescription has run out, by a column of last dates, last days or lengths."""
        log, given, are_dates = self._log, np.empty(len(events)), np.zeros(len(events), bool)
        for source, run, rows in log.by_source(events.index.to_numpy()):
            if (cells := source.column([column])) is None:
                text = f"is no length of time such as '90D', nor a column of {source.name}"
                raise InputError(f"in treatments, {column!r} {text}")
            times, are_dates[run] = source.times(cells)
            given[run] = times[rows]
        # Among plain numbers a last day looks like a length, unless it would precede its start.
        is_open = not log.is_dated and np.sum(given < begins) < NOTABLE_SHARE * len(given)
        is_last = is_open and bool(_LAST_DAY.search(column))
        until = np.where(self._follow_up.is_date(given), given // 1 + 1, given)
        until = np.where(are_dates, until, given + (self._grid.every / 1e6 if is_last else begins))
        meaning = "last days" if is_last or are_dates.any() else "lengths"
        days = pd.Series(until - begins).dropna()
        median = f", with a median of {days.median():.4g} days" * bool(len(days))
        self._supplies[name] = f"the {meaning} in {column!r}{median}"
        # Beside dates, a length of decades is a date that a spreadsheet wrote as a number.
        doubtful = (given > FAR) & ~are_dates if log.is_dated else (begins > 0) & is_open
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
        """Those that have a patient and a time, or that have always held if `undated` ones may."""
        kept = (events.patient >= 0) & (events.time.notna() if undated else events.time > ALWAYS)
        self._log.say(
            ~kept, f"events of {name!r} lack an id or time.", warn=(~kept).mean() > NOTABLE_SHARE
        )
        return events[kept]

    def _clocked(self, events: pd.DataFrame) -> tuple[Ints, Floats]:
        patient = events.patient.to_numpy()
        return patient, self._follow_up.on_clock(events.time.to_numpy(), patient)

    def _used(self, events: pd.DataFrame) -> tuple[Ints, Floats]:
        """Records those events as used, if a visit follows; and gives their patients and times."""
        reaches = self._grid.reaches(*(clocked := self._clocked(events)))
        if self._log.is_dated and self._grid.every < 1 and (events.time % 1 == 0).all():
            text = "events have only a date, and count from its first visit, perhaps too early."
            self._log.say(reaches, text, warn=True)
        self._record(events.index, np.where(reaches, Fate.USED, Fate.AFTER_THE_LAST_VISIT))
        return clocked

    def _record(self, events: Any, fates: Any) -> None:
        patient, days = self._log.patient[events], self._follow_up.day(self._log.time[events])
        reasons = [self._grid.counts[patient] == 0, days > self._follow_up.gaps[patient]]
        others = [Fate.PATIENT_NOT_FOLLOWED, Fate.AFTER_A_GAP]
        self._log.record(events, np.select(reasons, others, fates))

    def _has(self, name: object) -> bool:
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
    if not columns.is_text(column) or column.astype(str).str.match(r" *0\d").any():
        return column
    cells = columns.as_pandas(column.astype("str").mask(column.isna()))
    return pd.Series(whole_if_all_are(cells.to_numpy())) if cells.dtype == float else cells
