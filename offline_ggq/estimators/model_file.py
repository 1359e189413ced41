"""Model files: versioned JSON that holds data only. docs/model-files.md describes the format."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from offline_ggq.base.files import PathLike
from offline_ggq.base.version import __version__
from offline_ggq.data.schema import Schema
from offline_ggq.estimators.documents import CHANGED, is_intact, write_document
from offline_ggq.estimators.fitted import EstimatorLike, Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.migration import upgraded, upgraded_record
from offline_ggq.estimators.model_parts import (
    basis_document,
    basis_from,
    errors_document,
    errors_from,
    packed,
    projection_document,
    projection_from,
    requirements_from,
    shaped,
    square,
    support_document,
    support_from,
    triangle,
)
from offline_ggq.estimators.soundness import check_whole
from offline_ggq.inference.resolution import Move
from offline_ggq.model.basis import FeatureMap
from offline_ggq.model.q_function import QFunction, Span
from offline_ggq.model.short_rule import Group, Limits, Question, with_groups
from offline_ggq.model.shortlist import NoiseScale
from offline_ggq.qlearning.record import Record

# The first format whose files must match their checksum.
_CHECKSUM_SINCE = 8

FORMAT = "offline-ggq model"
VERSION = 10


def save(fit: Fitted, path: PathLike) -> None:
    model = fit.model
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "estimator": "ggq" if isinstance(fit, FittedWithErrors | Shortened) else "value iteration",
        "gamma": model.gamma,
        "schema": asdict(model.schema),
        "record": asdict(fit.record),
        "basis": basis_document(model.basis),
        "theta": model.theta.tolist(),
        "span": {"scale": model.span.scale.tolist(), "blind": packed(model.span.null_space)},
        **support_document(model.support),
    }
    if (noise_scale := model.noise_scale) is not None:
        inverse = (
            packed(noise_scale.inverse) if noise_scale.is_grid else triangle(noise_scale.inverse)
        )
        document["caution"] = {
            "noise": noise_scale.noise,
            "extreme": noise_scale.extreme,
            "diagonal" if noise_scale.is_grid else "triangle": inverse,
            "by_visits": [asdict(requirement) for requirement in model.support.by_visits or ()],
        }
    if isinstance(fit, FittedWithErrors):
        document["objective"] = fit.objective if math.isfinite(fit.objective) else None
        document["any_gain"], document["units"] = fit.any_gain, fit.errors.patients
        document["freedom"], document["moves"] = (
            fit.errors.cluster_freedom,
            [*map(asdict, fit.moves)],
        )
        document |= errors_document(fit.errors)
        if (projection := fit.projection) is not None:
            document["averages"] = projection_document(projection)
    if isinstance(fit, Shortened):
        document["short"] = dict(
            zip(("most", "columns", "costs"), fit.limits, strict=True), groups=fit.model.groups
        )
    write_document(document, path)


def fit_from(
    document: dict[str, Any],
    features: FeatureMap | None,
    estimators_like: Mapping[str, EstimatorLike],
) -> Fitted:
    """`estimators_like` has, for each kind of estimator, what makes one like a fit's own."""
    # Imported here because pydantic is slow to load, and saving never needs it.
    from offline_ggq.estimators.model_layout import check_layout

    is_whole = document["version"] < _CHECKSUM_SINCE or is_intact(document)
    check_layout(document := upgraded(document))
    fit = _fit_from(document, features, estimators_like)
    check_whole(fit)
    if not is_whole:
        raise ValueError(CHANGED)
    return fit


def _fit_from(
    document: dict[str, Any],
    features: FeatureMap | None,
    estimators_like: Mapping[str, EstimatorLike],
) -> Fitted:
    schema = Schema.from_document(document["schema"])
    basis = basis_from(document["basis"], schema, features)
    size = len(basis.names)
    theta = shaped("theta", document["theta"], size)
    scale = shaped("span.scale", document["span"]["scale"], size)
    span = Span(scale, shaped("span.blind", document["span"]["blind"], size, -1))
    noise_scale, by_visits = None, None
    if caution := document.get("caution"):
        inverse = (
            shaped("caution.diagonal", caution["diagonal"], size)
            if "diagonal" in caution
            else square("caution.triangle", caution["triangle"], size)
        )
        noise_scale = NoiseScale(float(caution["noise"]), float(caution["extreme"]), inverse)
        by_visits = requirements_from(caution["by_visits"]) or None
    support = support_from(document, schema, by_visits)
    model = QFunction(schema, float(document["gamma"]), basis, theta, span, support, noise_scale)
    record = Record(**document["record"])
    like = estimators_like[document["estimator"]]
    by_iteration = document["estimator"] == "value iteration"
    if document["version"] < 3:
        method = None if by_iteration else document["covariance"]["method"]
        record = upgraded_record(record, model, method)
    if short := document.get("short"):
        groups = [
            Group([(Question(*x), bool(y)) for x, y in path], int(a)) for path, a in short["groups"]
        ]
        limits = Limits(int(short["most"]), short["columns"], short["costs"])
        own_model = with_groups(model, groups)
        return Shortened(model=own_model, record=record, estimator_like=like, limits=limits)
    if by_iteration:
        return Fitted(model=model, record=record, estimator_like=like)
    unknown = math.nan if record.converged else math.inf
    objective = unknown if document["objective"] is None else float(document["objective"])
    errors = errors_from(document, int(document.get("units", record.patients)), scale)
    if (freedom := document.get("freedom")) is not None:
        errors = replace(errors, cluster_freedom=float(freedom))
    averages = document.get("averages")
    # Earlier formats have no test of the whole log, and are held to the tests in each state.
    any_gain = float(document.get("any_gain", 0))
    return FittedWithErrors(
        model=model,
        record=record,
        estimator_like=like,
        objective=objective,
        errors=errors,
        moves=[Move(**fields) for fields in document.get("moves", ())],
        known_any_gain=any_gain,
        known_projection=None if averages is None else projection_from(averages, schema, size),
    )
