"""Arithmetic on a state and an action, written as nested lists.

A model file stores these trees as JSON. Only the operations below exist, so evaluating a tree from
an untrusted file runs none of the file's code.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_ggq.base.arithmetic import COMPARISONS, OPERATIONS, arity, equal_as_typed
from offline_ggq.base.arithmetic import Expression as Expression
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.schema import Schema, States

ACTION: Expression = ["action"]
HAS_CHOICE: Expression = ["has_choice"]

# These take a list of numbers, then one expression.
_TABLE_OPERATIONS: dict[str, Callable[[Floats, Floats], Any]] = {
    "bin": lambda cuts, x: np.searchsorted(cuts, x, side="right"),
    "decode": lambda labels, x: np.append(labels, np.nan)[x.astype(np.intp)],
    "interpolate": lambda knots, x: np.interp(x, knots, np.linspace(0, 1, len(knots))),
    "polynomial": np.polyval,
    "radial": lambda shape, x: np.exp(-0.5 * ((x - shape[0]) / shape[1]) ** 2),
}


@dataclass(frozen=True, eq=False)
class Pairs:
    """States, each with one action."""

    states: States
    actions: Ints

    @classmethod
    def of(cls, states: States) -> "Pairs":
        """For what reads only the state. The action is the first."""
        return cls(states, np.zeros(len(states), np.intp))

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Pairs":
        return Pairs(self.states[rows], self.actions[rows])


def feasible_pairs(states: States, wanted: Bools | None = None) -> tuple[Pairs, Ints]:
    """Each state with each feasible or `wanted` action, and the row that each pair came from."""
    places = np.flatnonzero(states.feasible if wanted is None else wanted)
    rows, actions = np.divmod(places, states.feasible.shape[1])
    return Pairs(states[rows], actions), rows


def state(column: int) -> Expression:
    """The value of the state column at a position."""
    return ["state", column]


def number(value: float) -> Expression:
    """A constant."""
    return ["number", float(value)]


def looked_up(table: list[float], unseen: float, codes: Expression) -> Expression:
    """The entry of each code, or `unseen` for the code -1 of a label that was never logged."""
    return ["decode", [unseen, *table], ["+", codes, number(1)]]


def feasible_set(actions: int) -> list[Expression]:
    """For each of so many actions, whether it is feasible."""
    return [["allowed", action] for action in range(actions)]


def evaluate(expression: Expression, pairs: Pairs) -> Floats:
    """A value for each pair. It is NaN or infinite where the arithmetic is undefined."""
    with np.errstate(all="ignore"):
        values = _value(expression, pairs).view()
    values.flags.writeable = False
    return values if values.shape == (len(pairs),) else np.broadcast_to(values, len(pairs))


def leaves(expression: Expression) -> Iterator[Expression]:
    """The inputs that an expression reads."""
    kind, *arguments = expression
    if kind in OPERATIONS or kind in _TABLE_OPERATIONS:
        for argument in arguments[kind in _TABLE_OPERATIONS :]:
            yield from leaves(argument)
    else:
        yield expression


def _value(expression: Expression, pairs: Pairs) -> Floats:
    result: Any
    match expression:
        case ["number", float() | int() as value]:
            result = value
        case ["state", int() as column]:
            result = pairs.states.values[:, column]
        case ["allowed", int() as action]:
            result = pairs.states.feasible[:, action]
        case ["action"]:
            result = pairs.actions
        case ["has_choice"]:
            result = pairs.states.has_choice
        case [str() as name, list() as table, argument] if name in _TABLE_OPERATIONS:
            result = _TABLE_OPERATIONS[name](np.array(table, float), _value(argument, pairs))
        case [str() as name, ["state", int() as column], ["number", cut]] if name in COMPARISONS:
            values, cut = _value(state(column), pairs), float(cut)
            result = OPERATIONS[name](np.where(equal_as_typed(values, cut), cut, values), cut)
        case [str() as name, *arguments] if len(arguments) == arity(name):
            result = OPERATIONS[name](*(_value(argument, pairs) for argument in arguments))
        case _:
            raise ValueError(f"unknown expression {expression!r}")
    return np.asarray(result, dtype=np.float64)


def ordered_value(schema: Schema, column: int) -> Expression | None:
    """A number, or an ordered category's rank. None for labels that have no order."""
    name = schema.state_names[column]
    if name not in schema.levels:
        return state(column)
    if name not in schema.orders:
        return None
    ranks = [float(schema.orders[name].index(label)) for label in schema.levels[name]]
    # A label that was never logged has no rank. It is unsupported, whatever it gets here.
    return looked_up(ranks, float(np.median(ranks)), state(column))
