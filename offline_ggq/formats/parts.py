"""The parts that formats share: the schema, expressions, features and support."""

import math
import re
from dataclasses import asdict, fields
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt, TypeAdapter

from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.formats import keys
from offline_ggq.formats.declaration import Array, Document, Part, Scope, demand, parsed
from offline_ggq.model.basis import Block, BlockBasis, Factor, Indicator, Spline, Term, Values
from offline_ggq.model.distributions import widened
from offline_ggq.model.ensembles import ActionRamps, Forests, Ramp, Ramps
from offline_ggq.model.expressions import ACTION, Expression, Pairs, evaluate
from offline_ggq.model.support import Propensity, Requirement
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key

# Options are stored as they were given, such as 1 for True, so this check is not strict.
_READING: TypeAdapter[Reading | None] = TypeAdapter(
    Reading | None, config=ConfigDict(coerce_numbers_to_str=True, defer_build=True)
)
_FACTORS = "values", "spline", "indicator", "forests", "ramps", "action ramps"
_Labels = Annotated[keys.Listed[tuple[Label, ...]], keys.DISTINCT]
_Combination = Annotated[keys.NonEmpty[Label], parsed(lambda labels, _: tuple(labels))]
_Names = Annotated[keys.Listed[tuple[str, ...]], keys.DISTINCT]


def _reading(options: dict[str, Any], scope: Scope) -> Reading:
    for option in fields(Reading):
        demand(option.name in options, f"{option.name!r} is missing")
    _READING.validate_python(options)
    return Reading(**options)


def _is_layout(layout: Any) -> bool:
    match layout:
        case {"shape": list(shape), "dtype": str(dtype)}:
            is_shape = all(type(n) is int and n >= 0 for n in shape)
            return is_shape and bool(re.fullmatch(r"bool|(u?int|float)\d+", dtype))
        case {"dict": dict(spaces)}:
            return all(map(_is_layout, spaces.values()))
        case {"tuple": list(spaces)}:
            return all(map(_is_layout, spaces))
    return False


_LAYOUT = keys.require(lambda layout, _: _is_layout(layout), "it is no shape of an observation")


class StoredSchema(Part, builds=Schema):
    """The names of the columns and actions, and how the table was read."""

    state_names: _Names
    actions: Annotated[keys.Listed[tuple[Label | _Combination, ...]], keys.DISTINCT]
    levels: dict[str, Annotated[_Labels, Field(min_length=1)]]
    action_name: str
    reference: NonNegativeInt
    available: str | None
    reading: Annotated[dict[str, Any] | None, keys.FINITE, parsed(_reading)]
    action_columns: _Names
    orders: dict[str, _Labels]
    stage_column: NonNegativeInt
    stage_actions: list[keys.Listed[tuple[float, list[NonNegativeInt]]]]
    layout: Annotated[dict[str, Any] | None, _LAYOUT]

    def check(self, scope: Scope) -> None:
        """Labels belong to columns, and positions to actions."""
        widths = {len(x) if isinstance(x, tuple) else 0 for x in self.actions}
        demand(widths == {len(self.action_columns)}, ".actions do not match action_columns")
        demand(self.reference < len(self.actions), ".reference is out of range")
        staged = [action for _, actions in self.stage_actions for action in actions]
        demand(max(staged, default=0) < len(self.actions), ".stage_actions is out of range")
        demand(self.stage_column < len(self.state_names), ".stage_column is out of range")
        demand({*self.levels} <= {*self.state_names}, ".levels has a column not in state_names")
        for name, order in self.orders.items():
            demand({*order} >= {*self.levels.get(name, ())}, f".orders lacks levels of {name!r}")

    def build(self, scope: Scope) -> Schema:
        """The schema, which must be the one that its reading options would give."""
        schema = Schema(**vars(self))
        if (reading := schema.reading) is not None:
            categorical = {*map(header_key, reading.categorical)}
            labelled = {x for x in reading.state if header_key(x) in categorical}
            for key, agrees in {
                "state_names": reading.state_names == [*schema.state_names],
                "action_name": reading.action_columns == [x.name for x in schema.treatments],
                "available": reading.available == schema.available,
                "levels": labelled <= {*schema.levels},
            }.items():
                demand(agrees, f"the reading options do not match {key}")
        return schema

    @classmethod
    def values_of(cls, thing: Schema) -> dict[str, Any]:
        """With the reading options as plain keys."""
        return asdict(thing)


