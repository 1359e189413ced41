"""A rule's answer in some states, and whether the data stand behind it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, row_counts
from offline_ggq.data.schema import States
from offline_ggq.model.q_function import NOT_CONVERGED, QFunction
from offline_ggq.tables.columns import ActionLabel


class Choice(NamedTuple):
    """A rule's answer for some states. `best` is -1 where a state has a blank.

    `objections` has a column for each action, and says why a feasible one lacks support.
    """

    states: States
    q: Floats
    best: Ints
    objections: NDArray[Any]

    @property
    def compared(self) -> Bools:
        return np.asarray(self.states.feasible & (self.objections == ""))

    @property
    def reasons(self) -> NDArray[Any]:
        """Why the data cannot compare the best action with any other, or an empty text."""
        rows, compared = np.arange(len(self.best)), self.compared
        own = self.objections[rows, self.best]
        first = self.objections[rows, (self.objections != "").argmax(axis=1)]
        return np.where((own == "") & (row_counts(compared) < 2), first, own)

    def set_aside(self, labels: Sequence[ActionLabel]) -> NDArray[Any]:
        """For each state, the other feasible actions that lack support, as one text."""
        aside = self.states.feasible & ~self.compared & (self.best >= 0)[:, None]
        aside[np.arange(len(aside)), self.best] = False
        kinds, codes = np.unique(aside, axis=0, return_inverse=True)
        texts = [", ".join(str(labels[a]) for a in np.flatnonzero(kind).tolist()) for kind in kinds]
        return np.array(texts, dtype=object)[codes.ravel()]


def choose(model: QFunction, states: States, *, converged: bool) -> Choice:
    whole = np.asarray(~np.isnan(states.values).any(axis=1))
    q, best = np.full(states.feasible.shape, np.nan), np.full(len(states), -1)
    objections = np.full(q.shape, "missing state", object)
    q[whole], best[whole] = model.valued(states[whole])
    objections[whole] = model.objections(states[whole], q[whole])
    if not converged:
        objections[whole & states.has_choice] = NOT_CONVERGED
    return Choice(states, q, best, objections)
