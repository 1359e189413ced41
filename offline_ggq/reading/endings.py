"""Which rows are terminal, and what each kind of end pays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.options import Reading
from offline_ggq.reading.expressions import Evaluator, columns_in, expression_in
from offline_ggq.reading.timing import Timeline
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching

_VITAL_STATUS = {"alive": 0, "censored": 0, "dead": 1, "died": 1, "deceased": 1}
_REPEATED = (
    "Some patients have the terminal mark on all their rows. It was read as their final status, "
    "and marks the last row only."
)


class Endings(NamedTuple):
    """For each row: a `status` of 1 if terminal, 0 if not, NaN if unknown; and its end's prize."""

    status: Floats
    prizes: Floats
    notes: tuple[str, ...] = ()


def marks_of(frame: pd.DataFrame, reading: Reading, *, strict: bool) -> Endings:
    """As the table has them, row by row."""
    status, prizes = np.zeros(len(frame)), np.full(len(frame), np.nan)
    for condition, prize in reading.ends.items():
        marks = _marks(frame, condition, strict)
        if (both := (marks == 1) & (status == 1)).any():
            row = frame.index[int(both.argmax())]
            raise InputError(f"row {row} meets {condition!r} and another kind of end as well")
        status = np.where((marks == 1) | (status == 1), 1, marks + status)
        prizes[marks == 1] = np.nan if prize is None else prize
    return Endings(status, prizes)


def endings(
    frame: pd.DataFrame, reading: Reading, line: Timeline, cut_short: Bools, *, strict: bool
) -> Endings:
    """For a sorted table. `cut_short` marks the rows of patients whose last rows were set aside."""
    status, prizes, _ = marks_of(frame, reading, strict=strict)
    marked = status == 1
    if (early := marked & line.has_later).any():
        throughout = (np.bincount(line.patient, status == 0) == 0)[line.patient]
        throughout &= (np.bincount(line.patient, marked & ~line.has_later) > 0)[line.patient]
        if (wrong := early & ~throughout).any():
            raise InputError(
                f"row {frame.index[int(wrong.argmax())]}: {listing(reading.ends)} marks the visit "
                "terminal, yet the patient has later ones. If the mark stays on after the event, "
                "drop the later rows"
            )
        status[early] = 0
    # Such a patient lived to the rows that were set aside.
    status[cut_short] = 0
    if reading.complete:
        status = np.where(line.has_later | cut_short, 0.0, 1.0)
    return Endings(status, np.where(status == 1, prizes, np.nan), (_REPEATED,) * bool(early.any()))


def _marks(frame: pd.DataFrame, condition: str, strict: bool) -> Floats:
    if (tree := expression_in(frame, condition)) is not None:
        marks = Evaluator(frame, "terminal", strict=strict).truth(tree)
        # A column that is filled only at an event says no with its blanks.
        names = [x for x in columns_in(frame, condition) if matching(frame, x)]
        sparse = all(columns.blanks(column_of(frame, x)).mean() > 0.5 for x in names)
        return np.nan_to_num(marks) if sparse else marks
    column = column_of(frame, condition)
    if not pd.api.types.is_numeric_dtype(column.dtype):
        status = column.astype(str).str.strip().str.casefold().map(_VITAL_STATUS)
        if status.notna().any():
            column = column.astype(object).mask(status.notna().to_numpy(), status.to_numpy())
            column.attrs = {}
    try:
        marks = columns.flags(column)
    except InputError as error:
        raise InputError(
            f'{error}; give a condition, such as terminal="{condition} == 2"'
        ) from error
    # A column that never says no says it with its blanks.
    return marks if (marks == 0).any() else np.nan_to_num(marks)
