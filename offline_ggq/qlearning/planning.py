"""Plans in a learned simulator, by approximate policy iteration.

The plan covers a set of states: logged ones first, and then those that its own rule leads to. Each
is paired with its actions, and each pair with some draws of the next state. The draws are
stratified, and a state's actions share them, so little of their noise reaches a contrast.

A draw that is itself in the set has its own value. Any other has that of a regression over the
set, whose terms grow as the plan does. So a small problem is solved exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.data.schema import States
from offline_ggq.data.totals import Range
from offline_ggq.data.visits import stacked
from offline_ggq.features.mars.search import Effort, Inputs, search
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Product, inputs_at, products_at
from offline_ggq.model.simulator import Dynamics

# These sizes were tuned on the three diabetes models and on sepsis. The plan starts with this many
# pairs for each action, and each later stage adds half as many.
_PAIRS_FOR_AN_ACTION, _MOST_PAIRS, _STAGES = 700, 4_000, 3
# Where states recur, no regression averages a state's noise with its neighbours', so it gets more.
_DRAWS, _DRAWS_IF_STATES_RECUR = 32, 64
# V's terms grow this many times in each stage.
_GROWTHS = 2
OF_VALUES = Effort(rounds=2, terms=80, parents=24, extensions=16, tolerance=1e-5)
# Policy iteration stops once under this share of the choices change. Near ties can swap for ever.
_SETTLED, _MOST_POLICIES = 0.01, 8
# New states are reached by a rule that acts at random this often.
_EXPLORED = 0.2


class Plan(NamedTuple):
    """Q at some states, with NaN for an action that is not feasible.

    Attributes:
        weights: How much each state matters. They have mean 1.
        products, coefficients: V's regression.
        closure: The share of the rule's steps that stay among these states.
    """

    states: States
    weights: Floats
    q: Floats
    products: list[Product]
    coefficients: Floats
    closure: float


def plan(
    dynamics: Dynamics,
    logged: States,
    gamma: float,
    expressions: list[ex.Expression],
    competing: Callable[[States], Bools],
    bounds: Range,
    ranks: Ints,
    rng: np.random.Generator,
) -> Plan:
    """`logged` is in a random order, and `expressions` are the inputs of V.

    `ranks` put the actions in an order that their labels cannot change.
    """
    planner = _Planner(dynamics, gamma, expressions, competing, bounds, rng)
    pairs = min(_MOST_PAIRS, _PAIRS_FOR_AN_ACTION * len(dynamics.schema.actions))
    states, shares = _distinct(logged, pairs)
    draws = _DRAWS_IF_STATES_RECUR if shares[shares > shares.min()].sum() > 0.9 else _DRAWS
    for stage in range(_STAGES):
        if stage:
            states, shares = planner.frontier(pairs // 2, ranks)
            if not len(states):
                break
        planner.add(states, shares, draws)
        for _ in range(_GROWTHS + (stage == 0)):
            planner.improve()
    return Plan(
        planner.states, planner.weights, planner.q, planner.products, planner.theta, planner.closure
    )


class _Planner:
    """`shares` says how often each state is a start, and `weights` how often the rule meets it."""

    states: States
    q: Floats
    closure: float

    def __init__(
        self,
        dynamics: Dynamics,
        gamma: float,
        expressions: list[ex.Expression],
        competing: Callable[[States], Bools],
        bounds: Range,
        rng: np.random.Generator,
    ) -> None:
        self._dynamics, self._gamma, self._expressions = dynamics, gamma, expressions
        self._competing, self._bounds, self._rng = competing, bounds, rng
        self._backups: list[_Backups] = []
        self._shares, self.weights, self._met = np.empty(0), np.empty(0), np.empty(0)
        self._allowed = np.empty((0, len(dynamics.schema.actions)), bool)
        self.products: list[Product] = [()]
        self.theta: Floats = np.zeros(1)
        self._values = np.empty(0)

    def add(self, states: States, shares: Floats, draws: int) -> None:
        self._backups.append(_Backups(self._dynamics, states, self._expressions, draws, self._rng))
        self.states = whole = stacked([x.states for x in self._backups])
        self._shares = np.append(self._shares, shares)
        self._allowed = np.vstack([self._allowed, self._competing(states)])
        self._inputs = Inputs.of(self._expressions, ex.Pairs(whole, np.zeros(len(whole), np.intp)))
        self._rewards = np.concatenate([x.rewards for x in self._backups])
        self._moves = self._gamma * sparse.vstack([x.within(whole) for x in self._backups], "csr")
        self._numbers = whole.feasible.cumsum().reshape(whole.feasible.shape) - 1
        if len(self._backups) == 1:
            # V starts at a level that moves with the reward's origin, as V itself does.
            going = np.mean(self._moves.sum(axis=1) + self._ahead()[0])
            self.theta = np.array([self._rewards.mean() / max(1 - going, 1e-6)])
        guesses = self.theta @ products_at(self.products, self._inputs.values)
        self._values = np.append(self._values, guesses[len(self._values) :])
        self._weigh(np.append(self._met, shares))
        self._back_up(self._ahead())

    def improve(self) -> None:
        """Grows the terms of V, and then iterates over policies."""
        everyone, policy = np.arange(len(self.states)), self._policy()
        targets = self.q[everyone, policy]
        self.products, design, *_ = search(
            self._inputs, targets, self.weights, OF_VALUES, start=self.products
        )
        ahead, left = self._ahead(), design * self.weights
        gram = left @ design.T
        # The first term is V's level, which must not be shrunk however far it is from 0.
        ridge = np.diag(np.append(1e-15 * gram[0, 0], 1e-9 * np.diag(gram)[1:] + 1e-20))
        for _ in range(_MOST_POLICIES):
            taken = self._numbers[everyone, policy]
            solver: Any = splu(sparse.csc_array(sparse.eye_array(len(taken)) - self._moves[taken]))
            # V is the first column, plus the others times θ. And θ is V's own regression.
            parts = solver.solve(np.column_stack([self._rewards[taken], ahead[:, taken].T]))
            system = gram - left @ parts[:, 1:] + ridge
            self.theta = np.asarray(np.linalg.solve(system, left @ parts[:, 0]), np.float64)
            self._values = (parts[:, 0] + parts[:, 1:] @ self.theta).clip(*self._bounds)
            self._back_up(ahead)
            previous, policy = policy, self._policy()
            if np.average(policy != previous, weights=self.weights) < _SETTLED:
                break
        self._weigh(solver.solve(self._shares, "T"))
        inside = self._met @ self._moves[taken].sum(axis=1)
        self.closure = float(inside / max(inside + self._met @ ahead[0, taken], 1e-300))

    def frontier(self, pairs: int, ranks: Ints) -> tuple[States, Floats]:
        """States outside the set that the rule leads to, or a stray action does; and how often."""
        chances = _EXPLORED * self._allowed / self._allowed.sum(axis=1, keepdims=True)
        chances[np.arange(len(chances)), self._policy()] += 1 - _EXPLORED
        taken = (self._met[:, None] * chances)[self.states.feasible]
        ends = np.cumsum([len(x.rewards) for x in self._backups])[:-1]
        flows = [
            x.outside * own[:, None]
            for x, own in zip(self._backups, np.split(taken, ends), strict=True)
        ]
        if not (total := sum(x.sum() for x in flows)) > 1e-3 * self._shares.sum():
            return self.states[:0], np.empty(0)
        counts = [round(pairs * own.sum() / total) for own in flows]
        parts = zip(self._backups, flows, counts, strict=True)
        found = stacked([x.sampled(own, n, ranks, self._rng) for x, own, n in parts if n])
        states, shares = _distinct(found[self._rng.permutation(len(found))], pairs)
        return states, shares * min(total, self._shares.sum()) / 2

    def _weigh(self, met: Floats) -> None:
        """A root keeps a few common states from deciding everything."""
        self._met, weights = met.clip(min=0), met.clip(min=0) ** 0.75
        self.weights = weights / weights.mean()

    def _ahead(self) -> Floats:
        return self._gamma * np.hstack([x.means(self.products) for x in self._backups])

    def _back_up(self, ahead: Floats) -> None:
        q = self._rewards + self._moves @ self._values + self.theta @ ahead
        self.q = np.full(self.states.feasible.shape, np.nan)
        self.q[self.states.feasible] = q.clip(*self._bounds)

    def _policy(self) -> Ints:
        return np.asarray(np.where(self._allowed, self.q, -np.inf).argmax(axis=1))


class _Backups:
    """The pairs of some states, each with its mean reward and its draws of the next state.

    Attributes:
        outside: For each pair and draw, the chance of going on, or 0 if the set has the draw.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        states: States,
        expressions: list[ex.Expression],
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self.states, (pairs, owners) = states, ex.feasible_pairs(states)
        uniforms = dynamics.stratified(rng, len(states), draws, owners)
        self.rewards, self._survival, self.ahead = dynamics.expected(pairs, uniforms)
        self.outside, self._keys = self._survival, self.ahead.hashes()
        self._inputs = inputs_at(
            expressions, ex.Pairs(self.ahead, np.zeros(len(self.ahead), np.intp))
        )
        self._known: dict[Product, Floats] = {}

    def within(self, states: States) -> Sparse:
        """The chance that each pair leads to each of the set's `states`."""
        places = pd.Index(states.hashes()).get_indexer(pd.Index(self._keys))
        found, (count, draws) = np.flatnonzero(places >= 0), self._survival.shape
        if len(found):
            self.outside, self._known = self._survival * (places < 0).reshape(count, draws), {}
        chances = self._survival.ravel()[found] / draws
        return sparse.csr_array(
            (chances, (found // draws, places[found])), shape=(count, len(states))
        )

    def sampled(self, flows: Floats, count: int, ranks: Ints, rng: np.random.Generator) -> States:
        """Some of the draws, each with a chance in proportion to its flow."""
        owners, actions = np.nonzero(self.states.feasible)
        order = np.lexsort((ranks[actions], owners))
        picks = rng.choice(flows.size, count, p=flows[order].ravel() / flows.sum())
        pairs, draws = np.divmod(picks, flows.shape[1])
        return self.ahead[order[pairs] * flows.shape[1] + draws]

    def means(self, products: list[Product]) -> Floats:
        """A row for each product: its mean one step on, over the draws outside the set."""
        new = [x for x in products if x not in self._known]
        self._known |= dict(zip(new, products_at(new, self._inputs, self.outside), strict=True))
        return np.array([self._known[x] for x in products])


def _distinct(states: States, pairs: int) -> tuple[States, Floats]:
    """The first distinct states that have about that many pairs, and the share of each."""
    free = states.has_choice
    if 0 < free.mean() < 0.5:
        # Choices are what the plan is for, so they get half of the places.
        states = states[np.argsort(np.where(free, free.cumsum(), (~free).cumsum()), kind="stable")]
    kinds, _ = pd.factorize(states.hashes())
    firsts = np.unique(kinds, return_index=True)[1]
    count = max(int(np.searchsorted(states.feasible[firsts].sum(axis=1).cumsum(), pairs)), 1)
    shares = np.bincount(kinds[: firsts[count]] if count < len(firsts) else kinds) * 1.0
    return states[firsts[:count]], shares / shares.sum()
