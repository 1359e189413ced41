"""What a model reads: states with actions, and arithmetic on them that is written as nested lists.

A model file stores these trees as JSON. Only the operations below exist, so evaluating a tree from
an untrusted file runs none of the file's code.

A part of a simulator reads *conditioning inputs*: a state, an action, and as much of the next state
as has been drawn. They are pairs under a wider schema, which has `next(name)` for each column and
for each action's feasibility. So expressions, formulas and features serve there as they do for Q.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from offline_ggq.base.arithmetic import COMPARISONS, OPERATIONS, arity, equal_as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.schema import ALLOWED, Schema, States
from offline_ggq.model.stored import Scope, demand

# An operation, and then its arguments. For some operations the first is a list of numbers.
Expression = Annotated[list[Any], lambda tree, scope: _check_stored(tree, scope)]
ACTION: Expression = ["action"]
HAS_CHOICE: Expression = ["has_choice"]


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
    match expression:
        case ["bin" | "decode" | "interpolate" | "polynomial" | "radial", _, argument]:
            yield from leaves(argument)
        case [name, *arguments] if name in OPERATIONS:
            for argument in arguments:
                yield from leaves(argument)
        case _:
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
        case ["bin", list() as cuts, argument]:
            result = np.searchsorted(cuts, _value(argument, pairs), side="right")
        case ["decode", list() as table, codes]:
            result = np.append(table, np.nan)[_value(codes, pairs).astype(np.intp)]
        case ["interpolate", list() as knots, argument]:
            result = np.interp(_value(argument, pairs), knots, np.linspace(0, 1, len(knots)))
        case ["polynomial", list() as coefficients, argument]:
            result = np.polyval(np.array(coefficients, float), _value(argument, pairs))
        case ["radial", [centre, spread, *_], argument]:
            result = np.exp(-0.5 * ((_value(argument, pairs) - centre) / spread) ** 2)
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


# ---- Conditioning inputs ----


def widened(schema: Schema) -> Schema:
    """The schema of conditioning inputs.

    Column j comes again at `width` + j, and action a's flag at 2 × `width` + a.
    """
    names = [*schema.state_names, *(f"{ALLOWED}{label}" for label in schema.actions)]
    columns = (*schema.state_names, *map(next_name, names))
    levels = {**schema.levels, **{next_name(name): x for name, x in schema.levels.items()}}
    orders = {**schema.orders, **{next_name(name): x for name, x in schema.orders.items()}}
    return replace(schema, state_names=columns, levels=levels, orders=orders)


def next_name(name: str) -> str:
    """What a formula calls a column's value after the step."""
    return f"next({name})"


def columns_read(expressions: list[Expression]) -> set[int]:
    """The positions of the state columns that some expressions read."""
    return {leaf[1] for x in expressions for leaf in leaves(x) if leaf[0] == "state"}


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The inputs on which a part of a step is conditioned.

    `pairs` has each row of `before` some `draws` times in a row, with room for what follows.
    """

    before: Pairs
    pairs: Pairs
    draws: int = 1

    @classmethod
    def of(cls, before: Pairs, draws: int = 1) -> "Conditioning":
        """For some pairs, of whose next states nothing has been drawn."""
        (count, width), feasible = before.states.values.shape, before.states.feasible
        # Models read a column at a time.
        columns = np.empty((2 * width + feasible.shape[1], count, draws))
        columns[:width], columns[width:] = before.states.values.T[:, :, None], np.nan
        states = States(columns.reshape(len(columns), -1).T, feasible.repeat(draws, axis=0))
        return cls(before, Pairs(states, before.actions.repeat(draws)), draws)

    @classmethod
    def at_enrolment(cls, schema: Schema, count: int) -> "Conditioning":
        """For first states, which follow no state and no action."""
        feasible = np.ones((count, len(schema.actions)), bool)
        return cls.of(Pairs.of(States(np.zeros((count, len(schema.state_names))), feasible)))

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def width(self) -> int:
        """The number of state columns."""
        return int(self.before.states.values.shape[1])

    @property
    def following(self) -> Floats:
        """A column for each next value, and then for each next flag. They may be written to."""
        return self.pairs.states.values[:, self.width :]


# ---- Expressions in files ----


def _check_stored(expression: Expression, scope: Scope) -> None:
    """Its numbers come first, since NumPy takes a negative position, and null for NaN."""
    arguments: list[Expression] = []
    match expression:
        case ["state" | "allowed", position]:
            is_sound = type(position) is int and position >= 0
        case ["number", value]:
            is_sound = _are_numbers([value])
        case ["bin" | "interpolate", cuts, *arguments]:
            is_sound = _are_numbers(cuts) and cuts == sorted(cuts)
        case ["decode", table, *arguments]:
            is_sound = _are_numbers(table)
        case ["polynomial" | "radial", numbers, *arguments]:
            is_sound = _are_numbers(numbers) and len(numbers) > 1
        case _:
            is_tree = expression and all(isinstance(x, list) for x in expression[1:])
            demand(is_tree, "unknown expression")
            is_sound, arguments = True, expression[1:]
    demand(is_sound, f"an expression of the kind {expression[0]!r} has the wrong numbers")
    for argument in arguments:
        _check_stored(argument, scope)
    # It is tried on the first and the last of the actions, and of each column's labels.
    schema = input_schema(scope)
    last = [len(schema.levels.get(name, [0])) - 1 for name in schema.state_names]
    values, actions = np.array([[0] * len(last), last], float), len(schema.actions)
    pairs = Pairs(States(values, np.ones((2, actions), bool)), np.array([0, actions - 1]))
    evaluate(expression, pairs)
    if expression[0] == "decode":
        demand(evaluate(arguments[0], pairs).max() < len(table), "its table has the wrong numbers")


def _are_numbers(values: list[Any]) -> bool:
    return all(type(x) in (int, float) and math.isfinite(x) for x in values)


def input_schema(scope: Scope) -> Schema:
    """What an expression in a file may read. After a simulator's `kinds`, the next state too."""
    schema: Schema = scope.schema
    return widened(schema) if hasattr(scope, "kinds") else schema
