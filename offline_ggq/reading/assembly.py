"""From a table to transitions: its schema, a visit for each row, and then a step for each visit.

Some rows are not one step each. A row with a start and a stop may have a reward that accrues with
time. If it is censored it has no next state, so it gives no transition, however long the patient
lived in it. Once it is cut, only its last piece is lost. The cuts lie at fixed times from the row's
start, so they tell nothing of how the row will end.

In a trial with a fixed number of stages, the stage is part of the state, and has its own actions.
A stage without a decision is joined to the one before.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, follows, places_within, whole_if_all_are
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import FEW_VALUES, ROUNDING, ROWS_FOR_A_TERM
from offline_ggq.data.options import NO_ID, NO_TIME
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Source, Trajectories
from offline_ggq.data.visits import BURN_IN, IDLE, OBSERVED, Timing, Visits, hold_actions, no_visits
from offline_ggq.reading import actions
from offline_ggq.reading.checks import note_close_visits, remark_on_labels
from offline_ggq.reading.draft import Draft
from offline_ggq.reading.records import select_rows
from offline_ggq.reading.rewards import Records, are_whole, records_of
from offline_ggq.reading.states import add_derived_columns
from offline_ggq.tables import columns
from offline_ggq.tables.headers import header_key, header_keys, matching

# A column with more labels is likelier to hold ids or free text.
MOST_CATEGORIES = 10_000
# The table of feasible actions then takes a gigabyte.
_MOST_FEASIBLE_CELLS = 1_000_000_000

_FINAL_ENDS = (
    "Every survivor of the study's final visit is censored, so the {:,} ends after it do not count "
    "either. If survivors were watched as long, mark their rows as not terminal, nor censored."
)


def assemble(draft: Draft, schema: Schema | None = None) -> Trajectories:
    """Given a `schema`, the table is coded in its labels, and not in those that it has itself."""
    draft.settling = schema is None
    times, cut_short, are_events = select_rows(draft)
    if schema is not None and not len(draft.frame):
        return Trajectories(schema, no_visits(schema), np.empty(0), source=Source(draft.set_aside))
    staged = draft.settling and _settle_stages(draft)
    records = records_of(draft, times, cut_short, are_events=are_events)
    if draft.settling:
        remark_on_labels(draft)
    add_derived_columns(draft, records.line, records.rewards)
    schema = schema or _schema_of(draft, records)
    logged = actions.logged_actions(draft.frame, schema)
    draft.frame = actions.with_starts(draft.frame, schema, logged, records.line.patient)
    schema = _with_stage_actions(draft, schema, logged) if staged else schema
    visits = _visits_of(draft, records, schema, logged)
    if draft.settling and not f"{schema.actions}{[*schema.levels.values()]}".isascii():
        draft.doubts += draft.encoding_doubts
    if not staged:
        _note_steps(draft, records, visits)
    visits = _as_steps(draft, records, schema, visits)
    source = Source(draft.set_aside, tuple(draft.notes), tuple(draft.doubts))
    # At a discount of 0, a reward that accrues adds up to itself.
    accrual = 0.0 if draft.reading.gaps == "time" or visits.timing is not None else None
    schema = replace(schema, reading=draft.reading)
    return Trajectories(schema, visits, records.line.ids, source=source, accrual=accrual)


def _schema_of(draft: Draft, records: Records) -> Schema:
    """The table's own labels. The draft's reading gains what later tables need of them."""
    frame, reading = draft.frame, replace(draft.reading, interval=records.line.interval)
    if np.isnan(records.rewards).all():
        raise InputError(f"the reward {reading.reward or 'function'!r} has only blanks or NaN")
    labels, names = actions.action_labels(draft), tuple(reading.state_names)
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
    values, levels = columns.state_values(draft.column(name), draft.reading.is_labelled(name))
    if np.isnan(values).all():
        raise InputError(f"column {name!r} holds only blanks or NaN")
    if (count := len(levels or ())) > MOST_CATEGORIES:
        limit = f"the limit is {MOST_CATEGORIES:,}"
        raise InputError(f"column {name!r} has {count:,} categories; {limit}")
    return levels


def _visits_of(draft: Draft, records: Records, schema: Schema, logged: Ints) -> Visits:
    """A visit for each row of the draft."""
    reading, line, rewards = draft.reading, records.line, records.rewards
    states = schema.encoded(draft.frame, blanks_allowed=True)
    forbidden = actions.forbidden_rows(draft, schema, logged, states.feasible)
    logged[forbidden] = -1
    sampling = None if reading.weight is None else _weights(draft, logged >= 0)
    propensities = actions.propensities_of(draft, schema, logged, states)
    ends = records.status == 1
    censored = _unseen(draft, records, schema, states)
    watched = None if reading.stop is None else line.lengths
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
        probability=propensities,
        elapsed=line.elapsed,
        censored=censored,
        sampling=sampling,
        cluster=line.cluster,
        forbidden=forbidden if reading.infeasible == "drop" else None,
        watched=watched,
        ending=records.kinds if len(reading.ends) + reading.complete > 1 else None,
        filled=draft.filled,
    )


def _unseen(draft: Draft, records: Records, schema: Schema, states: States) -> Bools:
    """The rows with a blank outcome, unless a later outcome or measurement shows them survived."""
    reading, line, blank = draft.reading, records.line, records.blank
    is_uneven = reading.stop is not None and np.ptp(line.lengths) > ROUNDING
    if is_uneven and (blank | line.has_later | (records.status == 1)).all():
        # No record is said to end alive, so a blank says that, and its stop says when.
        return np.zeros(len(blank), bool)
    if not (blank & line.has_later).any():
        return blank.copy()
    values = states.values[:, : len(reading.state)].copy()
    if draft.filled is not None:
        values[draft.filled] = np.nan
    if reading.has_time_in_state:
        values[:, schema.time_position()] = 0
    # An empty row may well repeat the patient's traits and arm.
    is_new = np.append(False, (np.abs(np.diff(values, axis=0)) > 0).any(axis=1))
    is_shown = follows((~blank | is_new)[::-1], -line.patient[::-1])[::-1]
    unseen, is_on_every_row = blank & ~is_shown, (~blank & line.has_later).any()
    are_many = np.sum(unseen & actions.has_action(draft)) >= ROWS_FOR_A_TERM
    if are_many and is_on_every_row and (blank & is_shown).any():
        draft.doubts.append(
            f"In {np.sum(blank & is_shown):,} rows terminal is blank, and a later row shows that "
            "the patient lived. If a death can be blank too, that understates the risk: mark all "
            "the blank rows with censored."
        )
    return np.asarray(unseen)


def _weights(draft: Draft, acted: Bools) -> Floats:
    """The user's weights, scaled to mean 1 so that they cannot pass for more visits."""
    reading, column = draft.reading, draft.column(draft.reading.weight)
    weights = columns.numbers(column)
    columns.refuse(column, acted & ~(weights >= 0), "is no weight: it must be 0 or more")
    if reading.mean_weight is None and not weights[acted].any():
        raise InputError(f"every weight in column {reading.weight!r} is 0")
    mean = reading.mean_weight or float(weights[acted & (weights > 0)].mean())
    draft.settle(mean_weight=mean)
    return np.nan_to_num(weights) / mean


