"""The outermost object of each kind of file, in its latest version, and the schema in it."""

import math
import re
from dataclasses import asdict, fields, replace
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import ConfigDict, NonNegativeFloat, NonNegativeInt, PositiveInt, TypeAdapter

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import LEAST_PATIENTS, SMALL_SAMPLE
from offline_ggq.data.follow_up import SURVIVED
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States
from offline_ggq.formats.storage import FAULTS, Document, read_key
from offline_ggq.model import stored
from offline_ggq.model.basis import BlockBasis, CustomBasis
from offline_ggq.model.ensembles import ActionRamps
from offline_ggq.model.expressions import ACTION, Pairs
from offline_ggq.model.fitted import Deferred, FittedModel, Projection, Record
from offline_ggq.model.intervals import CellErrors, DenseErrors, Sampling, check_covariance
from offline_ggq.model.legacy import Move, ShortlistedQ
from offline_ggq.model.q_function import NoiseScale, QFunction, Span
from offline_ggq.model.short_rule import Group, Limits, Path, ShortQFunction, with_groups
from offline_ggq.model.simulator import Dynamics, FittedSimulator, Population, SimulatorRecord
from offline_ggq.model.stored import Array, Bounds, Key, Scope, Stored, demand, distinct
from offline_ggq.model.support import Propensity, Requirement, Support
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key

# Up to this many rows × actions, every release fitted the propensity model to all the visits.
_UNTHINNED = 100_000

_Value = TypeVar("_Value")
_Optional = Annotated[_Value | None, Key(optional=True)]
_Action = Annotated[int, stored.position_among("actions")]
_Column = Annotated[int, stored.position_among("columns")]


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


# ---- The simplest files, and what the others share ----


class StudyFile(Document):
    """What a study was asked, and where it ran."""

    settings: dict[str, Any]
    machines: list[dict[str, Any]]


class MinariMetadata(Document):
    """What a Minari dataset needs beyond its episodes."""

    schema_: Annotated[Schema, Key("schema")]
    enrolled: NonNegativeInt


class _FittedFile(Document):
    """The keys that a model and a simulator both start with."""

    schema: Schema
    support: Annotated[list[Requirement], Bounds(min_length=1)]
    propensity: _Optional[Propensity]

    @classmethod
    def values_of(cls, thing: Any) -> dict[str, Any]:
        """Those of a Q function or of a simulator."""
        support = {"support": thing.support.requirements, "propensity": thing.support.propensity}
        return {**vars(thing), **support}


# ---- A model ----


class _GGQSettings(Stored):
    cautious: bool
    features: str | dict[Literal["bins", "columns"], Any] | None
    solver: str | dict[Literal["steps", "nu", "start", "tolerance", "max_passes"], Any]
    seed: int | None
    covariance: _Optional[str]
    resamples: _Optional[int]
    simulator: _Optional[bool | Literal["auto"]]


class _IterationSettings(Stored):
    cautious: bool
    bins: _Optional[int | dict[str, int | list[float] | None]]
    columns: _Optional[list[str]]
    max_iterations: _Optional[int]


def _has_settings(record: Record, scope: Scope) -> None:
    """They stay as they are stored, so that one which a file lacks keeps its default."""
    declaration = _GGQSettings if scope.estimator == "ggq" else _IterationSettings
    read_key("settings", declaration, record.settings, scope)


class _Caution(Stored):
    noise: NonNegativeFloat
    extreme: NonNegativeFloat | None
    deference: NonNegativeFloat
    diagonal: Annotated[_Optional[Floats], Array("packed", "features", finite=False)]
    triangle: Annotated[_Optional[Floats], Array("triangle", "features", finite=False)]
    by_visits: list[Requirement]

    def check(self, scope: Scope) -> None:
        key = "triangle" if self.diagonal is None else "diagonal"
        demand(vars(self)[key] is not None, "'triangle' or 'diagonal' is missing")
        if scope.record.converged:
            check_covariance(key, vars(self)[key])


def _form_a_tree(paths: list[Path]) -> bool:
    """Whether they all start with one question, and each of its answers leads to a tree again."""
    if not paths or not all(paths):
        return len(paths) == 1
    branches = ([path[1:] for path in paths if path[0][1] == answer] for answer in (False, True))
    return all(path[0][0] == paths[0][0][0] for path in paths) and all(map(_form_a_tree, branches))


