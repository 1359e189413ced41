"""A generalised linear model with a normal prior on each term, fitted by empirical Bayes.

    η(s, a) = Σⱼ lⱼ(a) βⱼᵀxⱼ(s),  with βⱼ ~ N(0, τⱼσ²)

A *term* j is some functions x of the state, times a *loading* l on the action. So a fit is one
function of the state for each loading: its *effects*, with a row for each loading and a column for
each visit. η is the mean of a number, the log odds of an event, or the logit of a choice.

Each τ is 0 or has one of a grid of values, under a prior that like terms share and learn (Stephens,
Biostatistics 18:275, 2017). The evidence for each value is worked out given the other terms
(Tipping and Faul, AISTATS 2003). The term then takes the one variance that gives it its posterior
mean degrees of freedom, so a doubtful term is shrunk but stays in the covariance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of
from offline_ggq.regression.encoder import Encoder, Part

# The grid of τ, which is even in its logarithm. The first stands for 0.
VARIANCES = np.append(1e-10, np.geomspace(1e-4, 1e7, 23))
# If a term is real, its variance is mostly between these, and may well be far larger.
_TYPICAL_VARIANCES = 0.002, 0.3
# A family's first guess at its prior counts as this many terms.
_WEIGHT_OF_A_GUESS = 3
# No variance in log odds is larger, or an outcome that is nearly certain would run away.
_MOST_LOGIT_VARIANCE = 25.0

Parts = tuple[Part, ...]


class Working(NamedTuple):
    """The log likelihood near some effects: its value, and its two derivatives in each of them."""

    value: float
    slopes: Floats
    curvatures: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The likelihood of numbers, which is least squares.

    `loadings` has a row for each loading, and a column for each action. Methods take a `design`
    with a row for each coefficient, and as its `owners` the position of each one's loading.
    """

    outcomes: Floats
    weights: Floats
    actions: Ints
    loadings: Floats

    def __getitem__(self, rows: Ints) -> Self:
        return replace(self, **{k: x[rows] for k, x in vars(self).items() if k != "loadings"})

    def at(self, effects: Floats) -> Working:
        """The log likelihood there."""
        loadings = self.loadings.take(self.actions, axis=1)
        value, means, variances = self._moments(np.einsum("ln,ln->n", loadings, effects))
        slopes = loadings * (self.weights * (self.outcomes - means))
        return Working(value, slopes, loadings**2 * (self.weights * variances), means)

    def gram(self, design: Floats, owners: Ints, working: Working) -> Floats:
        """The curvature in the coefficients. Each has a row of the design, and an owner."""
        scaled = (self.loadings.take(self.actions, axis=1) * np.sqrt(working.curvatures[0]))[owners]
        scaled *= design
        return np.asarray(scaled @ scaled.T)

    def ascended(
        self, design: Floats, owners: Ints, precisions: Floats, start: Floats, step: Floats
    ) -> tuple[Floats, Working]:
        """Takes a Newton step, which is halved for as long as that raises the log posterior."""
        base, change = (effects_of(design, owners, x, len(self.loadings)) for x in (start, step))
        highest = -np.inf
        for share in 0.5 ** np.arange(30):
            working, coefficients = self.at(base + share * change), start + share * step
            value = working.value - precisions @ coefficients**2 / 2
            if share < 1 and value <= highest:
                break
            highest, best = value, (coefficients, working)
            # A short step cannot overshoot, and one for least squares never does.
            if type(self) is Gaussian or share * np.abs(change).sum(axis=0).max() < 1:
                break
        return best

    def maximised(
        self, design: Floats, owners: Ints, precisions: Floats, theta: Floats
    ) -> tuple[Floats, Working]:
        """The coefficients at the posterior mode, by Newton's method from `theta`."""
        working = self.at(effects_of(design, owners, theta, len(self.loadings)))
        # The objective is concave, so the steps end long before this.
        for _ in range(100):
            slope = np.einsum("in,in->i", design, working.slopes[owners]) - precisions * theta
            curvature = self.gram(design, owners, working) + np.diag(precisions)
            scale = np.sqrt(np.diag(curvature)).clip(min=1e-150)
            unit = curvature / np.outer(scale, scale) + 1e-11 * np.eye(len(scale))
            step = np.linalg.solve(unit, slope / scale) / scale
            theta, working = self.ascended(design, owners, precisions, theta, step)
            if step @ slope < 0.05 or type(self) is Gaussian:
                break
        return theta, working

    def _moments(self, predictors: Floats) -> tuple[float, Floats, Floats | float]:
        """The log likelihood, and each outcome's mean and variance."""
        return -float(self.weights @ (self.outcomes - predictors) ** 2) / 2, predictors, 1.0


class Bernoulli(Gaussian):
    """The likelihood of events, which is logistic regression."""

    def _moments(self, predictors: Floats) -> tuple[float, Floats, Floats | float]:
        logits = predictors.clip(-30, 30)
        odds = np.exp(logits)
        value = float(self.weights @ (self.outcomes * logits - np.log1p(odds)))
        return value, odds / (1 + odds), odds / (1 + odds) ** 2


