"""Plans in a learned simulator, and carries the simulator's errors through the plan.

The plan is made at a pool of states: logged ones, and some that random treatments lead to. V is a
weighted sum of ramps in the *core*, which is the columns that bear on rewards and endings. The
weights come from least-squares policy iteration (Lagoudakis and Parr, JMLR 4:1107, 2003). The next
states are stratified draws, which a state's actions share, so little noise reaches a contrast.

An error in a regression acts on Q as an extra reward would: the error in its predictor, times the
slope of r + γ V(s') in that predictor. This is the delta method, and the same linear solve serves.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.follow_up import SURVIVED
from offline_ggq.data.schema import States
from offline_ggq.data.visits import stacked
from offline_ggq.dynamics.learning import Learning
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.ensembles import ActionRamps, Product, Ramp, Ramps, inputs_at, products_at
from offline_ggq.model.q_function import usual_in
from offline_ggq.model.simulator import Dynamics
from offline_ggq.model.support import Propensity
from offline_ggq.regression.encoder import Part, total_of
from offline_ggq.regression.fitted import all_products

# The pool has at least this many states, and each pair so many draws of the next state.
_STATES, _DRAWS = 1200, 32
# Beyond single columns, V has at most this many terms.
_MOST_PRODUCTS = 400
# The penalty on the constant, on a term of one input and on a product, as a number of states.
_RIDGE = 0, 0.05, 0.5
# Policy iteration ends in about five rounds, but near ties can swap for ever.
_MOST_POLICIES = 12
# So many principal components of the errors are kept.
_ERRORS = 40


class Plan(NamedTuple):
    """Its Q; and independent errors in that, each of one standard deviation."""

    q: ActionRamps
    errors: ActionRamps


def plan(
    learning: Learning, gamma: float, practice: Propensity | None, rng: np.random.Generator
) -> Plan:
    """If `practice` is given, the actions that it rarely takes stay out of the Bellman maximum."""
    dynamics, terms = learning.dynamics(), _Terms(learning)
    states = _pool(learning, dynamics, terms, practice, rng)
    if terms.cell is not None:
        terms.add_cells(states)
    pairs, owners = ex.feasible_pairs(states)
    # A cell has no neighbours to average its noise with.
    draws = _DRAWS if terms.cell is None else 64
    uniforms = dynamics.stratified(rng, len(states), draws, owners)
    rewards, survival, following = dynamics.expected(pairs, uniforms)
    here, ahead = terms.at(states), gamma * terms.at(following, survival)
    orders = [len({ramp.input for ramp in x}) for x in terms.products]
    ridge = np.diag(np.take(_RIDGE, orders, mode="clip")) * (1 if terms.cell is None else 0.01)
    gram, numbers = here @ here.T + ridge, states.feasible.cumsum().reshape(len(states), -1) - 1
    project = _Projection(states, numbers, rewards, here, ridge)
    allowed = usual_in(practice, states)
    theta, taken = np.zeros(len(here)), np.full(len(states), -1)
    for _ in range(_MOST_POLICIES):
        # The best of a state's own few draws is partly luck, which would inflate V at every choice.
        smoothed = (project(rewards + theta @ ahead)[:-1] @ here).T
        best = np.where(allowed, smoothed, -np.inf).argmax(axis=1)
        before, taken = taken, numbers[np.arange(len(states)), best]
        if np.mean(before != taken) < 0.002:
            break
        system = linalg.lu_factor(gram - here @ ahead.take(taken, axis=1).T, check_finite=False)
        theta = linalg.lu_solve(system, here @ rewards[taken])
    fresh = dynamics.stratified(rng, len(states), 2 if terms.cell is None else 16, owners)
    again, errors = _extra_rewards(
        learning, dynamics, pairs, owners, fresh, lambda x: gamma * terms.times(theta, x)
    )
    errors += linalg.lu_solve(system, here @ errors[:, taken].T).T @ ahead
    q = rewards + theta @ ahead
    weights = project(np.vstack([q, errors]).T)
    weights = np.concatenate([weights, _misses(weights, here, states, q, again)], axis=2)
    both = np.split(weights, [1], axis=2)
    return Plan(*(ActionRamps(terms.expressions, terms.products, x) for x in both))


class _Terms:
    """Products of ramps in the core: curves, the simulator's own jumps, and coarse products.

    Attributes:
        cell: If the core has few values, an expression that numbers their combinations.
    """

    def __init__(self, learning: Learning) -> None:
        self.expressions, self.products = list[ex.Expression](), list[Product]([()])
        core = learning.core()
        inputs = learning.table.encoder.inputs(core)
        self.products += [y for x in inputs for y in self._ramps(x.curve or x.line)]
        for parts in learning.shapes(core):
            self.products += all_products([*map(self._ramps, parts)])
        coarse = [self._ramps(x.coarse) for x in inputs if x.coarse]
        room = _MOST_PRODUCTS
        # The strongest columns come first.
        for one, other in sorted(combinations(range(len(coarse)), 2), key=lambda x: x[::-1]):
            found = all_products([coarse[one], coarse[other]])
            if (room := room - len(found)) >= 0:
                self.products += found
        self.products = [*dict.fromkeys(self.products)]
        self.cell, values = None, learning.steps.pairs.states.values
        levels = {j: np.unique(values[:, j]) for j in core}
        sizes = [*map(len, levels.values())]
        if core and max(sizes) <= FEW_LABELS and prod(sizes) <= 3_000:
            digits = []
            for k, (j, x) in enumerate(levels.items()):
                digit = ["bin", ((x[1:] + x[:-1]) / 2).tolist(), ex.state(j)]
                digits.append(["*", ex.number(prod(sizes[:k])), digit])
            self.cell = total_of(digits)

    def add_cells(self, states: States) -> None:
        """Gives each of their combinations a term, so that a small problem is solved exactly."""
        assert self.cell is not None
        self.expressions.append(self.cell)
        place, cells = len(self.expressions) - 1, np.unique(self.inputs(states)[-1]).tolist()
        self.products += [_flag(place, x) for x in cells]

    def inputs(self, states: States) -> Floats:
        return inputs_at(self.expressions, ex.Pairs.of(states))

    def at(self, states: States, weights: Floats | None = None) -> Floats:
        weights = np.ones((len(states), 1)) if weights is None else weights
        return products_at(self.products, self.inputs(states), weights)

    def times(self, theta: Floats, states: States) -> Floats:
        return Ramps(self.expressions, self.products, theta.tolist()).at(self.inputs(states))

    def _ramps(self, part: Part) -> list[Product]:
        self.expressions += [part.expression] * (part.expression not in self.expressions)
        place = self.expressions.index(part.expression)
        if part.labels is not None:
            return [_flag(place, code) for code in range(len(part.labels))]
        ends = [*pairwise(part.knots.tolist())]
        if not part.table[:, -1].any() and len(ends) == 1:
            ends = [ends[0][::-1]]
        return [(Ramp(place, *x),) for x in ends]


def _flag(place: int, code: float) -> Product:
    return Ramp(place, code - 1.0, float(code)), Ramp(place, code + 1.0, float(code))


def _pool(
    learning: Learning,
    dynamics: Dynamics,
    terms: _Terms,
    practice: Propensity | None,
    rng: np.random.Generator,
) -> States:
    """Half are logged, and half come from walkers who each keep to a treatment for a while."""
    steps = learning.steps
    count = max(_STATES, 14 * len(terms.products))
    count = count * 6 // max(len(steps.data.action_labels), 6)
    logged = steps.pairs.states[np.argsort(steps.marks, kind="stable")]
    free = logged.has_choice
    if free.mean() < 0.5:
        # Choices are what the plan is for, so they get half of the places.
        logged = logged[np.argsort(np.where(free, free.cumsum(), (~free).cumsum()), kind="stable")]
    starts = count // 8 if terms.cell is None else 2 * count
    walkers = logged[np.arange(starts) % len(logged)]
    pool = [logged[: count // 2] if terms.cell is None else logged]
    # The actions are put in an order that their labels cannot change.
    marks = np.bincount(steps.pairs.actions, steps.marks, walkers.feasible.shape[1])
    tastes = rng.random(walkers.feasible.shape)[:, marks.argsort().argsort()]
    for step in range(1, 7):
        actions = np.where(usual_in(practice, walkers), tastes, -1).argmax(axis=1)
        uniforms = rng.random((dynamics.uniforms, len(walkers)))
        endings, walkers, _ = dynamics.step(ex.Pairs(walkers, actions), uniforms)
        walkers, tastes = walkers[endings == SURVIVED], tastes[endings == SURVIVED]
        pool += [walkers] * (step not in (3, 5))
        if not len(walkers):
            break
    states: States = stacked(pool)
    if terms.cell is None:
        return states
    cells = ex.evaluate(terms.cell, ex.Pairs.of(states))
    return states[np.sort(States(cells[:, None], states.feasible).distinct()[0])]


def _extra_rewards(
    learning: Learning,
    dynamics: Dynamics,
    pairs: ex.Pairs,
    owners: Ints,
    uniforms: Floats,
    future: Callable[[States], Floats],
) -> tuple[Floats, Floats]:
    """Each pair's Q from these draws; and a row for each principal error in the regressions."""
    base = dynamics.expected(pairs, uniforms)
    later, errors = future(base.states), np.zeros((1, len(pairs)))
    scene, first = Conditioning.of(pairs), base.states[:: uniforms.shape[2]]
    scene.following[:] = np.hstack([first.values, first.feasible])

    def targets() -> Floats:
        rewards, survival, states = dynamics.expected(pairs, uniforms)
        values = later if np.array_equal(states.values, base.states.values) else future(states)
        return np.asarray(rewards + np.mean(survival * values.reshape(survival.shape), axis=1))

    before = base.rewards + np.mean(base.survival * later.reshape(base.survival.shape), axis=1)
    for part in learning.table.fitted:
        # The time goes as the cube of the rows, so they are reduced as they pile up.
        errors = _principal(errors, owners) if len(errors) > 8 * _ERRORS else errors
        errors = np.vstack([errors, part.slopes(targets, before) * part.errors_at(scene.pairs)])
    return before, _principal(errors, owners)


