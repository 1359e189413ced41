"""Learns rules from one logged cohort, and checks them against the exact optimum."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import diabetes_env
from diabetes_env.parameters import ACTION_NAMES
from offline_ggq.base.arrays import Ints
from offline_ggq.base.errors import EstimabilityWarning
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.report.figures import UNSUPPORTED, rule_maps
from offline_ggq.studies.paper import PaperFeatures, classical_value_iteration, logged_cohort
from offline_ggq.studies.scores import score_policies

_A1C = np.linspace(7.005, 7.995, 100)
_STRATA = [(0, 0), *product((1, 2, 3), (0, 1))]


@dataclass(frozen=True)
class Trial:
    transitions: int
    fits: dict[str, FittedRule]
    scores: pd.DataFrame
    maps: dict[str, Ints]


def run_trial(env_id: str, gamma: float, *, patients: int, episodes: int, seed: int) -> Trial:
    env = gymnasium.make(env_id)
    data = logged_cohort(env, patients, seed)
    with warnings.catch_warnings():
        # Empty cells are normal here; the caller reports them in one line.
        warnings.simplefilter("ignore", EstimabilityWarning)
        fits: dict[str, FittedRule] = {
            "GGQ": GGQ(gamma).fit(data),
            "GGQ, paper's features": GGQ(gamma, features=PaperFeatures()).fit(data),
            "value iteration": classical_value_iteration(data, gamma),
        }
    states = pd.DataFrame(
        [(nat, stopped, a1c, 13, 160) for nat, stopped in _STRATA for a1c in _A1C],
        columns=list(data.state_names),
    )
    advice = fits["GGQ"].recommend(states)
    chosen = {
        "Learned by GGQ": np.where(
            advice["supported"], fits["GGQ"].predict(states)[0], UNSUPPORTED
        ),
        "Optimal": diabetes_env.optimal_policy(env, gamma)(states),
    }
    return Trial(
        len(data),
        fits,
        score_policies(env, fits, gamma, episodes=episodes, seed=seed + 1),
        {name: actions.reshape(len(_STRATA), -1) for name, actions in chosen.items()},
    )


def draw(trials: Mapping[str, Trial]) -> Figure:
    return rule_maps(
        {f"Scenario: {name}": trial.maps for name, trial in trials.items()},
        x=_A1C,
        x_label="A1c (%), at average bp and weight",
        strata=[f"drugs tried: {nat}{', last stopped' * stopped}" for nat, stopped in _STRATA],
        actions=ACTION_NAMES,
    )
