"""Health records and survival tables, against Kaplan-Meier and the true survival."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

import offline_ggq as ggq
from validation.health_record import OPTIONS, STATE, STEP, health_record

RECORD_GAMMA, TABLE_GAMMA = 0.8, 0.7
RISKS = ("constant", "falling", "rising")
LAYOUTS = ("one row", "split at the start of treatment")
_TRUE_PATIENTS = 100_000


def steps_survived(days: np.ndarray, died: np.ndarray, gamma: float) -> float:
    """The discounted number of whole steps lived, by Kaplan-Meier's curve."""
    curve, steps = SurvfuncRight(days, died), np.arange(200)
    places = np.searchsorted(curve.surv_times, (steps + 1) * STEP, side="right")
    return float(np.append(1, curve.surv_prob)[places] @ gamma**steps)


def time_survived(times: np.ndarray, died: np.ndarray, gamma: float) -> float:
    """The discounted area under Kaplan-Meier's curve, up to the longest follow-up."""
    curve = SurvfuncRight(times, died)
    discounts = gamma ** np.concatenate([[0], curve.surv_times, [times.max()]])
    return float(np.append(1, curve.surv_prob) @ -np.diff(discounts) / (1 - gamma))


def record_visits(
    seed: int, patients: int, hazard_ratio: float = 1.0
) -> tuple[pd.DataFrame, float]:
    """A health record's visits, and practice's value by Kaplan-Meier."""
    events, traits, lives = health_record(patients, seed, hazard_ratio=hazard_ratio)
    value = steps_survived(lives.days.to_numpy(), lives.died.to_numpy(), RECORD_GAMMA)
    return ggq.from_events(events, traits=traits, **OPTIONS), value


def read_record(visits: pd.DataFrame, state: list[str] = STATE) -> ggq.Transitions:
    data = ggq.read_visits(
        visits,
        id="person",
        time="visit",
        action="statin",
        state=state,
        reward="1 - died",
        terminal="died",
    )
    assert isinstance(data, ggq.Transitions)
    return data


def inert_statin(seed: int, patients: int = 1000) -> dict[str, float]:
    warnings.simplefilter("ignore", ggq.FitWarning)
    visits, curve = record_visits(seed, patients)
    data, truth = read_record(visits), _true_record_value()
    average = ggq.GGQ(RECORD_GAMMA).fit(data).average_contrast(visits, 1, 0)
    value = ggq.off_policy_value(data, 1, RECORD_GAMMA)
    risks = visits.groupby("statin").died.mean()
    return {
        "crude risk ratio": risks[1] / risks[0],
        "average contrast": average.estimate,
        "average covers 0": average.lower <= 0 <= average.upper,
        "gain": value.gain.estimate,
        "gain's error": value.gain.se,
        "gain covers 0": value.gain.lower <= 0 <= value.gain.upper,
        "practice": value.practice.estimate,
        "practice's error": value.practice.se,
        "practice less Kaplan-Meier": value.practice.estimate - curve,
        "its size": abs(value.practice.estimate - curve),
        "practice covers the truth": value.practice.lower <= truth <= value.practice.upper,
    }


def survival_table(seed: int, risk: str, layout: str, patients: int = 400) -> pd.DataFrame:
    """Follow-up lasts up to ten years. The drug does nothing."""
    rng = np.random.default_rng(seed)
    life, follow_up = _lives(rng, risk, patients), rng.uniform(0, 10, patients)
    table = pd.DataFrame({"id": range(patients), "age": rng.normal(50, 8, patients), "start": 0.0})
    table = table.assign(stop=np.minimum(life, follow_up), died=1 * (life < follow_up))
    if layout == LAYOUTS[0]:
        return table.assign(drug=rng.integers(2, size=patients))
    wait = rng.exponential(2, patients)
    starts = wait < table.stop
    before = table.assign(stop=np.minimum(wait, table.stop), died=table.died * ~starts, drug=0)
    return pd.concat([before, table.assign(start=wait, drug=1)[starts]], ignore_index=True)


def read_survival(table: pd.DataFrame) -> ggq.Transitions:
    roles: dict[str, Any] = {
        "stop": "stop",
        "interval": 1,
        "action": "drug",
        "reward": 1,
        "terminal": "died",
    }
    if table.id.is_unique:
        data = ggq.read_visits(table, state=["age"], **roles)
    else:
        data = ggq.read_visits(
            table, id="id", time="start", state=["age", "start"], stays_on=True, **roles
        )
    assert isinstance(data, ggq.Transitions)
    return data


def survival_rows(seed: int, risk: str, layout: str) -> dict[str, float]:
    """The gain is that of never treating."""
    warnings.simplefilter("ignore", ggq.FitWarning)
    table = survival_table(seed, risk, layout)
    value = ggq.off_policy_value(read_survival(table), 0, TABLE_GAMMA)
    lives = _lives(np.random.default_rng(0), risk, 10 * _TRUE_PATIENTS)
    truth = np.mean(1 - TABLE_GAMMA**lives) / (1 - TABLE_GAMMA)
    last = table.groupby("id")[["stop", "died"]].max()
    curve = time_survived(last.stop.to_numpy(), last.died.to_numpy(), TABLE_GAMMA)
    return {
        "practice less the truth": value.practice.estimate - truth,
        "practice less Kaplan-Meier": value.practice.estimate - curve,
        "practice's error": value.practice.se,
        "practice covers the truth": value.practice.lower <= truth <= value.practice.upper,
        "gain": value.gain.estimate,
        "gain excludes 0": value.gain.lower > 0 or value.gain.upper < 0,
        "gain is supported": value.gain.supported,
    }


def _lives(rng: np.random.Generator, risk: str, patients: int) -> np.ndarray:
    if risk == "falling":
        return rng.exponential(np.where(rng.random(patients) < 0.5, 0.5, 8))
    return 4 * rng.weibull(2.5 if risk == "rising" else 1, patients)


@cache
def _true_record_value() -> float:
    lives = health_record(_TRUE_PATIENTS, 0, most_days=3000, censor=False)[2]
    return steps_survived(lives.days.to_numpy(), lives.died.to_numpy(), RECORD_GAMMA)
