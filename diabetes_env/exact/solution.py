"""The public face of the exact solver."""

import math
from functools import lru_cache
from numbers import Real
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.choice.optimum import ChoiceOptimum
from diabetes_env.choice.parameters import ChoiceParameters
from diabetes_env.choice.states import OBSERVATIONS
from diabetes_env.chronic.problem import ChronicProblem
from diabetes_env.chronic.solver import ChronicSolver
from diabetes_env.exact.grid import grid_for
from diabetes_env.exact.optimum import Optimum
from diabetes_env.exact.shortfall import shortfall
from diabetes_env.exact.unwrapping import AnyParameters, parameters_of
from diabetes_env.exact.visitation import course_probabilities
from diabetes_env.finite_solver import FiniteSolver
from diabetes_env.mdp import greedy, one_blas_thread
from diabetes_env.parameters import A1C, AUGMENT, CONTINUE, Floats, Parameters
from diabetes_env.policies import DiabetesRule, ReferenceRule
from diabetes_env.sepsis.model import Sepsis, SepsisSolver
from diabetes_env.states import checked_states

Model = gymnasium.Env[Any, Any] | gymnasium.vector.VectorEnv[Any, Any, Any] | AnyParameters


class ExactSolution:
    """The infinite-horizon answer for one model and discount. `solve` makes it.

    Attributes:
        optimal_value: V* at enrolment. In the paper's model it is that of a decision maker who
            knows which drugs took effect.
        policy: The rule that is greedy in `q_values`.
    """

    def __init__(self, parameters: AnyParameters, gamma: float) -> None:
        self.parameters, self.gamma = parameters, gamma
        self._solver = _solver_of(parameters, gamma)
        self.optimal_value: float = self._solver.value
        self.policy: ReferenceRule = (
            self._solver.policy if isinstance(self._solver, FiniteSolver) else _Greedy(self)
        )

    def q_values(self, observation: ArrayLike) -> Floats:
        """Give the optimal Q of every action.

        Args:
            observation: One or a batch. In the paper's model without the history flags, Q is
                averaged over the drugs that may be in effect, as usual care meets them.

        Returns:
            Q of each action in the last axis, with NaN for an infeasible action.
        """
        q = self._solver.q_values(observation)
        return q[0] if np.ndim(observation) == 1 else q

    def value(self, policy: Any) -> float:
        """Score a policy from enrolment.

        Args:
            policy: Any that `exact_value` takes.

        Returns:
            Its expected discounted reward.
        """
        return self.value_and_regret(policy)[0]

    def regret(self, policy: Any) -> float:
        """Score a policy at the visits that have a choice.

        Args:
            policy: Any that `exact_value` takes.

        Returns:
            Its mean loss against the optimum, over the choices that usual care meets. See
                `exact_regret`.
        """
        regret = self.value_and_regret(policy)[1]
        if math.isnan(regret):
            raise ValueError("regret is undefined: usual care never meets two feasible actions")
        return regret

    def value_and_regret(self, policy: Any) -> tuple[float, float]:
        """Give both scores for the cost of one.

        Args:
            policy: Any that `exact_value` takes.

        Returns:
            The value and the regret, which is NaN if usual care never meets a choice.
        """
        return self._solver.value_and_regret(policy)


class _PaperSolver:
    def __init__(self, parameters: Parameters, gamma: float) -> None:
        self._optimum = Optimum(grid_for(parameters), gamma)
        self.value = float(self._optimum.grid.start @ self._optimum.value[()])

    def q_values(self, observations: ArrayLike) -> Floats:
        grid = self._optimum.grid
        states = np.ascontiguousarray(checked_states(grid.parameters, observations))
        q = np.zeros((len(states), 2))
        probabilities = course_probabilities(grid.parameters, states)
        for course, probability in zip(grid.courses, probabilities.T, strict=True):
            if len(rows := np.flatnonzero(probability)):
                a1c = states[rows, A1C].astype(np.float64)
                q[rows] += probability[rows, None] * self._optimum.q_values(course, a1c)
        q[kernel.action_masks(states, grid.constants) == 0] = np.nan
        return q

    def value_and_regret(self, policy: Any) -> tuple[float, float]:
        with one_blas_thread():
            lost = shortfall(self._optimum, policy)
        return self.value - lost.at_enrolment, math.nan if lost.regret is None else lost.regret


