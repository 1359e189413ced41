"""Plans in a learned simulator, and carries the simulator's errors through the plan.

The plan is made at a pool of states: logged ones, and some that random treatments lead to. V is a
weighted sum of ramps in the *core*, which is the columns that bear on rewards and endings. The
weights come from least-squares policy iteration (Lagoudakis and Parr, JMLR 4:1107, 2003). The next
states are stratified draws, which a state's actions share, so little noise reaches a contrast.

An error in a regression acts on Q as an extra reward would: the error in its predictor, times the
slope of r + γ V(s') in that predictor. This is the delta method, and the same linear solve serves.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.follow_up import SURVIVED
from offline_ggq.data.schema import States
from offline_ggq.data.visits import stacked
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.steps import Steps
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import ActionRamps, Product, Ramp, Ramps, inputs_at, products_at
from offline_ggq.model.q_function import usual_in
from offline_ggq.model.simulator import Dynamics
from offline_ggq.model.support import Propensity
from offline_ggq.regression.encoder import Part, total_of
from offline_ggq.regression.fitted import all_products, ramps_of
from offline_ggq.regression.search import MOST_ADDED

# The pool has at least this many states, and each pair so many draws of the next state.
_STATES, _DRAWS = 1200, 32
# The penalty on the constant, on a term of one input and on a product, as a number of states.
_RIDGE = 0, 0.05, 0.5
# Policy iteration ends in about five rounds, but near ties can swap for ever.
_MOST_POLICIES = 12
# So many principal components of the errors are kept.
_ERRORS = 40


class Plan(NamedTuple):
    """Its Q; independent errors in that, each of one standard deviation; and any caps reached."""

    q: ActionRamps
    errors: ActionRamps
    notes: list[str]


def plan_in(simulator: Learning, gamma: float, practice: Propensity | None, rng: Generator) -> Plan:
    """If `practice` is given, the actions that it rarely takes stay out of the Bellman maximum."""
    dynamics, terms = simulator.dynamics(), _Terms(simulator)
    states = _pool(simulator.steps, dynamics, terms, practice, rng)
    pairs, owners = ex.feasible_pairs(states)
    # A cell has no neighbours to average its noise with, so it gets more draws and less penalty.
    draws, redraws, penalty = (_DRAWS, 2, 1) if terms.cell is None else (2 * _DRAWS, 16, 0.01)
    uniforms = dynamics.stratified(rng, len(states), draws, owners)
    rewards, survival, following = dynamics.expected(pairs, uniforms)
    here, ahead = terms.at(states, np.ones((len(states), 1))), gamma * terms.at(following, survival)
    orders = [len({ramp.input for ramp in x}) for x in terms.products]
    ridge = penalty * np.diag(np.take(_RIDGE, orders, mode="clip"))
    gram, places = here @ here.T + ridge, states.feasible.cumsum().reshape(len(states), -1) - 1
    project, allowed = _projection(states, places, rewards, here, ridge), usual_in(practice, states)

    theta, taken = np.zeros(len(here)), np.full(len(states), -1)
    for _ in range(_MOST_POLICIES):
        # The best of a state's own few draws is partly luck, which would inflate V at every choice.
        smoothed = (project(rewards + theta @ ahead)[:-1] @ here).T
        best = np.where(allowed, smoothed, -np.inf).argmax(axis=1)
        before, taken = taken, places[np.arange(len(states)), best]
        if np.mean(before != taken) < 0.002:
            break
        system = linalg.lu_factor(gram - here @ ahead.take(taken, axis=1).T, check_finite=False)
        theta = linalg.lu_solve(system, here @ rewards[taken])
    else:
        terms.notes.append(f"The plan's policy iteration was stopped at {_MOST_POLICIES} rounds.")

    q, value = rewards + theta @ ahead, Ramps(terms.expressions, terms.products, theta.tolist())
    fresh = dynamics.stratified(rng, len(states), redraws, owners)
    again, errors = _extra_rewards(simulator, dynamics, states, fresh, gamma, value)
    errors += linalg.lu_solve(system, here @ errors[:, taken].T).T @ ahead
    weights = project(np.vstack([q, errors]).T)
    weights = np.concatenate([weights, _misses(weights, here, states, q, again)], axis=2)
    ramps = partial(ActionRamps, terms.expressions, terms.products)
    notes = [f"In the simulator: {x}" for x in simulator.notes]
    return Plan(ramps(weights[..., :1]), ramps(weights[..., 1:]), notes + terms.notes)


class _Terms:
    """Products of ramps in the core: curves, the simulator's own jumps, and coarse products.

    Attributes:
        cell: If the core has few values, an expression that numbers their combinations.
    """

    def __init__(self, simulator: Learning) -> None:
        self.expressions, core = list[ex.Expression](), simulator.core()
        inputs, values = simulator.table.encoder.inputs(core), simulator.steps.pairs.states.values
        products = [(), *(y for x in inputs for y in self._ramps(x.curve or x.line))]
        for parts in simulator.shapes({*core}):
            products += all_products([*map(self._ramps, parts)])
        coarse, room = [self._ramps(x.coarse) for x in inputs if x.coarse], MOST_ADDED
        # The strongest columns come first.
        for one, other in sorted(combinations(range(len(coarse)), 2), key=lambda x: x[::-1]):
            room -= len(coarse[one]) * len(coarse[other])
            products += all_products([coarse[one], coarse[other]]) if room >= 0 else []
        self.products = [*dict.fromkeys(products)]
        self.notes = [] if room >= 0 else ["The plan has products of the strongest columns only."]
        self.cell = _cell_number({j: np.unique(values[:, j]) for j in core})

    def at(self, states: States, weights: Floats) -> Floats:
        """A row for each term, with its weighted mean over the states in each row of `weights`."""
        return products_at(self.products, inputs_at(self.expressions, ex.Pairs.of(states)), weights)

    def _ramps(self, part: Part) -> list[Product]:
        """Its ramps without the constant, or else a flag for each label."""
        ramps = ramps_of(part, self.expressions)[0][1:]
        if part.labels is None:
            return ramps
        return [_flag(self.expressions.index(part.expression), k) for k in range(len(part.labels))]


def _flag(place: int, code: float) -> Product:
    return Ramp(place, code - 1.0, float(code)), Ramp(place, code + 1.0, float(code))


def _cell_number(levels: dict[int, Floats]) -> ex.Expression | None:
    """Numbers the combinations of these columns' values, if there are few."""
    sizes = [*map(len, levels.values())]
    if not sizes or max(sizes) > FEW_LABELS or prod(sizes) > 3_000:
        return None
    digits = [["bin", ((x[1:] + x[:-1]) / 2).tolist(), ex.state(j)] for j, x in levels.items()]
    return total_of([["*", ex.number(prod(sizes[:k])), x] for k, x in enumerate(digits)])


