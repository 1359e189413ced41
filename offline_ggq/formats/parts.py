"""The parts of a model that a file lays out in another way than memory does."""

import math
import re
from dataclasses import asdict, fields, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, NonNegativeInt, TypeAdapter
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema
from offline_ggq.model import stored
from offline_ggq.model.basis import Block, BlockBasis, CustomBasis, Factor, Indicator, Term
from offline_ggq.model.intervals import CellErrors, DenseErrors, StoredCovariance
from offline_ggq.model.stored import Array, Bounds, Scope, Stored, demand, distinct
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key

# ---- The schema ----


def _is_reading(options: dict[str, Any], scope: Scope) -> None:
    for option in fields(Reading):
        demand(option.name in options, f"{option.name!r} is missing")
    # Options are stored as they were given, such as 1 for True, so this check is not strict.
    lax = ConfigDict(coerce_numbers_to_str=True)
    TypeAdapter(Reading | None, config=lax).validate_python(options)
    Reading(**options)


def _is_layout(layout: Any, scope: Scope) -> bool:
    match layout:
        case {"shape": list(shape), "dtype": str(dtype)}:
            is_shape = all(type(n) is int and n >= 0 for n in shape)
            return is_shape and bool(re.fullmatch(r"bool|(u?int|float)\d+", dtype))
        case {"dict": dict(spaces)}:
            return all(_is_layout(space, scope) for space in spaces.values())
        case {"tuple": list(spaces)}:
            return all(_is_layout(space, scope) for space in spaces)
    return False


class _Schema(Stored, builds=Schema):
    state_names: Annotated[tuple[str, ...], distinct]
    actions: Annotated[tuple[Label | tuple[Label, ...], ...], distinct]
    levels: dict[str, Annotated[tuple[Label, ...], Bounds(min_length=1), distinct]]
    action_name: str
    reference: NonNegativeInt
    available: str | None
    reading: Annotated[dict[str, Any], stored.finite, _is_reading] | None
    action_columns: Annotated[tuple[str, ...], distinct]
    orders: dict[str, Annotated[tuple[Label, ...], distinct]]
    stage_column: Annotated[int, stored.position_among("state_names")]
    stage_actions: list[tuple[float, list[NonNegativeInt]]]
    layout: Annotated[Any, stored.require(_is_layout, "it is no shape of an observation")] | None

    def check(self, scope: Scope) -> None:
        """Labels belong to columns, and positions to actions."""
        widths = {len(x) if isinstance(x, tuple) else None for x in self.actions}
        demand(widths == {len(self.action_columns) or None}, ".actions do not match action_columns")
        demand(self.reference < len(self.actions), ".reference is out of range")
        staged = [action for _, actions in self.stage_actions for action in actions]
        demand(max(staged, default=0) < len(self.actions), ".stage_actions is out of range")
        demand({*self.levels} <= {*self.state_names}, ".levels has a column not in state_names")
        for name, order in self.orders.items():
            demand({*order} >= {*self.levels.get(name, ())}, f".orders lacks levels of {name!r}")

    def build(self, scope: Scope) -> Schema:
        """The schema must be the one that its reading options would give."""
        reading = Reading(**self.reading) if self.reading else None
        schema = replace(Schema(**vars(self)), reading=reading)
        if reading is not None:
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
        return asdict(thing)


# ---- Features ----


class _Term(Stored):
    factors: list[Annotated[int, stored.position_among("factors")]]
    names: list[str | None]


class _Block(Stored):
    gate: Annotated[int, stored.position_among("factors")] | None
    terms: list[_Term]


class _Blocks(Stored, builds=BlockBasis, kind="blocks"):
    """Terms share factors, so each is stored once and named by its position."""

    factors: list[Factor]
    blocks: list[_Block]

    def build(self, scope: Scope) -> BlockBasis:
        blocks = []
        for number, block in enumerate(self.blocks):
            gate: Any = None if block.gate is None else self.factors[block.gate]
            demand(isinstance(gate, Indicator | None), f".blocks.{number}.gate is no indicator")
            terms = [Term([self.factors[j] for j in x.factors], x.names) for x in block.terms]
            for place, term in enumerate(terms):
                fits = math.prod(factor.width for factor in term.factors) == len(term.names)
                demand(fits, f".blocks.{number}.terms.{place}.names does not match its factors")
            blocks.append(Block(terms, gate))
        return BlockBasis(blocks)

    @classmethod
    def values_of(cls, thing: BlockBasis) -> dict[str, Any]:
        factors = {factor: place for place, factor in enumerate(thing.factors)}
        blocks = []
        for block in thing.blocks:
            terms = [_Term([factors[x] for x in term.factors], term.names) for term in block.terms]
            blocks.append(_Block(factors[block.gate] if block.gate else None, terms))
        return {"factors": [*factors], "blocks": blocks}


class _Custom(Stored, builds=CustomBasis, kind="custom"):
    names: list[str]

    def build(self, scope: Scope) -> CustomBasis:
        return CustomBasis(scope.feature_map, scope.schema, self.names)


# ---- Errors. A fit that did not converge gives no intervals, so its numbers are not checked. ----


def check_covariance(key: str, matrix: Floats) -> None:
    """Refuses a key whose numbers are no covariance. `matrix` may also be a diagonal alone."""
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    demand(np.isfinite(matrix).all(), f".{key} has a number that is not finite")
    least = -ROUNDING * variances.max(initial=0) - 1e-12
    demand(variances.min(initial=0) >= least, f".{key} has a negative variance")


_Method = Literal["corrected", "plain", "bootstrap", "halves"]


class _DenseErrors(Stored, builds=DenseErrors):
    method: _Method
    covariance: StoredCovariance

    def build(self, scope: Scope) -> DenseErrors:
        known = ~np.isnan(np.diag(self.covariance))
        if scope.record.converged:
            check_covariance("triangle", self.covariance[np.ix_(known, known)])
        occurring = np.flatnonzero(scope.span.scale)
        return DenseErrors(self.method, scope.units, occurring, self.covariance, scope.sampling)


class _CellErrors(Stored, builds=CellErrors):
    method: _Method
    variances: Annotated[Floats, Array("packed", "features", finite=False)]
    # The entries of a sparse matrix, and then their rows and their columns.
    moves: Annotated[Floats, Array("packed", 3, -1)]
    greedy: Annotated[list[Annotated[int, stored.position_among("features")]], distinct]

    def build(self, scope: Scope) -> CellErrors:
        shares, *places = self.moves
        shape, greedy = (len(self.variances), len(self.greedy)), np.array(self.greedy, np.intp)
        is_inside = all(np.isin(x, range(n)).all() for x, n in zip(places, shape, strict=True))
        demand(is_inside, ".moves has a place that is not in the grid, or that greedy lacks")
        moves = sparse.csr_array((shares, tuple(np.array(places, np.intp))), shape=shape)
        if scope.record.converged:
            check_covariance("variances", self.variances[~np.isnan(self.variances)])
            are_shares = (shares >= 0).all() and (moves.sum(axis=1) <= 1 + ROUNDING).all()
            demand(are_shares, ".moves has shares that are no probabilities")
        return CellErrors(self.method, scope.units, self.variances, moves, greedy)

    @classmethod
    def values_of(cls, thing: CellErrors) -> dict[str, Any]:
        moves = thing.moves.tocoo()
        return vars(thing) | {"moves": np.array([moves.data, *moves.coords])}
