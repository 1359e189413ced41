"""What is known of a visit besides its state: the patient's history, and the time."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, binned, places_within
from offline_ggq.base.settings import CAUTION_LEVEL
from offline_ggq.data.schema import CLOCK
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.residuals import Residuals
from offline_ggq.nuisance.clearing import (
    REACH,
    Clearing,
    Columns,
    Flag,
    p_value_of,
    squares_of,
    standardised,
)
from offline_ggq.reading.derived import REWARD

# How many visits back the state and the reward are tried, and how many the treatments.
DEPTH, DEPTH_OF_ACTIONS = 3, 8
# A lag is tried if this share of the rows have it.
_FEWEST_WITH_A_LAG = 0.1
# A mean of earlier visits is shrunk as if the patient had this many more, all of them typical.
_TYPICAL_VISITS = 3
# Lags of the treatment or the reward take up most signs of a lasting confounder, and leave its
# bias. The signs that remain are then tested less strictly.
_LEVEL_BEHIND_LAGS = 0.02
# This bounds memory only.
_FACTS_AT_ONCE = 20

Kind = Literal["lag", "mean", "leaning", "number", "date"]
LASTING: tuple[Kind, ...] = ("mean", "leaning")
HISTORY: tuple[Kind, ...] = ("lag", *LASTING)


class Fact(NamedTuple):
    """Something that should not predict the residual.

    Attributes:
        kind: The value some `steps` back; the mean of all earlier ones; how far those means
            make a treatment likelier; the number of the visit; or its date.
        name: The column that it is about.
        flag: The label, if that column is a treatment.
        modifies: Whether it is tried as changing what the present action does.
        repeats: Whether it is tried where the present action is the previous one again.
    """

    kind: Kind
    name: str
    steps: int = 0
    flag: Flag | None = None
    modifies: bool = False
    repeats: bool = False


class Block(NamedTuple):
    """Some facts, with a column for each and a row for each visit that is tested."""

    facts: list[Fact]
    values: Floats


class _Series(NamedTuple):
    """Some facts' values at every visit, and how far back they are tried."""

    facts: list[Fact]
    values: Floats
    depth: int
    is_state: bool = False


def blocks_of(residuals: Residuals) -> Iterator[Block]:
    """A few at a time, which bounds the memory."""
    data = residuals.data
    runs = _runs(data)[residuals.rows]
    rewards = standardised(data.visits.reward[:, None]).clip(-REACH, REACH)
    changing = _changing_columns(data)
    treatments = [Fact("lag", x.column, flag=x) for x in residuals.flags]
    series = [
        _state_series(residuals.lines, changing, DEPTH),
        _Series(treatments, residuals.taken, DEPTH_OF_ACTIONS),
        _Series([Fact("lag", REWARD)], rewards, DEPTH),
    ]
    yield from _lags(residuals, [*series, _state_series(residuals.squares, changing, 1)], runs)
    yield _repeats(residuals, rewards[:, 0], runs)
    yield (means := _means(residuals, series))
    yield _leanings(residuals, means.values)
    yield from _times(residuals)


def visit_numbers(data: Trajectories) -> Floats:
    """Each visit's place in its patient's record, from 1."""
    if data.uncut is not None:
        return np.asarray(np.unique(data.visits.time, return_inverse=True)[1] + 1, np.float64)
    return np.asarray(places_within(data.visits.patient) + 1, np.float64)


def has_calendar(data: Trajectories) -> bool:
    """Whether the time column says more than the number of the visit does."""
    time, numbers = data.visits.time, visit_numbers(data).astype(np.intp)
    example = np.zeros(numbers.max() + 1, time.dtype)
    example[numbers] = time
    return bool((example[numbers] != time).any())


def has_time_in_state(data: Trajectories) -> bool:
    """Whether the table's time column is part of the state."""
    reading = data.schema.reading
    return reading is not None and reading.has_time_in_state


def lacks_lost_rows(data: Trajectories) -> bool:
    """Whether weights stand in for lost rows that are not there, as in an exported dataset.

    Deaths then seem to come with the end of follow-up, whether or not anything drifts.
    """
    totals = data.totals
    return data.visits.weight is not None and totals.deaths > 0 and not totals.incomplete


def lags_in_use(data: Trajectories) -> dict[str, int]:
    """How many lags of each column the state holds."""
    return dict(data.schema.reading.lags) if data.schema.reading else {}


def level_for(data: Trajectories, kind: Kind) -> float:
    """The level at which facts of a kind are tested."""
    roles = {REWARD, *(x.name for x in data.schema.treatments)}
    is_hidden = kind == "leaning" and roles & {*lags_in_use(data)}
    return _LEVEL_BEHIND_LAGS if is_hidden else CAUTION_LEVEL


def _lags(residuals: Residuals, series: list[_Series], runs: Ints) -> Iterator[Block]:
    rows, held = residuals.rows, lags_in_use(residuals.data)
    deepest = np.quantile(runs, 1 - _FEWEST_WITH_A_LAG)
    facts, parts = list[Fact](), list[Floats]()
    for further in range(1, DEPTH_OF_ACTIONS + 1):
        for own, values, depth, is_state in series:
            # Those that the state holds already are passed over.
            skipped = np.array([held.get(x.name, 0) for x in own], np.intp)
            for steps in np.unique(skipped) + further if further <= depth else ():
                if steps > deepest:
                    continue
                chosen = np.flatnonzero(skipped + further == steps)
                some = values if len(chosen) == len(own) else values[:, chosen]
                earlier = some.take((rows - steps).clip(min=0), axis=0)
                earlier[runs < steps] = np.nan
                present = some.take(rows, axis=0) if is_state else None
                facts += [own[j]._replace(steps=int(steps)) for j in chosen]
                parts.append(_beyond(earlier, present))
        if len(facts) >= _FACTS_AT_ONCE or (facts and further == DEPTH_OF_ACTIONS):
            yield Block(facts, np.hstack(parts))
            facts, parts = [], []


