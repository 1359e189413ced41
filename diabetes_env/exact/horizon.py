"""A policy's value over a finite horizon in the paper's model, by backward induction."""

from functools import lru_cache
from typing import Any

import numpy as np

from diabetes_env.exact import vitals
from diabetes_env.exact.backup import Arrivals, CourseBackup, step_back
from diabetes_env.exact.choices import Choices, tabulate
from diabetes_env.exact.grid import Grid
from diabetes_env.exact.optimum import optimum_for
from diabetes_env.parameters import Floats


def value_within(grid: Grid, policy: Any, gamma: float, horizon: int) -> float:
    """The expected discounted reward of the first `horizon` steps from enrolment."""
    parameters, backups = grid.parameters, _backups(grid, gamma)
    settled = vitals.settling_step(parameters, horizon - 1)
    choices = tabulate(grid, policy, vitals.bands_at(parameters, settled))
    drift = vitals.transition(parameters, settled)
    later = _repeated(backups, choices, drift, horizon - 1 - settled)
    # Before that step bp and weight are drifting, so the policy is asked anew at each.
    for step in range(settled - 1, -1, -1):
        later = step_back(backups, choices, later, vitals.transition(parameters, step))
        choices = tabulate(grid, policy, vitals.bands_at(parameters, step))
    inside = backups[0].apply(choices.get(((), 0), np.zeros((1, 1))), later, drift)[0]
    return backups[0].from_enrolment(inside, later)


def value_by_band(
    grid: Grid, gamma: float, choices: Choices, drift: Floats, steps: int
) -> Arrivals:
    """The value of so many steps, on arrival in each pair of bands."""
    if not steps:
        return {}
    backups = _backups(grid, gamma)
    later = _repeated(backups, choices, drift, steps - 1)
    return step_back(backups, choices, later, vitals.standstill(drift))


def _repeated(backups: list[CourseBackup], choices: Choices, drift: Floats, steps: int) -> Arrivals:
    later: Arrivals = {}
    for _ in range(steps):
        later = step_back(backups, choices, later, drift)
    return later


@lru_cache(maxsize=8)
def _backups(grid: Grid, gamma: float) -> list[CourseBackup]:
    # At a discount of 0, Q is the mean reward.
    rewards = optimum_for(grid, 0.0).q
    return [CourseBackup(grid, gamma, course, rewards[course]) for course in grid.courses]
