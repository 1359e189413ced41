"""Features that the user writes: a model formula, or a function.

    φ(s, a) = [x(s, a) if s has a choice; then, for each action b, x(s, b) if b is forced]

Here x is the formula's row. Forced visits get copies of their own, so that they cannot distort the
comparison of actions. Each factor, such as `log(dose)` or `bs(age, df=5)`, is read without being
run. Categories are coded as formulaic codes them.
"""

import ast
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base import arithmetic
from offline_ggq.base.arrays import Floats, batches
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.bases import Features
from offline_ggq.model import basis
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Spline, Term, Values
from offline_ggq.tables.columns import Label, position_of
from offline_ggq.tables.headers import MOST_COLUMNS

_SPECIAL = ("center", "scale", "standardize", "C", "I", "bs", "poly")
_FUNCTIONS = [*_SPECIAL, *(x for x in arithmetic.OPERATIONS if x.isalnum())]


class Categorical(NamedTuple):
    """A factor with a column for each value. Without `labels` those are numbers."""

    expression: ex.Expression
    labels: tuple[Label, ...] | None
    baseline: float | None = None


class Numeric(NamedTuple):
    """Functions of a number, with a suffix for each column's name. None drops the column."""

    expression: ex.Expression
    factor: Values | Spline
    suffixes: list[str | None]


class FactorReader:
    """Turns the text of a factor into expressions. Scales and knots come from `pairs`."""

    def __init__(self, schema: Schema, pairs: ex.Pairs) -> None:
        self._pairs, self._variables = pairs, dict[str, Categorical]()
        for a, label in enumerate(schema.actions):
            self._variables[f"{ALLOWED}{label}"] = Categorical(["allowed", a], (False, True))
        for j, name in enumerate(schema.state_names):
            self._variables[name] = Categorical(ex.state(j), schema.levels.get(name))
        labels = tuple(str(x) if isinstance(x, tuple) else x for x in schema.actions)
        self._variables[schema.action_name] = Categorical(ex.ACTION, labels, schema.reference)
        for x in schema.treatments if schema.action_columns else ():
            codes = ["decode", x.codes.tolist(), ex.ACTION]
            self._variables[x.name] = Categorical(codes, x.levels, int(x.codes[schema.reference]))

    def name(self, name: str) -> Categorical | Numeric:
        """The factor that a column's name stands for."""
        variable = self._variable(name)
        return variable if variable.labels else self._numeric(variable.expression, name)

    def code(self, text: str) -> Categorical | Numeric:
        """The factor that a call or some arithmetic stands for."""
        node = arithmetic.parsed(text)
        match node:
            case ast.Call(ast.Name("C"), [ast.Name(name)], []):
                return self._variable(name)
            case ast.Call(ast.Name("C"), [inner], []):
                return Categorical(self._checked(self._tree(inner), text)[0], None)
            case ast.Call(ast.Name("bs" | "poly" as kind), [inner, *rest], keywords):
                build: Callable[..., Numeric] = _spline if kind == "bs" else _polynomial
                try:
                    arguments = [ast.literal_eval(argument) for argument in rest]
                    options = {str(k.arg): ast.literal_eval(k.value) for k in keywords}
                    return build(*self._checked(self._tree(inner), text), *arguments, **options)
                except (TypeError, ValueError) as error:
                    raise InputError(f"in the formula, {text}: {error}") from error
        return self._numeric(self._tree(node), text)

    def _variable(self, name: str) -> Categorical:
        if name not in self._variables:
            raise unknown("state or action column, in the formula,", name, self._variables)
        return self._variables[name]

    def _numeric(self, expression: ex.Expression, text: str) -> Numeric:
        return Numeric(expression, Values([self._checked(expression, text)[0]]), [""])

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
                expression, labels, _ = self._variable(name)
                label = ast.literal_eval(node.comparators[0])
                if (code := position_of(label, labels or ())) < 0:
                    raise unknown(f"value of {name!r} called", label, labels or ["only numbers"])
                return [arithmetic.SYMBOLS[type(op)], expression, ex.number(code)]
            case ast.Call(ast.Name(name), [argument], []) if name in _SPECIAL:
                return self._call(name, self._tree(argument))
        if (operation := arithmetic.operation(node, self._tree)) is not None:
            return operation
        raise InputError(
            f"a formula cannot hold {ast.unparse(node)}; it takes arithmetic, comparisons and "
            f"{', '.join(_FUNCTIONS)}. For anything else, add a column or pass a feature map"
        )

    def _call(self, name: str, argument: ex.Expression) -> ex.Expression:
        if name == "I":
            return argument
        if name in ("C", "bs", "poly"):
            raise InputError(f"in a formula, {name}() cannot stand inside another expression")
        expression, values = self._checked(argument, f"the argument of {name}()")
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


