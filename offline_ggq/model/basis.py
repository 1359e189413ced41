"""φ(s, a): blocks of terms, as every built-in kind of features is, or a function of the user.

A *term* is a product of factors. A *factor* has `width` columns, of which only a few are nonzero in
a row. `local` returns those few: their positions and values, each of shape (rows, few). NaN values
mean "undefined here".

    term(s, a) = factor₁(s, a) ⊗ factor₂(s, a) ⊗ ...
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches, group
from offline_ggq.base.errors import InputError
from offline_ggq.base.lookup import hats, narrow
from offline_ggq.data.schema import Schema
from offline_ggq.model import stored
from offline_ggq.model.ensembles import ActionRamps, Forests, Ramps, inputs_at
from offline_ggq.model.expressions import ACTION, Expression, Pairs, evaluate, input_schema
from offline_ggq.model.stored import Bounds, Scope, Stored, demand
from offline_ggq.tables.headers import in_order_of

Local = tuple[Ints, Floats]
FeatureMap = Callable[[pd.DataFrame, Any], Any]


class Values(Stored, kind="values"):
    """A column for each expression."""

    expressions: Annotated[list[Expression], Bounds(min_length=1)]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.expressions)

    def local(self, pairs: Pairs) -> Local:
        """The positions and the values of the nonzero columns in each row."""
        values = inputs_at(self.expressions, pairs).T
        return np.broadcast_to(np.arange(self.width), values.shape), values


class Spline(Stored, kind="spline"):
    """B-splines of one expression, held constant past the first and the last knot."""

    expressions: Annotated[list[Expression], Bounds(min_length=1, max_length=1)]
    knots: Annotated[list[float], Bounds(min_length=2), stored.in_order]
    degree: Annotated[int, Bounds(ge=0)]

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


class Indicator(Stored, kind="indicator"):
    """A column for each listed combination of some expressions' values.

    Any other combination is undefined if `strict`, and otherwise has all columns 0.
    """

    expressions: list[Expression]
    levels: list[Annotated[list[float], stored.one_for_each("expressions")]]
    strict: bool = False

    def check(self, scope: Scope) -> None:
        demand(len({*map(tuple, self.levels)}) == len(self.levels), ".levels has one listed twice")
        schema = input_schema(scope)
        for place, expression in enumerate(self.expressions):
            name = schema.state_names[expression[1]] if expression[0] == "state" else ""
            if labels := schema.actions if expression == ACTION else schema.levels.get(name):
                is_known = {cell[place] for cell in self.levels} <= {*range(len(labels))}
                demand(is_known, ".levels: a cell has a label or an action that the model lacks")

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


class Term(NamedTuple):
    """All products of one column from each factor, the last factor varying fastest.

    `names` has an entry for each product, with None for those left out. No factors give 1.
    """

    factors: list[Factor]
    names: list[str | None]


class Block(NamedTuple):
    """Terms that are zero outside the rows that the gate lists."""

    terms: list[Term]
    gate: Indicator | None = None

    def local(self, pairs: Pairs) -> Local:
        """As a factor's, for all the products of all its terms. The gate plays no part."""
        # Terms share factors, and each is worked out once.
        local, parts, first = cache(lambda factor: factor.local(pairs)), [], 0
        for term in self.terms:
            # With a column for each pair, NumPy's inner loops are long.
            positions, values = np.zeros((1, len(pairs)), np.intp), np.ones((1, len(pairs)))
            for factor in term.factors:
                places, sizes = local(factor)
                positions = (positions[:, None] * factor.width + places.T).reshape(-1, len(pairs))
                values = (values[:, None] * sizes.T).reshape(-1, len(pairs))
            parts.append((first + positions, values))
            first += len(term.names)
        return np.vstack([x for x, _ in parts]).T, np.vstack([x for _, x in parts]).T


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
    def factors(self) -> list[Factor]:
        """Each gate and each factor once, in the order of first use."""
        used: list[Factor | None] = []
        for block in self.blocks:
            used += [block.gate, *(factor for term in block.terms for factor in term.factors)]
        return [factor for factor in dict.fromkeys(used) if factor]

    @property
    def expressions(self) -> list[Expression]:
        """All that the gates and the factors read."""
        return [x for factor in self.factors for x in factor.expressions]

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""
        if recurring := pairs.states.recurring(pairs.actions):
            (matrix, defined), kinds = self.design(pairs[recurring[0]]), recurring[1]
            return Design(matrix[kinds], defined[kinds])
        parts, kept = [], list[bool]()
        counts, everyone = np.zeros(len(pairs), np.intp), np.arange(len(pairs))
        for block in self.blocks:
            rows = np.flatnonzero(block.gate.find(pairs) >= 0) if block.gate else everyone
            if len(rows) and block.terms:
                positions, values = block.local(pairs if len(rows) == len(pairs) else pairs[rows])
                parts.append((rows, counts[rows], len(kept) + positions, values))
                counts[rows] += values.shape[1]
            kept += [name is not None for term in block.terms for name in term.names]
        starts = np.append(0, counts.cumsum())
        data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
        for rows, earlier, positions, values in parts:
            slots = np.add.outer(starts[rows] + earlier, np.arange(values.shape[1]))
            indices[slots], data[slots] = positions, values
        matrix = sparse.csr_array((data, indices, starts), shape=(len(pairs), len(kept)))
        is_finite = np.isfinite(matrix @ np.ones(len(kept)))
        if not is_finite.all():
            matrix.data[np.repeat(~is_finite, counts)] = 0
        matrix.eliminate_zeros()
        return Design(matrix if all(kept) else matrix[:, kept], is_finite & (counts > 0))