def _trial_pairs(scope: Scope) -> Pairs:
    """Two pairs, with the first and the last of the actions and of each column's labels."""
    schema = _inputs(scope)
    last = [len(schema.levels.get(name, [0])) - 1 for name in schema.state_names]
    values, actions = np.array([[0] * len(last), last], float), len(schema.actions)
    return Pairs(States(values, np.ones((2, actions), bool)), np.array([0, actions - 1]))


def _inputs(scope: Scope) -> Schema:
    """In a simulator, the parts that come after its `kinds` may also read the next state."""
    return widened(scope.schema) if hasattr(scope, "kinds") else cast(Schema, scope.schema)


def _expression(expression: Expression, scope: Scope) -> Expression:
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
            demand(all(isinstance(x, list) for x in expression[1:]), "unknown expression")
            is_sound, arguments = True, expression[1:]
    demand(is_sound, f"an expression of the kind {expression[0]!r} has the wrong numbers")
    for argument in arguments:
        _expression(argument, scope)
    evaluate(expression, pairs := _trial_pairs(scope))
    if expression[0] == "decode":
        demand(evaluate(arguments[0], pairs).max() < len(table), "its table has the wrong numbers")
    return expression


def _are_numbers(values: list[Any]) -> bool:
    return all(type(x) in (int, float) and math.isfinite(x) for x in values)


StoredExpression = Annotated[keys.NonEmpty[Any], parsed(_expression)]


class _Values(Part, builds=Values, kind="values"):
    expressions: keys.NonEmpty[StoredExpression]


class _Spline(Part, builds=Spline, kind="spline"):
    expressions: Annotated[keys.NonEmpty[StoredExpression], Field(max_length=1)]
    knots: Annotated[list[float], Field(min_length=2), keys.IN_ORDER]
    degree: NonNegativeInt


class _Indicator(Part, builds=Indicator, kind="indicator"):
    expressions: list[StoredExpression]
    levels: list[Annotated[list[float], keys.one_for_each("expressions")]]
    strict: bool

    def check(self, scope: Scope) -> None:
        demand(len({*map(tuple, self.levels)}) == len(self.levels), ".levels has one listed twice")
        schema = _inputs(scope)
        for place, expression in enumerate(self.expressions):
            name = schema.state_names[expression[1]] if expression[0] == "state" else ""
            if labels := schema.actions if expression == ACTION else schema.levels.get(name):
                is_known = {cell[place] for cell in self.levels} <= {*range(len(labels))}
                demand(is_known, ".levels: a cell has a label or an action that the model lacks")


class _Forests(Part, builds=Forests, kind="forests"):
    expressions: list[StoredExpression]
    roots: list[list[NonNegativeInt]]
    inputs: list[Annotated[int, Field(ge=-1)]]
    numbers: Annotated[list[float], keys.one_for_each("inputs")]
    rights: Annotated[list[NonNegativeInt], keys.one_for_each("inputs")]

    def check(self, scope: Scope) -> None:
        """Compiled code checks no bounds, and would follow a loop for ever."""
        demand(max(self.inputs) < len(self.expressions), ".inputs has one not in expressions")
        forks = np.flatnonzero(np.array(self.inputs) >= 0)
        rights = np.array(self.rights, np.intp)[forks]
        reached = np.sort(np.concatenate([*self.roots, forks + 1, rights]))
        joins_up = (rights > forks).all() and np.array_equal(reached, range(len(self.inputs)))
        demand(joins_up, "the nodes in roots, inputs and rights do not join up")


