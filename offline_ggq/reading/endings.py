"""Where each record ends, and what each kind of end pays.

A mark can be an event, which may stay on or turn blank in later rows. It can be a final status,
which is repeated on all of a patient's rows. Or it can be a date.
"""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, follows
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.options import Reading
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.draft import Draft
from offline_ggq.reading.expressions import columns_in, expression_in
from offline_ggq.reading.timing import GAP, Timeline
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import columns_among, header_key, header_keys

_REPEATED = (
    "Some patients have the terminal mark on all their rows. It was read as their final status, "
    "and marks the last row only, in the reward too."
)
# With a larger share of the deaths outside every step, the risk is plainly understated.
_MANY_LATE = 0.5
VITAL_STATUS = {"alive": 0, "censored": 0, "dead": 1, "died": 1, "deceased": 1}


class Endings:
    """For each row: a `status` of 1 if terminal, 0 if not, NaN if unknown; and its kind of end.

    Attributes:
        kinds: Positions among the reading's ends, or -1.
        after: The rows that follow a patient's end.
        premature: The rows whose status columns tell of the patient's future.
        dated: For each column of dates among the ends, its days.
        blank: The rows whose marks are blank.
        lost: The rows that the option `censored` marks.
    """

    def __init__(self, size: int) -> None:
        self.status: Floats = np.zeros(size)
        self.kinds: Ints = np.full(size, -1)
        self.after: Bools = np.zeros(size, bool)
        self.premature: Bools = np.zeros(size, bool)
        self.dated: dict[str, Floats] = {}
        self.blank: Bools = np.zeros(size, bool)
        self.lost: Bools = np.zeros(size, bool)

    @property
    def marked(self) -> Bools:
        """The terminal rows that the table marks. A complete table has others too."""
        return self.kinds >= 0

    def terminal_rewards(self, reading: Reading) -> Floats:
        """What each row's end pays, or NaN."""
        return np.array([*reading.ends.values(), None], np.float64)[self.kinds]


def marks_of(draft: Draft) -> Endings:
    """What each row says by itself. Columns of dates mark no row yet."""
    ends = Endings(len(draft.frame))
    for kind, condition in enumerate(draft.reading.ends):
        if (days := _days(draft, condition)) is not None:
            ends.dated[condition] = days
            continue
        marks = _marks(draft, condition)
        if (both := (marks == 1) & ends.marked).any():
            raise InputError(
                f"{columns.rows_named(draft.frame, both)} meets {condition!r} and another kind of "
                "end as well; make the conditions in terminal exclude each other"
            )
        ends.kinds[marks == 1] = kind
        ends.status = np.where(ends.marked, 1, marks + ends.status)
    return ends


def endings(draft: Draft, line: Timeline, cut_short: Bools, *, are_events: bool) -> Endings:
    """For a table that is sorted as `line` is. `Selection` explains the other two arguments."""
    reading, ends = draft.reading, marks_of(draft)
    status = ends.status
    early = (status == 1) & line.has_later
    acted = has_action(draft) if early.any() or ends.dated else np.ones(len(status), bool)
    after = follows(status == 1, line.patient) if early.any() else ends.after
    if not are_events and (not early.any() or _is_final_status(status, line, acted & after)):
        # Those who were cut short lived to the rows that were set aside.
        premature = line.has_later | cut_short
        if (premature & (status == 1)).any():
            status[(premature & (status == 1)) | cut_short] = 0
            ends.premature = premature
            draft.notes += [_REPEATED] * bool(early.any())
    elif (revived := after & acted & (status == 0)).any():
        wrong = early & np.isin(line.patient, line.patient[revived])
        raise InputError(
            f"{columns.rows_named(draft.frame, wrong)}: {listing(reading.ends)} marks the visit "
            "terminal, yet the patient has later ones without the mark. An event that patients "
            "outlive belongs in the reward; or else leave the later rows out with where"
        )
    else:
        ends.after = after
    if ends.dated:
        _add_dated_ends(draft, line, ends, cut_short)
    if not reading.complete and (count := np.count_nonzero(ends.after & acted)):
        draft.doubts.append(
            f"{count:,} rows have an action, but come after the patient's end in "
            f"{listing(reading.ends)}. They were set aside."
        )
    if reading.censored is not None:
        _censor(draft, line, ends)
    status[ends.after] = 0
    ends.kinds[status != 1], ends.blank = -1, np.isnan(status)
    if reading.complete:
        status[:] = (status == 1) | ~(line.has_later | cut_short | ends.after | ends.lost)
    state = header_keys([*reading.state, *reading.lags])
    names = [x for x in draft.status_columns() if header_key(x) in state]
    are_hidden = (columns.blanks(draft.column(x))[ends.premature].all() for x in names)
    if ends.premature.any() and not all(are_hidden):
        draft.doubts.append(
            f"The state holds {listing(names)}, which tells how the patient ended. Remove it."
        )
    return ends


