"""How many features the main effects may have, and how they are shared among the columns."""

from typing import NamedTuple

import numpy as np

# Choosing terms takes time in the cube of their features: about ten seconds at this many.
MOST_MAIN_FEATURES = 1500
# Baselines remove confounding, so they are served first, but they must leave the contrasts some.
_SHARE_FOR_BASELINES = 0.8


class LevelLimits(NamedTuple):
    """How many of a column's commonest categories get a baseline, and how many a contrast too."""

    baseline: int
    contrast: int


def level_limits(sizes: list[int], lines: int, actions: int) -> LevelLimits:
    """For categorical columns with `sizes` levels, beside `lines` measurements.

    `actions` is 0 where there is nothing to compare.
    """
    room = MOST_MAIN_FEATURES - (1 + actions) - lines
    baseline = _highest_limit(sizes, int(_SHARE_FOR_BASELINES * room))
    room -= sum(min(size, baseline) for size in sizes) + lines * actions
    contrast = _highest_limit(sizes, room // actions) if actions else baseline
    return LevelLimits(baseline, min(baseline, contrast))


def _highest_limit(sizes: list[int], room: int) -> int:
    """The most levels that any column may keep, if all together must fit in `room`."""
    limits = np.arange(max(sizes, default=0) + 1)
    needed = np.minimum(limits[:, None], sizes).sum(axis=1)
    return int(limits[needed <= max(room, 0)][-1])
