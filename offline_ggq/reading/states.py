"""A table's states: carried values, lags and indicators, in the fitted table and in later ones.

`states_of` reads a later table, and `under` another cohort, in the terms of a fitted model.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.options import REWARD, Reading
from offline_ggq.data.schema import Schema, States, allowed_label
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import IDLE
from offline_ggq.reading.actions import cuts_of, logged_actions, with_bins, with_starts
from offline_ggq.reading.draft import Draft, Timeline, numbered_ids, tidied, with_id_and_time
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.rewards import rewards_of
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, header_key, matching
from offline_ggq.tables.opening import Table, open_table
from offline_ggq.tables.value_labels import with_carried_labels


def add_derived_columns(draft: Draft, line: Timeline, rewards: Floats) -> None:
    """Bins of doses, lags, carried values, days for dates, and missing indicators."""
    draft.filled, bins = _filled_in(draft, line), draft.reading.action_bins
    draft.settle(action_bins={name: cuts_of(draft.frame, name, bins[name]) for name in bins})
    draft.frame = with_bins(draft.frame, draft.reading)
    _add_history(draft, line, rewards)
    _count_time_in_days(draft)
    if draft.reading.missing == "indicator" and draft.reading.fills is None:
        draft.settle(fills=dict(_usual_values(draft.frame, draft.reading)))
    draft.frame = _with_indicators(draft.frame, draft.reading)


def _count_time_in_days(draft: Draft) -> None:
    """If the time is in the state and holds dates, it counts there as days since 1970."""
    reading, name = draft.reading, draft.reading.time
    if not (reading.has_time_in_state and matching(draft.frame, name)) or reading.is_labelled(name):
        return
    when = draft.column(name)
    if when.dtype.kind not in "mM" and reading.last_time is None:
        if columns.mostly_numbers(when):
            return
        if draft.settling and columns.may_be_labels(when, columns.labels(when)[1]):
            return
    days = np.clip(draft.times(), -np.inf, reading.last_time)
    draft.frame = draft.frame.assign(**{str(when.name): days})


def _add_history(draft: Draft, line: Timeline, rewards: Floats | None) -> None:
    """Carry values forward and add the lags, in a table that is sorted as `line` is."""
    frame, reading, rows = draft.frame.copy(deep=False), draft.reading, np.arange(len(line.times))
    if rewards is not None and _lags_the_reward(frame, reading):
        frame[REWARD] = rewards
    if reading.missing == "carry":
        for name in reading.state:
            column = column_of(frame, name)
            known = ~columns.blanks(column, labelled=reading.is_labelled(name)) | (line.place == 0)
            frame[column.name] = _taken(column, np.maximum.accumulate(rows * known))
    for name, (origin, steps) in reading.lagged.items():
        unbroken = np.maximum.accumulate(rows * ~np.roll(line.followed, 1))
        earlier = np.where(rows - steps >= unbroken, rows - steps, -1)
        frame[name] = _taken(column_of(frame, origin), earlier)
        frame = with_carried_labels(frame, name, [column_of(frame, origin)])
        if reading.complete and reading.has_time_in_state:
            if header_key(origin) in map(header_key, reading.action_columns):
                skipped = columns.blanks(frame[name], labelled=True)
                frame[name] = frame[name].astype(object).mask(skipped, IDLE)
            # Nothing precedes the first stage, which is still fitted. The stage tells it apart.
            lag, early = frame[name], line.place < steps
            is_number = lag.dtype.kind in "iuf" and not reading.is_labelled(name)
            frame[name] = lag.mask(early, 0) if is_number else columns.filled(lag, early, "start")
    draft.frame = frame


def _lags_the_reward(frame: pd.DataFrame, reading: Reading) -> bool:
    """Among the lags, "reward" means the reward itself, unless a column has that name."""
    return REWARD in reading.lags and not matching(frame, REWARD)


def _filled_in(draft: Draft, line: Timeline) -> Bools | None:
    """Which of the state's own values are no measurements. Call it before any is filled in.

    Those are the blanks, and what a column `<name>_missing` or `<name>_age` shows to be stand-ins.
    """
    frame, reading, marks = draft.frame, draft.reading, {}
    for j, name in enumerate(reading.state):
        if reading.missing != "drop":
            marks[j] = columns.blanks(draft.column(name), labelled=reading.is_labelled(name))
        with suppress(InputError):
            if matching(frame, f"{name}_missing"):
                is_marked = columns.flags(draft.column(f"{name}_missing")) == 1
                marks[j] = marks.get(j, False) | is_marked
            if matching(frame, f"{name}_age"):
                ages = columns.numbers(draft.column(f"{name}_age"))
                # A value that is carried ages by a whole step, and months differ by a tenth.
                step = 0.9 * np.nanmax(np.diff(ages)[line.followed[:-1]], initial=0)
                marks[j] = marks.get(j, False) | (ages >= step) & (ages < step).any()
    by_column = [marks.get(j, np.zeros(len(frame), bool)) for j in range(len(reading.state))]
    return np.column_stack(by_column) if marks else None


def _usual_values(frame: pd.DataFrame, reading: Reading) -> Iterator[tuple[str, columns.Label]]:
    """Each state column that has blanks, with its median or its commonest label."""
    for name in [*reading.state, *reading.lagged]:
        values, levels = columns.state_values(column_of(frame, name), reading.is_labelled(name))
        if 0 < len(known := values[~np.isnan(values)]) < len(values):
            if matching(frame, f"{name}_missing"):
                raise InputError(f"the indicator {name}_missing is already a column; rename that")
            middle = float(np.quantile(known, 0.5, method="lower"))
            yield name, levels[np.bincount(known.astype(np.intp)).argmax()] if levels else middle


def _with_indicators(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Fills in the blanks of the columns that have a stand-in, and marks where they were."""
    frame = frame.copy(deep=False)
    for name, fill in (reading.fills or {}).items():
        column = column_of(frame, name)
        blank = columns.blanks(column, labelled=reading.is_labelled(name))
        if not matching(frame, f"{name}_missing"):
            frame[f"{name}_missing"] = blank.astype(np.int64)
        frame[column.name] = columns.filled(column, blank, fill)
    return frame


