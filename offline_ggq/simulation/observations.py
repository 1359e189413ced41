"""Observations and masks, in any form that users and environments give them, as rows of states.

Whatever has labels is matched by them, and never by its order.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.schema import Schema, States, allowed_label
from offline_ggq.tables.columns import ActionLabel, positions_of
from offline_ggq.tables.headers import column_of, in_order_of


def flatten(observations: Any, count: int) -> Floats:
    """A batch of `count` observations, with the parts of a Tuple or a Dict side by side."""
    if isinstance(observations, Mapping):
        observations = tuple(observations[key] for key in sorted(observations))
    if isinstance(observations, tuple):
        return np.hstack([flatten(part, count) for part in observations])
    return np.array(observations, dtype=np.float64).reshape(count, -1)


def mapped(function: Callable[[Any], Any], observations: Any) -> Any:
    """The same Dict or Tuple, with a function applied to each array in it."""
    if isinstance(observations, Mapping):
        return {key: mapped(function, part) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(mapped(function, part) for part in observations)
    return function(observations)


def one_of(observations: Any, place: int) -> Any:
    """A copy of one observation in a batch."""
    return mapped(lambda part: copy(part[place]), observations)


def mask_key(keys: Container[str]) -> str | None:
    """The part of a Dict observation that holds the mask, by the names that libraries give it."""
    return next((key for key in ("action_mask", "action_masks") if key in keys), None)


def observed_states(observation: Any, masks: Any, schema: Schema) -> tuple[States, bool]:
    """The states of one observation or a batch, and whether it was one, without a batch axis."""
    if masks is None and isinstance(observation, Mapping) and (key := mask_key(observation)):
        masks = observation[key]
    flags = _flags_of(masks, schema)
    if (named := _named_rows(observation, schema.state_names)) is None:
        rows, is_single = _unnamed_rows(observation, schema.state_names)
        return schema.from_arrays(rows, flags), is_single
    frame, is_single = named
    if isinstance(observation, pd.DataFrame) and isinstance(masks, pd.DataFrame):
        flags = _flags_of(in_order_of(frame, masks, "action_masks"), schema)
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes):
        return schema.from_arrays(frame.to_numpy(np.float64), flags), is_single
    feasible = schema.from_arrays(np.zeros(frame.shape), flags).feasible
    return States(schema.encoded(frame).values, feasible), is_single


def _named_rows(observation: Any, names: Sequence[str]) -> tuple[pd.DataFrame, bool] | None:
    """The named columns, and whether they are one observation. None if there are no names."""
    if is_single := _is_labelled_row(observation):
        observation = observation.to_frame().T.infer_objects()
    if isinstance(observation, pd.DataFrame):
        return pd.DataFrame({name: column_of(observation, name) for name in names}), is_single
    if isinstance(observation, Mapping) and all(name in observation for name in names):
        shape, *others = {np.shape(observation[name]) for name in names}
        if not others and len(shape) <= 1:
            return pd.DataFrame({name: np.ravel(observation[name]) for name in names}), not shape
    return None


def _unnamed_rows(observation: Any, names: Sequence[str]) -> tuple[Floats, bool]:
    """Observations as rows, and whether there was just one, without a batch axis."""
    try:
        size, first = flatten(observation, 1).size, observation
        while isinstance(first, Mapping | tuple):
            first = first[min(first)] if isinstance(first, Mapping) else first[0]
        shape = np.shape(first)
    except (TypeError, ValueError) as error:
        raise InputError(f"observations must be arrays of numbers: {error}") from error
    if size == len(names):
        # One Discrete observation has shape (), so shape (1,) is a batch of one.
        return flatten(observation, 1), shape[:1] != (1,)
    if not shape or size != shape[0] * len(names):
        raise InputError(f"an observation must hold {listing(names)}; got shape {shape}")
    return flatten(observation, shape[0]) if size else np.empty((0, len(names))), False


def _is_labelled_row(given: Any) -> bool:
    return isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)


def _flags_of(masks: Any, schema: Schema) -> Any:
    """Masks with a flag for each of the schema's actions, in its order."""
    if _is_labelled_row(masks):
        return by_action(masks.to_frame().T, schema.actions, "action_masks")[0]
    if isinstance(masks, pd.DataFrame):
        return by_action(masks, schema.actions, "action_masks")
    # An environment with several treatments has a flag for each level of each.
    sizes = [len(x.levels) for x in schema.treatments]
    may_be_levels = schema.layout and schema.action_columns and not isinstance(masks, pd.Series)
    if not may_be_levels or np.shape(masks)[-1:] != (sum(sizes),):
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
