"""A made-up health record, with irregular contacts, confounding by indication and censoring.

Cholesterol drifts. It is measured at some contacts, and the doctor prescribes more often where it
was high. It also raises the risk of death, so the treated die sooner even if the drug does nothing.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FIRST_DAY = pd.Timestamp("2012-01-01")
STEP, SUPPLY = 90, 120
OPTIONS: dict[str, Any] = {
    "id": "person",
    "time": "date",
    "code": "what",
    "value": "result",
    "every": f"{STEP}D",
    "start": "enrolled",
    "end": "left",
    "death": "died",
    "measurements": ["ldl"],
    "treatments": {"statin": f"{SUPPLY}D"},
}
STATE = ["ldl", "ldl_age", "statin_before", "frail"]


def health_record(
    patients: int,
    seed: int,
    *,
    hazard_ratio: float = 1.0,
    most_days: int = 2200,
    censor: bool = True,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The events, the traits, and each patient's days of follow-up with whether they died."""
    rng = np.random.default_rng(seed)
    frail = rng.integers(2, size=patients)
    level = known = rng.normal(size=patients)
    entry = rng.integers(0, 1500, patients)
    leaves = rng.integers(30, most_days, patients) if censor else np.full(patients, most_days)
    covered, days = np.zeros(patients), leaves.copy()
    died, rows = np.zeros(patients, bool), []

    def record(
        who: np.ndarray, day: np.ndarray | int, what: str, result: np.ndarray | float = np.nan
    ) -> None:
        if who.any():
            cells = [np.broadcast_to(x, patients)[who] for x in (entry + day, result)]
            rows.append((np.flatnonzero(who), *cells, np.full(who.sum(), what)))

    record(np.ones(patients, bool), 0, "enrolled")
    for day in range(most_days):
        present = ~died & (day < leaves)
        seen = present & ((day == 0) | (rng.random(patients) < (1 + 0.5 * frail) / 100))
        tested = seen & ((day == 0) | (rng.random(patients) < 0.6))
        known = np.where(tested, level, known)
        record(tested, day, "ldl", (3.5 + 0.8 * level).round(2))
        odds = np.exp(-0.7 + known + 0.5 * frail + (day < covered))
        prescribed = seen & (rng.random(patients) < odds / (1 + odds))
        record(prescribed, day, "statin")
        covered[prescribed] = day + SUPPLY
        hazard = np.exp(0.6 * level + 0.6 * frail) / 3000 * hazard_ratio ** (day < covered)
        dies = present & (rng.random(patients) < hazard)
        record(dies, day + 1, "died")
        died, days = died | dies, np.where(dies, day + 1, days)
        level = 0.999 * level + np.sqrt(1 - 0.999**2) * rng.normal(size=patients)
    record(~died, leaves, "left")
    person, day_number, result, what = map(np.concatenate, zip(*rows, strict=True))
    date = FIRST_DAY + pd.to_timedelta(day_number, "D")
    events = pd.DataFrame({"person": person, "date": date, "what": what, "result": result})
    traits = pd.DataFrame({"person": np.arange(patients), "frail": frail})
    return events, traits, pd.DataFrame({"days": days, "died": died})


def write_files(folder: Path, events: pd.DataFrame, traits: pd.DataFrame) -> list[Path]:
    """As a registry would hand them over: one file for each kind of event, and the traits last."""
    kinds = {"labs": events.what == "ldl", "prescriptions": events.what == "statin"}
    kinds["registry"] = ~(kinds["labs"] | kinds["prescriptions"])
    tables = {name: events[rows].dropna(axis=1, how="all") for name, rows in kinds.items()}
    for name, table in (tables | {"people": traits}).items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in (*tables, "people")]
