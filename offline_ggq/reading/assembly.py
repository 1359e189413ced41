"""From an open table to transitions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, follows, whole_if_all_are
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.options import NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.totals import Source
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import OBSERVED, Visits, no_visits
from offline_ggq.reading import actions, derived, steps
from offline_ggq.reading.data_checks import remark_on_labels
from offline_ggq.reading.draft import FEWEST_REPEATS, Draft, RewardFunction
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.records import Records, records_of, select_rows
from offline_ggq.reading.timing import note_close_visits
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching, without_captions
from offline_ggq.tables.opening import Sheet

MOST_CATEGORIES = 10_000
_MOST_FEASIBLE_CELLS = 1_000_000_000
_LAST_ROWS = (
    "A last row that has an action and is not terminal was read as a step that the patient lived "
    "through. If follow-up ended at the visit itself, so that a later death would not be in the "
    "table, set last_row='censored'."
)
_FINAL_ENDS = (
    "Every survivor of the study's final visit is censored, so the {:,} ends after it do not count "
    "either. If survivors were watched as long, mark their rows as not terminal, nor censored."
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
    draft = Draft(_checked(sheet, reading), reading, sheet.dialect.date_order, function)
    draft.settling, draft.notes = schema is None, [*sheet.notes]
    _tidy(draft, sheet)
    rows = select_rows(draft)
    if schema is not None and not len(draft.frame):
        return Trajectories(schema, no_visits(schema), np.empty(0), source=Source(draft.set_aside))
    staged = draft.settling and steps.settle_stages(draft)
    records = records_of(draft, rows)
    if draft.settling:
        remark_on_labels(draft)
    filled = derived.filled_in(draft, records.line)
    _add_derived_columns(draft, records)
    schema = schema or _schema_of(draft, records, keep_text)
    logged = actions.logged_actions(draft.frame, schema)
    draft.frame = actions.with_starts(draft.frame, schema, logged, records.line.patient)
    if staged:
        schema = steps.with_stage_actions(draft, schema, logged)
    visits = _visits_of(draft, records, schema, logged, filled)
    if draft.settling and not f"{schema.actions}{[*schema.levels.values()]}".isascii():
        draft.doubts += sheet.doubts
    if not staged:
        _note_steps(draft, records, visits)
    visits = _as_steps(draft, records, schema, visits)
    source = Source(draft.set_aside, tuple(draft.notes), tuple(draft.doubts))
    # At a discount of 0, a reward that accrues adds up to itself.
    accrual = 0.0 if draft.reading.gaps == "time" or visits.timing is not None else None
    schema = replace(schema, reading=draft.reading)
    return Trajectories(schema, visits, records.line.ids, source=source, accrual=accrual)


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


def _tidy(draft: Draft, sheet: Sheet) -> None:
    """Drops rows of units or totals, and spells the numbers and blanks of the columns in use."""
    frame, reading = draft.frame, draft.reading
    if reading.time != NO_TIME:
        frame, notes = without_captions(frame, [reading.id], [reading.time])
        draft.notes += notes
    names = [reading.time, *reading.measured, *draft.reward_columns()]
    names += [name for text in reading.computed for name in columns_in(frame, text)]
    names = [x for x in [*names, OBSERVED] if x != reading.id]
    draft.frame = derived.tidied(sheet._replace(frame=frame), names, reading.blanks)


def _add_derived_columns(draft: Draft, records: Records) -> None:
    """Bins of doses, lags, carried values, days for dates, and missing indicators."""
    draft.reading = reading = derived.with_cuts(draft.frame, draft.reading)
    frame = derived.with_bins(draft.frame, reading)
    draft.frame = derived.with_history(frame, reading, records.line, records.rewards)
    frame = derived.with_dates_as_days(draft)
    if reading.missing == "indicator" and reading.fills is None:
        draft.reading = replace(reading, fills=derived.usual_values(frame, reading))
    draft.frame = derived.with_indicators(frame, draft.reading)


def _schema_of(draft: Draft, records: Records, keep_text: bool) -> Schema:
    """The table's own labels. The draft's reading gains what later tables need of them."""
    frame, reading = draft.frame, replace(draft.reading, interval=records.line.interval)
    if np.isnan(records.rewards).all():
        raise InputError(f"the reward {reading.reward or 'function'!r} has only blanks or NaN")
    labels, names = actions.action_labels(draft, keep_text=keep_text), tuple(reading.state_names)
    if len(frame) * len(labels) > _MOST_FEASIBLE_CELLS:
        raise InputError("rows times actions is over a billion; pass a folder of Parquet parts")
    if len({*names}) < len(names):
        raise InputError("a state column has the name of a lag or an indicator; rename it")
    levels = {name: x for name in names if (x := _levels_of(draft, name)) is not None}
    if isinstance(reading.action, str):
        schema = Schema(names, labels, levels, reading.action)
    else:
        schema = Schema(names, labels, levels, action_columns=tuple(reading.action))
    every = levels | {x.name: x.levels for x in schema.treatments}
    declared = {name: columns.declared_order(draft.column(name), x) for name, x in every.items()}
    orders = {name: order for name, order in declared.items() if order}
    schema = replace(schema, available=reading.available, orders=orders)
    # A later table may be too small to show which columns hold labels.
    labelled = [*dict.fromkeys([*reading.categorical, *(x for x in reading.state if x in levels)])]
    feasibility = [*schema.feasibility_columns(frame), *reading.start_columns.values()]
    draft.reading = replace(reading, categorical=labelled, feasibility=feasibility)
    reference = actions.reference_action(frame, schema, reading.reference)
    return replace(schema, reference=reference, reading=draft.reading)


def _levels_of(draft: Draft, name: str) -> tuple[columns.Label, ...] | None:
    """The labels of a state column, or None if it holds numbers."""
    is_labelled = derived.is_labelled(name, draft.reading)
    values, levels = columns.state_values(draft.column(name), is_labelled)
    if np.isnan(values).all():
        raise InputError(f"column {name!r} holds only blanks or NaN")
    if (count := len(levels or ())) > MOST_CATEGORIES:
        raise InputError(
            f"column {name!r} has {count:,} categories; the limit is {MOST_CATEGORIES:,}"
        )
    return levels


def _visits_of(
    draft: Draft, records: Records, schema: Schema, logged: Ints, filled: Bools | None
) -> Visits:
    """A visit for each row of the draft."""
    reading, line, rewards = draft.reading, records.line, records.rewards
    states = schema.encoded(draft.frame, blanks_allowed=True)
    forbidden = actions.forbidden_rows(draft, schema, logged, states.feasible)
    logged[forbidden] = -1
    sampling = None if reading.weight is None else _weights(draft, logged >= 0)
    if draft.settling and reading.probability is not None:
        actions.check_chances(draft, schema, logged, states)
    ends = records.status == 1
    censored = _unseen(draft, records, schema, states, filled)
    watched = None if reading.stop is None else line.elapsed
    if reading.stop is None:
        censored |= records.lost
        rewards = np.where(records.lost, np.nan, rewards)
        censored |= ~line.has_later & ~ends & (reading.last_row == "censored")
        # Unless the user says so, no survivor is left out by a closing row or a step seen in part.
        whole = (logged >= 0) & (not matching(draft.frame, OBSERVED))
        left_out = censored & (whole | records.lost | (reading.last_row == "censored"))
        unmatched = (is_final := line.place == line.place.max()) & ends & (not reading.complete)
        if unmatched.any() and left_out[is_final].any() and (censored | ends)[is_final].all():
            draft.notes.append(_FINAL_ENDS.format(unmatched.sum()))
            censored, ends = censored | unmatched, ends & ~unmatched
    if reading.stop is None and matching(draft.frame, OBSERVED):
        shares = columns.numbers(column := draft.column(OBSERVED))
        columns.refuse(column, (shares < 0) | (shares > 1), "is no share of a step, from 0 to 1")
        watched = np.where(line.has_later | ends | np.isnan(shares), 1.0, shares)
        censored = np.where(watched < 1, watched == 0, censored)
        rewards = np.where(watched < 1, np.nan, rewards)
    return Visits(
        patient=line.patient,
        time=whole_if_all_are(line.times),
        states=states,
        action=logged,
        reward=rewards,
        terminal=ends,
        followed=line.followed & ~censored & ~records.lost,
        probability=actions.logged_chances(draft, schema, logged, states),
        elapsed=line.elapsed,
        censored=censored,
        sampling=sampling,
        cluster=line.cluster,
        forbidden=forbidden if reading.infeasible == "drop" else None,
        watched=watched,
        ending=records.kinds if len(reading.ends) + reading.complete > 1 else None,
        filled=filled,
    )


def _unseen(
    draft: Draft, records: Records, schema: Schema, states: States, filled: Bools | None
) -> Bools:
    """The rows with a blank outcome, unless a later outcome or measurement shows them survived."""
    reading, line, blank = draft.reading, records.line, records.blank
    lengths = None if reading.stop is None else line.elapsed
    is_uneven = lengths is not None and np.ptp(lengths) > ROUNDING
    if is_uneven and (blank | line.has_later | (records.status == 1)).all():
        # No record is said to end alive, so a blank says that, and its stop says when.
        return np.zeros(len(blank), bool)
    if not (blank & line.has_later).any():
        return blank.copy()
    values = states.values[:, : len(reading.state)].copy()
    if filled is not None:
        values[filled] = np.nan
    if reading.has_time_in_state:
        values[:, schema.time_position()] = 0
    # An empty row may well repeat the patient's traits and arm.
    is_new = np.append(False, (np.abs(np.diff(values, axis=0)) > 0).any(axis=1))
    is_shown = follows((~blank | is_new)[::-1], -line.patient[::-1])[::-1]
    unseen, is_on_every_row = blank & ~is_shown, (~blank & line.has_later).any()
    both = (blank & is_shown).any() and np.sum(unseen & actions.has_action(draft)) >= FEWEST_REPEATS
    if both and is_on_every_row:
        draft.doubts.append(
            f"In {np.sum(blank & is_shown):,} rows terminal is blank, and a later row shows that "
            "the patient lived. If a death can be blank too, that understates the risk: mark all "
            "the blank rows with censored."
        )
    return np.asarray(unseen)


def _weights(draft: Draft, acted: Bools) -> Floats:
    """The user's weights, scaled to mean 1 so that they cannot pass for more visits."""
    reading = draft.reading
    weights = columns.numbers(column := draft.column(reading.weight))
    columns.refuse(column, acted & ~(weights >= 0), "is no weight: it must be 0 or more")
    if reading.mean_weight is None and not weights[acted].any():
        raise InputError(f"every weight in column {reading.weight!r} is 0")
    mean = reading.mean_weight or float(weights[acted & (weights > 0)].mean())
    draft.reading = replace(reading, mean_weight=mean)
    return np.nan_to_num(weights) / mean


def _note_steps(draft: Draft, records: Records, visits: Visits) -> None:
    reading, line = draft.reading, records.line
    note_close_visits(draft, line)
    if reading.last_row == "survived" and visits.terminal.any() and visits.watched is None:
        is_open = ~line.has_later & (records.status == 0) & (visits.action >= 0)
        is_open &= reading.censored is None
        draft.notes += [_LAST_ROWS] * bool(is_open.any())
    if line.interval != 1:
        unit = reading.stop if reading.time == NO_TIME else reading.time
        draft.notes.append(f"One step is {line.interval:g} in {unit!r} (in days, for dates).")
    draft.notes += ["Each row is a patient of its own."] * (reading.id == NO_ID)


def _as_steps(draft: Draft, records: Records, schema: Schema, visits: Visits) -> Visits:
    """Drops, cuts or joins rows until each is one step."""
    kept = records.line.place >= draft.reading.burn_in
    draft.set_aside["burn-in"] = int(np.sum(~kept))
    visits = visits if kept.all() else visits[kept]
    if steps.accrues(draft.reading):
        return steps.in_pieces(draft, visits, schema, records.lumps[kept])
    if draft.reading.complete and draft.reading.gaps != "time":
        return steps.without_idle_stages(draft, visits)
    return visits