class _Short(Stored):
    groups: list[Group]
    columns: Annotated[list[_Column], Bounds(min_length=1)] | None
    costs: Annotated[list[float], stored.one_for_each("actions")] | None
    most: PositiveInt

    def check(self, scope: Scope) -> None:
        paths = [group.path for group in self.groups]
        demand(len(paths) <= self.most, "it has more groups than the most that it allows")
        demand(_form_a_tree(paths), ".groups overlap or leave a gap")
        asked = {question.position for path in paths for question, _ in path}
        demand(asked <= {*(self.columns or asked)}, ".groups ask about more than the columns")


class ModelFile(_FittedFile):
    """A model without intervals. It is value iteration's, or a short rule."""

    estimator: Literal["ggq", "value iteration"]
    gamma: Annotated[float, stored.probability]
    record: Annotated[Record, _has_settings]
    basis: BlockBasis | CustomBasis
    theta: Annotated[Floats, Array("list", "features")]
    span: Span
    plan_errors: ActionRamps | None
    caution: _Optional[_Caution]
    short: _Optional[_Short]

    @classmethod
    def variant(cls, values: dict[str, Any]) -> type[Document]:
        """Any other model of GGQ has intervals."""
        has_intervals = values.get("estimator") == "ggq" and not values.get("short")
        return _WithIntervals if has_intervals else cls

    def check(self, scope: Scope) -> None:
        """Not every file has the optional keys, but the rest of this one may call for them."""
        record, cells = self.record, self.support[0].cells
        demand(self.caution or not record.settings["cautious"], "'caution' is missing")
        has_choices = cells.expressions == [ACTION] and len(cells.levels) > 1
        is_whole = sum(record.accounting.values()) * scope.size("actions") <= _UNTHINNED
        # A fit from format 1 has no spread and no propensity, even if it was saved again later.
        if record.reward_spread is not None and has_choices and is_whole:
            demand(self.propensity, "'propensity' is missing")

    def build(self, scope: Scope) -> FittedModel:
        """The model, which knows nothing of its training."""
        support, noise_scale = Support(self.support, self.propensity), None
        if caution := self.caution:
            inverse: Any = caution.triangle if caution.diagonal is None else caution.diagonal
            noise_scale = NoiseScale(caution.noise, caution.extreme, inverse, caution.deference)
            support.by_visits = caution.by_visits
        kind = QFunction if noise_scale is None or noise_scale.extreme is None else ShortlistedQ
        linear = self.schema, self.gamma, self.basis, self.theta, self.span
        q = kind(*linear, support, noise_scale, self.plan_errors)
        if short := self.short:
            q = with_groups(q, short.groups, Limits(short.most, short.columns, short.costs))
        return FittedModel(q, self.record)

    @classmethod
    def values_of(cls, thing: FittedModel) -> dict[str, Any]:
        """Those of every variant. A score or a test that was deferred is worked out now."""
        q, errors, caution, short = thing.q_function, thing.errors, None, None
        if isinstance(q, ShortQFunction):
            short = _Short(q.groups, q.limits.columns, q.limits.costs, q.limits.groups)
        if scale := q.noise_scale:
            diagonal, square = (scale.inverse, None) if scale.is_grid else (None, scale.inverse)
            by_visits = q.support.by_visits or []
            caution = _Caution(
                scale.noise, scale.extreme, scale.deference, diagonal, square, by_visits
            )
        return super().values_of(q) | {
            "estimator": "ggq" if thing.has_intervals or short else "value iteration",
            "record": thing.record,
            "caution": caution,
            "short": short,
            "objective": thing.objective if math.isfinite(thing.objective) else None,
            "any_gain": thing.any_gain(),
            "units": errors.patients,
            "cluster_dof": errors.cluster_dof,
            "moves": thing.moves,
            "sampling": getattr(errors, "sampling", None),
            "covariance": errors,
            "averages": thing.projection(),
            "contradicted": thing.contradicted() or None,
        }


