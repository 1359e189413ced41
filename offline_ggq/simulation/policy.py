"""Any kind of policy as probabilities of actions, π(a | s), and drawing actions from them.

Inside the package a policy is a `Policy`: from `States`, a row of probabilities for each. Toward an
environment it is the same thing in the environment's terms, `probabilities(observations, masks)`.
`Actor` takes whatever a user passes as a policy:

    a fit of this package     `Aligned` translates its columns and actions, by their names
    with `probabilities`      is asked as it is
    None                      is uniform over the feasible actions
    with `predict`            gives actions and no probabilities, through `Predictor`
    a function                likewise, through `Function`
    a `Mixture`               is any of those, mixed with a uniform draw
"""

import inspect
import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Bools, Floats, Ints, row_counts
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.schema import Schema
from offline_ggq.model.q_function import Policy
from offline_ggq.simulation.observations import flatten, one_of
from offline_ggq.tables.columns import ActionLabel, positions_of
from offline_ggq.tables.headers import in_order_of

if TYPE_CHECKING:
    from offline_ggq.simulation.batches import Batch
    from offline_ggq.simulation.environment import ActionSpace

# These leave the observations as `predict` takes them.
_HARMLESS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage")
_ADVICE = "wrap the agent in a function that prepares its observations"


class Mixture:
    """A policy that gives way to a uniform draw among the feasible actions, with some probability.

    Whoever asks it asks the policy inside, in the usual way, and then mixes the answer.
    """

    def __init__(self, policy: Any, epsilon: float) -> None:
        # The exact solvers of `diabetes_env` know a mixture by this name.
        self._policy_and_epsilon = policy, epsilon


def unmixed(policy: Any) -> tuple[Any, float]:
    """The policy inside any `Mixture`, and the probability of the uniform draw."""
    return policy._policy_and_epsilon if isinstance(policy, Mixture) else (policy, 0.0)


def mixed(probabilities: Floats, masks: Bools, epsilon: float) -> Floats:
    """(1 - ε) π + ε u, where u is uniform over the feasible actions."""
    if not epsilon:
        return probabilities
    return np.asarray((1 - epsilon) * probabilities + epsilon * masks / masks.sum(1, keepdims=True))


class Asker:
    """A user's policy, asked in the columns of a `schema` and the actions of a `space`.

    Attributes:
        has_drawn: Whether an agent has used `rng`, so that its probabilities are not known.
    """

    def __init__(self, policy: Any, schema: Schema, space: "ActionSpace") -> None:
        self._schema, self._space, self.has_drawn = schema, space, False
        self._explores, (policy, self._epsilon) = isinstance(policy, Mixture), unmixed(policy)
        if hasattr(policy, "aligned_to"):
            policy = policy.aligned_to(schema.state_names, schema.actions)
        elif hasattr(policy, "_in_environment"):
            policy = policy._in_environment(schema.state_names, schema.actions, schema.levels)
        is_agent = policy is not None and not hasattr(policy, "probabilities")
        self._policy = policy
        self._agent: Any = agent_of(policy) if is_agent else None

    def probabilities(self, observations: Any, masks: Bools, rng: Any, **extras: Any) -> Floats:
        """For a batch. Those of an agent that `has_drawn` hold only given its draws."""
        if self._policy is None:
            return np.asarray(masks / masks.sum(axis=1, keepdims=True))
        if self._agent is not None:
            return mixed(self._certain(observations, masks, rng), masks, self._epsilon)
        answer = self._policy.probabilities(observations, masks.astype(np.int8), **extras)
        probabilities = np.asarray(answer, dtype=np.float64)
        if not are_probabilities(probabilities, masks.shape):
            raise InputError("policy.probabilities must give each action a chance, summing to 1")
        return mixed(probabilities, masks, self._epsilon)

    def _certain(self, observations: Any, masks: Bools, rng: np.random.Generator) -> Floats:
        """A probability of 1 for an agent's action, which it must give again if asked again."""
        before, actions = rng.bit_generator.state, self._chosen(observations, masks, rng)
        self.has_drawn |= rng.bit_generator.state != before
        remembers = getattr(self._agent, "memory", None) is not None
        again = actions if self.has_drawn or remembers else self._chosen(observations, masks, rng)
        if remembers or (again != actions).any():
            raise InputError(
                "the policy inside epsilon_greedy has a memory or acts at random; one that acts at "
                "random needs a method probabilities, or must draw from an argument rng"
            )
        return np.asarray(actions[:, None] == np.arange(masks.shape[1]), np.float64)

    def _chosen(self, observations: Any, masks: Bools, rng: np.random.Generator) -> Ints:
        """The positions of the actions that an agent gives, as labels or as the space has them."""
        space, names = self._space, self._schema.state_names
        if hasattr(self._policy, "feature_names_in_"):
            frame = pd.DataFrame(flatten(observations, len(masks)), columns=names)
            observations = named_inputs(self._policy, frame, None)
        answer = self._agent.ask(observations, space.shown_masks(masks), rng=rng)
        if isinstance(observations, pd.DataFrame):
            answer = in_order_of(observations, answer, "the policy's answer")
        # Where one axis lists the combinations of treatments, either form will do.
        are_tuples = space.columns or (space.treatments and np.size(answer) > len(masks))
        actions = one_label_a_row(answer, len(space.treatments) if are_tuples else 1)
        if actions.dtype.kind in "OU":
            codes, labels = pd.factorize(actions, use_na_sentinel=False)
            positions = np.array(positions_of(labels.tolist(), space.labels))[codes]
        else:
            positions = np.where(actions % 1 == 0, space.positions(np.nan_to_num(actions)), -1)
        if len(positions) != len(masks) or positions.min() < 0:
            raise InputError(
                f"the policy must return an action in {space.space} for each observation; "
                f"got {actions[:5].tolist()}"
            )
        return positions


