"""A fitted Q function, the rule that it gives, and where it can be believed."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches, row_counts
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.model.basis import Basis, Design
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.shortlist import NoiseScale, Shortlist, favourites
from offline_ggq.model.support import Support

NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "the data do not determine the value of one of the actions here"
# A row is outside the span if more than this share of its length is. That is well above what a
# solver counts as redundant, so that the logged rows themselves always pass.
_OFF_SPAN = 1e-4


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
    """Q(s, a) = θᵀφ(s, a). The rule is cautious with a `noise_scale`, and else plain greedy."""

    schema: Schema
    gamma: float
    basis: Basis
    theta: Floats
    span: Span
    support: Support
    noise_scale: NoiseScale | None = None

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
            competing = self._competing(states[rows], design)
            score = np.where(competing & ~np.isnan(q), q, -np.inf)
            top = score.max(axis=1, keepdims=True)
            tied = competing & (score >= top - 1e-12 * np.abs(top))
            chosen.q[rows] = q
            chosen.best[rows] = np.where(tied[:, reference], reference, tied.argmax(axis=1))
        return chosen

    def _competing(self, states: States, design: Design) -> Bools:
        if self.noise_scale is None:
            return states.feasible
        is_grid, competing = self.noise_scale.is_grid, np.zeros(states.feasible.shape, bool)
        shortlist = Shortlist(None if is_grid else self.support, self.theta, self.noise_scale)
        competing[states.feasible] = shortlist.of(states, design)
        blind = row_counts(competing) == 0
        if is_grid:
            # A grid's end bins, and its cells in the columns that it ignores, take in any state.
            blind |= self.support.foreign(states)
        if blind.any():
            competing[blind] = favourites(self.support.propensities(states[blind]))
        return competing
