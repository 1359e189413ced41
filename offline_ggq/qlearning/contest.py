"""Lets held-out patients say whether Q needs more than smooth terms.

A small forest first looks for a pattern in the smooth fit's errors. On most tables it finds none,
and nothing more is spent. Otherwise boosted trees and a mean for each cell predict the same Bellman
targets as the smooth terms do.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.boosting import DETAILED, FULL, Booster, Size, has_many_labels

_SCREEN = Size(trees=15, leaves=8, rate=0.3, least_in_a_leaf=20)
# Fewer patients cannot show a pattern beyond chance, and more rows would only cost time.
_FEWEST_PATIENTS, _MOST_TRANSITIONS = 10, 20_000
# A pattern counts if it is this many standard errors from none.
_STANDARD_ERRORS = 3.0
# Cells ignore all likeness between states, so they must cut the error to this share to be chosen.
_CELLS_LEAD = 0.9
# Where Q is smooth, trees lose by about 3%. If they come closer, larger ones are tried.
_CLOSE = 1.02


class Choice(NamedTuple):
    """The `winner` is "smooth", "trees" or "cells", or says that the terms are "unstable".

    The smooth terms' `fits` and their `targets` are for these `data`, whoever won.
    """

    winner: str
    data: Trajectories
    fits: list[RegionRegression]
    targets: Floats


def contest(
    data: Trajectories, targets: Floats, errors: Floats, folds: Ints, unfinished: bool
) -> str | None:
    """The kind that beats the smooth terms, if any: "trees" or "cells".

    `errors` are those of the smooth terms, with each of the patients' `folds` held out. If
    their search was `unfinished`, trees are tried whatever the small forest finds.
    """
    if data.totals.patients < _FEWEST_PATIENTS or errors.std() <= 1e-3 * targets.std() + 1e-12:
        return None
    if (
        parts := len(data) // _MOST_TRANSITIONS + 1
    ) > 1 and data.totals.patients >= parts * _FEWEST_PATIENTS:
        kept = data.folds(parts, 1) == 0
        rows = kept[data.patients]
        data, targets, errors, folds = (
            data.of_patients(kept),
            targets[rows],
            errors[rows],
            folds[kept],
        )
    weights = data.weights / data.weights.mean()
    losses = {"smooth": weights @ errors**2}
    # Trees see many labels only through a ranking, which would leave their confounding in.
    if not has_many_labels(data.schema) and (unfinished or _has_pattern(data, errors, weights)):
        for size in (FULL, DETAILED):
            predicted = _held_out(data, targets, folds[data.patients], size)
            losses["trees"] = weights @ (targets - predicted) ** 2
            if not 1 < losses["trees"] / losses["smooth"] < _CLOSE:
                break
    if not column_kinds(data).continuous:
        cells = _cell_errors(data, targets, errors)
        if weights @ cells**2 < _CELLS_LEAD * min(losses.values()):
            return "cells"
    return "trees" if losses.get("trees", np.inf) < losses["smooth"] else None


def rival_errors(kind: str, data: Trajectories, targets: Floats, folds: Ints) -> Floats:
    """Those of "trees" or of "cells", with each of the patients' `folds` held out."""
    errors = targets - _held_out(data, targets, folds[data.patients], FULL)
    return _cell_errors(data, targets, errors) if kind == "cells" else errors


def _has_pattern(data: Trajectories, errors: Floats, weights: Floats) -> bool:
    """Whether a small forest predicts the errors of the other half of the patients."""
    patterns = _held_out(data, errors, data.folds(2, 0)[data.patients], _SCREEN)
    by_patient = np.bincount(data.patients, weights * patterns * errors)
    return bool(
        by_patient.sum() > _STANDARD_ERRORS * np.linalg.norm(by_patient - by_patient.mean())
    )


def _held_out(data: Trajectories, outcomes: Floats, folds: Ints, size: Size) -> Floats:
    """Each transition's prediction from the other folds."""
    predicted, booster = np.zeros(len(data)), Booster(data, outcomes, slanted=size != _SCREEN)
    for fold in np.unique(folds):
        own = folds == fold
        predicted[own] = booster.predict(booster.fit(outcomes, data.weights * ~own, size))[own, 0]
    return predicted


def _cell_errors(data: Trajectories, targets: Floats, errors: Floats) -> Floats:
    """Of the other patients' mean in the same state and action. With none, `errors` stand."""
    cells = group([data.actions, *data.current.values.T, *np.packbits(data.feasible, axis=1).T])[1]
    own = group([cells, data.patients])[1]
    weight, total = (
        np.bincount(cells, x)[cells] - np.bincount(own, x)[own]
        for x in (data.weights, data.weights * targets)
    )
    return np.where(weight > 1e-9, targets - total / weight.clip(min=1e-9), errors)
