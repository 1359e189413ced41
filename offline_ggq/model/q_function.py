"""A fitted Q function, the rule that it gives, and where it can be believed.

The maximum of noisy estimates favours the noisiest, so a rule is *cautious* toward rare actions.

Where θ is shrunk, an action's Q is marked down by the standard error of its contrast with
practice's favourite, times (30 / m - 1) (1 - p / the favourite's p). Here p is its propensity, and
m is p times the number of logged choices. So equally likely actions lose nothing.

Otherwise the well-logged actions compete, or, where there is none, the one that practice takes
most. The best of these is the *incumbent*. Any other joins them only if its lead clears a bar:

    bar = rarity × max(4 σ √h, 1.5 R h)        rarity = 1 - √(its propensity / the incumbent's)

σ is the noise of one transition, pooled over all of them since a rare action's own few rows cannot
show it, and σ²h is the variance of the lead. R is the largest residual, so that the second term is
what one extreme outcome could add. Where outcomes are certain, σ and R are 0 and every lead counts.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches, row_counts
from offline_ggq.base.sparse_rows import quadratic_forms
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.model.basis import Basis, Design
from offline_ggq.model.ensembles import ActionRamps
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.support import LEAST_PATIENTS, Propensity, Standing, Support

# A stray action clears the bar by chance about 3 times in 100,000, which leaves room for the many
# states and actions that are tried.
_STANDARD_ERRORS = 4.0
# A rare action's one outcome may be somewhat more extreme than any other in the log. Set by
# judgement.
_EXTREMES = 1.5
# Practice is as good as indifferent between two actions whose propensities are this close.
_ALIKE = 0.9
# In a category where no action is well logged, smooth features only borrow from the others. Rarity
# then counts this many times: the bar is full once a propensity is two thirds of the other.
_BORROWED = 5.0
# An action is marked down if a log of such states would hold fewer visits than this that took it.
_AMPLE = 30
NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "the data do not determine the value of one of the actions here"
# A row is outside the span if more than this share of its length is. That is well above what a
# solver counts as redundant, so that the logged rows themselves always pass.
_OFF_SPAN = 1e-4


def favourites(propensities: Floats) -> Bools:
    """In each row, the action that practice takes most, and those that it takes about as often."""
    return np.asarray(propensities >= _ALIKE * propensities.max(axis=1, keepdims=True))


def trusted(standing: Standing, known: Bools) -> Bools:
    """Of the `known` actions, the well-logged ones, or practice's favourites if there is none."""
    well_logged = known & standing.well_logged
    usual = favourites(np.where(known, standing.propensities + 1e-300, 0))
    return np.asarray(well_logged | (usual & (row_counts(well_logged) == 0)[:, None]))


def trusted_in(support: Support, states: States) -> Bools:
    """The actions that compete in states with a choice, before any lead has been measured."""
    return trusted(support.standing(states), states.feasible)


def rarities(propensity: Propensity | None, states: States) -> Floats:
    """For each state and action, by how many standard errors its Q is marked down."""
    if propensity is None:
        return np.zeros(states.feasible.shape)
    probabilities = propensity.probabilities(states) + 1e-100
    scarcity = (_AMPLE / (propensity.choices * probabilities) - 1).clip(min=0)
    return np.asarray(scarcity * (1 - probabilities / probabilities.max(axis=1, keepdims=True)))


def usual_in(propensity: Propensity | None, states: States) -> Bools:
    """The feasible actions that enter the Bellman maximum."""
    is_usual = rarities(propensity, states) < _AMPLE / LEAST_PATIENTS - 1
    return np.asarray(states.feasible & is_usual)


