"""Standard errors and intervals for linear combinations of θ.

    cᵀθ ± t √(cᵀVc)

V is the covariance that `inference` estimated, and t is Student's quantile. For intervals that hold
together, t is the simulated quantile of the largest |t| among them (Westfall and Young,
Resampling-Based Multiple Testing, 1993).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from offline_ggq.base.arrays import CELLS_AT_ONCE, Floats, Ints, Seed, Sparse, batches, checked_seed
from offline_ggq.base.errors import checked_level
from offline_ggq.base.settings import ROUNDING
from offline_ggq.base.sparse_rows import distinct_rows, quadratic_forms
from offline_ggq.model.stored import Array, Key, Scope, Stored, demand, distinct, position_among

# The numbers of a fit that did not converge may have overflowed, and a NaN on the diagonal stands
# for a variance that is unknown.
StoredCovariance = Annotated[
    Floats, Key("triangle"), Array("triangle", "occurring features", finite=False)
]
# Gives the draws of some rows, from their numbers.
_RowSampler = Callable[[Ints], Floats]

TOO_FEW = "too few patients determine the estimate"
# This many draws give a simultaneous 95% quantile to within about 1%.
DRAWS = 10_000
# Rounding moves θ by up to about this share of its size, in a solve that is poorly conditioned.
_SOLVE_ERROR = 1e-10


@dataclass(frozen=True)
class Estimate:
    """A number with its interval.

    Attributes:
        estimate: The number. Without support it is not to be trusted, and may be NaN.
        se: Its standard error, or NaN without support.
        lower: The lower end of the interval, or NaN without support.
        upper: The upper end.
        supported: Whether the data stand behind the number.
        reason: Why they do not, or an empty text.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    supported: bool = True
    reason: str = ""

    def __str__(self) -> str:
        if not self.supported:
            return f"unsupported: {self.reason}"
        return f"{self.estimate:.4g} ({self.lower:.4g} to {self.upper:.4g})"


class Combinations(NamedTuple):
    """Linear functions of θ: their coefficients, their values, and why any lacks support."""

    rows: Sparse
    estimates: Floats
    reasons: NDArray[Any]


def t_quantile(level: float, dof: float) -> float:
    """The number of standard errors on each side of an interval, with `dof` degrees of freedom."""
    return float(special.stdtrit(dof, (1 + checked_level(level)) / 2))


def estimate_of(value: float, se: float, quantile: float, reason: str = "") -> Estimate:
    """A value with its interval, or with none if there is a `reason` or no standard error."""
    value, se = float(value), float(se)
    if reason := reason or (TOO_FEW if math.isnan(se) else ""):
        return Estimate(value, math.nan, math.nan, math.nan, False, reason)
    return Estimate(value, se, value - quantile * se, value + quantile * se)


def normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """A column for each draw, with mean 0. The covariance may be singular."""
    scale = np.sqrt(np.diag(covariance).clip(min=1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    # The symmetric root does not depend on the arbitrary signs of the eigenvectors.
    root = scale[:, None] * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return np.asarray(root @ rng.standard_normal((len(root), count)))


@dataclass(frozen=True, eq=False)
class Errors:
    """What is known of the error in θ. In this base class that is nothing, and every error is NaN.

    A combination may have more columns than θ has. Each of those is the size of a further error,
    which is independent of the others.

    Attributes:
        patients: The number of independent units: patients, clusters or stretches of time.
        cluster_dof: The degrees of freedom, if they are fewer than the `patients` less 1.
    """

    method: str
    patients: int
    rounding: Floats | None = field(default=None, kw_only=True)
    cluster_dof: float | None = field(default=None, kw_only=True)

    @property
    def dof(self) -> float:
        """The degrees of freedom of its t intervals."""
        return self.cluster_dof or max(self.patients - 1, 1)

    def with_rounding(self, theta: Floats, scale: Floats) -> Self:
        """Count rounding as error too. Noise-free data would otherwise make it significant.

        `scale` is each feature's root sum of squares.
        """
        size = float(np.linalg.norm(theta * scale))
        return replace(self, rounding=_SOLVE_ERROR * size / np.where(scale > 0, scale, np.inf))

    def of(self, combinations: Sparse) -> Floats:
        """The standard error of each row times θ, or NaN where that is unknown."""
        in_theta, further = self._split(combinations)
        errors = np.hypot(self._of(in_theta), np.sqrt(further.power(2).sum(axis=1)))
        return np.asarray(np.maximum(errors, self.of_rounding(in_theta)))

    def of_rounding(self, combinations: Sparse) -> Floats:
        """The least error that each row times θ can have."""
        if self.rounding is None:
            return np.zeros(combinations.shape[0])
        return np.asarray(np.sqrt(self._split(combinations)[0].power(2) @ self.rounding**2))

    def sampler(self, rng: np.random.Generator, count: int = DRAWS) -> Callable[[Sparse], Floats]:
        """Gives, for each row, the same `count` normal draws of the error in θ times that row."""
        of_theta = self._sampler(rng, count)
        normals = cache(lambda width: rng.standard_normal((width, count)))

        def draw(combinations: Sparse) -> Floats:
            in_theta, further = self._split(combinations)
            return np.asarray(of_theta(in_theta) + further @ normals(further.shape[1]))

        return draw

    def _of(self, combinations: Sparse) -> Floats:
        return np.full(combinations.shape[0], np.nan)

    def _sampler(self, rng: np.random.Generator, count: int) -> Callable[[Sparse], Floats]:
        return lambda combinations: np.full((combinations.shape[0], count), np.nan)

    def _sampler_of(self, combinations: Sparse, rng: np.random.Generator) -> _RowSampler:
        """As `sampler`, for some of these rows by their numbers."""
        draw = self.sampler(rng)
        return lambda rows: draw(combinations[rows])

    def _split(self, combinations: Sparse) -> tuple[Sparse, Sparse]:
        if self.rounding is None or (size := len(self.rounding)) == combinations.shape[1]:
            return combinations, sparse.csr_array((combinations.shape[0], 0))
        return combinations[:, :size], combinations[:, size:]

    def intervals(
        self, combinations: Combinations, level: float, families: Ints | None, seed: Seed
    ) -> dict[str, Any]:
        """A column for each field of `Estimate`, with intervals for the rows without a reason.

        They hold together within each family.
        """
        rows, estimates, reasons = combinations
        errors = self.of(rows)
        reasons = np.where((reasons == "") & np.isnan(errors), TOO_FEW, reasons).astype(object)
        errors[reasons != ""] = np.nan
        quantiles = np.full(len(errors), t_quantile(level, self.dof))
        if families is not None and len(known := np.flatnonzero(errors > 0)):
            joint = self._joint_quantiles(rows[known], families[known], level, seed)
            quantiles[known] = joint.clip(min=quantiles[0])
        lower, upper = estimates - quantiles * errors, estimates + quantiles * errors
        columns = estimates, errors, lower, upper, reasons == "", reasons
        return {x.name: column for x, column in zip(fields(Estimate), columns, strict=True)}

    def _joint_quantiles(self, rows: Sparse, families: Ints, level: float, seed: Seed) -> Floats:
        """The quantile of the largest |t| in each row's family, by simulation."""
        rng, dof, errors = np.random.default_rng(checked_seed(seed)), self.dof, self.of(rows)
        draw, quantiles = self._sampler_of(rows, rng), np.empty(len(errors))
        spreads = np.sqrt(rng.chisquare(dof, DRAWS) / dof)
        order = np.argsort(families, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(families[order])) + 1):
            largest = np.zeros(DRAWS)
            for some in batches(len(members), CELLS_AT_ONCE // DRAWS):
                sizes = np.abs(draw(members[some])) / errors[members[some], None]
                largest = np.maximum(largest, sizes.max(axis=0))
            quantiles[members] = np.quantile(largest / spreads, level) if len(members) > 1 else 0
        return quantiles


class Sampling(Stored):
    """An estimate of θ with little bias, and its covariance over samples."""

    theta: Annotated[Floats, Array("list", "occurring features")]
    covariance: StoredCovariance


@dataclass(frozen=True, eq=False)
class DenseErrors(Errors):
    """The covariance of the `occurring` parameters. A NaN on its diagonal means unknown.

    If θ is shrunk, tests use `sampling`.
    """

    occurring: Ints
    covariance: Floats
    sampling: Sampling | None = None

    def _of(self, combinations: Sparse) -> Floats:
        combinations = combinations[:, self.occurring]
        variances = quadratic_forms(combinations, self._known)
        unknown = abs(combinations) @ np.isnan(np.diag(self.covariance)) > 0
        return np.where(unknown, np.nan, np.sqrt(variances.clip(min=0)))

    def _sampler(self, rng: np.random.Generator, count: int) -> Callable[[Sparse], Floats]:
        draws = normal_draws(self._known, count, rng)
        return lambda combinations: np.asarray(combinations[:, self.occurring] @ draws)

    def _sampler_of(self, combinations: Sparse, rng: np.random.Generator) -> _RowSampler:
        """Rows that are fewer than the parameters are drawn faster from their own covariance."""
        if combinations.shape[0] >= len(self.occurring):
            return super()._sampler_of(combinations, rng)
        whole, further = self._split(combinations)
        occurring = whole[:, self.occurring]
        covariance = occurring @ (occurring @ self._known).T + (further @ further.T).toarray()
        return normal_draws(covariance, DRAWS, rng).__getitem__

    @cached_property
    def _known(self) -> Floats:
        return np.nan_to_num(self.covariance)


@dataclass(frozen=True, eq=False)
class CellErrors(Errors):
    """For a large grid: the error in Q is e + P (I - P[greedy])⁻¹ e[greedy].

    The entries' direct errors e are independent, with `variances` that are NaN where unknown. P is
    `moves`, the discounted probability of each next cell. `greedy` has each cell's best entry.
    """

    variances: Floats
    moves: Sparse
    greedy: Ints

    def _of(self, combinations: Sparse) -> Floats:
        # Rows repeat a great deal, so each distinct one is worked out once.
        examples, codes = distinct_rows(combinations)
        unique, shared = combinations[examples], self._known[self.greedy]
        variances = unique.power(2) @ self._known
        for rows in batches(len(examples), CELLS_AT_ONCE // (len(self.greedy) + 1)):
            reach = (unique[rows] @ self.moves) @ self._occupancy
            direct = unique[rows][:, self.greedy].toarray()
            variances[rows] += (reach * (reach + 2 * direct)) @ shared
        unknown = abs(unique) @ np.isnan(self.variances) > 0
        return np.asarray(np.where(unknown, np.nan, np.sqrt(variances.clip(min=0)))[codes])

    def _sampler(self, rng: np.random.Generator, count: int) -> Callable[[Sparse], Floats]:
        seed = int(rng.integers(2**63))

        def entry_errors(entries: Ints) -> Floats:
            noise = [np.random.default_rng([seed, x]).standard_normal(count) for x in entries]
            return np.reshape(noise, (-1, count)) * np.sqrt(self._known[entries, None])

        values = self._occupancy @ entry_errors(self.greedy)

        def draw(combinations: Sparse) -> Floats:
            used = np.unique(combinations.indices)
            direct = combinations[:, used] @ entry_errors(used)
            return np.asarray(direct + combinations @ self.moves @ values)

        return draw

    @cached_property
    def _known(self) -> Floats:
        """Where one patient gives no variance, the largest of the others stands in downstream."""
        return np.nan_to_num(self.variances, nan=np.nan_to_num(self.variances).max())

    @cached_property
    def _occupancy(self) -> Floats:
        system = np.eye(len(self.greedy)) - self.moves[self.greedy].toarray()
        return np.asarray(np.linalg.inv(system), np.float64)


# ---- How a file lays them out. The numbers of a fit that did not converge are not checked. ----


def check_covariance(key: str, matrix: Floats) -> None:
    """Refuses a key whose numbers are no covariance. `matrix` may also be a diagonal alone."""
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    demand(np.isfinite(matrix).all(), f".{key} has a number that is not finite")
    least = -ROUNDING * variances.max(initial=0) - 1e-12
    demand(variances.min(initial=0) >= least, f".{key} has a negative variance")


_Method = Literal["corrected", "plain", "bootstrap", "halves"]


class _DenseErrors(Stored, builds=DenseErrors):
    method: _Method
    covariance: StoredCovariance

    def build(self, scope: Scope) -> DenseErrors:
        known = ~np.isnan(np.diag(self.covariance))
        if scope.record.converged:
            check_covariance("triangle", self.covariance[np.ix_(known, known)])
        occurring = np.flatnonzero(scope.span.scale)
        return DenseErrors(self.method, scope.units, occurring, self.covariance, scope.sampling)


class _CellErrors(Stored, builds=CellErrors):
    method: _Method
    variances: Annotated[Floats, Array("packed", "features", finite=False)]
    # The entries of a sparse matrix, and then their rows and their columns.
    moves: Annotated[Floats, Array("packed", 3, -1)]
    greedy: Annotated[list[Annotated[int, position_among("features")]], distinct]

    def build(self, scope: Scope) -> CellErrors:
        shares, *places = self.moves
        shape, greedy = (len(self.variances), len(self.greedy)), np.array(self.greedy, np.intp)
        is_inside = all(np.isin(x, range(n)).all() for x, n in zip(places, shape, strict=True))
        demand(is_inside, ".moves has a place that is not in the grid, or that greedy lacks")
        moves = sparse.csr_array((shares, tuple(np.array(places, np.intp))), shape=shape)
        if scope.record.converged:
            check_covariance("variances", self.variances[~np.isnan(self.variances)])
            are_shares = (shares >= 0).all() and (moves.sum(axis=1) <= 1 + ROUNDING).all()
            demand(are_shares, ".moves has shares that are no probabilities")
        return CellErrors(self.method, scope.units, self.variances, moves, greedy)

    @classmethod
    def values_of(cls, thing: CellErrors) -> dict[str, Any]:
        moves = thing.moves.tocoo()
        return vars(thing) | {"moves": np.array([moves.data, *moves.coords])}