def _censor(draft: Draft, line: Timeline, ends: Endings) -> None:
    """Death must not decide whether a row counts, so a censored row shows no end either."""
    marks = np.nan_to_num(draft.flags("censored", draft.reading.censored))
    is_final = _is_final_status(marks, line, follows(marks == 1, line.patient) & has_action(draft))
    ends.lost = (marks == 1) & ~(is_final & line.has_later)
    if (both := ends.lost & (ends.status == 1)).any():
        draft.doubts.append(
            f"{both.sum():,} terminal rows are marked as censored too, so their ends do not count."
        )
    ends.status[both], ends.premature = 0, ends.premature | both


def as_if_alive(draft: Draft, rows: Bools, alive: Bools) -> pd.DataFrame:
    """In those rows, the status columns say what they most often say in the `alive` ones."""
    frame = draft.frame.copy(deep=False)
    for column in map(draft.column, draft.status_columns()):
        if dates.dates_in(column, draft.date_order) is not None or not alive.any():
            usual = False if column.dtype == bool else 0 if column.dtype.kind in "iu" else None
        else:
            codes, cells = pd.factorize(column[alive], use_na_sentinel=False)
            usual = cells[int(np.bincount(codes).argmax())]
        frame[column.name] = column.mask(rows, usual)
    return frame


def _days(draft: Draft, condition: str) -> Floats | None:
    if expression_in(draft.frame, condition) is not None:
        return None
    if (numbers := columns.plain_numbers(column := draft.column(condition))) is not None:
        return dates.packed_days(numbers)
    return dates.dates_in(column, draft.date_order)


def _marks(draft: Draft, condition: str) -> Floats:
    if expression_in(draft.frame, condition) is not None:
        marks = draft.flags("terminal", condition)
        # A column that is filled only at an event says no with its blanks. So does a time of
        # death, which is told by its being compared with the row's own.
        used = columns_among(draft.frame, columns_in(draft.frame, condition))
        times = header_keys([draft.reading.time, draft.reading.stop])
        is_timed = any(header_key(x.name) in times for x in used)
        is_sparse = all(columns.blanks(x).mean() > 0.5 for x in used)
        return np.nan_to_num(marks) if is_sparse or is_timed else marks
    try:
        marks = columns.flags(draft.column(condition), VITAL_STATUS)
    except InputError as error:
        advice = f'give a condition, such as terminal="{condition} == 2"'
        raise InputError(f"{error}; {advice}") from error
    # A column that never says no says it with its blanks.
    return marks if (marks == 0).any() else np.nan_to_num(marks)


def _is_final_status(status: Floats, line: Timeline, acts_later: Bools) -> bool:
    marked_last = (np.bincount(line.patient, (status == 1) & ~line.has_later) > 0)[line.patient]
    never_clear = (np.bincount(line.patient, status == 0) == 0)[line.patient]
    return bool(acts_later.any() and (marked_last & never_clear)[status == 1].all())


def _add_dated_ends(draft: Draft, line: Timeline, ends: Endings, cut_short: Bools) -> None:
    """The first date of each patient ends the row in whose step it falls."""
    reading = draft.reading
    each = pd.DataFrame(ends.dated).groupby(line.patient).transform("min").fillna(np.inf)
    days, kinds = each.to_numpy().min(axis=1), each.to_numpy().argmin(axis=1)
    if np.isfinite(days).any() and line.times.max() < days.min() - 2 * np.ptp(line.times) - 365:
        raise InputError(
            f"terminal holds dates, so {reading.time!r} must hold dates too; or else give a "
            "condition, such as terminal='not blank(death_date)'"
        )
    if reading.stop is not None and line.elapsed is not None:
        after = (line.times > days) | ((line.times == days) & (line.place > 0))
        reach = line.elapsed * line.interval * (1 + 1e-9)
    else:
        after = line.times > days
        is_whole = (reading.gaps != "break" or reading.complete) & ~cut_short
        reach = np.where(is_whole, np.inf, GAP * line.interval)
    after |= ends.after
    is_last = ~after & (~line.has_later | np.roll(after, -1)) & (ends.status != 1)
    fatal = is_last & np.isfinite(days) & (days - line.times <= reach)
    ends.status[fatal] = 1
    ends.kinds[fatal] = np.array([*map([*reading.ends].index, ends.dated)])[kinds[fatal]]
    if late := np.count_nonzero(is_last & np.isfinite(days) & ~fatal & ~cut_short):
        are_many = late > _MANY_LATE * (late + fatal.sum())
        (draft.doubts if are_many else draft.notes).append(
            f"{late:,} of {late + fatal.sum():,} dates in {listing(ends.dated)} fall after the "
            "patient's last step, and count as the end of follow-up. If patients stop coming as "
            "they grow ill, that understates the risk; from_events keeps them until they die."
        )
    ends.after, ends.premature = after, ends.premature | (ends.status != 1)
