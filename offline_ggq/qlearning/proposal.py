"""Lets a learned simulator propose Q, if held-out patients show that it helps.

A transition gives Q one noisy target. A simulator learns from every column of the next state, and
then averages that noise away. It can also be wrong, so it must first predict the targets of
held-out patients better than a regression on those targets does. Even then its Q is only the prior
mean: the smooth terms correct it, wherever they suit the data at all.

The plan's Q is written as a sum of ramps, which a file can hold and any state can be put into.

The contrasts are far smaller than Q, and decide the rule. So each action's contrast has a
regression of its own, which looks hardest where that action is close to the best.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Sparse
from offline_ggq.data.schema import States
from offline_ggq.data.totals import value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.boundaries import with_boundaries
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.modeller import MOST_LABELS
from offline_ggq.dynamics.steps import steps_of_weighted
from offline_ggq.features.auto.assembly import features_of
from offline_ggq.features.auto.evidence import STRONG_EVIDENCE, Prior, sweep
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression, held_out_errors
from offline_ggq.features.mars.search import Effort, Inputs, search
from offline_ggq.features.recipes import Features, Proposal, Shrinkage
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.ensembles import Product, Ramp, Ramps
from offline_ggq.model.q_function import trusted_in
from offline_ggq.nuisance.logit import confounders_in
from offline_ggq.nuisance.recorded import Stabiliser
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.contest import Choice, rival_errors
from offline_ggq.qlearning.fitted_q import NextStates, bellman_targets
from offline_ggq.qlearning.learner import Task
from offline_ggq.qlearning.planning import OF_VALUES, Plan, plan

PROPOSAL_NAME = "simulated Q"
# The penalty that holds the proposal's coefficient at 1, as a multiple of the data's own weight.
_PIN = 1e4
# A prior variance, in units of the noise, under which a term does nothing.
_NOTHING = 1e-7
# Tuned on sepsis and on the three diabetes models.
_OF_CONTRASTS = Effort(rounds=8, terms=80, parents=16, extensions=12, tolerance=1e-5)
# A plan that stays among its own states has little noise, so its terms may cost this share.
_STRICTNESS = 0.25
# An action is close to the best within this share of the mean shortfall.
_CLOSE = 0.3
_FEWEST_PATIENTS = 30
# The simulator learns from at most this many transitions, which bounds its time.
_MOST_TRANSITIONS = 40_000
# With more columns or actions than this, it would more than double the time of a fit.
_MOST_COLUMNS = 30
# It is tried only if the future makes up this share of the targets' noise. The test bed's problems
# have either under 0.22, or over 0.3.
_LEAST_SHARE = 0.25
# The test has this many folds, and two sets of this many draws for each transition.
_FOLDS, _DRAWS = 3, 4
# Where nothing will correct it, it must win by this many standard errors.
_STANDARD_ERRORS = 2.0
# States recur if under this share of them are different. On CartPole they do not, and a plan that
# predicted better gave a worse rule than the trees.
_MOST_DISTINCT = 0.3
# Endings with more interactions than this are learned as boundaries.
_INTRICATE = 5


def corrected(
    q: Ramps, choice: Choice, gamma: float, competing: Callable[[States], Bools], source: str
) -> Features:
    """Each smooth term is judged again, on the Bellman residuals of the proposal."""
    data, terms = choice.data, features_of(choice.fits)
    ahead, logged = NextStates(data, competing), q(ex.Pairs(data.current, data.actions))
    residuals = bellman_targets(data, gamma, ahead.best(q(ahead.pairs))) - logged
    shrinkage = features_of([_judged(fit, residuals) for fit in choice.fits]).shrinkage
    assert shrinkage is not None
    text = f"Q's prior mean comes from {source}. The real visits correct it with smooth terms."
    description = terms.description.replace("automatic.", f"automatic. {text}", 1)
    regions = Indicator([ex.HAS_CHOICE], [[float(fit.region.choice)] for fit in choice.fits])
    return _around(q, regions, data, replace(terms, description=description), shrinkage.penalty)


def uncorrected(q: Ramps, data: Trajectories, source: str) -> Features:
    """Where smooth terms fail, the real visits set only Q's level, and the actions' errors."""
    taken = np.flatnonzero(data.totals.taken).tolist()
    actions = Indicator([ex.ACTION], [[a] for a in taken])
    terms = [Term([], ["Intercept"]), Term([actions], [data.schema.action_text(a) for a in taken])]
    free, fixed = (sparse.diags_array([1e-6, *[x] * len(taken)]).tocsr() for x in (1, 1 / _NOTHING))
    text = (
        f"automatic. Q comes from {source}. Smooth terms do not suit the data, so none correct it."
    )
    basis, shrinkage = BlockBasis([Block(terms, actions)]), Shrinkage(free, free, 0 * free)
    return _around(q, actions, data, Features(basis, text, shrinkage, kind="simulated"), fixed)


def _judged(fit: RegionRegression, residuals: Floats) -> RegionRegression:
    """A term needs strong evidence, since its noise would undo what the proposal gained."""
    regression = fit.regression(residuals[fit.region.transitions])
    priors = [Prior(min(x.log_odds, 0) - STRONG_EVIDENCE) for x in fit.priors]
    judged = copy(fit)
    judged.variances = least = np.where([x == Shape() for x in fit.shapes], fit.variances, _NOTHING)
    for _ in range(2):
        judged.variances = sweep(regression, judged.variances, priors, fit.dispersion)[0].clip(
            least
        )
    return judged


def _around(
    q: Ramps, gate: Indicator, data: Trajectories, terms: Features, penalty: Sparse
) -> Features:
    """The terms under another `penalty`, with the proposal as their last feature.

    The `gate` lists where the terms are defined. Their intercepts carry Q's level.
    """
    assert isinstance(terms.basis, BlockBasis)
    assert terms.shrinkage is not None

    def widened(matrix: Sparse, last: float = 0.0) -> Sparse:
        return sparse.csr_array(sparse.block_diag([matrix, np.array([[last]])]))

    logged = q(ex.Pairs(data.current, data.actions))
    q = Ramps(q.expressions, [*q.products, []], [*q.coefficients, -float(logged.mean())])
    squares = float(data.weights @ (logged - logged.mean()) ** 2) + 1e-100
    pin, (unaided, light, bias, _) = widened(0 * penalty, _PIN * squares), terms.shrinkage
    # In the light penalty the proposal is as free as any term, and weighs as one transition does.
    shrinkage = Shrinkage(
        widened(penalty) + pin,
        widened(light, squares / len(data)),
        widened(bias),
        Proposal(pin, widened(unaided)),
    )
    basis = BlockBasis([*terms.basis.blocks, Block([Term([q], [PROPOSAL_NAME])], gate)])
    return replace(terms, basis=basis, shrinkage=shrinkage)


def distilled(plan: Plan, expressions: list[ex.Expression]) -> Ramps:
    states, weights, q, products = plan.states, plan.weights, plan.q, plan.products
    inputs = Inputs.of(expressions, ex.Pairs(states, np.zeros(len(states), np.intp)))
    # The baseline is the Q of the first of these actions that is feasible.
    wins = np.bincount(np.nanargmax(q, axis=1), weights, q.shape[1])
    order = np.lexsort((-wins, -(weights @ states.feasible).round(6)))
    baseline = q[np.arange(len(q)), order[states.feasible[:, order].argmax(axis=1)]]
    found = search(inputs, baseline, weights, OF_VALUES, start=products)
    terms: list[Product] = [*found.products]
    coefficients, everything = [*found.fit.coefficients], [*expressions, ex.HAS_CHOICE]
    effort = replace(_OF_CONTRASTS, strictness=1 - (1 - _STRICTNESS) * plan.closure)
    regrets = np.nanmax(q, axis=1, keepdims=True) - q
    for action in order[1:]:
        if len(rows := np.flatnonzero(states.feasible[:, action] & states.has_choice)):
            usual = np.nanmean(regrets[states.has_choice]) * _CLOSE + 1e-300
            # In an open plan, weights that followed the noise in Q would bias the contrast.
            own = weights[rows] / (1 + plan.closure**4 * (regrets[rows, action] / usual) ** 2)
            some = inputs.some([*range(len(inputs))], rows)
            found = search(some, (q[:, action] - baseline)[rows], own / own.mean(), effort)
            everything.append(["==", ex.ACTION, ex.number(action)])
            gate = Ramp(len(expressions), 0.0, 1.0), Ramp(len(everything) - 1, 0.0, 1.0)
            places = [*map(expressions.index, some.expressions)]
            for product in found.products:
                terms.append((*gate, *(x._replace(input=places[x.input]) for x in product)))
            coefficients += [*found.fit.coefficients]
    return Ramps.of(everything, terms, np.array(coefficients))


def proposed(task: Task, choice: Choice, forced: bool) -> Features | None:
    """The smooth terms with a simulator's Q as their prior mean, or None if that would not help."""
    data, gamma = choice.data, task.gamma
    if not (_can_simulate(task) and (forced or (not limit_of(task) and _is_worth_trying(choice)))):
        return None
    rng = np.random.default_rng(task.seed)
    part = data.sample(_MOST_TRANSITIONS)
    learning = _learning(part, rng)
    table = learning.table
    columns = table.reading(set(range(len(data.state_names))), action=False, feasible=True)
    expressions = [table.inputs.expressions[k] for k in columns]
    keys = part.keys()
    logged = part.current[np.argsort(keys, kind="stable")]
    ranks = np.argsort(
        np.argsort(np.bincount(part.actions, keys / 2.0**64, len(part.action_labels)))
    )
    competing = partial(_competing, DeferredSupport(data), task.cautious is not False)
    bounds = value_bounds(data.totals, gamma)
    planned = plan(learning.dynamics(), logged, gamma, expressions, competing, bounds, ranks, rng)
    values = Ramps.of(expressions, planned.products, planned.coefficients)
    if not (forced or _predicts_better(learning, values, choice, task, rng)):
        return None
    q = distilled(planned, expressions)
    source = f"a simulator that was learned from {part.patient_count:,} patients"
    source += "" if forced else ", since it predicts held-out patients better"
    if choice.winner != "smooth":
        return uncorrected(q, data, source)
    return corrected(q, choice, gamma, competing, source)


