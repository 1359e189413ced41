"""Arithmetic and conditions on a table's columns, as in a reward, `terminal` and `where`."""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import OPERATIONS, SYMBOLS, Expression, as_typed, operation, parsed
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.value_labels import each_cell, holds_words, labels_of, number_in

_COMPUTED = re.compile(r"[-+*/<>=(~&|%`]|\b(not|in|is|and|or|if)\b|^\s*\d*\.?\d+\s*$")
# Quoted text comes first, so that nothing within it is taken for a name.
_QUOTED_OR_DOTTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])[^\W\d]\w*(\.\w*)+""")
# The names of the test for a blank in pandas, NumPy, R and Stata, and whether a blank meets it.
_BLANK_TESTS = dict.fromkeys(["blank", "isna", "isnull", "isnan", "is.na", "missing"], True)
_BLANK_TESTS |= dict.fromkeys(["notna", "notnull"], False)


def expression_in(frame: pd.DataFrame, text: str) -> ast.expr | None:
    """None if the text is the name of a column, or can only be meant as one."""
    if matching(frame, text) or not _COMPUTED.search(text):
        return None
    try:
        return parsed(with_quoted_names(text))
    except InputError:
        raise
    except (SyntaxError, ValueError):
        return None


def with_quoted_names(text: str) -> str:
    """With backticks around each name that has a dot in it."""
    return _QUOTED_OR_DOTTED.sub(_with_backticks, text)


def _with_backticks(matched: re.Match[str]) -> str:
    """A dot is part of a column's name, as in R, unless it leads to a function."""
    name, is_called = matched[0], matched.string[matched.end() :].lstrip().startswith("(")
    if matched[1] is None:
        return name
    if not is_called or name in _BLANK_TESTS:
        return f"`{name}`"
    owner, _, function = name.rpartition(".")
    return function if owner in ("np", "pd") else f"`{owner}`.{function}"


def columns_in(frame: pd.DataFrame, *texts: str) -> list[str]:
    """The names that some options use, whether each is a column or an expression."""
    trees = [expression_in(frame, text) or ast.Name(text) for text in texts]
    return [node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)]


def ahead(values: Floats, followed: Bools) -> Floats:
    """Each row's value at the next visit."""
    return np.where(followed, np.roll(values, -1), np.nan)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """`role` names the option in messages. Only with `followed` can it look at the next visit.

    Unless it is `strict`, a label may be one that the table lacks, as in one part of a cohort.
    """

    frame: pd.DataFrame
    role: str
    followed: Bools | None = None
    strict: bool = True
    date_order: str | None = None

    def value(self, node: ast.expr) -> Floats:
        """The expression's number in each row, or NaN."""
        return np.broadcast_to(self._numbers(node), len(self.frame)).astype(np.float64)

    def truth(self, node: ast.expr) -> Floats:
        """1, 0, or NaN where a blank leaves it unknown."""
        values = self.value(node)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise InputError(f"{self.role} must be true or false; {ast.unparse(node)} is a number")
        return values

    def _numbers(self, node: ast.expr) -> Any:
        """A number for each row, or one for all. Dates and lengths of time count in days."""
        for by_code in (_compared_by_code, _recoded_by_hand):
            if (codes := by_code(self.frame, node)) is not None:
                return Evaluator(codes, self.role, self.followed).value(node)
        match node:
            case ast.Name(name):
                if (column := column_of(self.frame, name)).dtype.kind == "m":
                    return dates.days_lasting(column)
                days = None if holds_words(column) else dates.dates_in(column, self.date_order)
                return as_typed(columns.numbers(column)) if days is None else days
            case ast.Call(ast.Name("next"), [inner], []) if self.followed is not None:
                return ahead(self.value(inner), self.followed)
            case ast.Call(ast.Name(test), [x], []) | ast.Call(ast.Attribute(x, test), [], []):
                if test in _BLANK_TESTS:
                    return 1.0 * (self._is_blank(x) == _BLANK_TESTS[test])
            case ast.IfExp(test, yes, no):
                truth = self.truth(test)
                chosen = np.where(truth == 1, self.value(yes), self.value(no))
                return np.where(np.isnan(truth), np.nan, chosen)
            case ast.BinOp(left, ast.Sub() as op, right) | ast.Compare(left, [op], [right]):
                if (symbol := SYMBOLS.get(type(op))) and (sides := self._as_dates(left, right)):
                    return _worked_out([symbol, *(["number", x] for x in sides)])
                match op, right:
                    case ast.Is() | ast.IsNot(), ast.Constant(None):
                        return 1.0 * (self._is_blank(left) == isinstance(op, ast.Is))
                    case ast.Eq() | ast.NotEq(), ast.Constant(str() as label):
                        same = self._is(left, label)
                        return same if isinstance(op, ast.Eq) else 1 - same
                    case ast.In() | ast.NotIn(), ast.List(items) | ast.Tuple(items) if items:
                        each = [self.value(ast.Compare(left, [ast.Eq()], [x])) for x in items]
                        return np.max(each, 0) if isinstance(op, ast.In) else 1 - np.max(each, 0)
        if expression := operation(node, lambda x: ["number", self._numbers(x)]):
            return _worked_out(expression)
        also = "" if self.followed is None else "next(column), "
        raise InputError(
            f"{self.role} cannot hold {ast.unparse(node)}; it takes columns, {also}"
            "+ - * / **, comparisons, blank(column), dates such as '2024-03-31' and "
            "elementary functions. Put backticks around an odd name"
        )

    def _is_blank(self, node: ast.expr) -> Bools:
        if isinstance(node, ast.Name):
            return columns.blanks(column_of(self.frame, node.id))
        return np.isnan(self.value(node))

    def _as_dates(self, *sides: ast.expr) -> list[Any] | None:
        """The days of both sides, if a quoted date or a number such as 20240331 stands on one."""
        days = [*map(self._spelt_days, sides)]
        if not (dated := [side for side, x in zip(sides, days, strict=True) if x is not None]):
            return None
        has_quoted = any(isinstance(x, ast.Constant) and isinstance(x.value, str) for x in dated)
        for j, side in enumerate(sides):
            if days[j] is None and isinstance(side, ast.Name):
                days[j] = dates.dates_in(column := column_of(self.frame, side.id), self.date_order)
                if days[j] is None and columns.blanks(column).all():
                    days[j] = np.full(len(column), np.nan)
            elif days[j] is None and has_quoted and not isinstance(side, ast.Constant):
                days[j] = self.value(side)
        return None if any(x is None for x in days) else days

    def _spelt_days(self, node: ast.expr) -> Floats | None:
        """Those of a quoted date, or of numbers such as 20240331."""
        match node:
            case ast.Constant(str(text)):
                days = dates.parsed_days(pd.Series([text], name=self.role), self.date_order)
                return None if np.isnan(days).any() else days
            case ast.Constant(int(number)):
                return dates.packed_days(np.array([number], np.float64))
            case ast.Name(name):
                numbers = columns.plain_numbers(column_of(self.frame, name))
                return None if numbers is None else dates.packed_days(numbers)
        return None

    def _is(self, node: ast.expr, label: str) -> Floats:
        match node:
            case ast.Call(ast.Name("next"), [inner], []) if self.followed is not None:
                return ahead(self._is(inner, label), self.followed)
            case ast.Name(name):
                column = column_of(self.frame, name)
                codes, labels = columns.labels(column, known=[label])
                place = columns.position_of(label, labels)
                if _is_a_label(column, label) or place >= 0 or not self.strict:
                    # In a condition, a blank flag is simply not "Y".
                    blank = np.nan if self.followed is not None or self.role == "terminal" else 0
                    return np.where(codes < 0, blank, codes == place)
        raise InputError(f"in {self.role}, {ast.unparse(node)} never holds {label!r}")


