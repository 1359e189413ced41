"""From an open table to transitions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.counted import Source
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Visits, no_visits
from offline_ggq.reading import actions, chances, derived, doses, stages
from offline_ggq.reading.endings import endings
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.rewards import RewardFunction, reward_columns, rewards_of
from offline_ggq.reading.selection import selected
from offline_ggq.reading.timing import timeline
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of
from offline_ggq.tables.opening import Sheet

MOST_CATEGORIES = 10_000
_MOST_FEASIBLE_CELLS = 1_000_000_000
_LAST_ROWS = (
    "A last row that has an action and is not terminal was read as a step that the patient lived "
    "through. If follow-up ended at the visit itself, so that a later death would not be in the "
    "table, set last_row='censored'."
)


def assemble(
    sheet: Sheet,
    reading: Reading,
    function: RewardFunction | None = None,
    *,
    schema: Schema | None = None,
    keep_text: bool = False,
) -> Trajectories:
    """Given a `schema`, the table is coded in its labels, and not in those that it has itself."""
    settling, date_order = schema is None, sheet.dialect.date_order
    frame, notes = _tidy_rows(sheet, reading)
    rows = selected(frame, reading, date_order, strict=settling)
    frame, doubts = rows.frame, rows.doubts
    if schema is not None and not len(frame):
        return Trajectories(schema, no_visits(schema), np.empty(0), source=Source(rows.set_aside))
    if staged := settling and stages.has_stages(frame, reading):
        reading = stages.with_stage_in_state(reading)
        notes += stages.notes_on(reading)
    line = timeline(frame, reading, rows.times, date_order)
    if (np.diff(line.order) != 1).any():
        frame = frame.iloc[line.order]
    status, prizes, remarks = endings(
        frame, reading, line, rows.cut_short[line.order], strict=settling
    )
    ends = status == 1
    rewards = rewards_of(frame, reading, function, line.followed, ends, prizes, strict=settling)
    reading = doses.with_cuts(frame, reading)
    frame = derived.with_history(doses.with_bins(frame, reading), reading, line, rewards)
    frame = derived.with_dates_as_days(frame, reading, date_order, settling=settling)
    if reading.missing == "indicator" and reading.fills is None:
        reading = replace(reading, fills=derived.usual_values(frame, reading))
    frame = derived.with_indicators(frame, reading)
    if schema is None:
        if np.isnan(rewards).all():
            raise InputError(f"the reward {reading.reward or 'function'!r} has only blanks or NaN")
        schema = _schema_of(frame, replace(reading, interval=line.interval), keep_text)
    logged = actions.logged_actions(frame, schema)
    if staged:
        schema = stages.with_stage_actions(
            schema, schema.encoded(frame, blanks_allowed=True), logged
        )
    states = schema.encoded(frame, blanks_allowed=True)
    forbidden = actions.forbidden_rows(frame, schema, logged, states.feasible)
    logged[forbidden] = -1
    schema, sampling = _weights(frame, schema, logged)
    if settling:
        schema, more = chances.checked(frame, schema, logged, states)
        doubts += more + [*sheet.doubts] * _has_more_than_ascii(schema)
    if reading.last_row == "survived" and ends.any() and not reading.stop:
        notes += [_LAST_ROWS] * bool((~line.has_later & (status == 0) & (logged >= 0)).any())
    visits = Visits(
        patient=line.patient,
        time=line.times.astype(np.int64) if (line.times % 1 == 0).all() else line.times,
        states=states,
        action=logged,
        reward=rewards,
        terminal=ends,
        followed=line.followed,
        probability=chances.of_logged_actions(frame, schema, logged, states),
        elapsed=line.elapsed,
        censored=~line.has_later & ~ends & (np.isnan(status) | (reading.last_row == "censored")),
        sampling=sampling,
        cluster=line.cluster,
        forbidden=forbidden if reading.infeasible == "drop" else None,
    )
    set_aside = rows.set_aside
    if reading.burn_in:
        visits = visits[line.place >= reading.burn_in]
        set_aside["burn-in"] = len(frame) - len(visits.patient)
    if line.interval != 1 and not staged:
        notes.append(f"One step is {line.interval:g} in {reading.time!r} (in days, for dates).")
    source = Source(set_aside, (*notes, *remarks), tuple(doubts))
    return Trajectories(schema, visits, line.ids, source=source, accrual=reading.accrual)


def _tidy_rows(sheet: Sheet, reading: Reading) -> tuple[pd.DataFrame, list[str]]:
    frame, notes = _checked(sheet, reading), list(sheet.notes)
    for edge in (0, -1):
        if len(frame) > 2 and _is_caption(frame.iloc[[edge]], reading):
            notes.append(f"Skipped row {frame.index[edge]}, which holds units or totals.")
            frame = frame.iloc[1:] if edge == 0 else frame.iloc[:-1]
    names = [reading.time, *reading.measured, *reward_columns(frame, reading.reward)]
    names += [name for text in reading.computed for name in columns_in(frame, text)]
    names = [x for x in names if x != reading.id]
    return derived.tidied(sheet._replace(frame=frame), names, reading), notes


def _weights(frame: pd.DataFrame, schema: Schema, logged: Ints) -> tuple[Schema, Floats | None]:
    """The user's weights, scaled to mean 1 so that they cannot pass for more visits."""
    if (reading := schema.reading) is None or reading.weight is None:
        return schema, None
    column = column_of(frame, reading.weight)
    weights, acted = columns.numbers(column), logged >= 0
    columns.refuse(column, acted & ~(weights >= 0), "is no weight: it must be 0 or more")
    if reading.mean_weight is None and not weights[acted].any():
        raise InputError(f"every weight in column {reading.weight!r} is 0")
    mean = reading.mean_weight or float(weights[acted & (weights > 0)].mean())
    return replace(schema, reading=replace(reading, mean_weight=mean)), np.nan_to_num(
        weights
    ) / mean


