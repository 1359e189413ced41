"""Each patient's record in order, up to its end, with the reward of each row.

A row counts if it meets `where`, has a time, and is not repeated. Its reward comes from a column,
from the next visit, from arithmetic on both, or from a function. It may also be an outcome that
comes once, at the end of the record.
"""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.reading import steps
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.draft import AFTER, FEWEST_REPEATS, Draft, RewardFunction
from offline_ggq.reading.endings import Endings, as_if_alive, endings, marks_of
from offline_ggq.reading.expressions import ahead, expression_in
from offline_ggq.reading.timing import Timeline, extreme_times, numbered_ids, times_of
from offline_ggq.tables.columns import as_pandas, numbers, rows_named
from offline_ggq.tables.headers import header_keys, in_order_of

EXCLUDED, UNDATED, REPEATED = "excluded by where", "missing time", "duplicate"
_OUTCOME = "The reward was read as one outcome for each patient, which is paid at the end."
_SAME_REWARD = (
    "The reward is the same on all of a patient's rows, so each step is paid for what came later. "
    "If it is a final outcome, set reward_at='last'. If it is meant for every step, set "
    "reward_at='same'."
)
# How many stand-ins for a blank a reward function is tried with. Each costs one call.
_PROBES = 24
_ANSWER = "the reward function's answer"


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
    patients = numbered_ids(draft.column(reading.id))[0] + 1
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
    clear, size = status == 0, patients.max() + 1
    first_clear = extreme_times(patients[clear], times[clear], size)[patients]
    are_events = bool(np.any((status == 1) & (times > first_clear)))
    last_kept = extreme_times(patients[kept], times[kept], size, last=True)[patients]
    cut_short = extreme_times(patients[~kept], times[~kept], size, last=True)[patients] > last_kept
    draft.doubts += _lost_ends(status == 1, kept, patients, np.isfinite(last_kept))
    draft.frame, draft.set_aside = draft.frame[kept], set_aside
    return Selection(times[kept], cut_short[kept], are_events)


def meets_where(draft: Draft) -> Bools:
    """The rows that meet the option `where`."""
    if draft.reading.where is None:
        return np.ones(len(draft.frame), bool)
    return np.asarray(draft.flags("where", draft.reading.where) == 1)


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


class Records(NamedTuple):
    """The arrays are for the rows of the draft.

    Attributes:
        status: 1 if the row is terminal, 0 if not, and NaN if that is unknown.
        lumps: In rows with a stop, the part of the reward that the patient's end pays.
        kinds: The position of a marked end among the reading's ends, or -1.
        blank, lost: As for `Endings`.
    """

    line: Timeline
    status: Floats
    rewards: Floats
    lumps: Floats
    kinds: Ints
    blank: Bools
    lost: Bools


def records_of(draft: Draft, rows: Selection) -> Records:
    """Sorts the draft, drops the rows after an end, and settles how the reward is paid."""
    line = Timeline(draft, rows.times)
    if (np.diff(line.order) != 1).any():
        draft.frame = draft.frame.iloc[line.order]
    ends = endings(draft, line, rows.cut_short[line.order], are_events=rows.are_events)
    terminal, kept = ends.status == 1, ~ends.after
    followed = line.followed & ~terminal & ~ends.lost

    def paid(unaware: Bools) -> Floats:
        """The rewards, where those rows do not know how the patient ended."""
        frame = as_if_alive(draft, unaware, ~np.isin(line.patient, line.patient[ends.marked]))
        return rewards_of(replace(draft, frame=frame, settling=False), followed)

    # The table as it stands is tried first, so that a label that it never holds is refused.
    rewards = rewards_of(draft, followed)
    rewards = paid(ends.premature) if ends.premature.any() else rewards
    if draft.reading.reward_at == "auto" and draft.reading.stop is None and not _looks_ahead(draft):
        if _is_final_outcome(draft, line, ends, rewards):
            draft.reading = replace(draft.reading, reward_at="last")
            draft.notes.append(_OUTCOME)
        elif _is_repeated(draft, line, rewards):
            draft.doubts.append(_SAME_REWARD)
    if draft.reading.reward_at == "last":
        rewards = _at_the_end(draft, line, ends, rewards)
    living = rewards
    if draft.reading.stop is not None and ends.marked.any():
        living = np.where(terminal, paid(ends.premature | terminal), rewards)
    totals = _with_ends_paid(draft, line, ends, rewards)
    draft.set_aside[AFTER] = int(ends.after.sum())
    if not kept.any():
        raise InputError("every row comes after its patient's end; check terminal")
    if not kept.all():
        draft.frame = draft.frame[kept]
        line = Timeline(draft, line.times[kept])
    if draft.reading.stop is not None and draft.settling:
        steps.settle_payment(draft, line, living[kept], terminal[kept])
    if draft.reading.reward_at == "auto":
        draft.reading = replace(draft.reading, reward_at="same")
    if draft.reading.gaps != "time":
        # A total of 0 says that the row earned nothing, and not that its end took all back.
        living = np.where(rewards == 0, 0.0, living)
    lumps = np.where(terminal, totals - np.nan_to_num(living), 0.0)
    by_row = ends.status, totals, lumps, ends.kinds, ends.blank, ends.lost
    return Records._make([line, *(x[kept] for x in by_row)])


