"""The reward of each row: what it is, what an end adds to it, and when it is paid.

It comes from a column, from the next visit, from arithmetic on both, or from a function. It may be
an outcome that comes once, at the end of the record. In a row with a start and a stop, it may
accrue with time. Where the user does not say which, our own heuristics tell from the table.
"""

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import ROUNDING, ROWS_FOR_A_TERM
from offline_ggq.data.options import NO_TIME
from offline_ggq.data.visits import AFTER
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.draft import GAP, Draft, RewardFunction, Timeline
from offline_ggq.reading.expressions import Evaluator, ahead, expression_in
from offline_ggq.reading.records import Endings, endings
from offline_ggq.tables import dates
from offline_ggq.tables.columns import as_pandas, numbers, rows_named
from offline_ggq.tables.headers import header_keys, in_order_of

_OUTCOME = "The reward was read as one outcome for each patient, which is paid at the end."

# How many stand-ins for a blank a reward function is tried with. Each costs one call.
_PROBES = 24
_ANSWER = "the reward function's answer"
# The mean follow-up is cut into this many pieces.
_PIECES = 12
# Rows are regular, and stay whole, if the upper quartile of their lengths is at most this many
# times the lower one.
_REGULAR = 2.5
# The time in the state stops counting once this share of the records, and of the deaths, are past.
_TIMED_SHARE = 0.75
_ONCE = (
    "Each row's reward counts once, at its start, however long the row is. If it is a rate for one "
    "interval, set gaps='time'. If it is a total that builds up over the row, set "
    "reward_at='throughout'. If it does come once, set reward_at='same'."
)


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


def records_of(draft: Draft, times: Floats, cut_short: Bools, *, are_events: bool) -> Records:
    """Sorts the draft, drops the rows after an end, and settles how the reward is paid.

    The other arguments come from `select_rows`.
    """
    line = Timeline(draft, times)
    if (np.diff(line.order) != 1).any():
        draft.frame = draft.frame.iloc[line.order]
    ends = endings(draft, line, cut_short[line.order], are_events=are_events)
    terminal, kept = ends.status == 1, ~ends.after
    followed = line.followed & ~terminal & ~ends.lost

    def paid(unaware: Bools) -> Floats:
        """The rewards, where those rows do not know how the patient ended."""
        frame = draft.frame.copy(deep=False)
        alive = ~np.isin(line.patient, line.patient[ends.marked])
        for column in map(draft.column, draft.status_columns()):
            frame[column.name] = column.mask(unaware, _when_alive(column, alive, draft.date_order))
        return rewards_of(replace(draft, frame=frame, settling=False), followed)

    # The table as it stands is tried first, so that a label that it never holds is refused.
    rewards = rewards_of(draft, followed)
    rewards = paid(ends.premature) if ends.premature.any() else rewards
    if draft.reading.reward_at == "auto" and draft.reading.stop is None and not _looks_ahead(draft):
        if _is_final_outcome(draft, line, ends, rewards):
            draft.settle(reward_at="last")
            draft.notes.append(_OUTCOME)
        elif _is_repeated(draft, line, rewards):
            draft.doubts.append(
                "The reward is the same on all of a patient's rows, so each step is paid for what "
                "came later. If it is a final outcome, set reward_at='last'. If it is meant for "
                "every step, set reward_at='same'."
            )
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
        _settle_payment(draft, line, living[kept], terminal[kept])
    if draft.reading.reward_at == "auto":
        draft.settle(reward_at="same")
    if draft.reading.gaps != "time":
        # A total of 0 says that the row earned nothing, and not that its end took all back.
        living = np.where(rewards == 0, 0.0, living)
    lumps = np.where(terminal, totals - np.nan_to_num(living), 0.0)
    by_row = ends.status, totals, lumps, ends.kinds, ends.blank, ends.lost
    return Records._make([line, *(x[kept] for x in by_row)])


def _when_alive(column: pd.Series, alive: Bools, date_order: str | None) -> Any:
    """What a status column most often says in the `alive` rows."""
    if dates.dates_in(column, date_order) is not None or not alive.any():
        return False if column.dtype == bool else 0 if column.dtype.kind in "iu" else None
    codes, cells = pd.factorize(column[alive], use_na_sentinel=False)
    return cells[int(np.bincount(codes).argmax())]