def _has_more_than_ascii(schema: Schema) -> bool:
    return not f"{schema.actions}{[*schema.levels.values()]}".isascii()


def _checked(sheet: Sheet, reading: Reading) -> pd.DataFrame:
    frame = derived.with_index_as_columns(sheet.frame, reading)
    if not len(frame):
        raise InputError("the table is empty: it has no rows")
    for name in (reading.id, reading.time, *reading.measured):
        if name not in reading.computed and not (name == derived.REWARD and name in reading.lags):
            column_of(frame, name)
    if column_of(frame, reading.id).isna().any():
        frame = frame.dropna(how="all")
    return frame


def _is_caption(row: pd.DataFrame, reading: Reading) -> bool:
    who, when = (str(column_of(row, name).iloc[0]) for name in (reading.id, reading.time))
    nobody = who.strip().casefold() in ("", "nan", "none", "-", "total", "totals", "sum")
    return nobody and not any(map(str.isdigit, when))


def _schema_of(frame: pd.DataFrame, reading: Reading, keep_text: bool) -> Schema:
    labels, levels = actions.action_labels(frame, reading, keep_text=keep_text), {}
    if len(frame) * len(labels) > _MOST_FEASIBLE_CELLS:
        raise InputError("rows times actions is over a billion; pass a folder of Parquet parts")
    if len({*reading.state_names}) < len(reading.state_names):
        raise InputError("a state column has the name of a lag or an indicator; rename it")
    for name in reading.state_names:
        column = column_of(frame, name)
        values, found = columns.state_values(column, derived.is_labelled(name, reading))
        if np.isnan(values).all():
            raise InputError(f"column {name!r} holds only blanks or NaN")
        if found is not None:
            if len(found) > MOST_CATEGORIES:
                raise InputError(
                    f"column {name!r} has {len(found):,} categories; "
                    f"the limit is {MOST_CATEGORIES:,}"
                )
            levels[name] = found
    names = tuple(reading.state_names)
    if isinstance(reading.action, str):
        schema = Schema(names, labels, levels, reading.action)
    else:
        schema = Schema(names, labels, levels, action_columns=tuple(reading.action))
    labelled_columns = levels | {x.name: x.levels for x in schema.treatments}
    orders = {
        k: columns.declared_order(column_of(frame, k), x) for k, x in labelled_columns.items()
    }
    schema = replace(
        schema, available=reading.available, orders={k: x for k, x in orders.items() if x}
    )
    # A later table may be too small to show which columns hold labels.
    labelled = [name for name in reading.state if name in levels]
    reading = replace(
        reading,
        categorical=[*dict.fromkeys([*reading.categorical, *labelled])],
        feasibility=[*schema.feasibility_columns(frame)],
    )
    reference = actions.reference_action(frame, schema, reading.reference)
    return replace(schema, reference=reference, reading=reading)
