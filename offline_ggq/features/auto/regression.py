"""The regression of Bellman targets on one region's terms, which grows and prunes itself."""

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import cross, scaled, summing
from offline_ggq.features.auto import candidates
from offline_ggq.features.auto.evidence import Regression, dispersion, sweep
from offline_ggq.features.auto.regions import Region, Shape

# Variances are in units of the noise, so 1 / variance counts visits that say "no effect": none for
# the intercept, 2 for the mean effect of an action, and 50 for other terms until they are judged.
_INTERCEPT, _ACTION, _FIRST_GUESS = 1e6, 0.5, 0.02
# Terms are judged again in every round, so a round need not bring them to rest.
_SWEEPS = 2
# Log odds, about 1 to 7. A term is added at even odds, and the gap keeps it from coming and going.
_DROPPED_BELOW = -2.0


class RegionRegression:
    """Ridge regression with a variance for each term.

    Each row of `logged`, and each residual, is multiplied by the root of its weight.

    Attributes:
        permanent: Terms that stay however weak they are, so that intervals allow for them.
        noise: The standard deviation of the targets around their fit.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self._roots = np.sqrt(region.weights)
        shapes = candidates.first_shapes(region)
        self.permanent = set(shapes if region.choice else [Shape()])
        fixed = {Shape(): _INTERCEPT, Shape(contrast=True): _ACTION}
        self.log_odds = dict.fromkeys(shapes, 0.0)
        self.dispersion = np.ones(len(shapes))
        self.noise = 1.0
        self._use({shape: fixed.get(shape, _FIRST_GUESS) for shape in shapes})

    def values(self, targets: Floats) -> Floats:
        """The fitted Q of every pair in the region."""
        score = self.whitening.T @ (self.logged.T @ self.centred(targets))
        white = linalg.cho_solve(self._factor, score, check_finite=False)
        mean = np.average(targets, weights=self.region.weights)
        return np.asarray(mean + self.design @ (self.whitening @ white))

    def centred(self, targets: Floats) -> Floats:
        """The targets less their mean, each times the root of its weight."""
        return np.asarray(
            self._roots * (targets - np.average(targets, weights=self.region.weights))
        )

    def regression(self, targets: Floats) -> Regression:
        score = self.whitening.T @ (self.logged.T @ self.centred(targets)) / self.noise
        return Regression(self.gram, score, self.spans)

    def reweigh(self, targets: Floats) -> None:
        """Estimate the noise, then each term's variance."""
        residuals = self._residuals(targets)
        freedom = np.trace(linalg.cho_solve(self._factor, self.gram, check_finite=False))
        spread = np.sqrt(residuals @ residuals / max(len(residuals) - freedom, 0.5))
        # Targets that the terms fit exactly must not leave a noise of 0 to divide by.
        self.noise = float(max(spread, 1e-4 * targets.std(), 1e-9 * np.abs(targets).max(), 1e-100))
        self.dispersion = self._dispersion(residuals / self.noise)
        regression, variances = self.regression(targets), self.variances
        for _ in range(_SWEEPS):
            variances, log_odds = sweep(regression, variances, self.priors, self.dispersion)
        self.log_odds = dict(zip(self.shapes, log_odds, strict=True))
        self.set_variances(variances)

    def revise(self, targets: Floats) -> bool:
        """Drop terms that explain nothing, and add promising ones. Says whether any were added."""
        terms = {
            shape: variance
            for shape, variance in zip(self.shapes, self.variances, strict=True)
            if shape in self.permanent or self.log_odds[shape] > _DROPPED_BELOW
        }
        parents = sorted(self.selected(), key=lambda shape: -self.log_odds[shape])
        residuals = self._residuals(targets) / self.noise
        added = candidates.promising(self.region, self.shapes, parents, residuals)
        if added or len(terms) < len(self.shapes):
            self._use(terms | dict(added))
        return bool(added)

    def selected(self) -> list[Shape]:
        """The terms that more likely matter than not."""
        return [shape for shape in self.shapes if shape.variables and self.log_odds[shape] > 0]

    def set_variances(self, variances: Floats) -> None:
        self.variances = variances
        precision = Regression(self.gram, np.empty(0), self.spans).precision(variances)
        self._factor = linalg.cho_factor(precision, check_finite=False)

    def _use(self, terms: dict[Shape, float]) -> None:
        region = self.region
        self.shapes = list(terms)
        self.priors = [candidates.prior(region, shape) for shape in terms]
        self.design = region.design(self.shapes)
        self.logged = scaled(self.design[region.logged], self._roots)
        self.whitening, self.spans = region.whitening(self.shapes)
        self.gram = self.whitened(cross(self.logged, self.logged))
        self.set_variances(np.array(list(terms.values())))

    def whitened(self, gram: Floats) -> Floats:
        return np.asarray(self.whitening.T @ (self.whitening.T @ gram).T)

    def _residuals(self, targets: Floats) -> Floats:
        return self._roots * (targets - self.values(targets)[self.region.logged])

    def _dispersion(self, residuals: Floats) -> Floats:
        patients = self.region.patients
        scores = summing(patients, residuals, patients[-1] + 1) @ self.logged
        spread = self.whitened(cross(scores, scores))
        return np.array([dispersion(self.gram[x, x], spread[x, x]) for x in self.spans])
