"""Opens the tables of a health record, finds their columns, and holds their events as arrays."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.reading.parts import is_folder, parts_in
from offline_ggq.reading.timing import id_texts
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of, header_key, matching
from offline_ggq.tables.opening import Dialect, Sheet, open_table

# The time of a fact that has always held, such as the patient's sex.
ALWAYS = -np.inf


class Roles(NamedTuple):
    """The names that each column may have. A table uses the first that it has."""

    id: list[str]
    time: list[str]
    code: list[str]
    value: list[str]


MEDS = Roles(["subject_id", "patient_id"], ["time"], ["code"], ["numeric_value", "text_value"])


class Source(NamedTuple):
    """An open table. Its `name` is the code of its events, unless a column has the codes.

    `values` names the columns that hold the events' values.
    """

    name: str
    sheet: Sheet
    values: Sequence[str] = ()

    def keeping(self, frame: pd.DataFrame, values: Sequence[str] = ()) -> "Source":
        """The same table with only some of its cells."""
        return Source(self.name, self.sheet._replace(frame=frame), values)

    def column(self, names: Sequence[str]) -> pd.Series | None:
        """The first of those columns that the table has."""
        frame = self.sheet.frame
        return next((column_of(frame, x) for x in names if matching(frame, x)), None)

    def needed(self, role: str, names: Sequence[str]) -> pd.Series:
        """As `column`, but the table must have one."""
        if (column := self.column(names)) is None:
            lacking = unknown("column", names[0], self.sheet.frame.columns)
            raise InputError(f"{self.name}: {lacking}. Set {role}; it may list several names")
        return column

    def plain(self, column: pd.Series) -> pd.Series:
        """With the numbers spelt as Python spells them."""
        name = str(column.name)
        decimal, delimiter = self.sheet.dialect.decimal, self.sheet.delimiter
        return columns.with_plain_numbers(column.to_frame(name), [name], decimal, delimiter)[name]

    def times(self, column: pd.Series) -> tuple[Floats, bool | None]:
        """Days for dates, and NaN for blanks; and whether they were dates, if any is filled."""
        if column.dtype.kind == "m":
            return dates.days_lasting(column), False
        try:
            if (days := dates.dates_in(column, self.sheet.dialect.date_order)) is None:
                numbers = columns.numbers(self.plain(column), ", nor a date such as 2024-03-31")
                if (days := dates.packed_days(numbers)) is None:
                    return numbers, None if np.isnan(numbers).all() else False
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        return days, None if np.isnan(days).all() else True


def sources_of(
    given: Any, roles: Roles, dialect: Dialect, blanks: Sequence[str]
) -> Iterator[Source]:
    """One table, a list of them, or a dict by name. A folder stands for its Parquet files."""
    if isinstance(given, Mapping) and all(map(_is_table, given.values())):
        named = [(str(name), table) for name, table in given.items()]
    else:
        tables = given if isinstance(given, list | tuple) else [given]
        named = [(_name_of(table, number), table) for number, table in enumerate(tables, 1)]
    if not named:
        raise InputError("no table was given")
    wanted = [name for role in roles for name in role]
    for name, table in named:
        for part in _files_in(Path(table)) if is_folder(table) else [table]:
            sheet = open_table(part, wanted, dialect)
            frame = sheet.frame
            if indexed := [x for x in wanted if x in frame.index.names and x not in frame]:
                frame = frame.reset_index([*dict.fromkeys(indexed)])
            yield Source(name, sheet._replace(frame=_blanked(frame, blanks, roles.id)))


def check_one_kind(kinds: Mapping[str, bool | None]) -> bool:
    """Whether the times are dates. `kinds` says so for each place that has times."""
    dated, counted = ([name for name, x in kinds.items() if x is kind] for kind in (True, False))
    if dated and counted:
        raise InputError(
            f"the times are dates in {listing(dated)}, but numbers in {listing(counted)}"
        )
    return bool(dated)


def _blanked(frame: pd.DataFrame, blanks: Sequence[str], ids: Sequence[str]) -> pd.DataFrame:
    """Without the user's codes for missing. An id may well be such a number."""
    if not blanks:
        return frame
    codes = [*blanks, *map(columns.typed_label, blanks)]
    kept = {name for wanted in ids for name in matching(frame, wanted)}
    frame = frame.copy(deep=False)
    for j, (name, column) in enumerate(frame.items()):
        if name not in kept and column.dtype.kind != "M":
            frame.isetitem(j, column.mask(column.isin(codes)).array)
    return frame


def _files_in(folder: Path) -> list[Path]:
    """A MEDS dataset keeps its events under `data`, beside its `metadata`."""
    files = parts_in(folder / "data" if (folder / "data").is_dir() else folder)
    if not files:
        raise InputError(f"the folder {folder} holds no Parquet file; list other files one by one")
    return files


def _is_table(table: object) -> bool:
    return isinstance(table, str | os.PathLike) or hasattr(table, "columns")


