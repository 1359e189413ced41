"""The terms that are in a regression, and the fit that weighs them by empirical Bayes.

A term's coefficients are normal, with a variance that is some multiple of the noise's. That
multiple is 0 or has one of a grid of values, under a prior that like terms share and learn
(Stephens, Biostatistics 18:275, 2017). The evidence for each value is worked out given the other
terms (Tipping and Faul, AISTATS 2003). The term then takes the one variance that gives it its
posterior mean degrees of freedom, so a doubtful term is shrunk but stays in the covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Ints, firsts_of
from offline_ggq.regression.encoder import Encoder, Part
from offline_ggq.regression.likelihoods import Numbers, ascended, effects_of

# The first stands for 0.
VARIANCES = np.append(1e-10, np.geomspace(1e-4, 1e7, 23))
# If a term is real, its variance is mostly between these, and may well be far larger.
_TYPICAL = 0.002, 0.3
# A family's first guess at its prior counts as this many terms.
_GUESS = 3
# No variance in log odds is larger, or an outcome that is nearly certain would run away.
_STEEPEST = 25.0

Parts = tuple[Part, ...]


class Term(NamedTuple):
    """The position of a loading, and the parts that it multiplies."""

    loading: int
    parts: Parts = ()

    @property
    def name(self) -> str:
        """That of its parts."""
        return " × ".join(x.name for x in self.parts)


@dataclass
class Judged:
    """What is known of a term.

    Attributes:
        prior, likelihoods: Over the grid of variances. The second are logarithms.
        variance, least: That of its coefficients, in units of the noise; and a floor on that.
        probability: That of its being real.
        strength: The sum of squares that it explains, in units of the noise.
        dispersion: By how much repeated visits or uneven noise inflate the variance of its score.
        doubt: By how much the doubt about its variance inflates the error of its coefficients.
    """

    prior: Floats
    coefficients: Floats
    variance: float = 0.01
    least: float = 0.0
    is_jump: bool = False
    dof: float = 0.0
    probability: float = 0.0
    strength: float = 0.0
    dispersion: float = 1.0
    doubt: float = 1.0
    likelihoods: Floats | None = None


def is_worth_keeping(dof: float, width: int) -> bool:
    """Whether a term with so many coefficients has enough degrees of freedom to matter."""
    return bool(dof > 0.04 * width**0.5)


def row_products(first: Floats, second: Floats) -> Floats:
    """Each row of one times each row of the other."""
    return np.asarray((first[:, None] * second).reshape(len(first) * len(second), first.shape[1]))


class Evidence(NamedTuple):
    """For each term and each of the `VARIANCES`: the log likelihood, and the degrees of freedom."""

    likelihoods: Floats
    dofs: Floats

    @classmethod
    def of(cls, information: Floats, scores: Floats, starts: Ints) -> "Evidence":
        """From each coefficient's information and score. A term's own begin at its start."""
        variances = VARIANCES.astype(scores.dtype)
        signal = information.clip(min=1e-12)[..., None] * variances
        fits = scores[..., None] ** 2 * variances / (1 + signal) - np.log1p(signal)
        return cls(*(np.add.reduceat(x, starts) for x in (fits / 2, signal / (1 + signal))))

    def posterior(self, priors: Floats) -> Floats:
        """The probability of each variance."""
        weights = self.likelihoods + np.log(priors)
        weights = np.exp(weights - weights.max(axis=-1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))

    def matching(self, posterior: Floats) -> tuple[Floats, Floats]:
        """Each term's mean degrees of freedom, and the variance that would give it those."""
        means, rows = np.sum(posterior * self.dofs, axis=1), np.arange(len(posterior))
        above = np.sum(self.dofs < means[:, None], axis=1).clip(1, len(VARIANCES) - 1)
        low, high = np.log(self.dofs[rows, [above - 1, above]])
        share = ((np.log(means) - low) / (high - low).clip(min=1e-12)).clip(0, 1)
        return means, VARIANCES[above - 1] ** (1 - share) * VARIANCES[above] ** share

    @staticmethod
    def first_priors(probabilities: Floats) -> Floats:
        """Over the `VARIANCES`, for terms that are real with these probabilities."""
        sizes = VARIANCES[1:]
        slab = 1 / (_TYPICAL[0] / sizes + 1 + (sizes / _TYPICAL[1]) ** 0.4)
        return np.column_stack([1 - probabilities, np.outer(probabilities, slab / slab.sum())])

    def learned_priors(self, probabilities: Floats, families: Ints) -> Floats:
        """By a few steps of EM within each family. Many weak terms can thus count together."""
        priors = first = self.first_priors(probabilities)
        members = np.unique(families)[:, None] == families
        for _ in range(6):
            pooled = members.T @ (members @ self.posterior(priors)) + _GUESS * first
            priors = pooled / pooled.sum(axis=1, keepdims=True)
        return np.asarray(priors)


def _spread_of_means(information: Floats, scores: Floats, posterior: Floats) -> Floats:
    """The variance of each coefficient's mean over the `VARIANCES`, times its information."""
    information = information.clip(min=0)
    means = scores[:, None] * VARIANCES / (1 + information[:, None] * VARIANCES)
    means -= np.sum(posterior * means, axis=1, keepdims=True)
    return np.asarray(information * np.sum(posterior * means**2, axis=1))


