"""Where each record ends, and what each kind of end pays.

A mark can be an event, which may stay on or turn blank in later rows. It can be a final status,
which is repeated on all of a patient's rows. Or it can be a date.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, follows
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.options import Reading
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.marks import Marks, marks_of, rows_named, status_columns
from offline_ggq.reading.selection import Selection
from offline_ggq.reading.timing import GAP, Timeline
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of, header_key

AFTER = "after the end"
_REPEATED = (
    "Some patients have the terminal mark on all their rows. It was read as their final status, "
    "and marks the last row only, in the reward too."
)
# With a larger share of the deaths outside every step, the risk is plainly understated.
_MANY_LATE = 0.5


class Endings(NamedTuple):
    """For each row: a `status` of 1 if terminal, 0 if not, NaN if unknown; and its kind of end.

    Attributes:
        kinds: Positions among the reading's ends, or -1.
        marked: The terminal rows that the table marks. A complete table has others too.
        after: The rows that follow a patient's end.
        premature: The rows whose status columns tell of the patient's future.
    """

    status: Floats
    kinds: Ints
    marked: Bools
    after: Bools
    premature: Bools
    notes: list[str]
    doubts: list[str]

    def prizes(self, reading: Reading) -> Floats:
        """What each row's end pays, or NaN."""
        return np.array([*reading.ends.values(), None], np.float64)[self.kinds]


def endings(
    frame: pd.DataFrame,
    reading: Reading,
    line: Timeline,
    rows: Selection,
    date_order: str | None,
    *,
    strict: bool,
) -> Endings:
    """For a table that is sorted as `line` is."""
    marks = marks_of(frame, reading, date_order, strict=strict)
    status, cut_short = marks.status, rows.cut_short[line.order]
    nowhere = np.zeros(len(frame), bool)
    found = Endings(status, marks.kinds, nowhere, nowhere, nowhere, [], [])
    early = (status == 1) & line.has_later
    acted = has_action(frame, reading) if early.any() or marks.dated else ~nowhere
    after = follows(status == 1, line.patient) if early.any() else nowhere
    if not rows.switches and (not early.any() or _is_final_status(status, line, acted & after)):
        # Those who were cut short lived to the rows that were set aside.
        premature = line.has_later | cut_short
        if (premature & (status == 1)).any():
            status[(premature & (status == 1)) | cut_short] = 0
            found = found._replace(premature=premature)
            found.notes.extend([_REPEATED] * bool(early.any()))
    else:
        if (revived := after & acted & (status == 0)).any():
            wrong = early & np.isin(line.patient, line.patient[revived])
            raise InputError(
                f"{rows_named(frame, wrong)}: {listing(reading.ends)} marks the visit terminal, "
                "yet the patient has later ones without the mark. An event that patients outlive "
                "belongs in the reward; or else leave the later rows out with where"
            )
        found = found._replace(after=after)
    if marks.dated:
        found = _with_dated_ends(found, marks, reading, line, cut_short)
    if not reading.complete and (count := np.count_nonzero(found.after & acted)):
        found.doubts.append(
            f"{count:,} rows have an action, but come after the patient's end in "
            f"{listing(reading.ends)}. They were set aside."
        )
    status[found.after] = 0
    found = found._replace(marked=status == 1)
    if reading.complete:
        is_last = ~(line.has_later | cut_short | found.after)
        status[:] = (status == 1) | is_last
    found.doubts.extend(_future_in_state(frame, reading, found))
    return found._replace(kinds=np.where(found.marked, found.kinds, -1))


def as_if_alive(
    frame: pd.DataFrame, reading: Reading, rows: Bools, alive: Bools, date_order: str | None
) -> pd.DataFrame:
    """In those rows, the status columns say what they most often say in the `alive` ones."""
    frame = frame.copy(deep=False)
    for name in status_columns(frame, reading):
        column = column_of(frame, name)
        if dates.dates_in(column, date_order) is not None or not alive.any():
            usual = False if column.dtype == bool else 0 if column.dtype.kind in "iu" else None
        else:
            codes, cells = pd.factorize(column[alive], use_na_sentinel=False)
            usual = cells[int(np.bincount(codes).argmax())]
        frame[name] = column.mask(rows, usual)
    return frame


def _is_final_status(status: Floats, line: Timeline, acts_later: Bools) -> bool:
    marked_last = (np.bincount(line.patient, (status == 1) & ~line.has_later) > 0)[line.patient]
    never_clear = (np.bincount(line.patient, status == 0) == 0)[line.patient]
    return bool(acts_later.any() and (marked_last & never_clear)[status == 1].all())


def _with_dated_ends(
    found: Endings, marks: Marks, reading: Reading, line: Timeline, cut_short: Bools
) -> Endings:
    """The first date of each patient ends the row in whose step it falls."""
    each = pd.DataFrame(marks.dated).groupby(line.patient).transform("min").fillna(np.inf)
    days, kinds = each.to_numpy().min(axis=1), each.to_numpy().argmin(axis=1)
    if np.isfinite(days).any() and line.times.max() < days.min() - 2 * np.ptp(line.times) - 365:
        raise InputError(
            f"terminal holds dates, so {reading.time!r} must hold dates too; or else give a "
            "condition, such as terminal='not blank(death_date)'"
        )
    steps = np.ones(len(days)) if line.elapsed is None else line.elapsed
    if reading.stop is not None:
        after = (line.times > days) | ((line.times == days) & (line.place > 0))
        reach = steps * line.interval * (1 + 1e-9)
    else:
        after = line.times > days
        is_whole = (reading.gaps != "break" or reading.complete) & ~cut_short
        reach = np.where(is_whole, np.inf, GAP * line.interval)
    after |= found.after
    is_last = ~after & (~line.has_later | np.roll(after, -1)) & (found.status != 1)
    ends = is_last & np.isfinite(days) & (days - line.times <= reach)
    found.status[ends] = 1
    found.kinds[ends] = np.array([*map([*reading.ends].index, marks.dated)])[kinds[ends]]
    if late := np.count_nonzero(is_last & np.isfinite(days) & ~ends & ~cut_short):
        text = (
            f"{late:,} of {late + ends.sum():,} dates in {listing(marks.dated)} fall after the "
            "patient's last step, and count as the end of follow-up. If patients stop coming as "
            "they grow ill, that understates the risk; from_events keeps them until they die."
        )
        is_many = late > _MANY_LATE * (late + ends.sum())
        (found.doubts if is_many else found.notes).append(text)
    return found._replace(after=after, premature=found.premature | (found.status != 1))


def _future_in_state(frame: pd.DataFrame, reading: Reading, found: Endings) -> list[str]:
    state = {*map(header_key, [*reading.state, *reading.lags])}
    names = [x for x in status_columns(frame, reading) if header_key(x) in state]
    if not (found.premature.any() and names):
        return []
    if all(columns.blanks(column_of(frame, x))[found.premature].all() for x in names):
        return []
    return [f"The state holds {listing(names)}, which tells how the patient ended. Remove it."]