def _with_ends_paid(draft: Draft, line: Timeline, ends: Endings, rewards: Floats) -> Floats:
    """Adds what each end pays, and sees that no death is lost for want of a reward."""
    reading, extra = draft.reading, ends.terminal_rewards(draft.reading)
    rewards = np.where(np.isnan(extra), rewards, np.nan_to_num(rewards) + extra)
    lacking = (ends.status == 1) & np.isnan(rewards)
    if reading.complete:
        # A last row with no action only closes the record: its patient left, or was measured.
        closing = lacking & ~ends.marked & ~has_action(draft)
        if _looks_ahead(draft):
            rewards, lacking = np.where(closing, 0.0, rewards), lacking & ~closing
        elif reading.ends:
            lacking &= ends.marked
    if reading.terminal_reward is not None:
        return np.where(lacking, reading.terminal_reward, rewards)
    advice = "leaving it out would hide a death; set terminal_reward"
    if _looks_ahead(draft) and lacking.any():
        rows = rows_named(draft.frame, lacking)
        raise InputError(f"{rows} is terminal, so no next visit gives its reward, and {advice}")
    lost = lacking & ends.marked & (reading.complete or reading.reward_at == "last")
    if (lost & (reading.reward_at == "last" or line.has_later)).any():
        rows = rows_named(draft.frame, lost)
        raise InputError(f"{rows} is terminal and has no reward, and {advice}")
    if lost.any():
        problem = "terminal rows have no reward, so the fit will not see those deaths"
        draft.doubts.append(f"{lost.sum():,} {problem}. Set terminal_reward.")
    return rewards


def _is_final_outcome(draft: Draft, line: Timeline, ends: Endings, rewards: Floats) -> bool:
    """Whether the table gives one outcome at the end of each record, or repeats it throughout."""
    ongoing = (ends.status != 1) & ~ends.after
    on_the_way = rewards[ongoing & line.has_later]
    if not len(on_the_way) or np.isnan(rewards).all():
        return False
    if np.isnan(on_the_way).all():
        return draft.reading.complete or bool(np.isnan(rewards[ongoing]).all())
    is_moved = bool(ends.after.any()) and not np.nan_to_num(on_the_way).any()
    is_single = is_moved or _is_repeated(draft, line, rewards)
    return draft.reading.complete and _is_measured(draft) and is_single


def _is_repeated(draft: Draft, line: Timeline, rewards: Floats) -> bool:
    """Whether the reward differs between patients, but never between one patient's rows."""
    changes = np.diff(rewards)[line.has_later[:-1]]
    changes = changes[~np.isnan(changes)]
    if len(changes) < ROWS_FOR_A_TERM or changes.any() or not _is_measured(draft):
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
    tree = expression_in(draft.frame, draft.reading.reward or "")
    calls_next = tree is not None and "next(" in ast.unparse(tree)
    return calls_next or draft.reading.reward is None or draft.reading.reward_at == "next"


def rewards_of(draft: Draft, followed: Bools) -> Floats:
    """For a table in order of patient and time; NaN where the reward is not known."""
    frame, reading = draft.frame, draft.reading
    if draft.function is not None:
        rewards = _called(draft.function, frame, followed)
    elif reading.reward and (tree := expression_in(frame, reading.reward)) is not None:
        evaluator = Evaluator(frame, "the reward", followed, draft.settling, draft.date_order)
        rewards = evaluator.value(tree)
    else:
        rewards = numbers(draft.column(reading.reward))
    if reading.reward_at == "next":
        rewards = ahead(rewards, followed)
    if (infinite := np.isinf(rewards)).any():
        advice = "mend it, or leave such rows out with where"
        raise InputError(f"the reward is infinite in {rows_named(frame, infinite)}; {advice}")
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
        problem = f"the reward function failed ({type(error).__name__}: {error})"
        advice = "it gets two whole DataFrames, the rows and the rows that follow"
        raise InputError(f"{problem}; {advice}") from error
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


