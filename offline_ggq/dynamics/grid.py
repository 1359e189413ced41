"""Turns rows of unequal length into steps of one interval, as a person-period table has them.

Each step takes its state and action from the row in which it begins. So a change within a step
counts from the next one.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import firsts_of, places_within
from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import Trajectories

_ROUNDING = 1e-6
_MOST_STEPS = 5_000_000
NOTE = (
    "Rows have unequal lengths, so they were laid on a grid of steps of one interval. Each step "
    "has the state and the action of the row in which it begins."
)


def on_grid(data: Trajectories) -> Trajectories:
    """The same patients. If their steps are all of one length, they are left as they are."""
    visits, schema = data.visits, data.schema
    if visits.elapsed is None:
        return data
    lengths = np.nan_to_num(visits.elapsed, nan=1.0).clip(min=_ROUNDING)
    # A run is an unbroken sequence of rows. The runs are laid end to end, each from a whole number.
    runs = np.cumsum(~np.roll(visits.followed, 1)) - 1
    firsts, spans = firsts_of(runs), np.bincount(runs, lengths)
    counts = np.ceil(spans - _ROUNDING).clip(min=1).astype(np.intp)
    if counts.sum() > _MOST_STEPS:
        raise InputError(
            f"the rows last for {counts.sum():,} intervals in all, and a simulator takes at most "
            f"{_MOST_STEPS:,}; read the table with a longer interval"
        )
    passed = lengths.cumsum() - lengths
    begins = passed - passed[firsts][runs] + (counts.cumsum() - counts)[runs]
    owners, times = np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum())
    rows = np.searchsorted(begins, times + _ROUNDING, side="right") - 1
    is_last, lasts = np.diff(owners, append=-1) != 0, np.append(firsts[1:], len(runs)) - 1
    steps, final = visits[rows], lasts[owners]
    terminal = is_last & visits.terminal[final]
    watched = np.where(is_last & ~terminal, (spans - counts + 1)[owners].clip(max=1), 1.0)
    if visits.censored is not None:
        # Nothing is known of the time after a censored row's start.
        watched[visits.censored[rows]] = 0
    if schema.reading is not None and schema.reading.has_time_in_state:
        column, reading = schema.time_position(), schema.reading
        if schema.state_names[column] not in schema.levels:
            clock = steps.states.values[:, column] + (times - begins[rows]) * (
                reading.interval or 1
            )
            steps.states.values[:, column] = clock.clip(max=reading.last_time or np.inf).round(9)
    steps = replace(
        steps,
        time=places_within(steps.patient),
        reward=np.where(
            watched > 1 - _ROUNDING, _rewards(data, begins, lengths, len(times)), np.nan
        ),
        terminal=terminal,
        ending=None if visits.ending is None else visits.ending[final],
        followed=~is_last,
        censored=watched == 0,
        watched=watched,
        # A recorded chance belongs to the row's own start.
        probability=None,
        elapsed=None,
        timing=None,
    )
    return Trajectories(schema, steps, data.ids)


def _rewards(data: Trajectories, begins: np.ndarray, lengths: np.ndarray, count: int) -> np.ndarray:
    """What falls in each step. A row without a reward leaves its first step without one."""
    visits, nothing = data.visits, np.zeros(len(begins))
    rates = visits.reward if data.has_rates else nothing
    delayed, delays = np.zeros((2, len(begins), 0))
    if visits.timing is not None:
        rates, delayed, delays = visits.timing.rate, visits.timing.delayed, visits.timing.delays
    sums = (
        nothing * rates if data.has_rates else visits.reward - rates * lengths - delayed.sum(axis=1)
    )
    latest = np.ceil(begins + lengths - _ROUNDING)[:, None] - 1
    times = np.column_stack([begins, begins[:, None] + delays])
    places = np.minimum(times + _ROUNDING, latest).clip(0, count - 1).astype(np.intp)
    totals = np.bincount(places.ravel(), np.column_stack([sums, delayed]).ravel(), count)
    earned = np.nan_to_num(rates) * lengths
    knots = np.column_stack([begins, begins + lengths]).ravel()
    accrued = np.column_stack([earned.cumsum() - earned, earned.cumsum()]).ravel()
    return np.asarray(totals + np.diff(np.interp(np.arange(count + 1), knots, accrued)).round(9))
