"""Fitted Q iteration (Ernst, Geurts and Wehenkel, JMLR 6:503, 2005), for any regression.

Each round regresses the Bellman targets r + γ V(s') on the state and the action, and takes the next
round's V from that fit. With a policy's V in place of the maximum, it is fitted Q evaluation.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, firsts_of
from offline_ggq.base.parallel import counted
from offline_ggq.data.totals import are_impossible, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.q_function import QFunction, usual_in
from offline_ggq.model.support import Propensity
from offline_ggq.qlearning.linear.objective import Solution

# A regression that draws at random never comes to rest. It has settled once two successive runs of
# this many rounds have means that are within twice its latest noise of each other...
WINDOW = 8
# ...unless that noise is over this share of the targets' spread.
_MOST_NOISE = 0.5
# A fit is given up, with a warning, after this many rounds.
MOST_ROUNDS = 200

# Fits the targets, and returns V at the next state of each continuing transition.
Regress = Callable[[Floats], Floats]


def bellman_targets(data: Trajectories, gamma: float, values: Floats) -> Floats:
    """r + γ V(s'), from V at the next state of each continuing transition.

    A V that cannot be estimated is NaN, and counts as the mean reward for ever.
    """
    if (unknown := np.isnan(values)).any():
        values = np.where(unknown, data.typical_value(gamma), values)
    targets = data.rewards
    targets[data.continuing] += data.discounts(gamma) * values
    return targets


def targets_and_values(model: QFunction, data: Trajectories) -> tuple[Floats, Floats]:
    """r + γ Q(s', the rule's action), and Q(s, a), which is NaN where it cannot be estimated."""
    (q, actions), ahead = model.valued(data.visited), data.next_places
    targets = bellman_targets(data, model.gamma, q[ahead, actions[ahead]])
    return targets, q[data.places, data.actions]


class Iteration(NamedTuple):
    """How the iteration ended.

    Attributes:
        targets: Those that the last fit gives.
        change: How far the last round moved them, as a share of their spread.
        shift: What Q's level would still gain, if only that went on changing.
        possible: Whether V stayed near what the rewards can add up to.
    """

    targets: Floats
    rounds: int
    change: float
    shift: float
    settled: bool
    possible: bool


class NextStates:
    """The distinct next states of some data, each paired with the actions that compete there.

    Args:
        practice: If it is given, the actions that it rarely takes do not compete.
    """

    def __init__(self, data: Trajectories, practice: Propensity | None = None) -> None:
        examples, self._arrivals = data.following.distinct()
        states = data.following[examples]
        wanted, free = states.feasible.copy(), states.has_choice
        if practice is not None and free.any():
            wanted[free] = usual_in(practice, states[free])
        self.pairs, self._owners = feasible_pairs(states, wanted)

    def best(self, q: Floats) -> Floats:
        """From the pairs' Q, V for each continuing transition. It is NaN if every Q is."""
        return np.fmax.reduceat(q, firsts_of(self._owners))[self._arrivals]


def lasting_value(data: Trajectories, gamma: float) -> float:
    """That of going on for ever at the mean reward. It moves with the reward's origin as V does."""
    return float(data.rewards[data.continuing].sum() / (np.sum(1 - data.discounts(gamma)) or 1))


def first_targets(data: Trajectories, gamma: float) -> Floats:
    """Those in which every next state has the lasting value."""
    return bellman_targets(data, gamma, np.full(len(data.continuing), lasting_value(data, gamma)))


def fitted_q_iteration(
    data: Trajectories,
    gamma: float,
    regress: Regress,
    *,
    most: int,
    least: int = 1,
    start: Floats | None = None,
    tolerance: float = 0.001,
    slack: float = 0.0,
) -> Iteration:
    """Run from `least` to `most` rounds, and stop once the targets have settled.

    V is held within what the rewards can add up to.

    Args:
        start: The first targets. By default every next state has the lasting value.
        tolerance: The targets have settled once all later rounds should move them by under this
            share of their spread. A move that is the same for all does not count.
        slack: Two runs of rounds also agree if their means are within this share of the spread.
    """
    possible, horizon = value_bounds(data.totals, gamma), data.totals.horizon(gamma)
    targets = first_targets(data, gamma) if start is None else start
    recent = deque([targets], 2 * WINDOW)
    for rounds in counted(range(1, most + 1), "Fitted Q iteration"):
        values = regress(targets)
        targets = bellman_targets(data, gamma, values.clip(*possible))
        moved = targets - recent[-1]
        recent.append(targets)
        # Targets that are all alike differ by rounding alone.
        spread = max(targets.std(), 1e-9 * np.abs(targets).max(), 1e-300)
        change = float(moved.std() / spread)
        settled = change <= tolerance / horizon or _runs_agree(recent, spread, slack)
        if settled and rounds >= least:
            break
    ending = len(data) - data.discounts(gamma).sum()
    shift = float(moved.sum() / ending) if ending > 0 else 0.0
    return Iteration(targets, rounds, change, shift, settled, not are_impossible(values, possible))


def solution_of(iteration: Iteration, theta: Floats, objective: float, method: str) -> Solution:
    """What the iteration measured, as a solver reports it."""
    method += f", whose last round moved the targets by {iteration.change:.1%} of their spread"
    advice = "the targets were still moving, so use a lower gamma, or a smoother Q"
    if not iteration.possible:
        advice = "Q is far beyond what the rewards can add up to, so use another kind of Q"
    converged = iteration.settled and iteration.possible
    return Solution(theta, objective, iteration.rounds, converged, method, advice)


def _runs_agree(recent: deque[Floats], spread: float, slack: float) -> bool:
    if len(recent) < 2 * WINDOW:
        return False
    rounds = np.array(recent)
    noise = np.sqrt(np.diff(rounds[WINDOW:], axis=0).var(axis=1).mean())
    drift = (rounds[WINDOW:] - rounds[:WINDOW]).mean(axis=0).std()
    return bool(drift <= max(2 * noise, slack * spread) and noise <= _MOST_NOISE * spread)
