"""Trials with a fixed number of stages: the stage is part of the state, and has its own actions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Ints
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.visits import Timing, Visits
from offline_ggq.tables.headers import column_of, header_key

IDLE = "no decision"
# With more distinct times than this, a complete table is a set of episodes, and has no stages.
_MOST_STAGES = 12


def has_stages(frame: pd.DataFrame, reading: Reading) -> bool:
    when = column_of(frame, reading.time)
    return reading.complete and when.dtype.kind not in "mM" and 1 < when.nunique() <= _MOST_STAGES


def is_staged(reading: Reading) -> bool:
    """Whether the table is complete, and has its time in the state."""
    return reading.complete and reading.has_time_in_state


def notes_on(reading: Reading) -> list[str]:
    notes = [f"Each {reading.time!r} is a stage: part of the state, with its own actions."]
    if not {*map(header_key, reading.action_columns)} & {*map(header_key, reading.lags)}:
        notes.append(
            "An earlier stage's action counts only through the state that it led to. If it may "
            f"bear on a later reward directly, add lags={[*reading.action_columns]}."
        )
    return notes


def with_stage_in_state(reading: Reading) -> Reading:
    """What lies ahead depends on how many stages are left."""
    if is_staged(reading):
        return reading
    return replace(reading, state=[*reading.state, reading.time])


def with_stage_actions(schema: Schema, states: States, logged: Ints) -> Schema:
    column = schema.time_position()
    stages, acted = states.values[:, column], logged >= 0
    seen = {x: np.unique(logged[acted & (stages == x)]).tolist() for x in np.unique(stages[acted])}
    limited = [(float(x), own) for x, own in seen.items() if len(own) < len(schema.actions)]
    return replace(schema, stage_column=column, stage_actions=limited)


def without_idle_stages(visits: Visits) -> Visits:
    """Adds each row that has a reward but no action to the patient's decision before it.

    Such a row is a responder's who was not randomised again, or one that only records a death.
    """
    rows, size = np.arange(len(visits.patient)), len(visits.patient)
    idle = (visits.action < 0) & (True if visits.forbidden is None else ~visits.forbidden)
    idle &= np.roll(visits.followed, 1)
    anchor = np.maximum.accumulate(rows * ~idle)
    unknown = np.isnan(visits.reward) | ~(visits.terminal | visits.followed)
    idle &= (visits.action[anchor] >= 0) & (np.bincount(anchor, unknown, size) == 0)[anchor]
    if not idle.any():
        return visits
    anchor = np.where(idle, anchor, rows)
    steps = np.ones(size) if visits.elapsed is None else visits.elapsed
    passed, places = np.cumsum(steps) - steps, rows - anchor
    timing = Timing.immediate(size, int(places.max()))
    timing.delayed[anchor[idle], places[idle] - 1] = visits.reward[idle]
    timing.delays[anchor[idle], places[idle] - 1] = (passed - passed[anchor])[idle]
    terminal = np.bincount(anchor, visits.terminal, size) > 0
    ending = visits.ending
    if ending is not None:
        ending = np.bincount(anchor, ending + 1, size).astype(np.intp) - 1
    return replace(
        visits,
        ending=ending,
        reward=np.asarray(np.bincount(anchor, visits.reward, size), np.float64),
        terminal=terminal,
        followed=visits.followed & ~terminal,
        elapsed=np.where(terminal, steps, np.bincount(anchor, steps, size)),
        timing=timing,
    )[~idle]


def notes_on_blanks(visits: Visits, idle: int) -> list[str]:
    """`idle` counts the rows that were added to the decision before them."""
    lost = np.count_nonzero(visits.terminal & np.isnan(visits.reward))
    notes = {
        f"{idle:,} rows have a reward but no action. They were read as stages without a decision, "
        "and their rewards count for the decision before them.": idle,
        f"{lost:,} patients have no reward at their last stage, and count as lost to follow-up at "
        "random. If they died, say so with terminal and terminal_reward.": lost,
    }
    return [text for text, count in notes.items() if count]
