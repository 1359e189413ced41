"""The rows that become visits: those that meet `where`, have a time, and are not repeated."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.reading.draft import Draft
from offline_ggq.reading.endings import marks_of
from offline_ggq.reading.expressions import expression_in
from offline_ggq.reading.timing import id_texts, times_of
from offline_ggq.tables import columns

EXCLUDED, UNDATED, REPEATED = "excluded by where", "missing time", "duplicate"


class Selection(NamedTuple):
    """The rows that were kept.

    Attributes:
        cut_short: Marks those of patients who have a later row that was not kept.
        are_events: Whether rows were left out of a table in which some patient is first not
            marked terminal and then marked. The marks are then events, and no final status, though
            the kept rows alone may not show it.
    """

    times: Floats
    cut_short: Bools
    are_events: bool


def select_rows(draft: Draft) -> Selection:
    """Takes the other rows out of the draft, and counts them."""
    reading, wanted = draft.reading, meets_where(draft)
    when = draft.column(reading.time)
    times = np.full(len(when), np.nan)
    if not wanted.all():
        # An excluded row, such as an unscheduled visit, need not have a time that can be read.
        with suppress(InputError):
            times[:] = times_of(when, draft.date_order)
    if np.isnan(times[wanted]).any():
        times[wanted] = times_of(when[wanted], draft.date_order)
    kept = wanted & ~np.isnan(times)
    if draft.settling and not wanted.any():
        raise InputError(f"no row meets where={reading.where!r}")
    if draft.settling and not kept.any():
        raise InputError(f"no row has a time in {reading.time!r}")
    if kept.all() and reading.duplicates == "error":
        return Selection(times, ~kept, are_events=False)
    who = draft.column(reading.id)
    patients = pd.factorize(who if who.dtype.kind in "iuf" else id_texts(who))[0] + 1
    set_aside = {EXCLUDED: int(np.sum(~wanted)), UNDATED: int(np.sum(wanted & ~kept))}
    if reading.duplicates != "error":
        visits = pd.DataFrame({"patient": patients[kept], "time": times[kept]})
        repeated = visits.duplicated(keep="first" if reading.duplicates == "first" else "last")
        set_aside[REPEATED] = int(repeated.sum())
        kept[kept] = ~repeated.to_numpy()
    if kept.all():
        return Selection(times, ~kept, are_events=False)
    status = np.full(len(kept), np.nan)
    # Nor need an excluded row have a mark that can be read.
    with suppress(InputError):
        status = marks_of(replace(draft, settling=False)).status
    first_clear = -_latest(-times, status == 0, patients)
    are_events = bool(np.any((status == 1) & (times > first_clear)))
    last_kept = _latest(times, kept, patients)
    cut_short = _latest(times, ~kept, patients) > last_kept
    draft.doubts += _lost_ends(status == 1, kept, patients, np.isfinite(last_kept))
    draft.frame, draft.set_aside = draft.frame[kept], set_aside
    return Selection(times[kept], cut_short[kept], are_events)


def meets_where(draft: Draft) -> Bools:
    """The rows that meet the option `where`."""
    if (condition := draft.reading.where) is None:
        return np.ones(len(draft.frame), bool)
    if (tree := expression_in(draft.frame, condition)) is None:
        return np.asarray(columns.flags(draft.column(condition)) == 1)
    return np.asarray(draft.evaluator("where").truth(tree) == 1)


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
