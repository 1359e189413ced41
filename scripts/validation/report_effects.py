"""One cohort's part in the checks of the report's group effects, and of its joint test.

The drug adds `effect(x)` to the reward at once, and lowers z, which harms. Practice gives it more
often where x and z are high. Nothing that the drug changes bears on its later effects, so its true
contrast is known under any rule that gains from it alike at every z.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

import offline_ggq as ggq
from offline_ggq.base.arrays import Floats
from offline_ggq.evaluation.off_policy import PolicyEvaluation
from offline_ggq.inference.contrasts import Effects
from offline_ggq.inference.cross_fit import Options
from offline_ggq.model.short_rule import Limits
from offline_ggq.policies.short import short_rule_of
from offline_ggq.report.tables import group_table, ranking_of

_GAMMA, _VISITS, _MEMORY = 0.5, 8, 0.5
# The effect at once, and how far the drug lowers z.
DRUGS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "inert": (lambda x: 0 * x, 0.0),
    "the same for all": (lambda x: 0 * x + 0.2, 0.3),
    "modified by x": (lambda x: 0.3 * x - 0.2, 0.3),
}


def report_effects(seed: int, drug: str, patients: int) -> dict[str, float]:
    """How often the groups' intervals cover, and whether any group or modifier seems clear."""
    effect, lowering = DRUGS[drug]
    roles = {"id": "id", "time": "t", "action": "drug", "reward": "y"}
    table = _visits(np.random.default_rng(seed), patients, effect, lowering)
    data = ggq.read_visits(table, state=["x", "z", "age", "frail"], **roles)  # type: ignore[arg-type]
    assert isinstance(data, ggq.Transitions)
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        fit = ggq.GGQ(_GAMMA).fit(data)
    crossed = PolicyEvaluation(data, fit, _GAMMA, Options(folds=3, seed=seed, cross_fit=True))
    log, effects, names = crossed.log, Effects(crossed), ["0", "1"]
    short, _ = short_rule_of(fit._fitted.q_function, log, Limits(4))
    groups, ranking = group_table(short, log, effects, names), ranking_of(log, effects, names, seed)
    contrasts = effect(log.states[:, 0]) + lowering * _GAMMA / (1 - _MEMORY * _GAMMA)
    truth = [
        (2 * x.action - 1) * contrasts[x.holds(log.current) & effects.comparable(1, 0)].mean()
        for x in short.groups
    ]
    covered = (groups["lower"] <= truth) & (truth <= groups["upper"])
    assert ranking is not None
    return {
        "groups": len(groups),
        "coverage": covered[groups["supported"]].mean(),
        "a clear group": (groups["lower"] > 0).any(),
        "joint test rejects": ranking.table["p_value"].min() < 0.05,
        "x ranks first": ranking.table["column"][0] == "x",
    }


def _visits(
    rng: np.random.Generator, patients: int, effect: Callable[[Floats], Floats], lowering: float
) -> pd.DataFrame:
    x, z, age = rng.normal(size=(3, patients))
    fixed, frames = {"id": range(patients), "age": age, "frail": rng.integers(2, size=patients)}, []
    for t in range(_VISITS):
        drug = (rng.random(patients) < special.expit(0.5 * (x + z))).astype(int)
        y = drug * effect(x) - z + 0.5 * x + rng.normal(size=patients)
        frames.append(pd.DataFrame({**fixed, "t": t, "x": x, "z": z, "drug": drug, "y": y}))
        x = _MEMORY * x + rng.normal(size=patients)
        z = _MEMORY * z - lowering * drug + rng.normal(size=patients)
    return pd.concat(frames)
