"""The default fit: a plan in a learned simulator, which the real visits correct.

A transition gives Q one noisy target. A simulator learns from every column of the next state, and
then averages that noise away. It can also be wrong, so its Q is only the prior mean θ₀ in

    Σ w δ φ - Λ(θ - θ₀) = 0        (Maei, Szepesvári, Bhatnagar and Sutton, ICML 2010)

and smooth terms take up whatever pattern is left in the real visits' residuals. On most tables
those terms are few, and boosted trees find no pattern in their errors. Otherwise held-out patients
say whether Q needs more: the terms, trees and a mean for each cell predict the same Bellman targets
on the same folds. The combination is our own, and docs/method.md gives the source of each step.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from offline_ggq.base import settings
from offline_ggq.base.arrays import Floats, Ints, Sparse, group
from offline_ggq.data.follow_up import FollowUp
from offline_ggq.data.trajectories import Trajectories, column_kinds
from offline_ggq.dynamics.learning import Given, Learning, is_intricate, with_boundaries
from offline_ggq.dynamics.steps import Steps
from offline_ggq.features import boosting
from offline_ggq.features.bases import Shrinkage
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.fitted import Candidate
from offline_ggq.nuisance.propensity import PropensityLogit, confounders_of, fit_propensity
from offline_ggq.qlearning.fitted_q import solve_with_trees
from offline_ggq.qlearning.learner import NextStates, Solve, Solved, Task, bellman_targets
from offline_ggq.qlearning.linear_ggq import SmoothTerms, solve_linear
from offline_ggq.qlearning.planning import Plan, plan_in
from offline_ggq.regression.search import Prior

PLAN_NAME = "simulated Q"
_UNSTABLE = "Smooth terms gave no stable solution."
_BEATEN = "It predicts held-out patients better than smooth terms do."


def default_fit(task: Task, tabular: Solve, simulates: bool | None, selects: bool) -> Solved:
    """Propensity, simulator, planning, correction by the estimating equation, and selection.

    Args:
        tabular: The learner with a parameter for each cell, in case that is selected.
        simulates: Whether to plan in a simulator. None does so unless that would take long.
        selects: Whether trees and cells are candidates even where smooth terms converge. They
            never are if a simulator was asked for.
    """
    selects = selects and not simulates
    if selects and _labels_recur(task):
        return _explained(tabular(task), "The states are many labels that recur.")
    propensity = fit_propensity(task.sample)
    wants_plan = simulates is not False and task.gamma > 0
    obstacle = _obstacle(task, is_asked_for=bool(simulates)) if wants_plan else ""
    if wants_plan and not obstacle:
        rng = np.random.default_rng(task.seed)
        simulator = _simulator(task.sample, confounders_of(propensity), rng)
        plan = plan_in(simulator, task.gamma, None if task.cautious is False else propensity, rng)
        solved, terms = _correction(task, propensity, simulator, plan)
    else:
        terms = SmoothTerms(task.sample, propensity).for_discount(task.gamma)
        solved = solve_linear(task, terms.features())
    if selects or not solved.solution.converged:
        solved = _selection(task, solved, terms, tabular)
    if obstacle:
        solved.notes.append(f"No simulator was used, since {obstacle}.")
    return solved


def _explained(solved: Solved, reason: str) -> Solved:
    text = f"automatic. {solved.features.description.rstrip('.')}. {reason}"
    return replace(solved, features=replace(solved.features, description=text))


def _changes(data: Trajectories) -> tuple[int, int]:
    """How many columns ever change in a step, and the most labels that one of those has."""
    changes = (data.current.values[data.continuing] != data.following.values).any(axis=0)
    labels = [len(data.schema.levels.get(x, ())) for x in data.state_names]
    return int(changes.sum()), int(np.max(changes * labels))


def _labels_recur(task: Task) -> bool:
    """Whether states only move among many labels, so that smooth terms would be a slow table."""
    data = task.sample
    if _changes(data)[1] <= settings.MOST_SIMULATED_LABELS or len(data) < len(task.data):
        return False
    return not column_kinds(data).continuous and 10 * len(data.current.distinct()[0]) < len(data)


def _obstacle(task: Task, is_asked_for: bool) -> str:
    """Why no simulator can be used, or an empty text."""
    data, fewest, most_labels = task.sample, settings.SMALL_SAMPLE, settings.MOST_SIMULATED_LABELS
    elapsed, rewards = data.visits.elapsed, data.visits.reward[data.origins]
    are_uneven = elapsed is not None and not np.allclose(elapsed[data.origins], 1)
    are_rescaled = elapsed is not None and not np.allclose(data.rewards, rewards)
    usable = min(len(np.unique(data.patients[data.current.has_choice])), len(data.continuing))
    # These two only bound the time, so they give way if a simulator is asked for.
    changing, labels = (0, 0) if is_asked_for else _changes(data)
    obstacles = {
        f"there are over {settings.MOST_SAMPLED:,} transitions": len(data) < len(task.data),
        "the steps differ in length": are_uneven or are_rescaled,
        "recorded chances must weight the rows": task.is_stabilised,
        f"under {fewest} patients had a choice and a next visit": usable < fewest,
        f"over {settings.MOST_CHANGING} columns change": changing > settings.MOST_CHANGING,
        f"a column changes among over {most_labels} labels": labels > most_labels,
    }
    return next((text for text, applies in obstacles.items() if applies), "")


def _simulator(data: Trajectories, confounders: Prior, rng: np.random.Generator) -> Learning:
    """A lean one, which allows for the propensity's confounders and has its latents as columns."""
    part = data.sample(settings.MOST_MODELLED)
    notes = (f"A sample of {len(part):,} transitions was used.",) if len(part) < len(data) else ()
    for latent in confounders.latents:
        values = ex.evaluate(latent.expression, ex.Pairs(part.visits.states, part.visits.action))
        part = part.with_column(values, f"({latent.column})")
    steps = Steps(FollowUp(part, notes), weighted=True)
    simulator = Learning(steps, Given(), lean=True, confounders=confounders)
    has_boundaries = not confounders.latents and is_intricate(simulator)
    return with_boundaries(steps, rng) if has_boundaries else simulator


