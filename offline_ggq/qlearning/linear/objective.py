"""The objective that both solvers minimise, and the default solver.

With Q(s, a) = θᵀφ(s, a), and weighted sums over all transitions of the n patients:

    δ(θ) = r + γ max Q(s', a') - Q(s, a)      the maximum is over the feasible a'
    D(θ) = Σ δ(θ) φ - Λ(θ - θ₀)               Λ is the features' penalty; it and θ₀ are often 0
    W    = Σ φφᵀ + Λ
    M(θ) = D(θ)ᵀ W⁻¹ D(θ) / n

Once the greedy next features φ' are fixed, D(θ) = b - Aθ with b = Σ rφ + Λθ₀ and
A = W - γ Σ φφ'ᵀ.

This is the objective of Maei, Szepesvári, Bhatnagar and Sutton (ICML 2010). The default solver is
least-squares policy iteration (Lagoudakis and Parr, JMLR 4:1107, 2003), and a direct minimisation
of M if that finds no root.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Floats, Ints, Sparse
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.data.trajectories import Cohort
from offline_ggq.features.bases import Features
from offline_ggq.model.q_function import Span
from offline_ggq.qlearning.linear.passes import Chunk, Maximum, Moments, Passes, Shortlist

# A square matrix then takes 290 MB, and a fit holds several.
MOST_FEATURES = 6_000
# Fitted Q iteration and policy iteration are given up after this many rounds.
MOST_ROUNDS = 200
# Sampling noise alone leaves M near (features × mean δ²) / n at the true θ.
# A quarter of that puts θ, on average, within half a standard error of a root.
_SHARE_OF_NOISE = 0.25
# A feature is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-11
# Policy iteration that finds a root does so in about ten rounds. It is given up once this many in
# a row have not lowered M by a tenth.
_PATIENCE, _PROGRESS = 8, 0.9
# The minimisation gets about this many pairs of a visit and an action, over all its steps. That is
# a few seconds' work.
_WORK, _FEWEST_DESCENTS, _MOST_DESCENTS = 10_000_000, 15, 500


@dataclass(frozen=True)
class Solution:
    """What a solver returns."""

    theta: Floats
    objective: float
    iterations: int
    converged: bool
    method: str
    advice: str = ""


class Objective:
    """M(θ) for some data. θ holds only the `kept` features, which are linearly independent.

    A is held for the latest θ, and corrected for the transitions whose greedy action changes.

    Attributes:
        switched: How many greedy actions the latest θ changed.
        unknown: The value given to a next state in which no action's Q can be estimated.
        stranded: The next states in which no action's Q can be estimated.
    """

    _successors: Floats

    def __init__(
        self,
        data: Cohort,
        features: Features,
        gamma: float,
        workers: Workers,
        shortlist: Shortlist | None = None,
        start: Floats | None = None,
    ) -> None:
        """`start` is a first θ, over all features. By default it is that of discount 0."""
        self.gamma, self.enrolled, self.totals = gamma, data.enrolled, data.totals
        self.size = size = len(features.basis.names)
        check_size(features)
        self.passes = Passes(data, features.basis, gamma, workers)
        shrinkage = features.shrinkage
        self.penalty = sparse.csr_array((size, size)) if shrinkage is None else shrinkage.penalty
        self._pull = np.zeros(size) if shrinkage is None else shrinkage.pull
        self.moments = Moments(*self.passes.total(Chunk.moments))
        self.mean_reward = self.moments.reward_total / self.moments.weight_total
        self.unknown = self.mean_reward * self.totals.horizon(gamma)
        gram = self.moments.gram + self.penalty.toarray()
        if not (finite := np.isfinite(np.diag(gram))).all():
            name = features.basis.names[int(finite.argmin())]
            raise InputError(f"feature {name!r} is too large to square; rescale it")
        if not len(occurring := np.flatnonzero(np.diag(gram) > 1e-200)):
            raise InputError("every feature is 0 on every transition")
        self.span, independent = find_span(gram[np.ix_(occurring, occurring)], occurring, size)
        self.kept = occurring[independent]
        self._set_gram()
        # Another fit may have kept other features, so its Q is projected on these.
        right = self.moments.rewards + self._pull if start is None else gram @ start
        self.latest: Floats = self.solve_gram(right[self.kept])
        self.restrict(shortlist)

    def restrict(self, shortlist: Shortlist | None) -> None:
        """From now on take the maximum over this shortlist."""
        self.maximum = Maximum(self.span, shortlist, self.unknown)
        self._start_at(self.latest)

    def restricted(self, matrix: Floats) -> Floats:
        """The rows and columns of the kept features."""
        return matrix if len(self.kept) == self.size else matrix[np.ix_(self.kept, self.kept)]

    def widened(self, theta: Floats) -> Floats:
        """θ over all features."""
        whole = np.zeros(self.size)
        whole[self.kept] = theta
        return whole

    def widened_square(self, matrix: Floats) -> Floats:
        """A matrix over all features."""
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.kept, self.kept)] = matrix
        return whole

    def with_penalty(self, penalty: Sparse) -> "Objective":
        """The same objective under another Λ, given over all features."""
        other = copy(self)
        other.penalty = penalty
        other._set_gram()
        return other

    def with_weights(self, weights: Floats, theta: Floats) -> "Objective":
        """The same objective, near θ, with a positive weight on each patient with a transition."""
        other = copy(self)
        other.passes = self.passes.weighted(weights)
        other.moments = Moments(*other.passes.total(Chunk.moments))
        other._set_gram()
        other._start_at(theta)
        return other

    def system(self, theta: Floats) -> Floats:
        """A, for the actions that are greedy in θ."""
        self.switched = 0
        if not np.array_equal(theta, self.latest):
            old, new = self.widened(self.latest), self.widened(theta)
            change, self.switched = self.passes.total(Chunk.switch, self.maximum, old, new)
            self.latest, self._successors = theta.copy(), self._successors + self.restricted(change)
        return self.gram - self._successors

    def inverse(self, theta: Floats) -> "Inverse":
        """A⁻¹, for the actions that are greedy in θ."""
        return Inverse(self.system(theta), np.sqrt(np.diag(self.gram)))

    def imbalance(self, theta: Floats) -> Floats:
        """D."""
        return np.asarray(self.b - self.system(theta) @ theta)

    def solve_gram(self, vector: Floats) -> Floats:
        """W⁻¹ times a vector."""
        return np.asarray(linalg.cho_solve((self.root, True), vector, check_finite=False))

    def __call__(self, theta: Floats) -> float:
        """M, which is infinite if θ has blown up."""
        with np.errstate(all="ignore"):
            imbalance = self.imbalance(theta)
            value = float(imbalance @ self.solve_gram(imbalance)) / self.enrolled
        return max(value, 0.0) if np.isfinite(value) else np.inf

    def rounding(self) -> float:
        """The M that floating-point error alone can explain."""
        squares = self.totals.squares + self.totals.transitions * self.totals.mean**2
        return 1e-16 * squares / self.enrolled * self.totals.horizon(self.gamma) ** 2

    def residuals(self, theta: Floats) -> Floats:
        """δ, for enough of the transitions to show its size."""
        chunk, whole = self.passes.leading, self.widened(theta)
        residuals = chunk.residuals(self.maximum, whole, chunk.greedy(self.maximum, whole))
        return residuals[chunk.defined]

    def solution(self, theta: Floats, iterations: int, method: str, advice: str) -> Solution:
        """θ has converged if M is small beside the sampling noise in M."""
        if converged := (value := self(theta)) < np.inf:
            noise = len(theta) * float(self.residuals(theta).var()) / self.enrolled
            converged = value <= _SHARE_OF_NOISE * noise + self.rounding()
        return Solution(theta, value, iterations, converged, method, advice)

    def score_spread(self, theta: Floats, inverse: Floats | None) -> Floats:
        """Σ uuᵀ at θ, under the latest greedy actions: see `Chunk.score_spread`."""
        whole = None if inverse is None else self.widened_square(inverse)
        thetas = self.widened(self.latest), self.widened(theta)
        (total,) = self.passes.total(Chunk.score_spread, self.maximum, *thetas, whole)
        return self.restricted(total)

    def _set_gram(self) -> None:
        self.gram = self.restricted(self.moments.gram + self.penalty.toarray())
        self.root: Floats = linalg.cholesky(self.gram, lower=True)

    def _start_at(self, theta: Floats) -> None:
        sums = self.passes.total(Chunk.successors, self.maximum, self.widened(theta))
        successors, of_stranded, self.stranded = sums
        self.latest, self._successors = theta, self.restricted(successors)
        self.b: Floats = (self.moments.rewards + self._pull + self.unknown * of_stranded)[self.kept]


def check_size(features: Features) -> None:
    """Refuse features whose square matrices would not fit in memory."""
    if (size := len(features.basis.names)) > MOST_FEATURES:
        raise InputError(
            f"there are {size:,} features, and the limit is {MOST_FEATURES:,}; "
            "use fewer columns, categories or bins"
        )


def find_span(gram: Floats, occurring: Ints, size: int) -> tuple[Span, Ints]:
    """The span of `size` features, from the Gram matrix of those that occur.

    Also returns the positions, among the occurring ones, of a largest independent set.
    """
    root = np.sqrt(np.diag(gram))
    unit = gram / np.outer(root, root)
    # A slight tilt makes ties in the pivoting go to the earlier feature.
    tilt = 1 - 1e-9 * np.arange(len(root))
    _, pivots, rank, _ = linalg.lapack.dpstrf(unit * np.outer(tilt, tilt), tol=_REDUNDANT)
    kept, dropped = np.sort(pivots[:rank] - 1), pivots[rank:] - 1
    scale, blind = np.zeros(size), np.zeros((size, len(dropped)))
    scale[occurring] = root
    if len(dropped):
        blind[occurring[kept]] = -np.linalg.solve(unit[np.ix_(kept, kept)], unit[kept][:, dropped])
        blind[occurring[dropped], np.arange(len(dropped))] = 1
        blind /= np.linalg.norm(blind, axis=0)
    return Span(scale, blind), kept.astype(np.intp)


def solve_exactly(objective: Objective) -> Solution:
    """A root of D, or else the θ with the least M."""
    theta = best = objective.latest
    least, rounds, stalled = np.inf, 0, 0
    for rounds in counted(range(1, MOST_ROUNDS + 1), "Solving"):
        if stalled == _PATIENCE or (inverse := objective.inverse(theta)).singular:
            break
        theta = inverse(objective.b)
        value = objective(theta)
        # Tied actions can swap for ever on rounding error, with θ standing still.
        if not objective.switched or value <= 1e-6 * objective.rounding():
            return Solution(theta, value, rounds, True, "policy iteration")
        stalled = 0 if value < _PROGRESS * least else stalled + 1
        if value < least:
            best, least = theta, value
    most = int(np.clip(_WORK // objective.totals.pairs, _FEWEST_DESCENTS, _MOST_DESCENTS))
    theta, descents = _minimise(objective, best, most)
    cut_short = f" for the most steps allowed, {most}" if descents >= most else ""
    method = f"policy iteration found no root, so M was minimised{cut_short}"
    advice = "these features admit no solution here: use other features or a lower gamma"
    return objective.solution(theta, rounds + descents, method, advice)


class Inverse:
    """Applies A⁻¹, with A scaled so that the units of the features do not matter."""

    def __init__(self, system: Floats, scale: Floats) -> None:
        factors, pivots, _ = linalg.lapack.dgetrf(system / np.outer(scale, scale))
        self._scale, self._lu = scale, (factors, pivots)
        # Against the unit diagonal of W, a pivot this small is rounding error.
        self.singular = bool(np.abs(np.diag(factors)).min() < 1e-13)

    def __call__(self, right: Floats, *, transposed: bool = False) -> Floats:
        unit = (right.T / self._scale).T
        solved = linalg.lu_solve(self._lu, unit, 1 if transposed else 0, check_finite=False)
        return np.asarray((solved.T / self._scale).T)


def _minimise(objective: Objective, start: Floats, most: int) -> tuple[Floats, int]:
    """L-BFGS, in coordinates where W is n times the identity."""
    # Imported here because it is slow to load, and most fits find a root.
    from scipy import optimize

    root = objective.root / np.sqrt(objective.enrolled)
    initial = objective(start) or 1.0

    def theta_at(point: Floats) -> Floats:
        step = linalg.solve_triangular(root, point, trans="T", lower=True)
        return np.asarray(start + np.sqrt(initial) * step)

    def value_and_slope(point: Floats) -> tuple[float, Floats]:
        theta = theta_at(point)
        system = objective.system(theta)
        imbalance = objective.b - system @ theta
        w = objective.solve_gram(imbalance)
        slope = linalg.solve_triangular(root, -2 * system.T @ w, lower=True)
        scale = objective.enrolled * initial
        return float(imbalance @ w) / scale, slope * np.sqrt(initial) / scale

    limits: Any = {"maxiter": most, "maxfun": 3 * most, "ftol": 1e-12, "gtol": 1e-10, "maxcor": 30}
    end = optimize.minimize(value_and_slope, 0 * start, jac=True, method="L-BFGS-B", options=limits)
    return theta_at(end.x), int(end.nit)
