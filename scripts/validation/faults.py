"""Cohorts that each break one assumption. The columns are id, t, x, a and r."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats

ROLES: dict[str, Any] = {"id": "id", "time": "t", "action": "a", "reward": "r", "state": ["x"]}
_START = pd.Timestamp("2012-01-01")


def _table(**columns: Any) -> pd.DataFrame:
    """Each column has a row for each patient, and a column for each visit."""
    patients, visits = np.indices(columns["x"].shape)
    every = {"id": patients, "t": visits} | columns
    return pd.DataFrame({name: np.ravel(values) for name, values in every.items()})


def _until(events: Bools, table: pd.DataFrame) -> pd.DataFrame:
    """Each patient's rows, up to and with their first event."""
    return table.iloc[np.flatnonzero(events.cumsum(axis=1) == events)]


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(t=_START + pd.to_timedelta(table["t"], "D"))


def _drawn(rng: np.random.Generator, logits: Floats) -> Any:
    return (rng.random(logits.shape) < special.expit(logits)).astype(int)


def calendar_drift(seed: int, patients: int = 500, visits: int = 6) -> pd.DataFrame:
    """An inert drug comes into use over ten years, while outcomes improve."""
    rng = np.random.default_rng(seed)
    days = rng.integers(3650, size=(patients, 1)) + 91 * np.arange(visits)
    era, (x, noise) = days / 2000 - 1, rng.standard_normal((2, patients, visits))
    return _dated(_table(t=days, x=x, a=_drawn(rng, 2 * era), r=0.6 * era + 0.3 * x + noise))


def delayed_harm(seed: int, patients: int = 400, visits: int = 8, delay: int = 2) -> pd.DataFrame:
    """A randomised drug gives 0.2 at once, and takes 0.5 after the delay."""
    rng = np.random.default_rng(seed)
    a = rng.integers(2, size=(patients, visits + delay))
    x, noise = rng.standard_normal((2, patients, visits))
    return _table(x=x, a=a[:, delay:], r=0.2 * a[:, delay:] - 0.5 * a[:, :-delay] + 0.3 * x + noise)


def frailty(seed: int, patients: int = 400, visits: int = 8) -> pd.DataFrame:
    """An unrecorded, lasting frailty raises the use of an inert drug, and lowers the outcome."""
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((2, patients, visits))
    frail = rng.standard_normal((patients, 1)) + 0 * x
    return _table(x=x, a=_drawn(rng, frail), r=noise - 0.4 * frail - 0.3 * x)


def leaving(seed: int, patients: int = 600, visits: int = 8, chance: float = 0.5) -> pd.DataFrame:
    """A randomised drug is inert. Those who feel bad on it never come back, with that `chance`."""
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((2, patients, visits))
    a, r = rng.integers(2, size=x.shape), 0.3 * x + noise
    leaves = rng.random(x.shape) < np.where((a == 1) & (r < -0.5), chance, 0.05)
    return _until(leaves, _table(x=x, a=a, r=r))


def earlier_recall(seed: int, patients: int = 1500, visits: int = 8) -> pd.DataFrame:
    """A randomised drug brings the next visit forward. Deaths come at one rate per day."""
    rng = np.random.default_rng(seed)
    x, a = rng.standard_normal((patients, visits)), rng.integers(2, size=(patients, visits))
    lengths = np.where(a, 60, 105) + rng.integers(-15, 16, x.shape)
    days, death = lengths.cumsum(axis=1) - lengths, rng.exponential(1200, (patients, 1))
    died = death <= days + lengths
    return _until(died, _dated(_table(t=days, x=x, a=a, r=1.0 - died, died=died)))


@dataclass(frozen=True)
class HiddenType:
    """A randomised trial. Each patient responds to one drug for good, and a cure ends the path.

    With `skew`, the chance of drug A follows x.
    """

    patients: int = 2000
    stages: int = 4
    share_of_a: float = 0.5
    cure: float = 0.8
    skew: float = 0.0
    records_propensities: bool = True

    @property
    def truth(self) -> float:
        """The value of always giving A, without a discount."""
        return self.share_of_a * (1 - (1 - self.cure) ** self.stages)

    @property
    def roles(self) -> dict[str, Any]:
        return ROLES | {
            "terminal": "end",
            "probability": "p" if self.records_propensities else None,
        }

    def table(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((self.patients, self.stages))
        responds = rng.random((self.patients, 1)) < self.share_of_a
        given, propensity = _drawn(rng, self.skew * x) == 1, special.expit(self.skew * x)
        cured = (given == responds) & (rng.random(x.shape) < self.cure)
        table = _table(
            x=x,
            a=np.where(given, "A", "B"),
            p=np.where(given, propensity, 1 - propensity),
            r=cured * 1.0,
            end=cured | (np.arange(self.stages) == self.stages - 1),
        )
        return _until(cured, table)


def weighted_paths(table: pd.DataFrame, gamma: float = 1.0) -> pd.Series:
    """By patient, the return of always giving A, by plain inverse probability weighting."""
    weights = ((table["a"] == "A") / table["p"]).groupby(table["id"]).cumprod()
    return (weights * gamma ** table["t"] * table["r"]).groupby(table["id"]).sum()
