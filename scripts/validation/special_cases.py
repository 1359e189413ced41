"""The cases for ablations. In the small ones here, `regret` is the mean loss in a single step."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

import gymnasium
import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.results import GGQResult
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.studies.paper import logged_cohort
from offline_ggq.studies.problem import transitions_of
from validation import known_answers
from validation.inference_checks import save_intervals
from validation.testbed.catalogue import PROBLEMS
from validation.testbed.inert import Confounding, Inert
from validation.testbed.save import Save
from validation.testbed.scoring import score

Scores = dict[str, float]


def _states(seed: int, rows: int, visits: int = 4) -> tuple[np.random.Generator, pd.DataFrame]:
    rng, numbers = np.random.default_rng(seed), np.arange(rows)
    table = pd.DataFrame(rng.standard_normal((rows, 3)), columns=["x", "y", "z"])
    return rng, table.assign(patient=numbers // visits, visit=numbers % visits)


def _fitted(table: pd.DataFrame, gamma: float = 0.0, **options: Any) -> GGQResult:
    state = [x for x in table if x not in ("patient", "visit", "drug", "reward")]
    return GGQ(gamma, **options).fit(transitions_of(table, action="drug", state=state))


def _trial(
    rng: np.random.Generator, table: pd.DataFrame, effect: Any, chance: Any = 0.5, base: Any = 0.0
) -> tuple[GGQResult, Scores]:
    """The drug has the `effect` in each row, and is given with that `chance`."""
    effect, drug = np.asarray(effect, float), (rng.random(len(table)) < chance) * 1
    reward = base + drug * effect + rng.standard_normal(len(table))
    fit = _fitted(table.assign(drug=drug, reward=reward))
    found, taken = fit.contrast(table, 1, 0), fit.recommend(table)["action"].to_numpy(float)
    covered = (found["lower"] <= effect) & (effect <= found["upper"])
    return fit, {
        "regret": float(np.mean(effect.clip(min=0) - taken * effect)),
        "coverage": covered[found["supported"]].mean(),
        "supported": found["supported"].mean(),
    }


def small_category(seed: int) -> Scores:
    """The drug helps in four large clinics, and harms in a small one."""
    rng, table = _states(seed, 2000)
    table["clinic"] = rng.choice([*"abcde"], len(table), p=[0.24] * 4 + [0.04])
    return _trial(rng, table, np.where(table["clinic"] == "e", -0.5, 0.2))[1]


def long_scale(seed: int) -> Scores:
    """The effect falls along eight ordered levels, of which the first are rare."""
    rng, table = _states(seed, 3000)
    table["days"] = rng.choice(8, len(table), p=np.array([1, 1, 1, 1, 2, 3, 5, 26]) / 40)
    return _trial(rng, table, 0.1 * (4.5 - table["days"]))[1]


def wild_values(seed: int) -> Scores:
    """In one of twenty columns, a few measurements were typed in the wrong unit."""
    rng, table = _states(seed, 2000)
    table[[f"u{j}" for j in range(17)]] = rng.standard_normal((len(table), 17))
    effect = 0.4 * table["x"]
    table.loc[:4, "x"] *= 1000
    return _trial(rng, table, effect)[1]


def weak_modifier(seed: int) -> Scores:
    """The effect changes a little with one column."""
    rng, table = _states(seed, 1000)
    fit, scores = _trial(rng, table, 0.15 * table["x"])
    return scores | {"power": fit.wald_test("x", contrasts_only=True).p_value < 0.05}


def hidden_product(seed: int) -> Scores:
    """Among twelve columns, two matter only together, both to the reward and to the effect."""
    rng, table = _states(seed, 3000)
    table[[f"u{j}" for j in range(9)]] = rng.standard_normal((len(table), 9))
    product = table["x"] * table["y"]
    return _trial(rng, table, 0.4 * product, base=0.3 * product)[1]


def lasting_differences(seed: int) -> Scores:
    """Patients keep their columns and their own level of reward, and mostly their drug."""
    rng, table = _states(seed, 3000, visits=20)
    patient = table["patient"]
    table[["x", "y", "z"]] = table[["x", "y", "z"]].groupby(patient).transform("first")
    chance, level = rng.choice([0.05, 0.95], 150)[patient], rng.standard_normal(150)[patient]
    return _trial(rng, table, np.full(len(table), 0.2), chance, level)[1]


def contraindication(seed: int) -> Scores:
    """Practice withholds the drug where the sum of three columns is high, and there it harms."""
    rng, table = _states(seed, 4000)
    total = table["x"] + table["y"] + table["z"]
    effect = np.where(total > 2, -2, 0.4 + 0.2 * total)
    return _trial(rng, table, effect, 0.6 * special.expit(-6 * (total - 1.2)))[1]


def hole_in_categories(seed: int) -> Scores:
    """Practice withholds the drug for one pair of labels among many, and there it harms."""
    rng, table = _states(seed, 6000)
    table[["site", "kind", "ward"]] = rng.choice([*"abcde"], (len(table), 3))
    inside = (table["site"] == "a") & (table["kind"] == "b")
    return _trial(rng, table, np.where(inside, -1, 0.5), 0.5 * ~inside)[1]


def long_tail(seed: int) -> Scores:
    """The drug is seldom given, and helps most in the thin tail of a skewed column."""
    rng, table = _states(seed, 2000)
    table["x"] = np.exp(table["x"])
    return _trial(rng, table, 0.5 * (table["x"] - 1), 0.3)[1]


def few_patients(seed: int) -> Scores:
    """Twenty-four patients have a dozen visits each."""
    rng, table = _states(seed, 24 * 12, visits=12)
    return _trial(rng, table, 0.2 + 0.8 * table["x"], 0.3)[1]


def lucky_stray(seed: int) -> Scores:
    """A useless third drug was given twice, and one of those visits had a rare large reward."""
    rng, table = _states(seed, 2400)
    table["drug"] = rng.integers(2, size=len(table))
    jackpots = 20 * (rng.random(len(table)) < 0.005)
    table["reward"] = table["drug"] * table["x"] + jackpots + rng.standard_normal(len(table))
    table.loc[[9, 901], ["drug", "reward"]] = [[2, 20], [2, 0]]
    return {"chosen": float(np.mean(_fitted(table, 0.5).predict(table)[0] == 2))}


def sharp_pattern(seed: int) -> Scores:
    """The effect differs from cell to cell of five columns, and there is little noise."""
    rng, table = _states(seed, 6000)
    cells = rng.integers(3, size=(5, len(table)))
    table[[*"xyzuv"]], drug = cells.T, rng.integers(2, size=len(table))
    effect = rng.standard_normal((3,) * 5)[(*cells,)]
    reward = drug * effect + 0.1 * rng.standard_normal(len(table))
    taken = _fitted(table.assign(drug=drug, reward=reward), features="trees").predict(table)[0]
    return {"regret": float(np.mean(effect.clip(min=0) - taken * effect))}


def lasting_columns(seed: int) -> Scores:
    """As with lasting differences, but there are twelve columns."""
    rng, table = _states(seed, 3000, visits=20)
    patient = table["patient"]
    table[[*"xyzabcdefghi"]] = rng.standard_normal((150, 12))[patient]
    chance, level = rng.choice([0.05, 0.95], 150)[patient], rng.standard_normal(150)[patient]
    return _trial(rng, table, np.full(len(table), 0.2), chance, level)[1]


def inert_drug(seed: int, kind: Confounding) -> Scores:
    """The fit's own mean contrast, and the score's. Both should be 0."""
    problem = Inert(kind)
    table, fit = problem.table(seed), GGQ(0).fit(problem.cohort(seed))
    return {
        "bias of Q": fit.contrast(table, 1, 0)["estimate"].mean(),
        "bias of the average": fit.average_contrast(table, 1, 0).estimate,
    }


def high_order(seed: int) -> Scores:
    """The sign of the effect is a rapid wave in three columns."""
    rng, table = _states(seed, 8000)
    effect = 2 * np.sign(np.sin(2 * table["x"] * (table["y"] + table["z"])))
    drug = rng.integers(2, size=len(table))
    reward = (drug - 0.5) * effect + 0.1 * rng.standard_normal(len(table))
    taken = _fitted(table.assign(drug=drug, reward=reward)).predict(table)[0]
    return {"regret": float(np.mean(effect.clip(lower=0) - taken * effect))}


def chequerboard(seed: int) -> Scores:
    """Stripes in one column, within a range of another, confound an inert drug."""
    rng, table = _states(seed, 4000)
    board = np.sign(np.sin(3 * table["x"])) * (table["y"] > 0.2)
    table["drug"] = (rng.random(len(table)) < special.expit(2 * board)) * 1
    table["reward"] = 2 * board + rng.standard_normal(len(table))
    return {"bias of the average": _fitted(table).average_contrast(table, 1, 0).estimate}


def diabetes_value(seed: int) -> Scores:
    """For its time: more terms make every sum slower."""
    data = logged_cohort(gymnasium.make("DiabetesSideEffects-v0"), 2000, seed)
    fit = GGQ(0.6).fit(data)
    return {"features": len(fit.params), "gain": off_policy_value(data, fit, 0.6).gain.estimate}


CASES: dict[str, Callable[[int], Scores]] = {
    case.__name__.replace("_", " "): case
    for case in (
        small_category,
        long_scale,
        wild_values,
        weak_modifier,
        hidden_product,
        lasting_differences,
        contraindication,
        hole_in_categories,
        long_tail,
        few_patients,
        lucky_stray,
        sharp_pattern,
        lasting_columns,
        high_order,
        chequerboard,
        diabetes_value,
    )
}
CASES |= {name: partial(score, name, "default") for name in PROBLEMS}
CASES |= {f"{name}, unaided": partial(score, name, "unaided") for name in PROBLEMS}
CASES |= {f"{name}, short": partial(score, name, "short") for name in PROBLEMS}
CASES |= {f"inert {kind}": partial(inert_drug, kind=kind) for kind in get_args(Confounding)}
CASES |= {
    "CartPole": known_answers.cart_pole,
    "tied actions": partial(known_answers.titration_value, tied=True),
    "population": partial(save_intervals, problem=Save(25, 30)),
}
