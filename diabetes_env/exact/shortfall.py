"""How far a policy falls short of the optimum.

The shortfall `L = V* - V^policy` solves a Bellman equation whose only reward is the gap::

    L(s) = sum_a policy(a | s) [V*(s) - Q*(s, a) + gamma E L(s')]

Solving for it directly keeps a small regret free of the error in two large values.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from diabetes_env.exact import vitals
from diabetes_env.exact.choices import Choices, tabulate
from diabetes_env.exact.grid import Course, Matrix, discontinued_values, scale_rows
from diabetes_env.exact.optimum import Optimum
from diabetes_env.exact.visitation import visitation
from diabetes_env.parameters import AUGMENT, BURN_IN, CONTINUE, EPISODE_STEPS, Floats

# For each (course, discontinued): the expected shortfall on arrival, by node and pair of bands.
_Arrivals = dict[tuple[Course, int], Floats]
_NEGLIGIBLE_DISCOUNT = 1e-5
_LARGEST_DENSE = 200_000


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
    courses = _backups(optimum)
    tail = math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, gamma)) if gamma else 0
    settled = vitals.settling_step(parameters, EPISODE_STEPS + tail)
    visits = visitation(parameters)
    arrivals: _Arrivals = {}
    total = weight = at_enrolment = 0.0
    for step in range(settled, -1, -1):
        choices = tabulate(grid, policy, step)
        # Arrivals at this step are seen from the step before, or from itself once settled.
        drift = vitals.transition(parameters, max(step - 1, 0))
        steps = slice(max(step, BURN_IN), None if step == settled else step + 1)
        later, arrivals = arrivals, {}
        for backup in courses:
            if step == settled:
                later = arrivals
                later[backup.course, 0] = backup.fixed_point(choices, later, drift)
            for stopped in discontinued_values(backup.course):
                key = backup.course, stopped
                inside, arrivals[key] = backup.apply(choices[key], later, drift)
                mass = visits[key][steps, grid.free].sum(axis=0)
                total, weight = total + mass @ inside.mean(axis=1), weight + mass.sum()
        if step == 0:
            at_enrolment = courses[-1].from_enrolment(inside, later)
    return Shortfall(float(at_enrolment), float(total / weight) if weight > 1e-12 else None)


@lru_cache(maxsize=8)
def _backups(optimum: Optimum) -> list["_Backup"]:
    grid = optimum.grid
    return [_Backup(optimum, c) for c in reversed(grid.courses) if len(c) < grid.parameters.drugs]


class _Backup:
    """One step of the shortfall's Bellman equation within a course."""

    def __init__(self, optimum: Optimum, course: Course) -> None:
        grid = self._grid = optimum.grid
        self.course = course
        free, masks = grid.free, grid.masks(course)
        self._gap = optimum.value[course][free, None] - optimum.q[course][free]
        self._gather = _compact(grid.smoothing[:, free])
        moves = [(CONTINUE, 1.0, course, 0)]
        moves += [(AUGMENT, *outcome) for outcome in grid.outcomes_of_augmenting(course)]
        self._moves = {}
        for action, probability, next_course, stopped in moves:
            weights = optimum.gamma * probability * grid.survival(course)
            reading = scale_rows(weights, grid.reading(course, next_course))
            forced = scale_rows(masks[:, action] & ~free, reading)
            self._moves[next_course, stopped] = _Move(
                action,
                _compact(reading[free]),
                _compact(grid.smoothing @ forced),
                grid.start @ forced,
            )

    def apply(self, augment: Floats, later: _Arrivals, drift: Floats) -> tuple[Floats, Floats]:
        """The shortfall on the free cells, and its expectation on arrival."""
        probabilities = {CONTINUE: 1 - augment, AUGMENT: augment}
        inside = (
            probabilities[CONTINUE] * self._gap[:, [CONTINUE]] + augment * self._gap[:, [AUGMENT]]
        )
        arrival: Any = 0.0
        for key, move in self._moves.items():
            # With every drug tried there is no choice left, and so no shortfall.
            if key in later:
                inside = inside + probabilities[move.action] * (move.free @ later[key])
                arrival = arrival + move.forced @ later[key]
        return inside, _mixed(arrival + self._gather @ inside, drift)

    def fixed_point(self, choices: Choices, later: _Arrivals, drift: Floats) -> Floats:
        """The arrival shortfall of a course that leads back into itself."""
        augment, stay = choices[self.course, 0], self._moves[self.course, 0]
        source, staying = self.apply(augment, later, drift)[1], 1 - augment

        def residual(flat: Any) -> Any:
            x = flat.reshape(source.shape)
            inside = stay.free @ x
            inside *= staying
            again = stay.forced @ x + self._gather @ inside
            return (x - _mixed(again, drift)).ravel()

        system = LinearOperator((source.size, source.size), matvec=residual, dtype=np.float64)
        solution, failed = gmres(system, source.ravel(), rtol=1e-6, restart=60, maxiter=100)
        if failed:
            raise RuntimeError("the policy's value did not converge; gamma is too close to 1")
        return np.asarray(solution).reshape(source.shape)

    def from_enrolment(self, inside: Floats, later: _Arrivals) -> float:
        forced = sum(
            move.from_start @ later[key].mean(axis=1)
            for key, move in self._moves.items()
            if key in later
        )
        return float(forced + self._grid.start[self._grid.free] @ inside.mean(axis=1))


@dataclass(frozen=True)
class _Move:
    """The discounted weight on each node of one next course."""

    action: int
    free: Any  # from each free cell
    forced: Any  # from each node, through the cells where the action is forced
    from_start: Any  # from enrolment, through those cells


def _mixed(values: Floats, drift: Floats) -> Floats:
    if values.shape[1] == 1:
        return values
    by_weight = (values.reshape(-1, vitals.BANDS) @ drift[1].T).reshape(
        len(values), vitals.BANDS, -1
    )
    return np.asarray(drift[0] @ by_weight).reshape(values.shape)


def _compact(matrix: Matrix) -> Matrix | Floats:
    """Dense products are faster, unless very little noise has made the grid huge."""
    return matrix.toarray() if math.prod(matrix.shape) <= _LARGEST_DENSE else matrix
