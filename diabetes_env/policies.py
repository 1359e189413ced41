"""Reference rules: usual care and the two constant rules."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.parameters import (
    A1C,
    AUGMENT,
    CONTINUE,
    DISCONTINUED,
    FIRST_FLAG,
    NAT,
    Floats,
    Parameters,
)


class ReferenceRule(ABC):
    """A rule that ignores bp and weight, for one observation or a batch.

    Without a mask, feasibility follows from the thresholds in the rule's own parameters.
    """

    def __init__(self, parameters: Parameters | None = None) -> None:
        self._constants = kernel.pack(parameters or Parameters())

    @abstractmethod
    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        """The chance of augmenting, were both actions feasible."""

    def probabilities(
        self, observation: ArrayLike, action_masks: ArrayLike | None = None
    ) -> Floats:
        """The probabilities of (continue, augment), in the last axis."""
        rows = np.atleast_2d(np.ascontiguousarray(observation, dtype=np.float32))
        if rows.ndim != 2 or rows.shape[1] < FIRST_FLAG or not np.isfinite(rows).all():
            raise ValueError("observation must hold finite (nat, discontinued, a1c, bp, weight)")
        if action_masks is None:
            action_masks = kernel.action_masks(rows, self._constants)
        masks = np.asarray(action_masks, dtype=bool).reshape(len(rows), 2)
        augment = masks[:, AUGMENT].astype(np.float64)
        if len(free := np.flatnonzero(masks[:, CONTINUE] & masks[:, AUGMENT])):
            augment[free] = self._augment_probability(rows.take(free, axis=0))
        both = np.column_stack([1 - augment, augment])
        return both[0] if np.ndim(observation) == 1 else both

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
        *,
        rng: np.random.Generator | int | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Draw actions, in the manner of stable-baselines3.

        `deterministic` is ignored: usual care's likeliest action would be another rule.
        """
        augment = self.probabilities(observation, action_masks)[..., AUGMENT]
        draws = np.random.default_rng(rng).random(augment.shape)
        return np.asarray(draws < augment, dtype=np.int64), None

    def __call__(
        self,
        observation: ArrayLike,
        action_masks: ArrayLike | None = None,
        *,
        rng: np.random.Generator | int | None = None,
    ) -> Any:
        """The action for one observation, or an array of them for a batch."""
        return self.predict(observation, action_masks=action_masks, rng=rng)[0][()]


class _UsualCare(ReferenceRule):
    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        columns = rows[:, [A1C, NAT, DISCONTINUED]].astype(np.float64)
        odds_of_continuing: Floats = np.exp(columns @ [-0.2, 0.5, 0.5])
        return 1 / (1 + odds_of_continuing)


class _Constant(ReferenceRule):
    def __init__(self, action: int) -> None:
        super().__init__()
        self._action = action

    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        return np.full(len(rows), float(self._action == AUGMENT))


usual_care: ReferenceRule = _UsualCare()
"""The logging policy: where free, continue with chance expit(-0.2 a1c + 0.5 nat + 0.5 disc.)."""

augment_when_free: ReferenceRule = _Constant(AUGMENT)
"""Add a drug wherever that is feasible."""

continue_when_free: ReferenceRule = _Constant(CONTINUE)
"""Add a drug only where that is forced."""
