"""The default learner: a plan in a learned simulator, which the real visits correct.

A transition gives Q one noisy target. A simulator learns from every column of the next state, and
then averages that noise away. It can also be wrong, so its Q is only the prior mean in GGQ's
equation, and smooth terms take up whatever pattern is left in the real visits' residuals.

On most tables those terms are few, and boosted trees find no pattern in their errors. Otherwise
held-out patients say whether Q needs more: the terms, trees and a mean for each cell predict the
same Bellman targets on the same folds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats, Ints, Sparse, group
from offline_ggq.base.settings import (
    CALIBRATION,
    LEAST_PATIENTS,
    MOST_SAMPLED,
    MOST_SIMULATED_LABELS,
    SMALL_SAMPLE,
)
from offline_ggq.data.follow_up import FollowUp
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.boundaries import is_intricate, with_boundaries
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.steps import steps_of
from offline_ggq.features import boosting
from offline_ggq.features.recipes import Features, Shrinkage
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.fitted import Candidate
from offline_ggq.nuisance.propensity import Stabiliser, confounders_of, fit_propensity
from offline_ggq.qlearning.features import SmoothTerms
from offline_ggq.qlearning.fitted_q import NextStates, bellman_targets
from offline_ggq.qlearning.learner import Solved, Task
from offline_ggq.qlearning.linear_ggq import LinearLearner, TabularLearner
from offline_ggq.qlearning.planning import Plan, plan
from offline_ggq.qlearning.trees import TreeLearner

PLAN_NAME = "simulated Q"
# The simulator learns from at most this many transitions, and models at most so many columns.
_MOST_TRANSITIONS, _MOST_COLUMNS = 60_000, 30
_UNSTABLE = "Smooth terms gave no stable solution."
_BEATEN = "It predicts held-out patients better than smooth terms do."


@dataclass(frozen=True)
class AutomaticLearner:
    """`cells` is the learner for a parameter in each cell, if that should be selected.

    Attributes:
        simulator: Whether to plan in one. None does so unless that would take long.
        selects: Whether trees and cells are candidates too.
    """

    cells: TabularLearner
    simulator: bool | None = None
    selects: bool = True
    most_transitions = MOST_SAMPLED
    is_automatic = True

    def solve(self, task: Task) -> Solved:
        """The one path, and then the choice among the candidates."""
        data = task.sample
        if self.selects and _is_a_board(task):
            return _explained(self.cells.solve(task), "The states are many labels that recur.")
        wants_plan = self.simulator is not False and task.gamma > 0
        limit = _limit(task, bool(self.simulator)) if wants_plan else ""
        if wants_plan and not limit:
            terms, features, prior = _planned(task)
        else:
            terms = SmoothTerms(data, fit_propensity(data)).for_discount(task.gamma)
            features, prior = terms.features(), np.zeros(len(data))
        found = LinearLearner(features).solve(task)
        if self.selects or not found.solution.converged:
            found = _selected(found, terms, prior, task, self.cells)
            if trouble := boosting.lightgbm_problem():
                found.warnings.append(f"Only smooth terms were tried, since {trouble}.")
        found.notes.extend([f"No simulator was used, since {limit}."] * bool(limit))
        return found


def _explained(found: Solved, reason: str) -> Solved:
    text = f"automatic. {found.features.description.rstrip('.')}. {reason}"
    return replace(found, features=replace(found.features, description=text))


def _changes(data: Trajectories) -> tuple[int, int]:
    """How many columns ever change in a step, and the most labels that one of those has."""
    changes = (data.current.values[data.continuing] != data.following.values).any(axis=0)
    labels = [len(data.schema.levels.get(x, ())) for x in data.state_names]
    return int(changes.sum()), int(np.max(changes * labels))


def _is_a_board(task: Task) -> bool:
    """Whether states only move among many labels, so that smooth terms would be a slow table."""
    data, is_sampled = task.sample, len(task.sample) < len(task.data)
    if _changes(data)[1] <= MOST_SIMULATED_LABELS or is_sampled or column_kinds(data).continuous:
        return False
    return 10 * len(data.current.distinct()[0]) < len(data)


def _limit(task: Task, is_asked_for: bool) -> str:
    """Why no simulator can be used, or an empty text."""
    data = task.sample
    elapsed, rewards = data.visits.elapsed, data.visits.reward[data.origins]
    choosers = len(np.unique(data.patients[data.current.has_choice]))
    are_few = min(choosers, len(data.continuing)) < SMALL_SAMPLE
    # These two only bound the time, so they give way if a simulator is asked for.
    changing, labels = (0, 0) if is_asked_for else _changes(data)
    limits = {
        f"there are over {MOST_SAMPLED:,} transitions": len(data) < len(task.data),
        "the steps differ in length": elapsed is not None
        and not (np.allclose(elapsed[data.origins], 1) and np.allclose(data.rewards, rewards)),
        "recorded chances must weight the rows": isinstance(data.weigher, Stabiliser),
        f"under {SMALL_SAMPLE} patients had a choice and a next visit": are_few,
        f"over {_MOST_COLUMNS} columns change": changing > _MOST_COLUMNS,
        f"a column changes among over {MOST_SIMULATED_LABELS} labels": labels
        > MOST_SIMULATED_LABELS,
    }
    return next((text for text, applies in limits.items() if applies), "")


def _planned(task: Task) -> tuple[SmoothTerms, Features, Floats]:
    """The correction, the features, and the plan's Q at each transition."""
    data, rng = task.sample, np.random.default_rng(task.seed)
    propensity = fit_propensity(data)
    part, confounders = data.sample(_MOST_TRANSITIONS), confounders_of(propensity)
    steps = steps_of(FollowUp(part), weighted=True)
    for latent in confounders.latents:
        visits = ex.Pairs(part.visits.states, part.visits.action)
        wider = steps.data.with_column(ex.evaluate(latent.expression, visits), f"({latent.column})")
        steps = replace(steps, follow_up=FollowUp(wider))
    learning = Learning(steps, Given(), lean=True, confounders=confounders)
    if has_boundaries := not confounders.latents and is_intricate(learning):
        learning = with_boundaries(steps, rng)
    practice = None if task.cautious is False else propensity
    found = plan(learning, task.gamma, practice, rng)
    ahead, logged = NextStates(data, practice), found.q(ex.Pairs(data.current, data.actions))[:, 0]
    residuals = bellman_targets(data, task.gamma, ahead.best(found.q(ahead.pairs)[:, 0])) - logged
    terms = SmoothTerms(data, propensity, residuals, corrects=True)
    # Q's errors crowd along a boundary. A smooth term would spread them to the safe states, where
    # contrasts are tiny, and a wrong choice is repeated for long.
    terms = terms.without_contrasts() if has_boundaries else terms.grown()
    features = terms.features()
    text = (
        f"automatic. Q is planned in a simulator that was learned from {part.patient_count:,} "
        f"patients, and the real visits correct it with smooth terms. {terms.description}"
    )
    return terms, _around(found, logged, data, replace(features, description=text)), logged