def _settle_payment(draft: Draft, line: Timeline, rewards: Floats, ends: Bools) -> None:
    """Makes the draft's reading say how the reward of a row with a stop is paid.

    `rewards` are those of the rows, apart from what their ends pay.
    """
    reading, notes, lengths, known = draft.reading, draft.notes, line.lengths, ~np.isnan(rewards)
    is_uneven = np.ptp(lengths) > ROUNDING or abs(lengths[0] - 1) > ROUNDING
    may_be_censored = is_uneven and not reading.complete
    usual = _reward_of_censoring(line, rewards, ends) if may_be_censored else None
    if reading.reward_at == "auto" and not reading.accrues and is_uneven and known.any():
        # An end may pay more than its time, but a study may also close for all survivors at once.
        rows = known & ~ends if len(np.unique(lengths[known & ~ends])) > 1 else known
        if _counts_being_alive(draft):
            draft.settle(gaps="time")
            notes.append("The reward was read as a rate, which is paid for each interval of a row.")
        elif usual == 0:
            draft.settle(reward_at="stop")
            notes.append("The reward was read as an event, which is paid at the stop of its row.")
        elif _grows_with_length(np.abs(rewards[rows]), lengths[rows]):
            draft.settle(reward_at="throughout")
            notes.append("The reward grows with a row's length, and was spread evenly over it.")
        elif not reading.complete and rows.sum() >= ROWS_FOR_A_TERM:
            is_flat = np.ptp(lengths[rows]) > ROUNDING and not np.ptp(rewards[rows])
            draft.doubts += [_ONCE] if is_flat or not line.followed.any() else []
    if draft.reading.accrues:
        _settle_pieces(draft, line, ends)
    elif usual is not None:
        draft.doubts.append(
            "The censored last rows have other rewards than the rest, yet they give no transition. "
            "If the reward counts events that end their rows, give it as those alone, with "
            "reward_at='stop'."
        )


def _reward_of_censoring(line: Timeline, rewards: Floats, ends: Bools) -> float | None:
    """The usual reward of the censored rows, if the others depart from it far more often."""
    known = ~np.isnan(rewards)
    last, others = rewards[known & ~line.has_later & ~ends], rewards[known & line.has_later]
    if min(len(last), len(others)) < ROWS_FOR_A_TERM:
        return None
    usual = float(np.median(last))
    return usual if 2 * np.mean(last != usual) < np.mean(others != usual) else None


def _counts_being_alive(draft: Draft) -> bool:
    """As "1" and "1 - died" do. Paid once a row, such a reward would count the rows."""
    tree = expression_in(draft.frame, draft.reading.reward or "")
    return bool(tree) and header_keys(draft.reward_columns()) <= header_keys(draft.status_columns())


def _grows_with_length(sizes: Floats, lengths: Floats) -> bool:
    """Whether a constant rate describes the rewards better than a constant sum does."""
    misfit = np.var(sizes - lengths * sizes.mean() / lengths.mean())
    is_flag = len(np.unique(sizes)) <= 2 and misfit > ROUNDING * np.var(sizes)
    return bool(misfit < np.var(sizes) and not is_flag)


def _settle_pieces(draft: Draft, line: Timeline, ends: Bools) -> None:
    """Settles where long rows are cut, and for how long the time in the state counts on."""
    lengths, time = line.lengths, draft.reading.time
    piece = lengths.sum() / len(line.ids) / _PIECES
    if line.followed.any():
        lower, upper = np.quantile(lengths[line.followed], [0.25, 0.75])
        piece = max(piece, GAP * upper) if upper <= _REGULAR * lower else piece
    piece = draft.reading.piece or float(max(np.floor(piece), 1) if are_whole(lengths) else piece)
    draft.settle(piece=piece)
    if time == NO_TIME and not draft.reading.has_time_in_state:
        # The risk may change as time goes by, and nothing else in the state can show it.
        draft.settle(state=[*draft.reading.state, NO_TIME])
    is_cut = lengths.max() > piece + ROUNDING
    if is_cut and draft.reading.has_time_in_state and not draft.reading.is_labelled(time):
        # A time that only grew would leave the value at its end open, and fits would run off.
        stops = line.times + lengths * line.interval
        late = [np.quantile(stops[x], _TIMED_SHARE) for x in (~line.has_later, ends) if x.any()]
        draft.settle(last_time=float(max(late)))


def are_whole(lengths: Floats) -> bool:
    """Whether every row lasts a whole number of intervals."""
    return bool(np.allclose(lengths, lengths.round(), rtol=0, atol=ROUNDING))
