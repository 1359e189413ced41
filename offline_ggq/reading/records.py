"""Each patient's record in order, up to its end, with the reward of each row."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.reading import outcomes, spans
from offline_ggq.reading.actions import has_action
from offline_ggq.reading.endings import AFTER, Endings, as_if_alive, endings
from offline_ggq.reading.marks import rows_named
from offline_ggq.reading.rewards import RewardFunction, looks_ahead, rewards_of
from offline_ggq.reading.selection import Selection
from offline_ggq.reading.timing import Timeline, timeline


class Records(NamedTuple):
    """The arrays are for the rows of `frame`, which is sorted as `line` is.

    Attributes:
        reading: It no longer leaves open how the reward is paid.
        status: 1 if the row is terminal, 0 if not, and NaN if that is unknown.
        lumps: In rows with a stop, the part of the reward that the patient's end pays.
        kinds: The position of a marked end among the reading's ends, or -1.
    """

    frame: pd.DataFrame
    reading: Reading
    line: Timeline
    status: Floats
    rewards: Floats
    lumps: Floats
    kinds: Ints
    set_aside: dict[str, int]
    notes: list[str]
    doubts: list[str]


def records_of(
    rows: Selection,
    reading: Reading,
    function: RewardFunction | None,
    date_order: str | None,
    *,
    settling: bool,
) -> Records:
    """If `settling`, this table decides whatever the reading leaves open."""
    frame, line = rows.frame, timeline(rows.frame, reading, rows.times, date_order)
    if (np.diff(line.order) != 1).any():
        frame = frame.iloc[line.order]
    ending = endings(frame, reading, line, rows, date_order, strict=settling)
    notes, doubts, ends = ending.notes, ending.doubts, ending.status == 1

    followed = line.followed & ~ends

    def paid(unaware: Bools) -> Floats:
        """The rewards, where those rows do not know how the patient ended."""
        alive = ~np.isin(line.patient, line.patient[ending.marked])
        table = as_if_alive(frame, reading, unaware, alive, date_order)
        return rewards_of(table, reading, function, followed, date_order, strict=False)

    # The table as it stands is tried first, so that a label that it never holds is refused.
    rewards = rewards_of(frame, reading, function, followed, date_order, strict=settling)
    rewards = paid(ending.premature) if ending.premature.any() else rewards
    is_ahead = looks_ahead(frame, reading)
    if reading.reward_at == "auto" and reading.stop is None and not is_ahead:
        if outcomes.is_final_outcome(frame, reading, line, ending, rewards):
            reading = replace(reading, reward_at="last")
            notes.append(outcomes.NOTE)
        elif outcomes.is_repeated(frame, reading, line, rewards):
            doubts.append(outcomes.REPEATED)
    if reading.reward_at == "last":
        rewards, more = outcomes.at_the_end(reading, line, ending, rewards)
        doubts += more
    living = rewards
    if reading.stop is not None and ending.marked.any():
        living = np.where(ends, paid(ending.premature | ends), rewards)
    whole = _with_ends_paid(frame, reading, line, ending, rewards, doubts)
    status, kept = ending.status, ~ending.after
    if not kept.all():
        if not kept.any():
            raise InputError("every row comes after its patient's end; check terminal")
        frame, line = frame[kept], timeline(frame[kept], reading, line.times[kept], date_order)
        status, rewards, living, whole = (x[kept] for x in (status, rewards, living, whole))
    if reading.stop is not None and settling:
        reading, more, others = spans.settled(frame, reading, line, living, status == 1)
        notes, doubts = notes + more, doubts + others
    if reading.reward_at == "auto":
        reading = replace(reading, reward_at="same")
    if reading.gaps != "time":
        # A total of 0 says that the row earned nothing, and not that its end took all back.
        living = np.where(rewards == 0, 0.0, living)
    lumps = np.where(status == 1, whole - np.nan_to_num(living), 0.0)
    set_aside = rows.set_aside | {AFTER: int(np.sum(~kept))}
    kinds = ending.kinds[kept]
    return Records(frame, reading, line, status, whole, lumps, kinds, set_aside, notes, doubts)


def _with_ends_paid(
    frame: pd.DataFrame,
    reading: Reading,
    line: Timeline,
    ending: Endings,
    rewards: Floats,
    doubts: list[str],
) -> Floats:
    """Adds each end's prize, and sees that no death is lost for want of a reward."""
    prizes = ending.prizes(reading)
    rewards = np.where(np.isnan(prizes), rewards, np.nan_to_num(rewards) + prizes)
    lacking = (ending.status == 1) & np.isnan(rewards)
    if not lacking.any():
        return rewards
    if reading.complete:
        # A last row with no action only closes the record: its patient left, or was measured.
        closing = lacking & ~ending.marked & ~has_action(frame, reading)
        if looks_ahead(frame, reading):
            rewards, lacking = np.where(closing, 0.0, rewards), lacking & ~closing
        elif reading.ends:
            lacking &= ending.marked
    if reading.terminal_reward is not None:
        return np.where(lacking, reading.terminal_reward, rewards)
    if looks_ahead(frame, reading) and lacking.any():
        raise InputError(
            f"{rows_named(frame, lacking)} is terminal, so no next visit gives its reward, and "
            "leaving it out would hide a death; set terminal_reward"
        )
    if (reading.complete or reading.reward_at == "last") and (
        lost := lacking & ending.marked
    ).any():
        text = (
            f"{rows_named(frame, lost)} is terminal and has no reward, and leaving it out would "
            "hide a death; set terminal_reward"
        )
        if reading.reward_at == "last" or (lost & line.has_later).any():
            raise InputError(text)
        doubts.append(
            f"{lost.sum():,} terminal rows have no reward, so the fit will not see those "
            "deaths. Set terminal_reward."
        )
    return rewards
