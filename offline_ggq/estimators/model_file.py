"""Model files: versioned JSON that holds data only. docs/model-files.md describes the format."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, checked_gamma
from offline_ggq.base.files import PathLike, replacing
from offline_ggq.base.version import __version__
from offline_ggq.data.schema import Schema
from offline_ggq.estimators.fitted import EstimatorLike, Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.migration import upgraded_record
from offline_ggq.estimators.soundness import check_whole
from offline_ggq.features.basis import Basis, Block, BlockBasis, Term
from offline_ggq.features.custom import CustomBasis, FeatureMap
from offline_ggq.features.factors import FACTORS, Factor, Indicator
from offline_ggq.inference.grid_errors import CellErrors
from offline_ggq.inference.intervals import DenseErrors, Errors, Sampling
from offline_ggq.inference.model import Model
from offline_ggq.inference.questions import Question
from offline_ggq.inference.record import Record
from offline_ggq.inference.requirements import Requirement
from offline_ggq.inference.short import Group, with_groups
from offline_ggq.inference.shortlist import Yardstick
from offline_ggq.inference.support import Support
from offline_ggq.nuisance.practice import Practice
from offline_ggq.solvers.span import Span

FORMAT = "offline-ggq model"
VERSION = 4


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
        "basis": _basis_document(model.basis),
        "theta": model.theta.tolist(),
        "span": {"scale": model.span.scale.tolist(), "blind": _packed(model.span.blind)},
        "support": [asdict(requirement) for requirement in model.support.requirements],
    }
    if (practice := model.support.practice) is not None:
        document["practice"] = {
            "basis": _basis_document(practice.basis),
            "theta": practice.theta.tolist(),
            "choices": practice.choices,
            "shares": practice.shares.tolist(),
        }
    if (yardstick := model.yardstick) is not None:
        inverse = _packed(yardstick.inverse) if yardstick.is_grid else _triangle(yardstick.inverse)
        document["caution"] = {
            "noise": yardstick.noise,
            "extreme": yardstick.extreme,
            "diagonal" if yardstick.is_grid else "triangle": inverse,
            "by_visits": [asdict(requirement) for requirement in model.support.by_visits or ()],
        }
    if isinstance(fit, FittedWithErrors):
        document["objective"] = fit.objective if math.isfinite(fit.objective) else None
        document["any_gain"], document["units"] = fit.any_gain, fit.errors.patients
        document |= _errors_document(fit.errors)
    if isinstance(fit, Shortened):
        document["short"] = {"most": fit.most_groups, "groups": fit.model.groups}
    with replacing(path) as draft:
        draft.write_text(
            json.dumps(document, allow_nan=False, default=_native) + "\n", encoding="utf-8"
        )


def read(
    path: PathLike, features: FeatureMap | None, estimators_like: Mapping[str, EstimatorLike]
) -> Fitted:
    """`estimators_like` has, for each kind of estimator, what makes one like a fit's own."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file: it is not whole JSON") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a model file of offline-ggq")
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this release reads up "
            f"to {VERSION}; upgrade offline-ggq"
        )
    try:
        fit = _fit_from(document, features, estimators_like)
        check_whole(fit)
        return fit
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error


def _fit_from(
    document: dict[str, Any],
    features: FeatureMap | None,
    estimators_like: Mapping[str, EstimatorLike],
) -> Fitted:
    schema = Schema.from_document(document["schema"])
    basis = _basis_from(document["basis"], schema, features)
    size = len(basis.names)
    theta = np.array(document["theta"], dtype=np.float64).reshape(size)
    scale = np.array(document["span"]["scale"], dtype=np.float64).reshape(size)
    if not np.isfinite([theta, scale]).all() or not 0 <= schema.reference < len(schema.actions):
        raise ValueError("a parameter or the reference action is out of range")
    span = Span(scale, _unpacked(document["span"]["blind"]).reshape(size, -1))
    practice = None
    if logged := document.get("practice"):
        own = _basis_from(logged["basis"], schema, None)
        weights = np.array(logged["theta"], dtype=np.float64).reshape(len(own.names))
        shares = np.broadcast_to(np.array(logged.get("shares", 0), float), len(schema.actions))
        practice = Practice(own, weights, int(logged["choices"]), shares)
    yardstick, by_visits = None, None
    if caution := document.get("caution"):
        inverse = (
            _unpacked(caution["diagonal"]).reshape(size)
            if "diagonal" in caution
            else _square(caution["triangle"], size)
        )
        yardstick = Yardstick(float(caution["noise"]), float(caution["extreme"]), inverse)
        by_visits = _requirements_from(caution["by_visits"]) or None
    support = Support(_requirements_from(document["support"]), practice, by_visits)
    gamma = checked_gamma(document["gamma"])
    model = Model(schema, gamma, basis, theta, span, support, yardstick)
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
    objective = math.inf if document["objective"] is None else float(document["objective"])
    errors = _errors_from(document, int(document.get("units", record.patients)), scale)
    # Earlier formats have no test of the whole log, and are held to the tests in each state.
    any_gain = float(document.get("any_gain", 0))
    return FittedWithErrors(
        model=model,
        record=record,
        estimator_like=like,
        objective=objective,
        errors=errors,
        known_any_gain=any_gain,
    )


