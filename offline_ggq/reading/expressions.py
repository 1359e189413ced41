"""Arithmetic and conditions on a table's columns, as in a reward, `terminal` and `where`."""

import ast
import re

import numpy as np
import pandas as pd

from offline_ggq.base import arithmetic
from offline_ggq.base.arithmetic import Expression
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.value_labels import codes_behind


def expression_in(frame: pd.DataFrame, text: str) -> ast.expr | None:
    """None if the text is the name of a column, or can only be meant as one."""
    if matching(frame, text) or not re.search(r"[-+*/<>=(~&|]|\b(not|in|and|or)\b", text):
        return None
    try:
        return arithmetic.parsed(text)
    except InputError:
        raise
    except (SyntaxError, ValueError):
        return None


def columns_in(frame: pd.DataFrame, text: str) -> list[str]:
    if (tree := expression_in(frame, text)) is None:
        return [text]
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]


def ahead(values: Floats, followed: Bools) -> Floats:
    """Each row's value at the next visit."""
    return np.where(followed, np.roll(values, -1), np.nan)


class Evaluator:
    """`role` names the option in messages. Only with `followed` can it look at the next visit.

    Unless it is `strict`, a label may be one that the table lacks, as in one part of a cohort.
    """

    def __init__(
        self, frame: pd.DataFrame, role: str, followed: Bools | None = None, *, strict: bool = True
    ) -> None:
        self._frame, self._role, self._followed, self._strict = frame, role, followed, strict

    def value(self, node: ast.expr) -> Floats:
        return np.broadcast_to(self._reduced(node)[1], len(self._frame)).astype(np.float64)

    def truth(self, node: ast.expr) -> Floats:
        """1, 0, or NaN where a blank leaves it unknown."""
        values = self.value(node)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise InputError(f"{self._role} must be true or false; {ast.unparse(node)} is a number")
        return values

    def _reduced(self, node: ast.expr) -> Expression:
        """Every part is worked out at once, to ["number", values]."""
        match node:
            case ast.Name(name):
                column = column_of(self._frame, name)
                stored = codes_behind(column)
                return ["number", columns.numbers(column) if stored is None else stored]
            case ast.Call(ast.Name("next"), [inner], []) if self._followed is not None:
                return ["number", ahead(self.value(inner), self._followed)]
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as label)]):
                same = self._is(left, label)
                return ["number", same if isinstance(op, ast.Eq) else 1 - same]
            case ast.Compare(
                left, [ast.In() | ast.NotIn() as op], [ast.List(items) | ast.Tuple(items)]
            ) if items:
                among = np.max(
                    [self.value(ast.Compare(left, [ast.Eq()], [x])) for x in items], axis=0
                )
                return ["number", among if isinstance(op, ast.In) else 1 - among]
        if (found := arithmetic.operation(node, self._reduced)) is None:
            also = "next(column), " * (self._followed is not None)
            raise InputError(
                f"{self._role} cannot hold {ast.unparse(node)}; it takes columns, {also}"
                "+ - * / **, comparisons and elementary functions"
            )
        return _worked_out(found)

    def _is(self, node: ast.expr, label: str) -> Floats:
        match node:
            case ast.Call(ast.Name("next"), [inner], []) if self._followed is not None:
                return ahead(self._is(inner, label), self._followed)
            case ast.Name(name):
                codes, labels = columns.labels(column_of(self._frame, name))
                place = columns.position_of(label, labels)
                if place >= 0 or not self._strict:
                    # In a condition, a blank flag is simply not "Y".
                    blank = np.nan if self._followed is not None or self._role == "terminal" else 0
                    return np.where(codes < 0, blank, codes == place)
        raise InputError(f"in {self._role}, {ast.unparse(node)} never holds {label!r}")


def _worked_out(expression: Expression) -> Expression:
    name, *parts = expression
    if name == "number":
        return expression
    values = [_worked_out(part)[1] for part in parts]
    with np.errstate(all="ignore"):
        # A comparison with a blank is unknown, and not false.
        result = np.where(np.isnan(sum(values)), np.nan, arithmetic.OPERATIONS[name](*values))
    # But one true side settles an "or", and one false side an "and".
    if name in ("or", "and"):
        settled = float(name == "or")
        result = np.where((values[0] == settled) | (values[1] == settled), settled, result)
    return ["number", result]
