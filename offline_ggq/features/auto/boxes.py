"""Finds jumps: boxes with up to four edges, within which Q is shifted.

A box is grown one edge at a time, as in Friedman and Fisher's bump hunting (Statistics and
Computing 9:123, 1999). Each edge is then placed again, given the others.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.model import expressions as ex

# Enough to close a window in two measurements. Each further edge slows the search.
_MOST_EDGES = 4
# Cuts are tried at this many quantiles, or at fewer if the columns and actions are many.
_MOST_BINS, _FEWEST_BINS, _MOST_CELLS = 255, 16, 100_000
# Neighbouring cuts are nearly the same test. A column's count as about this many, on either side.
_DISTINCT_CUTS = 20


class Edge(NamedTuple):
    """Keeps the bins of a column that are `above` the bin `cut`, or else the others."""

    column: int
    above: bool
    cut: int


class Jump(NamedTuple):
    """`inside` is 1 within the box, and 0 elsewhere."""

    name: str
    inside: ex.Expression
    log_odds: float


class BoxSearch:
    """The logged rows of a region, binned. `columns` has the state columns' positions and names."""

    def __init__(self, logged: ex.Pairs, weights: Floats, columns: dict[int, str]) -> None:
        self.actions: Ints = np.unique(logged.actions, return_inverse=True)[1]
        self._weights, self._columns = weights, [*columns.items()]
        cells = _MOST_CELLS // (len(columns) * (self.actions.max() + 1))
        count = int(np.clip(cells, _FEWEST_BINS, _MOST_BINS))
        self._shape = len(columns), count, int(self.actions.max()) + 1
        self._bins = np.empty((len(logged), len(columns)), np.uint8)
        self._cuts: list[Floats] = []
        for j, column in enumerate(columns):
            values, ranks, sizes = np.unique(
                logged.states.values[:, column], return_inverse=True, return_counts=True
            )
            steps = np.diff((sizes.cumsum() - sizes) * count // len(logged)) > 0
            self._bins[:, j] = np.append(0, steps.cumsum())[ranks]
            self._cuts.append((values[:-1] + np.diff(values) / 2)[steps])

    def grown(self, outcomes: Floats) -> Iterator[list[Edge]]:
        """The edge that best explains the outcomes, and then the best boxes on each side of it."""
        if (first := self._best_edge([], outcomes)) is None:
            return
        yield [first._replace(above=True)]
        for side in (True, False):
            edges = [first._replace(above=side)]
            while len(edges) < _MOST_EDGES and (edge := self._best_edge(edges, outcomes)):
                edges = [*edges, edge]
                yield edges

    def _best_edge(self, edges: list[Edge], outcomes: Floats) -> Edge | None:
        gains = self._gains(edges, outcomes)
        for edge in edges:
            gains[int(edge.above), edge.column] = -np.inf
        if not gains.max() > 0:
            return None
        # Cuts that part the same visits tie, and rounding must not choose among them.
        above, column, cut = np.unravel_index(
            np.argmax(gains >= (1 - 1e-9) * gains.max()), gains.shape
        )
        return Edge(int(column), bool(above), int(cut))

    def inside(self, edges: list[Edge]) -> Bools:
        inside = np.ones(len(self._bins), bool)
        for column, above, cut in edges:
            inside &= (self._bins[:, column] > cut) == above
        return inside

    def log_odds(self, edges: list[Edge]) -> float:
        """Before the data are seen: the more boxes like it there are, the lower."""
        return -len(edges) * math.log(2 * _DISTINCT_CUTS * len(self._columns))

    def jump(self, edges: list[Edge], outcomes: Floats) -> Jump:
        """The box with its edges placed again."""
        edges, names, sides = [*edges], [], []
        for i, edge in enumerate(edges):
            gains = self._gains(edges[:i] + edges[i + 1 :], outcomes)[int(edge.above), edge.column]
            edges[i] = edge._replace(cut=int(gains.argmax()))
            (position, name), cut = (
                self._columns[edge.column],
                self._cuts[edge.column][edges[i].cut],
            )
            names.append(f"{name} {'>' if edge.above else '<'} {cut:.3g}")
            sides.append([">" if edge.above else "<=", ex.state(position), ex.number(cut)])
        inside = reduce(lambda one, other: ["*", one, other], sides)
        return Jump(f"[{' and '.join(names)}]", inside, self.log_odds(edges))

    def _gains(self, edges: list[Edge], outcomes: Floats) -> Floats:
        """The sum of squares that the box explains with one more edge, by side, column and cut."""
        weights = self._weights
        totals = np.bincount(self.actions, weights)
        outcomes = outcomes - (np.bincount(self.actions, weights * outcomes) / totals)[self.actions]
        sums = np.zeros((*self._shape, 2))
        _add_by_bin(self._bins, self.inside(edges), self.actions, weights, outcomes, sums)
        below = sums.cumsum(axis=1)
        sides = np.array([below, below[:, -1:] - below])
        size, total = sides[..., 0], sides[..., 1]
        # An empty side has a total of 0, but for rounding.
        gains = total**2 * totals / (size * (totals - size)).clip(min=1e-9)
        possible = np.arange(self._shape[1]) < np.array([*map(len, self._cuts)])[:, None]
        return np.where(possible, gains.sum(axis=-1), -np.inf)


@compiled()
def _add_by_bin(
    bins: NDArray[np.uint8],
    inside: Bools,
    actions: Ints,
    weights: Floats,
    outcomes: Floats,
    sums: Floats,
) -> None:
    for n in range(len(bins)):
        if inside[n]:
            for j in range(bins.shape[1]):
                sums[j, bins[n, j], actions[n], 0] += weights[n]
                sums[j, bins[n, j], actions[n], 1] += weights[n] * outcomes[n]
