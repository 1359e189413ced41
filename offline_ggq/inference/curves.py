"""Curves with their errors, whatever estimated them, and the tables that are read off them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats
from offline_ggq.inference.small_samples import ADDED_EVENTS
from offline_ggq.model.intervals import t_quantile
from offline_ggq.nuisance.propensity import LEAST_ESTIMATED


class Totals(NamedTuple):
    """For one strategy: a row for each kind of end, and then for each measure; a column a step.

    A measure's total counts those who have ended as 0.

    Attributes:
        errors: Along a first axis, independent errors whose squares add up to the variance. Each
            has the same source for every strategy.
        event: At each step, what one more logged event would add to a risk.
        reasons: Why the risks, and in a second row the measures, lack support at each step.
        own: How many of the last errors are this strategy's own, and shared with no other.
    """

    estimates: Floats
    errors: Floats
    event: Floats
    reasons: NDArray[Any]
    own: int = 0


@dataclass(frozen=True, eq=False)
class Curves:
    """A row for each outcome, and a column for each step.

    Attributes:
        unseen: Variance that no other strategy shares, as of events that might have been seen.
        risks: How many of the first rows are risks.
    """

    estimates: Floats
    errors: Floats
    unseen: Floats
    reasons: NDArray[Any]
    risks: int = 0

    @classmethod
    def of(cls, totals: Totals, kinds: int) -> "Curves":
        """The risk of any end; that of each kind, if there are several; and the measures' means."""
        estimates, errors = totals.estimates, totals.errors
        risk, its_errors = estimates[:kinds].sum(axis=0), errors[:, :kinds].sum(axis=1)
        # With hardly any of the patients left, their mean is one error over another.
        going = np.where(risk < 1 - LEAST_ESTIMATED, 1 - risk, np.nan)
        each = kinds if kinds > 1 else 0
        means = estimates[kinds:] / going
        of_means = (errors[:, kinds:] + means * its_errors[:, None]) / going
        count, reasons = 1 + each, totals.reasons.copy()
        reasons[1, np.isnan(going) & (reasons[1] == "")] = "hardly anyone is left"
        errors = np.concatenate([its_errors[:, None], errors[:, :each], of_means], axis=1)
        shared, own = np.split(errors, [len(errors) - totals.own])
        of_events = np.outer(np.arange(count + len(means)) < count, ADDED_EVENTS * totals.event**2)
        estimates = np.vstack([np.vstack([risk, estimates[:each]]).clip(0, 1), means])
        unseen = of_events + np.sum(own**2, axis=0)
        return cls(estimates, shared, unseen, reasons.repeat([count, len(means)], axis=0), count)

    def columns(self, level: float, freedom: float) -> dict[str, NDArray[Any]]:
        """Each estimate with its interval, which for a risk stays within 0 and 1."""
        supported = self.reasons == ""
        se = np.where(supported, np.sqrt(np.sum(self.errors**2, axis=0) + self.unseen), np.nan)
        ends = self.estimates + np.multiply.outer([-1, 1], t_quantile(level, freedom) * se)
        ends[:, : self.risks] = ends[:, : self.risks].clip(0, 1)
        return {
            "estimate": self.estimates,
            "lower": ends[0],
            "upper": ends[1],
            "se": se,
            "supported": supported,
            "reason": self.reasons,
        }

    def differences(self, other: "Curves", level: float, freedom: float) -> dict[str, NDArray[Any]]:
        """The `columns` of these curves less the others."""
        estimates, errors = self.estimates - other.estimates, self.errors - other.errors
        difference = Curves(estimates, errors, self.unseen + other.unseen, self._or(other))
        return difference.columns(level, freedom)

    def ratios(self, other: "Curves", level: float, freedom: float) -> dict[str, NDArray[Any]]:
        """Of the risks. The interval is that of the logarithm."""
        rows, reasons = slice(self.risks), self._or(other)[: self.risks]
        risk, base = (
            np.where(x.estimates[rows] > 1e-9, x.estimates[rows], np.nan) for x in (self, other)
        )
        reasons[np.isnan(risk * base) & (reasons == "")] = "one of the risks is 0"
        errors = self.errors[:, rows] / risk - other.errors[:, rows] / base
        unseen = self.unseen[rows] / risk**2 + other.unseen[rows] / base**2
        columns = Curves(np.log(risk / base), errors, unseen, reasons).columns(level, freedom)
        with np.errstate(over="ignore"):
            columns |= {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
        return columns | {"se": columns["se"] * columns["estimate"]}

    def _or(self, other: "Curves") -> NDArray[Any]:
        return np.where(self.reasons == "", other.reasons, self.reasons)
