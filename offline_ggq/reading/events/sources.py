"""Opens each table of a record as a `Source`, whose cells are read as a visit table's are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.reading.draft import blanked, tidied
from offline_ggq.reading.reader import is_folder, parts_in
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import columns_among, header_key, without_captions
from offline_ggq.tables.opening import Dialect, Sheet, open_table
from offline_ggq.tables.value_labels import labels_of

# OMOP's columns for a result that is a category, and for one that is only a limit.
CATEGORY, OPERATOR = "value_as_concept_id", "operator_concept_id"
# OMOP's operators <, <=, > and >=.
_LIMIT_CONCEPTS = ("4171756", "4171754", "4172704", "4171755")
_LIMIT = r" *(?:[<>]=?|[≤≥]) *-?[.,]?\d[\d.,]* *"
Names = Sequence[str]


class Roles(NamedTuple):
    """The names that each column may have. A table uses the first that it has, but all values."""

    id: Names
    time: Names = ()
    code: Names = ()
    value: Names = ()
    unit: Names = ()


_VALUES, _UNITS = ["numeric_value", "text_value"], ["unit", "units", "unit_concept_id"]
MEDS = Roles(["subject_id", "patient_id"], ["time"], ["code"], _VALUES, _UNITS)


class Source(NamedTuple):
    """An open table. Its `name` is the code of its events, unless a column has the codes."""

    name: str
    sheet: Sheet
    roles: Roles
    blanks: Names

    def keeping(self, frame: pd.DataFrame, **roles: list[str]) -> "Source":
        """The same table with only some of its cells, which may have other roles."""
        sheet = self.sheet._replace(frame=frame)
        return self._replace(sheet=sheet, roles=self.roles._replace(**roles))

    def column(self, names: Names) -> pd.Series | None:
        """The first of those columns that the table has."""
        return next(iter(columns_among(self.sheet.frame, names)), None)

    def needed(self, role: str) -> pd.Series:
        """The column in that role, which the table must have."""
        if (column := self.column(names := getattr(self.roles, role))) is None:
            lacking = unknown("column", names[0], self.sheet.frame.columns)
            raise InputError(f"{self.name}: {lacking}. Set {role}; it may list several names")
        return column

    def plain(self, column: pd.Series) -> pd.Series:
        """Without the user's codes for missing, and with numbers as Python spells them."""
        sheet = self.sheet._replace(frame=column.to_frame())
        return tidied(sheet, [str(column.name)], self.blanks)[column.name]

    def times(self, column: pd.Series) -> tuple[Floats, bool | None]:
        """Days for dates, and NaN for blanks; and whether they were dates, if any is filled."""
        if column.dtype.kind == "m":
            return dates.days_lasting(column), False
        try:
            days = dates.dates_in(blanked(column, self.blanks), self.sheet.dialect.date_order)
            if days is None:
                numbers = columns.numbers(self.plain(column), ", nor a date such as 2024-03-31")
                if (days := dates.packed_days(numbers, column)) is None:
                    return numbers, None if np.isnan(numbers).all() else False
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        return days, None if np.isnan(days).all() else True

    def results(self, rows: Ints) -> pd.DataFrame:
        """For those rows: `number`, `word` and `unit`, and whether the number `is_limit`.

        A result such as "<5" has both the number 5 and its own text.
        """
        frame, size = self.sheet.frame.iloc[rows].dropna(axis=1, how="all"), len(rows)
        numbers, words, limits = np.full(size, np.nan), np.full(size, None), np.zeros(size, bool)
        for column in columns_among(frame, [*self.roles.value, CATEGORY]):
            if not _holds_concepts(column):
                parsed, are_limits, column = self._split(column)
                numbers, limits = np.where(np.isnan(numbers), parsed, numbers), limits | are_limits
            words = np.where(pd.isna(words), self._words(column), words)
        for column in columns_among(frame, [OPERATOR]):
            limits |= columns.among(column, _LIMIT_CONCEPTS)
        units = next(map(self._words, columns_among(frame, self.roles.unit)), np.nan)
        return pd.DataFrame({"number": numbers, "word": words, "unit": units, "is_limit": limits})

    def _split(self, cells: pd.Series) -> tuple[Floats, Bools, pd.Series]:
        """Each cell's number, or NaN; whether that is a limit; and the cells that are not plain."""
        limits = np.zeros(len(cells), bool)
        if columns.plain_numbers(column := blanked(cells, self.blanks)) is None:
            limits = (texts := column.astype(str)).str.fullmatch(_LIMIT, na=False).to_numpy(bool)
            column = column.astype(object).mask(limits, texts.str.lstrip("<>=≤≥ "))
        if (numbers := columns.plain_numbers(column := self.plain(column))) is None:
            numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64)
        elif labels_of(column):
            numbers = columns.numbers(column)
        numbers = as_typed(numbers) if column.dtype == np.float32 else numbers
        rest = cells.where(limits | (np.isnan(numbers) & column.notna().to_numpy()))
        return np.where(np.isfinite(numbers), numbers, np.nan), limits, rest

    def _words(self, column: pd.Series) -> Any:
        """Each cell's label, or None. OMOP's concepts are labels, and its 0 is a blank."""
        places, labels = columns.labels(blanked(column, self.blanks))
        if _holds_concepts(column):
            return np.array([*(f"concept {x}" if x else None for x in labels), None])[places]
        return np.array([*map(str, labels), None])[places]