def _around(found: Plan, logged: Floats, data: Trajectories, terms: Features) -> Features:
    """The terms, with the plan as their last feature. Their intercepts carry Q's level."""
    assert isinstance(terms.basis, BlockBasis)
    assert terms.shrinkage is not None

    def widened(matrix: Sparse, last: float = 0.0) -> Sparse:
        return sparse.csr_array(sparse.block_diag([matrix, np.array([[last]])]))

    found.q.weights[:, 0] -= logged.mean()
    squares = float(data.weights @ (logged - logged.mean()) ** 2) + 1e-100
    penalty, light, bias, _ = terms.shrinkage
    # A heavy penalty holds the plan's weight at 1. In the light one it weighs as a transition does.
    pin = widened(0 * penalty, 1e4 * squares)
    light = widened(light, squares / len(data))
    shrinkage = Shrinkage(widened(penalty) + pin, light, widened(bias), pin)
    pairs = ex.Pairs(data.current, data.actions)[data.weights > 0]
    gate = Indicator.of([ex.HAS_CHOICE, ex.ACTION], pairs)
    basis = BlockBasis([*terms.basis.blocks, Block([Term([found.q], [PLAN_NAME])], gate)])
    errors = replace(found.errors, weights=CALIBRATION * found.errors.weights)
    return replace(terms, basis=basis, shrinkage=shrinkage, plan_errors=errors)