def _correction(
    task: Task, propensity: PropensityLogit | None, simulator: Learning, plan: Plan
) -> tuple[Solved, SmoothTerms]:
    """Chooses smooth terms on the plan's Bellman residuals, and solves with the plan as well."""
    data, logged = task.sample, ex.Pairs(task.sample.current, task.sample.actions)
    ahead = NextStates(data, None if task.cautious is False else propensity)
    targets = bellman_targets(data, task.gamma, ahead.best(plan.q(ahead.pairs)[:, 0]))
    terms = SmoothTerms(data, propensity, (targets, plan.q(logged)[:, 0]))
    # Q's errors crowd along a boundary. A smooth term would spread them to the safe states, where
    # contrasts are tiny, and a wrong choice is repeated for long.
    terms = terms.grown() if simulator.steps.imputed is None else terms.without_contrasts()
    smooth = terms.features(
        f"Q is planned in a simulator that was learned from {simulator.steps.data.patient_count:,} "
        "patients, and the real visits correct it with smooth terms."
    )
    assert isinstance(smooth.basis, BlockBasis)
    assert smooth.shrinkage is not None

    # The plan is the last feature. The terms' intercepts carry Q's level.
    plan.q.weights[:, 0] -= terms.prior.mean()
    gate = Indicator.of([ex.HAS_CHOICE, ex.ACTION], logged[data.weights > 0])
    basis = BlockBasis([*smooth.basis.blocks, Block([Term([plan.q], [PLAN_NAME])], gate)])
    squares = float(data.weights @ (terms.prior - terms.prior.mean()) ** 2) + 1e-100
    # A heavy penalty holds the plan's weight at 1. In the light one it weighs as a transition does.
    penalty, light, bias, _ = smooth.shrinkage
    pin, light = _widened(0 * penalty, 1e4 * squares), _widened(light, squares / len(data))
    shrinkage = Shrinkage(_widened(penalty) + pin, light, _widened(bias), pin)
    errors = replace(plan.errors, weights=settings.CALIBRATION * plan.errors.weights)
    notes = (*smooth.notes, *plan.notes)
    features = replace(smooth, basis=basis, shrinkage=shrinkage, plan_errors=errors, notes=notes)
    return solve_linear(task, features), terms