def _note_steps(draft: Draft, records: Records, visits: Visits) -> None:
    reading, line = draft.reading, records.line
    note_close_visits(draft, line)
    is_unsaid = reading.last_row == "survived" and reading.censored is None
    is_open = ~line.has_later & (records.status == 0) & (visits.action >= 0)
    if is_unsaid and visits.watched is None and is_open.any() and visits.terminal.any():
        draft.notes.append(
            "A last row that has an action and is not terminal was read as a step that the patient "
            "lived through. If follow-up ended at the visit itself, so that a later death would "
            "not be in the table, set last_row='censored'."
        )
    if line.interval != 1:
        unit = reading.stop if reading.time == NO_TIME else reading.time
        draft.notes.append(f"One step is {line.interval:g} in {unit!r} (in days, for dates).")
    draft.notes += ["Each row is a patient of its own."] if reading.id == NO_ID else []


def _as_steps(draft: Draft, records: Records, schema: Schema, visits: Visits) -> Visits:
    """Drops, cuts or joins rows until each is one step."""
    kept = records.line.place >= draft.reading.burn_in
    draft.set_aside[BURN_IN] = int(np.sum(~kept))
    visits = visits if kept.all() else visits[kept]
    if draft.reading.accrues:
        return _in_pieces(draft, visits, schema, records.lumps[kept])
    if draft.reading.complete and draft.reading.gaps != "time":
        return _without_idle_stages(draft, visits)
    return visits


