"""Which rows make up each patient's record, and where and how that record ends.

A row counts if it meets `where`, has a time, and is not repeated. The mark of an end can be an
event, which may stay on or turn blank in later rows. It can be a final status, which is repeated on
all of a patient's rows. Or it can be a date.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, follows
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import NOTABLE_SHARE
from offline_ggq.data.options import Reading
from offline_ggq.data.visits import EXCLUDED, REPEATED
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.draft import GAP, Draft, Timeline, extreme_times, numbered_ids
from offline_ggq.reading.expressions import columns_in, expression_in
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import columns_among, header_key, header_keys

_FINAL_STATUS = (
    "Some patients have the terminal mark on all their rows. It was read as their final status, "
    "and marks the last row only, in the reward too."
)
# The words of a column of vital status, as marks of an end.
VITAL_STATUS = {"alive": 0, "censored": 0, "dead": 1, "died": 1, "deceased": 1}


def select_rows(draft: Draft) -> tuple[Floats, Bools, bool]:
    """Takes the rows that do not count out of the draft, and counts them.

    Returns:
        times: Those of the rows that were kept.
        cut_short: Marks the kept rows of patients who have a later row that was not kept.
        are_events: Whether rows were left out of a table in which some patient is first not
            marked terminal and then marked. The marks are then events, and no final status, though
            the kept rows alone may not show it.
    """
    reading, wanted = draft.reading, meets_where(draft)
    who, when = draft.column(reading.id), draft.column(reading.time)
    times = np.full(len(when), np.nan)
    if not wanted.all():
        # An excluded row, such as an unscheduled visit, need not have a time that can be read.
        with suppress(InputError):
            times[:] = draft.times()
    if np.isnan(times[wanted]).any():
        times[wanted] = dates.times_of(when[wanted], draft.date_order)
    kept = wanted & ~np.isnan(times)
    if draft.settling and not wanted.any():
        raise InputError(f"no row meets where={reading.where!r}")
    if draft.settling and not kept.any():
        raise InputError(f"no row has a time in {reading.time!r}")
    set_aside = {EXCLUDED: int(np.sum(~wanted)), "missing time": int(np.sum(wanted & ~kept))}
    if reading.duplicates != "error":
        visits = pd.MultiIndex.from_arrays([numbered_ids(who)[0][kept], times[kept]])
        repeated = visits.duplicated(keep="first" if reading.duplicates == "first" else "last")
        set_aside[REPEATED], kept[kept] = int(repeated.sum()), ~repeated
    if kept.all():
        return times, ~kept, False
    patients, status = numbered_ids(who)[0] + 1, np.full(len(kept), np.nan)
    # Nor need an excluded row have a mark that can be read.
    with suppress(InputError):
        status = marks_of(replace(draft, settling=False)).status
    alive, size = status == 0, patients.max() + 1
    first_alive = extreme_times(patients[alive], times[alive], size)[patients]
    are_events = bool(np.any((status == 1) & (times > first_alive)))
    last_kept = extreme_times(patients[kept], times[kept], size, last=True)[patients]
    cut_short = extreme_times(patients[~kept], times[~kept], size, last=True)[patients] > last_kept
    # Setting aside the row of a death, but not the patient's others, hides that death.
    ended = set(patients[(status == 1) & np.isfinite(last_kept)])
    if len(hidden := ended - set(patients[(status == 1) & kept])) > NOTABLE_SHARE * len(ended):
        draft.doubts.append(
            f"The terminal rows of {len(hidden):,} of {len(ended):,} patients have no time, are "
            "duplicates or do not meet where, while their other rows count. Unless follow-up is "
            "meant to end before them, the fit will understate the risk."
        )
    draft.frame, draft.set_aside = draft.frame[kept], set_aside
    return times[kept], cut_short[kept], are_events


def meets_where(draft: Draft) -> Bools:
    """The rows that meet the option `where`."""
    if draft.reading.where is None:
        return np.ones(len(draft.frame), bool)
    return np.asarray(draft.flags("where", draft.reading.where) == 1)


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
        self.dated: dict[str, Floats] = {}
        self.after, self.premature, self.blank, self.lost = np.zeros((4, size), bool)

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
        if expression_in(draft.frame, condition) is not None:
            marks = _marks_of_condition(draft, condition)
        elif (days := _days_in(draft.column(condition), draft.date_order)) is None:
            marks = _marks_of_column(draft, condition)
        else:
            ends.dated[condition] = days
            continue
        if (both := (marks == 1) & ends.marked).any():
            problem = f"{columns.rows_named(draft.frame, both)} meets {condition!r}"
            advice = "make the conditions in terminal exclude each other"
            raise InputError(f"{problem} and another kind of end as well; {advice}")
        ends.kinds[marks == 1] = kind
        ends.status = np.where(ends.marked, 1, marks + ends.status)
    return ends


def endings(draft: Draft, line: Timeline, cut_short: Bools, *, are_events: bool) -> Endings:
    """For a table that is sorted as `line` is. `select_rows` explains the other two arguments."""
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
            draft.notes += [_FINAL_STATUS] if early.any() else []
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
        problem = f"{count:,} rows have an action, but come after the patient's end"
        draft.doubts.append(f"{problem} in {listing(reading.ends)}. They were set aside.")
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
        problem = f"The state holds {listing(names)}, which tells how the patient ended."
        draft.doubts.append(f"{problem} Remove it.")
    return ends


def _censor(draft: Draft, line: Timeline, ends: Endings) -> None:
    """Death must not decide whether a row counts, so a censored row shows no end either."""
    marks = np.nan_to_num(draft.flags("censored", draft.reading.censored))
    is_final = _is_final_status(marks, line, follows(marks == 1, line.patient) & has_action(draft))
    ends.lost = (marks == 1) & ~(is_final & line.has_later)
    if (both := ends.lost & (ends.status == 1)).any():
        problem = "are marked as censored too, so their ends do not count"
        draft.doubts.append(f"{both.sum():,} terminal rows {problem}.")
    ends.status[both], ends.premature = 0, ends.premature | both


def _days_in(column: pd.Series, date_order: str | None) -> Floats | None:
    numbers = columns.plain_numbers(column)
    return dates.dates_in(column, date_order) if numbers is None else dates.packed_days(numbers)


def _marks_of_condition(draft: Draft, condition: str) -> Floats:
    marks = draft.flags("terminal", condition)
    # A column that is filled only at an event says no with its blanks. So does a time of death,
    # which is told by its being compared with the row's own.
    used = columns_among(draft.frame, columns_in(draft.frame, condition))
    times = header_keys([draft.reading.time, draft.reading.stop])
    is_timed = any(header_key(x.name) in times for x in used)
    is_sparse = all(columns.blanks(x).mean() > 0.5 for x in used)
    return np.nan_to_num(marks) if is_sparse or is_timed else marks


def _marks_of_column(draft: Draft, name: str) -> Floats:
    try:
        marks = columns.flags(draft.column(name), VITAL_STATUS)
    except InputError as error:
        raise InputError(f'{error}; give a condition, such as terminal="{name} == 2"') from error
    # A column that never says no says it with its blanks.
    return marks if (marks == 0).any() else np.nan_to_num(marks)


def _is_final_status(status: Floats, line: Timeline, acts_later: Bools) -> bool:
    marked_last = (np.bincount(line.patient, (status == 1) & ~line.has_later) > 0)[line.patient]
    never_alive = (np.bincount(line.patient, status == 0) == 0)[line.patient]
    return bool(acts_later.any() and (marked_last & never_alive)[status == 1].all())


def _add_dated_ends(draft: Draft, line: Timeline, ends: Endings, cut_short: Bools) -> None:
    """The first date of each patient ends the row in whose step it falls."""
    reading = draft.reading
    each = pd.DataFrame(ends.dated).groupby(line.patient).transform("min").fillna(np.inf)
    days, kinds = each.to_numpy().min(axis=1), each.to_numpy().argmin(axis=1)
    if np.isfinite(days).any() and line.times.max() < days.min() - 2 * np.ptp(line.times) - 365:
        advice = "or else give a condition, such as terminal='not blank(death_date)'"
        raise InputError(f"terminal holds dates, so {reading.time!r} must hold dates too; {advice}")
    after = ends.after | (line.times > days)
    if reading.stop is not None:
        after |= (line.times == days) & (line.place > 0)
        reach = line.lengths * line.interval * (1 + 1e-9)
    else:
        is_whole = (reading.gaps != "break" or reading.complete) & ~cut_short
        reach = np.where(is_whole, np.inf, GAP * line.interval)

    is_last = ~after & (~line.has_later | np.roll(after, -1)) & (ends.status != 1)
    fatal = is_last & np.isfinite(days) & (days - line.times <= reach)
    ends.status[fatal] = 1
    ends.kinds[fatal] = np.array([*map([*reading.ends].index, ends.dated)])[kinds[fatal]]
    if late := np.count_nonzero(is_last & np.isfinite(days) & ~fatal & ~cut_short):
        # With most of the deaths outside every step, the risk is plainly understated.
        (draft.doubts if late > fatal.sum() else draft.notes).append(
            f"{late:,} of {late + fatal.sum():,} dates in {listing(ends.dated)} fall after the "
            "patient's last step, and count as the end of follow-up. If patients stop coming as "
            "they grow ill, that understates the risk; from_events keeps them until they die."
        )
    ends.after, ends.premature = after, ends.premature | (ends.status != 1)
