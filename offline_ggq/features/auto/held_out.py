"""Sets smoothness and shrinkage by how well they predict held-out patients' Bellman targets."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.sparse_rows import cross
from offline_ggq.features.auto.evidence import Regression, sweep
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression

# Coarse on purpose, as held-out patients cannot tell finer steps apart.
_FACTORS = (1 / 16, 1 / 4, 4.0, 16.0)
# A factor other than 1 must win by this many standard errors: a near tie is only noise. Tuned on
# simulations.
_LEAD = 1.5


def family(shape: Shape) -> str:
    return "contrasts" if shape.contrast else "curves" if shape.curves else "other terms"


class Tuned(NamedTuple):
    """The factor of each family, and each transition's error when its patient is held out."""

    factors: dict[str, float]
    errors: Floats


def tune(fit: RegionRegression, targets: Floats, folds: Ints) -> Tuned:
    """Multiply each family's penalties by the best factor."""
    families = np.array([family(shape) if shape.variables else "" for shape in fit.shapes])
    chosen = dict.fromkeys(sorted(set(families.tolist()) - {""}), 1.0)
    if len(np.unique(folds)) < 2:
        return Tuned(chosen, fit.residuals(targets) / np.sqrt(fit.region.weights))
    trial = _Trial(fit, targets, folds)
    penalties = np.ones(len(families))
    losses = trial.losses(penalties)
    for name in chosen:
        tried = {x: trial.losses(np.where(families == name, x, penalties)) for x in _FACTORS}
        gains = {x: losses - other for x, other in tried.items()}
        clear = [x for x, gain in gains.items() if gain.sum() > _LEAD * np.sqrt(gain @ gain) > 0]
        if clear:
            chosen[name] = max(clear, key=lambda x: gains[x].sum())
            penalties[families == name], losses = chosen[name], tried[chosen[name]]
    fit.set_variances(fit.variances / penalties)
    return Tuned(chosen, trial.errors(penalties) * fit.noise / np.sqrt(fit.region.weights))


class _Trial:
    """For each fold, the regression on the other patients, with variances judged on them."""

    def __init__(self, fit: RegionRegression, targets: Floats, folds: Ints) -> None:
        self._fit = fit
        self._targets = fit.centred(targets) / fit.noise
        whole = fit.regression(targets)
        self._folds = []
        for fold in np.unique(folds):
            rows = np.flatnonzero(folds == fold)
            design = fit.logged[rows]
            rest = Regression(
                whole.gram - fit.whitened(cross(design, design)),
                whole.score - fit.whitening.T @ (design.T @ self._targets[rows]),
                whole.spans,
            )
            variances, _ = sweep(rest, fit.variances, fit.priors, fit.dispersion)
            self._folds.append((rows, design, rest, variances))

    def losses(self, penalties: Floats) -> Floats:
        """Each patient's sum of squared errors."""
        return np.asarray(np.bincount(self._fit.region.clusters, self.errors(penalties) ** 2))

    def errors(self, penalties: Floats) -> Floats:
        errors = self._targets.copy()
        for rows, design, rest, variances in self._folds:
            factor = linalg.cho_factor(rest.precision(variances / penalties), check_finite=False)
            errors[rows] -= design @ (self._fit.whitening @ linalg.cho_solve(factor, rest.score))
        return errors
