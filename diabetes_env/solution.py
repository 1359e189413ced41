"""The public face of the exact solver."""

import math
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.choice.optimum import ChoiceOptimum
from diabetes_env.choice.parameters import ChoiceParameters
from diabetes_env.choice.states import OBSERVATIONS
from diabetes_env.chronic.problem import ChronicProblem
from diabetes_env.chronic.solver import ChronicSolver
from diabetes_env.exact.grid import grid_for
from diabetes_env.exact.horizon import value_within
from diabetes_env.exact.optimum import optimum_for
from diabetes_env.exact.q_values import optimal_q, policy_q
from diabetes_env.exact.shortfall import shortfall
from diabetes_env.finite_solver import FiniteSolver
from diabetes_env.mdp import greedy, one_blas_thread
from diabetes_env.parameters import AUGMENT, CONTINUE, EPISODE_STEPS, Floats, Parameters
from diabetes_env.policies import DiabetesRule, ReferenceRule
from diabetes_env.sepsis.model import Sepsis, SepsisSolver
from diabetes_env.unwrapping import AnyParameters, parameters_of

Model = gymnasium.Env[Any, Any] | gymnasium.vector.VectorEnv[Any, Any, Any] | AnyParameters
# The steps beyond a horizon whose discount has fallen this low are lost in the solvers' own error.
_NEGLIGIBLE_DISCOUNT = 1e-9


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
        self._grid = grid_for(parameters)
        self._optimum = optimum_for(self._grid, gamma)
        self.value = float(self._grid.start @ self._optimum.value[()])

    def q_values(self, observations: ArrayLike) -> Floats:
        return optimal_q(self._optimum, observations)

    def policy_q(self, policy: Any, observations: ArrayLike) -> Floats:
        with one_blas_thread():
            return policy_q(self._grid, policy, self._optimum.gamma, observations, None)

    def value_within(self, policy: Any, gamma: float, horizon: int) -> float:
        with one_blas_thread():
            return value_within(self._grid, policy, gamma, horizon)

    def q_within(self, policy: Any, observations: ArrayLike, gamma: float, horizon: int) -> Floats:
        with one_blas_thread():
            return policy_q(self._grid, policy, gamma, observations, horizon)

    def value_and_regret(self, policy: Any) -> tuple[float, float]:
        with one_blas_thread():
            lost = shortfall(self._optimum, policy)
        return self.value - lost.at_enrolment, math.nan if lost.regret is None else lost.regret


_Solver = _PaperSolver | ChoiceOptimum | FiniteSolver


def _solver_of(parameters: AnyParameters, gamma: float) -> _Solver:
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
    gamma = _checked_gamma(gamma, None)
    return _solve(parameters_of(env), gamma)


def exact_value(env: Model, policy: Any, gamma: float, *, horizon: int | None = None) -> float:
    """Compute a policy's expected discounted reward from enrolment.

    Args:
        env: An environment of this package, or its `parameters`. Its time limit plays no part.
        policy: Any that `offline_ggq.rollout_value` takes, such as an object with `probabilities`
            or `predict`. One with a memory, or with unknown probabilities, is refused.
        gamma: The discount for each step, in [0, 1). With a horizon it may be 1.
        horizon: The number of steps whose rewards count. By default all do.

    Returns:
        The value.

    Raises:
        ValueError: If the discount or the horizon is out of range, or a wrapper or a subclass may
            have changed the problem.
        TypeError: If the environment is not of this package.

    Examples:
        >>> import gymnasium as gym, diabetes_env
        >>> env = gym.make("Diabetes-v0")
        >>> round(diabetes_env.exact_value(env, diabetes_env.usual_care, 0.6), 2)
        -1.25
        >>> round(diabetes_env.exact_value(env, diabetes_env.usual_care, gamma=1, horizon=20), 1)
        6.1
    """
    gamma = _checked_gamma(gamma, horizon)
    steps = _steps_that_count(gamma, horizon)
    if steps is None:
        return solve(env, gamma).value(policy)
    return _horizon_solver(env, gamma).value_within(policy, gamma, steps)


def exact_q(
    env: Model, policy: Any, gamma: float, observations: ArrayLike, *, horizon: int | None = None
) -> Floats:
    """Compute a policy's Q: the value of taking each action, and then following the policy.

    What an observation hides is averaged over, just as `reset(options={"state": row})` draws it.
    In the paper's model without the history flags that is the drugs in effect, as usual care meets
    them. Under a hidden confounder it is whether the patient is unwell, whatever the action.

    Args:
        env: An environment of this package, or its `parameters`. Its time limit plays no part.
        policy: Any that `exact_value` takes.
        gamma: The discount for each step, in [0, 1). With a horizon it may be 1.
        observations: One or a batch.
        horizon: The number of steps whose rewards count, that of the first action among them. By
            default all do.

    Returns:
        Q of each action in the last axis, with NaN for an infeasible action.

    Raises:
        ValueError: As `exact_value` does, and for an observation that no patient could show. In
            the paper's model, also if the policy reads bp or weight, and an observation has one
            of them more than 5 from its long-run mean.
        TypeError: If the environment is not of this package.

    Examples:
        >>> import gymnasium as gym, diabetes_env
        >>> env, state = gym.make("Diabetes-v0"), [1, 0, 7.5, 13, 160]
        >>> diabetes_env.exact_q(env, diabetes_env.usual_care, 0.6, state).round(1)
        array([0.7, 1.4])
    """
    gamma = _checked_gamma(gamma, horizon)
    steps = _steps_that_count(gamma, horizon)
    if steps is None:
        q = solve(env, gamma)._solver.policy_q(policy, observations)
    else:
        q = _horizon_solver(env, gamma).q_within(policy, observations, gamma, steps)
    return q[0] if np.ndim(observations) == 1 else q


def exact_regret(env: Model, policy: Any, gamma: float) -> float:
    """Compute what a policy loses against the optimum, at the visits that have a choice.

    Args:
        env: An environment of this package, or its `parameters`.
        policy: Any that `offline_ggq.rollout_value` takes, such as an object with `probabilities`
            or `predict`. One with a memory, or with unknown probabilities, is refused.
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


def _horizon_solver(env: Model, gamma: float) -> _Solver:
    """A horizon needs no optimum, so the solver is that of the cheapest discount.

    Only a drawn disease uses its optimum, to choose where a policy is asked most often.
    """
    parameters = parameters_of(env)
    is_sampled = isinstance(parameters, ChronicProblem)
    return _solve(parameters, min(gamma, 1 - 1 / EPISODE_STEPS) if is_sampled else 0.0)._solver


def _checked_gamma(gamma: object, horizon: object) -> float:
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        allowed = "[0, 1)" if horizon is None else "[0, 1]"
        raise ValueError(f"gamma (the discount) must be a number in {allowed}; got {gamma!r}")
    if float(gamma) == 1 and horizon is None:
        raise ValueError(
            f"gamma (the discount) must be a number in [0, 1); got {gamma!r}. An undiscounted sum "
            "needs an end: exact_value and exact_q take gamma=1 with a horizon, as in horizon=20."
        )
    return float(gamma)


def _steps_that_count(gamma: float, horizon: object) -> int | None:
    """The horizon, checked, or None if it is as good as endless."""
    if horizon is None:
        return None
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 1:
        raise ValueError(f"horizon must be a positive integer, or None for no end; got {horizon!r}")
    return None if gamma ** int(horizon) < _NEGLIGIBLE_DISCOUNT else int(horizon)
