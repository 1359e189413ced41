"""The regression of Bellman targets on one region's terms, which grows and prunes itself.

It is judged by how well it predicts the targets of patients who were held out.
"""

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.sparse_rows import cross, scaled, summing
from offline_ggq.features.auto import candidates
from offline_ggq.features.auto.evidence import (
    STRONG_EVIDENCE,
    Evidence,
    Prior,
    Regression,
    dispersion,
    sweep,
)
from offline_ggq.features.auto.regions import Confounders, Region, Shape
from offline_ggq.features.auto.screening import screened

# Variances are in units of the noise, so 1 / variance counts visits that say "no effect": none for
# the intercept, 2 for the mean effect of an action or a confounder, and 50 for other terms until
# they are judged.
_INTERCEPT, _NEARLY_FREE, _FIRST_GUESS = 1e6, 0.5, 0.02
# Terms are judged again in every round, so a round need not bring them to rest.
_SWEEPS = 2
# Log odds, about 1 to 7. A term is added at even odds, and the gap keeps it from coming and going.
_DROPPED_BELOW = -2.0


class RegionRegression:
    """Ridge regression with a variance for each term.

    Each row of `logged`, and each residual, is multiplied by the root of its weight.

    The `confounders` are in the baseline, all but unshrunk, however little they seem to move the
    targets. That is double selection (Belloni, Chernozhukov and Hansen, Review of Economic Studies
    81:608, 2014). Shrinking them would hand their effect to the action.

    Attributes:
        permanent: Terms that stay however weak they are, so that their doubt is in the intervals.
        noise: The standard deviation of the targets around their fit.
    """

    def __init__(self, region: Region, confounders: Confounders) -> None:
        self.region = region
        self._roots = np.sqrt(region.weights)
        shapes = candidates.first_shapes(region)
        adjusted = map(region.baseline_of, confounders if region.compares else ())
        self._least = dict.fromkeys(filter(None, adjusted), _NEARLY_FREE)
        shapes += [shape for shape in self._least if shape not in shapes]
        self.permanent = set(shapes if region.choice else [Shape()])
        fixed = {Shape(): _INTERCEPT, Shape(contrast=True): _NEARLY_FREE}
        self.log_odds = dict.fromkeys(shapes, 0.0)
        self.dispersion = np.ones(len(shapes))
        self.noise = 1.0
        self._use({shape: fixed.get(shape, _FIRST_GUESS) for shape in shapes})

    def values(self, targets: Floats) -> Floats:
        """The fitted Q of every pair in the region."""
        mean = np.average(targets, weights=self.region.weights)
        return np.asarray(mean + self.design @ (self.whitening @ self._white(targets)))[
            self.region.kinds
        ]

    def contrasts(self, targets: Floats) -> Floats:
        """The part of each logged row's fit that depends on its action."""
        white = self._white(targets)
        for shape, span in zip(self.shapes, self.spans, strict=True):
            white[span] *= shape.contrast
        return np.asarray(self.logged @ (self.whitening @ white))

    def residuals(self, targets: Floats) -> Floats:
        fitted = self.logged @ (self.whitening @ self._white(targets))
        return np.asarray(self.centred(targets) - fitted)

    def solve(self, right: Floats) -> Floats:
        """The posterior covariance of the whitened coefficients, times something."""
        return np.asarray(linalg.cho_solve(self._factor, right, check_finite=False))

    def choose_sharing(self, targets: Floats) -> None:
        """Take the actions as unrelated, unless there is strong evidence for another guess."""
        if len(self.region.sharings) < 2 or not self.region.compares:
            return
        start, tried = self.variances, []
        for sharing in self.region.sharings:
            self.region.share(sharing)
            self._whiten(start)
            regression, variances = self.regression(targets), start
            for _ in range(_SWEEPS):
                variances, _ = sweep(regression, variances, self.priors, self.dispersion)
            tried.append((regression.log_evidence(variances), variances))
        evidence = np.array([own for own, _ in tried])
        log_odds = evidence.max() - evidence[0] - np.log(len(tried) - 1)
        best = int(evidence.argmax()) if log_odds > STRONG_EVIDENCE else 0
        self.region.share(self.region.sharings[best])
        self._whiten(tried[best][1])
        self.reweigh(targets)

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
        residuals, freedom = self.residuals(targets), np.trace(self.solve(self.gram))
        spread = np.sqrt(residuals @ residuals / max(len(residuals) - freedom, 0.5))
        # Targets that the terms fit exactly must not leave a noise of 0 to divide by.
        self.noise = float(max(spread, 1e-4 * targets.std(), 1e-9 * np.abs(targets).max(), 1e-100))
        self.dispersion = self._dispersion(residuals / self.noise)
        regression, variances = self.regression(targets), self.variances
        for _ in range(_SWEEPS):
            variances, log_odds = sweep(regression, variances, self.priors, self.dispersion)
        self.log_odds = dict(zip(self.shapes, log_odds, strict=True))
        self.set_variances(variances)

    def promising(self, targets: Floats) -> dict[Shape, Evidence]:
        parents = sorted(self.selected(), key=lambda shape: -self.log_odds[shape])
        residuals = self.residuals(targets) / self.noise
        return candidates.promising(self.region, self.shapes, parents, residuals)

    def screened(self, targets: Floats) -> dict[Shape, float]:
        """Curves and products for the baseline, whether or not their columns matter alone."""
        region, baselines = self.region, [x for x in self.shapes if not x.contrast]
        residuals = self.residuals(targets) / self.noise / self._roots
        room = candidates.room_beside(region, self.shapes)
        added, complete = screened(region, baselines, residuals[:, None], room)
        if not complete:
            region.note("Some curves and products that the data call for had no room.")
        return added

    def revise(self, added: dict[Shape, float]) -> bool:
        """Drop terms that explain nothing, and add others. Says whether any were added."""
        terms = {
            shape: variance
            for shape, variance in zip(self.shapes, self.variances, strict=True)
            if shape in self.permanent or self.log_odds[shape] > _DROPPED_BELOW
        }
        if added or len(terms) < len(self.shapes):
            self._use(terms | added)
        return bool(added)

    def selected(self) -> list[Shape]:
        """The terms that more likely matter than not."""
        return [shape for shape in self.shapes if shape.variables and self.log_odds[shape] > 0]

    def set_variances(self, variances: Floats) -> None:
        self.variances = np.maximum(variances, [self._least.get(x, 0) for x in self.shapes])
        precision = Regression(self.gram, np.empty(0), self.spans).precision(self.variances)
        self._factor = linalg.cho_factor(precision, check_finite=False)

    def _use(self, terms: dict[Shape, float]) -> None:
        region = self.region
        self.shapes = list(terms)
        self.priors = [
            Prior(prior.log_odds, max(prior.least, self._least.get(shape, 0)))
            for shape in terms
            for prior in [candidates.prior(region, shape)]
        ]
        self.design = region.design(self.shapes)
        self.logged = scaled(self.design[region.kinds[region.logged]], self._roots)
        self._cross = cross(self.logged, self.logged)
        self._whiten(np.array(list(terms.values())))

    def _whiten(self, variances: Floats) -> None:
        self.whitening, self.spans = self.region.whitening(self.shapes)
        self.gram = self.whitened(self._cross)
        self.set_variances(variances)

    def whitened(self, gram: Floats) -> Floats:
        return np.asarray(self.whitening.T @ (self.whitening.T @ gram).T)

    def _white(self, targets: Floats) -> Floats:
        return self.solve(self.whitening.T @ (self.logged.T @ self.centred(targets)))

    def _dispersion(self, residuals: Floats) -> Floats:
        clusters = self.region.clusters
        scores = summing(clusters, residuals, clusters[-1] + 1) @ self.logged
        spread = self.whitened(cross(scores, scores))
        return np.array([dispersion(self.gram[x, x], spread[x, x]) for x in self.spans])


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
