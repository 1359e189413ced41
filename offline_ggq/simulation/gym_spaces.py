"""Reads Gymnasium's spaces: actions as positions from 0, and observations as named columns."""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.spaces import Layout
from offline_ggq.tables.columns import ActionLabel

# Every combination is an action of its own, so their number must stay within reach.
_MOST_COMBINATIONS = 4096


class ActionSpace:
    """A `Discrete` space, or all the combinations of a `MultiDiscrete` or `MultiBinary` one.

    Args:
        core: The environment, if its `action_names` or `treatment_names` describe this space.

    Attributes:
        columns: The name of each treatment, if the space has several axes.
        treatments: The same, also where one axis lists their combinations.
    """

    def __init__(self, space: spaces.Space[Any], core: object = None) -> None:
        self.space = space
        self._firsts, self._sizes = _axes(space)
        if math.prod(self._sizes) > _MOST_COMBINATIONS and len(self._sizes) > 1:
            raise InputError(f"{space} has over {_MOST_COMBINATIONS:,} combinations of actions")
        self._table: Ints = np.array([*product(*map(range, self._sizes))]) + self._firsts
        self.columns: tuple[str, ...] = ()
        self.labels: tuple[ActionLabel, ...] = tuple(self._table[:, 0].tolist())
        if len(self._sizes) > 1:
            unnamed = [f"action_{j}" for j in range(len(self._sizes))]
            self.columns = tuple(getattr(core, "treatment_names", unnamed))
            self.labels = tuple(map(tuple, self._table.tolist()))
        elif len(names := getattr(core, "action_names", ())) == len(self):
            self.labels = tuple(x.item() if isinstance(x, np.generic) else x for x in names)
        is_combined = isinstance(self.labels[0], tuple)
        self.treatments = self.columns or tuple(getattr(core, "treatment_names", ())) * is_combined

    @staticmethod
    def can_list(space: spaces.Space[Any]) -> bool:
        if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
            return math.prod(_axes(space)[1]) <= _MOST_COMBINATIONS
        return isinstance(space, spaces.Discrete)

    def __len__(self) -> int:
        return len(self._table)

    def actions(self, positions: Ints) -> Ints:
        """A batch of actions as the environment takes them."""
        return self._table.take(positions, axis=0).reshape(-1, *(self.space.shape or ()))

    def positions(self, actions: Any) -> Ints:
        """The position of each action in a batch, or -1 for one outside the space."""
        if len(self._sizes) == 1:
            offsets = np.ravel(actions).astype(np.intp) - self._firsts[0]
            return np.where((offsets >= 0) & (offsets < len(self)), offsets, -1)
        digits = np.reshape(actions, (-1, len(self._sizes))).astype(np.intp) - self._firsts
        inside = ((digits >= 0) & (digits < self._sizes)).all(axis=1)
        return np.where(inside, np.ravel_multi_index(tuple(digits.T), self._sizes, mode="clip"), -1)

    def masks(self, given: Any, count: int) -> Bools:
        """Masks for `count` places. Each treatment may have its own, as in sb3-contrib."""
        if isinstance(given, tuple) and len(given) == len(self.columns):
            given = np.hstack([np.reshape(part, (count, -1)) for part in given])
        flags = np.array(given, dtype=bool)
        if self.columns and flags.size == count * sum(self._sizes):
            places = self._table - self._firsts + np.cumsum([0, *self._sizes[:-1]])
            return np.asarray(flags.reshape(count, -1)[:, places].all(axis=2))
        if flags.size != count * len(self):
            raise InputError(f"the action mask must have {len(self)} entries; got {given!r}")
        return flags.reshape(count, len(self))

    def shown_masks(self, masks: Bools) -> np.ndarray:
        """Masks as an agent of this space expects them: with several treatments, one for each."""
        if not self.columns:
            return masks.astype(np.int8)
        return masks_by_treatment(masks, (self._table - self._firsts).T)


def masks_by_treatment(masks: Bools, codes: Iterable[Ints]) -> np.ndarray:
    """A flag for each level of each treatment. `codes` hold its level in each combination."""
    levels = np.hstack([np.eye(x.max() + 1)[x] for x in codes])
    return np.asarray(masks @ levels > 0, np.int8)


def _axes(space: spaces.Space[Any]) -> tuple[list[int], list[int]]:
    if isinstance(space, spaces.Discrete):
        return [int(space.start)], [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.ravel().tolist(), space.nvec.ravel().tolist()
    if isinstance(space, spaces.MultiBinary):
        return [0] * math.prod(space.shape), [2] * math.prod(space.shape)
    raise InputError(
        f"the action space must be Discrete, MultiDiscrete or MultiBinary; got {space}"
    )


def layout_of(space: spaces.Space[Any]) -> Layout:
    """The shapes and types of an observation's parts."""
    if isinstance(space, spaces.Dict):
        return {"dict": {key: layout_of(space[key]) for key in sorted(space.spaces)}}
    if isinstance(space, spaces.Tuple):
        return {"tuple": [*map(layout_of, space.spaces)]}
    return {"shape": [*map(int, space.shape or ())], "dtype": str(space.dtype)}


def describe(space: spaces.Space[Any], name: str = "state") -> dict[str, bool]:
    """The name of each flattened column, and whether it is categorical."""
    categorical = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    if isinstance(space, spaces.Dict):
        prefix = "" if name == "state" else f"{name}_"
        parts = [describe(space[key], f"{prefix}{key}") for key in sorted(space.spaces)]
    elif isinstance(space, spaces.Tuple):
        parts = [describe(part, f"{name}_{i}") for i, part in enumerate(space.spaces)]
    elif isinstance(space, spaces.Box | categorical):
        size = int(np.prod(space.shape or ()))
        names = [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
        parts = [dict.fromkeys(names, isinstance(space, categorical))]
    else:
        raise InputError(f"observations in {space} cannot be laid out as columns")
    return {column: flag for part in parts for column, flag in part.items()}
