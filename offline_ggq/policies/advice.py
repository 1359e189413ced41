"""How far the best action is ahead of its rivals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints, Sparse, batches
from offline_ggq.data.schema import States
from offline_ggq.inference.intervals import TOO_FEW, t_quantile
from offline_ggq.inference.uncertain import UncertainQ
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.policies.choice import Choice, choose

CLEAR, CLOSE, UNSUPPORTED, FORCED = "clear", "too close to call", "unsupported", "forced"
# This bounds memory only.
_PAIRS_AT_ONCE = 50_000


class Advice(NamedTuple):
    """For each state. `reach` is half the width of the margin's interval."""

    choice: Choice
    runner_up: Ints
    margin: Floats
    reach: Floats
    verdict: NDArray[Any]

    @property
    def best(self) -> Ints:
        return self.choice.best


class Comparisons(NamedTuple):
    """Some states' compared actions: each one's state, and the best one's features less its own."""

    rows: Ints
    actions: Ints
    differences: Sparse


def comparisons(q: UncertainQ, choice: Choice) -> Iterator[Comparisons]:
    """In batches, for the states in which the best action can be compared with another."""
    states, compared = choice.states, choice.compared
    open_ = np.flatnonzero((choice.reasons == "") & states.has_choice)
    for some in (open_[x] for x in batches(len(open_), _PAIRS_AT_ONCE // compared.shape[1])):
        pairs, rows = feasible_pairs(states[some], compared[some])
        features = q.rows_of(pairs)
        of_best = features[np.flatnonzero(pairs.actions == choice.best[some][rows])]
        yield Comparisons(some[rows], pairs.actions, of_best[rows] - features)


def advise(q: UncertainQ, states: States, level: float) -> Advice:
    choice, errors = choose(q.model, states, converged=q.converged), q.errors
    everyone = np.arange(len(states))
    reach = np.full(choice.q.shape, np.nan)
    for rows, actions, differences in comparisons(q, choice):
        reach[rows, actions] = t_quantile(level, errors.freedom) * errors.of(differences)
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
