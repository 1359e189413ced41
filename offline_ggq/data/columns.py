"""Reads one column of a table as numbers, yes/no flags or labels."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.errors import InputError, unknown

Label = str | bool | int | float

# "none" is not here: it is a common name for a treatment.
_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "null", "."})
_BOOLEANS = {"true": True, "false": False}
_FLAGS = _BOOLEANS | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    if name not in frame.columns:
        raise unknown("column", name, frame.columns)
    if list(frame.columns).count(name) > 1:
        raise InputError(f"the table has more than one column called {name!r}")
    column: pd.Series = frame[name]
    return column


def refuse(column: pd.Series, faulty: Bools, problem: str) -> None:
    """Raise an error that names the first faulty cell, if there is one."""
    if faulty.any():
        first, others = int(faulty.argmax()), int(faulty.sum()) - 1
        cell = _plain(column.iloc[first])
        shown = "a blank or NaN" if cell is None or cell == "" else repr(cell)
        more = f" (and {others:,} more)" if others else ""
        raise InputError(
            f"column {column.name!r}, row {column.index[first]}{more}: {shown} {problem}"
        )


def numbers(column: pd.Series, advice: str = "") -> Floats:
    """The column's numbers, with NaN for blanks."""
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype):
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        codes, cells = _distinct(column)
        parsed = [_number(cell) for cell in cells]
        refuse(
            column, np.array([x is None for x in parsed] + [False])[codes], f"is no number{advice}"
        )
        values = np.array([*parsed, np.nan], dtype=np.float64)[codes]
    refuse(column, np.isinf(values), "is infinite")
    return values


def flags(column: pd.Series) -> Floats:
    """1 for yes, 0 for no, NaN for blanks."""
    codes, cells = _distinct(column)
    parsed = [_FLAGS.get(str(cell).casefold(), _number(cell)) for cell in cells]
    faulty = np.array([x not in (0, 1) for x in parsed] + [False])[codes]
    refuse(column, faulty, "is neither true nor false")
    return np.array([*parsed, np.nan], dtype=np.float64)[codes]


def labels(column: pd.Series, *, keep_text: bool = False) -> tuple[Ints, tuple[Label, ...]]:
    """Each row's position among the column's sorted labels (-1 for blanks), and those labels."""
    codes, cells = _distinct(column)
    typed = [x if keep_text and isinstance(x, str) else typed_label(x) for x in cells]
    if len({_kind(label) for label in typed}) > 1:
        typed = [str(cell) for cell in cells]
    found = tuple(sorted(set(typed)))
    position = {label: i for i, label in enumerate(found)}
    return np.array([position[label] for label in typed] + [-1])[codes], found


def state_values(column: pd.Series, categorical: bool) -> tuple[Floats, tuple[Label, ...] | None]:
    """Numbers as they are, or else the codes of the column's labels, and those labels."""
    if types.is_datetime64_any_dtype(column.dtype) or types.is_timedelta64_dtype(column.dtype):
        raise InputError(f"state column {column.name!r} holds times; turn them into numbers")
    if not categorical and _mostly_numbers(column):
        return numbers(column, "; if the column holds labels, list it under categorical"), None
    codes, found = labels(column)
    return np.where(codes < 0, np.nan, codes), found


def typed_label(cell: Label) -> Label:
    """A label in the type it would have in a DataFrame: TRUE is True, and 1.0 is 1."""
    if isinstance(cell, str):
        if not _PLAIN_NUMBER.fullmatch(cell):
            return _BOOLEANS.get(cell.casefold(), cell)
        cell = float(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def position_of(label: object, known: tuple[Label, ...]) -> int:
    """Where a label stands among the known ones, however it is typed; else -1."""
    plain = _plain(label)
    if plain is None:
        return -1
    if plain in known:
        return known.index(plain)
    typed = [typed_label(item) for item in known]
    return typed.index(typed_label(plain)) if typed_label(plain) in typed else -1


def _mostly_numbers(column: pd.Series) -> bool:
    if types.is_bool_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if types.is_numeric_dtype(column.dtype):
        return True
    codes, cells = _distinct(column)
    numeric = np.array([_kind(typed_label(x)) != "bool" and _number(x) is not None for x in cells])
    return not cells or bool(numeric[codes[codes >= 0]].mean() > 0.5)


def _distinct(column: pd.Series) -> tuple[Ints, list[Label]]:
    """The distinct cells that are not blank, and each row's position among them, or -1."""
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"column {column.name!r} must hold one value a row: {error}") from error
    cells = [_plain(cell) for cell in uniques.tolist()]
    filled = np.array([x is not None and str(x).casefold() not in _MISSING for x in cells] + [0])
    renumbered = np.where(filled, np.cumsum(filled) - 1, -1)
    return renumbered[codes], [
        x for x, kept in zip(cells, filled, strict=False) if kept and x is not None
    ]


def _plain(cell: Any) -> Label | None:
    if isinstance(cell, str):
        return str(cell).strip()
    if isinstance(cell, np.generic):
        cell = cell.item()
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return None
    return cell if isinstance(cell, bool | int | float) else str(cell)


def _number(cell: Label) -> float | None:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return float(cell)
    return _BOOLEANS.get(cell.casefold())


def _kind(label: Label) -> str:
    return "bool" if isinstance(label, bool) else "text" if isinstance(label, str) else "number"
