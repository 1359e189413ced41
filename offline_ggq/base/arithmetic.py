"""Arithmetic that users write as text, turned into nested lists and never run as code."""

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError

Expression = list[Any]
# Expressions are worked out by recursion, which Python limits.
_DEEPEST = 200

# For each operator of Python's syntax, its symbol in an expression and what it does.
_OPERATORS: dict[type, tuple[str, np.ufunc]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("**", np.power),
    ast.Mod: ("%", np.mod),
    ast.Eq: ("==", np.equal),
    ast.NotEq: ("!=", np.not_equal),
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
    ast.BitAnd: ("and", np.logical_and),
    ast.BitOr: ("or", np.logical_or),
    ast.Not: ("not", np.logical_not),
}
# These are NumPy's functions of the same names.
_FUNCTIONS = ("abs", "exp", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tanh")

SYMBOLS = {syntax: symbol for syntax, (symbol, _) in _OPERATORS.items()}
OPERATIONS: dict[str, Callable[..., Any]] = dict(_OPERATORS.values()) | {
    name: getattr(np, name) for name in (*_FUNCTIONS, "minimum", "maximum")
}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def as_typed(numbers: Any) -> Floats:
    """Single precision stores 7.3 as 7.3000002, which must not count as above 7.3."""
    values = np.array(numbers, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        is_single = (values.astype(np.float32) == values) & (values % 1 != 0)
    distinct, places = np.unique(values[is_single].astype(np.float32), return_inverse=True)
    values[is_single] = distinct.astype(str).astype(np.float64)[places]
    return values


def equal_as_typed(values: Floats, number: float) -> Bools:
    """As `as_typed(values) == number`, but without a pass over every value's digits."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    survives_single = float(str(single)) == number
    return np.asarray((values == number) | ((values == float(single)) & survives_single))


def arity(name: str) -> int | None:
    """How many operands an operation takes, or None if there is no such operation."""
    return getattr(OPERATIONS.get(name), "nin", None)


def parsed(text: str) -> ast.expr:
    """The syntax tree of ``text``, in which backticks may enclose a name."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = match[1]
        return name

    too_long = f"an expression may be nested at most {_DEEPEST} deep; add a column instead"
    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", stand_in, text.strip()), mode="eval").body
    except (MemoryError, RecursionError) as error:
        raise InputError(too_long) from error
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    # A chain of "and", or of comparisons, is flat here and nested later.
    if level or any(len([*ast.iter_child_nodes(x)]) > _DEEPEST for x in ast.walk(tree)):
        raise InputError(too_long)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def operation(node: ast.expr, part: Callable[[ast.expr], Expression]) -> Expression | None:
    """A number, operator or elementary function, with ``part`` reading its operands; else None."""
    match node:
        case ast.Constant(int() | float() as value):
            return ["number", float(value)]
        case ast.UnaryOp(ast.USub(), operand):
            return ["-", ["number", 0.0], part(operand)]
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ["not", part(operand)]
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in SYMBOLS:
            return [SYMBOLS[type(op)], part(left), part(right)]
        case ast.Compare(left, [first, *ops], [middle, *rest]) if ops:
            head, tail = ast.Compare(left, [first], [middle]), ast.Compare(middle, ops, rest)
            return ["and", part(head), part(tail)]
        case ast.BoolOp(joint, operands):
            word = "and" if isinstance(joint, ast.And) else "or"
            return reduce(lambda a, b: [word, a, b], map(part, operands))
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []):
            if len(arguments) == arity(name):
                return [name, *map(part, arguments)]
    return None
