"""Dynamic programming in a Markov decision process (MDP) with finitely many states.

    Q(s, a) = r(s, a) + gamma sum_s' P(s' | s, a) V(s')

P is kept as two factors, which are far smaller than their product: a sparse move, and then noise
along each axis of the grid of states. A row of P sums to the chance that the episode goes on.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres
from threadpoolctl import ThreadpoolController

from diabetes_env.parameters import Floats

_TOLERANCE = 1e-10
_MOST_ROUNDS = 200
_thread_pools = cache(ThreadpoolController)


@dataclass(frozen=True)
class Backup:
    """One step from each of some states. Arrays have a row for each, and a column for each action.

    Attributes:
        rewards: The mean rewards.
        masks: Whether each action is feasible.
        moves: The chance of moving to each state of the MDP, before the noise, in a row for each
            state and action.
    """

    rewards: Floats
    masks: NDArray[np.bool_]
    moves: Any

    def expected(self, smoothed: Floats) -> Floats:
        """The mean of a function of the next state, which `FiniteMDP.smoothed` has prepared."""
        return np.asarray(self.moves @ smoothed).reshape(self.masks.shape)


@dataclass(frozen=True)
class FiniteMDP:
    """A policy is an array of probabilities, with a row for each state.

    Attributes:
        backup: One step from every state.
        start: The chance of each state at enrolment.
        noise: For the first axes of the grid, the chance of going from each node to each.
    """

    backup: Backup
    start: Floats
    noise: tuple[Floats, ...] = ()

    def smoothed(self, values: Floats) -> Floats:
        """The mean of `values` after the noise."""
        return _along_axes(self.noise, values)

    def q(self, values: Floats, gamma: float) -> Floats:
        """The Q of every action, feasible or not, if `values` follow."""
        return self.backup.rewards + gamma * self.backup.expected(self.smoothed(values))

    def discounted_sum(
        self, policy: Floats, payoffs: Floats, gamma: float, guess: Floats | None = None
    ) -> Floats:
        """From each state, the expected discounted sum of `payoffs`, which has one for each."""
        moves = self._moves_under(policy)

        def residual(values: Any) -> Any:
            return values - gamma * (moves @ self.smoothed(values))

        system = LinearOperator(moves.shape, matvec=residual, dtype=np.float64)
        values, failed = gmres(system, payoffs, guess, rtol=_TOLERANCE, restart=30, maxiter=1000)
        if failed:
            raise RuntimeError("the policy's value did not converge; gamma is too close to 1")
        return np.asarray(values)

    def values(self, policy: Floats, gamma: float, guess: Floats | None = None) -> Floats:
        """The policy's value in each state."""
        return self.discounted_sum(policy, (policy * self.backup.rewards).sum(axis=1), gamma, guess)

    def values_within(self, policy: Floats, gamma: float, steps: int) -> Floats:
        """The policy's value in each state, over so many steps."""
        moves, rewards = self._moves_under(policy), (policy * self.backup.rewards).sum(axis=1)
        return induction(lambda x: rewards + gamma * (moves @ self.smoothed(x)), len(policy), steps)

    def optimal_values(self, gamma: float) -> Floats:
        """The best value in each state, by policy iteration."""
        masks, values = self.backup.masks, np.zeros(len(self.start))
        for _ in range(_MOST_ROUNDS):
            q = np.where(masks, self.q(values, gamma), -np.inf)
            if np.abs(q.max(axis=1) - values).max() <= 1000 * _TOLERANCE * np.abs(values).max():
                return values
            values = self.values(greedy(q, masks), gamma, values)
        raise RuntimeError(f"policy iteration did not settle in {_MOST_ROUNDS} rounds")

    def occupancy(self, policy: Floats, steps: int, gamma: float = 1.0) -> Floats:
        """The share of each state among the visits in the first `steps`, discounted by `gamma`."""
        arrivals, noise = self._moves_under(policy).T, tuple(x.T for x in self.noise)
        mass, total = self.start, np.zeros(len(self.start))
        for _ in range(steps):
            total += mass
            mass = gamma * _along_axes(noise, arrivals @ mass)
        return np.asarray(total / total.sum())

    def _moves_under(self, policy: Floats) -> Any:
        pairs = np.flatnonzero(policy)
        entries = policy.ravel()[pairs], (pairs // policy.shape[1], pairs)
        return sparse.csr_array(entries, shape=(len(policy), policy.size)) @ self.backup.moves


def induction(backup: Callable[[Floats], Floats], states: int, steps: int) -> Floats:
    """The values of so many steps, each of which `backup` puts before the rest."""
    values = np.zeros(states)
    for _ in range(steps):
        previous, values = values, backup(values)
        # Further steps would change nothing either.
        if np.array_equal(values, previous):
            break
    return values


def greedy(q: Floats, masks: NDArray[Any]) -> Floats:
    """The policy that takes the first of the best feasible actions."""
    return np.asarray(np.eye(q.shape[1])[np.where(masks, q, -np.inf).argmax(axis=1)])


def within_masks(policy: Floats, masks: NDArray[Any]) -> Floats:
    """The policy as an environment carries it out, with action 0 in place of an infeasible one."""
    carried_out: Floats = policy * masks
    carried_out[:, 0] += (policy - carried_out).sum(axis=1)
    return carried_out


def one_blas_thread() -> AbstractContextManager[Any]:
    """With BLAS's own threads, small products take 30 times as long on a busy machine."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


def _along_axes(matrices: tuple[Floats, ...], values: Floats) -> Floats:
    for axis, matrix in enumerate(matrices):
        before = math.prod(map(len, matrices[:axis]))
        blocks = values.reshape(before, len(matrix), -1)
        values = blocks[..., 0] @ matrix.T if blocks.shape[2] == 1 else matrix @ blocks
    return values.ravel()