@dataclass(frozen=True, eq=False)
class Multinomial(Gaussian):
    """The multinomial logit of the `actions`, among those that are `feasible`."""

    feasible: Bools

    def at(self, effects: Floats) -> Working:
        """The log likelihood there. Its means have a row for each action."""
        logits = np.where(self.feasible.T, self.loadings.T @ effects, -np.inf)
        probabilities = special.softmax(logits, axis=0)
        taken = probabilities[self.actions, np.arange(len(self.actions))]
        means = self.loadings @ probabilities
        value = float(self.weights @ np.log(taken + 1e-300))
        slopes = (self.loadings.take(self.actions, axis=1) - means) * self.weights
        curvatures = (self.loadings**2 @ probabilities - means**2).clip(min=0) * self.weights
        return Working(value, slopes, curvatures, probabilities)

    def gram(self, design: Floats, owners: Ints, working: Working) -> Floats:
        """The curvature in the coefficients. Each has a row of the design, and an owner."""
        gram, means = np.zeros((len(design), len(design))), self.loadings @ working.means
        for one in np.unique(owners):
            products = (self.loadings * self.loadings[one]) @ working.means
            rows, later = owners == one, owners >= one
            scaled = ((products - means * means[one]) * self.weights)[owners[later]]
            scaled *= design[later]
            gram[np.ix_(rows, later)] = block = design[rows] @ scaled.T
            gram[np.ix_(later, rows)] = block.T
        return gram


def effects_of(design: Floats, owners: Ints, coefficients: Floats, count: int) -> Floats:
    """The effects of so many loadings, given the loading that owns each coefficient."""
    return np.asarray((np.arange(count)[:, None] == owners) * coefficients @ design)


class Term(NamedTuple):
    """The position of a loading, and the parts that it multiplies."""

    loading: int
    parts: Parts = ()

    @property
    def name(self) -> str:
        """That of its parts."""
        return " × ".join(x.name for x in self.parts)


@dataclass
class TermFit:
    """The state of one term in a fit.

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


def first_priors(probabilities: Floats) -> Floats:
    """Over the `VARIANCES`, for terms that are real with these probabilities."""
    low, high = _TYPICAL_VARIANCES
    slab = 1 / (low / VARIANCES[1:] + 1 + (VARIANCES[1:] / high) ** 0.4)
    return np.column_stack([1 - probabilities, np.outer(probabilities, slab / slab.sum())])


class Evidence:
    """From the information and the score of each coefficient, for terms of these `widths`.

    If those have a column for each loading, every term comes once for each.

    Attributes:
        likelihoods, dofs: For each term and each of the `VARIANCES`, the log marginal likelihood
            and the degrees of freedom.
    """

    def __init__(self, information: Floats, scores: Floats, widths: Ints) -> None:
        variances, starts = VARIANCES.astype(scores.dtype), widths.cumsum() - widths
        signal = information.clip(min=1e-12)[..., None] * variances
        fits = scores[..., None] ** 2 * variances / (1 + signal) - np.log1p(signal)
        sums = (np.add.reduceat(x, starts) for x in (fits / 2, signal / (1 + signal)))
        self.likelihoods, self.dofs = (x.reshape(-1, len(VARIANCES)).astype(float) for x in sums)

    def posterior(self, priors: Floats) -> Floats:
        """The probability of each variance."""
        return np.asarray(special.softmax(self.likelihoods + np.log(priors), axis=1))

    def matching(self, posterior: Floats) -> tuple[Floats, Floats]:
        """Each term's mean degrees of freedom, and the variance that would give it those."""
        means, rows = np.sum(posterior * self.dofs, axis=1), np.arange(len(posterior))
        above = np.sum(self.dofs < means[:, None], axis=1).clip(1, len(VARIANCES) - 1)
        low, high = np.log(self.dofs[rows, [above - 1, above]])
        share = ((np.log(means) - low) / (high - low).clip(min=1e-12)).clip(0, 1)
        return means, VARIANCES[above - 1] ** (1 - share) * VARIANCES[above] ** share

    def learned_priors(self, probabilities: Floats, families: list[str]) -> Floats:
        """By a few steps of EM within each family. Many weak terms can thus count together."""
        priors = first = first_priors(probabilities)
        members = np.unique(families)[:, None] == families
        for _ in range(6):
            pooled = members.T @ (members @ self.posterior(priors)) + _WEIGHT_OF_A_GUESS * first
            priors = pooled / pooled.sum(axis=1, keepdims=True)
        return priors


def _spread_of_means(information: Floats, scores: Floats, posterior: Floats) -> Floats:
    """The variance of each coefficient's mean over the `VARIANCES`, times its information."""
    information = information.clip(min=0)
    means = scores[:, None] * VARIANCES / (1 + information[:, None] * VARIANCES)
    means -= np.sum(posterior * means, axis=1, keepdims=True)
    return np.asarray(information * np.sum(posterior * means**2, axis=1))


