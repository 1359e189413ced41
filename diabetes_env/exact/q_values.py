"""Q at given observations of the paper's model: the optimum's, or a given policy's.

Each is first found for a known course. An observation that hides the course gets the mean over the
courses that usual care meets there, which is also how `reset` draws one for a given state.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.exact import vitals
from diabetes_env.exact.backup import Arrivals
from diabetes_env.exact.choices import tabulate
from diabetes_env.exact.grid import Course, Grid
from diabetes_env.exact.horizon import value_by_band
from diabetes_env.exact.optimum import Optimum, optimum_for
from diabetes_env.exact.shortfall import shortfall_by_band
from diabetes_env.exact.visitation import course_probabilities
from diabetes_env.parameters import A1C, BP, FIRST_FLAG, Floats
from diabetes_env.states import checked_states

_ROWS_AT_ONCE = 4096


def optimal_q(optimum: Optimum, observations: ArrayLike) -> Floats:
    """Q* at each observation, with NaN for an infeasible action."""
    states = checked_states(optimum.grid.parameters, observations)
    return _over_courses(
        optimum.grid, states, lambda course, rows: optimum.q_values(course, rows[:, A1C])
    )


def policy_q(
    grid: Grid, policy: Any, gamma: float, observations: ArrayLike, horizon: int | None
) -> Floats:
    """The same for a policy, over `horizon` steps or without end."""
    parameters = grid.parameters
    states = checked_states(parameters, observations)
    bands = vitals.bands_around(parameters, states[:, BP:FIRST_FLAG])
    choices, drift = tabulate(grid, policy, bands), vitals.settled_transition(parameters, bands)
    if any(x.shape[1] > 1 for x in choices.values()):
        vitals.require_settled(parameters, states[:, BP:FIRST_FLAG])
    if horizon is None:
        base = optimum_for(grid, gamma)
        later = {key: -lost for key, lost in shortfall_by_band(base, choices, drift).items()}
    else:
        base = optimum_for(grid, 0.0)
        later = value_by_band(grid, gamma, choices, drift, horizon - 1)

    def q_in(course: Course, rows: Floats) -> Floats:
        return base.q_values(course, rows[:, A1C]) + gamma * _mean(grid, later, bands, course, rows)

    return _over_courses(grid, states, q_in)


def _mean(grid: Grid, later: Arrivals, bands: vitals.Bands, course: Course, rows: Floats) -> Floats:
    """The mean of `later` one step on from each row, under each action."""
    a1c, means = rows[:, A1C], np.zeros((len(rows), 2))
    for action, probability, next_course, stopped in grid.outcomes(course):
        if (next_course, stopped) in later:
            values = grid.reading(course, next_course, a1c) @ later[next_course, stopped]
            if values.shape[1] > 1:
                values *= vitals.next_bands(grid.parameters, bands, rows[:, BP:FIRST_FLAG])
            means[:, action] += probability * values.sum(axis=1)
    return grid.survival(course, a1c)[:, None] * means


def _over_courses(
    grid: Grid, states: NDArray[np.float32], q_in: Callable[[Course, Floats], Floats]
) -> Floats:
    q, states = np.zeros((len(states), 2)), np.ascontiguousarray(states)
    probabilities = course_probabilities(grid.parameters, states)
    for course, probability in zip(grid.courses, probabilities.T, strict=True):
        possible = np.flatnonzero(probability)
        for first in range(0, len(possible), _ROWS_AT_ONCE):
            rows = possible[first : first + _ROWS_AT_ONCE]
            q[rows] += probability[rows, None] * q_in(course, states[rows].astype(np.float64))
    q[kernel.action_masks(states, grid.constants) == 0] = np.nan
    return q
