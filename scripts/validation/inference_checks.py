"""Coverage with few patients, for a given population, and under a hidden confounder."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import FitWarning
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.evaluation.sensitivity import sensitivity
from offline_ggq.reading.reader import read_visits
from validation.testbed.save import Save, published_policy


@cache
def _save_truth() -> tuple[pd.DataFrame, float, Floats]:
    problem = Save()
    normals = special.ndtri(stats.qmc.Sobol(2, seed=0).random(4096))
    value = problem.value(np.eye(2)[published_policy(problem.states)])
    return pd.DataFrame(normals, columns=["s1", "s2"]), value, problem.optimal_q()


def save_intervals(seed: int, problem: Save) -> dict[str, float]:
    """For the published policy's value over a normal start, and for the optimal contrasts."""
    (population, truth, q), data = _save_truth(), problem.cohort(seed)
    values = off_policy_value(data, published_policy, problem.gamma, start=population).table
    scores = {}
    for method in ("doubly robust", "linear"):
        value: Any = values.loc[(method, "policy")]
        scores[f"{method}: coverage"] = (
            value.lower <= truth <= value.upper if value.supported else np.nan
        )
        scores[f"{method}: length"] = value.upper - value.lower
    scores["value supported"] = value.supported
    rows = np.random.default_rng(seed).choice(len(q), 100, p=problem.start())
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        table = GGQ(problem.gamma).fit(data).contrast(problem.states.iloc[rows], 1, 0)
    contrasts = q[rows, 1] - q[rows, 0]
    covered = ((table["lower"] <= contrasts) & (contrasts <= table["upper"]))[table["supported"]]
    return scores | {
        "contrast coverage": covered.mean(),
        "contrasts supported": table["supported"].mean(),
    }


def confounded_table(
    seed: int, strength: float, patients: int = 500, visits: int = 8
) -> pd.DataFrame:
    """A hidden coin moves the odds of a useless drug by `strength`, and decides the outcome.

    This is nearly the worst that a confounder of that strength can do.
    """
    rng, rows = np.random.default_rng(seed), np.arange(patients * visits)
    x = rng.standard_normal(len(rows))
    usual = special.expit(0.5 * x)
    high, low = (special.expit(0.5 * x + sign * np.log(strength)) for sign in (1, -1))
    # With this chance of the coin, the drug's chance given x alone is the usual one.
    share = (usual - low) / (high - low)
    hidden = rng.random(len(rows)) < share
    drug = rng.random(len(rows)) < np.where(hidden, high, low)
    y = 0.3 * x + 2 * (hidden - share) + 0.3 * rng.standard_normal(len(rows))
    return pd.DataFrame(
        {"id": rows // visits, "t": rows % visits, "x": x, "drug": drug * 1, "y": y}
    )


def confounded_bounds(seed: int, strength: float = 2.0) -> dict[str, float]:
    """The true gain from always giving the drug is 0."""
    data: Any = read_visits(
        confounded_table(seed, strength), id="id", time="t", action="drug", reward="y", state="x"
    )
    result = sensitivity(data, 1, 0.5, strengths=[1, strength])
    naive, bounds = (result.table.iloc[k] for k in (0, 1))
    return {
        "ordinary interval holds": naive["lower"] <= 0 <= naive["upper"],
        "bounds hold": bounds["lower"] <= 0 <= bounds["upper"],
        "lower bound": bounds["lower"],
        "tipping point": result.tipping_point,
    }
