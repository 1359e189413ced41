"""Reads later tables, and other cohorts, in the terms of a fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.reading.actions import logged_actions, with_starts
from offline_ggq.reading.derived import (
    completed,
    lags_the_reward,
    tidied,
    with_indicators,
    without_fills,
)
from offline_ggq.reading.doses import with_bins
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.timing import id_texts, times_of
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Table, open_table


def states_of(
    table: Table, schema: Schema, *, blanks_allowed: bool = False
) -> tuple[States, pd.Index]:
    """The states of a user's table, read as the fitted one was, and the names of its rows."""
    sheet, reading = open_table(table, schema.state_names), schema.reading
    names = [*schema.state_names, *(reading.lags if reading else ())]
    if reading is not None and reading.reward and lags_the_reward(sheet.frame, reading):
        names += columns_in(sheet.frame, reading.reward)
    frame = tidied(sheet, names, reading)
    if reading is not None:
        frame = completed(frame, reading, sheet.dialect.date_order)
        if _shows_starts(frame, reading):
            frame = _with_starts(frame, schema, reading, sheet.dialect.date_order)
    return schema.encoded(frame, blanks_allowed=blanks_allowed), frame.index


def doubts_on_feasibility(frame: pd.DataFrame, schema: Schema) -> list[str]:
    """As the schema's, but a table with the patients' earlier rows shows who has started."""
    if (reading := schema.reading) is not None and _shows_starts(frame, reading):
        frame = frame.assign(**dict.fromkeys(reading.start_columns.values(), True))
    return schema.doubts_on_feasibility(frame)


def _shows_starts(frame: pd.DataFrame, reading: Reading) -> bool:
    needed = [reading.id, reading.time, *reading.action_columns]
    return bool(reading.stays_on and len(frame)) and all(matching(frame, x) for x in needed)


def _with_starts(
    frame: pd.DataFrame, schema: Schema, reading: Reading, date_order: str | None
) -> pd.DataFrame:
    patient = pd.factorize(id_texts(column_of(frame, reading.id)))[0]
    order = np.lexsort((times_of(column_of(frame, reading.time), date_order), patient))
    logged = logged_actions(with_bins(frame, reading), schema)[order]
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
        frame = with_indicators(without_fills(frame, source.reading), target.reading)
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
    visits = replace(data.visits, states=states, action=places[data.visits.action])
    return data.replace(schema=schema, visits=visits, weigher=None)
