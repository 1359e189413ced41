"""Standard errors and intervals for linear combinations of θ."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from offline_ggq.arrays import Floats, Ints, Seed, Sparse, checked_seed
from offline_ggq.errors import checked_level
from offline_ggq.estimators.covariance import Sampling

TOO_FEW = "too few patients determine the estimate"
_CELLS_AT_ONCE = 2_000_000
_DRAWS = 10_000


@dataclass(frozen=True)
class Estimate:
    """A number with its interval. Without support there is a ``reason``, and no interval."""

    estimate: float
    se: float
    lower: float
    upper: float
    supported: bool = True
    reason: str = ""

    def __str__(self) -> str:
        if not self.supported:
            return f"{self.estimate:.4g} (unsupported: {self.reason})"
        return f"{self.estimate:.4g} ({self.lower:.4g} to {self.upper:.4g})"


def t_quantile(level: float, patients: int) -> float:
    return float(special.stdtrit(max(patients - 1, 1), (1 + checked_level(level)) / 2))


def estimate_of(value: float, se: float, quantile: float, reason: str = "") -> Estimate:
    value, se = float(value), float(se)
    if reason := reason or (TOO_FEW if math.isnan(se) else ""):
        return Estimate(value, math.nan, math.nan, math.nan, False, reason)
    return Estimate(value, se, value - quantile * se, value + quantile * se)


@dataclass(frozen=True, eq=False)
class Errors:
    """The covariance of the ``occurring`` parameters. A NaN on its diagonal means unknown."""

    method: str
    patients: int
    occurring: Ints
    covariance: Floats
    sampling: Sampling | None = None

    def of(self, combinations: Sparse) -> Floats:
        """The standard error of each row times θ."""
        combinations = combinations[:, self.occurring]
        variances = np.empty(combinations.shape[0])
        for rows in _batches(len(variances), len(self.covariance)):
            part = combinations[rows]
            variances[rows] = part.multiply(part @ self._known).sum(axis=1)
        unknown = abs(combinations) @ np.isnan(np.diag(self.covariance)) > 0
        return np.where(unknown, np.nan, np.sqrt(variances.clip(min=0)))

    def table(
        self,
        combinations: Sparse,
        estimates: Floats,
        reasons: NDArray[Any],
        level: float,
        *,
        families: Ints | None = None,
        seed: Seed = 0,
    ) -> dict[str, Any]:
        """Intervals for the rows without a reason. They hold together within each family."""
        errors = self.of(combinations)
        reasons = np.where((reasons == "") & np.isnan(errors), TOO_FEW, reasons).astype(object)
        errors[reasons != ""] = np.nan
        quantiles = np.full(len(errors), t_quantile(level, self.patients))
        if families is not None and len(rows := np.flatnonzero(errors > 0)):
            quantiles[rows] = self._joint_quantiles(
                combinations[rows], errors[rows], families[rows], level, checked_seed(seed)
            ).clip(min=quantiles[0])
        return {
            "estimate": estimates,
            "se": errors,
            "lower": estimates - quantiles * errors,
            "upper": estimates + quantiles * errors,
            "supported": reasons == "",
            "reason": reasons,
        }

    def _joint_quantiles(
        self, combinations: Sparse, errors: Floats, families: Ints, level: float, seed: Seed
    ) -> Floats:
        """The quantile of the largest |t| in each row's family, by simulation."""
        rng, freedom = np.random.default_rng(seed), max(self.patients - 1, 1)
        scale = np.sqrt(np.diag(self._known).clip(min=1e-300))
        values, vectors = np.linalg.eigh(self._known / scale / scale[:, None])
        # The symmetric root does not depend on the arbitrary signs of the eigenvectors.
        root = scale[:, None] * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
        draws = root @ rng.standard_normal((len(root), _DRAWS))
        draws /= np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)
        combinations, quantiles = combinations[:, self.occurring], np.empty(len(errors))
        order = np.argsort(families, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(families[order])) + 1):
            largest = np.zeros(_DRAWS)
            for some in _batches(len(members), _DRAWS):
                sizes = np.abs(combinations[members[some]] @ draws) / errors[members[some], None]
                largest = np.maximum(largest, sizes.max(axis=0))
            quantiles[members] = np.quantile(largest, level) if len(members) > 1 else 0
        return quantiles

    @cached_property
    def _known(self) -> Floats:
        return np.nan_to_num(self.covariance)


def _batches(count: int, width: int) -> Iterator[slice]:
    size = max(_CELLS_AT_ONCE // width, 1)
    return (slice(start, start + size) for start in range(0, count, size))
