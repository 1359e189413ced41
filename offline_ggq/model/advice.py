"""A rule's action in some states, whether the data support it, and how far it leads."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse, batches, row_counts
from offline_ggq.data.schema import States
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import TOO_FEW, t_quantile
from offline_ggq.model.q_function import NOT_CONVERGED
from offline_ggq.tables.columns import ActionLabel

CLEAR, CLOSE, UNSUPPORTED, FORCED = "clear", "too close to call", "unsupported", "forced"
# This bounds memory only.
_PAIRS_AT_ONCE = 50_000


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
        """Which actions are feasible and have support."""
        return np.asarray(self.states.feasible & (self.objections == ""))

    @property
    def reasons(self) -> NDArray[Any]:
        """Why the data cannot compare the best action with any other, or an empty text."""
        rows, compared = np.arange(len(self.best)), self.compared
        of_best = self.objections[rows, self.best]
        first = self.objections[rows, (self.objections != "").argmax(axis=1)]
        return np.where((of_best == "") & (row_counts(compared) < 2), first, of_best)

    def set_aside(self, labels: Sequence[ActionLabel]) -> NDArray[Any]:
        """For each state, the other feasible actions that lack support, as one text."""
        aside = self.states.feasible & ~self.compared & (self.best >= 0)[:, None]
        aside[np.arange(len(aside)), self.best] = False
        kinds, codes = np.unique(aside, axis=0, return_inverse=True)
        texts = [", ".join(str(labels[a]) for a in np.flatnonzero(kind).tolist()) for kind in kinds]
        return np.array(texts, dtype=object)[codes.ravel()]


def choose(model: FittedModel, states: States) -> Choice:
    """The rule's action in each state, with Q and what the log has against each action."""
    whole = np.asarray(~np.isnan(states.values).any(axis=1))
    q, best = np.full(states.feasible.shape, np.nan), np.full(len(states), -1)
    objections = np.full(q.shape, "missing state", object)
    q[whole], best[whole] = model.q_function.valued(states[whole])
    objections[whole] = model.q_function.objections(states[whole], q[whole])
    if not model.converged:
        objections[whole & states.has_choice] = NOT_CONVERGED
    return Choice(states, q, best, objections)


class Advice(NamedTuple):
    """For each state. `reach` is half the width of the margin's interval."""

    choice: Choice
    runner_up: Ints
    margin: Floats
    reach: Floats
    verdict: NDArray[Any]

    @property
    def best(self) -> Ints:
        """The position of the rule's action, or -1 where a state has a blank."""
        return self.choice.best


class Comparisons(NamedTuple):
    """Some states' compared actions: each one's state, and the best one's features less its own."""

    rows: Ints
    actions: Ints
    differences: Sparse


def comparisons(model: FittedModel, choice: Choice) -> Iterator[Comparisons]:
    """In batches, for the states in which the best action can be compared with another."""
    states, compared = choice.states, choice.compared
    open_ = np.flatnonzero((choice.reasons == "") & states.has_choice)
    for some in (open_[x] for x in batches(len(open_), _PAIRS_AT_ONCE // compared.shape[1])):
        pairs, rows = feasible_pairs(states[some], compared[some])
        features = model.rows_of(pairs)
        of_best = features[np.flatnonzero(pairs.actions == choice.best[some][rows])]
        yield Comparisons(some[rows], pairs.actions, of_best[rows] - features)


def advise(model: FittedModel, states: States, level: float) -> Advice:
    """The choice in each state, with its margin over the runner-up and a verdict at `level`."""
    choice, errors = choose(model, states), model.errors
    everyone = np.arange(len(states))
    reach = np.full(choice.q.shape, np.nan)
    for rows, actions, differences in comparisons(model, choice):
        reach[rows, actions] = t_quantile(level, errors.dof) * errors.of(differences)
        lacking = np.isnan(reach[rows, actions])
        choice.objections[rows[lacking], actions[lacking]] = TOO_FEW
    unsupported = choice.reasons != ""
    reach[unsupported] = np.nan

    lead = choice.q[everyone, choice.best, None] - choice.q
    # With nothing to compare, the runner-up is merely the next in Q.
    is_rival = ~np.isnan(lead) & (choice.compared | unsupported[:, None])
    is_rival[everyone, choice.best] = False
    runner_up = np.where(is_rival.any(axis=1), np.where(is_rival, lead, np.inf).argmin(axis=1), -1)
    # A distant rival that is poorly known may still be the best.
    clear = ~(is_rival & (lead <= reach)).any(axis=1)
    verdict = np.select(
        [unsupported, ~states.has_choice, clear], [UNSUPPORTED, FORCED, CLEAR], CLOSE
    )
    margin, reach = (np.where(runner_up < 0, np.nan, x[everyone, runner_up]) for x in (lead, reach))
    return Advice(choice, runner_up, margin, reach, verdict)
