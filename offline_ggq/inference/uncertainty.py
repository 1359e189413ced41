"""Gives a solved fit the errors that suit its kind."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import ConvergenceWarning, EstimabilityWarning, FitWarning
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.features.recipes import AUTOMATIC_KINDS
from offline_ggq.inference.covariance import Resampling, errors_of, of_unseen_events
from offline_ggq.inference.grid_errors import grid_errors
from offline_ggq.inference.resolution import moves_for
from offline_ggq.inference.small_samples import degrees_of_freedom
from offline_ggq.model.intervals import DenseErrors, Errors
from offline_ggq.model.legacy import Move
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved
from offline_ggq.qlearning.linear.objective import Objective

# A simulator places detail more finely than the targets' noise would allow, so only this share of
# it counts as unresolved. Tuned on drug choice and on sepsis.
_WITH_A_PROPOSAL = 0.4


class Uncertainty(NamedTuple):
    errors: Errors
    moves: list[Move]
    doubts: list[FitWarning]


@one_blas_thread()
def uncertainty_of(
    found: Solved, method: str = "corrected", resampling: Resampling | None = None
) -> Uncertainty:
    """Features that the user chose, and cells, keep their classical standard errors."""
    problem, sample, model, kind = found.problem, found.sample, found.model, found.features.kind
    if isinstance(problem, EstimatedProcess):
        return Uncertainty(grid_errors(problem, found.solution.theta, method), [], [])
    moves: list[Move] = []
    unseen: Floats | float = 0.0
    doubts: list[FitWarning] = []
    if found.solution.converged and kind in AUTOMATIC_KINDS:
        residuals = found.residuals
        share = _WITH_A_PROPOSAL if found.features.is_aided else 1
        moves = [replace(x, weight=x.weight * share) for x in moves_for(model, sample, residuals)]
        unseen = of_unseen_events(model, sample, residuals) if kind == "smooth" else 0.0
    if found.covariance is None:
        errors, doubts = _sandwich(found, method, resampling, unseen)
    else:
        everything = np.arange(len(model.theta))
        errors = DenseErrors("halves", sample.totals.clusters, everything, found.covariance)
    if sample.visits.cluster is not None:
        freedom = degrees_of_freedom(np.bincount(sample.clusters, sample.weights))
        errors = replace(errors, cluster_dof=freedom)
    return Uncertainty(errors, moves, doubts)


def _sandwich(
    found: Solved, method: str, resampling: Resampling | None, unseen: Floats | float
) -> tuple[Errors, list[FitWarning]]:
    problem, solution, doubts = found.problem, found.solution, []
    assert isinstance(problem, Objective)
    assert resampling is not None
    shrinkage = found.features.shrinkage
    errors, failures = errors_of(problem, solution, shrinkage, method, resampling, unseen)
    if solution.converged and np.isnan(errors.covariance).all():
        doubts.append(
            FitWarning("No standard errors: they need two patients and a unique solution.")
        )
    if failures:
        doubts.append(
            ConvergenceWarning(
                f"{failures} of the bootstrap's {resampling.resamples} solves did not converge, "
                "so its errors may be off; compare them with covariance='corrected'."
            )
        )
    if undefined := problem.moments.undefined:
        text = f"{undefined:,} transitions were left out: the features are not defined for them."
        doubts.append(EstimabilityWarning(text))
    return errors, doubts
