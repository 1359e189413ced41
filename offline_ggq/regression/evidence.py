"""Empirical Bayes for the size of each term.

A term's coefficients are normal, with a variance that is some multiple of the noise's. That
multiple is 0 or has one of a grid of values, under a prior that like terms share and learn
(Stephens, Biostatistics 18:275, 2017). The evidence for each value is worked out given the other
terms (Tipping and Faul, AISTATS 2003). The term then takes the one variance that gives it its
posterior mean degrees of freedom, so a doubtful term is shrunk but stays in the covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Ints

# The first stands for 0.
VARIANCES = np.append(1e-10, np.geomspace(1e-4, 1e7, 23))
# If a term is real, its variance is mostly between these, and may well be far larger.
_TYPICAL = 0.002, 0.3
# A family's first guess at its prior counts as this many terms.
_GUESS = 3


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


def spread_of_means(information: Floats, scores: Floats, posterior: Floats) -> Floats:
    """The variance of each coefficient's mean over the `VARIANCES`, times its information."""
    information = information.clip(min=0)
    means = scores[:, None] * VARIANCES / (1 + information[:, None] * VARIANCES)
    means -= np.sum(posterior * means, axis=1, keepdims=True)
    return np.asarray(information * np.sum(posterior * means**2, axis=1))


def first_priors(probabilities: Floats) -> Floats:
    """Over the `VARIANCES`, for terms that are real with these probabilities."""
    sizes = VARIANCES[1:]
    slab = 1 / (_TYPICAL[0] / sizes + 1 + (sizes / _TYPICAL[1]) ** 0.4)
    return np.column_stack([1 - probabilities, np.outer(probabilities, slab / slab.sum())])


def learned_priors(evidence: Evidence, probabilities: Floats, families: Ints) -> Floats:
    """By a few steps of EM within each family. Many weak terms can thus count together."""
    priors = first = first_priors(probabilities)
    members = np.unique(families)[:, None] == families
    for _ in range(6):
        pooled = members.T @ (members @ evidence.posterior(priors)) + _GUESS * first
        priors = pooled / pooled.sum(axis=1, keepdims=True)
    return np.asarray(priors)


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
