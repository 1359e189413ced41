"""A family of problems with a slow effect and rare deaths.

    marker' = persistence × marker + push of the action + noise
    log odds of death = level + slope × marker + bend × marker² + (0.7 + the action's harm) frail

A step alive pays 1, less the action's cost. So a drug pays only late, and only through a rare
event. Frailty is fixed, and the column `other` is noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.cohorts import transitions_of
from validation.titration import spread

_GRID, _OTHERS = np.linspace(-5, 5, 101), special.ndtri((np.arange(5) + 0.5) / 5)
_FRAIL, _PERSISTENCE, _SHOCK = 0.3, 0.95, 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Marker:
    """`push`, `cost` and `harm` have an entry for each action."""

    push: tuple[float, ...] = (0, -0.08)
    cost: tuple[float, ...] = (0, 0.08)
    harm: tuple[float, ...] = (0, 0)
    level: float = -5.0
    slope: float = 0.9
    bend: float = 0.0
    gamma: float = 0.95
    patients: int = 1000
    visits: int = 15

    @property
    def labels(self) -> list[Any]:
        return ["wait", "treat", "other"][: len(self.push)]

    @cached_property
    def states(self) -> pd.DataFrame:
        return pd.DataFrame(product((0, 1), _GRID, _OTHERS), columns=["frail", "marker", "other"])

    def cohort(self, seed: int) -> Transitions:
        roles = {"action": "action", "state": list(self.states), "terminal": "died"}
        return transitions_of(self.table(seed), **roles)

    def table(self, seed: int, treats: Callable[[pd.DataFrame], Any] | None = None) -> pd.DataFrame:
        """`treats` gives the positions of the actions. By default practice decides."""
        rng, frames, patients = np.random.default_rng(seed), [], np.arange(self.patients)
        marker, frail = rng.standard_normal(len(patients)), rng.random(len(patients)) < _FRAIL
        for visit in range(self.visits + 1):
            count = len(patients)
            frame = pd.DataFrame({"patient": patients, "visit": visit, "frail": frail * 1})
            frames.append(frame := frame.assign(marker=marker, other=rng.standard_normal(count)))
            if visit == self.visits:
                break
            logits = self._logits(marker, frail)
            actions = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
            actions = actions if treats is None else np.asarray(treats(frame), np.intp)
            died = rng.random(count) < self._risks(marker, frail)[np.arange(count), actions]
            frame["action"], frame["died"] = np.array(self.labels)[actions], died
            frame["reward"] = np.where(died, 0, 1 - np.take(self.cost, actions))
            marker = _PERSISTENCE * marker + np.take(self.push, actions)
            marker += _SHOCK * rng.standard_normal(count)
            patients, marker, frail = patients[~died], marker[~died], frail[~died]
        return pd.concat(frames, ignore_index=True)

    def start(self) -> Floats:
        markers = spread(_GRID, np.zeros(1), 1.0).ravel()
        return np.outer([1 - _FRAIL, _FRAIL], markers).repeat(len(_OTHERS)) / len(_OTHERS)

    def practice(self) -> Floats:
        frail, marker, _ = self.states.to_numpy().T
        return np.asarray(special.softmax(self._logits(marker, frail), axis=1))

    def optimal_q(self) -> Floats:
        q = self.q(self.practice())
        while True:
            previous, q = q, self.q(np.eye(len(self.push))[q.argmax(axis=1)])
            if np.allclose(previous, q, rtol=0, atol=1e-9):
                return q

    def value(self, probabilities: Floats) -> float:
        return float(self.start() @ (self.q(probabilities) * probabilities).sum(axis=1))

    def q(self, probabilities: Floats) -> Floats:
        moves = np.array([spread(_GRID, _PERSISTENCE * _GRID + x, _SHOCK) for x in self.push])
        parts = []
        for frail, policy in enumerate(
            probabilities.reshape(2, len(_GRID), len(_OTHERS), -1).mean(axis=2)
        ):
            survival = 1 - self._risks(_GRID, np.full(len(_GRID), frail))
            pay = survival * (1 - np.array(self.cost))
            chain = np.einsum("ba,abc->bc", policy * survival, moves)
            values = np.linalg.solve(
                np.eye(len(_GRID)) - self.gamma * chain, (policy * pay).sum(axis=1)
            )
            parts.append(pay + self.gamma * survival * (moves @ values).T)
        return np.vstack(parts).repeat(len(_OTHERS), axis=0)

    def _logits(self, marker: Floats, frail: np.ndarray) -> Floats:
        return np.outer(0.6 * marker + 0.4 * frail - 0.3, [0, 1, 0.5][: len(self.push)])

    def _risks(self, marker: Floats, frail: np.ndarray) -> Floats:
        untreated = self.level + self.slope * marker + self.bend * marker**2 + 0.7 * frail
        return np.asarray(special.expit(untreated[:, None] + np.outer(frail, self.harm)))
