"""What a table's columns say about ends, row by row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.reading.expressions import Evaluator, columns_in, expression_in
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of, header_key, matching

_VITAL_STATUS = {"alive": 0, "censored": 0, "dead": 1, "died": 1, "deceased": 1}


class Marks(NamedTuple):
    """For each row: a `status` of 1 if terminal, 0 if not, NaN if unknown; and its kind of end.

    A kind is a position among the reading's ends, or -1.
    `dated` has, for each column of dates among the ends, its days. Those mark no row yet.
    """

    status: Floats
    kinds: Ints
    dated: dict[str, Floats]


def marks_of(
    frame: pd.DataFrame, reading: Reading, date_order: str | None, *, strict: bool
) -> Marks:
    found = Marks(np.zeros(len(frame)), np.full(len(frame), -1), {})
    for kind, condition in enumerate(reading.ends):
        if (days := _days(frame, condition, date_order)) is not None:
            found.dated[condition] = days
            continue
        marks = _marks(frame, condition, reading, date_order, strict)
        if (both := (marks == 1) & (found.status == 1)).any():
            raise InputError(
                f"{rows_named(frame, both)} meets {condition!r} and another kind of end as well; "
                "make the conditions in terminal exclude each other"
            )
        found.status[:] = np.where((marks == 1) | (found.status == 1), 1, marks + found.status)
        found.kinds[marks == 1] = kind
    return found


def rows_named(frame: pd.DataFrame, faulty: np.ndarray) -> str:
    """The first of some rows, and how many more there are."""
    others = int(faulty.sum()) - 1
    return f"row {frame.index[int(faulty.argmax())]}" + f" (and {others:,} more)" * (others > 0)


def status_columns(frame: pd.DataFrame, reading: Reading) -> list[str]:
    """The columns that the ends are read from, other than the row's own times."""
    times = [header_key(x) for x in (reading.time, reading.stop)]
    names = [x for text in reading.ends for x in columns_in(frame, text) if matching(frame, x)]
    own = [str(column_of(frame, x).name) for x in names if header_key(x) not in times]
    return [*dict.fromkeys(own)]


def _days(frame: pd.DataFrame, condition: str, date_order: str | None) -> Floats | None:
    if expression_in(frame, condition) is not None:
        return None
    column = column_of(frame, condition)
    if column.dtype.kind != "M" and (numbers := columns.plain_numbers(column)) is not None:
        return dates.packed_days(numbers)
    return dates.dates_in(column, date_order)


def _marks(
    frame: pd.DataFrame, condition: str, reading: Reading, date_order: str | None, strict: bool
) -> Floats:
    if (tree := expression_in(frame, condition)) is not None:
        marks = Evaluator(frame, "terminal", strict=strict, date_order=date_order).truth(tree)
        # A column that is filled only at an event says no with its blanks. So does a time of
        # death, which is told by its being compared with the row's own.
        names = [x for x in columns_in(frame, condition) if matching(frame, x)]
        is_timed = {*map(header_key, names)} & {*map(header_key, (reading.time, reading.stop))}
        sparse = all(columns.blanks(column_of(frame, x)).mean() > 0.5 for x in names)
        return np.nan_to_num(marks) if sparse or is_timed else marks
    try:
        marks = columns.flags(column_of(frame, condition), _VITAL_STATUS)
    except InputError as error:
        raise InputError(
            f'{error}; give a condition, such as terminal="{condition} == 2"'
        ) from error
    # A column that never says no says it with its blanks.
    return marks if (marks == 0).any() else np.nan_to_num(marks)
