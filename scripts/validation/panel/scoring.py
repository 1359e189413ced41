"""One learner's scores on one problem of `ChronicCare-v0`."""

import time
import warnings
from functools import lru_cache
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

import offline_ggq as ggq
from diabetes_env.chronic.solver import ChronicSolver
from offline_ggq.base.arrays import Floats
from validation.learners import Learner
from validation.testbed.scoring import at_single_states

_FEWEST_VISITS, _MOST_VISITS = 2_000, 15_000
_STATES = 300


def cohort(env: Any, problem: int) -> ggq.Transitions:
    """Usual care's log. The number of visits is drawn evenly on a log scale."""
    rng, care = np.random.default_rng([problem, 0]), env.unwrapped.usual_care
    wanted = _FEWEST_VISITS * (_MOST_VISITS / _FEWEST_VISITS) ** rng.random()
    patients = round(wanted / env.spec.max_episode_steps)
    # Deaths shorten the records by a share that only a first try tells.
    while True:
        data = ggq.collect(env, care, patients=patients, seed=rng)
        if max(0.95 * wanted, _FEWEST_VISITS) <= len(data) <= min(1.05 * wanted, _MOST_VISITS):
            return data
        patients = round(patients * wanted / len(data)) + (len(data) < _FEWEST_VISITS)


@lru_cache(maxsize=1)
def _drawn(problem: int) -> tuple[Any, ggq.Transitions, ChronicSolver, float]:
    """Its environment, log, solver and possible gain, which several learners may share."""
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem)
    solver = ChronicSolver(env.unwrapped.parameters, env.unwrapped.gamma)
    gain = solver.value - solver.value_and_regret(env.unwrapped.usual_care)[0]
    return env, cohort(env, problem), solver, gain


def score(
    learner: Learner, problem: int, *, averages: bool = True, gains: bool = False
) -> dict[str, Any]:
    """An error is recorded. If it leaves no rule, patients stay in usual care, whose share is 0."""
    env, data, solver, gain = _drawn(problem)
    row = {"problem": problem, "visits": len(data), "possible gain": gain, "share": 0.0}
    row |= {"mean reward": data.rewards.mean(), "reference seconds": _reference_seconds()}
    try:
        with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
            started = time.process_time()
            rule = learner(data, env.unwrapped.gamma)
            row["seconds"] = time.process_time() - started
            shortfall = solver.shortfall(rule)
            row["share"] = 1 - (solver.value - solver.scores(shortfall)[0]) / gain
            if hasattr(rule, "q_intervals"):
                row |= _single_states(rule, env, solver, problem)
            if averages and hasattr(rule, "average_contrast"):
                row |= _average(rule, env, solver, shortfall, data)
            if gains:
                row |= _gain(rule, env, data, row["share"] * gain)
    except Exception as error:
        return row | {"error": f"{type(error).__name__}: {error}"}
    return row


def _single_states(rule: Any, env: Any, solver: ChronicSolver, problem: int) -> dict[str, float]:
    """At visits with a choice, of other patients than the learner saw."""
    rng = np.random.default_rng([problem, 1])
    fresh = ggq.collect(env, env.unwrapped.usual_care, patients=_STATES, seed=rng)
    states = _choices(fresh, env).sample(_STATES, random_state=rng)
    q = solver.q_values(states)
    return at_single_states(rule, states, q, [*env.unwrapped.action_names])


def _average(
    rule: Any, env: Any, solver: ChronicSolver, shortfall: Floats, data: ggq.Transitions
) -> dict[str, float]:
    """The most used treatment against none, over the log. The truth is the learned rule's own Q."""
    labels, states = env.unwrapped.action_names, _choices(data, env)
    action = 1 + int(np.bincount(data.actions)[1:].argmax())
    q = solver.q_values(states, shortfall)
    truth = np.nanmean(q[:, action] - q[:, 0])
    average = rule.average_contrast(states, labels[action], labels[0])
    if np.isnan(average.lower):
        return {"average given": 0.0}
    return {
        "average given": 1.0,
        "average coverage": float(average.lower <= truth <= average.upper),
    }


def _gain(rule: Any, env: Any, data: ggq.Transitions, truth: float) -> dict[str, float]:
    """The cross-fitted gain over usual care. The truth is that of the rule from all patients."""
    gain = ggq.off_policy_value(data, rule, env.unwrapped.gamma, start="first", jobs=1).gain
    if np.isnan(gain.lower):
        return {}
    return {"gain coverage": float(gain.lower <= truth <= gain.upper)}


def _choices(data: ggq.Transitions, env: Any) -> pd.DataFrame:
    """The state columns and the feasible sets of the logged decisions that had a choice."""
    table = data.to_visits().dropna(subset="reward")
    allowed = table.filter(regex="^allowed_")
    return table[[*env.unwrapped.state_names, *allowed]][allowed.sum(axis=1) > 1]


def _reference_seconds() -> float:
    """The time of a fixed task, so that times from other days and machines can be compared."""
    x, started = np.random.default_rng(0).random((3000, 100)), time.process_time()
    for _ in range(10):
        np.linalg.solve(x.T @ x, np.sort(np.tanh(x), axis=0).sum(axis=0))
        sum(i * i for i in range(50_000))
    return time.process_time() - started
