"""The orthogonal score: each patient's contribution to an average of a policy's Q.

With Q and V fitted on other patients, and δ = r + γV(s') - Q(s, a), a patient contributes

    Σ V(start) + Σ ω(s, a) δ

The weight ω stands for how much more often the policy meets (s, a), with discounting, than the log
does. It solves Σ ω (f - γf') = Σ f(start) for a set of features f. An error in Q then cancels, to
first order, and so does one in ω.

- Linear: ω is linear in Q's own features. This is linear fitted Q evaluation, cross-fitted.
- Doubly robust: ω = w(s) π(a | s) / b(a | s), with w linear in features of the state. If every
  visit is a start, w is 1 plus such a part for later visits. At discount 0 that is AIPW.
- Practice: ω = w(s), and δ = r + γV(s') - V(s). It needs no probabilities.

Fitted weights lean on the Markov property. Where that fails they err alike for the policy and for
practice, so the gain survives but neither value does. Practice's value therefore uses each
patient's own path, with ω = γᵗ, and fitted weights only for what lies beyond follow-up. The
policy's value is that plus the gain.

Where rows are lost, each ω is also multiplied by the transition's own weight. A path then carries
on with the product of those, and hands whatever it drops to the fitted weights.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, Sparse
from offline_ggq.base.settings import Q_SHRINKAGE
from offline_ggq.base.sparse_rows import accumulated, cross, summing
from offline_ggq.data.schema import States
from offline_ggq.data.totals import Range, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.inference.starts import Starts
from offline_ggq.inference.systems import Mixed, System
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.nuisance.options import inputs_of
from offline_ggq.nuisance.regression import ByAction
from offline_ggq.qlearning.fitted_q import fitted_q_iteration

METHODS = ("doubly robust", "linear")
# The weights are there to undo the bias of shrinkage, so they get only this share of it themselves.
# With none, they would be wild in thin strata. Fixed starts can lie where the log is thin, and get
# the larger share. Tuned on SAVE and on diabetes.
_WEIGHT_SHRINKAGE, _WITH_FIXED_STARTS = 0.02, 0.1
# The user's regressor looks up to this many steps ahead. The smooth Q values what lies beyond them.
_BACKUPS = 5


class Contributions(NamedTuple):
    """`value` is for each patient; `weights` has ω, and `residuals` δ, for each transition."""

    value: Floats
    weights: Floats
    residuals: Floats


class Equation(NamedTuple):
    """A Bellman equation: each transition's reward, and the factor on its discount."""

    rewards: Floats
    tilts: Floats
    # The range of Q, if these rewards are not the log's own in another form.
    bounds: Range | None = None


class PolicyQ(NamedTuple):
    """V at each state; and Q and the Bellman target at each transition."""

    values: Floats
    q: Floats
    targets: Floats


