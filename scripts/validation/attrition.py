"""A test problem with deaths and lost rows, whose answer is known.

    death      has log odds -2.6 + 0.5 lab - 0.5 drug, and pays -2
    lab'       = 0.6 lab - 0.4 drug + noise, for those who live
    reward     = 1 - 0.3 lab - 0.5 drug + noise, for those who live

Follow-up ends after 3 to 9 visits, on a row that has its action and its reward.
"""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.errors import DataWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.reading.reader import read_visits

_GRID = np.linspace(-6, 6, 481)
_NOISE, _DEATH = 0.8, -2.0
_FEWEST_VISITS, _MOST_VISITS = 3, 9
_SHARE_LOST = 0.3


@dataclass(frozen=True)
class Attrition:
    """About 30% of the `"rows"` or of the `"labs"` are lost.

    If the loss is `dependent`, its chance follows the previous visit's lab value and drug.
    """

    lost: Literal["rows", "labs", "nothing"] = "rows"
    dependent: bool = False

    def visits(self, patients: int, seed: Seed) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        lab, alive = rng.standard_normal(patients), np.ones(patients, bool)
        lengths = rng.integers(_FEWEST_VISITS, _MOST_VISITS + 1, patients)
        loss, frames = np.full(patients, _SHARE_LOST), []
        for visit in range(_MOST_VISITS):
            drug = (rng.random(patients) < _practice(lab)).astype(int)
            died = rng.random(patients) < _risk(lab, drug)
            reward = np.where(died, _DEATH, _pay(lab, drug) + 0.5 * rng.standard_normal(patients))
            lost = (rng.random(patients) < loss) & (self.lost != "nothing")
            row = {"patient": np.arange(patients), "visit": visit, "drug": drug, "died": died}
            frame = pd.DataFrame(row | {"lab": np.where(lost, np.nan, lab), "reward": reward})
            frames.append(frame[alive & (visit < lengths) & ~(lost & (self.lost == "rows"))])
            if self.dependent:
                loss = special.expit(-1.6 + 1.4 * drug + 0.5 * lab)
            alive &= ~died
            lab = 0.6 * lab - 0.4 * drug + _NOISE * rng.standard_normal(patients)
        return pd.concat(frames).sort_values(["patient", "visit"], ignore_index=True)

    def cohort(self, patients: int, seed: Seed) -> Transitions:
        roles: dict[str, Any] = {"id": "patient", "time": "visit", "terminal": "died"}
        table = self.visits(patients, seed)
        # The reader rightly remarks on so many lost rows.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            data = read_visits(table, action="drug", reward="reward", state="lab", **roles)
        assert isinstance(data, Transitions)
        return data

    def contrast(self, gamma: float, labs: Floats) -> Floats:
        """The optimal Q of the drug, less that of none."""
        return np.asarray(np.interp(labs, _GRID, np.diff(_q(gamma, None))[:, 0]))

    def values(self, gamma: float, labs: Floats, drug: int | None) -> Floats:
        """Of always taking one action, or, for None, of practice."""
        treated = _practice(_GRID) if drug is None else np.full(len(_GRID), float(drug))
        probabilities = np.column_stack([1 - treated, treated])
        return np.asarray(
            np.interp(labs, _GRID, (_q(gamma, probabilities) * probabilities).sum(axis=1))
        )


def _q(gamma: float, probabilities: Floats | None) -> Floats:
    labs, drugs = _GRID[:, None], np.arange(2)
    risk = _risk(labs, drugs)
    moves = np.exp(-0.5 * ((_GRID - (0.6 * labs - 0.4 * drugs)[..., None]) / _NOISE) ** 2)
    moves /= moves.sum(axis=2, keepdims=True)
    q = np.zeros(risk.shape)
    for _ in range(int(np.log(1e-7) / np.log(gamma)) if gamma else 1):
        values = q.max(axis=1) if probabilities is None else (q * probabilities).sum(axis=1)
        q = risk * _DEATH + (1 - risk) * (_pay(labs, drugs) + gamma * moves @ values)
    return q


def _risk(lab: Floats, drug: Any) -> Floats:
    return np.asarray(special.expit(-2.6 + 0.5 * lab - 0.5 * drug))


def _pay(lab: Floats, drug: Any) -> Floats:
    return np.asarray(1 - 0.3 * lab - 0.5 * drug)


def _practice(lab: Floats) -> Floats:
    return np.asarray(special.expit(0.6 * lab))