def _solver_of(
    parameters: AnyParameters, gamma: float
) -> _PaperSolver | ChoiceOptimum | FiniteSolver:
    if isinstance(parameters, ChronicProblem):
        return ChronicSolver(parameters, gamma)
    if isinstance(parameters, Sepsis):
        return SepsisSolver(parameters, gamma)
    if isinstance(parameters, ChoiceParameters):
        return ChoiceOptimum(parameters, gamma)
    return _PaperSolver(parameters, gamma)


class _Greedy(DiabetesRule):
    def __init__(self, solution: ExactSolution) -> None:
        model = solution.parameters
        super().__init__(model if isinstance(model, Parameters) else None)
        self._solution = solution

    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        q = np.nan_to_num(self._solution.q_values(rows), nan=-np.inf)
        return np.asarray(q[:, AUGMENT] > q[:, CONTINUE], dtype=np.float64)

    def _in_choice_model(self, states: NDArray[np.intp], masks: NDArray[Any], info: Any) -> Floats:
        q = np.nan_to_num(self._solution.q_values(OBSERVATIONS[states]), nan=-np.inf)
        return greedy(q, masks)


def solve(env: Model, gamma: float) -> ExactSolution:
    """Solve an environment exactly.

    Args:
        env: An environment of this package, or its `parameters`.
        gamma: The discount for each step, in [0, 1).

    Returns:
        The solution, which is kept for later calls.

    Raises:
        ValueError: If the discount is out of range, or a wrapper or a subclass may have changed
            the problem.
        TypeError: If the environment is not of this package.

    Examples:
        >>> import gymnasium as gym, diabetes_env
        >>> solution = diabetes_env.solve(gym.make("Diabetes-v0"), gamma=0.6)
        >>> round(solution.regret(diabetes_env.usual_care), 2)
        0.12
    """
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) < 1:
        raise ValueError(f"gamma (the discount) must be a number in [0, 1); got {gamma!r}")
    return _solve(parameters_of(env), float(gamma))


def exact_value(env: Model, policy: Any, gamma: float) -> float:
    """Compute a policy's expected discounted reward from enrolment, over an infinite horizon.

    Args:
        env: An environment of this package, or its `parameters`.
        policy: An object with `probabilities` or `predict`, or a function from one observation
            (and, if it takes one, the mask) to an action.
        gamma: The discount for each step, in [0, 1).

    Returns:
        The value.

    Raises:
        ValueError: If the discount is out of range, or a wrapper or a subclass may have changed
            the problem.
        TypeError: If the environment is not of this package.
    """
    return solve(env, gamma).value(policy)


def exact_regret(env: Model, policy: Any, gamma: float) -> float:
    """Compute what a policy loses against the optimum, at the visits that have a choice.

    Args:
        env: An environment of this package, or its `parameters`.
        policy: An object with `probabilities` or `predict`, or a function from one observation
            (and, if it takes one, the mask) to an action.
        gamma: The discount for each step, in [0, 1).

    Returns:
        The mean loss over the choices that usual care meets in its 20 steps. In the paper's
            model only steps 4 to 19 count.

    Raises:
        ValueError: If the discount is out of range, or a wrapper or a subclass may have changed
            the problem.
        TypeError: If the environment is not of this package.
    """
    return solve(env, gamma).regret(policy)


def optimal_policy(env: Model, gamma: float) -> ReferenceRule:
    """Give the rule that takes the action with the highest optimal Q.

    In the paper's model it is exactly optimal only with `history=True`. On the default observation
    it cannot see which drugs took effect, and averages Q over them.

    Args:
        env: An environment of this package, or its `parameters`.
        gamma: The discount for each step, in [0, 1).

    Returns:
        A policy with `probabilities` and `predict`.

    Raises:
        ValueError: If the discount is out of range, or a wrapper or a subclass may have changed
            the problem.
        TypeError: If the environment is not of this package.
    """
    return solve(env, gamma).policy


@lru_cache(maxsize=16)
def _solve(parameters: AnyParameters, gamma: float) -> ExactSolution:
    return ExactSolution(parameters, gamma)
