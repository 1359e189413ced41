"""Exact answers for a model that is a finite MDP, or that one approximates closely.

A policy is scored by its shortfall L = V* - V, which solves

    L(s) = sum_a policy(a | s) [V*(s) - Q*(s, a) + gamma E L(s')]

so the optimal rule loses exactly nothing, and a small regret is free of the error in V*. Over a
finite horizon its rewards are summed directly.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from diabetes_env.asking import probabilities_of
from diabetes_env.mdp import Backup, FiniteMDP, greedy, one_blas_thread, within_masks
from diabetes_env.parameters import EPISODE_STEPS, Floats
from diabetes_env.policies import BatchRule


class _Probes(NamedTuple):
    """The observations at which a policy is asked. `averaging` takes their mean in each state."""

    observations: NDArray[np.float32]
    masks: NDArray[np.int8]
    gaps: Floats
    averaging: Any


class FiniteSolver(ABC):
    """A subclass says how observations and states correspond.

    Args:
        model: It has `state_names` and `action_names`.
        usual_care: The probabilities of the logging policy in each state.
    """

    def __init__(self, model: Any, mdp: FiniteMDP, usual_care: Floats, gamma: float) -> None:
        labels = model.record.labels if hasattr(model, "record") else {}
        self._names = model.state_names, model.action_names, labels
        self._mdp, self._usual_care, self._gamma = mdp, usual_care, gamma
        self._has_choice = mdp.backup.masks.sum(axis=1) > 1
        with one_blas_thread():
            self._values = mdp.optimal_values(gamma)
            self._smoothed_values = mdp.smoothed(self._values)
        self.value = float(mdp.start @ self._values)
        self.policy = BatchRule(self._greedy)

    @abstractmethod
    def _backup(self, observations: ArrayLike) -> Backup:
        """One step from each observation."""

    @abstractmethod
    def _samples(self) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """Some states, and an observation of each. Each state where a choice matters is there."""

    def q_values(self, observations: ArrayLike, shortfall: Floats | None = None) -> Floats:
        """The optimal Q, or that of the policy with this `shortfall`. NaN where infeasible."""
        backup, later = self._backup(observations), self._smoothed_values
        if shortfall is not None:
            later = later - self._mdp.smoothed(shortfall)
        return _q(backup, later, self._gamma)

    def shortfall(self, policy: Any) -> Floats:
        """What the policy loses against the optimum, from each state."""
        probes, (taken, by_state) = self._probes, self._ask(policy)
        gaps = probes.averaging @ (taken * probes.gaps).sum(axis=1)
        with one_blas_thread():
            return self._mdp.discounted_sum(by_state, gaps, self._gamma)

    def policy_q(self, policy: Any, observations: ArrayLike) -> Floats:
        """The Q of a policy, without end."""
        return self.q_values(observations, self.shortfall(policy))

    def value_within(self, policy: Any, gamma: float, horizon: int) -> float:
        """The value of a policy's first steps, at any discount."""
        return float(self._mdp.start @ self._values_within(policy, gamma, horizon))

    def q_within(self, policy: Any, observations: ArrayLike, gamma: float, horizon: int) -> Floats:
        """The Q of a policy's first steps, at any discount."""
        backup, later = self._backup(observations), self._values_within(policy, gamma, horizon - 1)
        return _q(backup, self._mdp.smoothed(later), gamma)

    def scores(self, shortfall: Floats) -> tuple[float, float]:
        """The value and the regret of the policy with this shortfall."""
        return self.value - float(self._mdp.start @ shortfall), float(self._choices @ shortfall)

    def value_and_regret(self, policy: Any) -> tuple[float, float]:
        """Those of any policy that `chances_of` can ask."""
        return self.scores(self.shortfall(policy))

    def _ask(self, policy: Any) -> tuple[Floats, Floats]:
        """The probabilities of the actions really taken: at each probe, and in each state."""
        probes = self._probes
        asked = probabilities_of(
            policy, probes.observations.copy(), probes.masks.copy(), *self._names
        )
        taken = within_masks(asked, probes.masks)
        by_state = probes.averaging @ taken
        by_state[~by_state.any(axis=1), 0] = 1
        return taken, by_state

    def _values_within(self, policy: Any, gamma: float, steps: int) -> Floats:
        by_state = self._ask(policy)[1]
        with one_blas_thread():
            return self._mdp.values_within(by_state, gamma, steps)

    def _greedy(self, observations: ArrayLike, masks: NDArray[np.bool_] | bool) -> Floats:
        q = self.q_values(observations)
        return greedy(q, masks & ~np.isnan(q))

    @cached_property
    def _choices(self) -> Floats:
        """The share of each state among usual care's visits with a choice."""
        with one_blas_thread():
            visits = self._mdp.occupancy(self._usual_care, EPISODE_STEPS) * self._has_choice
        return np.asarray(visits / visits.sum())

    @cached_property
    def _probes(self) -> _Probes:
        with one_blas_thread():
            states, observations = self._samples()
            q = self.q_values(observations)
        gaps = np.nan_to_num(np.nanmax(q, axis=1, keepdims=True) - q)
        entries = 1 / np.bincount(states)[states], (states, np.arange(len(states)))
        averaging = sparse.csr_array(entries, shape=(len(self._values), len(states)))
        return _Probes(observations, (~np.isnan(q)).astype(np.int8), gaps, averaging)


def _q(backup: Backup, smoothed_values: Floats, gamma: float) -> Floats:
    return np.where(backup.masks, backup.rewards + gamma * backup.expected(smoothed_values), np.nan)
