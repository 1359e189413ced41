"""An estimate with each patient's part in its error, which is what every score ends in.

A sandwich variance is too small when events are few, or when a few units carry most of the weight.
The allowances for both are here.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import ADDED_EVENTS
from offline_ggq.model.intervals import Estimate, estimate_of, t_quantile


@dataclass(frozen=True, eq=False)
class Influence:
    """Any array of `estimates`.

    Attributes:
        errors: Along a first axis, independent errors, whose squares add up to the variance. They
            are those of the patients or clusters, and then of any resamples.
        unseen: Further variance that no other estimate shares, as of events that were not seen.
        dof: The degrees of freedom of its intervals.
    """

    estimates: Any
    errors: Floats
    unseen: Any
    dof: float

    @classmethod
    def of(cls, totals: NDArray[Any], shares: NDArray[Any]) -> "Influence":
        """The mean of a score, from each unit's total of it and each unit's weight in the mean."""
        dof, shares = degrees_of_freedom(shares), shares.reshape(-1, *[1] * (totals.ndim - 1))
        total = max(shares.sum(), 1e-300)
        estimates = totals.sum(axis=0) / total
        errors = (totals - shares * estimates) * (leave_out_factors(shares) / total)
        return cls(estimates, errors, 0 * estimates, dof)

    @classmethod
    def stacked(cls, parts: list["Influence"]) -> "Influence":
        """The rows of several, one under another."""
        estimates, errors = [x.estimates for x in parts], [x.errors for x in parts]
        unseen = np.vstack([x.unseen for x in parts])
        return cls(np.vstack(estimates), np.hstack(errors), unseen, parts[0].dof)

    @property
    def se(self) -> Any:
        """The standard errors."""
        return np.sqrt(np.sum(self.errors**2, axis=0) + self.unseen)

    def __getitem__(self, rows: Any) -> "Influence":
        errors = self.errors[:, *np.index_exp[rows]]
        return Influence(self.estimates[rows], errors, self.unseen[rows], self.dof)

    def __sub__(self, other: "Influence") -> "Influence":
        estimates, errors = self.estimates - other.estimates, self.errors - other.errors
        return Influence(estimates, errors, self.unseen + other.unseen, min(self.dof, other.dof))

    def widened(self, variance: Any) -> "Influence":
        """With that much more `unseen`."""
        return replace(self, unseen=self.unseen + variance)

    def logarithm(self) -> "Influence":
        """By the delta method. It is NaN where the estimate is 0."""
        sizes = np.where(self.estimates > 1e-9, self.estimates, np.nan)
        return Influence(np.log(sizes), self.errors / sizes, self.unseen / sizes**2, self.dof)

    def interval(self, level: float) -> Estimate:
        """For a single number."""
        return estimate_of(self.estimates, self.se, t_quantile(level, self.dof))


def effective_size(weights: NDArray[Any]) -> float:
    """How many equal weights would be as informative, by Kish's formula."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def unseen_events(residuals: Floats) -> float:
    """The sum of squares of the events that each arm is credited with.

    The square of one event is the residuals' fourth cumulant over their second. That is exact for
    a rare jump, and 0 for normal noise, which needs no such credit.
    """
    if not len(residuals) or not (size := np.abs(residuals).max()):
        return 0.0
    second, fourth = (np.mean((residuals / size) ** k) for k in (2, 4))
    return float(ADDED_EVENTS * size**2 * max(fourth / max(second, 1e-300) - 3 * second, 0))


def fold_variance(by_rule: list[Influence]) -> Floats:
    """The fold-variance term, from the score of each fold's rule on all the patients.

    Where actions tie, each fold's noise also picks the rule of the others, so that folds err
    together. How far their rules disagree on a patient's score measures that covariance.
    """
    mean = np.mean([x.errors for x in by_rule], axis=0)
    return np.asarray(sum(np.sum((x.errors - mean) ** 2, axis=0) for x in by_rule) / 2)


def degrees_of_freedom(shares: NDArray[Any]) -> float:
    """Satterthwaite's, for a mean in which independent units have these weights.

    Imbens and Kolesár (Review of Economics and Statistics 98:701, 2016) estimate the correlation
    within units. This takes it to be 1, the worst case. Equal units give their number less 1.
    """
    squares = (shares / max(np.abs(shares).max(initial=0), 1e-300)) ** 2
    return max(float(squares.sum() ** 2 / max(squares @ squares, 1)) - 1, 1.0)


def leave_out_factors(shares: NDArray[Any]) -> Floats:
    """What makes each unit's residual that of the mean without it, as in the jackknife.

    Equal units get the usual √(n / (n - 1)). One that holds most of the weight has pulled the mean
    to itself, and gets far more (Bell and McCaffrey, Survey Methodology 28:169, 2002).
    """
    shares = np.abs(shares) / np.maximum(np.abs(shares).sum(axis=0), 1e-300)
    count = np.maximum(np.count_nonzero(shares, axis=0), 2)
    return np.asarray(np.sqrt((count - 1) / count) / (1 - shares).clip(min=1e-6))
