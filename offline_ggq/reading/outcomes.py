"""An outcome that comes once, at the end of a patient's record."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.data.options import Reading
from offline_ggq.reading.endings import Endings
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.marks import status_columns
from offline_ggq.reading.timing import Timeline
from offline_ggq.tables.headers import header_key

NOTE = "The reward was read as one outcome for each patient, which is paid at the end."
REPEATED = (
    "The reward is the same on all of a patient's rows, so each step is paid for what came later. "
    "If it is a final outcome, set reward_at='last'. If it is meant for every step, set "
    "reward_at='same'."
)
# Fewer steps could all repeat their reward by chance.
FEWEST_REPEATS = 20


def is_final_outcome(
    frame: pd.DataFrame, reading: Reading, line: Timeline, ending: Endings, rewards: Floats
) -> bool:
    """Whether the table gives one outcome at the end of each record, or repeats it throughout."""
    on_the_way = line.has_later & (ending.status != 1) & ~ending.after
    if not on_the_way.any() or np.isnan(rewards).all():
        return False
    if np.isnan(rewards[on_the_way]).all():
        return reading.complete or bool(
            np.isnan(rewards[(ending.status != 1) & ~ending.after]).all()
        )
    if not reading.complete or not _is_measured(frame, reading):
        return False
    is_moved = ending.after.any() and not np.nan_to_num(rewards[on_the_way]).any()
    return bool(is_moved) or is_repeated(frame, reading, line, rewards)


def is_repeated(frame: pd.DataFrame, reading: Reading, line: Timeline, rewards: Floats) -> bool:
    """Whether the reward differs between patients, but never between one patient's rows."""
    changes = np.diff(rewards)[line.has_later[:-1]]
    changes = changes[~np.isnan(changes)]
    if len(changes) < FEWEST_REPEATS or changes.any() or not _is_measured(frame, reading):
        return False
    steps = rewards[line.has_later]
    return bool(np.nanmin(steps) < np.nanmax(steps))


def at_the_end(
    reading: Reading, line: Timeline, ending: Endings, rewards: Floats
) -> tuple[Floats, list[str]]:
    """Each patient's outcome on the row that ends the record, and 0 before; and any doubt."""
    closes = (ending.status == 1) | (~line.has_later & ~ending.after)
    by_patient = pd.Series(rewards).groupby(line.patient)
    outcomes, doubts = by_patient.transform("last", skipna=False).to_numpy(), []
    # A row that ends the record early holds either the outcome, or a 0 that keeps its place.
    outcomes = np.where(np.nan_to_num(rewards) != 0, rewards, outcomes)
    unpaid = ending.marked & np.isnan(outcomes) & np.isnan(ending.prizes(reading)) & (rewards == 0)
    if reading.terminal_reward is None and unpaid.any():
        outcomes[unpaid] = 0
        doubts.append(
            f"{unpaid.sum():,} patients ended before their outcome was measured, and are paid the "
            "0 of their last row. If such an end is worth something else, set terminal_reward."
        )
    return np.where(closes, outcomes, 0.0), doubts


def _is_measured(frame: pd.DataFrame, reading: Reading) -> bool:
    """Whether the reward draws on more than the state, the action and the ends."""
    known = [*reading.state, *reading.action_columns, *status_columns(frame, reading)]
    own = [] if reading.reward is None else columns_in(frame, reading.reward)
    return not {*map(header_key, own)} <= {*map(header_key, known)}