def _taken(column: pd.Series, rows: Ints) -> pd.Series:
    return column.iloc[rows].set_axis(column.index).mask(rows < 0)


def states_of(
    table: Table, schema: Schema, *, blanks_allowed: bool = False
) -> tuple[States, pd.Index]:
    """The states of a user's table, read as the fitted one was, and the names of its rows."""
    sheet, reading = open_table(table, schema.state_names), schema.reading
    names = [*schema.state_names, *(reading.lags if reading else ())]
    if reading is not None and reading.reward and _lags_the_reward(sheet.frame, reading):
        names += columns_in(sheet.frame, reading.reward)
    frame = tidied(sheet, names, reading.blanks if reading else ())
    if reading is not None:
        draft = Draft(with_id_and_time(frame, reading), reading, sheet.dialect.date_order)
        _add_later_history(draft)
        _count_time_in_days(draft)
        draft.frame = _with_indicators(draft.frame, reading)
        frame = _with_starts(draft, schema) if _shows_starts(draft.frame, reading) else draft.frame
    return schema.encoded(frame, blanks_allowed=blanks_allowed), frame.index


def doubts_on_feasibility(frame: pd.DataFrame, schema: Schema) -> Iterator[str]:
    """Restrictions that the fitted table had and this one lacks, or that name no action."""
    if (reading := schema.reading) is not None and _shows_starts(frame, reading):
        # The patients' earlier rows show who has started.
        frame = frame.assign(**dict.fromkeys(reading.start_columns.values(), True))
    present = schema.feasibility_columns(frame)
    governed = {action for actions in present.values() for action in actions}
    former = pd.DataFrame(columns=reading.feasibility if reading else [])
    fitted = schema.feasibility_columns(former)
    if lost := listing(name for name, actions in fitted.items() if not governed >= {*actions}):
        yield f"The table lacks {lost}, which the fit had, so those actions count as feasible."
    known = [*present, *schema.state_names]
    if idle := listing(x for x in frame.columns if allowed_label(x) and x not in known):
        yield f"The column {idle} names no action of the model, and is ignored."


def _shows_starts(frame: pd.DataFrame, reading: Reading) -> bool:
    needed = [reading.id, reading.time, *reading.action_columns]
    return bool(reading.stays_on and len(frame)) and all(matching(frame, x) for x in needed)


def _add_later_history(draft: Draft) -> None:
    """Gives a later table a model's lags and carried values. Its rows keep their order."""
    frame, reading = draft.frame, draft.reading
    lacks_lags = not all(matching(frame, name) for name in reading.lagged)
    is_dated = len(frame) and matching(frame, reading.id) and matching(frame, reading.time)
    if lacks_lags and not is_dated:
        raise InputError(f"the model's lags need rows with {reading.id!r} and {reading.time!r}")
    if not (is_dated and (lacks_lags or reading.missing == "carry")):
        return
    times = draft.times()
    columns.refuse(draft.column(reading.time), np.isnan(times), "gives the visit no time")
    # A table of patients who await a decision has no stops, and needs no clusters.
    plain = replace(reading, cluster=None)
    if reading.stop and not matching(frame, reading.stop):
        plain = replace(plain, stop=None, gaps="discount", reward_at="same", complete=True)
    line = Timeline(replace(draft, reading=plain), times)
    draft.frame, rewards = frame.iloc[line.order], None
    if _lags_the_reward(frame, reading):
        if reading.reward is None:
            raise InputError(f"the model's lags need a column {REWARD!r}")
        rewards = rewards_of(draft, line.followed)
    if {*reading.action_bins} & {*reading.lags}:
        draft.frame = with_bins(draft.frame, reading)
    _add_history(draft, line, rewards)
    draft.frame = draft.frame.iloc[np.argsort(line.order)]


def _with_starts(draft: Draft, schema: Schema) -> pd.DataFrame:
    frame, patient = draft.frame, numbered_ids(draft.column(draft.reading.id))[0]
    order = np.lexsort((draft.times(), patient))
    logged = logged_actions(with_bins(frame, draft.reading), schema)[order]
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
        frame = _with_indicators(frame, target.reading)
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
