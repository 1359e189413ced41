"""Regressions whose form is settled, and which can be fitted again and again with other weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats, Ints, Seed
from offline_ggq.features.glm import fit_glm
from offline_ggq.features.mars.search import Found
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.distributions import Certainty, Estimated, Linear, Predictor
from offline_ggq.model.ensembles import Ramps
from offline_ggq.model.expressions import Expression
from offline_ggq.nuisance.options import fitted_copy, weight_argument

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


@dataclass(frozen=True, eq=False)
class Automatic:
    expressions: list[Expression]
    found: Found
    binary: bool

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        products, design, first, _ = self.found
        fit = fit_glm(design, outcomes, weights, binary=self.binary, start=first.coefficients)
        function = Ramps.of(self.expressions, products, fit.coefficients)
        return Fitted(Predictor(function, self.binary), fit.means)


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
        fit = fit_glm(self.design, outcomes, weights, binary=self.binary)
        otherwise = float(np.average(fit.coefficients @ self.design, weights=weights))
        function = Linear(self.basis, fit.coefficients, otherwise)
        return Fitted(Predictor(function, self.binary), fit.means)


@dataclass(frozen=True, eq=False)
class ByEstimator:
    estimator: Any
    expressions: list[Expression]
    inputs: pd.DataFrame
    patients: Ints
    binary: bool
    seed: Seed

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        model = self._fitted(outcomes, weights)
        function = Estimated(model, [*self.inputs], self.expressions, self.binary)
        means, folds = np.zeros(len(outcomes)), np.unique(self.patients, return_inverse=True)[1]
        for fold in range(_FOLDS) if not self.binary else ():
            if (own := folds % _FOLDS == fold).any():
                others = weights * ~own if (weights * ~own).any() else weights
                means[own] = np.ravel(self._fitted(outcomes, others).predict(self.inputs[own]))
        return Fitted(Predictor(function, self.binary), means)

    def _fitted(self, outcomes: Floats, weights: Floats) -> Any:
        # A tree would still split on rows that have only a trace of weight.
        counts = weights > 1e-4 * weights.max()
        if self.binary:
            counts[[outcomes.argmin(), outcomes.argmax()]] = True
        rows = np.flatnonzero(counts)
        if np.ptp(weights[rows]) and not weight_argument(self.estimator):
            # Systematic resampling repeats each row about as often as its weight says.
            totals = weights[rows].cumsum()
            drawn = rows[totals.searchsorted((np.arange(len(rows)) + 0.5) * totals[-1] / len(rows))]
            rows = drawn if np.ptp(outcomes[drawn]) else np.append(drawn, rows)
        answers = outcomes[rows].astype(np.intp) if self.binary else outcomes[rows]
        return fitted_copy(
            self.estimator, self.inputs.iloc[rows], answers, weights[rows], self.seed
        )
