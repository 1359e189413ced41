"""How well a region's terms predict the targets of patients who were held out."""

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.sparse_rows import cross
from offline_ggq.features.auto.evidence import Regression, sweep
from offline_ggq.features.auto.regression import RegionRegression


def held_out_errors(fits: list[RegionRegression], targets: Floats, folds: Ints) -> Floats:
    """Each transition's error, with the variances and the coefficients from the other folds."""
    errors = np.zeros(len(targets))
    for fit in fits:
        rows = fit.region.transitions
        errors[rows] = _within_region(fit, targets[rows], folds[fit.region.patients])
    return errors


def _within_region(fit: RegionRegression, targets: Floats, folds: Ints) -> Floats:
    outcomes, whole = fit.centred(targets) / fit.noise, fit.regression(targets)
    errors = outcomes.copy()
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        design = fit.logged[rows]
        rest = Regression(
            whole.gram - fit.whitened(cross(design, design)),
            whole.score - fit.whitening.T @ (design.T @ outcomes[rows]),
            whole.spans,
        )
        variances, _ = sweep(rest, fit.variances, fit.priors, fit.dispersion)
        errors[rows] -= design @ (
            fit.whitening @ np.linalg.solve(rest.precision(variances), rest.score)
        )
    return np.asarray(errors * fit.noise / np.sqrt(fit.region.weights))