def sources_of(
    given: Any, roles: Roles, others: Names, dialect: Dialect, blanks: Names
) -> Iterator[Source]:
    """One table, a list of them, or a dict by name. A folder stands for its Parquet files.

    `others` are names that columns may have, and help to find the header and the sheet.
    """
    if isinstance(given, Mapping) and all(map(_is_table, given.values())):
        named = [(str(name), table) for name, table in given.items()]
    else:
        tables = given if isinstance(given, list | tuple) else [given]
        kind = "table" if roles.time else "traits"
        named = [(_name_of(x) or f"{kind} {number}", x) for number, x in enumerate(tables, 1)]
    if not named:
        raise InputError("no table was given")
    for name, table in named:
        for part in _files_in(Path(table)) if is_folder(table) else [table]:
            yield Source(name, _opened(part, roles, others, dialect), roles, blanks)


def _opened(table: Any, roles: Roles, others: Names, dialect: Dialect) -> Sheet:
    """A table of traits is looked for on the named sheet only if its columns leave a choice."""
    wanted = [name for role in (*roles, others) for name in role]
    with suppress(InputError):
        table = table if roles.time else open_table(table, wanted, replace(dialect, sheet=None))
    frame, delimiter, notes, _, doubts = open_table(table, wanted, dialect)
    if indexed := [x for x in wanted if x in frame.index.names and x not in frame]:
        frame = frame.reset_index([*dict.fromkeys(indexed)])
    frame, captions = without_captions(frame, roles.id, roles.time or others, keep_blank=True)
    # One test's 1,025 may be settled only by another's 4,6.
    mark = dialect.decimal or columns.decimal_mark(frame, [*roles.value, *others])
    return Sheet(frame, delimiter, (*notes, *captions), replace(dialect, decimal=mark), doubts)


def _holds_concepts(column: pd.Series) -> bool:
    return header_key(column.name).endswith("_concept_id")


def _files_in(folder: Path) -> list[Path]:
    """A MEDS dataset keeps its events under `data`, beside its `metadata`."""
    if not (files := parts_in(folder / "data" if (folder / "data").is_dir() else folder)):
        raise InputError(f"the folder {folder} holds no Parquet file; list other files one by one")
    return files


def _is_table(table: object) -> bool:
    return isinstance(table, str | PathLike) or hasattr(table, "columns")


def _name_of(table: Any) -> str | None:
    return Path(table).name.partition(".")[0] if isinstance(table, str | PathLike) else None