_Ramp = Annotated[
    keys.Listed[tuple[Annotated[int, keys.position_among("expressions")], float, float]],
    keys.named_by(Ramp),
    keys.require(lambda ramp, _: ramp.start != ramp.end, "a ramp ends where it starts"),
]


class _Ramps(Part, builds=Ramps, kind="ramps"):
    expressions: list[StoredExpression]
    products: list[list[_Ramp]]
    coefficients: Annotated[list[float], keys.one_for_each("products")]


class _ActionRamps(Part, builds=ActionRamps, kind="action ramps"):
    expressions: list[StoredExpression]
    products: list[list[_Ramp]]
    width: PositiveInt
    weights: Annotated[str, Array("packed", "actions and forced", "products", "width")]

    def build(self: Any, scope: Scope) -> ActionRamps:
        return ActionRamps(self.expressions, self.products, self.weights)


class _Term(Part):
    factors: list[NonNegativeInt]
    names: list[str | None]


class _Block(Part):
    gate: NonNegativeInt | None
    terms: list[_Term]


class _Blocks(Part, builds=BlockBasis, kind="blocks"):
    """Terms share factors, so each is stored once and named by its position."""

    factors: list[Annotated[dict[str, Any], keys.of_kind(*_FACTORS)]]
    blocks: list[_Block]

    def build(self: Any, scope: Scope) -> BlockBasis:
        factors, blocks = dict(enumerate(self.factors)), []
        for number, block in enumerate(self.blocks):
            gate, terms = factors.get(block["gate"], block["gate"]), []
            demand(isinstance(gate, Indicator | None), f".blocks.{number}.gate is no indicator")
            for place, term in enumerate(block["terms"]):
                key, used = f".blocks.{number}.terms.{place}", [*map(factors.get, term["factors"])]
                demand(None not in used, f"{key}.factors is out of range")
                terms.append(Term(cast(list[Factor], used), term["names"]))
                # Compiled code trusts these widths.
                width = math.prod(factor.width for factor in terms[-1].factors)
                demand(width == len(term["names"]), f"{key}.names does not match its factors")
            blocks.append(Block(terms, gate))
        return BlockBasis(blocks)

    @classmethod
    def values_of(cls, thing: BlockBasis) -> dict[str, Any]:
        positions: dict[Factor, int] = {}

        def place(factor: Factor | None) -> int | None:
            return None if factor is None else positions.setdefault(factor, len(positions))

        def term_of(term: Term) -> dict[str, Any]:
            return {"factors": [*map(place, term.factors)], "names": term.names}

        blocks = [{"gate": place(x.gate), "terms": [*map(term_of, x.terms)]} for x in thing.blocks]
        return {"factors": [*positions], "blocks": blocks}


StoredBasis = Annotated[dict[str, Any], keys.of_kind("blocks")]
# A number for each feature of the nearest `basis`.
Coefficients = Annotated[list[float], Array("list", "features")]


class StoredRequirement(Part, builds=Requirement):
    """Cells in which enough patients had a choice, and what it means to be outside them."""

    cells: _Indicator
    reason: Annotated[str, Field(min_length=1)]
    forced: bool
    kind: Literal["few", "tail", "hole", "foreign"]

    @classmethod
    def values_of(cls, thing: Requirement) -> dict[str, Any]:
        """Cells can be nothing but an indicator, so they are written without a kind."""
        return vars(thing) | {"cells": _Indicator.written(vars(thing.cells))}


class _Propensity(Part, builds=Propensity):
    basis: StoredBasis
    theta: Coefficients
    choices: PositiveInt
    shares: Annotated[list[keys.Probability], Array("list", "actions")]


class FittedFile(Document):
    """The keys that a model and a simulator both start with."""

    schema_: StoredSchema = Field(alias="schema")
    support: keys.NonEmpty[StoredRequirement]
    propensity: _Propensity | None = None

    @classmethod
    def values_of(cls, thing: Any) -> dict[str, Any]:
        """Those of a Q function or of a simulator."""
        support = {"support": thing.support.requirements, "propensity": thing.support.propensity}
        return {**vars(thing), **support, "schema_": thing.schema}