class Scorer:
    """Fits on the `training` patients, and scores all.

    Args:
        weights: For each transition. They restore the logged mix of actions and deaths.
        propensities: Practice's chance of each transition's action.

    Attributes:
        rows: The transitions of the training patients.
        logged: The Bellman equation of the log itself.
    """

    def __init__(
        self,
        data: Trajectories,
        gamma: float,
        features: Features,
        training: Bools,
        starts: Starts,
        weights: Floats,
        propensities: Floats,
    ) -> None:
        self.propensities, self._gamma = propensities, gamma
        self._data, self._weights, self._starts, self._training = data, weights, starts, training
        states = starts.states
        self._pairs, self._visits = feasible_pairs(states)
        examples, self._kinds = states.recurring() or (np.arange(len(states)),) * 2
        distinct, owners = feasible_pairs(states[examples])
        self._design, defined = features.basis.design(distinct)
        # The row of the design that each of the pairs has.
        self._sources = _numbering(states[examples])[self._kinds][states.feasible]
        self._distinct, self._defined = distinct, defined[self._sources]
        self._taken = _numbering(states)[data.places, data.actions]
        # Q at each pair, once the user's regressor has given it.
        self._given: Floats | None = None
        # The systems of the latest policy are kept, since they are mostly wanted several times.
        self._of_q: tuple[Floats, System] | None = None
        self._of_w: tuple[Floats, System] | None = None
        moves = data.discounts(gamma), (data.continuing, data.next_places)
        self._step: Sparse = sparse.csr_array(moves, shape=(len(data), len(states)))
        self._discounts = self._step.sum(axis=1)
        self.rows = np.flatnonzero(training[data.patients])
        self.logged = Equation(data.rewards, np.ones(len(data)))
        size, shrinkage = self._design.shape[1], features.shrinkage
        self._penalty = np.zeros((size, size)) if shrinkage is None else shrinkage.light.toarray()
        # A state's features are the mean of those of its actions.
        shares = defined / np.bincount(owners, defined).clip(min=1)[owners]
        self._state = Mixed(
            sparse.eye_array(len(examples), format="csr")[self._kinds],
            summing(owners, shares, len(examples)) @ self._design,
        )
        self._horizon, self.bounds = data.totals.horizon(gamma), value_bounds(data.totals, gamma)

    def under(self, chances: Floats) -> Mixed:
        """The mean features of each state, under a policy."""
        mixing = self._mixing(chances)
        parts = mixing.data, self._sources[mixing.indices], mixing.indptr
        shape = len(chances), self._design.shape[0]
        return Mixed(sparse.csr_array(parts, shape=shape), self._design)

    def refit(self, part: Trajectories, chances: Floats, regressor: Any, seed: Seed) -> None:
        """Take the policy's Q from fitted Q evaluation with the user's regressor."""
        fitted, table = self.regression(chances)
        self._given = smooth = table[self._starts.states.feasible]
        inputs, pairs = inputs_of(part), Pairs(part.current, part.actions)

        def regress(targets: Floats) -> Floats:
            model = ByAction(regressor, inputs, pairs, targets[self.rows], part.weights, seed)
            own = model(self._pairs)
            self._given = np.where(np.isnan(own), smooth, own)
            return self.regression(chances)[0].values[self._data.next_places]

        fitted_q_iteration(self._data, self._gamma, regress, most=_BACKUPS, start=fitted.targets)

    def regression(
        self, chances: Floats, equation: Equation | None = None
    ) -> tuple[PolicyQ, Floats]:
        """The policy's Q; and the same with a row for each state and a column for each action."""
        equation, mixing = equation or self.logged, self._mixing(chances)
        # The user's regressor knows the log's own equation, and no other.
        if (q := self._given) is None or equation is not self.logged:
            theta, level = self._solved(self._system_of_q(chances).tilted(equation.tilts), equation)
            q = (self._design @ theta)[self._sources] + level
            q = q.clip(*(equation.bounds or self.bounds))
        table = np.zeros(chances.shape)
        table[self._starts.states.feasible] = q
        values = np.where(np.diff(mixing.indptr) > 0, mixing @ q, (table * chances).sum(axis=1))
        targets = equation.rewards + equation.tilts * self.future(values)
        return PolicyQ(values, q[self._taken], targets), table

    def practice(
        self, path_weights: Floats, equation: Equation | None = None
    ) -> tuple[Contributions, Contributions]:
        """With fitted weights, as a policy has them; and along each patient's own path.

        `path_weights` restore the mix of actions and deaths at each step of a path.
        """
        equation = equation or self.logged
        system = self._system_of_practice.tilted(equation.tilts)
        fitted = self._fitted(system, self._state, equation)
        like_policy = self._contributions(fitted, self._occupancy(system, self._weights))
        if self._starts.owners is None:
            return like_policy, like_policy
        followed, beyond = self._along_paths(system, path_weights, np.ones(len(self._data)))
        return like_policy, self._contributions(fitted, followed + beyond)

    def policy_along_paths(
        self, chances: Floats, path_weights: Floats
    ) -> tuple[Contributions, Floats, Floats]:
        """With the product of the importance ratios since each start.

        Also gives each transition's weight along its path, before its own ratio and after it.
        """
        ratios = chances[self._data.places, self._data.actions] / self.propensities
        system = self._importance(chances)[0]
        before, beyond = self._along_paths(system, path_weights, ratios)
        after = before * ratios
        return self._contributions(self.regression(chances)[0], after + beyond), before, after

    def _along_paths(
        self, system: System, path_weights: Floats, ratios: Floats
    ) -> tuple[Floats, Floats]:
        """What each transition inherits along its path; and fitted weights for what paths drop."""
        places, size = self._data.places, len(self._starts.shares)
        moves = summing(places, path_weights * ratios, size) @ self._step
        reached = accumulated(moves.T, self._starts.shares)
        followed = reached[places] * path_weights
        reached[places] -= followed
        rest = reached * self._training[self._starts.owners]
        return followed, self._balanced(system, self._state, rest)

    def future(self, values: Floats) -> Floats:
        """The discounted value of each transition's next state."""
        return np.asarray(self._step @ values)

    def fitted(self, chances: Floats, following: Mixed, equation: Equation) -> PolicyQ:
        """The smooth Q of the policy under which the states have the features `following`."""
        return self._fitted(self._system_of_q(chances).tilted(equation.tilts), following, equation)

    def policy(
        self, chances: Floats, method: str, equation: Equation | None = None
    ) -> Contributions:
        """`chances` are the policy's at each state."""
        equation, fitted = equation or self.logged, self.regression(chances, equation)[0]
        if method == "linear":
            system = self._system_of_q(chances).tilted(equation.tilts)
            return self._contributions(fitted, self._balanced(system, self.under(chances)))
        system, ratios = self._importance(chances)
        return self._contributions(fitted, self._occupancy(system.tilted(equation.tilts), ratios))

    def later(self, chances: Floats, sampled: Sparse) -> tuple[Sparse, Floats]:
        """ω at the visits that follow some first steps, as the product of the two matrices given.

        A column of `sampled` weighs the transitions that took some action as a first step, by
        their inverse propensity.
        """
        if not self._step.count_nonzero():
            return sparse.csr_array((len(self._data), 0)), np.zeros((0, sampled.shape[1]))
        system, _ = self._importance(chances)
        rows = self.rows
        arrivals = (self._step[rows] @ self._state.mixing).T @ sampled[rows]
        targets = cross(self._state.table, sparse.csr_array(arrivals))
        targets[~system.is_seen] = 0
        coefficients = system.solve(targets, _WITH_FIXED_STARTS, transposed=True)
        return system.weighted_features(), coefficients

    def _mixing(self, chances: Floats) -> Sparse:
        """Takes each state's mean over its pairs, under a policy."""
        weights = chances[self._visits, self._pairs.actions] * self._defined
        weights /= np.bincount(self._visits, weights).clip(min=1e-300)[self._visits]
        mixing = summing(self._visits, weights, len(chances))
        mixing.eliminate_zeros()
        return mixing

    def _system_of_q(self, chances: Floats) -> System:
        if self._of_q is None or self._of_q[0] is not chances:
            places = self._sources[self._taken]
            self._of_q = chances, self._system(places, self._weights, self.under(chances))
        return self._of_q[1]

    def _importance(self, chances: Floats) -> tuple[System, Floats]:
        """The system for w, and each transition's weight times its importance ratio."""
        data = self._data
        ratios = self._weights * chances[data.places, data.actions] / self.propensities
        if self._of_w is None or self._of_w[0] is not chances:
            self._of_w = chances, self._system(self._kinds[data.places], ratios, self._state)
        return self._of_w[1], ratios

    @cached_property
    def _system_of_practice(self) -> System:
        return self._system(self._kinds[self._data.places], self._weights, self._state)

    def _system(self, places: Ints, weights: Floats, following: Mixed) -> System:
        return System(places, weights, self.rows, self._step, following, self._penalty)

    def _occupancy(self, system: System, ratios: Floats) -> Floats:
        """ω, from the system for w."""
        if self._starts.kind != "all":
            return self._balanced(system, self._state)
        # Each transition is its own start. That leaves its next state, and the rows that were lost.
        rows = self.rows
        rest = self._starts.of(self._training)
        rest[self._data.places[rows]] -= self._weights[rows]
        rest += self._step[rows].T @ ratios[rows]
        return ratios + self._balanced(system, self._state, rest)

    def _fitted(self, system: System, following: Mixed, equation: Equation) -> PolicyQ:
        theta, level = self._solved(system, equation)
        bounds = equation.bounds or self.bounds
        values, q = ((x + level).clip(*bounds) for x in (following.times(theta), system.at(theta)))
        return PolicyQ(values, q, equation.rewards + equation.tilts * self.future(values))

    def _solved(self, system: System, equation: Equation) -> tuple[Floats, float]:
        """Rewards are fitted around their mean, which is then what an unknown state is worth."""
        rows, discounts = self.rows, equation.tilts * self._discounts
        level = np.average(equation.rewards[rows], weights=self._weights[rows]) * self._horizon
        right = system.total(equation.rewards - level * (1 - discounts))
        return system.solve(right, Q_SHRINKAGE), float(level)

    def _balanced(self, system: System, features: Mixed, starts: Floats | None = None) -> Floats:
        """ω, for the weight that each state has as a start."""
        starts = self._starts.of(self._training) if starts is None else starts
        share = _WITH_FIXED_STARTS if self._starts.owners is None else _WEIGHT_SHRINKAGE
        # A feature that training never saw can get no weight.
        target = features.total(starts) * system.is_seen
        return system.weighted(system.solve(target, share, transposed=True))

    def _contributions(self, fitted: PolicyQ, weights: Floats) -> Contributions:
        residuals = fitted.targets - fitted.q
        corrections = np.bincount(self._data.patients, weights * residuals, self._data.enrolled)
        return Contributions(self._starts.totals(fitted.values) + corrections, weights, residuals)


def _numbering(states: States) -> Ints:
    """For each state and feasible action, its place among the pairs."""
    return np.asarray(states.feasible.cumsum().reshape(states.feasible.shape) - 1)
