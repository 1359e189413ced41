"""Opens the tables of a health record, and finds each one's columns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.reading.parts import parts_in
from offline_ggq.tables import columns, dates
from offline_ggq.tables.decimals import with_plain_numbers
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Dialect, Sheet, open_table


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
