"""How exact the answers of one generated problem are, and how hard it is."""

import time
import warnings
from typing import Any

import gymnasium
import numpy as np

import diabetes_env
import offline_ggq as ggq
from diabetes_env.chronic.solver import ChronicSolver
from diabetes_env.policies import BatchRule
from validation.learners import LEARNERS
from validation.panel.scoring import cohort


def accuracy(problem: int, episodes: int = 20_000) -> dict[str, float]:
    """Exact values beside rollouts, and beside a grid that is twice as fine."""
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem)
    gamma, care, row = env.unwrapped.gamma, env.unwrapped.usual_care, {}
    solution = diabetes_env.solve(env, gamma)
    for seed, (name, policy) in enumerate({"usual care": care, "optimum": solution.policy}.items()):
        rolled = ggq.rollout_value(env, policy, gamma, episodes=episodes, seed=2 * problem + seed)
        row[f"{name}: rollouts less exact, in errors"] = (
            rolled.estimate - solution.value(policy)
        ) / rolled.se
    # The linear rule reads every column, and its edges cut across the cells.
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        rules = {"linear rule": LEARNERS["linear"](cohort(env, problem), gamma)}
    rules["never treating"] = _constant(env, 0)
    rules["optimum"] = solution.policy
    shares = []
    for fineness in (1, 2):
        solver = ChronicSolver(env.unwrapped.parameters, gamma, fineness)
        usual, *values = (solver.value_and_regret(x)[0] for x in (care, *rules.values()))
        shares.append((np.array(values) - usual) / (solver.value - usual))
    changes = zip(rules, shares[1] - shares[0], strict=True)
    return row | {f"{name}: change in share on a finer grid": x for name, x in changes}


def difficulty(problem: int) -> dict[str, float]:
    """The shares of simple rules, and the time to make a problem and to score a rule."""
    started = time.process_time()
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem)
    solution = diabetes_env.solve(env, env.unwrapped.gamma)
    made = time.process_time()
    usual = solution.value(env.unwrapped.usual_care)
    scored = time.process_time()
    gain = solution.optimal_value - usual
    constant = max(solution.value(_constant(env, action)) for action in range(env.action_space.n))
    myopic = solution.value(diabetes_env.optimal_policy(env, 0.0))
    return {
        "share of the best constant rule": (constant - usual) / gain,
        "share of the myopic rule": (myopic - usual) / gain,
        "seconds to draw, price and solve": made - started,
        "seconds to score the first policy": scored - made,
    }


def _constant(env: Any, action: int) -> BatchRule:
    certain = np.eye(env.action_space.n)[action]
    return BatchRule(lambda rows, _: np.tile(certain, (len(rows), 1)))