def limit_of(task: Task) -> str:
    """Why a simulator would take too long to be tried unasked, or an empty text."""
    data = task.sample
    if len(data) < len(task.data):
        return "the cohort is too large to hold in one sample"
    if max(len(data.state_names), len(data.action_labels)) > _MOST_COLUMNS:
        return f"there are over {_MOST_COLUMNS} state columns or actions"
    if data.schema.levels and _has_many_changing_labels(data):
        return f"a column changes among over {MOST_LABELS} labels"
    return ""


def _can_simulate(task: Task) -> bool:
    data = task.sample
    return (
        task.gamma > 0
        and len(data) == len(task.data)
        and _has_plain_steps(data)
        and not isinstance(data.weigher, Stabiliser)
        and len(data.continuing) >= _FEWEST_PATIENTS
        and len(np.unique(data.patients[data.current.has_choice])) >= _FEWEST_PATIENTS
    )


def _has_plain_steps(data: Trajectories) -> bool:
    """Whether each lasts one interval, and pays its reward at its start."""
    elapsed, rewards = data.visits.elapsed, data.visits.reward[data.origins]
    return elapsed is None or (
        np.allclose(elapsed[data.origins], 1) and np.allclose(data.rewards, rewards)
    )


def _is_worth_trying(choice: Choice) -> bool:
    """Whether much of the targets' noise comes with the next state or the end."""
    data, targets = choice.data, choice.targets
    if choice.winner == "cells":
        return False
    if choice.winner != "smooth":
        # Nothing would correct the plan, and it is nearly exact only where states recur.
        return len(data.current.distinct()[0]) < _MOST_DISTINCT * len(data)
    noise, ahead = (
        np.concatenate([fit.residuals(x[fit.region.transitions]) for fit in choice.fits])
        for x in (targets, targets - data.rewards * ~data.terminal)
    )
    is_noisy = noise.std() > 1e-3 * targets.std() + 1e-12
    return bool(
        is_noisy and (noise @ ahead) ** 2 > _LEAST_SHARE * (noise @ noise) * (ahead @ ahead)
    )


