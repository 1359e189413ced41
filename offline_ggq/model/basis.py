"""φ(s, a): blocks of terms, as every built-in kind of features is, or a function of the user.

A *term* is a product of factors. A *factor* has `width` columns, of which only a few are nonzero in
a row. `local` returns those few: their positions and values, each of shape (rows, few). NaN values
mean "undefined here".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches, group
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError
from offline_ggq.base.lookup import hats, narrow
from offline_ggq.data.schema import Schema
from offline_ggq.model.ensembles import ActionRamps, Forests, Ramps, inputs_at
from offline_ggq.model.expressions import Expression, Pairs, evaluate, leaves
from offline_ggq.tables.headers import in_order_of

Local = tuple[Ints, Floats]
# The products of this many rows stay in the processor's first cache. Chosen by timing.
_ROWS_IN_CACHE = 24
FeatureMap = Callable[[pd.DataFrame, Any], Any]


@dataclass(frozen=True, eq=False)
class Values:
    """A column for each expression."""

    expressions: list[Expression]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.expressions)

    def local(self, pairs: Pairs) -> Local:
        """The positions and the values of the nonzero columns in each row."""
        values = inputs_at(self.expressions, pairs).T
        return np.broadcast_to(np.arange(self.width), values.shape), values


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines of one expression, held constant past the first and the last knot."""

    expressions: list[Expression]
    knots: list[float]
    degree: int

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.knots) + self.degree - 1

    def local(self, pairs: Pairs) -> Local:
        """The positions and the values of the nonzero columns in each row."""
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
        """The number of columns."""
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
        """The positions and the values of the nonzero columns in each row."""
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


Factor = Values | Spline | Indicator | Forests | Ramps | ActionRamps
# The products in a row: each one's first position, and its first step. A step is a source and its
# stride. The last two arrays have a row for each source, with its positions and with its values.
_Plan = tuple[Ints, Ints, Ints, Ints, Floats]


def _plan_of(terms: list[list[Factor]], pairs: Pairs) -> _Plan:
    """For each term, every product of one nonzero column from each of its factors."""
    sources: dict[Factor, range] = {}
    where: list[Ints] = []
    what: list[Floats] = []
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        positions, values = factor.local(pairs)
        sources[factor] = range(len(what), len(what) + values.shape[1])
        where.extend(positions.T)
        what.extend(values.T)
    offsets, starts, steps, width = [], [0], [], 0
    for term in terms:
        strides = [math.prod(f.width for f in term[i + 1 :]) for i in range(len(term))]
        for picked in product(*(sources[factor] for factor in term)):
            steps += list(zip(picked, strides, strict=True))
            offsets.append(width)
            starts.append(len(steps))
        width += math.prod(factor.width for factor in term)
    columns = np.array(where, np.intp, ndmin=2), np.array(what, np.float64, ndmin=2)
    return np.array(offsets), np.array(starts), np.array(steps, np.intp).reshape(-1, 2), *columns


@compiled()
def _write(plan: _Plan, slots: Ints, numbering: Ints, indices: Ints, data: Floats) -> Bools:
    """Put each row's products from its slot on, and return which rows are finite.

    `numbering` has the final column of each product, or -1 for one that is left out.
    """
    offsets, starts, steps, where, what = plan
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


class Design(NamedTuple):
    """A row of features for each pair. Where they are not `defined`, the row is empty."""

    matrix: Sparse
    defined: Bools


class Basis(Protocol):
    """A map from a state and an action to features."""

    @property
    def names(self) -> list[str]:
        """The name of each feature."""

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""

    def reads(self, column: int) -> bool:
        """Whether any feature may depend on a state column."""


@dataclass(frozen=True, eq=False)
class Term:
    """All products of one column from each factor, the last factor varying fastest.

    `names` has an entry for each product, with None for those left out. No factors give 1.
    """

    factors: list[Factor]
    names: list[str | None]


@dataclass(frozen=True, eq=False)
class Block:
    """Terms that are zero outside the rows that the gate lists."""

    terms: list[Term]
    gate: Indicator | None = None


