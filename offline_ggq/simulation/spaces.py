"""Gymnasium observations as rows of named columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError


def flatten(observations: Any, count: int) -> Floats:
    """A batch of `count` observations, with the parts of a Tuple or a Dict side by side."""
    if isinstance(observations, Mapping):
        observations = tuple(observations[key] for key in sorted(observations))
    if isinstance(observations, tuple):
        return np.hstack([flatten(part, count) for part in observations])
    return np.array(observations, dtype=np.float64).reshape(count, -1)


def describe(space: spaces.Space[Any], name: str = "state") -> dict[str, bool]:
    """The name of each flattened column, and whether it is categorical."""
    if isinstance(space, spaces.Dict):
        prefix = "" if name == "state" else f"{name}_"
        parts = [describe(space[key], f"{prefix}{key}") for key in sorted(space.spaces)]
    elif isinstance(space, spaces.Tuple):
        parts = [describe(part, f"{name}_{i}") for i, part in enumerate(space.spaces)]
    elif isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    ):
        size = int(np.prod(space.shape or ()))
        names = [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
        parts = [dict.fromkeys(names, not isinstance(space, spaces.Box))]
    else:
        raise InputError(f"observations in {space} cannot be laid out as columns")
    return {column: categorical for part in parts for column, categorical in part.items()}
