"""Calls an agent's `predict`, or a plain function, with the arguments that it accepts."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.spaces import one_of


class Predictor:
    """An agent with `predict`, in the manner of stable-baselines3 or of scikit-learn.

    Attributes:
        memory: What the agent last returned beside its actions, if it takes that back.
    """

    def __init__(self, agent: Any) -> None:
        self._predict = agent.predict
        # The first parameter is the observation, even if it is called `state`.
        self._accepted = [*inspect.signature(agent.predict).parameters][1:]
        self.forget()

    def forget(self) -> None:
        """New episodes begin in every place."""
        self.memory: Any = None
        self._is_starting = True

    def ask(self, observations: Any, masks: Any, **extras: Any) -> Any:
        """The actions for a batch."""
        offered = extras | {
            "action_masks": masks,
            "deterministic": True,
            "state": self.memory,
            "episode_start": np.full(len(masks), self._is_starting),
        }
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


Agent = Predictor | Function


def agent_of(policy: Any) -> Agent:
    """The way to ask a policy that gives actions, and not their probabilities."""
    return Predictor(policy) if hasattr(policy, "predict") else Function(policy)


def are_probabilities(answer: Floats, shape: tuple[int, ...]) -> bool:
    """Whether it has that shape, and each row is a distribution over the actions."""
    return answer.shape == shape and answer.min() >= 0 and np.abs(sum(answer.T) - 1).max() < 1e-5
