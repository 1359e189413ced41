"""From an open table to transitions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, whole_if_all_are
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.totals import Source
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import OBSERVED, Visits, no_visits
from offline_ggq.reading import actions, chances, derived, doses, spans, stages
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.labelled import remarks_on_labels
from offline_ggq.reading.records import Records, records_of
from offline_ggq.reading.rewards import RewardFunction, reward_columns
from offline_ggq.reading.selection import selected
from offline_ggq.reading.timing import close_visits
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching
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
    if schema is not None and not len(rows.frame):
        return Trajectories(schema, no_visits(schema), np.empty(0), source=Source(rows.set_aside))
    if staged := settling and stages.has_stages(rows.frame, reading):
        reading = stages.with_stage_in_state(reading)
        notes += stages.notes_on(reading)
    records = records_of(rows, reading, function, date_order, settling=settling)
    frame, reading, line, _, rewards, *_ = records
    notes, doubts = notes + records.notes, rows.doubts + records.doubts
    if settling:
        told, doubted = remarks_on_labels(frame, reading, columns_in(frame, reading.reward or ""))
        notes, doubts = notes + told, doubts + doubted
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
    frame = actions.with_starts(frame, schema, logged, line.patient)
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
    visits = _visits_of(records, frame, schema, states, logged, sampling, forbidden)
    if not staged:
        more, others = _notes_on_steps(records, visits)
        notes, doubts = notes + more, doubts + others
    visits, set_aside, more = _as_steps(visits, schema, records)
    source = Source(records.set_aside | set_aside, (*notes, *more), tuple(doubts))
    accrues = reading.gaps == "time" or visits.timing is not None
    # At a discount of 0, a reward that accrues adds up to itself.
    return Trajectories(schema, visits, line.ids, source=source, accrual=0.0 if accrues else None)


def _visits_of(
    records: Records,
    frame: pd.DataFrame,
    schema: Schema,
    states: States,
    logged: Ints,
    sampling: Floats | None,
    forbidden: Bools,
) -> Visits:
    reading, line, status = records.reading, records.line, records.status
    rewards, ends = records.rewards, status == 1
    unwatched = np.isnan(status) | (reading.last_row == "censored" and reading.stop is None)
    censored, watched = ~line.has_later & ~ends & unwatched, None
    if reading.stop is not None:
        watched = line.elapsed
    elif matching(frame, OBSERVED):
        watched = _shares_observed(column_of(frame, OBSERVED), line.has_later | ends)
        censored = np.where(watched < 1, watched == 0, censored)
        rewards = np.where(watched < 1, np.nan, rewards)
    return Visits(
        patient=line.patient,
        time=whole_if_all_are(line.times),
        states=states,
        action=logged,
        reward=rewards,
        terminal=ends,
        followed=line.followed,
        probability=chances.of_logged_actions(frame, schema, logged, states),
        elapsed=line.elapsed,
        censored=censored,
        sampling=sampling,
        cluster=line.cluster,
        forbidden=forbidden if reading.infeasible == "drop" else None,
        watched=watched,
        ending=records.kinds if len(reading.ends) + reading.complete > 1 else None,
    )


def _shares_observed(column: pd.Series, is_whole: Bools) -> Floats:
    shares = columns.numbers(column)
    columns.refuse(column, (shares < 0) | (shares > 1), "is no share of a step, from 0 to 1")
    return np.where(is_whole | np.isnan(shares), 1.0, shares)


def _notes_on_steps(records: Records, visits: Visits) -> tuple[list[str], list[str]]:
    reading, line = records.reading, records.line
    notes, doubts = close_visits(line, reading)
    if reading.last_row == "survived" and visits.terminal.any() and visits.watched is None:
        is_open = ~line.has_later & (records.status == 0) & (visits.action >= 0)
        notes += [_LAST_ROWS] * bool(is_open.any())
    if line.interval != 1:
        unit = reading.stop if reading.time == NO_TIME else reading.time
        notes.append(f"One step is {line.interval:g} in {unit!r} (in days, for dates).")
    return notes + ["Each row is a patient of its own."] * (reading.id == NO_ID), doubts


def _as_steps(
    visits: Visits, schema: Schema, records: Records
) -> tuple[Visits, dict[str, int], list[str]]:
    """Drops, cuts or joins rows until each is one step; with those set aside, and notes."""
    reading, kept = records.reading, records.line.place >= records.reading.burn_in
    set_aside, notes, count = {"burn-in": int(np.sum(~kept))}, [], int(kept.sum())
    visits = visits if kept.all() else visits[kept]
    if spans.accrues(reading):
        assert schema.reading is not None
        visits = spans.in_pieces(visits, schema, records.lumps[kept])
        notes = spans.note_on(count, len(visits.patient), schema.reading)
    elif reading.complete and reading.gaps != "time":
        visits = stages.without_idle_stages(visits)
        set_aside[stages.IDLE] = count - len(visits.patient)
        notes = stages.notes_on_blanks(visits, set_aside[stages.IDLE])
    return visits, set_aside, notes


def _tidy_rows(sheet: Sheet, reading: Reading) -> tuple[pd.DataFrame, list[str]]:
    frame, notes = _checked(sheet, reading), list(sheet.notes)
    for edge in (0, -1) if reading.time != NO_TIME else ():
        if len(frame) > 2 and _is_caption(frame.iloc[[edge]], reading):
            notes.append(f"Skipped row {frame.index[edge]}, which holds units or totals.")
            frame = frame.iloc[1:] if edge == 0 else frame.iloc[:-1]
    names = [reading.time, *reading.measured, *reward_columns(frame, reading.reward)]
    names += [name for text in reading.computed for name in columns_in(frame, text)]
    names = [x for x in [*names, OBSERVED] if x != reading.id]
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
    frame = derived.with_id_and_time(sheet.frame, reading)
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
        feasibility=[*schema.feasibility_columns(frame), *reading.start_columns.values()],
    )
    reference = actions.reference_action(frame, schema, reading.reference)
    return replace(schema, reference=reference, reading=reading)