class Posterior(NamedTuple):
    """Of coefficients that are white noise times `roots`, in units of the noise."""

    roots: Floats
    covariance: Floats
    means: Floats

    @classmethod
    def of(cls, gram: Floats, scores: Floats, variances: Floats) -> "Posterior":
        """For the log likelihood θᵀ scores - θᵀ gram θ / 2."""
        roots = np.sqrt(variances)
        precision = roots[:, None] * gram * roots
        # The larger of these outweighs the rounding in a Gram matrix with redundant terms.
        precision.flat[:: len(roots) + 1] += np.maximum(1, 1e-13 * np.diag(precision))
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        covariance = inverse.T @ inverse
        return cls(roots, covariance, covariance @ (roots * scores))

    @property
    def coefficients(self) -> Floats:
        """Their means, in their own units."""
        return self.roots * self.means

    def left_out(self) -> tuple[Floats, Floats]:
        """Each coefficient's information and score, had it alone been left out of the model."""
        variances = np.diag(self.covariance)
        return (1 / variances - 1) / self.roots**2, self.means / variances / self.roots


class Model:
    """Some terms, fitted to the likelihood's outcomes at some `rows` of the encoder's pairs.

    Attributes:
        noise: The variance of a number around its fit. It is 1 for other outcomes.
        working: The log likelihood at the latest fit.
    """

    def __init__(self, encoder: Encoder, rows: Ints, likelihood: Numbers) -> None:
        self.encoder, self.rows, self.likelihood, self.noise = encoder, rows, likelihood, 1.0
        self.loadings = encoder.loadings[: len(likelihood.loadings)]
        self.terms: dict[Term, Judged] = {}
        self._clusters = firsts_of(encoder.clusters[rows])
        self._values: dict[Parts, Floats] = {(): np.ones((1, len(rows)))}

    def values(self, parts: Parts) -> Floats:
        """A row for each product of one function from each part."""
        if parts not in self._values:
            values = self.encoder.values(parts[-1])
            values = values if values.shape[1] == len(self.rows) else values.take(self.rows, axis=1)
            if len(parts) > 1:
                values = row_products(self.values(parts[:-1]), values)
            self._values[parts] = values
        return self._values[parts]

    def weigh(self) -> None:
        """Fits the terms and their variances in turn, and drops those that explain nothing."""
        judged, likelihood = [*self.terms.values()], self.likelihood
        widths = np.array([len(x.coefficients) for x in judged])
        starts = widths.cumsum() - widths
        owners = np.repeat([x.loading for x in self.terms], widths)
        design = np.vstack([self.values(x.parts) for x in self.terms])
        coefficients = np.concatenate([x.coefficients for x in judged])
        priors, least = np.array([x.prior for x in judged]), np.array([x.least for x in judged])
        is_linear, variances = type(likelihood) is Numbers, np.array([x.variance for x in judged])
        most = VARIANCES[-1] if is_linear else _STEEPEST
        variances = variances.clip(least, most)
        working = likelihood.at(effects_of(design, owners, coefficients, len(self.loadings)))
        for _ in range(1 if is_linear else 8):
            gram = likelihood.gram(design, owners, working)
            # The new terms have not been fitted yet, so they cannot hide patients' lasting effects.
            totals = np.add.reduceat(design * working.slopes[owners], self._clusters, axis=1)
            slope, spreads = totals.sum(axis=1), np.add.reduceat(totals.var(axis=1), starts)
            scores = slope + gram @ coefficients
            posterior = Posterior.of(gram, scores, variances.repeat(widths))
            expected = np.add.reduceat(np.diag(gram), starts).clip(min=1e-100) / len(self._clusters)
            for turn in range(5 if is_linear else 3):
                if is_linear:
                    step = posterior.coefficients - coefficients
                    squares = step @ gram @ step - 2 * step @ slope - 2 * working.value
                    self._set_noise(squares, len(step) - np.trace(posterior.covariance))
                if not turn:
                    dispersions = (spreads / expected / self.noise).clip(min=1)
                information, alone = posterior.left_out()
                alone /= np.sqrt(self.noise * dispersions.repeat(widths))
                evidence = Evidence.of(information, alone, starts)
                dofs, wanted = evidence.matching(beliefs := evidence.posterior(priors))
                # Terms that do the same job would swing together if each went all the way.
                wanted = np.maximum(wanted, variances / 100)
                variances = (variances**0.3 * wanted**0.7).clip(least, most)
                posterior = Posterior.of(gram, scores, variances.repeat(widths))
            start, precisions = coefficients, 1 / variances.repeat(widths)
            step = posterior.coefficients - start
            coefficients, working = ascended(likelihood, design, owners, precisions, start, step)
            if step @ gram @ step < 10:
                break
        self.working = working
        doubts = _spread_of_means(information, alone, beliefs.repeat(widths, axis=0))
        for k, (term, x) in enumerate([*self.terms.items()]):
            span = slice(starts[k], starts[k] + widths[k])
            x.coefficients, x.variance, x.dof = coefficients[span], variances[k], dofs[k]
            x.probability, x.dispersion = 1 - beliefs[k, 0], dispersions[k]
            x.strength = float(x.coefficients @ gram[span, span] @ x.coefficients) / self.noise
            x.doubt, x.likelihoods = 1 + doubts[span].sum() / x.dof, evidence.likelihoods[k]
            # Redundant terms each seem idle, and must not all go while they carry the fit.
            if term.parts and not (x.least or x.strength > 1 or is_worth_keeping(x.dof, widths[k])):
                del self.terms[term]

    def _set_noise(self, squares: float, dof: float) -> None:
        outcomes = self.likelihood.outcomes
        # Outcomes that the terms fit exactly must not leave a noise of 0 to divide by.
        self.noise = max(squares / max(len(outcomes) - dof, 1), 1e-8 * np.mean(outcomes**2), 1e-200)
