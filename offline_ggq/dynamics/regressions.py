"""Regressions whose form is settled, and which can be fitted again and again with other weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Floats, Ints, Seed
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.distributions import Certainty, Estimated, Linear, Predictor
from offline_ggq.model.ensembles import Ramps
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.options import Inputs, fitted_copy
from offline_ggq.regression import fitted
from offline_ggq.regression.likelihoods import Events, Numbers, Working, maximised

# The user's regressor is judged on other patients, since its own residuals could be 0.
_FOLDS = 3


class Fitted(NamedTuple):
    """`means` are for the regression's own rows. A binary one may leave some out."""

    predictor: Predictor
    means: Floats


class Regression(Protocol):
    def fit(self, outcomes: Floats, weights: Floats) -> Fitted: ...


@dataclass(frozen=True, eq=False)
class Constant:
    binary: bool

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        mean = float(np.average(outcomes, weights=weights)) if weights.any() else 0.0
        level = float(special.logit(mean).clip(-700, 700)) if self.binary else mean
        predictor = Predictor(Ramps([], [[]], [level]), self.binary)
        return Fitted(predictor, np.full(len(outcomes), mean))


@dataclass(eq=False)
class Automatic:
    """The automatic regression. It keeps its latest fit."""

    regression: fitted.Regression
    _ramps: Ramps = field(init=False)
    _working: Working = field(init=False)

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        """With the terms, and their variances, as they were chosen."""
        coefficients, self._working = self.regression.fit(outcomes, weights)
        self._ramps = self.regression.ramps(coefficients)
        binary = isinstance(self.regression.likelihood, Events)
        return Fitted(Predictor(self._ramps, binary), self._working.means)

    def errors_at(self, pairs: Pairs) -> Floats:
        """A row for each independent error in the latest fit."""
        return self.regression.errors_at(pairs, self._working)

    def slopes(self, simulate: Callable[[], Floats], before: Floats) -> Floats:
        """Those of what is simulated from the latest fit, in that fit's predictor."""
        likelihood, coefficients = self.regression.likelihood, self._ramps.coefficients
        step = 0.4 if isinstance(likelihood, Events) else 0.2 * likelihood.outcomes.std()
        level = coefficients[0]
        coefficients[0] += step
        after, coefficients[0] = simulate(), level
        return np.asarray((after - before) / step)


@dataclass(frozen=True, eq=False)
class Peeled:
    """A binary regression on the `rest` of the rows, where the outcome is not certain."""

    certainties: list[Certainty]
    rest: Ints
    regression: Regression

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        inner, means = self.regression.fit(outcomes[self.rest], weights[self.rest])
        return Fitted(Predictor(inner.function, True, self.certainties), means)


@dataclass(frozen=True, eq=False)
class ByFormula:
    basis: BlockBasis
    design: Floats
    binary: bool

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        design, zeros = self.design, np.zeros(len(self.design))
        likelihood = (Events if self.binary else Numbers)(
            outcomes, weights, np.zeros(len(weights), np.intp), np.ones((1, 1))
        )
        # Each log odds ratio has a normal prior with a spread of 2.5 for one standard deviation, as
        # in Gelman, Jakulin, Pittau and Su (Annals of Applied Statistics 2:1360, 2008). It keeps a
        # group without events from a risk of exactly 0.
        spreads = np.maximum(design.std(axis=1), 0.2 * np.ptp(design, axis=1).clip(max=1))
        precisions = (spreads / 2.5 + 1e-4) ** 2 * self.binary
        coefficients, working = maximised(
            likelihood, design, zeros.astype(np.intp), precisions, zeros
        )
        function = Linear(
            self.basis, coefficients, float(np.average(coefficients @ design, weights=weights))
        )
        return Fitted(Predictor(function, self.binary), working.means)


@dataclass(frozen=True, eq=False)
class ByEstimator:
    estimator: Any
    inputs: Inputs
    pairs: Pairs
    patients: Ints
    binary: bool
    seed: Seed

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        means, folds = np.zeros(len(outcomes)), np.unique(self.patients, return_inverse=True)[1]
        for fold in range(_FOLDS) if not self.binary else ():
            if (own := folds % _FOLDS == fold).any():
                others = weights * ~own if (weights * ~own).any() else weights
                means[own] = self._fitted(outcomes, others)(self.pairs[own])
        return Fitted(Predictor(self._fitted(outcomes, weights), self.binary), means)

    def _fitted(self, outcomes: Floats, weights: Floats) -> Estimated:
        # A tree would still split on rows that have only a trace of weight.
        rows = weights > 1e-4 * weights.max()
        rows[[outcomes.argmin(), outcomes.argmax()]] |= self.binary
        answers = outcomes[rows].astype(np.intp) if self.binary else outcomes[rows]
        return fitted_copy(
            self.estimator, self.inputs, self.pairs[rows], answers, weights[rows], self.seed
        )
