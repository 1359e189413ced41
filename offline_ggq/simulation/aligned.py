"""Matches what a rule is given by its labels, never by its order.

That may be a user's observations, or an environment with its own order of columns and actions.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.schema import Schema, States, allowed_label
from offline_ggq.model.q_function import Policy
from offline_ggq.simulation import spaces
from offline_ggq.tables.columns import ActionLabel, position_of, positions_of
from offline_ggq.tables.headers import column_of, in_order_of


class Aligned:
    """A rule that reads an environment's observations by name, and answers in its actions."""

    def __init__(self, policy: Policy, names: Sequence[str], labels: Sequence[ActionLabel]) -> None:
        self._policy, schema = policy, policy.schema
        if lacking := [name for name in schema.state_names if name not in names]:
            # Where either side has no names of its own, they can only be matched by position.
            is_unnamed = _are_numbered(names) or _are_numbered(schema.state_names)
            if len(names) != len(schema.state_names) or not is_unnamed:
                raise InputError(
                    f"the rule reads {listing(lacking)}; the environment has {listing(names)}"
                )
            names = schema.state_names
        self._columns = [[*names].index(name) for name in schema.state_names]
        self._places = np.array([position_of(label, tuple(labels)) for label in schema.actions])
        if (self._places < 0).all() and set(schema.actions) <= set(range(len(labels))):
            self._places = np.array(schema.actions, dtype=np.intp)
        if (self._places < 0).any():
            raise InputError(
                f"the rule's actions are {listing(schema.actions)}; "
                f"the environment's are {listing(labels)}"
            )

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """For a batch, the chance of each action."""
        masks = np.asarray(action_masks, dtype=bool)
        rows = spaces.flatten(observations, len(masks))[:, self._columns]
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


def observed_states(observation: Any, action_masks: Any, schema: Schema) -> tuple[States, bool]:
    """The states of one observation or a batch, and whether it was one, without a batch axis."""
    if action_masks is None and isinstance(observation, Mapping):
        key = spaces.mask_key(observation)
        action_masks = None if key is None else observation[key]
    masks = _masks_by_name(action_masks, schema.actions)
    if not isinstance(action_masks, pd.DataFrame | pd.Series):
        masks = _by_combination(masks, schema)
    if (named := _rows_by_name(observation, schema.state_names)) is None:
        rows, single = _unnamed_rows(observation, schema.state_names)
        return schema.from_arrays(rows, masks), single
    frame, single = named
    if isinstance(observation, pd.DataFrame) and isinstance(action_masks, pd.DataFrame):
        masks = _masks_by_name(in_order_of(frame, action_masks, "action_masks"), schema.actions)
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes):
        return schema.from_arrays(frame.to_numpy(np.float64), masks), single
    feasible = schema.from_arrays(np.zeros(frame.shape), masks).feasible
    return States(schema.encoded(frame).values, feasible), single


def _unnamed_rows(observation: Any, names: tuple[str, ...]) -> tuple[Floats, bool]:
    """Observations as rows, and whether there was just one, without a batch axis."""
    try:
        size, first = spaces.flatten(observation, 1).size, observation
        while isinstance(first, Mapping | tuple):
            first = first[min(first)] if isinstance(first, Mapping) else first[0]
        shape = np.shape(first)
    except (TypeError, ValueError) as error:
        raise InputError(f"observations must be arrays of numbers: {error}") from error
    if size == len(names):
        # One Discrete observation has shape (), so shape (1,) is a batch of one.
        return spaces.flatten(observation, 1), shape[:1] != (1,)
    if not shape or size != shape[0] * len(names):
        raise InputError(f"an observation must hold {listing(names)}; got shape {shape}")
    return spaces.flatten(observation, shape[0]) if size else np.empty((0, len(names))), False


def _rows_by_name(observation: Any, names: Sequence[str]) -> tuple[pd.DataFrame, bool] | None:
    """The named columns, and whether they are one observation. None if there are no names."""
    if isinstance(observation, pd.Series) and not isinstance(observation.index, pd.RangeIndex):
        observation = observation.to_frame().T.infer_objects()
        return pd.DataFrame({name: column_of(observation, name) for name in names}), True
    if isinstance(observation, pd.DataFrame):
        return pd.DataFrame({name: column_of(observation, name) for name in names}), False
    if isinstance(observation, Mapping) and all(name in observation for name in names):
        columns = {name: np.asarray(observation[name]) for name in names}
        if len({x.shape for x in columns.values()}) == 1 and np.ndim(columns[names[0]]) <= 1:
            single = np.ndim(columns[names[0]]) == 0
            return pd.DataFrame({name: x.ravel() for name, x in columns.items()}), single
    return None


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


def _masks_by_name(masks: Any, actions: Sequence[ActionLabel]) -> Any:
    """Masks with a column for each action, put in order if their columns have labels."""
    if isinstance(masks, pd.Series) and not isinstance(masks.index, pd.RangeIndex):
        return by_action(masks.to_frame().T, actions, "action_masks")[0]
    return by_action(masks, actions, "action_masks") if isinstance(masks, pd.DataFrame) else masks


def _by_combination(masks: Any, schema: Schema) -> Any:
    """An environment with several treatments has a flag for each level of each."""
    sizes = [len(x.levels) for x in schema.treatments]
    if schema.layout is None or not schema.action_columns or np.shape(masks)[-1:] != (sum(sizes),):
        return masks
    parts = np.split(np.asarray(masks, bool), np.cumsum(sizes)[:-1], axis=-1)
    return np.all([x[..., y.codes] for x, y in zip(parts, schema.treatments, strict=True)], axis=0)


def by_action(table: pd.DataFrame, actions: Sequence[ActionLabel], what: str) -> np.ndarray:
    """The table's numbers in a column for each action. An action that it lacks gets 0."""
    labels = [(isinstance(x, str) and allowed_label(x)) or x for x in table.columns]
    places = positions_of(labels, actions)
    if min(places, default=0) < 0 and labels == [*range(len(actions))]:
        return table.to_numpy(np.float64)
    if unknown := [x for x, place in zip(table.columns, places, strict=True) if place < 0]:
        raise InputError(
            f"{what} has the column {listing(unknown)}; the actions are {listing(actions)}"
        )
    return np.asarray(table.to_numpy(np.float64) @ np.eye(len(actions))[places])
