"""Matches what users hand over by its labels, never by its order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.data.columns import Label, positions_of
from offline_ggq.data.headers import column_of
from offline_ggq.data.schema import allowed_label
from offline_ggq.errors import InputError, listing


def rows_by_name(observation: Any, names: Sequence[str]) -> tuple[pd.DataFrame, bool] | None:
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


def answers_in_labels(policy: Any, actions: np.ndarray) -> bool:
    """Whether a ``predict`` gave labels and not positions. Whole numbers may be either."""
    whole = actions.dtype.kind in "iu" or (actions.dtype.kind == "f" and not (actions % 1).any())
    classes = np.asarray(getattr(policy, "classes_", [0]))
    return not whole or classes.dtype.kind == "f"


def masks_by_name(masks: Any, actions: Sequence[Label]) -> Any:
    """Masks with a column for each action, put in order if their columns have labels."""
    if isinstance(masks, pd.Series) and not isinstance(masks.index, pd.RangeIndex):
        masks = masks.to_frame().T
        return by_action(masks, actions, "action_masks")[0]
    return by_action(masks, actions, "action_masks") if isinstance(masks, pd.DataFrame) else masks


def by_action(table: pd.DataFrame, actions: Sequence[Label], what: str) -> np.ndarray:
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