@dataclass(frozen=True, eq=False)
class CustomBasis:
    """Calls `function(states, actions)`, with a DataFrame and an array of action labels."""

    function: FeatureMap
    schema: Schema
    names: list[str]

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""
        parts = [sparse.csr_array((0, len(self.names)))]
        # The map may return dense rows, so it sees only so many at a time.
        for rows in batches(len(pairs)):
            matrix, names = call_feature_map(self.function, self.schema, pairs[rows])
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


# ---- How a file lays them out ----


class _Term(Stored):
    factors: list[Annotated[int, stored.position_among("factors")]]
    names: list[str | None]


class _Block(Stored):
    gate: Annotated[int, stored.position_among("factors")] | None
    terms: list[_Term]


class _Blocks(Stored, builds=BlockBasis, kind="blocks"):
    """Terms share factors, so each is stored once and named by its position."""

    factors: list[Factor]
    blocks: list[_Block]

    def build(self, scope: Scope) -> BlockBasis:
        blocks = []
        for number, block in enumerate(self.blocks):
            gate: Any = None if block.gate is None else self.factors[block.gate]
            demand(isinstance(gate, Indicator | None), f".blocks.{number}.gate is no indicator")
            terms = [Term([self.factors[j] for j in x.factors], x.names) for x in block.terms]
            for place, term in enumerate(terms):
                fits = math.prod(factor.width for factor in term.factors) == len(term.names)
                demand(fits, f".blocks.{number}.terms.{place}.names does not match its factors")
            blocks.append(Block(terms, gate))
        return BlockBasis(blocks)

    @classmethod
    def values_of(cls, thing: BlockBasis) -> dict[str, Any]:
        factors = {factor: place for place, factor in enumerate(thing.factors)}
        blocks = []
        for block in thing.blocks:
            terms = [_Term([factors[x] for x in term.factors], term.names) for term in block.terms]
            blocks.append(_Block(factors[block.gate] if block.gate else None, terms))
        return {"factors": [*factors], "blocks": blocks}


class _Custom(Stored, builds=CustomBasis, kind="custom"):
    names: list[str]

    def build(self, scope: Scope) -> CustomBasis:
        return CustomBasis(scope.feature_map, scope.schema, self.names)
