"""An estimator's arguments as plain JSON, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Seed
from offline_ggq.features.recipes import AUTOMATIC_KINDS, Features
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.basis import Basis
from offline_ggq.model.fitted import Record
from offline_ggq.model.q_function import QFunction
from offline_ggq.qlearning.correction import PROPOSAL_NAME
from offline_ggq.qlearning.features import FeatureChoice, named_kind
from offline_ggq.qlearning.linear.stochastic import StochasticSolver


def ggq_arguments(record: Record, model: QFunction, seed: Seed) -> dict[str, Any]:
    """GGQ's keyword arguments for a fit like this. `seed` serves if its own was not a number."""
    stored: dict[str, Any] = dict(record.settings)
    kind = record.kind
    # What the default decided on stands, so that the same kind of rule is learned again.
    stored["simulator"] = kind in AUTOMATIC_KINDS and PROPOSAL_NAME in model.basis.names
    if stored["features"] == "auto" and kind == "trees" == named_kind("trees", model.schema):
        stored["features"] = "trees"
    stored["features"] = features_from(stored["features"], model.basis)
    stored["solver"] = solver_from(stored["solver"])
    stored["seed"] = seed if stored["seed"] is None else stored["seed"]
    return stored


def of_features(features: FeatureChoice) -> str | dict[str, Any] | None:
    """None for features that only the model's own basis can stand for."""
    if not isinstance(features, Tabular):
        return features if isinstance(features, str) else None
    bins: Any = features.bins
    if isinstance(bins, Mapping):
        bins = {name: _plain_cuts(cuts) for name, cuts in bins.items()}
    elif bins is not None:
        bins = int(bins)
    return {"bins": bins, "columns": None if features.columns is None else [*features.columns]}


def features_from(stored: str | dict[str, Any] | None, basis: Basis) -> FeatureChoice:
    if stored is None:
        return Features(basis, "the fitted model's own")
    return stored if isinstance(stored, str) else Tabular(**stored)


def of_solver(solver: str | StochasticSolver) -> str | dict[str, Any]:
    if isinstance(solver, str):
        return solver
    return asdict(solver) | {"nu": np.ravel(solver.nu).tolist()}


def solver_from(stored: str | dict[str, Any]) -> str | StochasticSolver:
    return stored if isinstance(stored, str) else StochasticSolver(**stored)


def _plain_cuts(cuts: Any) -> int | list[float] | None:
    if np.ndim(cuts) == 0:
        return None if cuts is None else int(cuts)
    return [float(cut) for cut in cuts if np.isfinite(cut)]