def _worked_out(expression: Expression) -> Any:
    name, *parts = expression
    if name == "number":
        return parts[0]
    values = [*map(_worked_out, parts)]
    with np.errstate(all="ignore"):
        # A comparison with a blank is unknown, and not false.
        result = np.where(np.isnan(sum(values)), np.nan, OPERATIONS[name](*values))
    # But one true side settles an "or", and one false side an "and".
    if name in ("or", "and"):
        settled = float(name == "or")
        result = np.where((values[0] == settled) | (values[1] == settled), settled, result)
    return result


def _compared_by_code(frame: pd.DataFrame, comparison: ast.expr) -> pd.DataFrame | None:
    """A table of a column's codes, if a column with value labels is compared with numbers alone."""
    if not isinstance(comparison, ast.Compare):
        return None
    names, numbers = [], []
    for side in (comparison.left, *comparison.comparators):
        while isinstance(side, ast.Call) and ast.unparse(side.func) == "next" and side.args:
            side = side.args[0]
        match side:
            case ast.Name(name) if matching(frame, name):
                names.append(name)
            case ast.Constant(x) | ast.UnaryOp(_, ast.Constant(x)) if type(x) in (int, float):
                numbers.append(x)
    is_with_numbers = len(names) == 1 and len(numbers) == len(comparison.comparators)
    if not is_with_numbers or (labels := labels_of(column := column_of(frame, names[0]))) is None:
        return None
    if "" in labels.codes.values():
        raise InputError(f"the codes of {column.name!r} differ between stages; compare its labels")
    if None in map(number_in, labels.codes.values()):
        return None
    if labels.is_yes_or_no and 0 in numbers and "0" not in labels.codes.values():
        problem = f"{ast.unparse(comparison)} compares the codes of {column.name!r}"
        raise InputError(f"{problem}, and 0 is none of them: {labels.legend()}")
    return each_cell(column, labels.code).to_frame()


def _recoded_by_hand(frame: pd.DataFrame, difference: ast.expr) -> pd.DataFrame | None:
    """A table of a column's codes, if `2 - better` or `better - 1` turns those into 1 and 0."""
    match difference:
        case ast.BinOp(ast.Constant(2), ast.Sub(), x) | ast.BinOp(x, ast.Sub(), ast.Constant(1)):
            match x:
                case ast.Name(name) | ast.Call(ast.Name("next"), [ast.Name(name)], []):
                    labels = labels_of(column := column_of(frame, name))
                    if labels and labels.is_yes_or_no and {*labels.codes.values()} == {"1", "2"}:
                        return each_cell(column, labels.code).to_frame()
    return None


def _is_a_label(column: pd.Series, text: str) -> bool:
    """Whether the file knows the word or the code, though no row may hold it."""
    if (labels := labels_of(column)) is None:
        return False
    if columns.position_of(text, labels.blank) >= 0:
        problem = f"{text!r} means no answer, so it is blank in column {column.name!r}"
        raise InputError(f"{problem}; a condition can test blank({column.name})")
    return columns.position_of(text, [*labels.codes, *labels.codes.values()]) >= 0
