"""Joins the tables of a health record into one log of events.

The `EventLog` holds them as arrays, finds the codes that each name stands for, and keeps the audit.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError, listing
from offline_ggq.reading.checks import doubts_on_ids
from offline_ggq.reading.draft import id_texts, numbered_ids
from offline_ggq.reading.events.sources import CATEGORY, MEDS, OPERATOR, Names, Source
from offline_ggq.reading.records import VITAL_STATUS
from offline_ggq.tables import columns
from offline_ggq.tables.headers import columns_among, header_key, matching
from offline_ggq.tables.value_labels import YES_OR_NO

# The time of what has always held, such as the patient's sex.
ALWAYS = -np.inf
# The concepts are OMOP's for no, negative and not detected; and for yes and positive.
_NO = "not? .*|none?|nein|never|absent|neg(ative)?|unchecked|living|concept (4188540|9189|9190)"
_YES = "oui|ja|present|detected|pos(itive)?|checked|concept (4188539|9191)"
# Letter case tells apart codes that are no words, such as Co, and Read's bd3.., bxd.. and XaIyz.
_WORD, _READ = re.compile(r"[^\W\d_]{3}"), re.compile(r"\b([XY]\w{4}|\w+\.\.+|\w{3}\d\.)$")
# MEDS often has the unit in the code, as in LAB//LDL//mmol/L. A long word there is no unit.
_UNIT_IN_CODE = re.compile(r".+//.+//(?!UNK$|[A-Za-z]{5,}$)((?!.*//).+)")
_AUDITED = ("name", "code", "unit", "events", "lowest", "highest", "words")
_Match = tuple[Bools, Bools, list[str]]


class Fate(IntEnum):
    """What became of an event. Of its several uses, the lowest counts."""

    USED, NO_VALUE, SAYS_NO, AFTER_THE_LAST_VISIT, AFTER_A_GAP, IN_NO_STEP = range(6)
    PATIENT_NOT_FOLLOWED, NOT_ASKED_FOR, IMPOSSIBLE_DATE, NO_TIME, NO_PATIENT = range(6, 11)


class Block(NamedTuple):
    """Some rows of one table. `patient` and `code` are positions in `ids` and `codes`, or -1.

    `source` keeps only the columns that may still be needed.
    """

    source: Source
    patient: np.ndarray
    ids: np.ndarray
    time: Floats = np.empty(0)
    code: np.ndarray = np.empty(0, np.int32)
    codes: Names = ()


class EventLog:
    """The events of all tables. A name for some is a code, a pattern with `*`, or a group of such.

    Attributes:
        patient, time, code, fates: An entry for each event. A blank is -1, or NaN.
        ids, codes: What the numbers in `patient` and `code` stand for.
        id_name: The name of the id column.
        traits: The tables of fixed traits, each with the patient of each row.
        roles_seen: The names of roles that some table has.
        is_dated: Whether the times are dates.
        has_short_years: Whether some column of dates has only two digits for the year.
        audit: For each name that was read, a row for each of its codes and units.
        notes, doubts: The remarks and the warnings for the user, which later steps add to.
    """

    def __init__(
        self, tables: Iterable[Source], groups: Mapping[str, Names], measured: Names, extras: Names
    ) -> None:
        """`groups` has the codes of every name. What is `measured` may be a column, not a code.

        `extras` are other columns to keep. A table with no role of time holds traits.
        """
        # `_kinds` names a column of times that are dates (True), and one of numbers (False).
        self._groups, self._measured, self._kinds = groups, measured, dict[bool | None, str]()
        self.id_name, self.roles_seen, self.has_short_years = "", set[str](), False
        self.notes, self.doubts, self.audit = list[str](), list[str](), dict[str, list[Any]]()
        tests, blocks = [x for name in measured for x in groups[name]], list[Block]()
        named, traits = {x for patterns in groups.values() for x in patterns}, list[Source]()
        for source in tables:
            ids, frame, roles = source.needed("id"), source.sheet.frame, source.roles
            self.id_name = self.id_name or str(ids.name)
            self.roles_seen |= {x for role in roles for x in role if matching(frame, x)}
            is_untimed = source.column([*roles.time, *roles.code]) is None
            if not roles.time or (is_untimed and len(ids) and ids.is_unique):
                self.notes += [f"{source.name} has no times: it gives traits."] * bool(roles.time)
                traits.append(source)
            else:
                times = self.times(source, source.needed("time"))
                blocks += _blocks(source, times, tests, extras, named - {*tests})
        if traits and not blocks:
            traits[0].needed("time")
        if not any((x.patient >= 0).any() for x in blocks):
            raise InputError("there are no events: the tables have no rows with an id")
        # Patients and codes are numbered across all tables.
        patients = self._join([*blocks, *(Block(x, *numbered_ids(x.needed("id"))) for x in traits)])
        self.codes = np.array(sorted({code for x in blocks for code in x.codes}), object)
        place = {code: k for k, code in enumerate(self.codes)}
        coded = [np.array([*map(place.get, x.codes), -1], np.int32)[x.code] for x in blocks]
        self.patient, self.code = np.concatenate(patients[: len(blocks)]), np.concatenate(coded)
        self.time, self.is_dated = np.concatenate([x.time for x in blocks]), True in self._kinds
        self.fates = np.where(self.time > ALWAYS, Fate.NOT_ASKED_FOR, Fate.NO_TIME).astype(np.int8)
        self.fates[self.patient < 0] = Fate.NO_PATIENT
        traits = [x.keeping(x.sheet.frame.drop(columns=x.needed("id").name)) for x in traits]
        self.traits = [*zip(traits, patients[len(blocks) :], strict=True)]
        self._keys = np.array([*map(_key, self.codes)], object)
        self._sources, self._matches = [x.source for x in blocks], dict[str, _Match]()
        # Two spellings are different codes if the user names both.
        self._may_fold = np.array([not (x in named or _READ.search(x)) for x in self.codes], bool)
        # The first event of each source, and then the number of events.
        self._firsts = np.cumsum([0, *(len(x.time) for x in blocks)])

    def times(self, source: Source, column: pd.Series) -> Floats:
        """The times in a column, which must be of the kind that all others are."""
        times, is_dated = source.times(column)
        if is_dated and not re.search(r"\d{4}", str(column.iloc[np.nanargmax(times)])):
            self.has_short_years = True
        (kinds := self._kinds)[is_dated] = f"{column.name!r} of {source.name}"
        if {True, False} <= {*kinds}:
            raise InputError(f"the times are dates in {kinds[True]}, but numbers in {kinds[False]}")
        return times

    def say(self, marks: Any, text: str, *, warn: Any = False) -> None:
        """If any of the marks is true, adds a note or a warning that starts with how many."""
        if count := np.count_nonzero(marks):
            (self.doubts if warn else self.notes).append(f"{count:,} {text}")

    def codes_of(self, *names: str | None) -> Bools:
        """For each of the log's codes, whether one of the names stands for it.

        A last entry is for the blank code.
        """
        each = map(self._match, filter(None, names))
        chosen = [taken if taken.any() else alike for taken, alike, _ in each]
        return np.append(np.any([np.zeros(len(self.codes), bool), *chosen], axis=0), False)

    def has(self, name: str | None) -> bool:
        """Whether the name stands for a code or for a column of traits."""
        is_trait = any(matching(source.sheet.frame, name) for source, _ in self.traits)
        return is_trait or bool(self.codes_of(name).any())

    def events(self, name: str) -> pd.DataFrame:
        """Those of that name, as from `with_results`. The first call for a name audits it."""
        events = self.with_results(self.codes_of(name)[self.code])
        if name not in self.audit:
            self._audit(name, events)
        return events

    def occurrences(self, name: str) -> pd.DataFrame:
        """As `events`, less those that say no. But 0 on a measured scale is an event."""
        events = self.events(name)
        in_words = events.word.dropna().astype("category").map(_answer, None).astype(float)
        answers = events.number.fillna(in_words)
        is_question = name not in self._measured or bool(answers.dropna().isin([0, 1]).all())
        no = (answers == 0) & is_question
        self.record(events.index[no], Fate.SAYS_NO)
        self.say(no, f"events of {name!r} say 0 or no, and do not count.", warn=no.all())
        # Beside a plain answer, a word that is not known or a code of 2 may well mean no.
        seen, unknown_word = {*answers.dropna().unique()}, answers.isna() & events.word.notna()
        unclear = unknown_word & (in_words.count() > 0) | (answers == 2) & (seen == {1, 2})
        unclear |= answers.isna() & (seen == {0, 1})
        self.say(unclear, f"events of {name!r} say neither yes nor no, and count.", warn=True)
        return events[~no]

    def with_results(self, chosen: Bools) -> pd.DataFrame:
        """Those events by their places in the log, with `patient`, `time`, `code` and results."""
        events = np.flatnonzero(chosen)
        parts = [source.results(rows) for source, _, rows in self.by_source(events)]
        table = pd.concat(parts or [self._sources[0].results(events)]).set_axis(events)
        return table.assign(**{x: getattr(self, x)[events] for x in ("patient", "time", "code")})

    def record(self, events: Any, fates: Any) -> None:
        """Notes what became of those events."""
        self.fates[events] = np.minimum(self.fates[events], fates)

    def doubts_on(self, names: Names, asked: Names) -> list[str]:
        """A warning on names that no event has. One close to a code not `asked` for is refused."""
        absent = [name for name in dict.fromkeys(names) if not self.codes_of(name).any()]
        free = {self._keys[i]: self.codes[i] for i in np.flatnonzero(~self.codes_of(*asked)[:-1])}
        for name in absent:
            if near := get_close_matches(header_key(name), free, 1, 0.8):
                raise InputError(f"no event has the code {name!r}; did you mean {free[near[0]]!r}?")
            if longer := [x for key, x in free.items() if header_key(name) in key.split("//")]:
                advice = f"For such as {longer[0]!r}, set codes={{{name!r}: '*{name}*'}}"
                raise InputError(f"no event has the code {name!r}. {advice}")
        text = f"No event has the code {listing(absent)}. The codes are {listing(self.codes)}."
        return [text] if absent else []

    def by_source(self, events: Ints) -> Iterator[tuple[Source, slice, Ints]]:
        """For sorted events: each table, its run of them, and their rows."""
        edges = np.searchsorted(events, self._firsts)
        for k in np.flatnonzero(np.diff(edges)):
            run = slice(edges[k], edges[k + 1])
            yield self._sources[k], run, events[run] - self._firsts[k]

    def _match(self, name: str) -> _Match:
        """The codes that it takes, those that fit in any case, and its patterns that take none."""
        if name not in self._matches:
            (taken, alike), idle = np.zeros((2, len(self.codes)), bool), []
            for pattern in self._groups.get(name) or [name]:
                exact, loose = _fitting(pattern, self.codes), _fitting(_key(pattern), self._keys)
                is_word = bool(_WORD.search(pattern.rstrip("*/").rpartition("/")[2]))
                taken, alike = taken | exact | (loose & self._may_fold & is_word), alike | loose
                idle += [] if (exact | loose).any() else [pattern]
            self._matches[name] = taken, alike | taken, idle
        return self._matches[name]

    def _audit(self, name: str, events: pd.DataFrame) -> None:
        """Lists the name's codes, and says where their case or their units leave doubt."""
        codes, (taken, alike, idle), rows = self.codes, self._match(name), []
        words = events.dropna(subset="word").groupby("code").word.unique().map(listing)
        numbers = events.groupby(["code", "unit"], dropna=False).number.agg(["size", "min", "max"])
        for (code, unit), count, low, high in numbers.replace(np.nan, None).itertuples():
            spelt = low is not None and _UNIT_IN_CODE.fullmatch(codes[code])
            unit = unit if pd.notna(unit) else spelt[1] if spelt else None
            rows.append((codes[code], unit, count, low, high, words.get(code, "")))
        self.say(idle if rows else [], f"codes of {name!r} match no event: {listing(idle)}.")
        rows += [(pattern, None, 0, None, None, "") for pattern in idle]
        self.audit[name] = [dict(zip(_AUDITED, (name, *row), strict=True)) for row in rows]
        twins, fate = alike & ~taken, "left out" if taken.any() else "taken"
        text = f"codes of {name!r} differ in letter case, and were {fate}: {listing(codes[twins])}."
        self.say(twins, text, warn=not taken.any() or any(map(str.isalpha, codes[twins])))
        units = [*{_key(x): x for _, x, _, low, *_ in rows if x and low is not None}.values()]
        text = f"units are mixed in {name!r}: {listing(units)}. Convert its values to one unit."
        self.say(units if len(units) > 1 and name in self._measured else [], text, warn=True)

    def _join(self, blocks: list[Block]) -> list[np.ndarray]:
        """Sets the ids of all tables, and gives the patient of each block's rows."""
        texts = pd.concat([id_texts(pd.Series(x.ids)) for x in blocks], ignore_index=True)
        # Whole numbers become numbers again, unless that would change one.
        is_whole = texts.str.fullmatch(r"0|-?[1-9]\d{0,18}").all()
        numbers, self.ids = numbered_ids(pd.to_numeric(texts) if is_whole else texts)
        places = np.split(numbers.astype(np.int32), np.cumsum([len(x.ids) for x in blocks])[:-1])
        contents, patients = defaultdict[str, set[Any]](set), []
        for (source, patient, *_, codes), new in zip(blocks, places, strict=True):
            self.notes += [f"{source.name}: {x}" for x in source.sheet.notes]
            self.doubts += [f"{source.name}: {x}" for x in source.sheet.doubts]
            contents[source.name] |= {*new.tolist(), *codes}
            patients.append(np.append(new, np.int32(-1))[patient])
        # Texts are judged once they are joined. Floats have lost their digits before that.
        for ids in (self.ids, *(x.ids for x in blocks if x.ids.dtype.kind == "f")):
            self.doubts += doubts_on_ids(ids)
        padded = pd.Series(self.ids if self.ids.dtype == object else [], dtype=str).str.lstrip("0")
        self.say(padded.duplicated(), "ids differ only in leading zeros.", warn=len(contents) > 1)
        # A table shares a patient with another; or a code, if it is one of several parts.
        tables_with = Counter(x for items in contents.values() for x in items)
        apart = [name for name, items in contents.items() if {*map(tables_with.get, items)} == {1}]
        text = f"tables share no id with any other: {listing(apart)}. Are the ids written alike?"
        self.say(apart if len(contents) > 1 else [], text, warn=True)
        return patients