class Posterior:
    """For the log likelihood θᵀ scores - θᵀ gram θ / 2, and a prior with these `variances`.

    Attributes:
        covariance: That of θ / `roots`, which is white noise under the prior.
        coefficients: The mean of θ.
    """

    def __init__(self, gram: Floats, scores: Floats, variances: Floats) -> None:
        self.roots = roots = np.sqrt(variances)
        precision = roots[:, None] * gram * roots
        # The larger of these outweighs the rounding in a Gram matrix with redundant terms.
        precision.flat[:: len(roots) + 1] += np.maximum(1, 1e-13 * np.diag(precision))
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        self.covariance = inverse.T @ inverse
        self._means = self.covariance @ (roots * scores)
        self.coefficients = roots * self._means

    def left_out(self) -> tuple[Floats, Floats]:
        """Each coefficient's information and score, had it alone been left out of the model."""
        shares = np.diag(self.covariance)
        return (1 / shares - 1) / self.roots**2, self._means / shares / self.roots


class PenalisedModel:
    """Some terms, fitted to the likelihood's outcomes at some `rows` of the encoder's pairs.

    Attributes:
        noise: The variance of a number around its fit. It is 1 for other outcomes.
        working: The log likelihood at the latest fit.
    """

    def __init__(self, encoder: Encoder, rows: Ints, likelihood: Gaussian) -> None:
        self.encoder, self.rows, self.likelihood, self.noise = encoder, rows, likelihood, 1.0
        self.loadings = encoder.loadings[: len(likelihood.loadings)]
        self.terms: dict[Term, TermFit] = {}
        self._clusters = firsts_of(encoder.clusters[rows])
        self._values: dict[Parts, Floats] = {(): np.ones((1, len(rows)))}

    def values(self, parts: Parts) -> Floats:
        """A row for each product of one function from each part."""
        if parts not in self._values:
            last = self.encoder.values(parts[-1])
            last = last if last.shape[1] == len(self.rows) else last.take(self.rows, axis=1)
            self._values[parts] = row_products(self.values(parts[:-1]), last) if parts[1:] else last
        return self._values[parts]

    def weigh(self) -> None:
        """Fits the terms and their variances in turn, and drops those that explain nothing."""
        fits, likelihood = [*self.terms.values()], self.likelihood
        widths = np.array([len(x.coefficients) for x in fits])
        starts = widths.cumsum() - widths
        owners = np.repeat([x.loading for x in self.terms], widths)
        design = np.vstack([self.values(x.parts) for x in self.terms])
        coefficients = np.concatenate([x.coefficients for x in fits])
        priors, least = np.array([x.prior for x in fits]), np.array([x.least for x in fits])
        is_linear, variances = type(likelihood) is Gaussian, np.array([x.variance for x in fits])
        most = VARIANCES[-1] if is_linear else _MOST_LOGIT_VARIANCE
        variances = variances.clip(least, most)
        working = likelihood.at(effects_of(design, owners, coefficients, len(self.loadings)))
        for _ in range(1 if is_linear else 8):
            # One Newton step, within which the variances are fitted to the quadratic approximation.
            gram = likelihood.gram(design, owners, working)
            # The new terms have not been fitted yet, so they cannot hide patients' lasting effects.
            totals = np.add.reduceat(design * working.slopes[owners], self._clusters, axis=1)
            slope, spreads = totals.sum(axis=1), np.add.reduceat(totals.var(axis=1), starts)
            scores = slope + gram @ coefficients
            posterior = Posterior(gram, scores, variances.repeat(widths))
            expected = np.add.reduceat(np.diag(gram), starts).clip(min=1e-100) / len(self._clusters)
            for turn in range(5 if is_linear else 3):
                if is_linear:
                    step = posterior.coefficients - coefficients
                    squares = step @ gram @ step - 2 * step @ slope - 2 * working.value
                    self._set_noise(squares, len(step) - np.trace(posterior.covariance))
                if not turn:
                    dispersions = (spreads / expected / self.noise).clip(min=1)
                information, left_out = posterior.left_out()
                left_out /= np.sqrt(self.noise * dispersions.repeat(widths))
                evidence = Evidence(information, left_out, widths)
                beliefs = evidence.posterior(priors)
                dofs, wanted = evidence.matching(beliefs)
                # Terms that do the same job would swing together if each went all the way.
                wanted = np.maximum(wanted, variances / 100)
                variances = (variances**0.3 * wanted**0.7).clip(least, most)
                posterior = Posterior(gram, scores, variances.repeat(widths))
            start, precisions = coefficients, 1 / variances.repeat(widths)
            step, before = posterior.coefficients - start, working.value
            coefficients, working = likelihood.ascended(design, owners, precisions, start, step)
            # The variances can be judged only near the mode. Far from it they drive the fit apart.
            if not is_linear and working.value < before - len(step):
                coefficients, working = likelihood.maximised(design, owners, precisions, start)
            if step @ gram @ step < 10:
                break
        self.working = working
        doubts = _spread_of_means(information, left_out, beliefs.repeat(widths, axis=0))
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
