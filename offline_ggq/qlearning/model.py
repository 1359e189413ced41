"""A fitted Q function, the rule that it gives, and where it can be believed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, batches, row_counts
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.features.basis import Basis, Design
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.positivity.shortlist import Shortlist, Yardstick, favourites
from offline_ggq.positivity.support import Support
from offline_ggq.qlearning.span import Span

NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "the data do not determine the value of one of the actions here"


class Valued(NamedTuple):
    """Q, with NaN where an action is infeasible or cannot be estimated; and the rule's actions."""

    q: Floats
    best: Ints


@dataclass(frozen=True, eq=False)
class Model:
    """Q(s, a) = θᵀφ(s, a). The rule is cautious with a `yardstick`, and else plain greedy."""

    schema: Schema
    gamma: float
    basis: Basis
    theta: Floats
    span: Span
    support: Support
    yardstick: Yardstick | None = None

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
        q, free = np.empty(states.feasible.shape), states.has_choice
        best = states.feasible.argmax(axis=1)
        q[~free] = self.q(states[~free])
        q[free], best[free] = self._choose(states[free])
        return Valued(q, best)

    @once_for_each
    def act(self, states: States) -> Ints:
        actions, free = states.feasible.argmax(axis=1), states.has_choice
        actions[free] = self._choose(states[free]).best
        return np.asarray(actions)

    def chances(self, states: States) -> Floats:
        return np.eye(states.feasible.shape[1])[self.act(states)]

    def objections(self, states: States, q: Floats) -> NDArray[Any]:
        """For each state with a choice and each feasible action, why it lacks support, or ""."""
        free = np.flatnonzero(states.has_choice)
        pairs, rows = feasible_pairs(states[free])
        found = self.support.objections(pairs)
        found[(found == "") & np.isnan(q[free[rows], pairs.actions])] = NOT_ESTIMABLE
        objections = np.full(q.shape, "", dtype=object)
        objections[free[rows], pairs.actions] = found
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
        if self.yardstick is None:
            return states.feasible
        is_grid, competing = self.yardstick.is_grid, np.zeros(states.feasible.shape, bool)
        shortlist = Shortlist(None if is_grid else self.support, self.theta, self.yardstick)
        competing[states.feasible] = shortlist.of(states, design)
        blind = row_counts(competing) == 0
        if is_grid:
            # A grid's end bins, and its cells in the columns that it ignores, take in any state.
            blind |= self.support.foreign(states)
        if blind.any():
            competing[blind] = favourites(self.support.chances(states[blind]))
        return competing
