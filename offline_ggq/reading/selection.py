"""The rows that become visits: those that meet `where`, have a time, and are not repeated."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.reading.expressions import Evaluator, expression_in
from offline_ggq.reading.marks import marks_of
from offline_ggq.reading.timing import id_texts, times_of
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of

EXCLUDED, UNDATED, REPEATED = "excluded by where", "missing time", "duplicate"


class Selection(NamedTuple):
    """The rows that were kept.

    Attributes:
        cut_short: Marks those of patients who have a later row that was not kept.
        switches: Whether rows were left out of a table in which some patient is first not marked
            terminal and then marked. The marks are then events, and no final status, though the
            kept rows alone may not show it.
    """

    frame: pd.DataFrame
    times: Floats
    cut_short: Bools
    switches: bool
    set_aside: dict[str, int]
    doubts: list[str]


def selected(
    frame: pd.DataFrame, reading: Reading, date_order: str | None, *, strict: bool
) -> Selection:
    wanted = meets(frame, reading.where, date_order, strict=strict)
    when = column_of(frame, reading.time)
    times = np.full(len(frame), np.nan)
    if not wanted.all():
        # An excluded row, such as an unscheduled visit, need not have a time that can be read.
        with suppress(InputError):
            times[:] = times_of(when, date_order)
    if wanted.any() and np.isnan(times[wanted]).any():
        times[wanted] = times_of(when[wanted], date_order)
    kept = wanted & ~np.isnan(times)
    if strict and not kept.any():
        why = (
            f"has a time in {reading.time!r}" if wanted.any() else f"meets where={reading.where!r}"
        )
        raise InputError(f"no row {why}")
    if kept.all() and reading.duplicates == "error":
        return Selection(frame, times, ~kept, False, {}, [])
    who = column_of(frame, reading.id)
    patients = pd.factorize(who if who.dtype.kind in "iuf" else id_texts(who))[0] + 1
    set_aside = {EXCLUDED: int(np.sum(~wanted)), UNDATED: int(np.sum(wanted & ~kept))}
    if reading.duplicates != "error":
        visits = pd.DataFrame({"patient": patients[kept], "time": times[kept]})
        repeated = visits.duplicated(keep="first" if reading.duplicates == "first" else "last")
        set_aside[REPEATED] = int(repeated.sum())
        kept[kept] = ~repeated.to_numpy()
    if kept.all():
        return Selection(frame, times, ~kept, False, {}, [])
    status = _status(frame, reading, date_order)
    first_clear = -_latest(-times, status == 0, patients)
    switches = bool(np.any((status == 1) & (times > first_clear)))
    last_kept = _latest(times, kept, patients)
    cut_short = _latest(times, ~kept, patients) > last_kept
    doubts = _lost_ends(status == 1, kept, patients, np.isfinite(last_kept))
    return Selection(frame[kept], times[kept], cut_short[kept], switches, set_aside, doubts)


def meets(
    frame: pd.DataFrame, condition: str | None, date_order: str | None, *, strict: bool
) -> Bools:
    if condition is None:
        return np.ones(len(frame), bool)
    if (tree := expression_in(frame, condition)) is None:
        return np.asarray(columns.flags(column_of(frame, condition)) == 1)
    truth = Evaluator(frame, "where", strict=strict, date_order=date_order).truth(tree)
    return np.asarray(truth == 1)


def _status(frame: pd.DataFrame, reading: Reading, date_order: str | None) -> Floats:
    """An excluded row need not have a mark that can be read."""
    with suppress(InputError):
        return marks_of(frame, reading, date_order, strict=False).status
    return np.full(len(frame), np.nan)


def _latest(times: Floats, among: Bools, patients: Ints) -> Floats:
    """For each row, the last time among those rows of its patient."""
    latest = np.full(patients.max(initial=0) + 1, -np.inf)
    np.fmax.at(latest, patients[among], times[among])
    return latest[patients]


def _lost_ends(ends: Bools, kept: Bools, patients: Ints, enrolled: Bools) -> list[str]:
    """Setting aside the row of a death, but not the patient's others, hides that death."""
    seen, lost = set(patients[ends & kept]), set(patients[ends & ~kept & enrolled])
    if len(lost - seen) <= 0.1 * len(lost | seen):
        return []
    return [
        f"The terminal rows of {len(lost - seen):,} of {len(lost | seen):,} patients have no "
        "time, are duplicates or do not meet where, while their other rows count. Unless follow-up "
        "is meant to end before them, the fit will understate the risk."
    ]
