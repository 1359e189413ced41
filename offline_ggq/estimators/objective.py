"""The objective that both solvers minimise.

With Q(s, a) = θᵀφ(s, a), and sums over all transitions of the n patients:

    δ(θ) = r + γ max Q(s', a') - Q(s, a)      the maximum is over the feasible a'
    D(θ) = Σ δ(θ) φ - Λθ                      Λ is the features' penalty, often 0
    W    = Σ φφᵀ + Λ
    M(θ) = D(θ)ᵀ W⁻¹ D(θ) / n

Once the greedy next features φ' are fixed, D(θ) = b - Aθ with b = Σ rφ and A = W - γ Σ φφ'ᵀ.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from offline_ggq.arrays import Floats, Ints, Sparse
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.estimators.span import find_span
from offline_ggq.features.basis import Features
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.sparse_rows import cross, scaled

MOST_FEATURES = 6_000
# Sampling noise alone leaves M near (features × mean δ²) / n at the true θ.
# A quarter of that puts θ, on average, within half a standard error of a root.
_SHARE_OF_NOISE = 0.25


@dataclass(frozen=True)
class Solution:
    """What a solver returns."""

    theta: Floats
    objective: float
    iterations: int
    converged: bool
    method: str
    advice: str = ""


def unknown_future(rewards: Floats, gamma: float) -> float:
    """The value given to a next state in which no action's Q can be estimated."""
    return float(rewards.mean()) / (1 - gamma)


