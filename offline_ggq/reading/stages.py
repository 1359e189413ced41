"""Trials with a fixed number of stages: the stage is part of the state, and has its own actions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Ints
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.tables.headers import column_of, header_key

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
    assert schema.reading is not None
    column = [*map(header_key, schema.state_names)].index(header_key(schema.reading.time))
    stages, acted = states.values[:, column], logged >= 0
    seen = {x: np.unique(logged[acted & (stages == x)]).tolist() for x in np.unique(stages[acted])}
    limited = [(float(x), own) for x, own in seen.items() if len(own) < len(schema.actions)]
    return replace(schema, stage_column=column, stage_actions=limited)
