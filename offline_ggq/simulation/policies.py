"""Asks any kind of policy for a batch of actions."""

import inspect
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.batches import Batch
from offline_ggq.simulation.observations import named_inputs, one_label_a_row
from offline_ggq.simulation.spaces import describe, flatten
from offline_ggq.tables.alignment import in_order_of
from offline_ggq.tables.columns import positions_of


class Actor:
    """A policy, set up to act in one environment.

    A policy is an object with `probabilities` or `predict`, a function of one observation
    (and, if it takes one, the mask), or None for a uniform draw among the feasible actions.
    """

    def __init__(self, policy: Any, batch: Batch) -> None:
        if hasattr(policy, "aligned_to"):
            policy = policy.aligned_to(batch.state_names, batch.action_labels)
        self._policy = policy
        self._batch = batch
        self._draws_its_own = policy is not None and not hasattr(policy, "probabilities")
        # Asking about one state at a time is slow, and discrete states keep coming back.
        self._remembers = batch.size == 1 and all(describe(batch.observation_space).values())
        self._memory: dict[bytes, Floats] = {}
        if self._draws_its_own:
            ask = getattr(policy, "predict", policy)
            if not callable(ask):
                raise InputError(f"policy must be a function or have predict; got {policy!r}")
            self._accepted = inspect.signature(ask).parameters
            self._takes_mask = not _accepts_one_argument(ask)

    def act(
        self, observations: Any, masks: Bools, rng: np.random.Generator
    ) -> tuple[Ints, Floats | None]:
        """The position of each action, and the chance that it had, where that is known."""
        if self._draws_its_own:
            shown = self._batch.actions.shown_masks(masks)
            return self._positions(self._ask(observations, shown, rng)), None
        chances = self._chances(observations, masks)
        *bounds, total = accumulate(chances.T)
        # One draw for each place, whatever the policy, keeps two policies on common numbers.
        draws, actions = rng.random(len(masks)) * total, np.zeros(len(masks), np.intp)
        for bound in bounds:
            actions += draws >= bound
        return actions, chances.take(np.arange(0, chances.size, chances.shape[1]) + actions)

    def _chances(self, observations: Any, masks: Bools) -> Floats:
        if self._policy is None:
            return np.asarray(masks / masks.sum(axis=1, keepdims=True))
        key = flatten(observations, 1).tobytes() + masks.tobytes() if self._remembers else b""
        if key in self._memory:
            return self._memory[key]
        chances = np.asarray(
            self._policy.probabilities(observations, masks.astype(np.int8)), dtype=np.float64
        )
        if chances.shape != masks.shape or not (
            chances.min() >= 0 and np.abs(sum(chances.T) - 1).max() < 1e-5
        ):
            raise InputError("policy.probabilities must give each action a chance, summing to 1")
        if self._remembers:
            self._memory[key] = chances
        return chances

    def _ask(self, observations: Any, masks: Any, rng: np.random.Generator) -> Any:
        predicts = hasattr(self._policy, "predict")
        offered: dict[str, Any] = {"rng": rng}
        if predicts:
            offered |= {"action_masks": masks, "deterministic": True}
        keywords = {name: value for name, value in offered.items() if name in self._accepted}
        if predicts:
            frame = None
            if hasattr(self._policy, "feature_names_in_"):
                frame = pd.DataFrame(
                    flatten(observations, len(masks)), columns=self._batch.state_names
                )
                observations = named_inputs(self._policy, frame, observations)
            answer = self._policy.predict(observations, **keywords)
            answer = answer[0] if isinstance(answer, tuple) else answer
            return answer if frame is None else in_order_of(frame, answer, "the policy's answer")
        singles = self._batch.unbatch(observations)
        calls = zip(singles, masks, strict=True) if self._takes_mask else zip(singles, strict=True)
        return [self._policy(*arguments, **keywords) for arguments in calls]

    def _positions(self, answer: Any) -> Ints:
        space = self._batch.actions
        actions = one_label_a_row(answer, max(len(space.columns), 1))
        if actions.dtype.kind in "OU":
            codes, labels = pd.factorize(actions, use_na_sentinel=False)
            positions = np.array(positions_of(labels.tolist(), space.labels))[codes]
        else:
            positions = np.where(actions % 1 == 0, space.positions(np.nan_to_num(actions)), -1)
        if len(positions) != self._batch.size or positions.min() < 0:
            raise InputError(
                f"the policy must return an action in {space.space} for each observation; "
                f"got {actions[:5].tolist()}"
            )
        return positions


def _accepts_one_argument(function: Callable[..., Any]) -> bool:
    signature = inspect.signature(function)
    try:
        signature.bind(None, **({"rng": None} if "rng" in signature.parameters else {}))
    except TypeError:
        return False
    return True
