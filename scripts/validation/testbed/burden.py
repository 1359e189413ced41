"""A family of problems in which treatment moves one measurement, the burden.

    burden' = persistence × burden + push of the action + noise
    reward  = what the action pays at once, given the burden and the other columns, + noise

The other columns are drawn afresh at each visit. The future then depends on the burden alone, so
the answer is a one-dimensional problem, averaged over quasi-random values of the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from offline_ggq.base.arrays import Floats
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.cohorts import transitions_of
from validation.titration import spread

# From the burden and the other columns, each as a row, to a column for each action.
ByAction = Callable[[Floats, Floats], Floats]

_GRID, _DRAWS = np.linspace(-6, 6, 41), 512
_SHOCK = 0.6


@dataclass(frozen=True, kw_only=True, eq=False)
class Burden:
    """`logits` are practice's. Any two other columns have the given `correlation`."""

    labels: list[Any]
    pay: ByAction
    logits: ByAction
    push: Floats
    others: int = 2
    correlation: float = 0.0
    persistence: float = 0.6
    noise: float = 1.0
    gamma: float = 0.7
    patients: int = 500
    visits: int = 10

    @cached_property
    def states(self) -> pd.DataFrame:
        uniforms = stats.qmc.Sobol(self.others + 1, seed=0).random(_DRAWS * 64)
        normals = special.ndtri(uniforms[: _DRAWS * len(_GRID)]).T
        return self._frame(_GRID.repeat(_DRAWS), self._correlated(normals))

    def cohort(self, seed: int) -> Transitions:
        rng, everyone, frames = np.random.default_rng(seed), np.arange(self.patients), []
        burden = rng.standard_normal(self.patients)
        treatments = [f"drug{j}" for j in range(np.size(self.labels[0]))]
        for visit in range(self.visits + 1):
            others = self._correlated(rng.standard_normal((self.others + 1, self.patients)))
            logits, noise = self.logits(burden, others), rng.standard_normal((2, self.patients))
            actions = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
            reward = self.pay(burden, others)[everyone, actions] + self.noise * noise[0]
            frame = self._frame(burden, others).assign(patient=everyone, visit=visit, reward=reward)
            frame[treatments] = np.array(self.labels)[actions].reshape(self.patients, -1)
            frames.append(frame)
            burden = self.persistence * burden + self.push[actions] + _SHOCK * noise[1]
        table = pd.concat(frames, ignore_index=True)
        return transitions_of(table, action=treatments, state=list(self.states))

    def start(self) -> Floats:
        return np.repeat(spread(_GRID, np.zeros(1), 1.0), _DRAWS) / _DRAWS

    def practice(self) -> Floats:
        return np.asarray(special.softmax(self._at_states(self.logits), axis=1))

    def optimal_q(self) -> Floats:
        q = self._at_states(self.pay)
        while True:
            previous, q = q, self.q(np.eye(len(self.labels))[q.argmax(axis=1)])
            if np.allclose(previous, q, rtol=0, atol=1e-9):
                return q

    def value(self, probabilities: Floats) -> float:
        return float(self.start() @ (self.q(probabilities) * probabilities).sum(axis=1))

    def q(self, probabilities: Floats) -> Floats:
        pay, by_burden = self._at_states(self.pay), (len(_GRID), _DRAWS, -1)
        moves = np.array([spread(_GRID, self.persistence * _GRID + x, _SHOCK) for x in self.push])
        chain = np.einsum("ba,abc->bc", probabilities.reshape(by_burden).mean(axis=1), moves)
        rewards = (pay * probabilities).reshape(by_burden).mean(axis=1).sum(axis=1)
        values = np.linalg.solve(np.eye(len(_GRID)) - self.gamma * chain, rewards)
        return np.asarray(pay + self.gamma * (moves @ values).T.repeat(_DRAWS, axis=0))

    def _at_states(self, function: ByAction) -> Floats:
        columns = self.states.to_numpy().T
        return function(columns[0], columns[1:])

    def _correlated(self, normals: Floats) -> Floats:
        shared, separate = np.sqrt([self.correlation, 1 - self.correlation])
        return np.asarray(shared * normals[-1] + separate * normals[:-1])

    def _frame(self, burden: Floats, others: Floats) -> pd.DataFrame:
        return pd.DataFrame({"burden": burden} | {f"x{j}": x for j, x in enumerate(others)})