def _has_many_changing_labels(data: Trajectories) -> bool:
    changes = (data.current.values[data.continuing] != data.following.values).any(axis=0)
    counts = [len(data.schema.levels.get(name, ())) for name in data.state_names]
    return bool((changes * counts).max() > MOST_LABELS)


def _learning(data: Trajectories, rng: np.random.Generator) -> Learning:
    steps = steps_of_weighted(data)
    names = {name for term in confounders_in(data) for name, _ in term}
    confounders = frozenset(j for j, name in enumerate(data.state_names) if name in names)
    direct = Learning(steps, Given(), adjusts=False, confounders=confounders)
    functions = [x.function for x in direct.ending().predictors]
    interactions = sum(
        len(x) > 1 for own in functions if isinstance(own, Ramps) for x in own.products
    )
    return with_boundaries(steps, rng) if interactions > _INTRICATE else direct


def _competing(support: DeferredSupport, cautious: bool, states: States) -> Bools:
    competing, free = states.feasible.copy(), states.has_choice
    if cautious and free.any():
        competing[free] = trusted_in(support, states[free])
    return competing


def _predicts_better(
    learning: Learning, values: Ramps, choice: Choice, task: Task, rng: np.random.Generator
) -> bool:
    """Both predict r + γ V(s') for patients whom they did not see, with the plan's V."""
    steps, gamma = learning.steps, task.gamma
    data, bounds = steps.data, value_bounds(steps.data.totals, gamma)

    def value_of(states: States) -> Floats:
        return values(ex.Pairs(states, np.zeros(len(states), np.intp))).clip(*bounds)

    whole = choice.data if choice.winner == "smooth" else task.sample
    folds = whole.folds(_FOLDS, rng)
    targets = bellman_targets(whole, gamma, value_of(whole.following))
    if choice.winner == "smooth":
        errors = held_out_errors(choice.fits, targets, folds)
    else:
        errors = rival_errors(choice.winner, whole, targets, folds)
    shared = np.isin(whole.ids, data.ids)
    targets, errors, folds = (
        targets[shared[whole.patients]],
        errors[shared[whole.patients]],
        folds[shared],
    )
    losses, order = np.zeros(len(data)), np.argsort(data.keys(), kind="stable")
    for fold in range(_FOLDS):
        dynamics = learning.dynamics((folds[steps.patients] != fold) * 1.0)
        rows = order[folds[data.patients[order]] == fold]
        pairs = ex.Pairs(data.current[rows], data.actions[rows])
        # The product of two independent errors is free of the noise in the draws.
        both = []
        for _ in range(2):
            rewards, survival, ahead = dynamics.expected(
                pairs, dynamics.stratified(rng, len(rows), _DRAWS)
            )
            future = np.mean(survival * value_of(ahead).reshape(survival.shape), axis=1)
            both.append(targets[rows] - rewards - gamma * future)
        losses[rows] = both[0] * both[1]
    gains = np.bincount(data.clusters, data.weights * (errors**2 - losses))
    margin = _STANDARD_ERRORS * (choice.winner != "smooth")
    return bool(gains.sum() > margin * np.linalg.norm(gains - gains.mean()))
