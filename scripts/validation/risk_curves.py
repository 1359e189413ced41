"""One cohort's part in the checks that curves under strategies cover the truth."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd

import diabetes_env
import offline_ggq as ggq
from offline_ggq.studies.scenarios import USUAL_LOGS
from validation.clinic import clinic, clinic_table
from validation.testbed.marker import Marker

METHODS = ("g-formula", "doubly robust")
# The truth is simulated from this many patients, so its own error is under a tenth of a cohort's.
_PATIENTS, _HORIZON = 200_000, 10
_MARKER = Marker(level=-4.0, push=(0, -0.12), visits=_HORIZON)
_CHOICE = "DiabetesChoice-v0"


class Setup(NamedTuple):
    """`truth` gives a large visit table under a rule, or under practice, with no dropout."""

    cohort: Callable[[int], ggq.Transitions]
    rules: dict[str, str]
    outcomes: list[str]
    ends: list[str]
    truth: Callable[[Any], pd.DataFrame]


def _treats(rule: Any) -> Callable[[pd.DataFrame], Any] | None:
    return None if rule is None else lambda frame: rule(frame).to_numpy() == "treat"


def _in_choice(rule: Any) -> pd.DataFrame:
    policy = rule or diabetes_env.usual_care
    env = gymnasium.make(_CHOICE)
    return ggq.collect(env, policy, patients=_PATIENTS, max_steps=_HORIZON, seed=1).to_visits()


SETUPS = {
    "slow marker": Setup(
        _MARKER.cohort,
        {
            "never": "'wait'",
            "always": "'treat'",
            "guideline": "'treat' if marker > 0.5 else 'wait'",
        },
        ["marker"],
        ["died"],
        lambda rule: replace(_MARKER, patients=_PATIENTS).table(1, _treats(rule)),
    ),
    "clinic": Setup(
        clinic,
        {"never": "'wait'", "always": "'treat'", "guideline": "'treat' if a1c > 8 else 'wait'"},
        ["a1c", "bp", "flares", "crp", "weight"],
        ["died", "transplant"],
        lambda rule: clinic_table(1, _PATIENTS, _HORIZON, _treats(rule), dropout=False),
    ),
    "drug choice": Setup(
        lambda seed: USUAL_LOGS["choice"](1000, seed),
        {
            "never": "'continue'",
            "guideline": "'continue' if a1c <= 8 else 'glp1' if obese else 'sulfonylurea'",
        },
        ["a1c", "egfr"],
        ["terminal"],
        _in_choice,
    ),
}


def coverage(seed: int, name: str, method: Any, simulator: Any = None) -> dict[str, float]:
    """Over every strategy and step. A curve without an interval counts only in `supported`."""
    setup = SETUPS[name]
    result = _compared(setup.cohort(seed), setup.rules, setup, method, simulator, seed)
    return _scores(result, _truths(name)) | {"objects": "match" in " ".join(result.cautions)}


def wrong_model(seed: int, method: Any) -> dict[str, float]:
    """The models leave out the drug's effect on the marker, and the marker's on death."""
    wrong = ggq.Simulator(state={"marker": "marker"}, ending="frail + action")
    return coverage(seed, "slow marker", method, wrong)


def learned_rule(seed: int, method: Any) -> dict[str, float]:
    """The drug does nothing, so every rule has practice's risk, and any gain is optimism."""
    inert = replace(_MARKER, push=(0, 0), cost=(0, 0), patients=400)
    learner = ggq.GGQ(0.9, features="bs(marker, df=5) * action + other * frail * action")
    result = _compared(
        inert.cohort(seed), {"learned": learner}, SETUPS["slow marker"], method, None, seed
    )
    last = result.contrasts().query("outcome == 'risk' and measure == 'difference'").iloc[-1]
    return {"difference": last["estimate"], "excludes 0": last["lower"] > 0 or last["upper"] < 0}


def _compared(
    data: ggq.Transitions,
    rules: dict[str, Any],
    setup: Setup,
    method: Any,
    simulator: Any,
    seed: int,
) -> ggq.StrategyComparison:
    strategies = {name: ggq.Rule(x) if isinstance(x, str) else x for name, x in rules.items()}
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        return ggq.compare_strategies(
            data,
            strategies,
            _HORIZON,
            outcomes=setup.outcomes,
            method=method,
            simulator=simulator,
            seed=seed,
        )


def _scores(result: ggq.StrategyComparison, truths: pd.Series) -> dict[str, float]:
    keys = ["strategy", "outcome", "step"]
    curves = result.table.join(truths.rename("truth"), on=keys)
    gaps = result.contrasts().query("measure == 'difference'").join(truths.rename("truth"), on=keys)
    gaps["truth"] -= gaps.join(truths["practice"].rename("base"), on=keys[1:])["base"]
    is_risk = curves["outcome"].str.startswith("risk")
    groups = {"risks": curves[is_risk], "means": curves[~is_risk], "differences": gaps}
    scores = {}
    for title, rows in groups.items():
        rows = rows[rows["supported"]]
        scores[title] = rows["truth"].between(rows["lower"], rows["upper"]).mean()
    last = curves[(curves["outcome"] == "risk") & (curves["step"] == _HORIZON)]
    return scores | {
        "supported": curves["supported"].mean(),
        "width of the last risk": (last["upper"] - last["lower"]).mean(),
        "its absolute error": (last["estimate"] - last["truth"]).abs().mean(),
    }


@cache
def _truths(name: str) -> pd.Series:
    setup, by_strategy = SETUPS[name], {}
    for strategy, text in (setup.rules | {"practice": ""}).items():
        by_visit = setup.truth(ggq.Rule(text) if text else None).groupby("visit")
        risks = by_visit[setup.ends].sum().astype(float).cumsum()[:_HORIZON] / _PATIENTS
        curves = by_visit[setup.outcomes].mean()[1:]
        curves["risk"] = risks.sum(axis=1).to_numpy()
        curves[[f"risk: {x}" for x in setup.ends]] = np.asarray(risks)
        by_strategy[strategy] = curves.rename_axis("step").unstack()
    truths: Any = pd.concat(by_strategy)
    return pd.Series(truths)