class Objective:
    """M(θ) for some data. θ holds only the ``kept`` features, which are linearly independent.

    The *options* of a transition are the feasible next actions whose Q the data determine.
    """

    def __init__(self, data: Transitions, features: Features, gamma: float) -> None:
        self.gamma = gamma
        self.enrolled = data.enrolled
        self.patient_starts = np.flatnonzero(np.diff(data.patients, prepend=-1, append=-1))
        phi = features.basis.design(Pairs(data._now, data.actions)).matrix
        size = phi.shape[1]
        shrinkage = features.shrinkage
        penalty = sparse.csr_array((size, size)) if shrinkage is None else shrinkage.penalty
        squares = np.asarray(phi.power(2).sum(axis=0) + penalty.diagonal())
        occurring = _checked_features(squares, features)
        logged = phi[:, occurring] if len(occurring) < size else phi
        gram = cross(logged, logged) + penalty[occurring][:, occurring].toarray()
        self.span, independent = find_span(gram, occurring, size)
        self.kept = occurring[independent]
        self.phi = self._weighted = self._kept_columns(phi)
        self.penalty = self.restricted(penalty)
        self.gram = gram[np.ix_(independent, independent)]
        self.root: Floats = linalg.cholesky(self.gram, lower=True)

        pairs, origins = feasible_pairs(data._next)
        candidates, defined = features.basis.design(pairs)
        known = np.flatnonzero(defined & self.span.covers(candidates))
        self.options = self._kept_columns(candidates[known])
        discounts = data._discounts(gamma)
        if data._visits.elapsed is not None and gamma:
            # From here on γ times an option is its discounted φ', however long the step.
            self.options = scaled(self.options, discounts[origins[known]] / gamma)
        self._owners = data._continuing[origins[known]]
        self.option_starts = np.searchsorted(self._owners, np.arange(len(data) + 1))
        stranded = np.diff(self.option_starts)[data._continuing] == 0
        self.stranded = int(stranded.sum())
        self.rewards = data.rewards
        future = unknown_future(data.rewards, gamma)
        self.rewards[data._continuing[stranded]] += discounts[stranded] * future
        self.b: Floats = self.phi.T @ self.rewards

    def restricted(self, matrix: Sparse) -> Sparse:
        """The rows and columns of the kept features."""
        return self._kept_columns(matrix[self.kept])

    def with_penalty(self, penalty: Sparse) -> "Objective":
        """The same objective under another Λ, given over all features."""
        other = copy(self)
        other.penalty = self.restricted(penalty)
        other._set_gram(cross(self._weighted, self.phi))
        return other

    def with_weights(self, weights: Floats) -> "Objective":
        """The same objective with a positive weight on each patient who has a transition."""
        other = copy(self)
        other._weighted = scaled(self.phi, np.repeat(weights, np.diff(self.patient_starts)))
        other._set_gram(cross(other._weighted, self.phi))
        other.b = other._weighted.T @ self.rewards
        return other

    def greedy(self, theta: Floats) -> Ints:
        """The best option of each transition, or -1 where it has none."""
        chosen = np.full(len(self.rewards), -1)
        if len(self._owners):
            values = self.options @ theta
            open_ = np.flatnonzero(np.diff(self.option_starts))
            best = np.zeros(len(chosen))
            best[open_] = np.maximum.reduceat(values, self.option_starts[open_])
            winners = np.flatnonzero(values == best[self._owners])
            first = np.diff(self._owners[winners], prepend=-1) > 0
            chosen[self._owners[winners[first]]] = winners[first]
        return chosen

    def next_features(self, chosen: Ints) -> Sparse:
        """φ' for each of some choices: a zero row where there is no option."""
        picked = self.options[chosen[chosen >= 0]]
        starts = picked.indptr[np.append(0, np.cumsum(chosen >= 0))]
        shape = (len(chosen), len(self.kept))
        return sparse.csr_array((picked.data, picked.indices, starts), shape=shape)

    def system(self, chosen: Ints) -> Floats:
        """A."""
        return self.gram - self.gamma * cross(self._weighted, self.next_features(chosen))

    def residuals(self, theta: Floats, chosen: Ints | None = None) -> Floats:
        """δ, under the greedy options unless others are given."""
        future = np.append(self.options @ theta, 0)[
            self.greedy(theta) if chosen is None else chosen
        ]
        return np.asarray(self.rewards + self.gamma * future - self.phi @ theta)

    def imbalance(self, theta: Floats, chosen: Ints | None = None) -> Floats:
        """D."""
        return np.asarray(self._weighted.T @ self.residuals(theta, chosen) - self.penalty @ theta)

    def pull(self, w: Floats, chosen: Ints) -> Floats:
        """γ Σ φ' φᵀw: the part of -∂D/∂θ times w that comes from the next state."""
        return np.asarray(self.gamma * (self.next_features(chosen).T @ (self._weighted @ w)))

    def solve_gram(self, vector: Floats) -> Floats:
        """W⁻¹ times a vector."""
        return np.asarray(linalg.cho_solve((self.root, True), vector, check_finite=False))

    def __call__(self, theta: Floats, chosen: Ints | None = None) -> float:
        """M, which is infinite if θ has blown up."""
        with np.errstate(all="ignore"):
            imbalance = self.imbalance(theta, chosen)
            value = float(imbalance @ self.solve_gram(imbalance)) / self.enrolled
        return max(value, 0.0) if np.isfinite(value) else np.inf

    def rounding(self) -> float:
        """The M that floating-point error alone can explain."""
        return 1e-16 * float(self.rewards @ self.rewards) / self.enrolled / (1 - self.gamma) ** 2

    def negligible(self, theta: Floats) -> bool:
        """Whether M(θ) is small beside the sampling noise in M."""
        if not np.isfinite(value := self(theta)):
            return False
        noise = len(theta) * float(self.residuals(theta).var()) / self.enrolled
        return value <= _SHARE_OF_NOISE * noise + self.rounding()

    def _set_gram(self, unpenalised: Floats) -> None:
        self.gram = unpenalised + self.penalty.toarray()
        self.root = linalg.cholesky(self.gram, lower=True)

    def _kept_columns(self, matrix: Sparse) -> Sparse:
        return matrix if matrix.shape[1] == len(self.kept) else matrix[:, self.kept]


def _checked_features(squares: Floats, features: Features) -> Ints:
    """The features that occur."""
    if not np.isfinite(squares).all():
        name = features.basis.names[int(np.isfinite(squares).argmin())]
        raise InputError(f"feature {name!r} is too large to square; rescale it")
    occurring = np.flatnonzero(squares > 1e-200)
    if not len(occurring):
        raise InputError("every feature is 0 on every transition")
    if len(occurring) > MOST_FEATURES:
        raise InputError(
            f"there are {len(occurring):,} features, and the limit is {MOST_FEATURES:,}; "
            "use fewer columns, categories or bins"
        )
    return occurring
