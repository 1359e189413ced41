"""The factors that features are products of.

A factor has `width` columns, of which only a few are nonzero in a row. `local` returns those
few: their positions and values, each of shape (rows, few). NaN values mean "undefined here".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.base.lookup import hats, narrow
from offline_ggq.features.expressions import Expression, Pairs, evaluate
from offline_ggq.features.forests import Forests
from offline_ggq.features.ramps import Ramps

Local = tuple[Ints, Floats]


@dataclass(frozen=True, eq=False)
class Values:
    """A column for each expression."""

    expressions: list[Expression]

    @property
    def width(self) -> int:
        return len(self.expressions)

    def local(self, pairs: Pairs) -> Local:
        values = np.array([evaluate(expression, pairs) for expression in self.expressions]).T
        return np.broadcast_to(np.arange(self.width), values.shape), values


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines of one expression, held constant past the first and the last knot."""

    expressions: list[Expression]
    knots: list[float]
    degree: int

    @property
    def width(self) -> int:
        return len(self.knots) + self.degree - 1

    def local(self, pairs: Pairs) -> Local:
        x = evaluate(self.expressions[0], pairs)
        if self.degree == 1 and len(set(self.knots)) == len(self.knots) > 1:
            places, shares = hats(np.array(self.knots, float), x.copy())
            return places.T, shares.T
        # Imported here because it is slow to load, and automatic terms never need it.
        from scipy.interpolate import BSpline

        low, high = self.knots[0], self.knots[-1]
        padded = np.pad(np.array(self.knots, float), self.degree, mode="edge")
        inside = np.clip(np.nan_to_num(x, nan=low), low, high)
        # Extrapolation never happens; allowing it skips a slow check of the bounds.
        matrix = BSpline.design_matrix(inside, padded, self.degree, extrapolate=True)
        values = matrix.data.reshape(len(x), -1)
        values[~np.isfinite(x)] = np.nan
        return matrix.indices.reshape(len(x), -1).astype(np.intp), values


@dataclass(frozen=True, eq=False)
class Indicator:
    """A column for each listed combination of some expressions' values.

    Any other combination is undefined if `strict`, and otherwise has all columns 0.
    """

    expressions: list[Expression]
    levels: list[list[float]]
    strict: bool = False

    @classmethod
    def of(cls, expressions: list[Expression], pairs: Pairs, strict: bool = False) -> "Indicator":
        """The indicator of the combinations that occur in `pairs`."""
        levels, _ = group([evaluate(expression, pairs) for expression in expressions])
        return cls(expressions, levels.tolist(), strict)

    @property
    def width(self) -> int:
        return len(self.levels)

    def find(self, pairs: Pairs) -> Ints:
        """The position of each row's combination, or -1."""
        codes = np.zeros(len(pairs), np.intp)
        if not self.levels:
            return codes - 1
        stages, positions = self._lookup
        for expression, (values, prefixes) in zip(self.expressions, stages, strict=True):
            narrow(codes, evaluate(expression, pairs).copy(), values, prefixes)
        return np.asarray(positions[codes])

    def local(self, pairs: Pairs) -> Local:
        positions = self.find(pairs)[:, None]
        return positions.clip(min=0), np.where(positions >= 0, 1.0, np.nan if self.strict else 0.0)

    @cached_property
    def _lookup(self) -> tuple[list[tuple[Floats, Floats]], Ints]:
        """For each expression, its values and the codes of the combinations so far."""
        codes, stages = np.zeros(self.width, np.intp), []
        for column in np.array(self.levels, float).T:
            values, digit = np.unique(column, return_inverse=True)
            prefixes, codes = np.unique(codes * len(values) + digit, return_inverse=True)
            stages.append((values, prefixes.astype(np.float64)))
        return stages, np.append(np.argsort(codes), -1)


Factor = Values | Spline | Indicator | Forests | Ramps
FACTORS: dict[str, Any] = {
    "values": Values,
    "spline": Spline,
    "indicator": Indicator,
    "forests": Forests,
    "ramps": Ramps,
}
