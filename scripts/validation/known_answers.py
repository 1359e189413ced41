"""One cohort's part in the checks of regret, coverage and error rates."""

import warnings
from functools import cache
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

import diabetes_env
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import EstimabilityWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.evaluation.off_policy import OffPolicyValue, off_policy_value
from offline_ggq.reading.reader import read_visits
from offline_ggq.simulation.collect import collect
from offline_ggq.simulation.rollouts import rollout_value
from offline_ggq.studies.baselines.averaged import averaged_fitted_q
from offline_ggq.studies.paper import PaperFeatures, classical_value_iteration, logged_cohort
from validation.titration import Titration

GAMMA, PATIENTS, TITRATED = 0.6, 2000, 600
OTHER_DRUGS: dict[str, dict[str, Any]] = {
    "weak": {"effects": (0.08, 0.10, 0.08, 0.10), "discontinuation": (0.1, 0.1, 0.1, 0.1)},
    "reversed": {"effects": (0.14, 0.02, 0.20, 0.14), "discontinuation": (0.35, 0.2, 0.2, 0.2)},
    "harsh": {"effects": (0.18, 0.10, 0.12, 0.05), "discontinuation": (0.1, 0.5, 0.3, 0.6)},
}
CONTRAST_STATES = pd.DataFrame(
    [(nat, 0, a1c, 13, 160) for nat in range(4) for a1c in (7.11, 7.35, 7.61, 7.85)],
    columns=list(diabetes_env.Parameters().state_names),
)


def regret(
    seed: int, env_id: str, method: str = "auto", patients: int = PATIENTS, **parameters: Any
) -> dict[str, float]:
    """`method` is auto, short, noisy (auto with 20 useless columns), paper or classical."""
    env = gymnasium.make(env_id, **parameters)
    data = logged_cohort(env, patients, seed)
    policy: Any
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimabilityWarning)
        if method == "classical":
            policy = classical_value_iteration(data, GAMMA)
        elif method == "short":
            policy = GGQ(GAMMA).fit(data).simplify(groups=4)
        elif method == "noisy":
            policy = _WithNoise(data, seed)
        else:
            policy = GGQ(GAMMA, features=PaperFeatures() if method == "paper" else "auto").fit(data)
    return {"regret": diabetes_env.exact_regret(env, policy, GAMMA)}


class _WithNoise:
    """The rule learned with 20 more columns, drawn afresh at each visit."""

    def __init__(self, data: Transitions, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 1])
        table, names = data.to_visits(), [f"noise{j}" for j in range(20)]
        table[names] = self._rng.standard_normal((len(table), len(names)))
        roles: dict[str, Any] = {name: name for name in ("action", "reward", "terminal")}
        state = [*data.state_names, *names]
        self._fit = GGQ(GAMMA).fit(
            read_visits(table, id="patient", time="visit", state=state, **roles)
        )

    def probabilities(self, observations: Any, masks: Any) -> Floats:
        rows = np.hstack([observations, self._rng.standard_normal((len(masks), 20))])
        return np.eye(2)[self._fit.predict(rows, action_masks=masks)[0]]


def contrasts(seed: int, env_id: str) -> dict[str, float]:
    env = gymnasium.make(env_id)
    fit = GGQ(GAMMA).fit(logged_cohort(env, PATIENTS, seed))
    table = fit.contrast(CONTRAST_STATES, "augment", "continue")
    truth = np.diff(diabetes_env.solve(env, GAMMA).q_values(CONTRAST_STATES.to_numpy()))[:, 0]
    covered, treated = _covers(table, truth), CONTRAST_STATES["nat"] > 0
    each = CONTRAST_STATES.assign(covered=covered)[treated].to_dict("records")
    return {
        "coverage": covered[treated].mean(),
        "width": (table["upper"] - table["lower"])[treated].mean(),
        "supported": table["supported"][treated].mean(),
        "supported at nat 0": table["supported"][~treated].mean(),
    } | {f"coverage at nat {x['nat']}, a1c {x['a1c']}": x["covered"] for x in each}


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


def _value_coverage(found: OffPolicyValue, policy: float, practice: float) -> dict[str, float]:
    truths = {"policy": policy, "practice": practice, "gain": policy - practice}
    truth = found.table.index.get_level_values(1).map(truths).to_numpy()
    covered, errors = _covers(found.table, truth), found.table["estimate"] - truth
    columns = {"coverage": covered, "error": errors, "se": found.table["se"]}
    return {
        f"{method}, {what}: {name}": float(values[method, what])
        for name, values in columns.items()
        for method, what in found.table.index
    }


def _covers(table: pd.DataFrame, truth: Floats) -> pd.Series:
    """A missing interval counts as a miss."""
    return (table["lower"] <= truth) & (truth <= table["upper"])


def cart_pole(seed: int) -> dict[str, float]:
    """The mean return of each rule that is learned from 500 random episodes, at discount 0.95."""
    env = gymnasium.make("CartPole-v1")
    data = collect(env, patients=500, seed=seed)
    rules = {"default": GGQ(0.95).fit(data), "boosted": averaged_fitted_q(data, 0.95, seed)}
    return {
        name: len(collect(env, x, patients=30, seed=seed + 1)) / 30 for name, x in rules.items()
    }
