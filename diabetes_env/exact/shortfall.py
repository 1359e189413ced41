"""How far a policy falls short of the optimum.

The shortfall `L = V* - V^policy` solves a Bellman equation whose only reward is the gap::

    L(s) = sum_a policy(a | s) [V*(s) - Q*(s, a) + gamma E L(s')]

Solving for it directly keeps a small regret free of the error in two large values.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from diabetes_env.exact import vitals
from diabetes_env.exact.backup import Arrivals, CourseBackup, step_back
from diabetes_env.exact.choices import Choices, tabulate
from diabetes_env.exact.grid import discontinued_values
from diabetes_env.exact.optimum import Optimum
from diabetes_env.exact.visitation import visitation
from diabetes_env.parameters import BURN_IN, EPISODE_STEPS, Floats

_NEGLIGIBLE_DISCOUNT = 1e-5


@dataclass(frozen=True)
class Shortfall:
    """What a policy loses against the optimum: from enrolment, and at the choices."""

    at_enrolment: float
    regret: float | None  # None if usual care never meets a choice


def shortfall(optimum: Optimum, policy: Any) -> Shortfall:
    """Evaluate `policy`, stepping back in time for as long as bp and weight are drifting."""
    grid, gamma = optimum.grid, optimum.gamma
    if not grid.free.any():
        return Shortfall(0.0, None)
    parameters = grid.parameters
    tail = math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, gamma)) if gamma else 0
    settled = vitals.settling_step(parameters, EPISODE_STEPS + tail)
    visits = visitation(parameters)
    arrivals: Arrivals = {}
    total = weight = 0.0
    for step in range(settled, -1, -1):
        choices = tabulate(grid, policy, vitals.bands_at(parameters, step))
        # Arrivals at this step are seen from the step before, or from itself once settled.
        drift = vitals.transition(parameters, max(step - 1, 0))
        steps = slice(max(step, BURN_IN), None if step == settled else step + 1)
        later = None if step == settled else arrivals
        insides, arrivals = _sweep(optimum, choices, later, drift)
        for key, inside in insides.items():
            mass = visits[key][steps, grid.free].sum(axis=0)
            total, weight = total + mass @ inside.mean(axis=1), weight + mass.sum()
    at_enrolment = _backups(optimum)[-1].from_enrolment(inside, later or arrivals)
    return Shortfall(at_enrolment, float(total / weight) if weight > 1e-12 else None)


def shortfall_by_band(optimum: Optimum, choices: Choices, drift: Floats) -> Arrivals:
    """The shortfall on arrival in each pair of bands, if these choices and this drift last."""
    if not choices:
        return {}
    later = _sweep(optimum, choices, None, drift)[1]
    return step_back(_backups(optimum), choices, later, vitals.standstill(drift))


def _sweep(
    optimum: Optimum, choices: Choices, later: Arrivals | None, drift: Floats
) -> tuple[Arrivals, Arrivals]:
    """The shortfall on the free cells and on arrival: a step before `later`, or else settled."""
    insides: Arrivals = {}
    arrivals: Arrivals = {}
    for backup in _backups(optimum):
        if later is None:
            arrivals[backup.course, 0] = backup.fixed_point(choices, arrivals, drift)
        for stopped in discontinued_values(backup.course):
            key = backup.course, stopped
            insides[key], arrivals[key] = backup.apply(choices[key], later or arrivals, drift)
    return insides, arrivals


@lru_cache(maxsize=8)
def _backups(optimum: Optimum) -> list[CourseBackup]:
    """With every drug tried there is no choice left, and so no shortfall."""
    grid = optimum.grid
    return [
        CourseBackup(grid, optimum.gamma, x, optimum.value[x][:, None] - optimum.q[x])
        for x in reversed(grid.courses)
        if len(x) < grid.parameters.drugs
    ]
