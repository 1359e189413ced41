"""Checks that a loaded model's features and cells fit its columns, labels and actions."""

import math
from typing import Any

import numpy as np

from offline_ggq.data.schema import Schema, States
from offline_ggq.model.basis import Basis, BlockBasis
from offline_ggq.model.expressions import ACTION, Expression, Pairs, evaluate
from offline_ggq.model.factors import Factor, Indicator, Spline
from offline_ggq.model.forests import Forests


def trial_pairs(schema: Schema) -> Pairs:
    """Two pairs, with the first and the last of the actions and of each column's labels."""
    last = [len(schema.levels.get(name, [0])) - 1 for name in schema.state_names]
    values = np.array([[0] * len(last), last], np.float64)
    states = States(values, np.ones((2, len(schema.actions)), bool))
    return Pairs(states, np.array([0, len(schema.actions) - 1]))


def check_basis(basis: Basis, schema: Schema) -> None:
    """Compiled code trusts these widths."""
    factors: list[Factor | None] = []
    for block in basis.blocks if isinstance(basis, BlockBasis) else ():
        if any(math.prod(f.width for f in t.factors) != len(t.names) for t in block.terms):
            raise ValueError("a term's names do not match its factors")
        if not isinstance(block.gate, Indicator | None):
            raise ValueError("a block's gate is no list of cells")
        factors += [block.gate, *(f for t in block.terms for f in t.factors)]
    check_factors([*filter(None, dict.fromkeys(factors))], schema)


def check_factors(factors: list[Factor], schema: Schema) -> None:
    pairs = trial_pairs(schema)
    for factor in factors:
        for expression in factor.expressions:
            evaluate(expression, pairs)
            _check_expression(expression, pairs)
        if isinstance(factor, Spline) and min(np.diff(factor.knots)) < 0:
            raise ValueError("a curve's knots are not in order")
        if isinstance(factor, Indicator):
            _check_cells(factor, schema)
        factor.local(pairs)
        if isinstance(factor, Forests):
            _check_forests(factor)


def _check_expression(expression: Expression, pairs: Pairs) -> None:
    """For one that can be evaluated. NumPy takes a negative position, and reads null as NaN."""
    match expression:
        case ["state" | "allowed", position]:
            is_sound = type(position) is int and position >= 0
        case ["number", value]:
            is_sound = _are_numbers([value])
        case ["bin" | "interpolate", cuts, argument]:
            is_sound = _are_numbers(cuts) and cuts == sorted(cuts)
            _check_expression(argument, pairs)
        case ["decode", table, argument]:
            is_sound = _are_numbers(table) and evaluate(argument, pairs).max() < len(table)
            _check_expression(argument, pairs)
        case ["polynomial" | "radial", numbers, argument]:
            is_sound = _are_numbers(numbers) and len(numbers) > 1
            _check_expression(argument, pairs)
        case _:
            is_sound = True
            for argument in expression[1:]:
                _check_expression(argument, pairs)
    if not is_sound:
        raise ValueError(f"an expression of the kind {expression[0]!r} has the wrong numbers")


def _are_numbers(values: list[Any]) -> bool:
    return all(type(x) in (int, float) for x in values)


def _check_cells(cells: Indicator, schema: Schema) -> None:
    if any(len(row) != len(cells.expressions) for row in cells.levels):
        raise ValueError("a cell does not have a value for each of its expressions")
    if len({*map(tuple, cells.levels)}) < len(cells.levels):
        raise ValueError("a cell is listed twice")
    for expression, values in zip(cells.expressions, zip(*cells.levels, strict=True), strict=False):
        name = schema.state_names[expression[1]] if expression[0] == "state" else ""
        labels = schema.actions if expression == ACTION else schema.levels.get(name)
        if labels is not None and not {*values} <= {*range(len(labels))}:
            raise ValueError("a cell has a label or an action that the model lacks")


def _check_forests(forests: Forests) -> None:
    forks = np.flatnonzero(np.array(forests.inputs) >= 0)
    reached = np.concatenate([*forests.roots, forks + 1, np.array(forests.rights)[forks]])
    if not np.array_equal(np.sort(reached), np.arange(len(forests.inputs))):
        raise ValueError("a tree's nodes do not join up")
