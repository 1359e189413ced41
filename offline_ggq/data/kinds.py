"""Which state columns are categories, and which are measurements."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.trajectories import Trajectories


class Kinds(NamedTuple):
    """Positions of state columns. A constant column counts as discrete."""

    discrete: list[int]
    continuous: list[int]


def column_kinds(data: Trajectories) -> Kinds:
    """A column with labels, or with few values, is discrete."""
    kinds = Kinds([], [])
    for j, name in enumerate(data.state_names):
        few = len(np.unique(data.current.values[:, j])) <= FEW_LABELS
        (kinds.discrete if few or name in data.schema.levels else kinds.continuous).append(j)
    return kinds


def canonical_order(values: Floats) -> list[int]:
    """The columns that vary, in an order that names, places, units and labels cannot change."""

    def profile(column: int) -> tuple[int, int, float]:
        levels, counts = np.unique(values[:, column], return_counts=True)
        if counts.max() > 1:
            return len(levels), int(counts @ counts), 0.0
        return len(levels), len(levels), float((levels.mean() - levels[0]) / np.ptp(levels))

    return sorted((j for j in range(values.shape[1]) if np.ptp(values[:, j]) > 0), key=profile)
