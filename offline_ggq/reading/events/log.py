"""Opens the tables of a health record, finds their columns, and holds their events as arrays."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.reading.parts import parts_in
from offline_ggq.reading.timing import id_texts
from offline_ggq.tables import columns, dates
from offline_ggq.tables.decimals import with_plain_numbers
from offline_ggq.tables.headers import column_of, matching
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
    """An open table. Its `name` is the code of its events, unless a column has the codes."""

    name: str
    sheet: Sheet

    def column(self, names: Sequence[str]) -> pd.Series | None:
        frame = self.sheet.frame
        return next((column_of(frame, x) for x in names if matching(frame, x)), None)

    def needed(self, role: str, names: Sequence[str]) -> pd.Series:
        if (column := self.column(names)) is None:
            lacking = unknown("column", names[0], self.sheet.frame.columns)
            raise InputError(f"{self.name}: {lacking}. Set {role}; it may list several names")
        return column

    def plain(self, column: pd.Series) -> pd.Series:
        """With the numbers spelt as Python spells them."""
        name, sheet = str(column.name), self.sheet
        frame = column.to_frame(name)
        return with_plain_numbers(frame, [name], sheet.dialect.decimal, sheet.delimiter)[name]

    def times(self, column: pd.Series) -> tuple[Floats, bool | None]:
        """Days for dates, and NaN for blanks; and whether they were dates, if any is filled."""
        try:
            days = dates.dates_in(column, self.sheet.dialect.date_order)
            if days is None and column.dtype.kind == "m":
                return dates.days_lasting(column), False
            if days is None:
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
        for part in _files_in(Path(table)) if _is_path(table) and Path(table).is_dir() else [table]:
            sheet = open_table(part, wanted, dialect)
            indexed = [x for x in wanted if x in sheet.frame.index.names and x not in sheet.frame]
            if indexed:
                sheet = sheet._replace(frame=sheet.frame.reset_index([*dict.fromkeys(indexed)]))
            yield Source(name, sheet._replace(frame=_blanked(sheet.frame, blanks, roles.id)))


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


def _is_path(table: object) -> bool:
    return isinstance(table, str | os.PathLike)


def _is_table(table: object) -> bool:
    return _is_path(table) or hasattr(table, "columns")


def _name_of(table: Any, number: int) -> str:
    return Path(table).name.partition(".")[0] if _is_path(table) else f"table {number}"


class Block(NamedTuple):
    """Some events from one table. `patient` and `code` are positions in `ids` and `codes`, or -1.

    `source` keeps only the columns that may still be needed, and `values` names those with values.
    """

    ids: pd.Series
    patient: NDArray[Any]
    time: Floats
    codes: list[str]
    code: NDArray[Any]
    source: Source
    values: list[str]


@dataclass(frozen=True, eq=False)
class EventLog:
    """`patient`, `time` and `code` have an entry for each event. A blank is -1, or NaN.

    Attributes:
        ids, codes: What the numbers in `patient` and `code` stand for.
        id_name: The name of the id column.
        traits: The tables of fixed traits, each with the patient of each row.
        firsts: The first event of each of the `sources`, and then the number of events.
        found: The names of roles that some table has.
    """

    patient: NDArray[Any]
    time: Floats
    code: NDArray[Any]
    ids: pd.Series
    codes: list[str]
    id_name: str
    is_dated: bool
    traits: list[tuple[Source, NDArray[Any]]]
    sources: list[tuple[Source, list[str]]]
    firsts: Ints
    found: set[str]
    notes: list[str]

    def by_source(self, events: Ints) -> Iterator[tuple[Source, list[str], slice, Ints]]:
        """For sorted events: each table, its value columns, its run of them, and their rows."""
        edges = np.searchsorted(events, self.firsts)
        for k in np.flatnonzero(np.diff(edges)):
            run = slice(edges[k], edges[k + 1])
            yield *self.sources[k], run, events[run] - self.firsts[k]

    def values(self, events: Ints) -> tuple[Floats, NDArray[Any]]:
        """Each event's number, or NaN; and where it has none, its text, or None."""
        numbers, texts = np.full(len(events), np.nan), np.full(len(events), None, object)
        for source, names, run, rows in self.by_source(events):
            for name in reversed(names):
                found, words = _read_values(source.plain(source.sheet.frame[name].iloc[rows]))
                numbers[run] = np.where(np.isnan(found), numbers[run], found)
                if words is not None:
                    texts[run] = np.where(pd.isna(words), texts[run], words)
        texts[~np.isnan(numbers)] = None
        return numbers, texts


