"""Reads one factor of a formula, such as ``log(dose)`` or ``bs(age, df=5)``, without running it."""

import ast
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from offline_ggq.arrays import Floats
from offline_ggq.data.columns import Label, position_of
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.errors import InputError, checked_count, unknown
from offline_ggq.features import expressions as ex
from offline_ggq.features.factors import Spline, Values

_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.BitAnd: "and",
    ast.BitOr: "or",
}
_SCALERS = ("center", "scale", "standardize")
_FUNCTIONS = [*_SCALERS, "C", "I", "bs", "poly", *(x for x in ex.OPERATIONS if x.isalnum())]


@dataclass(frozen=True)
class Categorical:
    expression: ex.Expression
    labels: tuple[Label, ...] | None
    baseline: float | None = None


@dataclass(frozen=True)
class Numeric:
    factor: Values | Spline
    suffixes: list[str | None]


class FactorReader:
    """Scales and knots are taken from ``pairs``, and written into the expressions."""

    def __init__(self, schema: Schema, pairs: ex.Pairs) -> None:
        self._schema = schema
        self._pairs = pairs
        self._quoted: dict[str, str] = {}
        self._variables = {
            f"{ALLOWED}{label}": Categorical(["allowed", a], (False, True))
            for a, label in enumerate(schema.actions)
        }
        for j, name in enumerate(schema.state_names):
            self._variables[name] = Categorical(ex.state(j), schema.levels.get(name))
        self._variables[schema.action_name] = Categorical(
            ex.ACTION, schema.actions, schema.reference
        )

    def name(self, name: str) -> Categorical | Numeric:
        variable = self._variable(name)
        return variable if variable.labels else self._numeric(variable.expression, name)

    def code(self, text: str) -> Categorical | Numeric:
        node = ast.parse(re.sub(r"`([^`]*)`", self._quote, text), mode="eval").body
        match node:
            case ast.Call(ast.Name("C"), [ast.Name(name)], []):
                return self._variable(name)
            case ast.Call(ast.Name("C"), [inner], []):
                return Categorical(self._checked(self._tree(inner), text)[0], None)
            case ast.Call(ast.Name("bs" | "poly" as kind), [inner, *rest], keywords):
                build: Any = _spline if kind == "bs" else _polynomial
                try:
                    arguments = [ast.literal_eval(argument) for argument in rest]
                    options = {str(k.arg): ast.literal_eval(k.value) for k in keywords}
                    made: Numeric = build(
                        *self._checked(self._tree(inner), text), *arguments, **options
                    )
                except (TypeError, ValueError) as error:
                    raise InputError(f"in the formula, {text}: {error}") from error
                return made
        return self._numeric(self._tree(node), text)

    def _quote(self, match: re.Match[str]) -> str:
        stand_in = f"_quoted_{len(self._quoted)}"
        self._quoted[stand_in] = match[1]
        return stand_in

    def _variable(self, name: str) -> Categorical:
        name = self._quoted.get(name, name)
        if name not in self._variables:
            raise unknown("state or action column, in the formula,", name, self._variables)
        return self._variables[name]

    def _numeric(self, expression: ex.Expression, text: str) -> Numeric:
        return Numeric(Values([self._checked(expression, text)[0]]), [""])

    def _checked(self, expression: ex.Expression, text: str) -> tuple[ex.Expression, Floats]:
        values = ex.evaluate(expression, self._pairs)
        if not np.isfinite(values).all():
            raise InputError(f"in the formula, {text} is NaN or infinite for some visits")
        return expression, values

    def _tree(self, node: ast.expr) -> ex.Expression:
        match node:
            case ast.Constant(int() | float() as value):
                return ex.number(value)
            case ast.Name(name):
                return self._as_number(name)
            case ast.UnaryOp(ast.USub(), operand):
                return ["-", ex.number(0), self._tree(operand)]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ["not", self._tree(operand)]
            case ast.BinOp(left, op, right) if type(op) in _SYMBOLS:
                return [_SYMBOLS[type(op)], self._tree(left), self._tree(right)]
            case ast.BoolOp(op, operands):
                word = "and" if isinstance(op, ast.And) else "or"
                return reduce(lambda a, b: [word, a, b], map(self._tree, operands))
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str())]):
                return self._label_test(name, _SYMBOLS[type(op)], node.comparators[0])
            case ast.Compare(left, [op], [right]) if type(op) in _SYMBOLS:
                return [_SYMBOLS[type(op)], self._tree(left), self._tree(right)]
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []):
                if name in _FUNCTIONS and len(arguments) == (ex.arity(name) or 1):
                    return self._call(name, [self._tree(argument) for argument in arguments])
        raise InputError(
            f"a formula cannot hold {ast.unparse(node)}; it takes arithmetic, comparisons and "
            f"{', '.join(_FUNCTIONS)}. For anything else, add a column or pass a feature map"
        )

    def _call(self, name: str, arguments: list[ex.Expression]) -> ex.Expression:
        if name in ex.OPERATIONS:
            return [name, *arguments]
        if name == "I":
            return arguments[0]
        if name not in _SCALERS:
            raise InputError(f"in a formula, {name}() cannot stand inside another expression")
        expression, values = self._checked(arguments[0], f"the argument of {name}()")
        spread = {"center": 1.0, "scale": values.std(ddof=1), "standardize": values.std()}[name]
        return ["/", ["-", expression, ex.number(values.mean())], ex.number(spread or 1.0)]

    def _as_number(self, name: str) -> ex.Expression:
        variable = self._variable(name)
        if variable.labels is None:
            return variable.expression
        if any(isinstance(label, str) for label in variable.labels):
            name, first = self._quoted.get(name, name), variable.labels[0]
            raise InputError(f"{name!r} holds labels; compare it with one: I({name} == {first!r})")
        return ["decode", [float(label) for label in variable.labels], variable.expression]

    def _label_test(self, name: str, symbol: str, constant: ast.expr) -> ex.Expression:
        variable, label = self._variable(name), ast.literal_eval(constant)
        if (code := position_of(label, variable.labels or ())) < 0:
            raise unknown(f"value of {name!r} called", label, variable.labels or ["only numbers"])
        return [symbol, variable.expression, ex.number(code)]


def _spline(
    expression: ex.Expression,
    values: Floats,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
) -> Numeric:
    checked_count("degree", degree)
    if df is not None and knots is not None:
        raise InputError("give df or knots, not both")
    pieces = checked_count("df", degree if df is None else df, least=degree) - degree + 1
    inner = np.quantile(values, np.arange(1, pieces) / pieces) if knots is None else knots
    low, high = values.min(), values.max()
    if low == high:
        raise InputError("the column is constant")
    spline = Spline(
        [expression], np.unique([low, *np.clip(inner, low, high), high]).tolist(), degree
    )
    return Numeric(spline, [None, *(f"[{i}]" for i in range(1, spline.width))])


def _polynomial(expression: ex.Expression, values: Floats, degree: int = 1) -> Numeric:
    """Polynomials that are orthonormal over the data."""
    if len(np.unique(values)) <= checked_count("degree", degree):
        raise InputError("the degree must be below the number of distinct values")
    standard = ["/", ["-", expression, ex.number(values.mean())], ex.number(values.std())]
    powers = np.vander((values - values.mean()) / values.std(), degree + 1, increasing=True)
    triangle = np.linalg.qr(powers, mode="r")
    coefficients = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T[1:, ::-1]
    columns: list[ex.Expression] = [["polynomial", row, standard] for row in coefficients.tolist()]
    return Numeric(Values(columns), [f"[{i + 1}]" for i in range(degree)])
