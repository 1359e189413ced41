"""Where usual care takes patients, and what that says about the hidden course."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from diabetes_env.exact.grid import Course, Grid, discontinued_values, grid_for
from diabetes_env.parameters import (
    A1C,
    AUGMENT,
    BURN_IN,
    CONTINUE,
    DISCONTINUED,
    EPISODE_STEPS,
    FIRST_FLAG,
    NAT,
    Floats,
    Parameters,
)
from diabetes_env.policies import usual_care

# Where usual care all but never goes, a course is as likely as its discontinuations.
_UNVISITED_MASS = 1e-12


@lru_cache(maxsize=8)
def visitation(parameters: Parameters) -> dict[tuple[Course, int], Floats]:
    """For each (course, discontinued), the chance of being alive there, by step and cell."""
    grid = grid_for(parameters)
    mass = {
        (course, stopped): np.zeros((EPISODE_STEPS, len(grid.a1c)))
        for course in grid.courses
        for stopped in discontinued_values(course)
    }
    mass[(), 0][0] = grid.start
    spread = grid.smoothing.T.tocsr()
    # A course is entered only from itself and from its parent, which comes earlier in the list.
    for course in grid.courses:
        flows = {
            stopped: usual_care.probabilities(grid.states(course, stopped), grid.masks(course)).T
            * grid.survival(course)
            for stopped in discontinued_values(course)
        }
        stay = grid.reading(course, course).T
        for step in range(EPISODE_STEPS - 1):
            staying = sum(mass[course, d][step] * flow[CONTINUE] for d, flow in flows.items())
            mass[course, 0][step + 1] += spread @ (stay @ np.asarray(staying))
        leaving = np.sum([mass[course, d][:-1] * flow[AUGMENT] for d, flow in flows.items()], 0)
        for probability, next_course, stopped in grid.outcomes_of_augmenting(course):
            arriving = spread @ (grid.reading(course, next_course).T @ leaving.T)
            mass[next_course, stopped][1:] += probability * arriving.T
    return mass


def course_probabilities(parameters: Parameters, states: NDArray[np.float32]) -> Floats:
    """The chance of each course (columns) behind each state, among usual care's logged visits."""
    grid = grid_for(parameters)
    cells = np.searchsorted(grid.edges, states[:, A1C], side="right") - 1
    weights = np.zeros((len(states), len(grid.courses)))
    for column, course in enumerate(grid.courses):
        tried = states[:, NAT] == len(course)
        if states.shape[1] > FIRST_FLAG:
            weights[:, column] = tried & (states[:, FIRST_FLAG:] == grid.flags(course)).all(axis=1)
            continue
        for stopped in discontinued_values(course):
            rows = tried & (states[:, DISCONTINUED] == stopped)
            mass = visitation(parameters)[course, stopped][BURN_IN:].sum(axis=0)
            floor = _UNVISITED_MASS * (_prior(grid, course) + _UNVISITED_MASS)
            weights[rows, column] = np.maximum(mass[cells[rows]], 0) + floor
    shares: Floats = weights / weights.sum(axis=1, keepdims=True)
    return shares


def draw_hidden_flags(
    parameters: Parameters, states: NDArray[np.float32], rng: np.random.Generator
) -> Floats:
    """Draw which drugs are in effect, for states that do not say."""
    if not states[:, NAT].any():
        return np.zeros((len(states), parameters.drugs))
    grid = grid_for(parameters)
    drawn = rng.multinomial(1, course_probabilities(parameters, states)).argmax(axis=1)
    flags: Floats = np.array([grid.flags(course) for course in grid.courses])[drawn]
    return flags


def _prior(grid: Grid, course: Course) -> float:
    rates = grid.parameters.discontinuation
    return math.prod(1 - rate if took else rate for took, rate in zip(course, rates, strict=False))
