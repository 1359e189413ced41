"""One cohort's part in the checks of off-policy values, and of control in CartPole."""

from functools import cache

import gymnasium
import numpy as np
import pandas as pd

import diabetes_env
from offline_ggq.base.arrays import Floats
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.evaluation.off_policy import OffPolicyValue, off_policy_value
from offline_ggq.simulation.rollouts import collect, rollout_value
from offline_ggq.studies.baselines.catalogue import fit_baseline
from offline_ggq.studies.paper import logged_cohort
from validation.titration import Titration

GAMMA, PATIENTS, TITRATED = 0.6, 2000, 600


def titration_value(seed: int, tied: bool) -> dict[str, float]:
    model = Titration(tied=tied)
    data = model.cohort(TITRATED, seed)
    fit = GGQ(GAMMA).fit(data)
    learned = model.value(GAMMA, np.eye(3)[fit.predict(model.states)[0]])
    return _value_coverage(
        off_policy_value(data, fit, GAMMA), learned, model.value(GAMMA, model.practice())
    )


def diabetes_value(seed: int, env_id: str) -> dict[str, float]:
    env = gymnasium.make(env_id)
    data = logged_cohort(env, PATIENTS, seed)
    fit: FittedRule = GGQ(GAMMA).fit(data)
    starts, practice = _first_visits(env_id)
    states = starts[np.random.default_rng([seed, 1]).integers(len(starts), size=65_536)]
    gain = rollout_value(
        env, fit, GAMMA, seed=seed, states=states, baseline=diabetes_env.usual_care
    )
    return _value_coverage(off_policy_value(data, fit, GAMMA), practice + gain.estimate, practice)


@cache
def _first_visits(env_id: str) -> tuple[Floats, float]:
    """States at the first logged visit, with their hidden part, and usual care's value there."""
    env = gymnasium.make(env_id, history=True)
    data = collect(env, diabetes_env.usual_care, patients=500_000, burn_in=4, max_steps=5, seed=0)
    value = rollout_value(env, diabetes_env.usual_care, GAMMA, seed=1, states=data.states)
    return data.states, value.estimate


def _value_coverage(result: OffPolicyValue, policy: float, practice: float) -> dict[str, float]:
    truths = {"policy": policy, "practice": practice, "gain": policy - practice}
    truth = result.table.index.get_level_values(1).map(truths).to_numpy()
    covered, errors = _covers(result.table, truth), result.table["estimate"] - truth
    columns = {"coverage": covered, "error": errors, "se": result.table["se"]}
    return {
        f"{method}, {what}: {name}": float(values[method, what])
        for name, values in columns.items()
        for method, what in result.table.index
    }


def _covers(table: pd.DataFrame, truth: Floats) -> pd.Series:
    """A missing interval counts as a miss."""
    return (table["lower"] <= truth) & (truth <= table["upper"])


def cart_pole(seed: int) -> dict[str, float]:
    """The mean return of each rule that is learned from 500 random episodes, at discount 0.95."""
    env = gymnasium.make("CartPole-v1")
    data = collect(env, patients=500, seed=seed)
    rules = {
        "default": GGQ(0.95).fit(data),
        "boosted": fit_baseline("fitted Q iteration", data, 0.95, seed=seed, max_leaf_nodes=16),
    }
    return {
        name: len(collect(env, x, patients=30, seed=seed + 1)) / 30 for name, x in rules.items()
    }