def _spline(
    expression: ex.Expression, values: Floats, df: Any = None, knots: Any = None, degree: Any = 3
) -> Numeric:
    """B-splines. The options are whatever literals the formula holds."""
    checked_count("degree", degree)
    if df is not None and knots is not None:
        raise InputError("give df or knots, not both")
    pieces = checked_count("df", degree if df is None else df, least=degree) - degree + 1
    inner = np.quantile(values, np.arange(1, pieces) / pieces) if knots is None else knots
    low, high = values.min(), values.max()
    if low == high:
        raise InputError("the column is constant")
    edges = np.unique([low, *np.clip(inner, low, high), high]).tolist()
    spline = Spline([expression], edges, degree)
    return Numeric(expression, spline, [None, *(f"[{i}]" for i in range(1, spline.width))])


def _polynomial(expression: ex.Expression, values: Floats, degree: int = 1) -> Numeric:
    """Polynomials that are orthonormal over the data."""
    if len(np.unique(values)) <= checked_count("degree", degree):
        raise InputError("the degree must be below the number of distinct values")
    standard = ["/", ["-", expression, ex.number(values.mean())], ex.number(values.std())]
    powers = np.vander((values - values.mean()) / values.std(), degree + 1, increasing=True)
    triangle = np.linalg.qr(powers, mode="r")
    coefficients = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T[1:, ::-1]
    columns: list[ex.Expression] = [["polynomial", row, standard] for row in coefficients.tolist()]
    return Numeric(expression, Values(columns), [f"[{i + 1}]" for i in range(degree)])


# The factors of a term, by their text.
_Parsed = dict[str, Categorical | Numeric]
# The categorical factors of a term, and whether each has a column for its baseline too.
_Coding = dict[str, bool]


def formula_features(text: str, data: Trajectories) -> Features:
    """A copy for the visits with a choice, and one for each action that is ever forced."""
    schema, logged = data.schema, ex.Pairs(data.current, data.actions)
    overall = _parse(text, schema, logged)
    if not any(_on_action(term) for term in overall):
        raise InputError(f"the formula {text!r} leaves out the action, so it cannot compare any")
    pairs = ex.feasible_pairs(data.visited)[0]
    gates = {"": Indicator([ex.HAS_CHOICE], [[1]])}
    for a in np.unique(pairs.actions[~pairs.states.has_choice]).tolist():
        gates[f"forced {schema.actions[a]} | "] = Indicator([ex.HAS_CHOICE, ex.ACTION], [[0, a]])
    blocks = []
    for prefix, gate in gates.items():
        terms, visits = overall, logged[gate.find(logged) >= 0]
        # Each copy places its own knots and centres, unless its visits are too few for that.
        if 1 < len(visits) < len(logged):
            with suppress(InputError):
                terms = _parse(text, schema, visits)
        if prefix:
            # The action is constant here, so arithmetic on it would only repeat other terms.
            terms = [term for term in terms if Numeric not in map(type, _on_action(term))]
        if len(inside := pairs[gate.find(pairs) >= 0]):
            blocks.append(Block(list(_coded(terms, inside, prefix)), gate))
    return Features(BlockBasis(blocks), f"the formula {text}", kind="formula")


def formula_basis(text: str, schema: Schema, pairs: ex.Pairs) -> BlockBasis:
    """One copy of a formula, with its knots and labels from `pairs`."""
    return BlockBasis([Block(list(_coded(_parse(text, schema, pairs), pairs, "")))])


