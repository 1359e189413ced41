"""Asks any kind of policy for its chances, as the exact solvers need them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.parameters import Floats

_RECHECKED_ROWS = 500


def probabilities_of(
    policy: Any,
    rows: NDArray[np.float32],
    masks: NDArray[np.int8],
    names: Sequence[str],
    labels: Sequence[Any],
) -> Floats:
    """`names` are those of the columns, and `labels` those of the actions."""
    uniform = np.asarray(masks / masks.sum(axis=1, keepdims=True))
    if policy is None:
        return uniform
    if "_policy_and_epsilon" in getattr(policy, "__dict__", ()):
        inner, epsilon = policy._policy_and_epsilon
        followed = probabilities_of(inner, rows, masks, names, labels)
        return np.asarray((1 - epsilon) * followed + epsilon * uniform)
    if hasattr(policy, "_in_environment"):
        policy = policy._in_environment(names, labels, {})
    if hasattr(policy, "aligned_to"):
        policy = policy.aligned_to(names, labels)
    if hasattr(policy, "probabilities"):
        probabilities = np.asarray(policy.probabilities(rows, masks), dtype=np.float64)
        if (
            probabilities.shape != masks.shape
            or probabilities.min() < 0
            or not np.allclose(probabilities.sum(1), 1)
        ):
            raise ValueError("policy.probabilities must give each action a chance, summing to 1")
        return probabilities
    act = _actor(policy, names)
    # A few rows come first, so that a wrong kind of answer is refused at once.
    some = slice(None, None, max(len(rows) // _RECHECKED_ROWS, 1))
    first, certain = (_certain(act(rows[x], masks[x]), len(rows[x]), labels) for x in (some, ...))
    # A few may flip at near ties, where batches of another size round differently.
    if np.mean((first != certain[some]).any(axis=1)) > 0.01:
        raise ValueError(
            "the policy acts at random, so its exact value needs its chances: give it a method "
            "probabilities(observations, action_masks)"
        )
    return certain


def _certain(answer: Any, count: int, labels: Sequence[Any]) -> Floats:
    """A chance of 1 for each action, which is given by its number or by its name."""
    actions = np.ravel(answer)
    is_named = actions.dtype.kind in "OU" and isinstance(labels[0], str)
    known = np.array(labels) if is_named else np.arange(len(labels))
    if len(actions) != count or not np.isin(actions, known).all():
        choices = " or ".join(f"{number} ({label})" for number, label in enumerate(labels))
        raise ValueError(f"the policy must return {choices} for each observation")
    return np.asarray(actions[:, None] == known, np.float64)


def _actor(policy: Any, names: Sequence[str]) -> Callable[[Any, Any], Any]:
    if hasattr(policy, "predict"):
        accepted = inspect.signature(policy.predict).parameters

        def predict(rows: Any, masks: Any) -> Any:
            offered = {"action_masks": masks, "deterministic": True}
            keywords = {name: value for name, value in offered.items() if name in accepted}
            answer = policy.predict(_by_name(policy, rows, names), **keywords)
            if not isinstance(answer, tuple):
                return answer
            if "state" in [*accepted][1:] and answer[-1] is not None:
                raise ValueError("the policy has a memory, so only rollouts can give its value")
            return answer[0]

        return predict
    if not callable(policy):
        raise TypeError(f"policy must have a predict method or be a function; got {policy!r}")
    try:
        inspect.signature(policy).bind(None)
    except TypeError:
        return lambda rows, masks: list(map(policy, rows, masks))
    return lambda rows, masks: list(map(policy, rows))


def _by_name(policy: Any, rows: NDArray[np.float32], names: Sequence[str]) -> Any:
    """The columns that a scikit-learn model was fitted on, if it knows their names."""
    if (wanted := getattr(policy, "feature_names_in_", None)) is None:
        return rows
    if lacking := [name for name in wanted if name not in names]:
        raise ValueError(f"the policy reads {lacking}; the observation has {list(names)}")
    # Such a model was fitted on a DataFrame, so pandas is loaded already.
    import pandas as pd

    return pd.DataFrame(rows, columns=list(names))[list(wanted)]