def _widened(matrix: Sparse, last: float = 0.0) -> Sparse:
    """With one more row and column, which have `last` on the diagonal."""
    return sparse.csr_array(sparse.block_diag([matrix, np.array([[last]])]))


def _selection(task: Task, solved: Solved, terms: SmoothTerms, tabular: Solve) -> Solved:
    """The fit with smooth `terms` that was `solved`, unless another kind of Q is clearly better."""
    data, solution, trouble = task.sample, solved.solution, boosting.lightgbm_problem()
    # Many interactions and no root mean that the Bellman maximum is feeding on their errors.
    has_failed = not solution.converged or (terms.is_intricate and "no root" in solution.method)
    targets = terms.targets if has_failed else solved.backup[0]
    errors = {"smooth": terms.errors(targets)}
    can_compare = data.totals.patients >= settings.LEAST_PATIENTS and not trouble
    is_doubtful = has_failed or terms.is_intricate
    if can_compare and (is_doubtful or _has_pattern(errors["smooth"], targets, task)):
        folds = data.folds(4, task.seed)[data.patients]
        errors["smooth"] = terms.errors(targets, folds)
        # Trees see many labels only through a ranking, which would leave their confounding in.
        if has_failed or not boosting.has_many_labels(data.schema):
            errors["trees"] = _tree_errors(data, targets, folds)
        if not column_kinds(data).continuous and len(data) == len(task.data):
            otherwise = errors.get("trees", errors["smooth"])
            errors["tabular"] = _cell_errors(data, targets, folds, otherwise)
    chosen = "trees" if has_failed and "trees" in errors else "smooth"
    for kind in [*errors][1:]:
        # The targets are mostly baseline, and a poor judge of a rule, so a lead must be clear.
        lead, error = _mean_and_error(data, errors[chosen] ** 2 - errors[kind] ** 2)
        chosen = kind if lead > 2 * error else chosen
    if chosen != "smooth":
        solve = tabular if chosen == "tabular" else solve_with_trees
        solved = _explained(solve(task), _UNSTABLE if has_failed else _BEATEN)
    if trouble:
        solved.warnings.append(f"Only smooth terms were tried, since {trouble}.")
    for kind, x in errors.items():
        solved.selection.append(Candidate(kind, *_mean_and_error(data, x**2), kind == chosen))
    return solved


def _mean_and_error(data: Trajectories, values: Floats) -> tuple[float, float]:
    """The weighted mean over the transitions, and its standard error by independent unit."""
    shares = data.weights / data.weights.sum()
    by_unit = np.bincount(data.clusters, shares * (values - shares @ values))
    return float(shares @ values), float(np.linalg.norm(by_unit))


def _has_pattern(errors: Floats, targets: Floats, task: Task) -> bool:
    """Whether the errors are not tiny, and trees predict more than a negligible share of them."""
    if errors.std() > 1e-3 * targets.std():
        return boosting.pattern_in(task.sample, errors, task.seed) > settings.NEGLIGIBLE_SHARE
    return False


def _tree_errors(data: Trajectories, targets: Floats, folds: Ints) -> Floats:
    """Those of a forest that is fitted to the other folds."""
    errors, booster = np.empty(len(data)), boosting.Booster(data, targets)
    for inside in (folds == fold for fold in np.unique(folds)):
        errors[inside] = booster.errors(targets, data.weights * ~inside, boosting.DETAILED)[inside]
    return errors


def _cell_errors(data: Trajectories, targets: Floats, folds: Ints, errors: Floats) -> Floats:
    """Of the other folds' mean in the same state and action. With none, the `errors` stand."""
    cells = group([data.actions, data.current.distinct()[1]])[1]
    in_fold = group([cells, folds])[1]
    added = data.weights, data.weights * targets
    weight, total = (np.bincount(cells, x)[cells] - np.bincount(in_fold, x)[in_fold] for x in added)
    return np.where(weight > 1e-9, targets - total / weight.clip(min=1e-9), errors)
