"""Which state columns are categories, and which are measurements."""

from typing import NamedTuple

import numpy as np

from offline_ggq.data.trajectories import Trajectories

# With up to this many values, a parameter for each costs about as much as a curve does.
_MOST_VALUES_OF_A_CATEGORY = 8


class Kinds(NamedTuple):
    """Positions of state columns. A constant column counts as discrete."""

    discrete: list[int]
    continuous: list[int]


def column_kinds(data: Trajectories) -> Kinds:
    kinds = Kinds([], [])
    for j, name in enumerate(data.state_names):
        few = len(np.unique(data.current.values[:, j])) <= _MOST_VALUES_OF_A_CATEGORY
        (kinds.discrete if few or name in data.schema.levels else kinds.continuous).append(j)
    return kinds
