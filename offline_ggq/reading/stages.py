"""Trials with a fixed number of stages: the stage is part of the state, and has its own actions."""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import Ints
from offline_ggq.data.schema import Schema
from offline_ggq.data.visits import Timing, Visits
from offline_ggq.reading.draft import IDLE, Draft
from offline_ggq.tables.headers import header_keys

# With more distinct times than this, a complete table is a set of episodes, and has no stages.
_MOST_STAGES = 12


def settle_stages(draft: Draft) -> bool:
    """Whether the table has stages. They join the state, since what lies ahead depends on them."""
    reading, when = draft.reading, draft.column(draft.reading.time)
    if not reading.complete or when.dtype.kind in "mM" or not 1 < when.nunique() <= _MOST_STAGES:
        return False
    if not reading.has_time_in_state:
        draft.reading = replace(reading, state=[*reading.state, reading.time])
    draft.notes += [f"Each {reading.time!r} is a stage: part of the state, with its own actions."]
    if not header_keys(reading.action_columns) & header_keys(reading.lags):
        draft.notes.append(
            "An earlier stage's action counts only through the state that it led to. If it may "
            f"bear on a later reward directly, add lags={[*reading.action_columns]}."
        )
    return True


def with_stage_actions(draft: Draft, schema: Schema, logged: Ints) -> Schema:
    """The schema, in which each stage has only the actions that were logged at it."""
    states, column = schema.encoded(draft.frame, blanks_allowed=True), schema.time_position()
    stages, acted = states.values[:, column], logged >= 0
    seen = {x: np.unique(logged[acted & (stages == x)]).tolist() for x in np.unique(stages[acted])}
    limited = [(float(x), taken) for x, taken in seen.items() if len(taken) < len(schema.actions)]
    return replace(schema, stage_column=column, stage_actions=limited)


def without_idle_stages(draft: Draft, visits: Visits) -> Visits:
    """The visits that hold a decision. The draft counts the others, and tells of them."""
    joined = _joined_to_decisions(visits)
    draft.set_aside[IDLE] = idle = len(visits.patient) - len(joined.patient)
    if idle:
        draft.notes.append(
            f"{idle:,} rows have a reward but no action. They were read as stages without a "
            "decision, and their rewards count for the decision before them."
        )
    if lost := np.count_nonzero(joined.terminal & np.isnan(joined.reward)):
        draft.notes.append(
            f"{lost:,} patients have no reward at their last stage, and count as lost to follow-up "
            "at random. If they died, say so with terminal and terminal_reward."
        )
    return joined


def _joined_to_decisions(visits: Visits) -> Visits:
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
