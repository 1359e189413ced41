"""Multiplies factors out into the nonzero features of each row."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.features.factors import Factor, Local

# The products of this many rows stay in the processor's first cache. Chosen by timing.
_ROWS_IN_CACHE = 24


class Products:
    """For each term, every product of one nonzero column from each of its factors.

    Attributes:
        count: The products in a row.
        width: The columns that they can fall in, the last factor of a term varying fastest.
    """

    def __init__(
        self, terms: Sequence[Sequence[Factor]], locals_: Mapping[Factor, Local], rows: int
    ) -> None:
        sources: dict[Factor, range] = {}
        used = 0
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            sources[factor] = range(used, used := used + locals_[factor][1].shape[1])
        self._where, self._what = np.empty((used, rows), np.intp), np.empty((used, rows))
        for factor, own in sources.items():
            where, what = locals_[factor]
            self._where[own.start : own.stop], self._what[own.start : own.stop] = where.T, what.T
        offsets, starts, steps, self.width = [], [0], [], 0
        for term in terms:
            strides = [math.prod(f.width for f in term[i + 1 :]) for i in range(len(term))]
            for picked in product(*(sources[factor] for factor in term)):
                steps += list(zip(picked, strides, strict=True))
                offsets.append(self.width)
                starts.append(len(steps))
            self.width += math.prod(factor.width for factor in term)
        self.count = len(offsets)
        self._plan = np.array(offsets), np.array(starts), np.array(steps, np.intp).reshape(-1, 2)

    def write(self, slots: Ints, numbering: Ints, indices: Ints, data: Floats) -> Bools:
        """Put each row's products from its slot on, and return which rows are finite.

        `numbering` has the final column of each product, or -1 for one that is left out.
        """
        return _write(self._where, self._what, *self._plan, slots, numbering, indices, data)


@compiled()
def _write(
    where: Ints,
    what: Floats,
    offsets: Ints,
    starts: Ints,
    steps: Ints,
    slots: Ints,
    numbering: Ints,
    indices: Ints,
    data: Floats,
) -> Bools:
    finite = np.ones(len(slots), np.bool_)
    positions = np.empty((len(offsets), _ROWS_IN_CACHE), np.intp)
    values = np.empty((len(offsets), _ROWS_IN_CACHE))
    for first in range(0, len(slots), _ROWS_IN_CACHE):
        count = min(_ROWS_IN_CACHE, len(slots) - first)
        for k in range(len(offsets)):
            for n in range(count):
                positions[k, n], values[k, n] = offsets[k], 1.0
            for step in range(starts[k], starts[k + 1]):
                source, stride = np.uintp(steps[step, 0]), steps[step, 1]
                for n in range(count):
                    positions[k, n] += where[source, np.uintp(first + n)] * stride
                    values[k, n] *= what[source, np.uintp(first + n)]
        for n in range(count):
            slot, total = slots[first + n], 0.0
            for k in range(len(offsets)):
                column = numbering[np.uintp(positions[k, n])]
                indices[np.uintp(slot + k)] = max(column, 0)
                data[np.uintp(slot + k)] = values[k, n] if column >= 0 else 0.0
                total += values[k, n]
            finite[first + n] = np.isfinite(total)
    return finite
