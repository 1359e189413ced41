"""A fitted Q function, the rule that it gives, and where it can be believed.

The maximum of noisy estimates favours the noisiest, so a rule is *cautious* toward rare actions.

An action's Q is marked down by the standard error of its contrast with practice's favourite, times

    rarity = max(30 / m - 1, 0) × (1 - m / the favourite's m)

Here m is its propensity times the number of logged choices. On a grid it is the visits in the cell,
of which 10 are enough, and two standard errors of the gap to the favourite are forgiven as noise.
Equally likely actions thus lose nothing, and where outcomes are certain every lead counts. This
is a heuristic of our own, which docs/method.md judges. A rule that *defers* to practice marks every
action but the favourites down by at least its `deference`; `qlearning.deference` says when it does.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches
from offline_ggq.base.settings import LEAST_PATIENTS, SMALL_SAMPLE
from offline_ggq.base.sparse_rows import quadratic_forms
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.model.basis import Basis, BlockBasis, Design
from offline_ggq.model.ensembles import ActionRamps
from offline_ggq.model.expressions import Pairs, columns_read, feasible_pairs
from offline_ggq.model.stored import Array, Key, Scope, Stored, demand
from offline_ggq.model.support import Propensity, Support

# Practice is as good as indifferent between two actions whose propensities are this close.
_ALIKE = 0.9
NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "the data do not determine the value of one of the actions here"
# A row is outside the span if more than this share of its length is. That is well above what a
# solver counts as redundant, so that the logged rows themselves always pass.
_OFF_SPAN = 1e-4


def favourites(propensities: Floats) -> Bools:
    """In each row, the action that practice takes most, and those that it takes about as often."""
    return np.asarray(propensities >= _ALIKE * propensities.max(axis=1, keepdims=True))


def rarities(counts: Floats, *, are_visits: bool = False) -> Floats:
    """From each state's m for each action, by how many standard errors its Q is marked down."""
    most = counts.max(axis=1, keepdims=True)
    forgiven = 2 * np.sqrt(most + counts) if are_visits else 0
    shortfall = ((LEAST_PATIENTS if are_visits else SMALL_SAMPLE) / counts - 1).clip(min=0)
    return np.asarray(shortfall * (most - counts - forgiven).clip(min=0) / most)


def are_usual(counts: Floats, *, are_visits: bool = False) -> Bools:
    """Which actions are so little marked down that they always enter the Bellman maximum."""
    return rarities(counts, are_visits=are_visits) < SMALL_SAMPLE / LEAST_PATIENTS - 1


def expected_counts(propensity: Propensity | None, states: States) -> Floats:
    """Each action's m. With no model of practice, all count as alike."""
    if propensity is None:
        return np.ones(states.feasible.shape)
    return propensity.choices * (propensity.probabilities(states) + 1e-100)


def usual_in(propensity: Propensity | None, states: States) -> Bools:
    """The feasible actions that enter the Bellman maximum."""
    return np.asarray(states.feasible & are_usual(expected_counts(propensity, states)))


def differences_of(design: Design, states: States, rows: Ints, taken: Ints, rivals: Ints) -> Sparse:
    """In some rows, one action's features less another's. `design` has each feasible pair."""
    places = states.feasible.cumsum().reshape(states.feasible.shape) - 1
    return design.matrix[places[rows, taken]] - design.matrix[places[rows, rivals]]


class NoiseScale(NamedTuple):
    """σ and W⁻¹, whose product σ²W⁻¹ is θ's covariance given the Bellman targets.

    A grid has only the diagonal of W⁻¹. `extreme` is None, except in a `legacy.ShortlistedQ`.
    `deference` is the lead, in standard errors, that any action needs over practice's favourite.
    """

    noise: float
    extreme: float | None
    inverse: Floats
    deference: float = 0.0

    @property
    def is_grid(self) -> bool:
        """Whether Q has a parameter for each cell."""
        return self.inverse.ndim == 1

    def leverage(self, rows: Sparse) -> Floats:
        """For each row of features, about 1 / the number of transitions behind it."""
        if self.is_grid:
            return np.asarray(rows.power(2) @ self.inverse)
        return quadratic_forms(rows, self.inverse).clip(min=0)

    def cell_counts(self, states: States, design: Design) -> Floats:
        """On a grid, each action's visits. `design` has a row for each feasible one."""
        counts = np.zeros(states.feasible.shape)
        counts[states.feasible] = design.matrix @ (1 / np.where(self.inverse, self.inverse, np.inf))
        return counts + 1e-100


@runtime_checkable
class Policy(Protocol):
    """Anything that acts on states in the package's own arrays."""

    @property
    def schema(self) -> Schema:
        """The columns and actions in which it reads states and answers."""

    def action_probabilities(self, states: States) -> Floats:
        """A row for each state, and a column for each action."""


class Span(Stored):
    """Which values θᵀφ are the same for every θ that fits the data.

    Attributes:
        scale: The root sum of squares of each feature: 0 if it never occurs.
        null_space: A column for each further direction of θ that the data miss, in that scale.
    """

    scale: Annotated[Floats, Array("list", "features")]
    null_space: Annotated[Floats, Key("blind"), Array("packed", "features", -1)]

    def check(self, scope: Scope) -> None:
        demand((self.scale >= 0).all(), ".scale has a negative number")
        demand((np.abs(self.null_space) <= 1 + 1e-9).all(), ".blind: it holds no directions")

    @property
    def estimable(self) -> Bools:
        """For each parameter, whether the data determine it."""
        fixed: Bools = np.abs(self.null_space).max(axis=1, initial=0) < _OFF_SPAN
        return fixed & (self.scale > 0)

    def covers(self, features: Sparse) -> Bools:
        """For each row φ, whether the data determine θᵀφ."""
        seen = self.scale > 0
        covered = np.ones(features.shape[0], bool) if seen.all() else abs(features) @ ~seen == 0
        if self.null_space.shape[1]:
            shrink = 1 / np.where(seen, self.scale, np.inf)
            length = np.sqrt(features.power(2) @ shrink**2)
            for direction in self.null_space.T:
                covered &= np.abs(features @ (direction * shrink)) <= _OFF_SPAN * length
        return covered