def _with_ends_paid(draft: Draft, line: Timeline, ends: Endings, rewards: Floats) -> Floats:
    """Adds what each end pays, and sees that no death is lost for want of a reward."""
    reading, extra = draft.reading, ends.terminal_rewards(draft.reading)
    rewards = np.where(np.isnan(extra), rewards, np.nan_to_num(rewards) + extra)
    lacking = (ends.status == 1) & np.isnan(rewards)
    if not lacking.any():
        return rewards
    if reading.complete:
        # A last row with no action only closes the record: its patient left, or was measured.
        closing = lacking & ~ends.marked & ~has_action(draft)
        if _looks_ahead(draft):
            rewards, lacking = np.where(closing, 0.0, rewards), lacking & ~closing
        elif reading.ends:
            lacking &= ends.marked
    if reading.terminal_reward is not None:
        return np.where(lacking, reading.terminal_reward, rewards)
    if _looks_ahead(draft) and lacking.any():
        raise InputError(
            f"{rows_named(draft.frame, lacking)} is terminal, so no next visit gives its reward, "
            "and leaving it out would hide a death; set terminal_reward"
        )
    lost = lacking & ends.marked & (reading.complete or reading.reward_at == "last")
    if (lost & (reading.reward_at == "last" or line.has_later)).any():
        raise InputError(
            f"{rows_named(draft.frame, lost)} is terminal and has no reward, and leaving it out "
            "would hide a death; set terminal_reward"
        )
    if lost.any():
        draft.doubts.append(
            f"{lost.sum():,} terminal rows have no reward, so the fit will not see those "
            "deaths. Set terminal_reward."
        )
    return rewards


def _is_final_outcome(draft: Draft, line: Timeline, ends: Endings, rewards: Floats) -> bool:
    """Whether the table gives one outcome at the end of each record, or repeats it throughout."""
    ongoing = (ends.status != 1) & ~ends.after
    on_the_way = rewards[ongoing & line.has_later]
    if not len(on_the_way) or np.isnan(rewards).all():
        return False
    if np.isnan(on_the_way).all():
        return draft.reading.complete or bool(np.isnan(rewards[ongoing]).all())
    if not draft.reading.complete or not _is_measured(draft):
        return False
    is_moved = ends.after.any() and not np.nan_to_num(on_the_way).any()
    return bool(is_moved) or _is_repeated(draft, line, rewards)


def _is_repeated(draft: Draft, line: Timeline, rewards: Floats) -> bool:
    """Whether the reward differs between patients, but never between one patient's rows."""
    changes = np.diff(rewards)[line.has_later[:-1]]
    changes = changes[~np.isnan(changes)]
    if len(changes) < FEWEST_REPEATS or changes.any() or not _is_measured(draft):
        return False
    return bool(np.nanmin(rewards[line.has_later]) < np.nanmax(rewards[line.has_later]))


def _is_measured(draft: Draft) -> bool:
    """Whether the reward's text draws on more than the state, the action and the ends."""
    known = [*draft.reading.state, *draft.reading.action_columns, *draft.status_columns()]
    return not header_keys(draft.reward_columns()) <= header_keys(known)