class Actor(Asker):
    """A user's policy, set up to act in the environment of one batch."""

    def __init__(self, policy: Any, batch: "Batch") -> None:
        super().__init__(policy, batch.schema, batch.actions)
        wrapped = any(hasattr(x, "obs_rms") for x in batch.layers)
        if wrapped and getattr(self._agent, "normalisers", None):
            raise InputError(f"both env and the agent's VecNormalize would normalise; {_ADVICE}")
        method = batch.has_hidden_info and getattr(self._policy, "probabilities", None)
        self._sees_hidden = method and "info" in inspect.signature(method).parameters
        # Asking about one state at a time is slow, and discrete states keep coming back.
        self._remembers = batch.size == 1 and all(batch.categorical) and self._agent is None
        self._remembered: dict[bytes, Floats] = {}

    def forget(self) -> None:
        """New episodes begin, so a recurrent agent loses its memory."""
        if isinstance(self._agent, Predictor):
            self._agent = Predictor(self._policy)

    def act(
        self, observations: Any, masks: Bools, info: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """The position of each action, and its probability given the observation, or NaN."""
        if self._agent is not None and not self._explores:
            return self._chosen(observations, masks, rng), np.full(len(masks), np.nan)
        probabilities = informed = self._recalled(observations, masks, rng)
        if self._sees_hidden:
            informed = self.probabilities(observations, masks, rng, info=info)
        *bounds, total = accumulate(informed.T)
        # One draw for each place, whatever the policy, keeps two policies on common numbers.
        draws, actions = rng.random(len(masks)) * total, np.zeros(len(masks), np.intp)
        for bound in bounds:
            actions += draws >= bound
        drawn = probabilities.take(np.arange(0, masks.size, masks.shape[1]) + actions)
        # An environment may turn an infeasible action into another, which is then likelier.
        drawn[self.has_drawn | (row_counts((probabilities > ROUNDING) & ~masks) > 0)] = np.nan
        return actions, drawn

    def _recalled(self, observations: Any, masks: Bools, rng: np.random.Generator) -> Floats:
        if not self._remembers:
            return self.probabilities(observations, masks, rng)
        key = flatten(observations, 1).tobytes() + masks.tobytes()
        if key not in self._remembered:
            self._remembered[key] = self.probabilities(observations, masks, rng)
        return self._remembered[key]


class Aligned:
    """A `Policy` that reads an environment's observations by name, and answers in its actions."""

    def __init__(self, policy: Policy, names: Sequence[str], labels: Sequence[ActionLabel]) -> None:
        self._policy, wanted, actions = policy, policy.schema.state_names, policy.schema.actions
        if lacking := [name for name in wanted if name not in names]:
            # Where either side has no names, the columns can only be matched by position.
            if len(names) != len(wanted) or not (_are_numbered(names) or _are_numbered(wanted)):
                raise InputError(
                    f"the rule reads {listing(lacking)}; the environment has {listing(names)}"
                )
            names = wanted
        self._columns = [[*names].index(name) for name in wanted]
        self._places = np.array(positions_of(actions, tuple(labels)))
        if (self._places < 0).all() and set(actions) <= set(range(len(labels))):
            self._places = np.array(actions, dtype=np.intp)
        if (self._places < 0).any():
            listed = f"{listing(actions)}; the environment's are {listing(labels)}"
            raise InputError(f"the rule's actions are {listed}")

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """For a batch. Where none of the rule's actions is feasible, the first that is gets 1."""
        masks = np.asarray(action_masks, dtype=bool)
        rows = flatten(observations, len(masks))[:, self._columns]
        probabilities = np.eye(masks.shape[1])[masks.argmax(axis=1)]
        known = np.flatnonzero(masks[:, self._places].any(axis=1))
        states = self._policy.schema.from_arrays(rows[known], masks[known][:, self._places])
        probabilities[known] = 0
        probabilities[np.ix_(known, self._places)] = self._policy.action_probabilities(states)
        return np.asarray(probabilities)


def _are_numbered(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"state(_\d+)*", name) for name in names)