def _requirements_from(documents: list[dict[str, Any]]) -> list[Requirement]:
    return [Requirement(Indicator(**fields.pop("cells")), **fields) for fields in documents]


def _errors_document(errors: Errors) -> dict[str, Any]:
    covariance: dict[str, Any] = {"method": errors.method}
    document = {"covariance": covariance}
    if isinstance(errors, CellErrors):
        moves = errors.moves.tocoo()
        covariance["variances"] = _packed(errors.variances)
        covariance["moves"] = _packed(np.array([moves.data, *moves.coords]))
        covariance["greedy"] = errors.greedy.tolist()
    elif isinstance(errors, DenseErrors):
        covariance["triangle"] = _triangle(errors.covariance)
        if errors.sampling is not None:
            theta, spread = errors.sampling
            document["sampling"] = {"theta": theta.tolist(), "triangle": _triangle(spread)}
    return document


def _errors_from(document: dict[str, Any], patients: int, scale: Floats) -> Errors:
    covariance = document["covariance"]
    if "moves" in covariance:
        shares, *places = _unpacked(covariance["moves"]).reshape(3, -1)
        greedy = np.array(covariance["greedy"], np.intp)
        rows, columns = np.array(places, np.intp)
        moves = sparse.csr_array((shares, (rows, columns)), shape=(len(scale), len(greedy)))
        variances = _unpacked(covariance["variances"]).reshape(len(scale))
        return CellErrors(covariance["method"], patients, variances, moves, greedy)
    occurring, sampling = np.flatnonzero(scale), None
    if light := document.get("sampling"):
        centre = np.array(light["theta"], dtype=np.float64).reshape(len(occurring))
        sampling = Sampling(centre, _square(light["triangle"], len(occurring)))
    square = _square(covariance["triangle"], len(occurring))
    return DenseErrors(covariance["method"], patients, occurring, square, sampling)


def _basis_document(basis: Basis) -> dict[str, Any]:
    if not isinstance(basis, BlockBasis):
        return {"kind": "custom", "names": basis.names}
    numbers: dict[Factor, int] = {}

    def number(factor: Factor) -> int:
        return numbers.setdefault(factor, len(numbers))

    blocks = [
        {
            "gate": None if block.gate is None else number(block.gate),
            "terms": [
                {"factors": [*map(number, t.factors)], "names": t.names} for t in block.terms
            ],
        }
        for block in basis.blocks
    ]
    kinds = {kind: name for name, kind in FACTORS.items()}
    factors = [{"kind": kinds[type(factor)], **asdict(factor)} for factor in numbers]
    return {"kind": "blocks", "factors": factors, "blocks": blocks}


def _basis_from(document: dict[str, Any], schema: Schema, features: FeatureMap | None) -> Basis:
    if document["kind"] == "custom":
        if features is None:
            raise InputError(
                "the model has a feature map of its own: load(path, features=function)"
            )
        return CustomBasis(features, schema, document["names"])
    if features is not None:
        raise InputError("the model holds its features already; leave out features=")
    factors = [FACTORS[fields.pop("kind")](**fields) for fields in document["factors"]]
    return BlockBasis(
        [
            Block(
                [Term([factors[i] for i in t["factors"]], t["names"]) for t in block["terms"]],
                None if block["gate"] is None else factors[block["gate"]],
            )
            for block in document["blocks"]
        ]
    )


def _native(number: np.generic) -> Any:
    """An option may have been given as a NumPy number."""
    return number.item()


def _triangle(symmetric: Floats) -> str:
    return _packed(symmetric[np.tril_indices(len(symmetric))])


def _square(triangle: str, size: int) -> Floats:
    matrix, lower = np.zeros((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = _unpacked(triangle)
    return matrix


def _packed(array: Floats) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode("ascii")


def _unpacked(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(np.float64)
