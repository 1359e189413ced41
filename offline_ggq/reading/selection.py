"""The rows that become visits: those that meet `where`, and have a time."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.reading.endings import marks_of
from offline_ggq.reading.expressions import Evaluator, expression_in
from offline_ggq.reading.timing import id_texts, times_of
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of

EXCLUDED, UNDATED = "excluded by where", "missing time"


class Selection(NamedTuple):
    """`cut_short` marks the kept rows of patients who have a later row that was not kept."""

    frame: pd.DataFrame
    times: Floats
    cut_short: Bools
    set_aside: dict[str, int]
    doubts: list[str]


def selected(
    frame: pd.DataFrame, reading: Reading, date_order: str | None, *, strict: bool
) -> Selection:
    wanted, when = meets(frame, reading.where, strict=strict), column_of(frame, reading.time)
    times = np.full(len(frame), np.nan)
    if not wanted.all():
        # An excluded row, such as an unscheduled visit, need not have a time that can be read.
        with suppress(InputError):
            times[:] = times_of(when, date_order)
    if wanted.any() and np.isnan(times[wanted]).any():
        times[wanted] = times_of(when[wanted], date_order)
    kept = wanted & ~np.isnan(times)
    if kept.all():
        return Selection(frame, times, ~kept, {}, [])
    if strict and not kept.any():
        why = (
            f"has a time in {reading.time!r}" if wanted.any() else f"meets where={reading.where!r}"
        )
        raise InputError(f"no row {why}")
    patients = id_texts(column_of(frame, reading.id)).to_numpy()
    last, last_kept = (
        pd.Series(x).groupby(patients, dropna=False).transform("max").to_numpy()
        for x in (times, np.where(kept, times, np.nan))
    )
    set_aside = {EXCLUDED: int(np.sum(~wanted)), UNDATED: int(np.sum(wanted & ~kept))}
    doubts = _lost_ends(frame, reading, kept, patients, ~np.isnan(last_kept))
    return Selection(frame[kept], times[kept], (last > last_kept)[kept], set_aside, doubts)


def meets(frame: pd.DataFrame, condition: str | None, *, strict: bool) -> Bools:
    if condition is None:
        return np.ones(len(frame), bool)
    if (tree := expression_in(frame, condition)) is None:
        return np.asarray(columns.flags(column_of(frame, condition)) == 1)
    return np.asarray(Evaluator(frame, "where", strict=strict).truth(tree) == 1)


def _lost_ends(
    frame: pd.DataFrame, reading: Reading, kept: Bools, patients: np.ndarray, enrolled: Bools
) -> list[str]:
    """Setting aside the row of a death, but not the patient's others, hides that death."""
    try:
        ends = marks_of(frame, reading, strict=False).status == 1
    except InputError:
        return []
    seen, lost = set(patients[ends & kept]), set(patients[ends & ~kept & enrolled])
    if len(lost - seen) <= 0.1 * len(lost | seen):
        return []
    return [
        f"The terminal rows of {len(lost - seen):,} of {len(lost | seen):,} patients have no "
        "time or do not meet where, while their other rows count. Unless follow-up is meant to end "
        "before them, the fit will understate the risk."
    ]
