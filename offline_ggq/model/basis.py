"""φ(s, a): blocks of terms, as every built-in kind of features is, or a function of the user."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from offline_ggq.base.arrays import Bools, Sparse, batches
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.model.expressions import Pairs, leaves
from offline_ggq.model.factors import Factor, Indicator, Products
from offline_ggq.tables.alignment import in_order_of

FeatureMap = Callable[[pd.DataFrame, Any], Any]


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

    def reads(self, column: int) -> bool:
        """Whether any feature may depend on a state column."""
        return any(
            ["state", column] in leaves(expression)
            for block in self.blocks
            for factor in (block.gate, *(f for term in block.terms for f in term.factors))
            if factor is not None
            for expression in factor.expressions
        )

    def design(self, pairs: Pairs) -> Design:
        """The features of some pairs."""
        if recurring := pairs.states.recurring(pairs.actions):
            (matrix, defined), kinds = self.design(pairs[recurring[0]]), recurring[1]
            return Design(matrix[kinds], defined[kinds])
        parts, used = [], 0
        counts = np.zeros(len(pairs), np.intp)
        for block in self.blocks:
            kept = np.array([x is not None for term in block.terms for x in term.names], bool)
            numbering, used = np.where(kept, used + kept.cumsum() - 1, -1), used + int(kept.sum())
            inside = (
                np.full(len(pairs), True) if block.gate is None else block.gate.find(pairs) >= 0
            )
            if len(rows := np.flatnonzero(inside)) and block.terms:
                some = pairs if len(rows) == len(pairs) else pairs[rows]
                factors = dict.fromkeys(factor for term in block.terms for factor in term.factors)
                locals_ = {factor: factor.local(some) for factor in factors}
                products = Products([term.factors for term in block.terms], locals_, len(rows))
                parts.append((rows, counts[rows], products, numbering))
                counts[rows] += products.count
        starts = np.append(0, counts.cumsum())
        data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
        defined = counts > 0
        for rows, earlier, products, numbering in parts:
            defined[rows] &= products.write(starts[rows] + earlier, numbering, indices, data)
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