@dataclass(frozen=True, eq=False)
class NoiseScale:
    """What a lead is measured against: σ, R, and W⁻¹, of which a grid has only the diagonal.

    With no R, rare actions are marked down, and there is no shortlist.
    """

    noise: float
    extreme: float | None
    inverse: Floats

    @property
    def is_grid(self) -> bool:
        """Whether Q has a parameter for each cell."""
        return self.inverse.ndim == 1

    def leverage(self, rows: Sparse) -> Floats:
        """h for each row of features: about 1 / the number of transitions behind it."""
        if self.is_grid:
            return np.asarray(rows.power(2) @ self.inverse)
        return quadratic_forms(rows, self.inverse).clip(min=0)

    def bar(self, differences: Sparse) -> Floats:
        """What each difference of features must lead by, before the allowance for rarity."""
        leverage = self.leverage(differences)
        by_noise = _STANDARD_ERRORS * self.noise * np.sqrt(leverage)
        return np.maximum(by_noise, _EXTREMES * (self.extreme or 0) * leverage)


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Decides which actions compete.

    A grid needs no `support`, as it counts the visits in each cell. Before a first solution there
    is no θ and no noise scale, and no lead counts.
    """

    support: Support | None
    theta: Floats | None = None
    noise_scale: NoiseScale | None = None

    def standing(self, states: States, design: Design) -> Standing:
        """`states` have a choice, and `design` has a row for each of their feasible actions."""
        if self.support is not None:
            return self.support.standing(states)
        assert self.noise_scale is not None
        inverse = self.noise_scale.inverse
        counts = np.zeros(states.feasible.shape)
        counts[states.feasible] = design.matrix @ (1 / np.where(inverse > 0, inverse, np.inf))
        nowhere = np.zeros(counts.shape, bool)
        return Standing(counts.round(6) >= LEAST_PATIENTS, counts, nowhere, nowhere)

    def of(self, states: States, design: Design, standing: Standing | None = None) -> Bools:
        """For each row of the design, whether it competes. Only a defined row does."""
        standing = standing or self.standing(states, design)
        feasible = states.feasible
        known = np.zeros(feasible.shape, bool)
        known[feasible] = design.defined
        admitted = known & standing.well_logged
        doubtful = np.flatnonzero(row_counts(known & ~admitted))
        if len(doubtful):
            places = (feasible.cumsum().reshape(feasible.shape) - 1)[doubtful]
            some = Standing._make(part[doubtful] for part in standing)
            admitted[doubtful] = self._admitted(design, places, known[doubtful], some)
        return np.asarray(admitted[feasible])

    def _admitted(self, design: Design, places: Ints, known: Bools, standing: Standing) -> Bools:
        """`places` has the design's row for each state and action."""
        admitted, everyone = trusted(standing, known), np.arange(len(known))
        if self.theta is None or self.noise_scale is None or np.isinf(self.noise_scale.noise):
            return admitted
        propensities = standing.propensities + 1e-300
        unlogged = row_counts(known & standing.well_logged) == 0
        q = (design.matrix @ self.theta)[places]
        incumbent = np.where(admitted, q, -np.inf).argmax(axis=1)
        leads = q - q[everyone, incumbent, None]
        rows, actions = np.nonzero(known & ~admitted & ~standing.unknowable & (leads > 0))
        rivals = incumbent[rows]
        rarity = 1 - np.sqrt(propensities[rows, actions] / propensities[rows, rivals])
        rarity[unlogged[rows] & standing.borrowed[rows, actions]] *= _BORROWED
        differences = design.matrix[places[rows, actions]] - design.matrix[places[rows, rivals]]
        bars = rarity.clip(0, 1) * self.noise_scale.bar(differences)
        admitted[rows, actions] = leads[rows, actions] > bars
        return np.asarray(admitted)


@dataclass(frozen=True, eq=False)
class Usual(Shortlist):
    """The shortlist of a shrunk fit, whose `support` needs only the propensity."""

    def of(self, states: States, design: Design, standing: Standing | None = None) -> Bools:
        """For each row of the design, whether it competes."""
        propensity = None if self.support is None else self.support.propensity
        return np.asarray(usual_in(propensity, states)[states.feasible] & design.defined)


@runtime_checkable
class Policy(Protocol):
    """Anything that acts on states in the package's own arrays."""

    @property
    def schema(self) -> Schema:
        """The columns and actions in which it reads states and answers."""

    def action_probabilities(self, states: States) -> Floats:
        """A row for each state, and a column for each action."""


