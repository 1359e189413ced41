"""Finds jumps: boxes within which an effect is shifted.

A box is grown one edge at a time, as in Friedman and Fisher's bump hunting (Statistics and
Computing 9:123, 1999). Each edge is then placed again, given the others.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.model import expressions as ex
from offline_ggq.regression.encoder import LEAST_SPREAD, Input, Part

# Cuts are tried at this many quantiles. Neighbours are nearly the same test, so they count as 20.
_BINS, _DISTINCT_CUTS = 128, 20
# Enough to close a window in two measurements.
_MOST_EDGES = 4


class Edge(NamedTuple):
    """Keeps the bins of an axis that are `above` the bin `cut`, or else the others."""

    axis: int
    above: bool
    cut: int


Box = tuple[Edge, ...]


class Boxes:
    """Some pairs, in bins along the axes of their inputs."""

    def __init__(self, pairs: ex.Pairs) -> None:
        self._pairs = pairs
        self._axes: list[tuple[str, ex.Expression, Input, Floats]] = []
        self._bins = np.empty((0, len(pairs)), np.uint8)

    def add(self, inputs: list[Input]) -> None:
        """Lets boxes have edges along these too."""
        rows = [self._bins]
        for one in inputs:
            for name, expression in one.axes:
                values = ex.evaluate(expression, self._pairs)
                distinct, counts = np.unique(values, return_counts=True)
                is_cut = np.diff((counts.cumsum() - counts // 2) * (_BINS - 1) // len(values)) > 0
                # None is just halfway, where rounding would decide a value.
                cuts = (distinct[:-1] + 0.4999 * np.diff(distinct))[is_cut | (len(counts) < _BINS)]
                self._axes.append((name, expression, one, cuts))
                rows.append(cuts.searchsorted(values).astype(np.uint8)[None])
        self._bins = np.vstack(rows)

    def price(self, box: Box) -> float:
        """Minus its prior log odds: the more boxes like it there are, the higher."""
        cuts = sum(min(len(x[3]), _DISTINCT_CUTS) for x in self._axes)
        return len(box) * math.log(2 * max(cuts, _DISTINCT_CUTS))

    def grown(self, slopes: Floats, curvatures: Floats) -> Iterator[tuple[float, Box]]:
        """Likely boxes with their log odds, for a log likelihood with these derivatives."""
        if not self._axes:
            return
        slopes = slopes - curvatures * slopes.sum() / max(curvatures.sum(), 1e-300)
        gain, first = self._best((), slopes, curvatures)
        if not gain or gain < self.price((first,)) / 2:
            return
        yield gain - self.price((first,)), (first._replace(above=True),)
        for side in (True, False):
            box: Box = (first._replace(above=side),)
            reached = gain
            while len(box) < _MOST_EDGES:
                better, edge = self._best(box, slopes, curvatures)
                if better <= reached or better - reached < self.price((edge,)):
                    break
                box, reached = (*box, edge), better
                for _ in box:
                    reached, edge = self._best(box[1:], slopes, curvatures, box[0])
                    box = (*box[1:], edge)
            if len(box) > 1:
                yield reached - self.price(box), tuple(sorted(box))

    def parts(self, box: Box) -> tuple[Part, ...]:
        """Steps, whose product has a standard deviation of about 1."""
        share, parts = len(self._inside(box)) / len(self._pairs), []
        height = max(math.sqrt(share * (1 - share)), LEAST_SPREAD) ** (-1 / len(box))
        for axis, above, place in box:
            name, expression, source, cuts = self._axes[axis]
            knots = cuts[place] + 1e-7 * np.ptp(source.line.knots) * np.array([-1, 1])
            table = height * np.array([[not above, above]])
            name = f"[{name} {'>' if above else '<'} {cuts[place]:.3g}]"
            parts.append(Part(name, expression, knots, table, source.line.columns))
        return tuple(parts)

    def _inside(self, box: Box) -> Ints:
        inside = np.ones(len(self._pairs), bool)
        for axis, above, cut in box:
            inside &= (self._bins[axis] > cut) == above
        return np.flatnonzero(inside)

    def _best(
        self, box: Box, slopes: Floats, curvatures: Floats, like: Edge | None = None
    ) -> tuple[float, Edge]:
        """The most log likelihood that one more edge gains, on any axis or on another's."""
        first = 0 if like is None else like.axis
        bins = self._bins if like is None else self._bins[first : first + 1]
        gain, axis, above, cut = _best_edge(bins, self._inside(box), slopes, curvatures)
        return gain, Edge(first + axis, above, cut)


@compiled()
def _best_edge(
    bins: NDArray[np.uint8], rows: Ints, slopes: Floats, curvatures: Floats
) -> tuple[float, int, bool, int]:
    best: tuple[float, int, bool, int] = 0.0, 0, True, 0
    whole, places = curvatures.sum(), rows.astype(np.uintp)
    slopes, curvatures = slopes[rows], curvatures[rows]
    totals = float(slopes.sum()), float(curvatures.sum()), float(np.sum(slopes**2))
    for axis in range(len(bins)):
        sums, codes = np.zeros((_BINS + 1, 3)), bins[axis]
        for n in range(len(places)):
            code = codes[places[n]]
            sums[code, 0] += slopes[n]
            sums[code, 1] += curvatures[n]
            sums[code, 2] += slopes[n] ** 2
        below = 0.0, 0.0, 0.0
        for cut in range(_BINS):
            below = below[0] + sums[cut, 0], below[1] + sums[cut, 1], below[2] + sums[cut, 2]
            if not 0 < below[1] < totals[1] * (1 - 1e-9):
                continue
            rest = totals[0] - below[0], totals[1] - below[1], totals[2] - below[2]
            for above, (score, mass, squares) in enumerate((below, rest)):
                # A few wild outcomes are no jump. The 1 is a weak prior.
                spread = max(mass * (1 - mass / whole) + 1, squares * 0.5 * (1 - mass / whole))
                gain = score**2 / spread / 2
                # Cuts that part the same visits tie, whatever the rounding.
                if gain > best[0] * (1 + 1e-9):
                    best = gain, axis, above == 1, cut
    return best
