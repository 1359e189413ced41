"""Asks any kind of policy for a batch of actions, with the arguments that it accepts."""

import inspect
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.aligned import named_inputs, one_label_a_row
from offline_ggq.simulation.batches import Batch
from offline_ggq.simulation.spaces import flatten, one_of
from offline_ggq.tables.columns import positions_of
from offline_ggq.tables.headers import in_order_of


class Predictor:
    """An agent with `predict`, in the manner of stable-baselines3 or of scikit-learn.

    Attributes:
        memory: What the agent last returned beside its actions, if it takes that back.
    """

    def __init__(self, agent: Any) -> None:
        self._predict = agent.predict
        # The first parameter is the observation, even if it is called `state`.
        self._accepted = [*inspect.signature(agent.predict).parameters][1:]
        self.memory: Any = None
        self._is_starting = True

    def ask(self, observations: Any, masks: Any, **extras: Any) -> Any:
        """The actions for a batch."""
        recurrent = {"state": self.memory, "episode_start": np.full(len(masks), self._is_starting)}
        offered = extras | {"action_masks": masks, "deterministic": True} | recurrent
        keywords = {name: value for name, value in offered.items() if name in self._accepted}
        answer, self._is_starting = self._predict(observations, **keywords), False
        if not isinstance(answer, tuple):
            return answer
        if "state" in keywords and len(answer) > 1:
            self.memory = answer[1]
        return answer[0]


class Function:
    """A function of one observation. It also gets the mask and `rng`, if it takes them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"policy must be a function or have predict; got {function!r}")
        self._function, signature = function, inspect.signature(function)
        self._takes_rng, self.takes_mask = "rng" in signature.parameters, False
        try:
            signature.bind(None, **({"rng": None} if self._takes_rng else {}))
        except TypeError:
            self.takes_mask = True

    def ask(self, observations: Any, masks: Any, rng: np.random.Generator) -> list[Any]:
        """The actions for a batch."""
        keywords = {"rng": rng} if self._takes_rng else {}
        singles = [one_of(observations, place) for place in range(len(masks))]
        calls = zip(singles, masks, strict=True) if self.takes_mask else zip(singles, strict=True)
        return [self._function(*arguments, **keywords) for arguments in calls]


def agent_of(policy: Any) -> Predictor | Function:
    """The way to ask a policy that gives actions, and not their probabilities."""
    return Predictor(policy) if hasattr(policy, "predict") else Function(policy)


def are_probabilities(answer: Floats, shape: tuple[int, ...]) -> bool:
    """Whether it has that shape, and each row is a distribution over the actions."""
    return answer.shape == shape and answer.min() >= 0 and np.abs(sum(answer.T) - 1).max() < 1e-5


class Actor:
    """A policy, set up to act in one environment.

    A policy is an object with `probabilities` or `predict`, a function of one observation
    (and, if it takes one, the mask), or None for a uniform draw among the feasible actions.
    """

    def __init__(self, policy: Any, batch: Batch) -> None:
        if hasattr(policy, "aligned_to"):
            policy = policy.aligned_to(batch.state_names, batch.actions.labels)
        elif hasattr(policy, "_in_environment"):
            policy = policy._in_environment(batch.state_names, batch.actions.labels, batch.labels)
        self._policy, self._batch = policy, batch
        gives_chances = hasattr(policy, "probabilities")
        self._agent = None if policy is None or gives_chances else agent_of(policy)
        may_see = gives_chances and batch.has_hidden_info
        self._sees_hidden = may_see and "info" in inspect.signature(policy.probabilities).parameters
        # Asking about one state at a time is slow, and discrete states keep coming back.
        self._remembers = batch.size == 1 and all(batch.categorical)
        self._known_chances: dict[bytes, Floats] = {}

    def forget(self) -> None:
        """New episodes begin, so a recurrent agent's memory is cleared."""
        if isinstance(self._agent, Predictor):
            self._agent = Predictor(self._policy)

    def act(
        self, observations: Any, masks: Bools, info: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Ints, Floats | None]:
        """The position of each action, and its chance given the observation, if that is known."""
        if self._agent is not None:
            shown = self._batch.actions.shown_masks(masks)
            if not hasattr(self._policy, "feature_names_in_"):
                return self._positions(self._agent.ask(observations, shown, rng=rng)), None
            frame = pd.DataFrame(flatten(observations, len(masks)), columns=self._batch.state_names)
            answer = self._agent.ask(named_inputs(self._policy, frame, None), shown, rng=rng)
            return self._positions(in_order_of(frame, answer, "the policy's answer")), None
        chances = informed = self._chances(observations, masks)
        if self._sees_hidden:
            informed = self._asked_chances(observations, masks, info=info)
        *bounds, total = accumulate(informed.T)
        # One draw for each place, whatever the policy, keeps two policies on common numbers.
        draws, actions = rng.random(len(masks)) * total, np.zeros(len(masks), np.intp)
        for bound in bounds:
            actions += draws >= bound
        return actions, chances.take(np.arange(0, chances.size, chances.shape[1]) + actions)

    def _chances(self, observations: Any, masks: Bools) -> Floats:
        if self._policy is None:
            return np.asarray(masks / masks.sum(axis=1, keepdims=True))
        if not self._remembers:
            return self._asked_chances(observations, masks)
        key = flatten(observations, 1).tobytes() + masks.tobytes()
        if key not in self._known_chances:
            self._known_chances[key] = self._asked_chances(observations, masks)
        return self._known_chances[key]

    def _asked_chances(self, observations: Any, masks: Bools, **extras: Any) -> Floats:
        answer = self._policy.probabilities(observations, masks.astype(np.int8), **extras)
        chances = np.asarray(answer, dtype=np.float64)
        if not are_probabilities(chances, masks.shape):
            raise InputError("policy.probabilities must give each action a chance, summing to 1")
        return chances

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