@dataclass(frozen=True, eq=False)
class Span:
    """Which values θᵀφ are the same for every θ that fits the data.

    Attributes:
        scale: The root sum of squares of each feature: 0 if it never occurs.
        null_space: A column for each further direction of θ that the data miss, in that scale.
    """

    scale: Floats
    null_space: Floats

    @property
    def estimable(self) -> Bools:
        """For each parameter, whether the data determine it."""
        fixed: Bools = np.abs(self.null_space).max(axis=1, initial=0) < _OFF_SPAN
        return fixed & (self.scale > 0)

    def covers(self, features: Sparse) -> Bools:
        """For each row φ, whether the data determine θᵀφ."""
        seen = self.scale > 0
        covered = np.ones(features.shape[0], bool)
        if not seen.all():
            covered &= abs(features) @ ~seen == 0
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
        """Whether Q may depend on a state column."""
        return self.basis.reads(column)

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
        q, free = np.empty(states.feasible.shape), states.has_choice
        best = states.feasible.argmax(axis=1)
        q[~free] = self.q(states[~free])
        q[free], best[free] = self._choose(states[free])
        return Valued(q, best)

    @once_for_each
    def act(self, states: States) -> Ints:
        """The position of the rule's action in each state."""
        actions, free = states.feasible.argmax(axis=1), states.has_choice
        actions[free] = self._choose(states[free]).best
        return np.asarray(actions)

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the rule's."""
        return np.eye(states.feasible.shape[1])[self.act(states)]

    def objections(self, states: States, q: Floats) -> NDArray[Any]:
        """For each state with a choice and each feasible action, why it lacks support, or ""."""
        free = np.flatnonzero(states.has_choice)
        pairs, rows = feasible_pairs(states[free])
        reasons = self.support.objections(pairs)
        reasons[(reasons == "") & np.isnan(q[free[rows], pairs.actions])] = NOT_ESTIMABLE
        objections = np.full(q.shape, "", dtype=object)
        objections[free[rows], pairs.actions] = reasons
        return objections

    def _q_of(self, states: States) -> tuple[Floats, Design]:
        design, q = self.design(feasible_pairs(states)[0]), np.full(states.feasible.shape, np.nan)
        q[states.feasible] = np.where(design.defined, design.matrix @ self.theta, np.nan)
        return q, design

    def _choose(self, states: States) -> Valued:
        """For states that have a choice. Ties go to the reference action."""
        chosen = Valued(np.empty(states.feasible.shape), np.empty(len(states), np.intp))
        reference = self.schema.reference
        for rows in batches(len(states)):
            q, design = self._q_of(states[rows])
            competing, marked = self._competing(states[rows], q, design)
            score = np.where(competing & ~np.isnan(q), marked, -np.inf)
            top = score.max(axis=1, keepdims=True)
            tied = competing & (score >= top - 1e-12 * np.abs(top))
            chosen.q[rows] = q
            chosen.best[rows] = np.where(tied[:, reference], reference, tied.argmax(axis=1))
        return chosen

    def _competing(self, states: States, q: Floats, design: Design) -> tuple[Bools, Floats]:
        """The actions that compete, and the values by which they do."""
        if self.noise_scale is None:
            return states.feasible, q
        if self.noise_scale.extreme is None:
            return self._marked_down(states, q, design, self.noise_scale)
        is_grid, competing = self.noise_scale.is_grid, np.zeros(states.feasible.shape, bool)
        shortlist = Shortlist(None if is_grid else self.support, self.theta, self.noise_scale)
        competing[states.feasible] = shortlist.of(states, design)
        blind = row_counts(competing) == 0
        if is_grid:
            # A grid's end bins, and its cells in the columns that it ignores, take in any state.
            blind |= self.support.foreign(states)
        if blind.any():
            competing[blind] = favourites(self.support.propensities(states[blind]))
        return competing, q

    def _marked_down(
        self, states: States, q: Floats, design: Design, scale: NoiseScale
    ) -> tuple[Bools, Floats]:
        propensities, marked = self.support.propensities(states), q.copy()
        rarity, usual = rarities(self.support.propensity, states), propensities.argmax(axis=1)
        rivals = np.fmax.reduce(np.where(rarity > 0, np.nan, q), axis=1, keepdims=True)
        rows, actions = np.nonzero((rarity > 0) & (q > rivals))
        places = states.feasible.cumsum().reshape(q.shape) - 1
        differences = (
            design.matrix[places[rows, actions]] - design.matrix[places[rows, usual[rows]]]
        )
        variances = scale.noise**2 * scale.leverage(differences)
        if self.plan_errors is not None:
            rare, common = (
                self.plan_errors(Pairs(states[rows], x)) for x in (actions, usual[rows])
            )
            variances += np.sum((rare - common) ** 2, axis=1)
        marked[rows, actions] -= rarity[rows, actions] * np.sqrt(variances)
        is_foreign = self.support.foreign(states)[:, None]
        return np.where(is_foreign, favourites(propensities), states.feasible), marked
