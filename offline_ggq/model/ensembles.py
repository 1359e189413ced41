"""Factors that are sums of many small functions: of regression trees, or of products of ramps.

A *ramp* of an input is 0 at its start, 1 at its end, straight between them and flat beyond. With
other ends it is a straight line, a hinge, a step, a flag, or the opposite of any of those.

    ramp(x) = min(max((x - start) / (end - start), 0), 1)
"""

from collections.abc import Sequence
from dataclasses import field
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, batches, group
from offline_ggq.base.compiling import compiled
from offline_ggq.base.lookup import ROWS_IN_CACHE
from offline_ggq.model import stored
from offline_ggq.model.expressions import Expression, Pairs, evaluate
from offline_ggq.model.stored import Array, Bounds, Scope, Stored, demand


class Forests(Stored, kind="forests"):
    """A column for each forest. The trees read the `expressions`.

    Attributes:
        roots: For each forest, the first node of each of its trees.
        inputs: For each node, the expression that it tests, or -1 for a leaf.
        numbers: For each node, its threshold, or a leaf's value.
        rights: For each node, where a value above the threshold goes. Others go to the next node.
    """

    expressions: list[Expression]
    roots: list[list[Annotated[int, Bounds(ge=0)]]]
    inputs: list[Annotated[int, Bounds(ge=-1)]]
    numbers: Annotated[list[float], stored.one_for_each("inputs")]
    rights: Annotated[list[Annotated[int, Bounds(ge=0)]], stored.one_for_each("inputs")]

    def check(self, scope: Scope) -> None:
        """Compiled code checks no bounds, and would follow a loop for ever."""
        demand(max(self.inputs) < len(self.expressions), ".inputs has one not in expressions")
        forks = np.flatnonzero(np.array(self.inputs) >= 0)
        rights = np.array(self.rights, np.intp)[forks]
        reached = np.sort(np.concatenate([*self.roots, forks + 1, rights]))
        joins_up = (rights > forks).all() and np.array_equal(reached, range(len(self.inputs)))
        demand(joins_up, "the nodes in roots, inputs and rights do not join up")

    @property
    def width(self) -> int:
        """The number of forests."""
        return len(self.roots)

    def local(self, pairs: Pairs) -> tuple[Ints, Floats]:
        """The position and the sum of every forest, for each row."""
        columns = [evaluate(expression, pairs) for expression in self.expressions]
        distinct, codes = group(columns or [np.zeros(len(pairs))])
        values = self.at(distinct)[codes]
        return np.broadcast_to(np.arange(self.width), values.shape), values

    def at(self, table: Floats) -> Floats:
        """Each forest's sum, for rows that hold the values of the expressions."""
        sums, table = np.zeros((self.width, len(table))), np.ascontiguousarray(table)
        for roots, total in zip(self.roots, sums, strict=True):
            _add_trees(table, np.array(roots, np.intp), self._nodes, total)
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
def _add_trees(table: Floats, roots: Ints, nodes: tuple[Ints, Floats, Ints], sums: Floats) -> None:
    inputs, numbers, rights = nodes
    for first in range(0, len(table), ROWS_IN_CACHE):
        for root in roots:
            for row in range(first, min(first + ROWS_IN_CACHE, len(table))):
                node = np.uintp(root)
                while inputs[node] >= 0:
                    above = table[row, np.uintp(inputs[node])] > numbers[node]
                    node = np.uintp(rights[node]) if above else node + np.uintp(1)
                sums[row] += numbers[node]


class Ramp(NamedTuple):
    """The position of an input, and the values of it at which the ramp is 0 and 1."""

    input: Annotated[int, stored.position_among("expressions")]
    start: float
    end: float


_has_slope = stored.require(lambda ramp, _: ramp.start != ramp.end, "a ramp ends where it starts")
_Products = Sequence[Sequence[Annotated[Ramp, _has_slope]]]
# The empty product is 1.
Product = tuple[Ramp, ...]
# Products as arrays: each one's first ramp, each ramp's input, and each ramp's start and end.
_Plan = tuple[Ints, Ints, Floats]
_Weights = Floats | None