def _changing_columns(data: Trajectories) -> set[str]:
    """Those that the table holds, less any that never change, or that only count the visits."""
    reading, visits = data.schema.reading, data.visits
    changes = np.diff(visits.states.values, axis=0)[visits.followed[:-1]]
    names = set()
    for name, column in zip(data.state_names, changes.T, strict=True):
        known = column[~np.isnan(column)]
        if len(known) and np.ptp(known) > 1e-6 * np.abs(known).max():
            names.add(name)
    if reading is None:
        return names - {CLOCK}
    clock = data.state_names[data.schema.time_position()] if reading.has_time_in_state else ""
    return names & {*reading.state} - {clock}


def _state_series(columns: Columns, names: set[str], depth: int) -> _Series:
    kept = [j for j, name in enumerate(columns.names) if name in names]
    facts = [Fact("lag", columns.names[j]) for j in kept]
    return _Series(facts, columns.values[:, kept], depth, is_state=True)


def _runs(data: Trajectories) -> Ints:
    """For each visit, how many led to it without a break."""
    numbers = np.arange(len(data.visits.patient))
    return numbers - np.maximum.accumulate(numbers * ~np.roll(data.visits.followed, 1))


def _beyond(earlier: Floats, present: Floats | None) -> Floats:
    """What each column's present value leaves unexplained of its earlier one; 0 for a blank."""
    blank, ones = np.isnan(earlier), np.ones(len(earlier))
    counts = (len(blank) - ones @ blank).clip(min=1)

    def centred(values: Floats) -> Floats:
        values = np.where(blank, 0, values)
        # For a few long columns, a product is several times faster than a sum.
        values -= ones @ values / counts
        values[blank] = 0
        return values

    earlier = centred(earlier)
    if present is None:
        return earlier
    present = centred(present)
    squares = squares_of(present).clip(min=1e-12)
    return np.asarray(earlier - present * (np.einsum("ij,ij->j", earlier, present) / squares))


def _repeats(residuals: Residuals, rewards: Floats, runs: Ints) -> Block:
    """Whether the action is the previous one again, and how that one went.

    These show a patient who responds to one treatment and not to another.
    """
    data, rows = residuals.data, residuals.rows
    action, name = data.visits.action, data.schema.treatments[0].name
    same = np.where((runs > 0) & (action[rows - 1] >= 0), action[rows] == action[rows - 1], np.nan)
    repeated = _beyond(same[:, None], None)[:, 0]
    facts = [Fact("lag", x, 1, modifies=True, repeats=True) for x in (name, REWARD)]
    return Block(facts, np.column_stack([repeated, repeated * np.nan_to_num(rewards[rows - 1])]))


def _means(residuals: Residuals, series: list[_Series]) -> Block:
    """Of the patient's earlier visits. Later ones could be the effects of this one."""
    rows, owners = residuals.rows, residuals.data.visits.patient
    facts = [fact._replace(kind="mean") for x in series for fact in x.facts]
    sums = np.zeros((len(owners) + 1, len(facts)))
    np.cumsum(np.nan_to_num(standardised(np.hstack([x.values for x in series]))), 0, out=sums[1:])
    firsts, held = np.searchsorted(owners, owners[rows]), lags_in_use(residuals.data)
    skipped, means = np.array([held.get(x.name, 0) for x in facts]), np.empty_like(sums[rows])
    for steps in np.unique(skipped):
        stops = np.maximum(rows - steps, firsts)
        own = (sums[stops] - sums[firsts]) / (stops - firsts + _TYPICAL_VISITS)[:, None]
        means[:, skipped == steps] = own[:, skipped == steps]
    return Block(facts, residuals.clear_of_state(means))


def _leanings(residuals: Residuals, means: Floats) -> Block:
    """What all the means say of each present treatment. That part of them would confound it."""
    scores = [np.abs(residuals.z_scores(means, x)).max() for x in residuals.choices.T]
    tests, level = means.shape[1] * len(scores), level_for(residuals.data, "leaning")
    moved = [j for j, z in enumerate(scores) if p_value_of(z, tests) < level]
    facts = [Fact("leaning", residuals.flags[j].column, flag=residuals.flags[j]) for j in moved]
    return Block(facts, means @ Clearing(means).slopes(residuals.choices[:, moved]))


def _times(residuals: Residuals) -> Iterator[Block]:
    data, rows = residuals.data, residuals.rows
    name = "visit" if data.schema.reading is None else data.schema.reading.time
    clocks: dict[Kind, Floats] = {}
    if lacks_lost_rows(data):
        return
    if (is_dated := has_calendar(data)) or not has_time_in_state(data):
        clocks["number"] = visit_numbers(data)[rows]
    if is_dated and not has_time_in_state(data):
        clocks["date"] = data.visits.time[rows].astype(np.float64)
    for kind, times in clocks.items():
        bins = binned(times)
        line = standardised(times[:, None]).clip(-REACH, REACH)
        steps = bins[:, None] > np.arange(bins.max())
        values = np.hstack([line, line**2, steps])
        yield Block([Fact(kind, name)] * values.shape[1], values)
