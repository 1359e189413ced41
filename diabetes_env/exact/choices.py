"""Asks any kind of policy what it would do where both actions are feasible."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.exact import vitals
from diabetes_env.exact.grid import Course, Grid, discontinued_values
from diabetes_env.parameters import ACTION_NAMES, AUGMENT, BP, FIRST_FLAG, Floats
from diabetes_env.policies import ReferenceRule

Choices = dict[tuple[Course, int], Floats]
_RECHECKED_ROWS = 500
_CELLS_SHARING = 8


def tabulate(grid: Grid, policy: Any, step: int) -> Choices:
    """The chance of augmenting in each (course, discontinued), by free cell and pair of bands.

    If the policy turns out to ignore bp and weight, the last axis has length 1.
    """
    parameters, cells = grid.parameters, int(grid.free.sum())
    if hasattr(policy, "aligned_to"):
        policy = policy.aligned_to(parameters.state_names, ACTION_NAMES)
    # Neighbouring cells take turns to answer for each pair of bands, which blurs a threshold in
    # A1c evenly over a few of them, and spares most of the questions.
    groups = np.array_split(np.arange(cells), -(-cells // _CELLS_SHARING))
    sizes, bands = np.array([*map(len, groups)]), np.arange(vitals.BANDS**2)
    turns = bands + bands // vitals.BANDS
    asked = np.array([group[turns % len(group)] for group in groups]).ravel()
    points = vitals.points(parameters, step, len(groups)).reshape(-1, 2)

    def ask(seen: NDArray[np.float32]) -> Floats:
        at_means = _augment_probability(policy, seen, parameters.state_names)
        if not isinstance(policy, ReferenceRule):
            seen = seen[asked]
            seen[:, BP:FIRST_FLAG] = points
            answer = _augment_probability(policy, seen, parameters.state_names)
            if (answer != at_means[asked]).any():
                return np.repeat(answer.reshape(len(groups), -1), sizes, axis=0)
        return at_means[:, None]

    answers: dict[bytes, Floats] = {}
    choices: Choices = {}
    for course in grid.courses:
        if len(course) == parameters.drugs:
            continue
        for stopped in discontinued_values(course):
            seen = grid.states(course, stopped)[grid.free, : len(parameters.state_names)]
            # Courses that look alike to the policy are asked about once.
            if (key := seen.tobytes()) not in answers:
                answers[key] = ask(seen)
            choices[course, stopped] = answers[key]
    width = max(answer.shape[1] for answer in answers.values())
    return {key: np.broadcast_to(answer, (cells, width)) for key, answer in choices.items()}


def _augment_probability(policy: Any, rows: NDArray[np.float32], names: Sequence[str]) -> Floats:
    masks = np.ones((len(rows), 2), np.int8)
    if hasattr(policy, "probabilities"):
        chances = np.asarray(policy.probabilities(rows, masks), dtype=np.float64)
        if chances.shape != masks.shape or chances.min() < 0 or not np.allclose(chances.sum(1), 1):
            raise ValueError("policy.probabilities must give two chances a row, summing to 1")
        return chances[:, AUGMENT]
    act = _actor(policy, names)
    actions = np.asarray(act(rows, masks)).reshape(-1)
    if len(actions) != len(rows) or not np.isin(actions, (0, 1)).all():
        raise ValueError("the policy must return 0 (continue) or 1 (augment) for each observation")
    some = slice(None, None, max(len(rows) // _RECHECKED_ROWS, 1))
    # A few may flip at near ties, where batches of another size round differently.
    if np.mean(np.ravel(act(rows[some], masks[some])) != actions[some]) > 0.01:
        raise ValueError(
            "the policy acts at random, so its exact value needs its chances: give it a method "
            "probabilities(observations, action_masks)"
        )
    return actions.astype(np.float64)


def _actor(policy: Any, names: Sequence[str]) -> Callable[[Any, Any], Any]:
    if hasattr(policy, "predict"):
        accepted = inspect.signature(policy.predict).parameters

        def predict(rows: Any, masks: Any) -> Any:
            offered = {"action_masks": masks, "deterministic": True}
            keywords = {name: value for name, value in offered.items() if name in accepted}
            answer = policy.predict(_by_name(policy, rows, names), **keywords)
            actions = np.ravel(answer[0] if isinstance(answer, tuple) else answer)
            if actions.dtype.kind in "OU" and np.isin(actions, ACTION_NAMES).all():
                return actions == ACTION_NAMES[AUGMENT]
            return actions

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
