"""Combinations of two columns' values that the data lack, though each value alone is common."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, ranked
from offline_ggq.model import expressions as ex
from offline_ggq.model.factors import Indicator

# These bound the time of the search and the size of a model file. A note says if either is reached.
_MOST_CELLS = 20_000
_MOST_PAIRS = 20
# A hole holds less than this share of what unrelated columns would put there.
_SHORTFALL = 0.2
# Holes count once one of them should have held this many times the least that support needs.
_BEYOND_CHANCE = 3


class _Axis(NamedTuple):
    values: Floats
    codes: Ints
    window: int


def occupied_pairs(
    pairs: ex.Pairs, keys: dict[int, ex.Expression], least: int
) -> tuple[list[tuple[int, int, Indicator]], bool]:
    """The pairs of columns that have holes for some action, each with its cells outside them.

    Also returns whether every pair was searched, and every one with holes kept.
    """
    # Imported here so that opening a rule does not wait for it.
    from scipy import ndimage

    axes = {j: axis for j, key in keys.items() if len((axis := _axis(key, pairs)).values) > 1}
    actions, found, complete = pairs.states.feasible.shape[1], [], True
    for j, k in combinations(axes, 2):
        one, other = axes[j], axes[k]
        shape = actions, len(one.values), len(other.values)
        if np.prod(shape) > _MOST_CELLS:
            complete = False
            continue
        cells = (pairs.actions * shape[1] + one.codes) * shape[2] + other.codes
        counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(float)
        totals = counts.sum(axis=(1, 2), keepdims=True).clip(min=1)
        unrelated = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) / totals
        window = np.ones((1, one.window, other.window))
        seen, due = (ndimage.convolve(x, window, mode="constant") for x in (counts, unrelated))
        holes = (seen < least) & (seen < _SHORTFALL * due)
        if (depth := due[holes].max(initial=0)) >= _BEYOND_CHANCE * least:
            action, first, second = np.nonzero(~holes)
            levels = np.column_stack([action, one.values[first], other.values[second]])
            found.append((depth, j, k, Indicator([ex.ACTION, keys[j], keys[k]], levels.tolist())))
    deepest = sorted(found, key=lambda entry: -entry[0])[:_MOST_PAIRS]
    return [entry[1:] for entry in deepest], complete and len(deepest) == len(found)


def _axis(key: ex.Expression, pairs: ex.Pairs) -> _Axis:
    values = ex.evaluate(key, pairs)
    if key[0] == "bin":
        return _Axis(np.arange(len(key[1]) + 1.0), values.astype(np.intp), 3)
    return _Axis(*ranked(values), 1)
