"""A Q function together with its errors: the source of every interval and verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.data.schema import States
from offline_ggq.data.visits import stacked
from offline_ggq.inference.intervals import Errors
from offline_ggq.inference.resolution import Move, unresolved
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.q_function import NOT_CONVERGED, NOT_ESTIMABLE, QFunction


class Combinations(NamedTuple):
    """Linear functions of θ: their coefficients, their values, and why any lacks support."""

    rows: Sparse
    estimates: Floats
    reasons: NDArray[Any]


def are_feasible(states: States, actions: Ints) -> Bools:
    """`actions` has two rows, and a column for each state. Says where both can be taken."""
    each = states.feasible[np.arange(len(states)), actions] & (actions >= 0)
    return np.asarray(each.all(axis=0))


@dataclass(frozen=True, eq=False)
class UncertainQ:
    model: QFunction
    errors: Errors
    converged: bool
    moves: list[Move]

    def rows_of(self, pairs: Pairs) -> Sparse:
        """Each pair's features, and then the sizes of the errors that the fit cannot resolve."""
        return self._widened(self.model.basis.design(pairs).matrix, pairs)

    def _widened(self, features: Sparse, pairs: Pairs) -> Sparse:
        if not self.moves:
            return features
        further = sparse.csr_array(unresolved(self.model, self.moves, pairs))
        return sparse.hstack([features, further], format="csr")

    def parameters(self) -> Combinations:
        known, theta = self.model.span.estimable, self.model.theta
        return Combinations(
            sparse.eye_array(len(theta), format="csr"),
            np.where(known, theta, np.nan),
            np.where(known, "", NOT_ESTIMABLE),
        )

    def values(self, pairs: Pairs) -> Combinations:
        """Q of each state and action."""
        features, known = self.model.design(pairs)
        reasons = self.model.support.objections(pairs)
        reasons[(reasons == "") & ~known] = NOT_ESTIMABLE
        if not self.converged:
            reasons[:] = NOT_CONVERGED
        estimates = np.where(known, features @ self.model.theta, np.nan)
        return Combinations(self._widened(features, pairs), estimates, reasons)

    def contrasts(self, pairs: Pairs, versus: int | Ints) -> Combinations:
        """Q of each state and action, less that of the action `versus` there.

        An action of -1 is a combination of treatments that the model does not have.
        """
        actions = np.array([pairs.actions, np.broadcast_to(versus, len(pairs))])
        both = self.values(Pairs(stacked([pairs.states] * 2), actions.ravel().clip(min=0)))
        own, base = (
            Combinations._make(x[half] for x in both)
            for half in (slice(len(pairs)), slice(len(pairs), None))
        )
        feasible = are_feasible(pairs.states, actions)
        reasons = np.where(own.reasons == "", base.reasons, own.reasons)
        reasons[~feasible] = "one of the actions is not feasible here"
        reasons[(actions < 0).any(axis=0)] = "that combination of treatments was never logged"
        estimates = np.where(feasible, own.estimates - base.estimates, np.nan)
        return Combinations(own.rows - base.rows, estimates, reasons)
