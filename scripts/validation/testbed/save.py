"""The problem of Shi, Zhang, Lu and Song (JRSS-B 84:765, 2022), whose method is called SAVE.

    s1' = 0.75 u s1 + noise      s2' = -0.75 u s2 + noise      reward = 2 s1' + s2' - 0.25 u

u is 1 if treated and -1 if not. Both states start standard normal, and practice tosses a coin.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.cohorts import transitions_of
from validation.titration import spread

_NOISE, _PULL = 0.5, 0.75
# No point lies on 0, where the published policy changes.
_GRID = np.linspace(-5, 5, 120)


@dataclass(frozen=True)
class Save:
    """With `variety`, each patient's rewards have a shift of that SD, which the state omits."""

    patients: int = 25
    visits: int = 30
    variety: float = 0.0
    gamma: float = 0.5

    @property
    def states(self) -> pd.DataFrame:
        return pd.DataFrame({"s1": _GRID.repeat(len(_GRID)), "s2": np.tile(_GRID, len(_GRID))})

    @property
    def labels(self) -> list[Any]:
        return [0, 1]

    def cohort(self, seed: int) -> Transitions:
        rng, frames = np.random.default_rng(seed), []
        s1, s2, shift = rng.standard_normal((3, self.patients))
        for visit in range(self.visits + 1):
            treated = rng.integers(2, size=self.patients)
            row = {"patient": np.arange(self.patients), "visit": visit, "s1": s1, "s2": s2}
            u, noise = 2 * treated - 1, _NOISE * rng.standard_normal((2, self.patients))
            s1, s2 = _PULL * u * s1 + noise[0], -_PULL * u * s2 + noise[1]
            reward = 2 * s1 + s2 - 0.25 * u + self.variety * shift
            frames.append(row | {"visit": 0 * u + visit, "treated": treated, "reward": reward})
        table = pd.DataFrame({k: np.concatenate([x[k] for x in frames]) for k in frames[0]})
        return transitions_of(table, action="treated", state=["s1", "s2"])

    def start(self) -> Floats:
        normal = spread(_GRID, np.zeros(1), 1.0)[0]
        return np.outer(normal, normal).ravel()

    def practice(self) -> Floats:
        return np.full((len(_GRID) ** 2, 2), 0.5)

    def optimal_q(self) -> Floats:
        return self.q(None)

    def value(self, probabilities: Floats) -> float:
        return float(self.start() @ (self.q(probabilities) * probabilities).sum(axis=1))

    def q(self, probabilities: Floats | None) -> Floats:
        """Of a policy, or for None of the optimum."""
        s1, s2 = self.states.to_numpy().T
        q = rewards = np.outer(_PULL * (2 * s1 - s2) - 0.25, [-1, 1])
        back, forth = (spread(_GRID, u * _PULL * _GRID, _NOISE) for u in (-1, 1))
        for _ in range(int(np.log(1e-7) / np.log(self.gamma))):
            values = q.max(axis=1) if probabilities is None else (q * probabilities).sum(axis=1)
            square = values.reshape(len(_GRID), -1)
            future = [(back @ square @ forth.T).ravel(), (forth @ square @ back.T).ravel()]
            q = rewards + self.gamma * np.column_stack(future)
        return q


def published_policy(states: pd.DataFrame) -> Any:
    """Treat when both states are positive."""
    return ((states["s1"] > 0) & (states["s2"] > 0)).astype(int)
