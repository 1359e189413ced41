"""The exact answer of the model of drug choice, which has finitely many states."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from diabetes_env.asking import probabilities_of
from diabetes_env.choice import dynamics
from diabetes_env.choice.care import usual_probabilities
from diabetes_env.choice.parameters import ACTION_NAMES, STATE_NAMES, ChoiceParameters
from diabetes_env.choice.states import (
    A1C_LEVELS,
    A1C_STEP,
    KIDNEY_STRIDE,
    LEVEL,
    MASKS,
    OBESE,
    OBESE_STRIDE,
    OBSERVATIONS,
    START,
    numbers_of,
)
from diabetes_env.mdp import induction, within_masks
from diabetes_env.parameters import EPISODE_STEPS, Floats

# Iteration stops when no value can be further than this from its limit.
_TOLERANCE = 1e-8


class ChoiceOptimum:
    """`q` is the optimal Q of each state and action, with -inf where that is infeasible."""

    def __init__(self, parameters: ChoiceParameters, gamma: float) -> None:
        self._tables, self._gamma = dynamics.tables_for(parameters), gamma
        self._confounding = parameters.confounding
        course = self._tables.course.astype(np.float64).T
        survival = 1 - course[dynamics.DEATH]
        harm = parameters.cost_of_hypoglycaemia * course[dynamics.HYPOGLYCAEMIA]
        self._pay = survival * (course[dynamics.PAY] - harm)
        self._moves = sparse.diags_array(survival) @ _moves(course, parameters.noise)
        best = _fixed_point(lambda x: self._q(x, gamma).max(axis=1), np.zeros(len(MASKS)), gamma)
        self.q = self._q(best, gamma)
        self.value = float(START @ self.q.max(axis=1))
        self._choices = self._met_by_usual_care()

    def q_values(self, observations: ArrayLike) -> Floats:
        """The optimal Q at each observation, with NaN for an infeasible action."""
        return _at(self.q, observations)

    def value_and_regret(self, policy: Any) -> tuple[float, float]:
        return self.scores(self._ask(policy))

    def policy_q(self, policy: Any, observations: ArrayLike) -> Floats:
        """The Q of a policy, without end."""
        return _at(self.q_of(self._ask(policy)), observations)

    def value_within(self, policy: Any, gamma: float, horizon: int) -> float:
        """The value of a policy's first steps, at any discount."""
        backup = self._backup(self._ask(policy), gamma)
        return float(START @ induction(backup, len(MASKS), horizon))

    def q_within(self, policy: Any, observations: ArrayLike, gamma: float, horizon: int) -> Floats:
        """The Q of a policy's first steps, at any discount."""
        later = induction(self._backup(self._ask(policy), gamma), len(MASKS), horizon - 1)
        return _at(self._q(later, gamma), observations)

    def scores(self, probabilities: Floats) -> tuple[float, float]:
        """The value and the regret of a policy with these chances in each state."""
        values = self._values(probabilities)
        return float(START @ values), float(self._choices @ (self.q.max(axis=1) - values))

    def q_of(self, probabilities: Floats) -> Floats:
        """The Q of a policy with these chances in each state, laid out as `q` is."""
        return self._q(self._values(probabilities), self._gamma)

    def _ask(self, policy: Any) -> Floats:
        """In each state, the probabilities of the actions that the policy really takes."""
        probabilities, free = MASKS.astype(np.float64), MASKS.sum(axis=1) > 1
        probabilities[free] = probabilities_of(
            policy,
            OBSERVATIONS[free],
            MASKS[free],
            STATE_NAMES,
            ACTION_NAMES,
            confounding=self._confounding,
        )
        return within_masks(probabilities, MASKS)

    def _values(self, probabilities: Floats) -> Floats:
        backup = self._backup(probabilities, self._gamma)
        return _fixed_point(backup, self.q.max(axis=1), self._gamma)

    def _backup(self, probabilities: Floats, gamma: float) -> Callable[[Floats], Floats]:
        choosing, costs = self._choosing(probabilities), probabilities @ self._tables.costs
        return lambda x: choosing @ (self._pay + gamma * (self._moves @ x)) - costs

    def _q(self, values: Floats, gamma: float) -> Floats:
        treated, failed, intolerance, costs, _ = self._tables
        ahead = self._pay + gamma * (self._moves @ values)
        q = ahead[treated] + intolerance * (ahead[failed] - ahead[treated]) - costs
        return np.where(MASKS, q, -np.inf)

    def _choosing(self, probabilities: Floats) -> Any:
        """The chance of each treated state, from each state."""
        treated, failed, intolerance, *_ = self._tables
        shares = np.hstack(
            [probabilities * (1 - intolerance.astype(np.float64)), probabilities * intolerance]
        )
        rows, columns = np.nonzero(shares)
        targets = np.hstack([treated, failed])[rows, columns]
        return sparse.csr_array((shares[rows, columns], (rows, targets)), shape=self._moves.shape)

    def _met_by_usual_care(self) -> Floats:
        """The share of each state among the visits with a choice, over a whole episode."""
        choosing = self._choosing(usual_probabilities(np.arange(len(MASKS)), MASKS, None))
        mass, total = START, np.zeros(len(START))
        for _ in range(EPISODE_STEPS):
            total += mass * (MASKS.sum(axis=1) > 1)
            mass = self._moves.T @ (choosing.T @ mass)
        return np.asarray(total / total.sum())


def _at(q: Floats, observations: ArrayLike) -> Floats:
    return np.asarray(np.nan_to_num(q[numbers_of(observations)], neginf=np.nan))


def _moves(course: Floats, noise: float) -> Any:
    """The chance of each next state, from each treated state, for a patient who survives."""
    edges = np.array([-np.inf, *(A1C_LEVELS[1:] - A1C_STEP / 2), np.inf])
    levels = np.diff(special.ndtr((edges - course[dynamics.MEAN_A1C][:, None]) / noise))
    states, falls, changes = (
        np.arange(len(LEVEL)),
        course[dynamics.KIDNEY_FALLS],
        course[dynamics.WEIGHT_CHANGES],
    )
    probabilities, targets = [], []
    for fall, change in product((0, 1), repeat=2):
        share = np.where(fall, falls, 1 - falls) * np.where(change, changes, 1 - changes)
        first = states - LEVEL + fall * KIDNEY_STRIDE + change * OBESE_STRIDE * (1 - 2 * OBESE)
        probabilities.append(share[:, None] * levels)
        targets.append(first[:, None] + np.arange(len(A1C_LEVELS)))
    shares = np.hstack(probabilities)
    rows, columns = np.nonzero(shares > 1e-14)
    entries = shares[rows, columns], (rows, np.hstack(targets)[rows, columns])
    return sparse.csr_array(entries, shape=(len(states),) * 2)


def _fixed_point(backup: Callable[[Floats], Floats], values: Floats, gamma: float) -> Floats:
    while True:
        previous, values = values, backup(values)
        if np.abs(values - previous).max() <= _TOLERANCE * (1 - gamma):
            return values
