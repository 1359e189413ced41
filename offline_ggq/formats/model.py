"""The declaration of a model's file, in its latest version."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import LEAST_PATIENTS, ROUNDING
from offline_ggq.formats import keys
from offline_ggq.formats.declaration import Array, Document, Part, Scope, demand, parsed
from offline_ggq.formats.parts import Coefficients, FittedFile, StoredBasis, StoredRequirement
from offline_ggq.model.basis import CustomBasis
from offline_ggq.model.expressions import ACTION
from offline_ggq.model.fitted import Candidate, Deferred, FittedModel, Projection, Record
from offline_ggq.model.intervals import CellErrors, DenseErrors, Sampling
from offline_ggq.model.legacy import Move, ShortlistedQ
from offline_ggq.model.q_function import NoiseScale, QFunction, Span
from offline_ggq.model.short_rule import Group, Limits, Question, ShortQFunction, with_groups
from offline_ggq.model.support import Requirement, Support

# Up to this many rows × actions, every release fitted the propensity model to all the visits.
_UNTHINNED = 100_000

_Action = Annotated[int, keys.position_among("actions")]
_Column = Annotated[int, keys.position_among("columns")]
_Method = Literal["corrected", "plain", "bootstrap", "halves"]


class _GGQSettings(Part):
    cautious: bool
    features: str | dict[Literal["bins", "columns"], Any] | None
    solver: str | dict[Literal["steps", "nu", "start", "tolerance", "max_passes"], Any]
    seed: int | None
    covariance: str | None = None
    resamples: int | None = None
    simulator: bool | Literal["auto"] | None = None


class _IterationSettings(Part):
    cautious: bool
    bins: int | dict[str, int | list[float] | None] | None = None
    columns: list[str] | None = None
    max_iterations: int | None = None


def _settings(settings: dict[str, Any], scope: Scope) -> dict[str, Any]:
    """They stay as they are stored, so that one which a file lacks keeps its default."""
    declared = _GGQSettings if scope.estimator == "ggq" else _IterationSettings
    declared.model_validate(settings, context={})
    return settings


_Candidate = keys.Listed[tuple[str, NonNegativeFloat, NonNegativeFloat, bool]]


class _Record(Part, builds=Record):
    kind: Literal["smooth", "trees", "simulated", "tabular", "formula", "paper", "custom"]
    features: str
    solver: str
    iterations: NonNegativeInt
    converged: bool
    patients: PositiveInt
    accounting: Annotated[dict[str, NonNegativeInt], Field(min_length=1)]
    warnings: list[str]
    reward_spread: NonNegativeFloat | None
    notes: list[str]
    settings: Annotated[dict[str, Any], keys.FINITE, parsed(_settings)]
    disclosures: list[str]
    cautions: dict[str, str]
    selection: list[Annotated[_Candidate, keys.named_by(Candidate)]]


class _Custom(Part, builds=CustomBasis, kind="custom"):
    names: list[str]

    def build(self, scope: Scope) -> CustomBasis:
        return CustomBasis(scope.feature_map, scope.schema, self.names)


class _Span(Part, builds=Span):
    scale: Annotated[list[NonNegativeFloat], Array("list", "features")]
    null_space: Annotated[
        str,
        Field(alias="blind"),
        Array("packed", "features", -1),
        keys.require(lambda x, _: (np.abs(x) <= 1 + 1e-9).all(), "it holds no directions"),
    ]


def _check_covariance(key: str, matrix: Floats) -> None:
    """`matrix` may also be a diagonal alone."""
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    demand(np.isfinite(matrix).all(), f".{key} has a number that is not finite")
    least = -ROUNDING * variances.max(initial=0) - 1e-12
    demand(variances.min(initial=0) >= least, f".{key} has a negative variance")


# The numbers of a fit that did not converge may have overflowed. It gives no intervals, so they
# are checked only if it converged. A NaN on a diagonal stands for a variance that is unknown.
_VARIANCES = Array("packed", "features", finite=False)
_Triangle = Annotated[str, Field(alias="triangle")]
_Covariance = Annotated[_Triangle, Array("triangle", "occurring features", finite=False)]


class _Caution(Part):
    noise: NonNegativeFloat
    extreme: NonNegativeFloat | None
    diagonal: Annotated[str | None, _VARIANCES] = None
    triangle: Annotated[str | None, Array("triangle", "features", finite=False)] = None
    by_visits: list[StoredRequirement]

    def build(self: Any, scope: Scope) -> tuple[NoiseScale, list[Requirement]]:
        key = "triangle" if self.diagonal is None else "diagonal"
        demand(vars(self)[key] is not None, "'triangle' or 'diagonal' is missing")
        if scope.record.converged:
            _check_covariance(key, vars(self)[key])
        return NoiseScale(self.noise, self.extreme, vars(self)[key]), self.by_visits

    @classmethod
    def values_of(cls, thing: QFunction) -> dict[str, Any]:
        scale: Any = thing.noise_scale
        inverse = {"diagonal": None, "triangle": None}
        inverse["diagonal" if scale.is_grid else "triangle"] = scale.inverse
        return {**vars(scale), **inverse, "by_visits": thing.support.by_visits or []}


class _Sampling(Part, builds=Sampling):
    theta: Annotated[list[float], Array("list", "occurring features")]
    covariance: _Covariance


class _DenseErrors(Part, builds=DenseErrors):
    method: _Method
    covariance: _Covariance

    def build(self: Any, scope: Scope) -> DenseErrors:
        known = ~np.isnan(np.diag(self.covariance))
        if scope.record.converged:
            _check_covariance("triangle", self.covariance[np.ix_(known, known)])
        occurring = np.flatnonzero(scope.span.scale)
        return DenseErrors(self.method, scope.units, occurring, self.covariance, scope.sampling)


class _CellErrors(Part, builds=CellErrors):
    method: _Method
    variances: Annotated[str, _VARIANCES]
    # The entries of a sparse matrix, and then their rows and their columns.
    moves: Annotated[str, Array("packed", 3, -1)]
    greedy: Annotated[list[Annotated[int, keys.position_among("features")]], keys.DISTINCT]

    def build(self: Any, scope: Scope) -> CellErrors:
        shares, *places = self.moves
        shape, greedy = (len(self.variances), len(self.greedy)), np.array(self.greedy, np.intp)
        is_inside = all(np.isin(x, range(n)).all() for x, n in zip(places, shape, strict=True))
        demand(is_inside, ".moves has a place that is not in the grid, or that greedy lacks")
        moves = sparse.csr_array((shares, tuple(np.array(places, np.intp))), shape=shape)
        if scope.record.converged:
            _check_covariance("variances", self.variances[~np.isnan(self.variances)])
            are_shares = (shares >= 0).all() and (moves.sum(axis=1) <= 1 + ROUNDING).all()
            demand(are_shares, ".moves has shares that are no probabilities")
        return CellErrors(self.method, scope.units, self.variances, moves, greedy)

    @classmethod
    def values_of(cls, thing: CellErrors) -> dict[str, Any]:
        moves = thing.moves.tocoo()
        return vars(thing) | {"moves": np.array([moves.data, *moves.coords])}


class _Move(Part, builds=Move):
    column: _Column
    places: Annotated[list[float], Field(min_length=2), keys.IN_ORDER]
    effects: list[Annotated[list[float], keys.one_for_each("actions")]]
    step: NonNegativeFloat
    weight: NonNegativeFloat

    def check(self, scope: Scope) -> None:
        rows = 1 if self.step else len(self.places)
        demand(len(self.effects) == rows, ".effects does not match places and step")


_ForEachAction = Annotated[list[str], Array("triangle", "actions", "sieve terms")]


class _Averages(Part, builds=Projection):
    sieve: StoredBasis
    coefficients: Annotated[str, Array("packed", "actions", "sieve terms")]
    covariance: Annotated[_Triangle, Array("triangle", "sieve terms of all actions")]
    by_visit: _ForEachAction
    by_weight: _ForEachAction
    by_count: _ForEachAction
    of_features: Annotated[str, Array("packed", "actions", "sieve terms", "features and errors")]
    unseen: NonNegativeFloat
    dof: float = Field(alias="freedom", ge=1)

    def check(self: Any, scope: Scope) -> None:
        _check_covariance("triangle", self.covariance)


def _question(stored: tuple[Any, ...], scope: Scope) -> Question:
    kind, position, value, members, logged = question = Question(*stored)
    schema = scope.schema
    is_suited = position < scope.size("actions" if kind == "feasible" else "columns")
    if is_suited and kind != "feasible":
        labels = schema.levels.get(name := schema.state_names[position])
        if labels is None:
            is_suited = kind in ("above", "is") and not members
        elif not {*logged, *members, *[value] * (kind != "among")} <= {*range(len(labels))}:
            is_suited = False
        elif kind == "after" and name in schema.orders:
            # The sentence shows the value, and the answer comes from the members.
            ranks = [*map(schema.orders[name].index, labels)]
            is_suited = members == [x for x, rank in enumerate(ranks) if rank > ranks[int(value)]]
        else:
            is_suited = kind == ("among" if members else "is")
    demand(is_suited, "the question does not suit its column")
    return question


def _form_a_tree(paths: list[Any]) -> bool:
    """Whether they all start with one question, and each of its answers leads to a tree again."""
    if not paths or not all(paths):
        return len(paths) == 1
    return all(path[0][0] == paths[0][0][0] for path in paths) and all(
        _form_a_tree([path[1:] for path in paths if path[0][1] == answer])
        for answer in (False, True)
    )


_QuestionKind = Literal["above", "is", "among", "after", "feasible"]
_Question = Annotated[
    keys.Listed[tuple[_QuestionKind, NonNegativeInt, float, list[NonNegativeInt], list[float]]],
    parsed(_question),
]


class _Short(Part):
    most: PositiveInt
    columns: keys.NonEmpty[_Column] | None
    costs: Annotated[list[float] | None, keys.one_for_each("actions")]
    groups: list[keys.Listed[tuple[list[keys.Listed[tuple[_Question, bool]]], _Action]]]

    def build(self: Any, scope: Scope) -> tuple[list[Group], Limits]:
        paths = [path for path, _ in self.groups]
        demand(len(paths) <= self.most, "it has more groups than the most that it allows")
        demand(_form_a_tree(paths), ".groups overlap or leave a gap")
        asked = {question.position for path in paths for question, _ in path}
        demand(asked <= {*(self.columns or asked)}, ".groups ask about more than the columns")
        return [Group(*x) for x in self.groups], Limits(self.most, self.columns, self.costs)


class ModelFile(FittedFile):
    """A model without intervals. It is value iteration's, or a short rule."""

    estimator: Literal["ggq", "value iteration"]
    gamma: keys.Probability
    record: _Record
    basis: Annotated[dict[str, Any], keys.of_kind("blocks", "custom")]
    theta: Coefficients
    span: _Span
    plan_errors: Annotated[dict[str, Any], keys.of_kind("action ramps")] | None
    caution: _Caution | None = None
    short: _Short | None = None

    @classmethod
    def variant(cls, values: dict[str, Any]) -> type[Document]:
        """Any other model of GGQ has intervals."""
        has_intervals = values.get("estimator") == "ggq" and not values.get("short")
        return _WithIntervals if has_intervals else cls

    def check(self: Any, scope: Scope) -> None:
        """Not every file has the optional keys, but the rest of this one may call for them."""
        record, cells = self.record, self.support[0].cells
        demand(self.caution or not record.settings["cautious"], "'caution' is missing")
        has_choices = cells.expressions == [ACTION] and len(cells.levels) > 1
        is_whole = sum(record.accounting.values()) * scope.size("actions") <= _UNTHINNED
        # A fit from format 1 has no spread and no propensity, even if it was saved again later.
        if record.reward_spread is not None and has_choices and is_whole:
            demand(self.propensity, "'propensity' is missing")

    def build(self: Any, scope: Scope) -> FittedModel:
        """The model, which knows nothing of its training."""
        noise_scale, by_visits = self.caution or (None, None)
        support = Support(self.support, self.propensity, by_visits or None)
        linear = self.schema_, self.gamma, self.basis, self.theta, self.span
        kind = QFunction if noise_scale is None or noise_scale.extreme is None else ShortlistedQ
        q = kind(*linear, support, noise_scale, self.plan_errors)
        return FittedModel(with_groups(q, *self.short) if self.short else q, self.record)

    @classmethod
    def values_of(cls, thing: FittedModel) -> dict[str, Any]:
        """Those of every variant. A score or a test that was deferred is worked out now."""
        q, errors, short = thing.q_function, thing.errors, None
        if isinstance(q, ShortQFunction):
            short = q.limits._asdict() | {"most": q.limits.groups, "groups": q.groups}
        sampling = getattr(errors, "sampling", None)
        return super().values_of(q) | {
            "estimator": "ggq" if thing.has_intervals or short else "value iteration",
            "record": thing.record,
            "caution": q.noise_scale and _Caution.written(_Caution.values_of(q)),
            "short": short,
            "objective": thing.objective if math.isfinite(thing.objective) else None,
            "any_gain": thing.any_gain(),
            "units": errors.patients,
            "cluster_dof": errors.cluster_dof,
            "moves": thing.moves,
            "sampling": sampling and _Sampling.written(sampling._asdict()),
            "covariance": errors,
            "averages": thing.projection(),
            "contradicted": thing.contradicted() or None,
        }


