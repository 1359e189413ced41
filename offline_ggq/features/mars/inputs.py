"""The inputs of a search, in bins, and the scan for the ramp that best extends a product."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.model.ensembles import Ramp, inputs_at
from offline_ggq.model.expressions import Expression, Pairs

# A measurement is cut at these quantiles. Those in the tails let a rare event depend on them.
_QUANTILES = np.array([0.01, 0.03, *np.arange(1, 15) / 15, 0.97, 0.99])
_BINS = len(_QUANTILES) + 1
# The quantiles come from at most about this many rows.
_GLIMPSE = 4_000
# A step is a ramp over this share of the input's range.
_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class Inputs:
    """Every array has a row for each of the `expressions`.

    Attributes:
        values, bins: A column for each row of the data.
        ends: The least value and the greatest.
        cuts: The edges between the bins, as shares of that range; then NaN.
    """

    expressions: list[Expression]
    values: Floats
    bins: NDArray[np.uint8]
    ends: Floats
    cuts: Floats

    @classmethod
    def of(cls, expressions: list[Expression], pairs: Pairs) -> "Inputs":
        values = inputs_at(expressions, pairs)
        bins, ends = np.zeros(values.shape, np.uint8), np.tile([0.0, 1.0], (len(values), 1))
        cuts = np.full((len(values), _BINS - 1), np.nan)
        for j, own in enumerate(values):
            if len(own) and (low := own.min()) < (high := own.max()):
                edges = _edges(own, low, high)
                ends[j], cuts[j, : len(edges)] = (low, high), (edges - low) / (high - low)
                _put_in_bins(own, edges, bins[j])
        return cls(expressions, values, bins, ends, cuts)

    def __len__(self) -> int:
        return len(self.expressions)

    def some(self, inputs: list[int], rows: Ints) -> "Inputs":
        """Those of some inputs that vary in some rows."""
        values, bins = np.empty((len(inputs), len(rows))), np.empty((len(inputs), len(rows)), "u1")
        kept: list[int] = []
        for j in inputs:
            own = self.values[j].take(rows, out=values[len(kept)], mode="clip")
            if len(rows) and own.min() < own.max():
                self.bins[j].take(rows, out=bins[len(kept)], mode="clip")
                kept.append(j)
        expressions, count = [self.expressions[j] for j in kept], len(kept)
        return Inputs(expressions, values[:count], bins[:count], self.ends[kept], self.cuts[kept])

    def line(self, j: int) -> Ramp:
        return Ramp(j, float(self.ends[j, 0]), float(self.ends[j, 1]))

    def ramps(self, j: int, hinge: int, step: int) -> list[Ramp]:
        """The line, a hinge and a step at the cuts of those numbers, each in both directions."""
        _, low, high = self.line(j)
        ends = [(low, high), (high, low)]
        if hinge >= 0:
            knot = float(low + self.cuts[j, hinge] * (high - low))
            ends += [(knot, high), (knot, low)]
        if step >= 0:
            cut, width = float(low + self.cuts[j, step] * (high - low)), _STEP * (high - low)
            if cut - width < cut + width:
                ends += [(cut - width, cut + width), (cut + width, cut - width)]
        return [Ramp(j, *own) for own in ends]

    def scan(self, parents: Floats, slopes: Floats, curvatures: Floats) -> tuple[Floats, Ints]:
        """For each parent and input: how far their product's ramps could lower a quadratic loss.

        Also gives the numbers of the best cuts for a hinge and for a step, or -1.
        """
        gains, cuts = np.zeros((len(parents), len(self))), np.full((len(parents), len(self), 2), -1)
        is_flag = np.isnan(self.cuts[:, 1])
        first, second = parents * slopes, parents**2 * curvatures
        # A flag has only its line, so one product of matrices serves all flags and parents.
        size, level = second.sum(axis=1, keepdims=True).clip(min=1e-300), second @ self._flags.T
        line = first @ self._flags.T - level / size * first.sum(axis=1, keepdims=True)
        spread = level - level**2 / size
        gains[:, is_flag] = line**2 / np.where(spread > 1e-10 * size, spread, np.inf)
        others = np.flatnonzero(~is_flag)
        for own in zip(first, second, gains, cuts, strict=True):
            _scan(self.values, self.bins, self.ends, self.cuts, others, *own)
        return gains, cuts

    @cached_property
    def _flags(self) -> Floats:
        return self.bins[np.isnan(self.cuts[:, 1])].astype(np.float64)


def _edges(values: Floats, low: float, high: float) -> Floats:
    """They lie between values, so that rounding cannot move a row across one."""
    if ((values == low) | (values == high)).all():
        return np.array([(low + high) / 2])
    ordered = np.sort(values)[:: 1 + len(values) // _GLIMPSE]
    distinct = np.unique(np.append(ordered, [low, high]))
    gaps = distinct[:-1] + 0.4999 * np.diff(distinct)
    if len(gaps) < _BINS:
        return gaps
    places = np.searchsorted(distinct, ordered[(_QUANTILES * len(ordered)).astype(np.intp)])
    return np.asarray(gaps[np.unique(places.clip(max=len(gaps) - 1))])


@compiled()
def _put_in_bins(values: Floats, edges: Floats, bins: NDArray[np.uint8]) -> None:
    for edge in edges:
        for row in range(len(values)):
            bins[row] += values[row] > edge


@compiled(error_model="numpy")
def _scan(
    values: Floats,
    bins: NDArray[np.uint8],
    ends: Floats,
    cuts: Floats,
    inputs: Ints,
    slopes: Floats,
    curvatures: Floats,
    gains: Floats,
    best: Ints,
) -> None:
    rows = np.flatnonzero(curvatures).astype(np.uintp)
    first, second = slopes[rows], curvatures[rows]
    for j in inputs:
        # With x the input on a scale from 0 to 1: sums of first × (1, x) and second × (1, x, x²).
        sums, own, own_bins = np.zeros((_BINS, 5)), values[j], bins[j]
        low, scale = ends[j, 0], 1 / (ends[j, 1] - ends[j, 0])
        for n in range(len(rows)):
            x, place = (own[rows[n]] - low) * scale, own_bins[rows[n]]
            sums[place, 0] += first[n]
            sums[place, 1] += first[n] * x
            sums[place, 2] += second[n]
            sums[place, 3] += second[n] * x
            sums[place, 4] += second[n] * x * x
        for place in range(_BINS - 2, -1, -1):
            sums[place] += sums[place + 1]
        score, size, centre = sums[0, 0], sums[0, 2], sums[0, 3] / sums[0, 2]
        line, spread = sums[0, 1] - centre * score, sums[0, 4] - centre * sums[0, 3]
        if not spread > 1e-10 * size:
            continue
        # What a hinge, and a step, add to the parent and to its line.
        more = np.zeros(2)
        for cut in range(_BINS - 1):
            c, (u, ux, v, vx, vxx) = cuts[j, cut], sums[cut + 1]
            hinge = (ux - c * u, vx - c * v, vxx - c * vx, vxx - 2 * c * vx + c * c * v)
            for kind, (own_score, level, tilt, square) in enumerate((hinge, (u, v, vx, v))):
                centred = tilt - centre * level
                rest = square - level**2 / size - centred**2 / spread
                gain = (own_score - level * score / size - centred * line / spread) ** 2 / rest
                if rest > 1e-9 * size and gain > more[kind] * (1 + 1e-9):
                    more[kind], best[j, kind] = gain, cut
        gains[j] = line**2 / spread + more.max()