def _at_the_end(draft: Draft, line: Timeline, ends: Endings, rewards: Floats) -> Floats:
    """Each patient's outcome on the row that ends the record, and 0 before."""
    closes = (ends.status == 1) | (~line.has_later & ~ends.after)
    outcomes = pd.Series(rewards).groupby(line.patient).transform("last", skipna=False).to_numpy()
    # A row that ends the record early holds either the outcome, or a 0 that keeps its place.
    outcomes = np.where(np.nan_to_num(rewards) != 0, rewards, outcomes)
    unpaid = ends.marked & np.isnan(outcomes) & (rewards == 0)
    unpaid &= np.isnan(ends.terminal_rewards(draft.reading))
    if draft.reading.terminal_reward is None and unpaid.any():
        outcomes[unpaid] = 0
        draft.doubts.append(
            f"{unpaid.sum():,} patients ended before their outcome was measured, and are paid the "
            "0 of their last row. If such an end is worth something else, set terminal_reward."
        )
    return np.where(closes, outcomes, 0.0)


def _looks_ahead(draft: Draft) -> bool:
    """Whether a row's reward may need the next row."""
    if draft.reading.reward is None or draft.reading.reward_at == "next":
        return True
    tree = expression_in(draft.frame, draft.reading.reward)
    return tree is not None and "next(" in ast.unparse(tree)


def rewards_of(draft: Draft, followed: Bools) -> Floats:
    """For a table in order of patient and time; NaN where the reward is not known."""
    frame, reading = draft.frame, draft.reading
    if draft.function is not None:
        rewards = _called(draft.function, frame, followed)
    elif reading.reward and (tree := expression_in(frame, reading.reward)) is not None:
        rewards = draft.evaluator("the reward", followed).value(tree)
    else:
        rewards = numbers(draft.column(reading.reward))
    if reading.reward_at == "next":
        rewards = ahead(rewards, followed)
    if (infinite := np.isinf(rewards)).any():
        raise InputError(
            f"the reward is infinite in {rows_named(frame, infinite)}; mend it, or leave "
            "such rows out with where"
        )
    return rewards


def _called(function: RewardFunction, frame: pd.DataFrame, followed: Bools) -> Floats:
    # A repeated name could mean either column.
    unique = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    rows = unique.reset_index(drop=True).apply(as_pandas)
    later = rows.shift(-1).where(pd.Series(followed), axis=0)
    try:
        answer = np.asarray(in_order_of(rows, function(rows, later), _ANSWER))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the reward function failed ({type(error).__name__}: {error}); it gets two whole "
            "DataFrames, the rows and the rows that follow"
        ) from error
    if answer.shape != (len(rows),):
        raise InputError(f"the reward function must return a number a row; got {answer.shape}")
    rewards = numbers(pd.Series(answer, index=frame.index, name="reward")).copy()
    # A function can turn a blank next visit into a number, as next.a1c < 7 does. A reward that
    # changes with what is put in the blanks was not known.
    for probe in _probes(rows):
        probed = in_order_of(rows, function(rows, later.fillna(probe)), _ANSWER)
        rewards[np.asarray(probed, np.float64) != rewards] = np.nan
    return rewards


def _probes(rows: pd.DataFrame) -> Iterator[dict[Any, Any]]:
    """Values for every column: across its whole range, and as they occur together."""
    nested = [k for k, x in rows.items() if x.dtype == object and any(map(is_list_like, x))]
    rows = rows.drop(columns=nested)
    distinct = {name: _sorted(x.dropna().drop_duplicates()) for name, x in rows.items()}
    whole = rows.ffill().bfill()
    for share in np.linspace(0, 1, _PROBES // 2):
        yield {k: x.iloc[round(share * (len(x) - 1))] for k, x in distinct.items() if len(x)}
        yield whole.iloc[round(share * (len(rows) - 1))].dropna().to_dict()


def _sorted(cells: pd.Series) -> pd.Series:
    """Cells of mixed types go by their texts."""
    return cells.sort_values(key=(lambda x: x.map(str)) if cells.dtype == object else None)