def _name_of(table: Any, number: int) -> str:
    is_path = isinstance(table, str | os.PathLike)
    return Path(table).name.partition(".")[0] if is_path else f"table {number}"


class Block(NamedTuple):
    """Some events from one table. `patient` and `code` are positions in `ids` and `codes`, or -1.

    `source` keeps only the columns that may still be needed.
    """

    ids: pd.Series
    patient: NDArray[Any]
    time: Floats
    codes: list[str]
    code: NDArray[Any]
    source: Source


class EventLog:
    """The events of all tables. A name for some is a code, a pattern with `*`, or a group of such.

    Attributes:
        patient, time, code: An entry for each event. A blank is -1, or NaN.
        ids, codes: What the numbers in `patient` and `code` stand for.
        id_name: The name of the id column.
        traits: The tables of fixed traits, each with the patient of each row.
        roles_seen: The names of roles that some table has.
        notes, doubts: The remarks and the warnings for the user, which later steps add to.
    """

    def __init__(
        self,
        tables: Iterable[Source],
        traits: list[Source],
        roles: Roles,
        groups: Mapping[str, Sequence[str]],
        measured: Sequence[str],
        extras: Sequence[str],
    ) -> None:
        """What is `measured` may be a column, not a code. `extras` are other columns to keep."""
        self._groups, self.id_name, self.roles_seen = groups, "", set[str]()
        self.notes: list[str] = []
        self.doubts: list[str] = []
        blocks: list[Block] = []
        kinds, traits = {}, [*traits]
        names = [x for name in measured for x in groups.get(name, [name])]
        for source in tables:
            who, frame = source.needed("id", roles.id), source.sheet.frame
            self.id_name = self.id_name or str(who.name)
            self.roles_seen |= {x for role in roles for x in role if matching(frame, x)}
            self.notes += [f"{source.name}: {note}" for note in source.sheet.notes]
            is_undated = source.column(roles.time) is None and source.column(roles.code) is None
            if is_undated and len(who) and who.is_unique:
                self.notes.append(
                    f"{source.name} has no time column, and was read as fixed traits."
                )
                traits.append(source)
                continue
            times, kinds[source.name] = source.times(source.needed("time", roles.time))
            blocks += _blocks(source, roles, times, names, extras)
        if traits and not blocks:
            traits[-1].needed("time", roles.time)
        if not any(len(x.time) > 0 for x in blocks):
            raise InputError("there are no events: the tables have no rows")
        owners = [x.needed("id", roles.id) for x in traits]
        numbered = [(x.patient, x.ids) for x in blocks] + [*map(_numbered, owners)]
        self.ids, patients = _joined(numbered)
        self.codes = sorted({code for x in blocks for code in x.codes})
        place = {code: k for k, code in enumerate(self.codes)}
        coded = [np.array([*map(place.get, x.codes), -1], np.int32)[x.code] for x in blocks]
        self.patient, self.code = np.concatenate(patients[: len(blocks)]), np.concatenate(coded)
        self.time: Floats = np.concatenate([x.time for x in blocks])
        self.is_dated = check_one_kind(kinds)
        self.traits = [
            (source.keeping(source.sheet.frame.drop(columns=who.name)), patient)
            for source, who, patient in zip(traits, owners, patients[len(blocks) :], strict=True)
        ]
        self._keys, self._sources = [*map(header_key, self.codes)], [x.source for x in blocks]
        # The first event of each source, and then the number of events.
        self._firsts = np.cumsum([0, *(len(x.time) for x in blocks)])

    def codes_of(self, name: str) -> Bools:
        """For each of the log's codes, whether the name stands for it."""
        chosen = np.zeros(len(self._keys), bool)
        for pattern in self._groups.get(name, [name]):
            if pattern in self.codes:
                chosen[self.codes.index(pattern)] = True
            else:
                spelt = re.compile(".*".join(map(re.escape, header_key(pattern).split("*"))))
                chosen |= np.array([bool(spelt.fullmatch(key)) for key in self._keys], bool)
        return chosen

    def events(self, name: str) -> Ints:
        """Those of that name that have a patient and a time, in the order of the log."""
        events = np.flatnonzero(np.append(self.codes_of(name), False)[self.code])
        return events[(self.patient[events] >= 0) & ~np.isnan(self.time[events])]

    def doubts_on(self, names: Sequence[str], asked: Sequence[str]) -> list[str]:
        """Of names that no event has. One that is nearly a code that is not `asked` is refused."""
        absent = [name for name in dict.fromkeys(names) if not self.codes_of(name).any()]
        if not absent:
            return []
        taken = np.any([self.codes_of(name) for name in asked], axis=0)
        free = {self._keys[i]: self.codes[i] for i in np.flatnonzero(~taken)}
        for name in absent:
            key = header_key(name)
            if near := get_close_matches(key, free, 1, 0.8):
                raise InputError(f"no event has the code {name!r}; did you mean {free[near[0]]!r}?")
            if longer := [code for other, code in free.items() if key in other.split("//")]:
                raise InputError(
                    f"no event has the code {name!r}. For such as {longer[0]!r}, set "
                    f"codes={{{name!r}: '*{name}*'}}"
                )
        return [f"No event has the code {listing(absent)}. The codes are {listing(self.codes)}."]

    def by_source(self, events: Ints) -> Iterator[tuple[Source, slice, Ints]]:
        """For sorted events: each table, its run of them, and their rows."""
        edges = np.searchsorted(events, self._firsts)
        for k in np.flatnonzero(np.diff(edges)):
            run = slice(edges[k], edges[k + 1])
            yield self._sources[k], run, events[run] - self._firsts[k]

    def values(self, events: Ints) -> tuple[Floats, NDArray[Any]]:
        """Each event's number, or NaN; and where it has none, its text, or None."""
        numbers, texts = np.full(len(events), np.nan), np.full(len(events), None, object)
        for source, run, rows in self.by_source(events):
            for name in reversed(source.values):
                parsed, words = _read_values(source.plain(source.sheet.frame[name].iloc[rows]))
                numbers[run] = np.where(np.isnan(parsed), numbers[run], parsed)
                if words is not None:
                    texts[run] = np.where(pd.isna(words), texts[run], words)
        texts[~np.isnan(numbers)] = None
        return numbers, texts