def _in_pieces(draft: Draft, visits: Visits, schema: Schema, lumps: Floats) -> Visits:
    """`lumps` are the parts of the rewards that an end pays. The rest is spread over each row."""
    reading = draft.reading
    lengths, piece, interval = visits.elapsed, reading.piece, reading.interval
    assert lengths is not None
    assert piece is not None
    assert interval is not None
    lumps = visits.reward if reading.reward_at == "stop" else lumps
    rates = (visits.reward - lumps) / (1 if reading.gaps == "time" else lengths)
    counts = np.ceil(lengths / piece - ROUNDING).clip(min=1).astype(np.intp)
    if visits.censored is not None:
        # Nothing is known of the time after such a row's start.
        counts[visits.censored] = 1
    rows = np.repeat(np.arange(len(counts)), counts)
    offsets, is_last = places_within(rows) * piece, np.diff(rows, append=-1) != 0
    elapsed = np.where(is_last, lengths[rows] - offsets, piece)
    paid = np.where(is_last, lumps[rows], 0.0)
    # In a table of whole steps, an end is paid with the step in which it falls.
    delays = (elapsed - 1).clip(min=0) if are_whole(lengths) else elapsed
    cut = visits[rows]
    cut = replace(
        cut,
        time=whole_if_all_are(cut.time + offsets * interval),
        reward=rates[rows] * elapsed + paid,
        terminal=cut.terminal & is_last,
        followed=cut.followed | ~is_last,
        elapsed=elapsed,
        watched=elapsed,
        timing=Timing(rates[rows], paid[:, None], delays[:, None]),
    )
    if reading.has_time_in_state and header_key(reading.time) not in header_keys(schema.levels):
        clock = cut.states.values[:, schema.time_position()]
        clock[:] = np.clip(clock + offsets * interval, -np.inf, reading.last_time)
    hold_actions(cut, schema, offsets > 0)
    note = f"Rows longer than {piece * interval:.3g} were cut into pieces, so that all the time in"
    note += f" them counts. The {len(counts):,} rows became {len(rows):,}."
    if (last := reading.last_time) is not None:
        note += f" In the state, {reading.time!r} counts on through them, up to {last:.5g}."
    draft.notes += [note] if len(rows) > len(counts) else []
    ends_at_events = reading.reward_at == "stop" and np.ptp(lengths) > ROUNDING
    return _closed(cut, schema) if ends_at_events else cut


def _closed(cut: Visits, schema: Schema) -> Visits:
    """A censored piece leads to its own state, so that its time without an event counts too."""
    is_open = ~cut.followed & ~cut.terminal & (False if cut.censored is None else ~cut.censored)
    rows = np.repeat(np.arange(len(is_open)), 1 + is_open)
    closing, cut = np.append(False, np.diff(rows) == 0), cut[rows]
    hold_actions(cut, schema, closing)
    cut.action[closing], cut.reward[closing] = -1, np.nan
    cut.followed[np.roll(closing, -1)] = True
    return replace(cut, elapsed=cut.elapsed * ~closing)


def _settle_stages(draft: Draft) -> bool:
    """Whether the table has stages. They join the state, since what lies ahead depends on them."""
    reading, when = draft.reading, draft.column(draft.reading.time)
    if not reading.complete or when.dtype.kind in "mM" or not 1 < when.nunique() <= FEW_VALUES:
        return False
    if not reading.has_time_in_state:
        draft.settle(state=[*reading.state, reading.time])
    draft.notes += [f"Each {reading.time!r} is a stage: part of the state, with its own actions."]
    if not header_keys(reading.action_columns) & header_keys(reading.lags):
        draft.notes.append(
            "An earlier stage's action counts only through the state that it led to. If it may "
            f"bear on a later reward directly, add lags={[*reading.action_columns]}."
        )
    return True


def _with_stage_actions(draft: Draft, schema: Schema, logged: Ints) -> Schema:
    """The schema, in which each stage has only the actions that were logged at it."""
    states, column = schema.encoded(draft.frame, blanks_allowed=True), schema.time_position()
    stages, acted = states.values[:, column], logged >= 0
    seen = {x: np.unique(logged[acted & (stages == x)]).tolist() for x in np.unique(stages[acted])}
    limited = [(float(x), taken) for x, taken in seen.items() if len(taken) < len(schema.actions)]
    return replace(schema, stage_column=column, stage_actions=limited)


def _without_idle_stages(draft: Draft, visits: Visits) -> Visits:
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
    if (ending := visits.ending) is not None:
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
