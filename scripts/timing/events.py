"""A large record of events, and the time that `from_events` takes on it."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv

import offline_ggq as ggq

EVENTS_OF_A_PATIENT, DAYS = 100, 3650
TESTS, DRUGS = ["ldl", "a1c", "sbp", "egfr"], ["statin", "metformin"]
CODES = [*TESTS, *DRUGS, "admission", "diabetes", "letter", "call"]


def write(path: Path, count: int) -> None:
    """Events in no order, timed to the second, over ten years. A fifth of the patients die."""
    rng, patients = np.random.default_rng(0), count // EVENTS_OF_A_PATIENT
    who, kind = rng.integers(patients, size=count), rng.integers(len(CODES), size=count)
    seconds = rng.integers(DAYS * 86_400, size=count)
    dead = np.arange(patients // 5)
    kind[dead], who[dead], deaths = len(CODES), dead, seconds[dead]
    # Nobody has an event after their death.
    earlier = (who < len(dead)) & (kind < len(CODES))
    seconds[earlier] = seconds[earlier] * deaths[who[earlier]] // (DAYS * 86_400)
    table = pd.DataFrame(
        {
            "subject_id": who,
            "time": np.datetime64("2010-01-01") + seconds.astype("timedelta64[s]"),
            "code": pd.Categorical.from_codes(kind, pd.Index([*CODES, "died"])).astype(str),
            "numeric_value": np.where(kind < len(TESTS), rng.normal(7, 1, count).round(1), np.nan),
        }
    )
    if path.suffix == ".csv":
        csv.write_csv(pyarrow.Table.from_pandas(table), path)
    else:
        table.to_parquet(path)


def measured(path: Path) -> tuple[int, float]:
    """The number of visits, and the seconds."""
    build, started = ggq.from_events, time.perf_counter()
    visits = build(
        path,
        every="90D",
        end="2020-01-01",
        death="died",
        measurements=TESTS,
        treatments=dict.fromkeys(DRUGS, "120D"),
        diagnoses="diabetes",
        counts={"admission": "1y"},
        means={"a1c": "1y"},
    )
    return len(visits), time.perf_counter() - started
