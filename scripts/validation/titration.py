"""A second test problem with a known answer: three actions, and two continuous state columns.

    symptom' = 0.6 symptom + push[a] + memory × previous symptom + noise
    strain'  = 0.5 strain + load[a] + noise
    reward   = -0.25 symptom² - 0.4 strain + what the action does at once + noise

With `tied=True` no action does anything, so every policy has the same value.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.data.transitions import Transitions
from offline_ggq.reading.reader import read_visits

ACTIONS = ("hold", "lower", "raise")
_PUSH, _LOAD = np.array([0.0, 0.4, -0.6]), np.array([0.0, -0.3, 0.4])
_NOISE, _START = 0.8, 0.5
_VISITS, _DROPOUT = 12, 0.05
_GRID = np.linspace(-6, 6, 161)


@dataclass(frozen=True)
class Titration:
    tied: bool = False
    memory: float = 0.0

    def visits(self, patients: int, seed: Seed) -> pd.DataFrame:
        """Practice depends on the state, and patients drop out at random."""
        rng = np.random.default_rng(seed)
        symptom, strain, previous = _START + rng.standard_normal((3, patients))
        last = rng.geometric(_DROPOUT, patients)
        frames = []
        for visit in range(_VISITS):
            bounds = _practice(symptom, strain).cumsum(axis=1)
            action = (rng.random((patients, 1)) > bounds[:, :-1]).sum(axis=1)
            noise = rng.standard_normal((3, patients))
            row = {
                "patient": np.arange(patients),
                "visit": visit,
                "symptom": symptom,
                "strain": strain,
                "dose": np.array(ACTIONS)[action],
                "reward": self._rewards(symptom, strain)[np.arange(patients), action] + noise[0],
            }
            frames.append(pd.DataFrame(row)[visit <= last])
            shift = self._strength * _PUSH[action] + self.memory * previous
            previous, symptom = symptom, 0.6 * symptom + shift + _NOISE * noise[1]
            strain = 0.5 * strain + self._strength * _LOAD[action] + _NOISE * noise[2]
        return pd.concat(frames).sort_values(["patient", "visit"], ignore_index=True)

    def cohort(self, patients: int, seed: Seed) -> Transitions:
        roles: dict[str, Any] = {"id": "patient", "time": "visit", "state": ["symptom", "strain"]}
        table = self.visits(patients, seed)
        data = read_visits(table, action="dose", reward="reward", **roles)
        assert isinstance(data, Transitions)
        return data

    @cached_property
    def states(self) -> pd.DataFrame:
        """The grid on which the answer is known."""
        symptom, strain = np.meshgrid(_GRID, _GRID, indexing="ij")
        return pd.DataFrame({"symptom": symptom.ravel(), "strain": strain.ravel()})

    def practice(self) -> Floats:
        return _practice(*self.states.to_numpy().T)

    def q(self, gamma: float, probabilities: Floats | None = None) -> Floats:
        """Q on the grid, for a policy's chances there, or for the optimum."""
        if self.memory:
            raise ValueError("the answer is known only without memory")
        q = rewards = self._rewards(*self.states.to_numpy().T)
        moves = [
            (spread(_GRID, 0.6 * _GRID + push, _NOISE), spread(_GRID, 0.5 * _GRID + load, _NOISE))
            for push, load in zip(self._strength * _PUSH, self._strength * _LOAD, strict=True)
        ]
        for _ in range(int(np.log(1e-7) / np.log(gamma)) if gamma else 0):
            values = q.max(axis=1) if probabilities is None else (q * probabilities).sum(axis=1)
            future = [(x @ values.reshape(len(_GRID), -1) @ z.T).ravel() for x, z in moves]
            q = rewards + gamma * np.column_stack(future)
        return q

    def value(self, gamma: float, probabilities: Floats) -> float:
        """From the first visit."""
        start = spread(_GRID, np.array([_START]), 1.0)[0]
        return float(
            np.outer(start, start).ravel()
            @ (self.q(gamma, probabilities) * probabilities).sum(axis=1)
        )

    @property
    def _strength(self) -> float:
        return float(not self.tied)

    def _rewards(self, symptom: Floats, strain: Floats) -> Floats:
        at_once = np.column_stack([0 * strain, 0.3 * strain - 0.2, 0.5 * np.sin(symptom)])
        return (-0.25 * symptom**2 - 0.4 * strain)[:, None] + self._strength * at_once


def _practice(symptom: Floats, strain: Floats) -> Floats:
    logits = np.column_stack([0 * strain + 0.3, 0.4 * strain, 0.4 * symptom - 0.2 * strain])
    return np.asarray(special.softmax(logits, axis=1))


def spread(grid: Floats, means: Floats, sd: float) -> Floats:
    """For each mean, a normal law on the grid."""
    density = np.exp(-0.5 * ((grid - means[:, None]) / sd) ** 2)
    return np.asarray(density / density.sum(axis=1, keepdims=True))
