"""Small cohorts that both the tests and the studies with thresholds draw."""

from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.transitions import Transitions
from offline_ggq.reading.reader import read_visits
from offline_ggq.studies.cohorts import transitions_of
from validation.calibration import trial_table

RISK = 0.2


def one_step(
    rng: np.random.Generator, x: Any, drug: Ints, mean: Floats | float, **options: Any
) -> Any:
    """Two visits a patient, with standard normal noise. `columns` are added to the table."""
    rows = np.arange(len(x))
    table = pd.DataFrame({"id": rows // 2, "t": rows % 2, "x": x, "drug": drug})
    table["y"] = mean + rng.normal(size=len(x))
    table = table.assign(**options.pop("columns", {}))
    return read_visits(table, id="id", time="t", action="drug", reward="y", state="x", **options)


def tied_actions(seed: int) -> Any:
    """A coin gives a drug that does nothing."""
    rng = np.random.default_rng(seed)
    x, drug = rng.integers(2, size=(2, 400))
    return one_step(rng, x, drug, 0, columns={"p": 0.5}, probability="p")


def one_large_site(seed: int) -> tuple[pd.DataFrame, Transitions]:
    """One of 20 sites has most of the patients. The drug's effect varies by site around 0."""
    table = trial_table(seed, lambda t: 0)[:1000]
    table["site"] = np.where(table.patient < 120, 0, 1 + table.patient % 19)
    table["reward"] += table.drug * np.random.default_rng(seed).normal(size=20)[table.site]
    return table, transitions_of(table, action="drug", state=["x0"], cluster="site")


def inert(patients: int = 4000, visits: int = 3, seed: int = 0) -> pd.DataFrame:
    """The drug does nothing, but is given more at the last visit, which has no next state."""
    rng, rows = np.random.default_rng(seed), np.arange(patients * visits)
    table = pd.DataFrame({"id": rows // visits, "t": rows % visits})
    table["x"] = rng.integers(2, size=len(rows))
    table["drug"] = (rng.random(len(rows)) < 0.2 + 0.6 * table["t"] / (visits - 1)).astype(int)
    table["died"] = (rng.random(len(rows)) < RISK).astype(int)
    return table[table.groupby("id")["died"].cumsum() == table["died"]].reset_index(drop=True)


def three_drugs(seed: int = 0, patients: int = 80, visits: int = 8) -> pd.DataFrame:
    """Three actions, where "high" pays if x > 0, and "low" pays later by lowering z."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, patients))
    site = rng.choice(["east", "north", "west"], patients)
    frames = []
    for t in range(visits):
        drug = rng.choice(["high", "low", "none"], patients, p=[0.3, 0.3, 0.4])
        y = x * (drug == "high") - z + 0.5 * (site == "east") + rng.normal(size=patients)
        row = {"id": range(patients), "t": t, "x": x, "z": z, "site": site, "drug": drug, "y": y}
        frames.append(pd.DataFrame(row))
        x = 0.5 * x + rng.normal(size=patients)
        z = 0.5 * z - (drug == "low") + rng.normal(size=patients)
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)