def _pool(
    steps: Steps, dynamics: Dynamics, terms: _Terms, practice: Propensity | None, rng: Generator
) -> States:
    """Half are logged, and half come from walkers who each keep to a treatment for a while.

    With cells, the pool has one state for each, and each is added to the `terms`. A small problem
    is then solved exactly.
    """
    count = max(_STATES, 14 * len(terms.products))
    count = count * 6 // max(len(steps.data.action_labels), 6)
    logged = steps.pairs.states[np.argsort(steps.marks, kind="stable")]
    free = logged.has_choice
    if free.mean() < 0.5:
        # Choices are what the plan is for, so they get half of the places.
        logged = logged[np.argsort(np.where(free, free.cumsum(), (~free).cumsum()), kind="stable")]
    walkers = logged[np.arange(count // 8 if terms.cell is None else 2 * count) % len(logged)]
    pool = [logged[: count // 2] if terms.cell is None else logged]
    # The actions are put in an order that their labels cannot change.
    marks = np.bincount(steps.pairs.actions, steps.marks, walkers.feasible.shape[1])
    preferences = rng.random(walkers.feasible.shape)[:, marks.argsort().argsort()]
    for step in range(1, 7):
        actions = np.where(usual_in(practice, walkers), preferences, -1).argmax(axis=1)
        uniforms = rng.random((dynamics.uniforms, len(walkers)))
        endings, walkers, _ = dynamics.step(ex.Pairs(walkers, actions), uniforms)
        walkers, preferences = walkers[endings == SURVIVED], preferences[endings == SURVIVED]
        pool += [] if step in (3, 5) else [walkers]
        if not len(walkers):
            break
    states: States = stacked(pool)
    if terms.cell is None:
        return states
    cells = ex.evaluate(terms.cell, ex.Pairs.of(states))
    terms.products += [_flag(len(terms.expressions), x) for x in np.unique(cells).tolist()]
    terms.expressions.append(terms.cell)
    return states[np.sort(States(cells[:, None], states.feasible).distinct()[0])]


def _extra_rewards(
    simulator: Learning, dynamics: Dynamics, states: States, draws: Floats, gamma: float, v: Ramps
) -> tuple[Floats, Floats]:
    """Each pair's Q from some uniform `draws`; and a row for each principal error in the models."""
    pairs, owners = ex.feasible_pairs(states)
    base = dynamics.expected(pairs, draws)
    later, errors = gamma * v(ex.Pairs.of(base.states)), np.zeros((1, len(pairs)))
    conditioning, first = ex.Conditioning.of(pairs), base.states[:: draws.shape[2]]
    conditioning.following[:] = np.hstack([first.values, first.feasible])

    def targets() -> Floats:
        rewards, survival, following = dynamics.expected(pairs, draws)
        has_moved = not np.array_equal(following.values, base.states.values)
        values = gamma * v(ex.Pairs.of(following)) if has_moved else later
        return np.asarray(rewards + np.mean(survival * values.reshape(survival.shape), axis=1))

    q = base.rewards + np.mean(base.survival * later.reshape(base.survival.shape), axis=1)
    for part in simulator.table.fitted:
        # The time goes as the cube of the rows, so they are reduced as they pile up.
        errors = _principal(errors, owners) if len(errors) > 8 * _ERRORS else errors
        errors = np.vstack([errors, part.errors_in(targets, q, conditioning.pairs)])
    return q, _principal(errors, owners)


def _principal(errors: Floats, owners: Ints) -> Floats:
    """The combinations that move the contrasts most, and the level of Q."""
    if len(errors) <= _ERRORS:
        return errors
    means = np.add.reduceat(errors, firsts_of(owners), axis=1) / np.bincount(owners)
    contrasts = errors - means[:, owners]
    gram = contrasts @ contrasts.T + means @ means.T
    return np.asarray(np.linalg.eigh(gram)[1][:, -_ERRORS:].T @ errors)


def _projection(
    states: States, places: Ints, rewards: Floats, here: Floats, ridge: Floats
) -> Callable[[Floats], Floats]:
    """Writes the pairs' values as the weights of `ActionRamps`. `places` has each pair's position.

    Contrasts are far smaller than Q, so each has its own fit.
    """
    feasible, free, solvers = states.feasible, states.has_choice, {}
    ridge = ridge + 1e-9 * np.eye(len(ridge))
    # The baseline is the Q of the first of these actions that is feasible.
    order = np.lexsort((-np.sum(rewards[places] * feasible, axis=0), -feasible.sum(axis=0)))
    baselines = places[np.arange(len(states)), order[feasible[:, order].argmax(axis=1)]]

    def fitted(rows: Bools, targets: Floats) -> Floats:
        if (key := rows.tobytes()) not in solvers:
            terms = here[:, rows]
            solvers[key] = terms, linalg.lu_factor(terms @ terms.T + ridge)
        terms, factors = solvers[key]
        return np.asarray(linalg.lu_solve(factors, terms @ targets[rows], check_finite=False))

    def project(values: Floats) -> Floats:
        baseline, actions = values[baselines], zip(feasible.T, places.T, strict=True)
        contrasts = [fitted(free & offered, values[rows] - baseline) for offered, rows in actions]
        return np.array([*(fitted(free, baseline) + contrasts), fitted(~free, baseline)])

    return project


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