def _blocks(
    source: Source, roles: Roles, times: Floats, names: Sequence[str], extras: Sequence[str]
) -> Iterator[Block]:
    frame = source.sheet.frame
    patient, ids = _numbered(source.needed("id", roles.id))
    values = [str(column_of(frame, x).name) for x in roles.value if matching(frame, x)]
    kept = [*dict.fromkeys(values + [x for name in extras for x in matching(frame, name)])]
    if (what := source.column(roles.code)) is not None:
        if all(any(matching(frame, x) for x in role) for role in MEDS[:3]):
            times = np.where(np.isnan(times), ALWAYS, times)
        code, codes = _numbered(what)
        part = source.keeping(frame[kept], values)
        yield Block(ids, patient, times, id_texts(codes).tolist(), code, part)
        return
    # A table of results may have a column for each test, where every filled cell is an event.
    rest, same = np.ones(len(frame), bool), np.zeros(len(frame), np.int32)
    for name in dict.fromkeys(x for asked in names for x in matching(frame, asked)):
        filled = ~columns.blanks(frame[name])
        part = source.keeping(frame.loc[filled, [*dict.fromkeys([*kept, name])]], [name])
        yield Block(ids, patient[filled], times[filled], [name], same[filled], part)
        rest &= ~filled
    if rest.any():
        part = source.keeping(frame.loc[rest, kept], values)
        yield Block(ids, patient[rest], times[rest], [source.name], same[rest], part)


def _numbered(column: pd.Series) -> tuple[NDArray[Any], pd.Series]:
    """Each cell's position among the distinct ones, or -1 for a blank; and those."""
    places, distinct = pd.factorize(column)
    cells = pd.Series(np.asarray(distinct))
    if cells.dtype.kind not in "iuf":
        filled = ~id_texts(cells).isin(["", "NA"]).to_numpy()
        places = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)[places]
        cells = cells[filled]
    return places.astype(np.int32), cells


def _joined(tables: list[tuple[NDArray[Any], pd.Series]]) -> tuple[pd.Series, list[NDArray[Any]]]:
    """From each table's `_numbered` ids: the ids of all in order, and each table's rows' places."""
    each = [ids for _, ids in tables]
    if len({x.dtype for x in each}) > 1 or each[0].dtype.kind not in "iu":
        each = [id_texts(x) for x in each]
    every = pd.concat(each, ignore_index=True)
    # Whole numbers that were read as text become numbers again, unless that would change one.
    if every.dtype.kind not in "iu" and every.str.fullmatch(r"0|[1-9]\d{0,17}").all():
        every = every.astype(np.int64)
    numbers, ids = pd.factorize(every, sort=True)
    places = np.split(numbers.astype(np.int32), np.cumsum([*map(len, each)])[:-1])
    pairs = zip(places, tables, strict=True)
    return pd.Series(ids), [np.append(new, np.int32(-1))[old] for new, (old, _) in pairs]


def _read_values(column: pd.Series) -> tuple[Floats, NDArray[Any] | None]:
    """The cells that are numbers; and the others' texts, if there are any."""
    if (numbers := columns.plain_numbers(column)) is not None:
        if column.dtype == np.float32:
            numbers = as_typed(numbers)
        return np.where(np.isfinite(numbers), numbers, np.nan), None
    places, labels = columns.labels(column.astype(object), keep_text=True)
    texts = pd.Series([*map(str, labels), None], dtype=object)
    parsed = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64)
    return np.where(np.isfinite(parsed), parsed, np.nan)[places], texts.to_numpy()[places]