def _parse(text: str, schema: Schema, pairs: ex.Pairs) -> list[_Parsed]:
    # Imported here because it is slow to load, and most fits have no formula.
    import formulaic

    reader = FactorReader(schema, pairs)
    try:
        formula: Any = formulaic.Formula(text)
        if not isinstance(formula, formulaic.SimpleFormula):
            raise InputError(f"a formula has only a right-hand side, such as 'x * a'; got {text!r}")
        readers = {"lookup": reader.name, "python": reader.code}
        terms = ([x for x in term.factors if x.eval_method.value in readers] for term in formula)
        return [{x.expr: readers[x.eval_method.value](x.expr) for x in term} for term in terms]
    except (MemoryError, RecursionError) as error:
        raise InputError("the formula is too long, or nested too deeply") from error
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"cannot read the formula {text!r}: {reason}") from error


def _on_action(term: _Parsed) -> list[Categorical | Numeric]:
    """Its factors that read the action."""
    return [x for x in term.values() if ex.ACTION in ex.leaves(x.expression)]


def _coded(terms: list[_Parsed], pairs: ex.Pairs, prefix: str) -> Iterator[Term]:
    spanned: set[frozenset[str]] = set()
    for term in terms:
        for coding in _codings(term, spanned):
            factors, labels = list[basis.Factor](), list[list[Any]]()
            for text, factor in term.items():
                if isinstance(factor, Numeric):
                    factors.append(factor.factor)
                    labels.append([None if x is None else text + x for x in factor.suffixes])
                elif text in coding:
                    levels = np.unique(ex.evaluate(factor.expression, pairs)).tolist()
                    factors.append(Indicator([factor.expression], [[x] for x in levels], True))
                    labels.append(_level_names(text, factor, levels, coding[text]))
            # A term that is wider than any table is refused before its names are built.
            if (size := math.prod(map(len, labels))) > MOST_COLUMNS:
                raise InputError(f"the term {':'.join(term)} has {size:,} columns; simplify it")
            names = [None if None in x else ":".join(x) or "Intercept" for x in product(*labels)]
            yield Term(factors, [name and prefix + name for name in names])


def _codings(term: _Parsed, spanned: set[frozenset[str]]) -> list[_Coding]:
    """Code a term so that it adds exactly what the earlier terms do not span."""
    numeric = frozenset(text for text, factor in term.items() if isinstance(factor, Numeric))
    categorical = [text for text in term if text not in numeric]
    subsets = [x for size in range(len(categorical) + 1) for x in combinations(categorical, size)]
    codings = [dict.fromkeys(x, False) for x in subsets if numeric.union(x) not in spanned]
    spanned.update(map(numeric.union, subsets))
    while _merge_two(codings):
        pass
    return codings


def _merge_two(codings: list[_Coding]) -> bool:
    """A coding and the same one times a factor without its baseline make that factor with it."""
    for short, long in product(codings, repeat=2):
        for text in long.keys() - short.keys():
            if long == short | {text: False}:
                codings.remove(short)
                long[text] = True
                return True
    return False


def _level_names(text: str, factor: Categorical, values: list[float], full: bool) -> list[Any]:
    """The baseline has a column only if the coding is `full`."""
    baseline = factor.baseline if factor.baseline in values else values[0]
    labels = {x: factor.labels[int(x)] if factor.labels else f"{x:.10g}" for x in values}
    if full:
        return [f"{text}[{label}]" for label in labels.values()]
    return [None if x == baseline else f"{text}[T.{label}]" for x, label in labels.items()]


def custom_features(function: basis.FeatureMap, data: Trajectories) -> Features:
    """The features of a user's own function."""
    pairs = ex.Pairs(data.current, data.actions)
    _, names = basis.call_feature_map(function, data.schema, pairs[next(batches(len(pairs)))])
    custom = basis.CustomBasis(function, data.schema, names)
    # A map that scales by its own batch would give one state different features at each call.
    together, alone = custom.design(pairs[:100]).matrix[:2], custom.design(pairs[:2]).matrix
    if not np.allclose(together.toarray(), alone.toarray(), rtol=1e-4, atol=1e-6):
        raise InputError("the feature map must treat each row alone: fix any scaling beforehand")
    return Features(custom, "a feature map of your own")
