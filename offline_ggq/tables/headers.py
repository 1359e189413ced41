"""A table's columns and rows: how many there may be, their names, and which row is the header."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from offline_ggq.base.errors import InputError, listing, unknown

# A table is read whole, so these bound its memory. A larger cohort goes into Parquet parts.
MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 2 * 1024**3, 20_000, 50_000_000
# A title and its notes take fewer lines than this, so the header is looked for no further down.
LINES_SEARCHED = 50
# How well a row serves as the header: how many wanted names it has, and then how many names.
Score = tuple[int, int]
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff]")


def check_shape(rows: int, columns: int) -> None:
    """Refuses a table with too many rows or columns."""
    if rows > MOST_ROWS:
        advice = "pass a folder of Parquet parts"
        raise InputError(f"the table has {rows:,} rows, and the limit is {MOST_ROWS:,}; {advice}")
    if columns > MOST_COLUMNS:
        raise InputError(f"the table has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")


def folded(text: str) -> str:
    """Text without regard to letter case, spacing or the way that its accents are encoded."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return " ".join(text.casefold().split())


def header_key(name: object) -> str:
    """A name without regard to letter case, or to spaces against underscores."""
    return folded(str(name)).replace(" ", "_")


def header_keys(names: Iterable[object]) -> set[str]:
    """The names in the form in which they are compared."""
    return {*map(header_key, names)}


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[Score, int]:
    """The best score among the rows, and the first row that has it."""
    keys, names = header_keys(wanted), [header_keys(x) - {""} for x in rows[:LINES_SEARCHED]]
    scores = [(len(x & keys), len(x)) for x in names] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def matching(frame: pd.DataFrame, name: Any) -> list[Any]:
    """The columns with exactly that name, or else with one spelt alike."""
    exact, key = [x for x in frame.columns if x == name], header_key(name)
    return exact or [x for x in frame.columns if header_key(x) == key]


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The one column that `matching` finds."""
    matches: list[str] = matching(frame, name)
    if not matches:
        raise unknown("column", name, frame.columns)
    if len(matches) > 1:
        raise InputError(f"the table has more than one column called {name!r}: {listing(matches)}")
    return frame[matches[0]]


def columns_among(frame: pd.DataFrame, names: Iterable[Any]) -> list[pd.Series]:
    """Those of the named columns that the table has, each once."""
    present = (column_of(frame, name) for name in names if matching(frame, name))
    return [*{column.name: column for column in present}.values()]


def without_captions(
    frame: pd.DataFrame, ids: Sequence[str], times: Sequence[str], *, keep_blank: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Less a first or last row that names no patient and no time; and a note on each such row.

    With `keep_blank`, a row stays if those cells are empty, since it may be an event.
    """
    notes, roles = [], [columns_among(frame, names) for names in (ids, times)]
    for edge in (0, -1) if len(frame) > 2 and roles[0] else ():
        who, when = ("".join(str(y) for x in xs for y in x.iloc[[edge]].dropna()) for xs in roles)
        nobody = who.strip().casefold() in ("", "nan", "none", "-", "total", "totals", "sum")
        if nobody and not any(map(str.isdigit, when)) and (who + when or not keep_blank):
            notes.append(f"Skipped row {frame.index[edge]}, which holds units or totals.")
            frame = frame.iloc[1:] if edge == 0 else frame.iloc[:-1]
    return frame, notes


def in_order_of(rows: pd.DataFrame, answer: Any, what: str) -> Any:
    """A Series or a DataFrame is aligned on its index. Anything else is taken as it comes."""
    if not isinstance(answer, pd.Series | pd.DataFrame) or answer.index.equals(rows.index):
        return answer
    same_rows = len(answer) == len(rows) and bool(rows.index.isin(answer.index).all())
    if not (same_rows and rows.index.is_unique):
        rule = f"{what} must have the index of the {len(rows):,} rows that it is for, each once"
        problem = f"got {len(answer):,} rows with another index"
        raise InputError(f"{rule}; {problem}. Return an array to go by position")
    return answer.reindex(rows.index)
