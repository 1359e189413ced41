"""Sums of regression trees, as a factor. They are held as plain lists, so JSON can store them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.base.compiling import compiled
from offline_ggq.model.expressions import Expression, Pairs, evaluate

# Below this, finding the distinct rows costs more than it saves.
_WORTH_MERGING = 2_000
# Each tree is applied to this many rows in turn, which then stay in the processor's cache.
_ROWS_IN_CACHE = 256


@dataclass(frozen=True, eq=False)
class Forests:
    """A column for each forest. The trees read the `expressions`.

    Attributes:
        roots: For each forest, the first node of each of its trees.
        inputs: For each node, the expression that it tests, or -1 for a leaf.
        numbers: For each node, its threshold, or a leaf's value.
        rights: For each node, where a value above the threshold goes. Others go to the next node.
    """

    expressions: list[Expression]
    roots: list[list[int]]
    inputs: list[int]
    numbers: list[float]
    rights: list[int]

    @property
    def width(self) -> int:
        """The number of forests."""
        return len(self.roots)

    def local(self, pairs: Pairs) -> tuple[Ints, Floats]:
        """The position and the sum of every forest, for each row."""
        columns = [evaluate(expression, pairs) for expression in self.expressions]
        columns = columns or [np.zeros(len(pairs))]
        if len(pairs) < _WORTH_MERGING:
            values = self.at(np.column_stack(columns))
        else:
            table, codes = group(columns)
            values = self.at(table)[codes]
        return np.broadcast_to(np.arange(self.width), values.shape), values

    def at(self, table: Floats) -> Floats:
        """Each forest's sum, for rows that hold the values of the expressions."""
        sums, table = np.zeros((self.width, len(table))), np.ascontiguousarray(table)
        for roots, total in zip(self.roots, sums, strict=True):
            _add_trees(table, np.array(roots, np.intp), *self._nodes, total)
        return sums.T

    @cached_property
    def _nodes(self) -> tuple[Ints, Floats, Ints]:
        inputs, rights = np.array([self.inputs, self.rights], np.intp)
        return inputs, np.array(self.numbers, np.float64), rights


def side_by_side(parts: list[Forests]) -> Forests:
    """The forests of several factors that read the same expressions, as one factor."""
    whole = Forests(parts[0].expressions, [], [], [], [])
    for part in parts:
        first = len(whole.inputs)
        whole.roots.extend([first + root for root in roots] for roots in part.roots)
        whole.rights.extend(right and first + right for right in part.rights)
        whole.inputs.extend(part.inputs)
        whole.numbers.extend(part.numbers)
    return whole


@compiled()
def _add_trees(
    table: Floats, roots: Ints, inputs: Ints, numbers: Floats, rights: Ints, sums: Floats
) -> None:
    for first in range(0, len(table), _ROWS_IN_CACHE):
        for root in roots:
            for row in range(first, min(first + _ROWS_IN_CACHE, len(table))):
                node = np.uintp(root)
                while inputs[node] >= 0:
                    above = table[row, np.uintp(inputs[node])] > numbers[node]
                    node = np.uintp(rights[node]) if above else node + np.uintp(1)
                sums[row] += numbers[node]
