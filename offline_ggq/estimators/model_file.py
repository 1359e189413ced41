"""Model files: versioned JSON that holds data only. docs/model-files.md describes the format."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, replacing
from offline_ggq.base.version import __version__
from offline_ggq.data.schema import Schema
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
    shaped,
    square,
    triangle,
)
from offline_ggq.estimators.soundness import check_whole
from offline_ggq.features.custom import FeatureMap
from offline_ggq.features.factors import Indicator
from offline_ggq.inference.resolution import Move
from offline_ggq.nuisance.logit import PropensityLogit
from offline_ggq.policies.questions import Question
from offline_ggq.policies.short import Group, with_groups
from offline_ggq.positivity.requirements import Requirement
from offline_ggq.positivity.shortlist import Yardstick
from offline_ggq.positivity.support import Support
from offline_ggq.qlearning.model import Model
from offline_ggq.qlearning.record import Record
from offline_ggq.qlearning.span import Span

# The first format whose files must match their checksum.
_CHECKSUM_SINCE = 8
_CHANGED = 'it has changed since it was saved; if you meant that, set its "checksum" to null'

FORMAT = "offline-ggq model"
VERSION = 9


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
        "span": {"scale": model.span.scale.tolist(), "blind": packed(model.span.blind)},
        "support": [asdict(requirement) for requirement in model.support.requirements],
    }
    if (propensity := model.support.propensity) is not None:
        document["propensity"] = {
            "basis": basis_document(propensity.basis),
            "theta": propensity.theta.tolist(),
            "choices": propensity.choices,
            "shares": propensity.shares.tolist(),
        }
    if (yardstick := model.yardstick) is not None:
        inverse = packed(yardstick.inverse) if yardstick.is_grid else triangle(yardstick.inverse)
        document["caution"] = {
            "noise": yardstick.noise,
            "extreme": yardstick.extreme,
            "diagonal" if yardstick.is_grid else "triangle": inverse,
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
        document["short"] = {"most": fit.most_groups, "groups": fit.model.groups}
    document["checksum"] = _checksum(document)
    with replacing(path) as draft:
        draft.write_text(
            json.dumps(document, allow_nan=False, default=_native) + "\n", encoding="utf-8"
        )


def read(
    path: PathLike, features: FeatureMap | None, estimators_like: Mapping[str, EstimatorLike]
) -> Fitted:
    """`estimators_like` has, for each kind of estimator, what makes one like a fit's own."""
    # Imported here because pydantic is slow to load, and saving never needs it.
    from offline_ggq.estimators.model_layout import check_layout

    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file: it is not whole JSON") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a model file of offline-ggq")
    if type(version := document.get("version")) is not int or version < 1:
        raise InputError(f"{path} is damaged (its format version is {version!r})")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade offline-ggq"
        )
    try:
        is_intact = version < _CHECKSUM_SINCE or document["checksum"] in (None, _checksum(document))
        check_layout(document := upgraded(document))
        fit = _fit_from(document, features, estimators_like)
        check_whole(fit)
        if not is_intact:
            raise ValueError(_CHANGED)
        return fit
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error})") from error
    except KeyError as error:
        raise InputError(f"{path} is damaged ({error} is missing)") from error
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error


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
    propensity = None
    if logged := document.get("propensity"):
        own = basis_from(logged["basis"], schema, None)
        weights = shaped("propensity.theta", logged["theta"], len(own.names))
        actions = len(schema.actions)
        shares = shaped("propensity.shares", logged.get("shares", [0] * actions), actions)
        propensity = PropensityLogit(own, weights, int(logged["choices"]), shares)
    yardstick, by_visits = None, None
    if caution := document.get("caution"):
        inverse = (
            shaped("caution.diagonal", caution["diagonal"], size)
            if "diagonal" in caution
            else square("caution.triangle", caution["triangle"], size)
        )
        yardstick = Yardstick(float(caution["noise"]), float(caution["extreme"]), inverse)
        by_visits = _requirements_from(caution["by_visits"]) or None
    support = Support(_requirements_from(document["support"]), propensity, by_visits)
    model = Model(schema, float(document["gamma"]), basis, theta, span, support, yardstick)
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
        own_model, most = with_groups(model, groups), int(short["most"])
        return Shortened(model=own_model, record=record, estimator_like=like, most_groups=most)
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


def _requirements_from(documents: list[dict[str, Any]]) -> list[Requirement]:
    return [Requirement(Indicator(**fields.pop("cells")), **fields) for fields in documents]


def _checksum(document: dict[str, Any]) -> str:
    """Only this shows a changed parameter or a lost cell. It ignores how the JSON is laid out."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, default=_native).encode()).hexdigest()


def _native(number: np.generic) -> Any:
    """An option may have been given as a NumPy number."""
    return number.item()
