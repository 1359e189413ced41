"""Lets held-out patients say whether Q needs more than smooth terms.

On most tables the terms are few, and boosted trees find no pattern in their errors. Otherwise the
terms, trees and a mean for each cell predict the same Bellman targets on the same folds.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.boosting import DETAILED, Booster, has_many_labels, lightgbm_problem
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.fitted import Candidate
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.nuisance.regression import boosted_residuals
from offline_ggq.qlearning.features import SmoothTerms
from offline_ggq.qlearning.learner import Solved, Task


class Selection(NamedTuple):
    """The kind of Q that was `chosen`, and why if that is not "smooth"."""

    candidates: list[Candidate]
    chosen: str
    reason: str


def selection_for(found: Solved, terms: SmoothTerms, prior: Floats, task: Task) -> Selection:
    """`found` is the smooth fit, whose `terms` were fitted around the `prior` mean."""
    data, solution = task.sample, found.solution
    # Many interactions and no root mean that the Bellman maximum is feeding on their errors.
    has_failed = not solution.converged or (terms.is_intricate and "no root" in solution.method)
    targets = terms.targets + prior if has_failed else found.targets
    errors = {"smooth": terms.errors(targets - prior)}
    is_enough = data.totals.patients >= LEAST_PATIENTS and not lightgbm_problem()
    if is_enough and (
        has_failed or terms.is_intricate or _has_pattern(errors["smooth"], targets, task)
    ):
        folds = data.folds(4, task.seed)[data.patients]
        errors["smooth"] = terms.errors(targets - prior, folds)
        # Trees see many labels only through a ranking, which would leave their confounding in.
        if has_failed or not has_many_labels(data.schema):
            errors["trees"] = _tree_errors(data, targets, folds)
        if not column_kinds(data).continuous and len(data) == len(task.data):
            errors["tabular"] = _cell_errors(
                data, targets, folds, errors.get("trees", errors["smooth"])
            )
    shares = data.weights / data.weights.sum()

    def mean_and_error(values: Floats) -> tuple[float, float]:
        by_unit = np.bincount(data.clusters, shares * (values - shares @ values))
        return float(shares @ values), float(np.linalg.norm(by_unit))

    chosen = "trees" if has_failed and "trees" in errors else "smooth"
    for kind in [*errors][1:]:
        # The targets are mostly baseline, and a poor judge of a rule, so a lead must be clear.
        lead, error = mean_and_error(errors[chosen] ** 2 - errors[kind] ** 2)
        chosen = kind if lead > 2 * error else chosen
    reason = "It predicts held-out patients better than smooth terms do."
    return Selection(
        [Candidate(kind, *mean_and_error(x**2), kind == chosen) for kind, x in errors.items()],
        chosen,
        "Smooth terms gave no stable solution." if has_failed else reason,
    )


def _has_pattern(errors: Floats, targets: Floats, task: Task) -> bool:
    if errors.std() <= 1e-3 * targets.std():
        return False
    pairs = Pairs(task.sample.current, task.sample.actions)
    return bool(
        boosted_residuals(task.sample, errors, pairs, task.seed).var() > 0.02 * errors.var()
    )


def _tree_errors(data: Trajectories, targets: Floats, folds: Ints) -> Floats:
    errors, booster = targets.copy(), Booster(data, targets, slanted=True)
    for fold in np.unique(folds):
        forest = booster.fit(targets, data.weights * (folds != fold), DETAILED)
        errors[folds == fold] -= booster.predict(forest)[folds == fold, 0]
    return errors


def _cell_errors(data: Trajectories, targets: Floats, folds: Ints, errors: Floats) -> Floats:
    """Of the other folds' mean in the same state and action. With none, the `errors` stand."""
    cells = group([data.actions, data.current.distinct()[1]])[1]
    in_fold = group([cells, folds])[1]
    weight, total = (
        np.bincount(cells, x)[cells] - np.bincount(in_fold, x)[in_fold]
        for x in (data.weights, data.weights * targets)
    )
    return np.where(weight > 1e-9, targets - total / weight.clip(min=1e-9), errors)