class Ramps(Stored, kind="ramps"):
    """One column: the sum of the `products`, each times its coefficient.

    The input of a ramp is a position among the `expressions`.
    """

    expressions: list[Expression]
    products: _Products
    coefficients: Annotated[list[float], stored.one_for_each("products")]
    width = 1

    def local(self, pairs: Pairs) -> tuple[Ints, Floats]:
        """The position and the value of the one column, for each row."""
        return np.zeros((len(pairs), 1), np.intp), self(pairs)[:, None]

    def __call__(self, pairs: Pairs) -> Floats:
        return self.at(inputs_at(self.expressions, pairs))

    def at(self, inputs: Floats) -> Floats:
        """From a row for each expression."""
        sums = np.zeros((1, inputs.shape[1]))
        places, coefficients = np.zeros(len(self.products), np.intp), np.array(self.coefficients)
        _add_products(inputs, self._plan, coefficients, places, None, sums)
        return np.asarray(sums[0])

    @cached_property
    def _plan(self) -> _Plan:
        return _plan_of(self.products)


def inputs_at(expressions: list[Expression], pairs: Pairs) -> Floats:
    """A row for each expression."""
    rows = [evaluate(expression, pairs) for expression in expressions]
    return np.array(rows).reshape(len(expressions), len(pairs))


def products_at(products: _Products, inputs: Floats, weights: _Weights = None) -> Floats:
    """A row for each product, from a row for each input.

    With `weights`, the inputs come in runs, one for each row of those. A run gives its mean of
    the product times the weight.
    """
    count, draws = len(products), 1 if weights is None else weights.shape[1]
    rows, shares = np.zeros((count, inputs.shape[1] // draws)), np.full(count, 1 / draws)
    _add_products(inputs, _plan_of(products), shares, np.arange(count), weights, rows)
    return rows


def _plan_of(products: _Products) -> _Plan:
    ramps = np.array([ramp for product in products for ramp in product], float).reshape(-1, 3)
    firsts = np.cumsum([0, *map(len, products)])
    return firsts, ramps[:, 0].astype(np.intp), np.ascontiguousarray(ramps[:, 1:])


@compiled(fastmath=True)
def _add_products(
    table: Floats, plan: _Plan, coefficients: Floats, places: Ints, weights: _Weights, sums: Floats
) -> None:
    firsts, inputs, ends = plan
    draws = 1 if weights is None else weights.shape[1]
    product = np.empty(max(ROWS_IN_CACHE // draws, 1) * draws)
    for first in range(0, table.shape[1], len(product)):
        count = min(len(product), table.shape[1] - first)
        for term in range(len(coefficients)):
            product[:] = coefficients[term]
            for ramp in range(firsts[term], firsts[term + 1]):
                values, start = table[inputs[ramp], first : first + count], ends[ramp, 0]
                slope = 1 / (ends[ramp, 1] - start)
                for n in range(count):
                    product[n] *= min(max((values[n] - start) * slope, 0.0), 1.0)
            target = sums[places[term], first // draws : (first + count) // draws]
            if weights is None:
                for n in range(count):
                    target[n] += product[n]
            else:
                for n in range(len(target)):
                    total, run = 0.0, weights[first // draws + n]
                    drawn = product[n * draws : (n + 1) * draws]
                    for draw in range(draws):
                        total += drawn[draw] * run[draw]
                    target[n] += total


class ActionRamps(Stored, kind="action ramps"):
    """Some columns, each of which weighs the same `products` in another way for each action.

    Attributes:
        width: The number of columns. It is set from the weights, whose shape a file needs.
        weights: Its axes are the action, the product and the column. After the actions comes one
            more entry, for states without a choice.
    """

    expressions: list[Expression]
    products: _Products
    width: Annotated[int, Bounds(gt=0)] = field(default=0, kw_only=True)
    weights: Annotated[Floats, Array("packed", "actions and forced", "products", "width")]

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", self.weights.shape[2])

    def local(self, pairs: Pairs) -> tuple[Ints, Floats]:
        """The position and the value of every column, for each row."""
        return np.broadcast_to(np.arange(self.width), (len(pairs), self.width)), self(pairs)

    def __call__(self, pairs: Pairs) -> Floats:
        values = np.empty((len(pairs), self.width))
        for rows in batches(len(pairs), 8 * ROWS_IN_CACHE):
            some = pairs[rows]
            inputs = inputs_at(self.expressions, some)
            # A state mostly comes once for each action, and its products are worked out once.
            is_new = np.append(True, np.diff(inputs).any(axis=0))
            terms = products_at(self.products, np.ascontiguousarray(inputs[:, is_new]))
            entries = np.where(some.states.has_choice, some.actions, -1)
            used, places = np.unique(entries, return_inverse=True)
            sums = np.tensordot(terms, self.weights[used], (0, 1))
            values[rows] = sums[is_new.cumsum() - 1, places]
        return values
