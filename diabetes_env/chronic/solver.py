"""The exact answer of a drawn disease, on its grid."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from diabetes_env.chronic.grid import Grid
from diabetes_env.chronic.problem import ChronicProblem
from diabetes_env.finite_solver import FiniteSolver
from diabetes_env.mdp import Backup, greedy
from diabetes_env.parameters import Floats

# Beyond once in each state, a policy is asked for this many pairs of an observation and an action.
_EXTRA_SAMPLES = 300_000


class ChronicSolver(FiniteSolver):
    """A `fineness` of 2 halves the cells' width, and asks a policy about four times as often."""

    def __init__(self, problem: ChronicProblem, gamma: float, fineness: float = 1.0) -> None:
        self._record, self._fineness = problem.record, fineness
        self._grid = grid = Grid(problem.disease, fineness)
        usual_care = problem.practice.probabilities(grid.core, grid.mdp.backup.masks)
        super().__init__(problem, grid.mdp, usual_care, gamma)

    def _backup(self, observations: ArrayLike) -> Backup:
        return self._grid.backup(self._record.core_of(observations))

    def _samples(self) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """A policy may read any column, so each state is shown in many guises.

        Most go where usual care or the optimal rule spends its time and the choice matters.
        """
        mdp, gamma = self._mdp, self._gamma
        q, masks = mdp.q(self._values, gamma), mdp.backup.masks
        steps = math.ceil(min(3 / (1 - gamma), 150))
        visits = sum(mdp.occupancy(x, steps, gamma) for x in (self._usual_care, greedy(q, masks)))
        importance = visits * np.std(q, axis=1, where=masks)
        budget = _EXTRA_SAMPLES / masks.shape[1] * self._fineness**2
        extra = budget * importance / (importance.sum() or 1)
        counts = self._has_choice + np.rint(extra).astype(np.intp)
        states, parts = np.repeat(np.arange(len(counts)), counts), len(self._grid.core)
        uniforms = _kronecker_points(len(states), parts + len(self._record.names))
        core = self._grid.inside(states, uniforms[:, :parts].T)
        return states, self._record.observe(core, ndtri(uniforms[:, parts:]))


def _kronecker_points(count: int, dimensions: int) -> Floats:
    """Multiples of the roots of primes, modulo 1. Any run of them fills the unit cube evenly."""
    primes = [n for n in range(2, 10 * dimensions) if all(n % k for k in range(2, n))]
    return np.asarray(np.outer(np.arange(1, count + 1), np.sqrt(primes[:dimensions])) % 1, float)