class _WithIntervals(ModelFile):
    objective: float | None
    any_gain: Annotated[float, stored.probability]
    units: PositiveInt
    cluster_dof: Annotated[float | None, Key("freedom"), Bounds(ge=1)]
    moves: list[Move]
    sampling: _Optional[Sampling]
    covariance: DenseErrors | CellErrors
    averages: _Optional[Projection]
    contradicted: _Optional[list[tuple[_Action, _Action]]]

    def check(self, scope: Scope) -> None:
        if self.averages:
            check_covariance("averages.triangle", self.averages.covariance)
        super().check(scope)
        record, errors = self.record, self.covariance
        if not isinstance(errors, DenseErrors):
            demand(not self.sampling, ".sampling does not go with the errors of a large grid")
            return
        if self.sampling and record.converged and not np.isnan(errors.covariance).any():
            check_covariance("sampling.triangle", self.sampling.covariance)
        if record.reward_spread is not None:
            is_shrunk = record.kind == "smooth" and np.isfinite(errors.covariance).all()
            demand(self.sampling or not is_shrunk, "'sampling' is missing")
            has_enough = record.patients >= LEAST_PATIENTS and self.units > 1
            has_score = (self.moves or self.plan_errors) and has_enough
            demand(self.averages or not has_score, "'averages' is missing")

    def build(self, scope: Scope) -> FittedModel:
        unknown = math.nan if self.record.converged else math.inf
        return replace(
            super().build(scope),
            errors=replace(self.covariance, cluster_dof=self.cluster_dof),
            objective=unknown if self.objective is None else self.objective,
            moves=self.moves,
            any_gain=Deferred(self.any_gain),
            projection=Deferred(self.averages),
            contradicted=Deferred(self.contradicted or []),
        )


# ---- A simulator ----


class _Given(Stored):
    state: dict[str, str | None]
    reward: str | None
    ending: str | dict[str, str | None] | None
    feasible: str | None
    practice: str | None


class SimulatorFile(Population, Dynamics, SimulatorRecord, _FittedFile):
    """A simulator whose parts are all automatic or formulas.

    Its keys are the fields of its bases side by side, from the last base to the first.
    """

    def check(self, scope: Scope) -> None:
        """The values of the ending are positions among the kinds, and practice's are actions."""
        read_key("given", _Given, self.given, scope)
        for column, (least, most) in enumerate(self.ranges):
            demand(least <= most, f"ranges.{column}: its numbers are not in order")
        *ends, last = self.ending.values
        are_kinds = last == SURVIVED and {*ends} <= {*range(len(self.kinds))}
        demand(are_kinds, f"ending.values must be among the kinds, and then {SURVIVED}")
        are_actions = sorted(self.practice.values) == [*range(scope.size("actions"))]
        demand(are_actions, "practice.values must have each action")

    def build(self, scope: Scope) -> FittedSimulator:
        """The simulator, once a few patients have taken a step, so that damage shows on loading."""

        values: dict[str, Any] = vars(self) | {"support": Support(self.support, self.propensity)}
        for name, part in ("dynamics", Dynamics), ("population", Population):
            values[name] = part(**{x.name: values[x.name] for x in fields(part)})
        simulator = FittedSimulator(**{x.name: values[x.name] for x in fields(FittedSimulator)})
        _try_out(simulator)
        return simulator

    @classmethod
    def values_of(cls, thing: FittedSimulator) -> dict[str, Any]:
        """The fields of the simulator, of its dynamics and of its population."""
        return super().values_of(thing) | vars(thing.dynamics) | vars(thing.population)


def _try_out(simulator: FittedSimulator) -> None:
    rng, dynamics, key = np.random.default_rng(0), simulator.dynamics, "start"
    try:
        with np.errstate(all="ignore"):
            states = simulator.population.enrolled(rng, SMALL_SAMPLE)
            _check_states(states, simulator.schema)
            key, actions = "chain", simulator.action_probabilities(states).argmax(axis=1)
            uniforms = rng.random((dynamics.uniforms, len(states)))
            _, ahead, rewards = dynamics.step(Pairs(states, actions), uniforms)
            _check_states(ahead, simulator.schema)
    except (*FAULTS, ValueError) as error:
        raise ValueError(f"{key}: a trial step fails, as {error}") from error
    demand(np.isfinite(rewards).all(), "reward or prizes gives no number")


def _check_states(states: States, schema: Schema) -> None:
    demand(np.isfinite(states.values).all(), "a part gives no number")
    for name, labels in schema.levels.items():
        codes = states.values[:, schema.state_position(name)]
        demand(np.isin(codes, range(len(labels))).all(), f"{name!r} gets a label that it lacks")