def _principal(errors: Floats, owners: Ints) -> Floats:
    """The combinations that move the contrasts most, and the level of Q."""
    if len(errors) <= _ERRORS:
        return errors
    means = np.add.reduceat(errors, firsts_of(owners), axis=1) / np.bincount(owners)
    contrasts = errors - means[:, owners]
    gram = contrasts @ contrasts.T + means @ means.T
    return np.asarray(np.linalg.eigh(gram)[1][:, -_ERRORS:].T @ errors)


class _Projection:
    """Writes the pairs' values as the weights of `ActionRamps`.

    Contrasts are far smaller than Q, so each has its own fit.
    """

    def __init__(
        self, states: States, numbers: Ints, rewards: Floats, here: Floats, ridge: Floats
    ) -> None:
        self._states, self._numbers, self._here = states, numbers, here
        self._ridge, feasible = ridge + 1e-9 * np.eye(len(ridge)), states.feasible
        self._solvers: dict[bytes, tuple[Floats, Any]] = {}
        # The baseline is the Q of the first of these actions that is feasible.
        order = np.lexsort((-np.sum(rewards[numbers] * feasible, axis=0), -feasible.sum(axis=0)))
        self._baselines = numbers[np.arange(len(states)), order[feasible[:, order].argmax(axis=1)]]

    def __call__(self, values: Floats) -> Floats:
        baseline, free = values[self._baselines], self._states.has_choice
        common = self._fitted(free, baseline)
        weights = [
            common + self._fitted(free & offered, values[places] - baseline)
            for offered, places in zip(self._states.feasible.T, self._numbers.T, strict=True)
        ]
        return np.array([*weights, self._fitted(~free, baseline)])

    def _fitted(self, rows: Bools, targets: Floats) -> Floats:
        if (key := rows.tobytes()) not in self._solvers:
            terms = self._here[:, rows]
            self._solvers[key] = terms, linalg.lu_factor(terms @ terms.T + self._ridge)
        terms, factors = self._solvers[key]
        return np.asarray(linalg.lu_solve(factors, terms @ targets[rows], check_finite=False))


def _misses(weights: Floats, here: Floats, states: States, *draws: Floats) -> Floats:
    """What the terms cannot follow in an action's contrast is one more error for each action.

    Two independent `draws` of Q share that, and not their noise.
    """
    feasible, count = states.feasible, states.feasible.shape[1]
    misses = np.zeros((2, *feasible.shape))
    misses[:, feasible] = np.array(draws) - (weights[:-1, :, 0] @ here).T[feasible]
    misses -= misses.sum(axis=2, keepdims=True) / feasible.sum(axis=1, keepdims=True)
    offered = feasible & states.has_choice[:, None]
    variances = np.sum(misses[0] * misses[1] * offered, axis=0) / offered.sum(axis=0).clip(min=1)
    further = np.zeros((*weights.shape[:2], count))
    # Taking away the mean of the actions left less than the whole.
    further[range(count), 0, range(count)] = np.sqrt(2 * variances.clip(min=0))
    return further
