"""Rows that are not one step each: long rows are cut, and stages without a decision are joined.

A row with a start and a stop may have a reward that accrues with time. If it is censored it has no
next state, so it gives no transition, however long the patient lived in it. Once it is cut, only
its last piece is lost. The cuts lie at fixed times from the row's start, so they tell nothing of
how the row will end.

In a trial with a fixed number of stages, the stage is part of the state, and has its own actions.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within, whole_if_all_are
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.options import NO_TIME, Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.visits import Timing, Visits, hold_actions
from offline_ggq.reading.derived import capped, is_labelled
from offline_ggq.reading.draft import FEWEST_REPEATS, IDLE, Draft
from offline_ggq.reading.expressions import expression_in
from offline_ggq.reading.timing import GAP, Timeline
from offline_ggq.tables.headers import header_keys

# The mean follow-up is cut into this many pieces.
_PIECES = 12
# Rows are regular, and stay whole, if the upper quartile of their lengths is at most this many
# times the lower one.
_REGULAR = 2.5
# The time in the state stops counting once this share of the records, and of the deaths, are past.
_TIMED_SHARE = 0.75
_ONCE = (
    "Each row's reward counts once, at its start, however long the row is. If it is a rate for one "
    "interval, set gaps='time'. If it is a total that builds up over the row, set "
    "reward_at='throughout'. If it does come once, set reward_at='same'."
)

_EVENTS = (
    "The censored last rows have other rewards than the rest, yet they give no transition. If the "
    "reward counts events that end their rows, give it as those alone, with reward_at='stop'."
)
# With more distinct times than this, a complete table is a set of episodes, and has no stages.
_MOST_STAGES = 12


def accrues(reading: Reading) -> bool:
    """Whether each row's reward is paid in the course of its length, and not at its start."""
    is_spread = reading.gaps == "time" or reading.reward_at in ("throughout", "stop")
    return is_spread and reading.stop is not None


def settle_payment(draft: Draft, line: Timeline, rewards: Floats, ends: Bools) -> None:
    """Makes the draft's reading say how the reward is paid.

    `rewards` are those of the rows, apart from what their ends pay.
    """
    assert line.elapsed is not None
    reading, notes, known = draft.reading, draft.notes, ~np.isnan(rewards)
    is_uneven = np.ptp(line.elapsed) > ROUNDING or abs(line.elapsed[0] - 1) > ROUNDING
    may_be_censored = is_uneven and not reading.complete
    usual = _reward_of_censoring(line, rewards, ends) if may_be_censored else None
    if reading.reward_at == "auto" and not accrues(reading) and is_uneven and known.any():
        # An end may pay more than its time, but a study may also close for all survivors at once.
        rows = known & ~ends if len(np.unique(line.elapsed[known & ~ends])) > 1 else known
        if _counts_being_alive(draft):
            reading = replace(reading, gaps="time")
            notes.append("The reward was read as a rate, which is paid for each interval of a row.")
        elif usual == 0:
            reading = replace(reading, reward_at="stop")
            notes.append("The reward was read as an event, which is paid at the stop of its row.")
        elif _grows_with_length(np.abs(rewards[rows]), line.elapsed[rows]):
            reading = replace(reading, reward_at="throughout")
            notes.append("The reward grows with a row's length, and was spread evenly over it.")
        elif not reading.complete and rows.sum() >= FEWEST_REPEATS:
            is_flat = np.ptp(line.elapsed[rows]) > ROUNDING and not np.ptp(rewards[rows])
            draft.doubts += [_ONCE] * bool(is_flat or not line.followed.any())
    if not accrues(reading):
        draft.doubts += [_EVENTS] * (usual is not None)
    else:
        piece = reading.piece or _piece_length(line)
        reading = replace(reading, piece=piece)
        if reading.time == NO_TIME and not reading.has_time_in_state:
            # The risk may change as time goes by, and nothing else in the state can show it.
            reading = replace(reading, state=[*reading.state, NO_TIME])
        is_cut = line.elapsed.max() > piece + ROUNDING
        if is_cut and reading.has_time_in_state and not is_labelled(reading.time, reading):
            # A time that only grew would leave the value at its end open, and fits would run off.
            stops = line.times + line.elapsed * line.interval
            late = [np.quantile(stops[x], _TIMED_SHARE) for x in (~line.has_later, ends) if x.any()]
            reading = replace(reading, last_time=float(max(late)))
    draft.reading = reading


def in_pieces(draft: Draft, visits: Visits, schema: Schema, lumps: Floats) -> Visits:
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
    delays = (elapsed - 1).clip(min=0) if _are_whole(lengths) else elapsed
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
    if reading.has_time_in_state:
        column = schema.time_position()
        if schema.state_names[column] not in schema.levels:
            clock = cut.states.values[:, column] + offsets * interval
            cut.states.values[:, column] = capped(clock, reading)
    hold_actions(cut, schema, offsets > 0)
    note = (
        f"Rows longer than {piece * interval:.3g} were cut into pieces, so that "
        f"all the time in them counts. The {len(counts):,} rows became {len(rows):,}."
    )
    if (last := reading.last_time) is not None:
        note += f" In the state, {reading.time!r} counts on through them, up to {last:.5g}."
    draft.notes += [note] * (len(rows) > len(counts))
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


def _reward_of_censoring(line: Timeline, rewards: Floats, ends: Bools) -> float | None:
    """The usual reward of the censored rows, if the others depart from it far more often."""
    known = ~np.isnan(rewards)
    last, others = rewards[known & ~line.has_later & ~ends], rewards[known & line.has_later]
    if min(len(last), len(others)) < FEWEST_REPEATS:
        return None
    usual = float(np.median(last))
    return usual if 2 * np.mean(last != usual) < np.mean(others != usual) else None


def _counts_being_alive(draft: Draft) -> bool:
    """As "1" and "1 - died" do. Paid once a row, such a reward would count the rows."""
    if draft.reading.reward is None or expression_in(draft.frame, draft.reading.reward) is None:
        return False
    return header_keys(draft.reward_columns()) <= header_keys(draft.status_columns())


def _grows_with_length(sizes: Floats, lengths: Floats) -> bool:
    """Whether a constant rate describes the rewards better than a constant sum does."""
    misfit = np.var(sizes - lengths * sizes.mean() / lengths.mean())
    is_flag = len(np.unique(sizes)) <= 2 and misfit > ROUNDING * np.var(sizes)
    return bool(misfit < np.var(sizes) and not is_flag)


def _piece_length(line: Timeline) -> float:
    assert line.elapsed is not None
    length = line.elapsed.sum() / len(line.ids) / _PIECES
    if line.followed.any():
        lower, upper = np.quantile(line.elapsed[line.followed], [0.25, 0.75])
        length = max(length, GAP * upper) if upper <= _REGULAR * lower else length
    return float(max(np.floor(length), 1) if _are_whole(line.elapsed) else length)


def _are_whole(lengths: Floats) -> bool:
    return bool(np.allclose(lengths, lengths.round(), rtol=0, atol=ROUNDING))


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
