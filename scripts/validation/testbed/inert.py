"""Drugs that do nothing, given to patients who would have fared worse anyway.

Every confounder is in the state. The columns add up to a *severity* with variance 1, which raises
the log odds of the drugs and lowers the reward. So every contrast is 0, and so is every gain.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.cohorts import transitions_of

Confounding = Literal["flags", "lines", "products", "curves", "thresholds"]
_COLUMNS = {"flags": 60, "lines": 40, "products": 12, "curves": 20, "thresholds": 10}
_PREVALENCE = 0.16
# What one unit of severity does to the log odds of the likeliest drug, and to the reward.
_LOG_ODDS, _HARM = 1.2, 0.4


@dataclass(frozen=True)
class Inert:
    """At each visit, each column keeps its value with the chance `persistence`."""

    confounders: Confounding
    gamma: float = 0.0
    actions: int = 2
    patients: int = 400
    visits: int = 5
    persistence: float = 0.5

    @property
    def columns(self) -> list[str]:
        return [f"x{j}" for j in range(_COLUMNS[self.confounders])]

    def table(self, seed: int) -> pd.DataFrame:
        rng, frames = np.random.default_rng(seed), []
        x = self._drawn(rng)
        for visit in range(self.visits):
            severity = self._severity(x)
            logits = np.outer(_LOG_ODDS * severity, np.linspace(0, 1, self.actions))
            row = {
                "patient": np.arange(self.patients),
                "visit": visit,
                "action": (logits + rng.gumbel(size=logits.shape)).argmax(axis=1),
                "reward": rng.standard_normal(self.patients) - _HARM * severity,
            }
            frames.append(pd.DataFrame(x, columns=self.columns).assign(**row))
            x = np.where(rng.random(x.shape) < self.persistence, x, self._drawn(rng))
        return pd.concat(frames, ignore_index=True)

    def cohort(self, seed: int) -> Transitions:
        return transitions_of(self.table(seed), action="action", state=self.columns)

    def _drawn(self, rng: np.random.Generator) -> Floats:
        shape = self.patients, len(self.columns)
        if self.confounders == "flags":
            return (rng.random(shape) < _PREVALENCE).astype(np.float64)
        return rng.standard_normal(shape)

    def _severity(self, x: Floats) -> Floats:
        parts = {
            "flags": (x - _PREVALENCE) / np.sqrt(_PREVALENCE * (1 - _PREVALENCE)),
            "lines": x,
            "products": x[:, ::2] * x[:, 1::2],
            "curves": (x**2 - 1) / np.sqrt(2),
            "thresholds": (((x[:, ::2] > 0) & (x[:, 1::2] > 0)) - 0.25) / np.sqrt(0.25 * 0.75),
        }[self.confounders]
        return np.asarray(parts.sum(axis=1) / np.sqrt(parts.shape[1]))
