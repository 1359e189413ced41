"""Reads one factor of a formula, such as `log(dose)` or `bs(age, df=5)`, without running it."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_ggq.base import arithmetic
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Spline, Values
from offline_ggq.tables.columns import ActionLabel, Label, position_of

_SCALERS = ("center", "scale", "standardize")
_SPECIAL = (*_SCALERS, "C", "I", "bs", "poly")
_FUNCTIONS = [*_SPECIAL, *(x for x in arithmetic.OPERATIONS if x.isalnum())]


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
    """Scales and knots are taken from `pairs`, and written into the expressions."""

    def __init__(self, schema: Schema, pairs: ex.Pairs) -> None:
        self._schema = schema
        self._pairs = pairs
        self._variables = {
            f"{ALLOWED}{label}": Categorical(["allowed", a], (False, True))
            for a, label in enumerate(schema.actions)
        }
        for j, name in enumerate(schema.state_names):
            self._variables[name] = Categorical(ex.state(j), schema.levels.get(name))
        self._variables[schema.action_name] = Categorical(
            ex.ACTION, tuple(map(_single, schema.actions)), schema.reference
        )
        for x in schema.treatments if schema.action_columns else ():
            codes = ["decode", x.codes.tolist(), ex.ACTION]
            self._variables[x.name] = Categorical(codes, x.levels, int(x.codes[schema.reference]))

    def name(self, name: str) -> Categorical | Numeric:
        variable = self._variable(name)
        return variable if variable.labels else self._numeric(variable.expression, name)

    def code(self, text: str) -> Categorical | Numeric:
        node = arithmetic.parsed(text)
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

    def _variable(self, name: str) -> Categorical:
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
            case ast.Name(name):
                return self._as_number(name)
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str())]):
                return self._label_test(name, arithmetic.SYMBOLS[type(op)], node.comparators[0])
            case ast.Call(ast.Name(name), [argument], []) if name in _SPECIAL:
                return self._call(name, [self._tree(argument)])
        if (found := arithmetic.operation(node, self._tree)) is not None:
            return found
        raise InputError(
            f"a formula cannot hold {ast.unparse(node)}; it takes arithmetic, comparisons and "
            f"{', '.join(_FUNCTIONS)}. For anything else, add a column or pass a feature map"
        )

    def _call(self, name: str, arguments: list[ex.Expression]) -> ex.Expression:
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
            first = variable.labels[0]
            raise InputError(f"{name!r} holds labels; compare it with one: I({name} == {first!r})")
        return ["decode", [float(label) for label in variable.labels], variable.expression]

    def _label_test(self, name: str, symbol: str, constant: ast.expr) -> ex.Expression:
        variable, label = self._variable(name), ast.literal_eval(constant)
        if (code := position_of(label, variable.labels or ())) < 0:
            raise unknown(f"value of {name!r} called", label, variable.labels or ["only numbers"])
        return [symbol, variable.expression, ex.number(code)]


def _single(label: ActionLabel) -> Label:
    return str(label) if isinstance(label, tuple) else label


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
