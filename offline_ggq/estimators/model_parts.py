"""Features, errors, support and arrays as the JSON that a model file holds, and back."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.inference.averages import Projection
from offline_ggq.inference.grid_errors import CellErrors
from offline_ggq.inference.intervals import DenseErrors, Errors, Sampling
from offline_ggq.model.basis import Basis, Block, BlockBasis, CustomBasis, FeatureMap, Term
from offline_ggq.model.factors import FACTORS, Factor, Indicator
from offline_ggq.model.support import Requirement, Support
from offline_ggq.nuisance.logit import PropensityLogit

_SQUARES_BY_ACTION = ("by_visit", "by_weight", "by_count")


def errors_document(errors: Errors) -> dict[str, Any]:
    covariance: dict[str, Any] = {"method": errors.method}
    document = {"covariance": covariance}
    if isinstance(errors, CellErrors):
        moves = errors.moves.tocoo()
        covariance["variances"] = packed(errors.variances)
        covariance["moves"] = packed(np.array([moves.data, *moves.coords]))
        covariance["greedy"] = errors.greedy.tolist()
    elif isinstance(errors, DenseErrors):
        covariance["triangle"] = triangle(errors.covariance)
        if errors.sampling is not None:
            theta, spread = errors.sampling
            document["sampling"] = {"theta": theta.tolist(), "triangle": triangle(spread)}
    return document


def errors_from(document: dict[str, Any], patients: int, scale: Floats) -> Errors:
    covariance = document["covariance"]
    if "moves" in covariance:
        shares, *places = shaped("covariance.moves", covariance["moves"], 3, -1)
        greedy = np.array(covariance["greedy"], np.intp)
        if (np.mod(places, 1) != 0).any() or np.max(np.abs(places), initial=0) >= len(scale):
            raise ValueError("covariance.moves has a place that is not in the grid")
        rows, columns = np.array(places, np.intp)
        moves = sparse.csr_array((shares, (rows, columns)), shape=(len(scale), len(greedy)))
        variances = shaped("covariance.variances", covariance["variances"], len(scale))
        return CellErrors(covariance["method"], patients, variances, moves, greedy)
    occurring, sampling = np.flatnonzero(scale), None
    if light := document.get("sampling"):
        centre = shaped("sampling.theta", light["theta"], len(occurring))
        sampling = Sampling(centre, square("sampling.triangle", light["triangle"], len(occurring)))
    matrix = square("covariance.triangle", covariance["triangle"], len(occurring))
    return DenseErrors(covariance["method"], patients, occurring, matrix, sampling)


def projection_document(projection: Projection) -> dict[str, Any]:
    return {
        "sieve": basis_document(projection.sieve),
        "coefficients": packed(projection.coefficients),
        "triangle": triangle(projection.covariance),
        **{name: [*map(triangle, getattr(projection, name))] for name in _SQUARES_BY_ACTION},
        "of_features": packed(projection.of_features),
        "unseen": projection.unseen,
        "freedom": projection.freedom,
    }


def projection_from(document: dict[str, Any], schema: Schema, features: int) -> Projection:
    sieve = basis_from(document["sieve"], schema, None)
    actions, size = len(schema.actions), len(sieve.names)
    squares = {
        name: np.array([square(f"averages.{name}", x, size) for x in document[name]])
        for name in _SQUARES_BY_ACTION
    }
    if any(len(x) != actions for x in squares.values()):
        raise ValueError("the averages do not have a covariance for each action")
    return Projection(
        sieve=sieve,
        coefficients=shaped("averages.coefficients", document["coefficients"], actions, size),
        covariance=square("averages.triangle", document["triangle"], actions * size),
        **squares,
        of_features=shaped(
            "averages.of_features", document["of_features"], actions, size, features
        ),
        unseen=float(document["unseen"]),
        freedom=float(document["freedom"]),
    )


def support_document(support: Support) -> dict[str, Any]:
    document: dict[str, Any] = {"support": [*map(asdict, support.requirements)]}
    if (propensity := support.propensity) is not None:
        document["propensity"] = {
            "basis": basis_document(propensity.basis),
            "theta": propensity.theta.tolist(),
            "choices": propensity.choices,
            "shares": propensity.shares.tolist(),
        }
    return document


def support_from(
    document: dict[str, Any], schema: Schema, by_visits: list[Requirement] | None = None
) -> Support:
    propensity = None
    if logged := document.get("propensity"):
        own = basis_from(logged["basis"], schema, None)
        weights = shaped("propensity.theta", logged["theta"], len(own.names))
        actions = len(schema.actions)
        shares = shaped("propensity.shares", logged.get("shares", [0] * actions), actions)
        propensity = PropensityLogit(own, weights, int(logged["choices"]), shares)
    return Support(requirements_from(document["support"]), propensity, by_visits)


def requirements_from(documents: list[dict[str, Any]]) -> list[Requirement]:
    return [Requirement(Indicator(**fields.pop("cells")), **fields) for fields in documents]


def basis_document(basis: Basis) -> dict[str, Any]:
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


def basis_from(document: dict[str, Any], schema: Schema, features: FeatureMap | None) -> Basis:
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


def triangle(symmetric: Floats) -> str:
    return packed(symmetric[np.tril_indices(len(symmetric))])


def square(key: str, triangle: str, size: int) -> Floats:
    entries = shaped(key, triangle, size * (size + 1) // 2)
    matrix, lower = np.zeros((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = entries
    return matrix


def packed(array: Floats) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode("ascii")


def shaped(key: str, stored: str | list[float], *shape: int) -> Floats:
    """A list or a packed array, with exactly as many numbers as the rest of the model asks for."""
    try:
        if isinstance(stored, list):
            return np.array(stored, np.float64).reshape(shape)
        numbers = np.frombuffer(base64.b64decode(stored, validate=True), "<f8")
        return numbers.astype(np.float64).reshape(shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from error
