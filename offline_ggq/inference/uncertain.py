"""A Q function together with its errors: the source of every interval and verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from offline_ggq.base.arrays import Floats, Sparse
from offline_ggq.data.schema import States
from offline_ggq.features.expressions import Pairs
from offline_ggq.inference.advice import Advice, advise
from offline_ggq.inference.choice import NOT_CONVERGED, choose
from offline_ggq.inference.intervals import Errors, Estimate, estimate_of, t_quantile
from offline_ggq.inference.model import NOT_ESTIMABLE, Model
from offline_ggq.inference.support import MOST_UNSUPPORTED


class Combinations(NamedTuple):
    """Linear functions of θ: their coefficients, their values, and why any lacks support."""

    rows: Sparse
    estimates: Floats
    reasons: NDArray[Any]


@dataclass(frozen=True, eq=False)
class UncertainQ:
    model: Model
    errors: Errors
    converged: bool

    def advise(self, states: States, level: float) -> Advice:
        choice = choose(self.model, states, converged=self.converged)
        return advise(self.model, self.errors, choice, level)

    def parameters(self) -> Combinations:
        known, theta = self.model.span.estimable, self.model.theta
        return Combinations(
            sparse.eye_array(len(theta), format="csr"),
            np.where(known, theta, np.nan),
            np.where(known, "", NOT_ESTIMABLE),
        )

    def values(self, pairs: Pairs) -> Combinations:
        """Q of each state and action."""
        features, known = self.model.design(pairs)
        reasons = self.model.support.objections(pairs)
        reasons[(reasons == "") & ~known] = NOT_ESTIMABLE
        if not self.converged:
            reasons[:] = NOT_CONVERGED
        return Combinations(features, np.where(known, features @ self.model.theta, np.nan), reasons)

    def contrasts(self, pairs: Pairs, versus: int) -> Combinations:
        """Q of each state and action, less that of the action `versus` there."""
        own = self.values(pairs)
        base = self.values(Pairs(pairs.states, np.full(len(pairs), versus)))
        allowed = pairs.states.feasible
        feasible = allowed[np.arange(len(pairs)), pairs.actions] & allowed[:, versus]
        reasons = np.where(own.reasons == "", base.reasons, own.reasons)
        reasons[~feasible] = "one of the actions is not feasible here"
        estimates = np.where(feasible, own.estimates - base.estimates, np.nan)
        return Combinations(own.rows - base.rows, estimates, reasons)

    def average(self, found: Combinations, level: float) -> Estimate:
        reason, lacking = "", found.reasons != ""
        if lacking.mean() > MOST_UNSUPPORTED or np.isnan(found.estimates).any():
            commonest = pd.Series(found.reasons[lacking]).mode()[0]
            reason = f"{lacking.sum():,} of {len(lacking):,} rows lack support, as {commonest}"
        se = self.errors.of(sparse.csr_array(found.rows.mean(axis=0)[None]))[0]
        quantile = t_quantile(level, self.errors.patients)
        return estimate_of(found.estimates.mean(), se, quantile, reason)