class Valued(NamedTuple):
    """Q, with NaN where an action is infeasible or cannot be estimated; and the rule's actions."""

    q: Floats
    best: Ints


@dataclass(frozen=True, eq=False)
class QFunction:
    """Q(s, a) = θᵀφ(s, a). The rule is cautious with a `noise_scale`, and else plain greedy.

    If a feature is a plan in a simulator, `plan_errors` has the independent errors in that plan.
    """

    schema: Schema
    gamma: float
    basis: Basis
    theta: Floats
    span: Span
    support: Support
    noise_scale: NoiseScale | None = None
    plan_errors: ActionRamps | None = None

    def with_errors(self, pairs: Pairs, features: Sparse | None = None) -> Sparse:
        """Each pair's `features`, and then the size of each independent error of a plan."""
        features = self.basis.design(pairs).matrix if features is None else features
        if self.plan_errors is None:
            return features
        return sparse.hstack([features, sparse.csr_array(self.plan_errors(pairs))], format="csr")

    def design(self, pairs: Pairs) -> Design:
        """Features that count as defined only where the data determine Q."""
        matrix, defined = self.basis.design(pairs)
        return Design(matrix, defined & self.span.covers(matrix))

    def reads(self, column: int) -> bool:
        """Whether Q may depend on a state column. Only blocks say which columns they read."""
        basis = self.basis
        return not isinstance(basis, BlockBasis) or column in columns_read(basis.expressions)

    @once_for_each
    def q(self, states: States) -> Floats:
        """A column for each action, with NaN where it is infeasible or cannot be estimated."""
        q = np.full(states.feasible.shape, np.nan)
        for rows in batches(len(states)):
            q[rows] = self._q_of(states[rows])[0]
        return q

    @once_for_each
    def valued(self, states: States) -> Valued:
        """Q, and the action that the rule takes."""
        q, best = np.empty(states.feasible.shape), states.feasible.argmax(axis=1)
        forced, free = ~states.has_choice, np.flatnonzero(states.has_choice)
        q[forced] = self.q(states[forced])
        for rows in (free[x] for x in batches(len(free))):
            q[rows], best[rows] = self._choose(states[rows])
        return Valued(q, best)

    def act(self, states: States) -> Ints:
        """The position of the rule's action in each state."""
        actions, free = states.feasible.argmax(axis=1), states.has_choice
        actions[free] = self.valued(states[free]).best
        return np.asarray(actions)

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the rule's."""
        return np.eye(states.feasible.shape[1])[self.act(states)]

    def after_deference(self, states: States) -> Floats:
        """Q, which is marked down if the rule defers to practice."""
        if self.noise_scale is None or not self.noise_scale.deference:
            return self.q(states)
        return self.marked_down(states, *self._q_of(states))

    def _q_of(self, states: States) -> tuple[Floats, Design]:
        design, q = self.design(feasible_pairs(states)[0]), np.full(states.feasible.shape, np.nan)
        q[states.feasible] = np.where(design.defined, design.matrix @ self.theta, np.nan)
        return q, design

    def _choose(self, states: States) -> Valued:
        """For states that have a choice. Ties go to the reference action."""
        (q, design), reference = self._q_of(states), self.schema.reference
        competing, marked = self._competing(states, q, design)
        score = np.where(competing & ~np.isnan(q), marked, -np.inf)
        top = score.max(axis=1, keepdims=True)
        tied = competing & (score >= top - 1e-12 * np.abs(top))
        return Valued(q, np.where(tied[:, reference], reference, tied.argmax(axis=1)))

    def _competing(self, states: States, q: Floats, design: Design) -> tuple[Bools, Floats]:
        """The actions that compete, and the values by which they do."""
        if self.noise_scale is None:
            return states.feasible, q
        # A grid's end bins, and its cells in the columns that it ignores, take in any state.
        is_blind = self.support.foreign(states) | np.isnan(q).all(axis=1)
        competing = states.feasible.copy()
        if is_blind.any():
            competing[is_blind] = favourites(self.support.propensities(states[is_blind]))
        return competing, self.marked_down(states, q, design)

    def marked_down(self, states: States, q: Floats, design: Design) -> Floats:
        """`q`, less the caution toward each rare action that would otherwise win."""
        scale, marked = self.noise_scale, q.copy()
        assert scale is not None
        if scale.is_grid:
            counts = scale.cell_counts(states, design)
        else:
            counts = expected_counts(self.support.propensity, states)
        rarity, usual = rarities(counts, are_visits=scale.is_grid), counts.argmax(axis=1)
        rarity = np.maximum(rarity, scale.deference * ~favourites(counts))
        rivals = np.fmax.reduce(np.where(rarity > 0, np.nan, q), axis=1, keepdims=True)
        rows, actions = np.nonzero((rarity > 0) & (q > rivals))
        differences = differences_of(design, states, rows, actions, usual[rows])
        variances = scale.noise**2 * scale.leverage(differences)
        if self.plan_errors is not None:
            rare = self.plan_errors(Pairs(states[rows], actions))
            common = self.plan_errors(Pairs(states[rows], usual[rows]))
            variances += np.sum((rare - common) ** 2, axis=1)
        marked[rows, actions] -= rarity[rows, actions] * np.sqrt(variances)
        return marked
