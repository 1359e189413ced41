"""Reference rules: their interface, and the diabetes models' usual care and constant rules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.choice.care import usual_probabilities
from diabetes_env.choice.parameters import STATE_NAMES
from diabetes_env.choice.states import MASKS, numbers_of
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

Info = Mapping[str, Any] | None
# `ChronicCare-v0` always has one of the first two columns, and `Sepsis-v0` has the third.
_OF_OTHER_DISEASES = frozenset({"marker", "test_1", "on_pressor"})


class ReferenceRule(ABC):
    """A policy that comes with an environment. It takes one observation or a batch."""

    @abstractmethod
    def _probabilities(self, observation: Any, action_masks: Any, info: Info) -> Floats:
        """A row for each observation."""

    def probabilities(
        self, observation: ArrayLike, action_masks: ArrayLike | None = None, *, info: Info = None
    ) -> Floats:
        """The probability of each action, in the last axis.

        The environment's `info` matters only to usual care, and only under a hidden confounder.
        """
        probabilities = self._probabilities(observation, action_masks, info)
        return probabilities[0] if np.ndim(observation) == 1 else probabilities

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
        *,
        rng: np.random.Generator | int | None = None,
        info: Info = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Draw actions, in the manner of stable-baselines3.

        `deterministic` is ignored: usual care's likeliest action would be another rule.
        """
        probabilities = self.probabilities(observation, action_masks, info=info)
        # For each action but the first, the chance of it or of a later one.
        tails = probabilities[..., :0:-1].cumsum(axis=-1)
        draws = np.random.default_rng(rng).random(tails.shape[:-1])
        return np.asarray((draws[..., None] < tails).sum(axis=-1), dtype=np.int64), None

    def __call__(
        self,
        observation: ArrayLike,
        action_masks: ArrayLike | None = None,
        *,
        rng: np.random.Generator | int | None = None,
        info: Info = None,
    ) -> Any:
        """The action for one observation, or an array of them for a batch."""
        return self.predict(observation, action_masks=action_masks, rng=rng, info=info)[0][()]


class BatchRule(ReferenceRule):
    """A function from observations, and rows of masks or True, to rows of probabilities."""

    def __init__(self, function: Callable[[Any, Any], Floats]) -> None:
        self._function = function

    def _probabilities(self, observation: Any, action_masks: Any, info: Info) -> Floats:
        if action_masks is None:
            return self._function(observation, True)
        masks = np.atleast_2d(np.asarray(action_masks, bool))
        if not masks.any(axis=1).all():
            raise ValueError("action_masks must allow some action in every state")
        return self._function(observation, masks)


class DiabetesRule(ReferenceRule):
    """A rule for the diabetes models, which ignores bp and weight.

    Without a mask, feasibility follows from the thresholds in the rule's own parameters.
    """

    def __init__(self, parameters: Parameters | None = None) -> None:
        self._constants = kernel.pack(parameters or Parameters())

    def aligned_to(self, state_names: Sequence[str], action_labels: Sequence[Any]) -> Self:
        """The rule itself. It reads columns by position, so it refuses the other diseases'."""
        if _OF_OTHER_DISEASES.intersection(state_names) and "a1c" not in state_names:
            raise ValueError(
                "this rule is for the diabetes environments; use env.unwrapped.usual_care"
            )
        return self

    @abstractmethod
    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        """The chance of augmenting, were both actions feasible."""

    def _in_choice_model(self, states: NDArray[np.intp], masks: NDArray[Any], info: Info) -> Floats:
        raise ValueError("this rule is for the environments with two actions")

    def _probabilities(self, observation: Any, action_masks: Any, info: Info) -> Floats:
        rows = np.atleast_2d(np.ascontiguousarray(observation, dtype=np.float32))
        has_two_actions = action_masks is not None and np.size(action_masks) == 2 * len(rows)
        if rows.shape[1] != len(STATE_NAMES) or has_two_actions:
            return self._in_paper_model(rows, action_masks)
        states = numbers_of(rows)
        masks = MASKS[states] if action_masks is None else np.reshape(action_masks, (len(rows), -1))
        return self._in_choice_model(states, masks, info)

    def _in_paper_model(self, rows: NDArray[np.float32], action_masks: ArrayLike | None) -> Floats:
        if rows.ndim != 2 or rows.shape[1] < FIRST_FLAG or not np.isfinite(rows).all():
            raise ValueError("observation must hold finite (nat, discontinued, a1c, bp, weight)")
        if action_masks is None:
            action_masks = kernel.action_masks(rows, self._constants)
        masks = np.asarray(action_masks, dtype=bool).reshape(len(rows), 2)
        augment = masks[:, AUGMENT].astype(np.float64)
        if len(free := np.flatnonzero(masks[:, CONTINUE] & masks[:, AUGMENT])):
            augment[free] = self._augment_probability(rows.take(free, axis=0))
        return np.column_stack([1 - augment, augment])


class _UsualCare(DiabetesRule):
    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        columns = rows[:, [A1C, NAT, DISCONTINUED]].astype(np.float64)
        odds_of_continuing: Floats = np.exp(columns @ [-0.2, 0.5, 0.5])
        return 1 / (1 + odds_of_continuing)

    def _in_choice_model(self, states: NDArray[np.intp], masks: NDArray[Any], info: Info) -> Floats:
        return usual_probabilities(states, masks, info)


class _Constant(DiabetesRule):
    def __init__(self, action: int) -> None:
        super().__init__()
        self._action = action

    def _augment_probability(self, rows: NDArray[np.float32]) -> Floats:
        return np.full(len(rows), float(self._action == AUGMENT))


usual_care: ReferenceRule = _UsualCare()
"""The logging policy of the three diabetes environments. The manual gives its chances."""

augment_when_free: ReferenceRule = _Constant(AUGMENT)
"""Add a drug wherever that is feasible."""

continue_when_free: ReferenceRule = _Constant(CONTINUE)
"""Add a drug only where that is forced."""


def usual_care_in(model: Any) -> ReferenceRule:
    """The logging policy of the environment with these parameters."""
    if hasattr(model, "usual_probabilities"):
        return BatchRule(model.usual_probabilities)
    return _UsualCare(model) if isinstance(model, Parameters) else usual_care