def _errors_part(stored: dict[str, Any]) -> type[Part]:
    return _CellErrors if stored.keys() & {"moves", "greedy"} else _DenseErrors


class _WithIntervals(ModelFile):
    objective: float | None
    any_gain: keys.Probability
    units: PositiveInt
    cluster_dof: float | None = Field(alias="freedom", ge=1)
    moves: list[_Move]
    sampling: _Sampling | None = None
    covariance: Annotated[dict[str, Any], keys.chosen_by(_errors_part)]
    averages: _Averages | None = None
    contradicted: list[keys.Listed[tuple[_Action, _Action]]] | None = None

    def check(self: Any, scope: Scope) -> None:
        super().check(scope)
        record, errors = self.record, self.covariance
        if self.sampling and record.converged and not np.isnan(errors.covariance).any():
            _check_covariance("sampling.triangle", self.sampling.covariance)
        if record.reward_spread is not None and isinstance(errors, DenseErrors):
            is_shrunk = record.kind == "smooth" and np.isfinite(errors.covariance).all()
            demand(self.sampling or not is_shrunk, "'sampling' is missing")
            has_enough = record.patients >= LEAST_PATIENTS and self.units > 1
            has_score = (self.moves or self.plan_errors) and has_enough
            demand(self.averages or not has_score, "'averages' is missing")

    def build(self: Any, scope: Scope) -> FittedModel:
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
