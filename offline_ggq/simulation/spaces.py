"""Gymnasium observations as rows of named columns.

A rule needs this module, so it does not import Gymnasium.
"""

import math
from collections.abc import Callable, Container, Mapping
from copy import copy
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats

# The shape of an observation, in a form that JSON can hold: see `gym_spaces.layout_of`.
Layout = dict[str, Any]


def mask_key(keys: Container[str]) -> str | None:
    """The part of a Dict observation that holds the mask, by the names that libraries give it."""
    return next((key for key in ("action_mask", "action_masks") if key in keys), None)


def unflatten(rows: Floats, layout: Layout) -> Any:
    """The inverse of `flatten`."""
    columns = iter(rows.T)

    def built(part: Layout) -> Any:
        if "dict" in part:
            return {key: built(part["dict"][key]) for key in sorted(part["dict"])}
        if "tuple" in part:
            return tuple(map(built, part["tuple"]))
        block = np.column_stack([next(columns) for _ in range(math.prod(part["shape"]))])
        return block.reshape(len(rows), *part["shape"]).astype(part["dtype"])

    return built(layout)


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


def flatten(observations: Any, count: int) -> Floats:
    """A batch of `count` observations, with the parts of a Tuple or a Dict side by side."""
    if isinstance(observations, Mapping):
        observations = tuple(observations[key] for key in sorted(observations))
    if isinstance(observations, tuple):
        return np.hstack([flatten(part, count) for part in observations])
    return np.array(observations, dtype=np.float64).reshape(count, -1)