class BlockBasis:
    """The features of all blocks, side by side. A pair that is in no block is undefined."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    @cached_property
    def names(self) -> list[str]:
        """The name of each feature."""
        terms = (term for block in self.blocks for term in block.terms)
        return [name for term in terms for name in term.names if name is not None]

    @property
    def expressions(self) -> list[Expression]:
        """All that the gates and the factors read."""
        gates = [block.gate for block in self.blocks if block.gate]
        factors = [x for block in self.blocks for term in block.terms for x in term.factors]
        return [x for factor in (*gates, *factors) for x in factor.expressions]

    def reads(self, column: int) -> bool:
        """Whether any feature may depend on a state column."""
        return any(["state", column] in leaves(x) for x in self.expressions)

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""
        if recurring := pairs.states.recurring(pairs.actions):
            (matrix, defined), kinds = self.design(pairs[recurring[0]]), recurring[1]
            return Design(matrix[kinds], defined[kinds])
        parts, used = [], 0
        counts, everyone = np.zeros(len(pairs), np.intp), np.arange(len(pairs))
        for block in self.blocks:
            kept = np.array([x is not None for term in block.terms for x in term.names], bool)
            numbering, used = np.where(kept, used + kept.cumsum() - 1, -1), used + int(kept.sum())
            rows = np.flatnonzero(block.gate.find(pairs) >= 0) if block.gate else everyone
            if len(rows) and block.terms:
                some = pairs if len(rows) == len(pairs) else pairs[rows]
                plan = _plan_of([term.factors for term in block.terms], some)
                parts.append((rows, counts[rows], plan, numbering))
                counts[rows] += len(plan[0])
        starts = np.append(0, counts.cumsum())
        data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
        defined = counts > 0
        for rows, earlier, plan, numbering in parts:
            defined[rows] &= _write(plan, starts[rows] + earlier, numbering, indices, data)
        if not defined[counts > 0].all():
            data[np.repeat(~defined, counts)] = 0
        matrix = sparse.csr_array((data, indices, starts), shape=(len(pairs), used))
        matrix.eliminate_zeros()
        return Design(matrix, defined)


class CustomBasis:
    """Calls `function(states, actions)`, with a DataFrame and an array of action labels."""

    def __init__(self, function: FeatureMap, schema: Schema, names: list[str]) -> None:
        self._function = function
        self._schema = schema
        self.names = names

    def reads(self, column: int) -> bool:
        """Always true, since nothing is known of the function."""
        return True

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""
        parts = [sparse.csr_array((0, len(self.names)))]
        # The map may return dense rows, so it sees only so many at a time.
        for rows in batches(len(pairs)):
            matrix, names = call_feature_map(self._function, self._schema, pairs[rows])
            if names != self.names:
                raise InputError(
                    "the feature map must return the same columns at every call: expected "
                    f"{len(self.names)} ({self.names[:3]}...), got {len(names)} ({names[:3]}...)"
                )
            parts.append(matrix)
        return Design(sparse.csr_array(sparse.vstack(parts)), np.ones(len(pairs), bool))


def call_feature_map(
    function: FeatureMap, schema: Schema, pairs: Pairs
) -> tuple[Sparse, list[str]]:
    """The user's features of some pairs, checked, and their names."""
    states = schema.to_frame(pairs.states)
    answer = function(states, schema.action_labels(pairs.actions))
    answer = in_order_of(states, answer, "the feature map's answer")
    try:
        table: Any = answer if sparse.issparse(answer) else np.array(answer, float)
        matrix = sparse.csr_array(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"the feature map must return a table of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.shape[0] != len(pairs) or not matrix.shape[1]:
        raise InputError(
            f"the feature map must return a row of features for each of the {len(pairs)} states; "
            f"got shape {matrix.shape}"
        )
    names = [str(x) for x in getattr(answer, "columns", (f"f{j}" for j in range(matrix.shape[1])))]
    if not (finite := np.isfinite(matrix.data)).all():
        raise InputError(f"feature {names[matrix.indices[finite.argmin()]]!r} is NaN or infinite")
    matrix = matrix.astype(np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, names