def _blocks(
    source: Source, times: Floats, tests: Names, extras: Names, event_codes: set[str]
) -> Iterator[Block]:
    """The events in a table, by its column of codes, or else by its columns that are `tests`.

    Its rows are events of the table's name if they hold no test, or if `event_codes` has that name.
    """
    frame, roles = source.sheet.frame, source.roles
    places, ids = numbered_ids(source.needed("id"))
    others = [*roles.value, *roles.unit, CATEGORY, OPERATOR, *extras]
    patient, kept = places.astype(np.int32), [x.name for x in columns_among(frame, others)]
    if (code_column := source.column(roles.code)) is not None:
        # In MEDS, an event with no time has always held.
        if all(source.column(role) is not None for role in MEDS[:3]):
            times = np.where(np.isnan(times), ALWAYS, times)
        # NA is a code here, that of sodium.
        places, codes = numbered_ids(code_column, blanks=[""])
        code, spelt = places.astype(np.int32), id_texts(pd.Series(codes)).tolist()
        yield Block(source.keeping(frame[kept]), patient, ids, times, code, spelt)
        return
    # A table of results may have a column for each test, where every filled cell is an event.
    rest, zeros = np.ones(len(frame), bool), np.zeros(len(frame), np.int32)
    for name, test in {x: asked for asked in tests for x in matching(frame, asked)}.items():
        filled = ~columns.blanks(frame[name])
        part = source.keeping(frame.loc[filled, [*dict.fromkeys([*kept, name])]], value=[name])
        yield Block(part, patient[filled], ids, times[filled], zeros[filled], [test])
        rest &= ~filled | (_key(source.name) in map(_key, event_codes))
    if rest.any():
        part = source.keeping(frame.loc[rest, kept])
        yield Block(part, patient[rest], ids, times[rest], zeros[rest], [source.name])


def _key(code: str) -> str:
    """The code without letter case, and without a full stop after a word."""
    return re.sub(r"(?<=[a-z]{3})\.$", "", header_key(code))


def _answer(word: str) -> float:
    """1 for yes, 0 for no, and NaN for any other word."""
    meant = 0 if re.fullmatch(_NO, word, re.I) else 1 if re.fullmatch(_YES, word, re.I) else np.nan
    return (YES_OR_NO | VITAL_STATUS).get(word.casefold(), meant)


def _fitting(pattern: str, codes: np.ndarray) -> Bools:
    fits = re.compile(".*".join(map(re.escape, pattern.split("*")))).fullmatch
    return np.array([*map(fits, codes)] if "*" in pattern else codes == pattern, bool)