def event_log(
    tables: Iterable[Source],
    traits: list[Source],
    roles: Roles,
    names: Sequence[str],
    extras: Sequence[str],
) -> EventLog:
    """`names` were asked for, and may be columns. `extras` are other columns to keep."""
    kinds, traits, id_name = {}, [*traits], ""
    blocks: list[Block] = []
    found: set[str] = set()
    notes: list[str] = []
    for source in tables:
        who = source.needed("id", roles.id)
        id_name = id_name or str(who.name)
        found |= {name for role in roles for name in role if matching(source.sheet.frame, name)}
        notes += [f"{source.name}: {note}" for note in source.sheet.notes]
        is_undated = source.column(roles.time) is None and source.column(roles.code) is None
        if is_undated and len(who) and who.is_unique:
            notes.append(f"{source.name} has no time column, and was read as fixed traits.")
            traits.append(source)
            continue
        times, kinds[source.name] = source.times(source.needed("time", roles.time))
        blocks += _blocks(source, roles, times, names, extras)
    if traits and not blocks:
        traits[-1].needed("time", roles.time)
    if not any(len(x.time) > 0 for x in blocks):
        raise InputError("there are no events: the tables have no rows")
    owners = [_numbered(x.needed("id", roles.id)) for x in traits]
    ids, numbers = _joined([x.ids for x in blocks] + [own for _, own in owners])
    patients = [
        np.append(new, -1).astype(np.int32)[old]
        for new, old in zip(
            numbers, [x.patient for x in blocks] + [x for x, _ in owners], strict=True
        )
    ]
    codes = sorted({code for x in blocks for code in x.codes})
    place = {code: k for k, code in enumerate(codes)}
    coded = [np.array([*map(place.get, x.codes), -1], np.int32)[x.code] for x in blocks]
    return EventLog(
        patient=np.concatenate(patients[: len(blocks)]),
        time=np.concatenate([x.time for x in blocks]),
        code=np.concatenate(coded),
        ids=ids,
        codes=codes,
        id_name=id_name,
        is_dated=check_one_kind(kinds),
        traits=[
            (_keeping(x, x.sheet.frame.drop(columns=x.needed("id", roles.id).name)), own)
            for x, own in zip(traits, patients[len(blocks) :], strict=True)
        ],
        sources=[(x.source, x.values) for x in blocks],
        firsts=np.cumsum([0, *(len(x.time) for x in blocks)]),
        found=found,
        notes=notes,
    )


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
        texts = id_texts(codes).tolist()
        yield Block(ids, patient, times, texts, code, _keeping(source, frame[kept]), values)
        return
    # A table of results may have a column for each test, where every filled cell is an event.
    rest, same = np.ones(len(frame), bool), np.zeros(len(frame), np.int32)
    for name in dict.fromkeys(x for asked in names for x in matching(frame, asked)):
        filled = ~columns.blanks(frame[name])
        own = _keeping(source, frame.loc[filled, [*dict.fromkeys([*kept, name])]])
        yield Block(ids, patient[filled], times[filled], [name], same[filled], own, [name])
        rest &= ~filled
    if rest.any():
        own = _keeping(source, frame.loc[rest, kept])
        yield Block(ids, patient[rest], times[rest], [source.name], same[rest], own, values)


def _keeping(source: Source, frame: pd.DataFrame) -> Source:
    return source._replace(sheet=source.sheet._replace(frame=frame))


def _numbered(column: pd.Series) -> tuple[NDArray[Any], pd.Series]:
    """Each cell's position among the distinct ones, or -1 for a blank; and those."""
    places, distinct = pd.factorize(column)
    cells = pd.Series(np.asarray(distinct))
    if cells.dtype.kind not in "iuf":
        filled = ~id_texts(cells).isin(["", "NA"]).to_numpy()
        places = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)[places]
        cells = cells[filled]
    return places.astype(np.int32), cells


def _joined(each: list[pd.Series]) -> tuple[pd.Series, list[Ints]]:
    """The ids of all tables in order, and where each table's own stand among them."""
    if len({x.dtype for x in each}) > 1 or each[0].dtype.kind not in "iu":
        each = [id_texts(x) for x in each]
    every = pd.concat(each, ignore_index=True)
    # Whole numbers that were read as text become numbers again, unless that would change one.
    if every.dtype.kind not in "iu" and every.str.fullmatch(r"0|[1-9]\d{0,17}").all():
        every = every.astype(np.int64)
    numbers, ids = pd.factorize(every, sort=True)
    return pd.Series(ids), np.split(numbers, np.cumsum([len(x) for x in each[:-1]], dtype=np.intp))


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
