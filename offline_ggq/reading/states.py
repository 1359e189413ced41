"""Reads later tables, and other cohorts, in the terms of a fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.reading import derived
from offline_ggq.reading.actions import logged_actions, with_starts
from offline_ggq.reading.draft import Draft
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.records import rewards_of
from offline_ggq.reading.timing import Timeline, numbered_ids, times_of
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Table, open_table


def states_of(
    table: Table, schema: Schema, *, blanks_allowed: bool = False
) -> tuple[States, pd.Index]:
    """The states of a user's table, read as the fitted one was, and the names of its rows."""
    sheet, reading = open_table(table, schema.state_names), schema.reading
    names = [*schema.state_names, *(reading.lags if reading else ())]
    if reading is not None and reading.reward and derived.lags_the_reward(sheet.frame, reading):
        names += columns_in(sheet.frame, reading.reward)
    frame = derived.tidied(sheet, names, reading.blanks if reading else ())
    if reading is not None:
        draft = Draft(derived.with_id_and_time(frame, reading), reading, sheet.dialect.date_order)
        draft.frame = _with_history(draft)
        draft.frame = derived.with_indicators(derived.with_dates_as_days(draft), reading)
        frame = _with_starts(draft, schema) if _shows_starts(draft.frame, reading) else draft.frame
    return schema.encoded(frame, blanks_allowed=blanks_allowed), frame.index


def doubts_on_feasibility(frame: pd.DataFrame, schema: Schema) -> list[str]:
    """As the schema's, but a table with the patients' earlier rows shows who has started."""
    if (reading := schema.reading) is not None and _shows_starts(frame, reading):
        frame = frame.assign(**dict.fromkeys(reading.start_columns.values(), True))
    return schema.doubts_on_feasibility(frame)


def _shows_starts(frame: pd.DataFrame, reading: Reading) -> bool:
    needed = [reading.id, reading.time, *reading.action_columns]
    return bool(reading.stays_on and len(frame)) and all(matching(frame, x) for x in needed)


def _with_history(draft: Draft) -> pd.DataFrame:
    """A later table with a model's lags and carried values, in the table's own order of rows."""
    frame, reading = draft.frame, draft.reading
    lacks_lags = not all(matching(frame, name) for name in reading.lagged)
    is_dated = len(frame) and matching(frame, reading.id) and matching(frame, reading.time)
    if lacks_lags and not is_dated:
        raise InputError(f"the model's lags need rows with {reading.id!r} and {reading.time!r}")
    if not (is_dated and (lacks_lags or reading.missing == "carry")):
        return frame
    times = times_of(when := draft.column(reading.time), draft.date_order)
    columns.refuse(when, np.isnan(times), "gives the visit no time")
    # A table of patients who await a decision has no stops, and needs no clusters.
    plain = replace(reading, cluster=None)
    if reading.stop and not matching(frame, reading.stop):
        plain = replace(plain, stop=None, gaps="discount", reward_at="same", complete=True)
    line = Timeline(replace(draft, reading=plain), times)
    frame, rewards = frame.iloc[line.order], None
    if derived.lags_the_reward(frame, reading):
        if reading.reward is None:
            raise InputError(f"the model's lags need a column {derived.REWARD!r}")
        rewards = rewards_of(replace(draft, frame=frame), line.followed)
    frame = derived.with_bins(frame, reading) if {*reading.action_bins} & {*reading.lags} else frame
    return derived.with_history(frame, reading, line, rewards).iloc[np.argsort(line.order)]


def _with_starts(draft: Draft, schema: Schema) -> pd.DataFrame:
    frame, reading = draft.frame, draft.reading
    patient = numbered_ids(draft.column(reading.id))[0]
    order = np.lexsort((times_of(draft.column(reading.time), draft.date_order), patient))
    logged = logged_actions(derived.with_bins(frame, reading), schema)[order]
    return with_starts(frame.iloc[order], schema, logged, patient[order]).iloc[np.argsort(order)]


def weights_of(frame: pd.DataFrame, schema: Schema) -> Floats:
    """Each row's weight, if the table has the column that the fitted one had. A blank is 0."""
    name = schema.reading and schema.reading.weight
    if not name or not matching(frame, name):
        return np.ones(len(frame))
    weights = columns.numbers(column := column_of(frame, name))
    columns.refuse(column, weights < 0, "is no weight: it must be 0 or more")
    return np.nan_to_num(weights)


def recoded(
    states: States, source: Schema, target: Schema, *, blanks_allowed: bool = False
) -> States:
    """States under one schema, in the columns, codes and stand-ins for blanks of another."""
    frame = source.to_frame(states)
    if target.reading is not None and target.reading.fills:
        # Whatever the source's own indicators mark is blank again.
        for name in (source.reading and source.reading.fills) or ():
            frame[name] = frame[name].mask(frame[f"{name}_missing"] == 1)
        frame = derived.with_indicators(frame, target.reading)
    return target.encoded(frame, blanks_allowed=blanks_allowed)


def under(data: Trajectories, schema: Schema) -> Trajectories:
    """The transitions in the columns, codes and order of actions of a fitted model."""
    fills = [x.reading and x.reading.fills for x in (schema, data.schema)]
    if schema == data.schema and fills[0] == fills[1]:
        return data
    states = recoded(data.visits.states, data.schema, schema, blanks_allowed=True)
    # The last entry keeps a blank action, which is -1, blank.
    places = np.array([*map(schema.action_position, data.action_labels), -1])
    states.feasible[:, np.setdiff1d(np.arange(len(schema.actions)), places)] = False
    visits = replace(data.visits, states=states, action=places[data.visits.action], filled=None)
    return data.replace(schema=schema, visits=visits, weigher=None)