class PolicyView:
    """What a user holds of a fitted policy. It shows only the names that are promised for ever."""

    def __init__(self, fitted: Policy) -> None:
        self._fitted = fitted

    def aligned_to(
        self, state_names: Sequence[str], action_labels: Sequence[ActionLabel]
    ) -> Aligned:
        """Adapt the policy to an environment that has its own order of columns and actions.

        Args:
            state_names: The columns of the environment's observations.
            action_labels: The labels of its actions.

        Returns:
            A policy with the method `probabilities(observations, action_masks)`.

        Raises:
            InputError: If the environment lacks one of the rule's columns or actions.
        """
        return Aligned(self._fitted, state_names, action_labels)


class Predictor:
    """An agent with `predict`, in the manner of stable-baselines3 or of scikit-learn.

    Attributes:
        memory: What the agent last returned beside its actions, if it takes that back.
        normalisers: Those that its observations go through. Their statistics are not updated.
    """

    def __init__(self, agent: Any) -> None:
        self._predict, self.normalisers = agent.predict, normalisers_of(agent)
        # The first parameter is the observation, even if it is called `state`.
        self._accepted = [*inspect.signature(agent.predict).parameters][1:]
        self.memory: Any = None
        self._is_starting = True

    def ask(self, observations: Any, masks: Any, **extras: Any) -> Any:
        """The actions for a batch."""
        for normaliser in self.normalisers:
            observations = normaliser.normalize_obs(observations)
        recurrent = {"state": self.memory, "episode_start": np.full(len(masks), self._is_starting)}
        offered = extras | {"action_masks": masks, "deterministic": True} | recurrent
        keywords = {name: value for name, value in offered.items() if name in self._accepted}
        answer, self._is_starting = self._predict(observations, **keywords), False
        if not isinstance(answer, tuple):
            return answer
        if "state" in keywords and len(answer) > 1:
            self.memory = answer[1]
        return answer[0]


def normalisers_of(agent: Any) -> list[Any]:
    """Each `VecNormalize` that changed what the agent saw in training, from the inside out."""
    # An object that wraps a model with a `predict` of its own prepares the observations itself.
    model: Any = getattr(agent.predict, "__self__", None)
    if not hasattr(type(model), "get_vec_normalize_env"):
        return []
    # A saved on-policy model keeps this trace of its normaliser.
    had_one = hasattr(model, "rollout_buffer") and model._last_original_obs is not None
    if had_one and model.get_vec_normalize_env() is None:
        raise InputError(f"the agent lost its VecNormalize; load it with that as env, or {_ADVICE}")
    normalisers, layer = [], model.get_env()
    while layer is not None:
        if hasattr(type(layer), "normalize_obs"):
            normalisers += [layer] * layer.norm_obs
        elif "venv" in vars(layer) and (name := type(layer).__name__) not in _HARMLESS:
            raise InputError(
                f"the agent was trained under {name}, which cannot be followed; {_ADVICE}"
            )
        layer = vars(layer).get("venv")
    if normalisers and not agent.predict.__module__.startswith(("stable_baselines3", "sb3_")):
        raise InputError(f"the agent's own predict may already apply its VecNormalize; {_ADVICE}")
    return normalisers[::-1]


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


def named_inputs(policy: Any, frame: pd.DataFrame, otherwise: Any) -> Any:
    """The columns that a scikit-learn model was fitted on, if it knows their names."""
    if (names := getattr(policy, "feature_names_in_", None)) is None:
        return otherwise
    if lacking := [str(name) for name in names if name not in frame]:
        raise InputError(f"the policy reads {listing(lacking)}; the state has {listing(frame)}")
    return frame[list(names)]


def one_label_a_row(answer: Any, treatments: int) -> np.ndarray:
    """A policy's actions. With several treatments, each row of its answer becomes a tuple."""
    if treatments == 1:
        return np.ravel(answer)
    return np.fromiter((tuple(x) if np.ndim(x) else x for x in answer), dtype=object)
