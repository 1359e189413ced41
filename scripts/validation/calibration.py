"""One cohort's part in the checks that intervals are neither too narrow nor too wide."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import FitWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.results import GGQResult
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.studies.cohorts import transitions_of
from validation.testbed.catalogue import PROBLEMS
from validation.testbed.inert import Inert
from validation.testbed.problem import probabilities_in

_PATIENTS, _VISITS, _ROWS, _STATES = 400, 5, 2000, 300
# The effect of the drug in a randomised trial, from the columns x0, x1 and so on.
EFFECTS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "constant": lambda t: 0.2 + 0 * t.x0,
    "U": lambda t: 0.2 + 0.3 * (t.x0**2 + t.x1**2 - 2),
    "step": lambda t: np.where(t.x0 > 0.3, 0.6, -0.3),
    "slanted jump": lambda t: np.where(t.x0 + t.x1 > 0.5, 0.6, -0.5),
    "by group": lambda t: 0.4 * t.frail - 0.1 + 0.2 * t.x1 * t.frail,
}


def inert_drug(seed: int, problem: Inert, learned: bool = False) -> dict[str, float]:
    """The gain is that of always giving the likeliest drug, or else of the `learned` rule."""
    table, data, drug = problem.table(seed), problem.cohort(seed), problem.actions - 1
    fit = _fitted(data, problem.gamma)
    average = fit.average_contrast(table, drug, 0)
    gain = off_policy_value(data, fit if learned else drug, problem.gamma).gain
    return {
        "average excludes 0": average.lower > 0 or average.upper < 0,
        "gain excludes 0": gain.lower > 0 or gain.upper < 0,
        "clear": (fit.recommend(table[:_STATES]).verdict == "clear").mean(),
        "supported": average.supported and gain.supported,
        "average": average.estimate,
        "gain": gain.estimate,
    }


def trial_table(seed: int, effect: Callable[[pd.DataFrame], Any], columns: int = 3) -> pd.DataFrame:
    """A drug is given by the toss of a coin. The column `effect` is the truth."""
    rng, rows = np.random.default_rng(seed), np.arange(_PATIENTS * _VISITS)
    table = pd.DataFrame(rng.standard_normal((len(rows), columns))).add_prefix("x")
    table = table.assign(patient=rows // _VISITS, visit=rows % _VISITS)
    table["frail"] = (rng.random(_PATIENTS) < 0.3)[rows // _VISITS] * 1
    table["drug"], table["effect"] = rng.integers(2, size=len(rows)), effect(table)
    table["noise"] = rng.standard_normal(len(rows))
    return table.assign(reward=0.5 * table.x0 + (table.drug - 0.5) * table.effect + table.noise)


def trial_groups(seed: int, shape: str) -> dict[str, float]:
    """Widths are over those of AIPW with the true regressions, which nothing can beat."""
    table = trial_table(seed, EFFECTS[shape])
    fit = _fitted(transitions_of(table, action="drug", state=["x0", "x1", "x2", "frail"]), 0)
    ideal = table.effect + (4 * table.drug - 2) * table.noise
    keys = {"all": 0 * table.frail, "frail": table.frail, "x0 over 0.5": table.x0 > 0.5}
    keys["x0 over x1"], scores = table.x0 > table.x1, {}
    for name, key in keys.items():
        contrasts = fit.group_contrasts(table, 1, 0, by=key)
        scores[f"{name}: coverage"] = _covers(contrasts, table.effect.groupby(key).mean())
        widths = (contrasts["upper"] - contrasts["lower"]) / (2 * 1.96 * ideal.groupby(key).sem())
        scores[f"{name}: width"] = widths.mean()
    return scores


def constant_effect(seed: int, columns: int) -> dict[str, float]:
    """The effect is four standard errors of a difference in means, given the state."""
    table = trial_table(seed, lambda t: 4 * 2 / np.sqrt(len(t)), columns)
    names = [f"x{j}" for j in range(columns)]
    fit = _fitted(transitions_of(table, action="drug", state=names), 0)
    return {"clear": (fit.recommend(table[:_STATES]).verdict == "clear").mean()}


def testbed_groups(seed: int, name: str) -> dict[str, float]:
    """Over a fresh table of first visits, split at the first column's mean."""
    problem, data = PROBLEMS[name], PROBLEMS[name].cohort(seed)
    fit = _fitted(data, problem.gamma)
    q = problem.q(probabilities_in(problem, fit, data))
    rows = np.random.default_rng(seed).choice(len(q), _ROWS, p=problem.start())
    frame = problem.states.iloc[rows].reset_index(drop=True)
    key = frame.iloc[:, 0] > frame.iloc[:, 0].mean()
    contrasts = fit.group_contrasts(frame, problem.labels[1], problem.labels[0], by=key)
    truth = pd.Series(q[rows, 1] - q[rows, 0]).groupby(key).mean()
    return {"coverage": _covers(contrasts, truth), "supported": contrasts["supported"].mean()}


def _fitted(data: Transitions, gamma: float) -> GGQResult:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return GGQ(gamma).fit(data)


def _covers(contrasts: pd.DataFrame, truth: pd.Series) -> float:
    """Among the groups that have an interval."""
    values: Floats = truth.to_numpy()
    return float(
        ((contrasts["lower"] <= values) & (values <= contrasts["upper"]))[
            contrasts["supported"]
        ].mean()
    )
