"""φ(s, a) as blocks of terms. Every built-in kind of features is one of these."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from offline_ggq.arrays import Bools, Ints, Sparse
from offline_ggq.data.transitions import Transitions
from offline_ggq.features.expressions import Pairs, leaves
from offline_ggq.features.factors import Factor, Indicator, Local


class Design(NamedTuple):
    """A row of features for each pair. Where they are not ``defined``, the row is empty."""

    matrix: Sparse
    defined: Bools


class Basis(Protocol):
    @property
    def names(self) -> list[str]: ...

    def design(self, pairs: Pairs) -> Design: ...

    def reads(self, column: int) -> bool: ...


@dataclass(frozen=True, eq=False)
class Features:
    """A basis built for some data, with the matrix Λ of its penalty θᵀΛθ, if it has one."""

    basis: Basis
    description: str
    penalty: Sparse | None = None


class Recipe(Protocol):
    def _build(self, data: Transitions) -> Features: ...


@dataclass(frozen=True, eq=False)
class Term:
    """All products of one column from each factor, the last factor varying fastest.

    ``names`` has an entry for each product, with None for those left out. No factors give 1.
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
        terms = (term for block in self.blocks for term in block.terms)
        return [name for term in terms for name in term.names if name is not None]

    def reads(self, column: int) -> bool:
        return any(
            ["state", column] in leaves(expression)
            for block in self.blocks
            for factor in (block.gate, *(f for term in block.terms for f in term.factors))
            if factor is not None
            for expression in factor.expressions
        )

    def design(self, pairs: Pairs) -> Design:
        parts = []
        counts = np.zeros(len(pairs), np.intp)
        undefined = np.zeros(len(pairs), bool)
        for block, numbering in zip(self.blocks, self._numbering, strict=True):
            inside = (
                np.ones(len(pairs), bool) if block.gate is None else block.gate.find(pairs) >= 0
            )
            if len(rows := np.flatnonzero(inside)) and block.terms:
                products = list(_products(block.terms, pairs[rows]))
                columns = np.hstack([n[i] for n, (i, _) in zip(numbering, products, strict=True)])
                values = np.hstack([values for _, values in products])
                undefined[rows] |= ~np.isfinite(values).all(axis=1)
                parts.append((rows, counts[rows], columns, values))
                counts[rows] += columns.shape[1]
        starts = np.append(0, counts.cumsum())
        data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
        for rows, earlier, columns, values in parts:
            slots = (starts[rows] + earlier)[:, None] + np.arange(columns.shape[1])
            data[slots] = np.where((columns < 0) | undefined[rows, None], 0, values)
            indices[slots] = columns.clip(min=0)
        matrix = sparse.csr_array((data, indices, starts), shape=(len(pairs), len(self.names)))
        matrix.eliminate_zeros()
        return Design(matrix, (counts > 0) & ~undefined)

    @cached_property
    def _numbering(self) -> list[list[Ints]]:
        """For each term of each block, the column of each product, or -1."""
        numbering: list[list[Ints]] = []
        used = 0
        for block in self.blocks:
            numbering.append([])
            for term in block.terms:
                kept = np.array([name is not None for name in term.names], dtype=bool)
                numbering[-1].append(np.where(kept, used + kept.cumsum() - 1, -1))
                used += int(kept.sum())
        return numbering


def _products(terms: list[Term], pairs: Pairs) -> Iterator[Local]:
    rows = len(pairs)
    evaluated: dict[Factor, Local] = {}
    for term in terms:
        positions, values = np.zeros((rows, 1), np.intp), np.ones((rows, 1))
        for factor in term.factors:
            if factor not in evaluated:
                evaluated[factor] = factor.local(pairs)
            where, what = evaluated[factor]
            positions = (positions[:, :, None] * factor.width + where[:, None]).reshape(rows, -1)
            with np.errstate(all="ignore"):
                values = (values[:, :, None] * what[:, None]).reshape(rows, -1)
        yield positions, values
