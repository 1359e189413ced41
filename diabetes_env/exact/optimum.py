"""Q*, by policy iteration within each course, from the last drug back to the first."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from diabetes_env.exact.grid import Course, Grid, discontinued_values, scale_rows
from diabetes_env.parameters import AUGMENT, CONTINUE, Floats

_MOST_ROUNDS = 200


class Optimum:
    """The optimal values of a decision maker who knows the course."""

    def __init__(self, grid: Grid, gamma: float) -> None:
        self.grid = grid
        self.gamma = gamma
        self.q: dict[Course, Floats] = {}
        self.value: dict[Course, Floats] = {}
        # On the nodes: the reward on arriving in (course, discontinued), plus discounted V*.
        self._arrival: dict[tuple[Course, int], Floats] = {}
        for course in reversed(grid.courses):
            self._solve(course)

    def q_values(self, course: Course, a1c: Floats | None = None) -> Floats:
        """Q* of (continue, augment), feasible or not, on the cells or at `a1c`."""
        grid = self.grid
        survival = grid.survival(course, a1c)
        alive = np.zeros((len(survival), 2))
        alive[:, CONTINUE] = grid.reading(course, course, a1c) @ self._arrival[course, 0]
        for probability, next_course, stopped in grid.outcomes_of_augmenting(course):
            arrival = self._arrival[next_course, stopped]
            alive[:, AUGMENT] += probability * (grid.reading(course, next_course, a1c) @ arrival)
        return survival[:, None] * alive + (1 - survival[:, None]) * grid.parameters.reward_death

    def _reward(self, stopped: int) -> Floats:
        p = self.grid.parameters
        controlled = self.grid.a1c < p.a1c_target
        return np.where(controlled, p.reward_controlled, stopped * p.reward_discontinued)

    def _solve(self, course: Course) -> None:
        grid, gamma = self.grid, self.gamma
        masks, survival = grid.masks(course), grid.survival(course)
        identity = sparse.eye_array(len(grid.nodes))
        self._arrival[course, 0] = np.zeros(len(grid.nodes))
        # With the course's own future set to 0, this is the part of Q that is already known.
        known = self.q_values(course)
        continues = masks[:, CONTINUE]
        previous = np.full(len(grid.a1c), np.inf)
        for _ in range(_MOST_ROUNDS):
            stay = grid.smoothing @ scale_rows(survival * continues, grid.reading(course, course))
            source = self._reward(0) + gamma * np.where(
                continues, known[:, CONTINUE], known[:, AUGMENT]
            )
            self._arrival[course, 0] = spsolve(
                sparse.csc_array(identity - gamma * stay), grid.smoothing @ source
            )
            q = np.where(masks, self.q_values(course), -np.inf)
            value = q.max(axis=1)
            if np.abs(value - previous).max() <= 1e-10 * np.abs(value).max():
                break
            continues, previous = q[:, CONTINUE] >= q[:, AUGMENT], value
        else:
            raise RuntimeError(f"policy iteration did not settle in {_MOST_ROUNDS} rounds")
        self.q[course], self.value[course] = q, value
        for stopped in discontinued_values(course):
            self._arrival[course, stopped] = grid.smoothing @ (
                self._reward(stopped) + gamma * value
            )


@lru_cache(maxsize=16)
def optimum_for(grid: Grid, gamma: float) -> Optimum:
    """The optimum at this discount. Recent ones are kept."""
    return Optimum(grid, gamma)
