"""One method's rule from one cohort of a problem, against the exact answer."""

import time
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import FitWarning
from offline_ggq.estimators.results import GGQResult
from offline_ggq.tables.columns import positions_of
from validation.learners import LEARNERS
from validation.testbed.catalogue import PROBLEMS
from validation.testbed.problem import probabilities_in

METHODS = ("default", "unaided", "short", "linear", "quadratic", "boosted")
_STATES_FOR_COVERAGE = 300


def score(name: str, method: str, seed: int) -> dict[str, float]:
    """`gain` is the share of the possible gain over practice, and `regret` what is left of it."""
    problem, data = PROBLEMS[name], PROBLEMS[name].cohort(seed)
    q, best, practice = _answer(name)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        rule = LEARNERS[method](data, problem.gamma)
    seconds = time.process_time() - started
    value = problem.value(probabilities_in(problem, rule, data))
    scores = {
        "value": value,
        "regret": best - value,
        "gain": (value - practice) / (best - practice),
    }
    if isinstance(rule, GGQResult):
        scores["simulated"] = "simulated Q" in rule.params
        rows = np.random.default_rng(seed).choice(len(q), _STATES_FOR_COVERAGE, p=problem.start())
        scores |= at_single_states(rule, problem.states.iloc[rows], q[rows], problem.labels)
    return scores | {"seconds": seconds}


@cache
def _answer(name: str) -> tuple[Floats, float, float]:
    problem = PROBLEMS[name]
    q = problem.optimal_q()
    return q, float(problem.start() @ q.max(axis=1)), problem.value(problem.practice())


def at_single_states(
    rule: GGQResult, states: pd.DataFrame, q: Floats, labels: list[Any]
) -> dict[str, float]:
    """Coverage is that of each action's contrast with the first. `q` is the optimal Q.

    A clear verdict is wrong if an action that it was compared with is truly as good, or better.
    """
    states = states.reset_index(drop=True)
    table = rule.q_intervals(states, versus=labels[0])
    places = np.array(positions_of(table["action"].tolist(), labels))
    truth = q[table.index, places] - q[table.index, 0]
    covered = ((table["lower"] <= truth) & (truth <= table["upper"]))[table["supported"]]
    advice = rule.recommend(states)
    clear = np.flatnonzero(advice["verdict"] == "clear")
    chosen = clear, positions_of(advice["action"].iloc[clear].tolist(), labels)
    every = rule.q_intervals(states)
    compared = np.full(q.shape, False)
    compared[every.index, positions_of(every["action"].tolist(), labels)] = every["supported"]
    compared[chosen] = False
    wrong = np.where(compared, q, -np.inf)[clear].max(axis=1) > q[chosen] - 1e-9
    return {
        "coverage": covered.mean(),
        "supported": table["supported"].mean(),
        "width": (table["upper"] - table["lower"]).mean(),
        "clear": len(clear) / len(states),
        "clear and wrong": wrong.sum() / len(states),
    }
