"""One step of a policy's Bellman equation in the paper's model, for any payoffs::

    U(s) = sum_a policy(a | s) [payoff(s, a) + gamma E U(s')]

With the mean rewards as payoffs U is the policy's value, and with the gaps its shortfall.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from diabetes_env.exact.choices import Choices
from diabetes_env.exact.grid import Course, Grid, Matrix, discontinued_values, scale_rows
from diabetes_env.parameters import AUGMENT, CONTINUE, Floats

# For each (course, discontinued): the expected U on arrival, by node and by the pair of bands at
# the step before. Where there is no entry, it is 0.
Arrivals = dict[tuple[Course, int], Floats]
_LARGEST_DENSE = 200_000


class CourseBackup:
    """The step within one course. `payoffs` are by cell and action."""

    def __init__(self, grid: Grid, gamma: float, course: Course, payoffs: Floats) -> None:
        self._grid, self.course = grid, course
        free, masks = grid.free, grid.masks(course)
        payoffs = np.where(masks, payoffs, 0)
        self._payoffs, forced_payoffs = payoffs[free], payoffs.sum(axis=1) * ~free
        self._forced_payoff = (grid.smoothing @ forced_payoffs)[:, None]
        self._forced_payoff_from_start = grid.start @ forced_payoffs
        self._gather = _compact(grid.smoothing[:, free])
        self._moves = {}
        for action, probability, next_course, stopped in grid.outcomes(course):
            weights = gamma * probability * grid.survival(course)
            reading = scale_rows(weights, grid.reading(course, next_course))
            forced = scale_rows(masks[:, action] & ~free, reading)
            self._moves[next_course, stopped] = _Move(
                action,
                _compact(reading[free]),
                _compact(grid.smoothing @ forced),
                grid.start @ forced,
            )

    def apply(self, augment: Floats, later: Arrivals, drift: Floats) -> tuple[Floats, Floats]:
        """U on the free cells, and its expectation on arrival."""
        probabilities = {CONTINUE: 1 - augment, AUGMENT: augment}
        inside: Any = sum(x * self._payoffs[:, [action]] for action, x in probabilities.items())
        arrival = self._forced_payoff
        for key, move in self._moves.items():
            if key in later:
                inside = inside + probabilities[move.action] * (move.free @ later[key])
                arrival = arrival + move.forced @ later[key]
        return inside, _mixed(arrival + self._gather @ inside, drift)

    def fixed_point(self, choices: Choices, later: Arrivals, drift: Floats) -> Floats:
        """U on arrival, without end, in a course that leads back into itself."""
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

    def from_enrolment(self, inside: Floats, later: Arrivals) -> float:
        """The mean of U at enrolment, given U on the free cells."""
        forced = self._forced_payoff_from_start + sum(
            move.from_start @ later[key].mean(axis=1)
            for key, move in self._moves.items()
            if key in later
        )
        return float(forced + self._grid.start[self._grid.free] @ inside.mean(axis=1))


def step_back(
    backups: list[CourseBackup], choices: Choices, later: Arrivals, drift: Floats
) -> Arrivals:
    """U on arrival, a step before `later`. A course without choices never has two actions."""
    never = np.zeros((1, 1))
    return {
        (x.course, stopped): x.apply(choices.get((x.course, stopped), never), later, drift)[1]
        for x in backups
        for stopped in discontinued_values(x.course)
    }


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
    bands = drift.shape[-1]
    by_weight = (values.reshape(-1, bands) @ drift[1].T).reshape(len(values), bands, -1)
    return np.asarray(drift[0] @ by_weight).reshape(values.shape)


def _compact(matrix: Matrix) -> Matrix | Floats:
    """Dense products are faster, unless very little noise has made the grid huge."""
    return matrix.toarray() if math.prod(matrix.shape) <= _LARGEST_DENSE else matrix