def _selected(
    found: Solved, terms: SmoothTerms, prior: Floats, task: Task, cells: TabularLearner
) -> Solved:
    """The best candidate. `found` is the smooth fit, whose `terms` lie around the `prior` mean."""
    data, solution = task.sample, found.solution
    # Many interactions and no root mean that the Bellman maximum is feeding on their errors.
    has_failed = not solution.converged or (terms.is_intricate and "no root" in solution.method)
    targets = terms.targets + prior if has_failed else found.targets
    errors = {"smooth": terms.errors(targets - prior)}
    is_enough = data.totals.patients >= LEAST_PATIENTS and not boosting.lightgbm_problem()
    is_doubtful = has_failed or terms.is_intricate
    if is_enough and (is_doubtful or _has_pattern(errors["smooth"], targets, task)):
        folds = data.folds(4, task.seed)[data.patients]
        errors["smooth"] = terms.errors(targets - prior, folds)
        # Trees see many labels only through a ranking, which would leave their confounding in.
        if has_failed or not boosting.has_many_labels(data.schema):
            errors["trees"] = _tree_errors(data, targets, folds)
        if not column_kinds(data).continuous and len(data) == len(task.data):
            otherwise = errors.get("trees", errors["smooth"])
            errors["tabular"] = _cell_errors(data, targets, folds, otherwise)
    shares = data.weights / data.weights.sum()

    def mean_and_error(values: Floats) -> tuple[float, float]:
        by_unit = np.bincount(data.clusters, shares * (values - shares @ values))
        return float(shares @ values), float(np.linalg.norm(by_unit))

    chosen = "trees" if has_failed and "trees" in errors else "smooth"
    for kind in [*errors][1:]:
        # The targets are mostly baseline, and a poor judge of a rule, so a lead must be clear.
        lead, error = mean_and_error(errors[chosen] ** 2 - errors[kind] ** 2)
        chosen = kind if lead > 2 * error else chosen
    if chosen != "smooth":
        learner = cells if chosen == "tabular" else TreeLearner()
        found = _explained(learner.solve(task), _UNSTABLE if has_failed else _BEATEN)
    for kind, x in errors.items():
        found.selection.append(Candidate(kind, *mean_and_error(x**2), kind == chosen))
    return found


def _has_pattern(errors: Floats, targets: Floats, task: Task) -> bool:
    is_inexact = bool(errors.std() > 1e-3 * targets.std())
    return is_inexact and boosting.pattern_in(task.sample, errors, task.seed) > 0.02


def _tree_errors(data: Trajectories, targets: Floats, folds: Ints) -> Floats:
    errors, booster = targets.copy(), boosting.Booster(data, targets)
    for fold in np.unique(folds):
        forest = booster.fit(targets, data.weights * (folds != fold), boosting.DETAILED)
        errors[folds == fold] -= booster.predict(forest)[folds == fold, 0]
    return errors


def _cell_errors(data: Trajectories, targets: Floats, folds: Ints, errors: Floats) -> Floats:
    """Of the other folds' mean in the same state and action. With none, the `errors` stand."""
    cells = group([data.actions, data.current.distinct()[1]])[1]
    in_fold = group([cells, folds])[1]
    weight, total = (
        np.bincount(cells, x)[cells] - np.bincount(in_fold, x)[in_fold]
        for x in (data.weights, data.weights * targets)
    )
    return np.where(weight > 1e-9, targets - total / weight.clip(min=1e-9), errors)
