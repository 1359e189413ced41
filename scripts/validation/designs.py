"""Two study designs with known answers: patients within sites, and a trial with two stages."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from offline_ggq.estimators.ggq import GGQ
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.reading.reader import read_visits
from offline_ggq.reading.wide import from_wide

SITE_EFFECT = 0.3


def sites_table(seed: int, sites: int = 30, patients: int = 20, visits: int = 4) -> pd.DataFrame:
    """Each site has its own level, and its own effect of the drug around `SITE_EFFECT`."""
    rng, rows = np.random.default_rng(seed), np.arange(sites * patients * visits)
    site, (level, site_effect) = rows // (patients * visits), 0.4 * rng.standard_normal((2, sites))
    x, drug = rng.standard_normal(len(rows)), rng.integers(2, size=len(rows))
    y = x + level[site] + drug * (SITE_EFFECT + site_effect[site]) + rng.standard_normal(len(rows))
    return pd.DataFrame(
        {"id": rows // visits, "t": rows % visits, "site": site, "x": x, "drug": drug, "y": y}
    )


def site_coverage(seed: int, gamma: float = 0.5, features: str = "x + drug") -> dict[str, float]:
    """Whether intervals hold the drug's mean effect, and the gain from always giving it."""
    coverage, roles = {}, {"id": "id", "time": "t", "action": "drug", "reward": "y", "state": "x"}
    for name, cluster in (("by site", "site"), ("by patient", None)):
        options: dict[str, Any] = roles | {"cluster": cluster}
        data: Any = read_visits(sites_table(seed), **options)
        effect = GGQ(gamma, features=features).fit(data).average_contrast({"x": 0}, 1, 0)
        gain = off_policy_value(data, 1, gamma, features=features).gain
        coverage[f"contrast, {name}"] = effect.lower <= SITE_EFFECT <= effect.upper
        coverage[f"gain, {name}"] = gain.lower <= SITE_EFFECT / 2 / (1 - gamma) <= gain.upper
    return {name: float(covered) for name, covered in coverage.items()}


def two_stage_table(seed: int, patients: int = 600) -> pd.DataFrame:
    """One row a patient. The first choice moves x2, and the second pays in proportion to it."""
    rng = np.random.default_rng(seed)
    (x1, shock, noise), (first, second) = (
        rng.standard_normal((3, patients)),
        rng.integers(2, size=(2, patients)),
    )
    x2 = 0.5 * x1 + 0.4 * first + shock
    table = {"id": range(patients), "x1": x1, "a1": np.array(["advice", "diet"])[first], "x2": x2}
    choices = np.array(["stay", "switch"])[second]
    return pd.DataFrame(table | {"a2": choices, "y": x2 + second * 0.6 * x2 + noise})


def two_stage_trial(table: pd.DataFrame) -> Any:
    visits = from_wide(table, {"x": ["x1", "x2"], "arm": ["a1", "a2"], "outcome": [0, "y"]})
    return read_visits(
        visits, id="id", time="stage", action="arm", reward="outcome", state="x", complete=True
    )


def two_stage_coverage(seed: int) -> dict[str, float]:
    """Of each stage's contrast at x = 0.5, and of the value of one fixed rule."""

    def ahead(mean: float) -> float:
        return float(mean + 0.6 * (mean * stats.norm.cdf(mean) + stats.norm.pdf(mean)))

    data = two_stage_trial(two_stage_table(seed))
    fit = GGQ(1.0).fit(data)
    value = off_policy_value(
        data, lambda s: np.where(s["stage"] == 1, "diet", "switch"), 1.0
    ).policy
    estimates = {
        "first stage": (
            fit.average_contrast({"x": 0.5, "stage": 1}, "diet", "advice"),
            ahead(0.65) - ahead(0.25),
        ),
        "second stage": (fit.average_contrast({"x": 0.5, "stage": 2}, "switch", "stay"), 0.3),
        "value": (value, 1.6 * 0.4),
    }
    return {name: float(x.lower <= truth <= x.upper) for name, (x, truth) in estimates.items()}
