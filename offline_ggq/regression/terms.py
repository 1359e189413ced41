"""The terms that are in a regression, and the fit that weighs them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, firsts_of
from offline_ggq.regression.encoder import Encoder, Part
from offline_ggq.regression.evidence import VARIANCES, Evidence, Posterior, spread_of_means
from offline_ggq.regression.likelihoods import Numbers, ascended, effects_of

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


def are_intricate(terms: Iterable[tuple[Term, Judged]]) -> bool:
    """Whether over three terms are real products of columns, which suggests another form."""
    return sum(len(term.parts) > 1 and x.probability > 0.9 for term, x in terms) > 3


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
                values = (self.values(parts[:-1])[:, None] * values).reshape(-1, len(self.rows))
            self._values[parts] = values
        return self._values[parts]

    def weigh(self) -> None:
        """Fits the terms and their variances in turn, and drops those that explain nothing."""
        judged, likelihood = [*self.terms.values()], self.likelihood
        widths = np.array([len(x.coefficients) for x in judged])
        starts, owners = (
            widths.cumsum() - widths,
            np.repeat([x.loading for x in self.terms], widths),
        )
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
            step, precisions = posterior.coefficients - coefficients, 1 / variances.repeat(widths)
            coefficients, working = ascended(
                likelihood, design, owners, precisions, coefficients, step
            )
            if step @ gram @ step < 10:
                break
        self.working = working
        doubts = spread_of_means(information, alone, beliefs.repeat(widths, axis=0))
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
