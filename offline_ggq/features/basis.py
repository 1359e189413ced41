"""φ(s, a) as blocks of terms. Every built-in kind of features is one of these."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Sparse
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.expressions import Expression, Pairs, leaves
from offline_ggq.features.factors import Factor, Indicator
from offline_ggq.features.products import Products

# The kinds of Q whose form is searched for, and whose intervals must therefore allow for bias.
AUTOMATIC_KINDS = ("smooth", "trees", "simulated")


class Design(NamedTuple):
    """A row of features for each pair. Where they are not `defined`, the row is empty."""

    matrix: Sparse
    defined: Bools


class Basis(Protocol):
    @property
    def names(self) -> list[str]: ...

    def design(self, pairs: Pairs) -> Design: ...

    def reads(self, column: int) -> bool: ...


class Proposal(NamedTuple):
    """A prior mean for Q: the last feature, whose coefficient is held at 1.

    Attributes:
        pin: The penalty that holds it there.
        unaided: The penalty that the other terms would have had without it.
    """

    pin: Sparse
    unaided: Sparse

    @property
    def pull(self) -> Floats:
        """Λθ₀, for the prior mean θ₀."""
        return np.asarray(self.pin.diagonal())


class Shrinkage(NamedTuple):
    """Matrices Λ of penalties θᵀΛθ.

    Attributes:
        penalty: The one that gives the best rule.
        light: A lighter one, for tests and weights, to which bias matters more than noise.
        bias: The covariance of `penalty @ θ` for a θ of the size that `penalty` expects.
        proposal: If the last feature is a proposed Q, how θ is drawn toward that. `bias` is then
            for the unaided penalty.
    """

    penalty: Sparse
    light: Sparse
    bias: Sparse
    proposal: Proposal | None = None


class Omission(NamedTuple):
    """Something that the features had no room for. Only the `modelled` cells keep support.

    Attributes:
        what: It, in words that follow "the features leave out".
        confounds: Whether a baseline is missing, which can bias the comparison of actions.
        forced: Whether it concerns the visits without a choice, and not those with one.
    """

    modelled: Indicator
    what: str
    confounds: bool
    forced: bool


@dataclass(frozen=True, eq=False)
class Features:
    """A basis built for some data, and how its parameters are shrunk, if they are.

    Attributes:
        grid: For a tabular basis, the expressions whose values make its cells.
        notes: The limits that were reached in building it.
        cautious: Whether a fit sets rarely logged actions aside, unless it is told otherwise.
        kind: The kind of Q, as `fit.kind` gives it.
        modifiers: The columns on which a search thought that the contrasts depend.
    """

    basis: Basis
    description: str
    shrinkage: Shrinkage | None = None
    grid: list[Expression] | None = None
    omissions: tuple[Omission, ...] = ()
    notes: tuple[str, ...] = ()
    cautious: bool = True
    kind: str = "custom"
    modifiers: tuple[int, ...] = ()

    @property
    def is_aided(self) -> bool:
        """Whether a simulator proposed Q."""
        return self.shrinkage is not None and self.shrinkage.proposal is not None

    def _build(self, data: Trajectories) -> "Features":
        return self


class Recipe(Protocol):
    def _build(self, data: Trajectories) -> Features: ...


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
        if found := pairs.states.recurring(pairs.actions):
            (matrix, defined), kinds = self.design(pairs[found[0]]), found[1]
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
