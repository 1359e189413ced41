"""Whether curves under strategies cover the truth on one problem of `ChronicCare-v0`.

The strategies are no treatment, the most used treatment, and that treatment above the median of the
first numeric column. A risk that changes with time is a further cause of death, which rises, falls
or peaks, and also follows that column. So does censoring.
"""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd
from scipy.special import expit

import offline_ggq as ggq
from offline_ggq.base.arrays import Floats
from validation.panel.scoring import cohort

# The truth comes from this many patients, so its own error is about a twentieth of a cohort's.
_PATIENTS, _HORIZON = 100_000, 10
_KEYS = ["strategy", "outcome", "step"]


class Problem(NamedTuple):
    """`column` is followed as an outcome. `cuts` say above what value each strategy treats."""

    number: int
    env: Any
    patients: int
    column: int
    middle: float
    spread: float
    treatment: int

    @property
    def cuts(self) -> dict[str, float]:
        return {"never": 1e9, "always": -1e9, "if high": self.middle}

    def standard(self, values: Any) -> Any:
        return np.clip((values - self.middle) / self.spread, -3, 3)

    def further_risk(self, steps: Any, values: Any) -> Any:
        share = np.minimum(steps / _HORIZON, 1)
        shape = (share, 1 - share, 1.0 * (np.abs(share - 0.4) < 0.15))[self.number % 3]
        return expit(-4.5 + 2.2 * shape + 0.5 * self.standard(values))

    def actions(self, cut: float, values: Floats, allowed: Any) -> Any:
        return np.where((values > cut) & allowed, self.treatment, 0)


@lru_cache(maxsize=1)
def _drawn(number: int) -> Problem:
    env: Any = gymnasium.make("ChronicCare-v0", problem=number)
    data, labelled = cohort(env, number), env.unwrapped.state_labels
    column = next(j for j, name in enumerate(data.state_names) if name not in labelled)
    values, treatment = data.states[:, column], 1 + int(np.bincount(data.actions)[1:].argmax())
    return Problem(number, env, data.enrolled, column, np.median(values), values.std(), treatment)


@lru_cache(maxsize=2)
def _truth(number: int, changing: bool) -> pd.Series:
    problem, rows, rng = _drawn(number), {}, np.random.default_rng(0)
    envs = gymnasium.make_vec("ChronicCare-v0", _PATIENTS, problem=number)
    name = problem.env.unwrapped.state_names[problem.column]
    for strategy, cut in (problem.cuts | {"practice": np.nan}).items():
        (states, info), alive = envs.reset(seed=number), np.ones(_PATIENTS)
        for step in range(_HORIZON):
            values, masks = states[:, problem.column], info["action_mask"] > 0
            actions = problem.actions(cut, values, masks[:, problem.treatment])
            if strategy == "practice":
                probabilities = problem.env.unwrapped.usual_care.probabilities(states, masks)
                actions = np.argmax(
                    probabilities.cumsum(axis=1) > rng.random((_PATIENTS, 1)), axis=1
                )
            alive *= 1 - changing * problem.further_risk(step, values)
            states, _, died, _, info = envs.step(actions)
            alive *= ~died
            rows[strategy, "risk", step + 1] = 1 - alive.mean()
            rows[strategy, name, step + 1] = np.average(states[:, problem.column], weights=alive)
    return pd.Series(rows, name="truth")


def _log(problem: Problem, changing: bool, censored: bool) -> Any:
    rng, env = np.random.default_rng([problem.number, changing, censored]), problem.env
    data = ggq.collect(env, env.unwrapped.usual_care, patients=problem.patients, seed=rng)
    table = data.to_visits()
    values, acted = table[data.state_names[problem.column]], table["reward"].notna()
    steps, draws = table.groupby("patient").cumcount(), rng.random((2, len(table)))
    table["terminal"] |= acted & (draws[0] < changing * problem.further_risk(steps, values))
    table.loc[table["terminal"], "reward"] = 0.0
    is_last = table["terminal"] | (
        draws[1] < censored * expit(-2.8 + 0.7 * problem.standard(values))
    )
    table = table[is_last.groupby(table["patient"]).cumsum() == is_last]
    roles: dict[str, Any] = {"id": "patient", "time": "visit", "state": data.state_names}
    roles["action"] = env.unwrapped.treatment_names or "action"
    roles["categorical"] = [*env.unwrapped.state_labels]
    return ggq.read_visits(table, **roles, reward="reward", terminal="terminal")


def curve_coverage(number: int, method: Any, changing: bool, censored: bool) -> dict[str, float]:
    """Over the strategies and steps. A missing interval counts only in `with an interval`."""
    problem = _drawn(number)
    name, labels = (
        problem.env.unwrapped.state_names[problem.column],
        problem.env.unwrapped.action_names,
    )
    rules = {
        key: ggq.Rule(f"{labels[problem.treatment]!r} if {name} > {cut} else {labels[0]!r}")
        for key, cut in problem.cuts.items()
    }
    with warnings.catch_warnings(record=True, action="always") as said:
        data = _log(problem, changing, censored)
        result = ggq.compare_strategies(data, rules, _HORIZON, outcomes=[name], method=method)
    table = result.table.join(_truth(number, changing), on=_KEYS)
    # Where nobody can die, any interval that starts at 0 would cover.
    table = table[(table["outcome"] != "risk") | (table["truth"] > 0)]
    given = table[table["supported"] & (table["strategy"] != "practice")]
    covers, is_risk = (
        given["truth"].between(given["lower"], given["upper"]),
        given["outcome"] == "risk",
    )
    practice, kinds = table[table["strategy"] == "practice"], {x.category for x in said}
    return {
        "coverage": covers.mean(),
        "of risks": covers[is_risk].mean(),
        "of means": covers[~is_risk].mean(),
        "of practice": practice["truth"].between(practice["lower"], practice["upper"]).mean(),
        "with an interval": len(given) / (len(table) - len(practice)),
        "width of risks": (given["upper"] - given["lower"])[is_risk].mean(),
        "a caution on assumptions": ggq.AssumptionWarning in kinds,
        "a caution on support": ggq.EstimabilityWarning in kinds,
    }
