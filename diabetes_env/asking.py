"""Asks any kind of policy for its chances, as the exact solvers need them.

A policy is asked as a rollout would ask it. It is refused if its answer depends on anything but the
observation, since a single answer then does not tell its chances.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.normalising import as_in_training
from diabetes_env.parameters import Floats

# So many rows, asked twice, nearly always show an action that is random once in 1,000 times.
_RECHECKED_ROWS = 4000
_AT_RANDOM = (
    "the policy acts at random, so its exact value needs its chances: give it a method "
    "probabilities(observations, action_masks)"
)
_REMEMBERS = "the policy has a memory, so only rollouts can give its value"


def probabilities_of(
    policy: Any,
    rows: NDArray[np.float32],
    masks: NDArray[np.int8],
    names: Sequence[str],
    labels: Sequence[Any],
    levels: Mapping[str, tuple[str, ...]] | None = None,
    *,
    confounding: float = 1.0,
) -> Floats:
    """A row for each observation, and a column for each action.

    Args:
        names: Those of the columns.
        labels: Those of the actions.
        levels: For each labelled column, the label of each code.
        confounding: Above 1, the info tells whether the patient is unwell, as half of them are.
    """
    # This is how `offline_ggq.epsilon_greedy` holds its parts. A rollout also mixes them itself.
    policy, epsilon = getattr(policy, "__dict__", {}).get("_policy_and_epsilon", (policy, 0.0))
    uniform = np.asarray(masks / masks.sum(axis=1, keepdims=True))
    if policy is None:
        return uniform
    if hasattr(policy, "aligned_to"):
        policy = policy.aligned_to(names, labels)
    elif hasattr(policy, "_in_environment"):
        policy = policy._in_environment(names, labels, levels or {})
    if hasattr(policy, "probabilities") and type(policy).__module__.startswith("diabetes_env."):
        # Our own rules need no checks, and already average over the confounder.
        followed = _stated(policy, 1.0, rows, masks, False)
    elif hasattr(policy, "probabilities"):
        followed = _rechecked(partial(_stated, policy, confounding), rows, masks)
    else:
        followed = _rechecked(partial(_chosen, policy, names, labels), rows, masks)
    return np.asarray((1 - epsilon) * followed + epsilon * uniform) if epsilon else followed


def _rechecked(ask: Callable[[Any, Any, bool], Floats], rows: Any, masks: Any) -> Floats:
    """The answer, if it is the same again, in another order, and at the start of an episode."""

    def differing(first: Floats, second: Floats) -> Any:
        return (np.abs(first - second) > 1e-4).any(axis=1)

    if len(rows) > _RECHECKED_ROWS:
        # A few rows come first, so that a wrong kind of answer is refused at once.
        ask(rows[:100], masks[:100], True)
    some = np.arange(len(rows))[:: -(len(rows) // _RECHECKED_ROWS + 1)]
    first, again = (ask(rows[some], masks[some], True) for _ in range(2))
    if differing(first, again).any():
        raise ValueError(f"{_AT_RANDOM}. If it has a memory, only rollouts can give its value")
    answer = ask(rows, masks, False)
    # A few may flip at near ties, where batches of another size round differently.
    if differing(first, answer[some]).mean() > 0.01:
        raise ValueError(f"{_REMEMBERS}: its answer depends on more than the observation")
    return answer


class _Hidden(Mapping[str, Any]):
    """The part of the info that says nothing of the past."""

    def __init__(self, count: int, unwell: bool, confounding: float) -> None:
        self._parts = {"unwell": np.full(count, unwell), "confounding": np.full(count, confounding)}

    def __getitem__(self, key: str) -> Any:
        if key not in self._parts:
            raise ValueError(f"the policy reads info[{key!r}], so only rollouts can give its value")
        return self._parts[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


def _stated(policy: Any, confounding: float, rows: Any, masks: Any, is_start: bool) -> Floats:
    """Being unwell is drawn afresh at each step and only shifts the reward, so it averages out."""
    offers: list[dict[str, Any]] = [{}]
    if confounding > 1 and "info" in inspect.signature(policy.probabilities).parameters:
        offers = [{"info": _Hidden(len(rows), unwell, confounding)} for unwell in (False, True)]
    answers = [np.asarray(policy.probabilities(rows, masks, **x), np.float64) for x in offers]
    if any(x.shape != masks.shape or x.min() < 0 or not np.allclose(x.sum(1), 1) for x in answers):
        raise ValueError("policy.probabilities must give each action a chance, summing to 1")
    return np.asarray(sum(answers) / len(answers))


def _chosen(
    policy: Any, names: Sequence[str], labels: Sequence[Any], rows: Any, masks: Any, is_start: bool
) -> Floats:
    """A chance of 1 for the action of a policy that gives actions."""
    rng = np.random.default_rng(0)
    unused = rng.bit_generator.state
    if hasattr(policy, "predict"):
        answer = _predicted(policy, _by_name(policy, rows, names), masks, rng, is_start)
    else:
        answer = _called(policy, rows, masks, rng)
    if rng.bit_generator.state != unused:
        raise ValueError(_AT_RANDOM)
    positions = _positions(answer, len(rows), labels)
    if len(positions) != len(rows) or not np.isin(positions, range(len(labels))).all():
        choices = " or ".join(f"{number} ({label})" for number, label in enumerate(labels))
        raise ValueError(f"the policy must return {choices} for each observation")
    return np.asarray(positions[:, None] == np.arange(len(labels)), np.float64)


def _positions(answer: Any, count: int, labels: Sequence[Any]) -> NDArray[Any]:
    """Of actions that are given as numbers, as names, or as a dose of each treatment."""
    actions = np.ravel(answer)
    if isinstance(labels[0], tuple) and len(actions) == count * len(labels[0]):
        actions = np.fromiter(map(tuple, actions.reshape(count, -1).tolist()), dtype=object)
    if actions.dtype.kind not in "OU":
        return actions
    places = {label: position for position, label in enumerate(labels)}
    return np.array([places.get(action, -1) for action in actions.tolist()])


def _predicted(policy: Any, rows: Any, masks: Any, rng: Any, is_start: bool) -> Any:
    # The first parameter is the observation, even if it is called `state`.
    accepted = [*inspect.signature(policy.predict).parameters][1:]
    offered = {"action_masks": masks, "deterministic": True, "rng": rng}
    offered |= {"state": None, "episode_start": np.full(len(masks), is_start)}
    keywords = {name: value for name, value in offered.items() if name in accepted}
    answer = policy.predict(as_in_training(policy, rows), **keywords)
    if isinstance(answer, tuple):
        if "state" in keywords and len(answer) > 1 and answer[1] is not None:
            raise ValueError(_REMEMBERS)
        answer = answer[0]
    # An answer to a DataFrame is matched to its rows by the index.
    return answer.loc[rows.index] if hasattr(rows, "loc") and hasattr(answer, "loc") else answer


def _called(function: Any, rows: Any, masks: Any, rng: Any) -> list[Any]:
    if not callable(function):
        raise TypeError(f"policy must have a predict method or be a function; got {function!r}")
    signature = inspect.signature(function)
    keywords = {"rng": rng} if "rng" in signature.parameters else {}
    # It may write into what it is given.
    arguments = [rows.copy()]
    try:
        signature.bind(None, **keywords)
    except TypeError:
        arguments.append(masks.copy())
    return list(map(partial(function, **keywords), *arguments))


def _by_name(policy: Any, rows: NDArray[np.float32], names: Sequence[str]) -> Any:
    """The columns that a scikit-learn model was fitted on, if it knows their names."""
    if (wanted := getattr(policy, "feature_names_in_", None)) is None:
        return rows
    if lacking := [name for name in wanted if name not in names]:
        raise ValueError(f"the policy reads {lacking}; the observation has {list(names)}")
    # Such a model was fitted on a DataFrame, so pandas is loaded already.
    import pandas as pd

    return pd.DataFrame(rows.astype(np.float64), columns=list(names))[list(wanted)]
