"""Checks the numbers behind a loaded model's intervals."""

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.estimators.fitted import FittedWithErrors
from offline_ggq.inference.grid_errors import CellErrors
from offline_ggq.inference.intervals import DenseErrors

# Rounding can leave a variance just below 0.
_ROUNDING = 1e-6


def check_errors(fit: FittedWithErrors) -> None:
    # A fit that did not converge gives no intervals, and its numbers may have overflowed.
    if fit.record.converged and isinstance(fit.errors, DenseErrors):
        _check_dense(fit.errors)
    if fit.record.converged and isinstance(fit.errors, CellErrors):
        _check_grid(fit.errors)
    if (projection := fit.known_projection) is not None:
        if not all(np.isfinite(x).all() for key, x in vars(projection).items() if key != "sieve"):
            raise ValueError("a number behind the averages is not finite")
        check_covariance("averages.triangle", projection.covariance)
    schema = fit.schema
    for move in fit.moves:
        shape = 1 if move.step else len(move.places), len(schema.actions)
        is_known = move.column < len(schema.state_names) and move.places == sorted(move.places)
        if not is_known or np.shape(move.effects) != shape:
            raise ValueError("a move does not match the columns and actions")


def check_covariance(key: str, matrix: Floats) -> None:
    """`matrix` may also be a diagonal alone."""
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{key} has a number that is not finite")
    if variances.min(initial=0) < -_ROUNDING * variances.max(initial=0) - 1e-12:
        raise ValueError(f"{key} has a negative variance")


def _check_dense(errors: DenseErrors) -> None:
    known = ~np.isnan(np.diag(errors.covariance))
    check_covariance("covariance.triangle", errors.covariance[np.ix_(known, known)])
    if errors.sampling is not None and known.all():
        check_covariance("sampling.triangle", errors.sampling.covariance)


def _check_grid(errors: CellErrors) -> None:
    check_covariance("covariance.variances", errors.variances[~np.isnan(errors.variances)])
    if not (errors.moves.data >= 0).all() or not (errors.moves.sum(axis=1) <= 1 + _ROUNDING).all():
        raise ValueError("covariance.moves has shares that are no chances")
    greedy = errors.greedy
    if greedy.max(initial=0) >= len(errors.variances) or len({*greedy.tolist()}) < len(greedy):
        raise ValueError("covariance.greedy does not have an entry of each cell")
