"""Each patient's contribution to an estimate of a policy's value.

With Q and V fitted on other patients, and δ = r + γV(s') - Q(s, a), a patient contributes

    Σ V(start) + Σ ω(s, a) δ

The weight ω stands for how much more often the policy meets (s, a), with discounting, than the log
does. It solves Σ ω (f - γf') = Σ f(start) for a set of features f. An error in Q then cancels, to
first order, and so does one in ω.

- Linear: ω is linear in Q's own features. This is linear fitted Q evaluation, cross-fitted.
- Doubly robust: ω = w(s) π(a | s) / b(a | s), with w linear in features of the state.
- Practice: ω = w(s), and δ = r + γV(s') - V(s). It needs no probabilities.

Fitted weights lean on the Markov property. Where that fails they err alike for the policy and for
practice, so the gain survives but neither value does. Practice's value therefore uses each
patient's own path, with ω = γᵗ, and fitted weights only for what lies beyond follow-up. The
policy's value is that plus the gain.

Where rows are lost, each ω is also multiplied by the transition's own weight. A path then carries
on with the product of those, and hands whatever it drops to the fitted weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from offline_ggq.base.arrays import Bools, Floats, Sparse
from offline_ggq.base.sparse_rows import cross, scaled, summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.basis import Features
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.solvers.exact import Inverse

# The weights are there to undo the bias of shrinkage, so they get only this share of it themselves.
# With none, they would be wild in thin strata. Tuned on simulations.
_WEIGHT_SHRINKAGE = 0.02
# Keeps the systems solvable when features are redundant.
_RIDGE = 1e-8


class Contributions(NamedTuple):
    """For each patient. `weight` sums |ω|."""

    value: Floats
    weight: Floats


class Scorer:
    """Fits on the `training` patients, and scores all.

    Args:
        starts: The weight of each visited state in the average that makes the value.
        weights: For each transition. They restore the logged mix of actions and deaths.
    """

    def __init__(
        self,
        data: Trajectories,
        gamma: float,
        features: Features,
        training: Bools,
        starts: Floats,
        weights: Floats,
    ) -> None:
        self._data, self._weights = data, weights
        self._pairs, self._visits = feasible_pairs(data.visited)
        self._design, self._defined = features.basis.design(self._pairs)
        numbering = data.visited.feasible.cumsum().reshape(data.visited.feasible.shape) - 1
        self._phi = self._design[numbering[data.places, data.actions]]
        going = data.continuing
        self._step = sparse.csr_array(
            (data.discounts(gamma), (going, data.next_places)),
            shape=(len(data), len(data.visited)),
        )
        self._owners = data.visits.patient[data.visited_rows]
        self._starts, self._training = starts, training
        self._rows = np.flatnonzero(training[data.patients])
        size = self._design.shape[1]
        shrinkage = features.shrinkage
        self._penalty = np.zeros((size, size)) if shrinkage is None else shrinkage.light.toarray()
        # A state's features are the mean of those of its actions.
        self._state = self._under(np.ones(data.visited.feasible.shape))
        self._state_change = self._state[data.places] - self._step @ self._state
        self._state_now = scaled(self._state[data.places], weights)
        # Rewards are fitted around their mean, which is then what an unknown state is worth.
        mean = np.average(data.rewards[self._rows], weights=weights[self._rows])
        self._level = mean * data.totals.horizon(gamma)
        self._rewards = data.rewards - self._level * (1 - self._step.sum(axis=1))

    def practice(self, path_weights: Floats) -> tuple[Contributions, Contributions]:
        """With fitted weights, as a policy has them; and along each patient's own path.

        `path_weights` restore the mix of actions and deaths at each step of a path.
        """
        system = self._system(self._state_now, self._state_change)
        theta = self._fit(system, self._state_now)
        values, residuals = self._state @ theta, self._rewards - self._state_change @ theta
        fitted = self._state_now @ self._balance(system, self._state, self._starts)
        # The discounted weight that each visit inherits from the starts before it.
        places, size = self._data.places, len(self._starts)
        moves = summing(places, path_weights, size) @ self._step
        chain = sparse.eye_array(size, format="csr") - moves.T.tocsr()
        # SciPy before 1.17 refuses 64-bit positions here.
        chain.indices, chain.indptr = (x.astype(np.intc) for x in (chain.indices, chain.indptr))
        reached = spsolve_triangular(chain, self._starts.astype(np.float64))
        followed = reached[places] * path_weights
        reached[places] -= followed
        beyond = self._state_now @ self._balance(system, self._state, reached)
        return (
            self._contributions(values, fitted, residuals),
            self._contributions(values, followed + beyond, residuals),
        )

    def policy(self, chances: Floats, logging: Floats) -> dict[str, Contributions]:
        """`chances` are the policy's at each visited state; `logging` are practice's."""
        following = self._under(chances)
        change = self._phi - self._step @ following
        phi = scaled(self._phi, self._weights)
        system = self._system(phi, change)
        theta = self._fit(system, phi)
        values, residuals = following @ theta, self._rewards - change @ theta
        ratios = chances[self._data.places, self._data.actions] / logging
        tilted = scaled(self._state_now, ratios)
        weights = {
            "doubly robust": tilted
            @ self._balance(self._system(tilted, self._state_change), self._state, self._starts),
            "linear": phi @ self._balance(system, following, self._starts),
        }
        return {name: self._contributions(values, x, residuals) for name, x in weights.items()}

    def _under(self, chances: Floats) -> Sparse:
        weights = chances[self._visits, self._pairs.actions] * self._defined
        weights /= np.bincount(self._visits, weights).clip(min=1e-300)[self._visits]
        taken = summing(self._visits, weights, len(chances))
        taken.eliminate_zeros()
        return taken @ self._design

    def _system(self, left: Sparse, change: Sparse) -> tuple[Floats, Floats]:
        """Σ left changeᵀ over the training patients, and the size of each feature."""
        left = left[self._rows]
        squares = left.power(2).sum(axis=0)
        return cross(left, change[self._rows]), np.where(squares > 0, squares, 1)

    def _fit(self, system: tuple[Floats, Floats], left: Sparse) -> Floats:
        rewards = self._rewards * self._training[self._data.patients]
        return _solve(*system, self._penalty, left.T @ rewards)

    def _balance(self, system: tuple[Floats, Floats], features: Sparse, starts: Floats) -> Floats:
        target = features.T @ (starts * self._training[self._owners]).astype(np.float64)
        matrix, squares = system
        # A feature that training never saw can get no weight.
        target[~matrix.any(axis=1)] = 0
        return _solve(matrix.T, squares, _WEIGHT_SHRINKAGE * self._penalty, target)

    def _contributions(self, values: Floats, weights: Floats, residuals: Floats) -> Contributions:
        patients, size = self._data.patients, self._data.enrolled
        direct = np.bincount(self._owners, (values + self._level) * self._starts, size)
        return Contributions(
            np.asarray(direct + np.bincount(patients, weights * residuals, size)),
            np.asarray(np.bincount(patients, np.abs(weights), size)),
        )


def _solve(matrix: Floats, squares: Floats, penalty: Floats, right: Floats) -> Floats:
    scale = np.sqrt(squares + np.diag(penalty))
    return Inverse(matrix + penalty + np.diag(_RIDGE * squares), scale)(right)
