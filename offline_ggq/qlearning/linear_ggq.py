"""The learners that solve GGQ's estimating equation: for any features, or for a grid of cells.

A cautious fit leaves rare actions out of the Bellman maximum, and keeps the errors by which its
rule marks them down.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import CALIBRATION, LEAST_PATIENTS, MOST_SAMPLED
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.totals import are_impossible, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.basis import Design
from offline_ggq.model.q_function import NoiseScale, QFunction, are_usual, usual_in
from offline_ggq.model.support import Propensity, Support
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.features import FeatureChoice, build_features
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved, Task
from offline_ggq.qlearning.linear.objective import Objective, Solution, solve_exactly
from offline_ggq.qlearning.linear.passes import Shortlist
from offline_ggq.qlearning.linear.stochastic import StochasticSolver, solve_stochastically

# The user's features are built from at most this many transitions. Building takes one pass, so only
# memory limits it.
MOST_FOR_BUILDING = 2_000_000
# From this many transitions, a solve on the sample costs less than the passes that it saves.
_WORTH_A_REHEARSAL = 10 * MOST_SAMPLED
# A grid with more entries is solved through its cells, with no matrix of features × features.
# Below it, the dense solve takes under a second and allows Wald tests and the bootstrap.
_MOST_DENSE_ENTRIES = 1_000
Problem = Objective | EstimatedProcess


@dataclass(frozen=True)
class LinearLearner:
    """With no `solver`, the equation is solved exactly."""

    features: FeatureChoice
    solver: StochasticSolver | None = None
    is_automatic: bool = False

    @property
    def most_transitions(self) -> int:
        """A search for terms takes many passes, and so gets a smaller sample."""
        return MOST_SAMPLED if self.is_automatic else MOST_FOR_BUILDING

    def solve(self, task: Task) -> Solved:
        """Builds the features from the sample, and solves over all patients."""
        sample = task.sample
        features = build_features(self.features, sample, task.gamma)
        support, notes = DeferredSupport(sample, features), [*features.notes]
        cautious = features.cautious if task.cautious is None else task.cautious
        shortlist: Shortlist | None = None
        if cautious and features.grid is None:
            shortlist, notes = partial(_usual_rows, support.propensity), notes + support.notes
        start = _rehearsed(task, features, shortlist) if self.solver is None else None
        objective = Objective(task.data, features, task.gamma, task.workers, shortlist, start)
        solver = partial(solve_stochastically, self.solver) if self.solver else solve_exactly
        solve = partial(solver, objective)
        model, solution = _q_function(objective, solve, sample.schema, features, support, cautious)
        solution = _within_bounds(objective, solution)
        return Solved(model, features, solution, sample, notes, objective)


def _rehearsed(task: Task, features: Features, shortlist: Shortlist | None) -> Floats | None:
    """θ for a sample of a very large cohort, from which fewer passes over the whole are needed."""
    if not task.gamma or len(task.data) < _WORTH_A_REHEARSAL:
        return None
    part = task.sample.sample(MOST_SAMPLED)
    objective = Objective(part, features, task.gamma, task.workers, shortlist)
    solution = solve_exactly(objective)
    return objective.widened(solution.theta) if solution.converged else None


def _within_bounds(objective: Objective, solution: Solution) -> Solution:
    """Off-policy fixed points can lie far from the truth while solving their equation exactly."""
    chunk, bounds = objective.passes.leading, value_bounds(objective.totals, objective.gamma)
    q = (chunk.matrix @ objective.widened(solution.theta))[chunk.logged[chunk.defined]]
    if not (solution.converged and objective.gamma and are_impossible(q, bounds)):
        return solution
    advice = (
        f"Q is far beyond what the rewards can add up to, which is {bounds.low:.3g} to "
        f"{bounds.high:.3g}, so use other features or a lower gamma"
    )
    return replace(solution, converged=False, advice=advice)


@dataclass(frozen=True)
class TabularLearner:
    """Policy iteration on the estimated process, or at most some `sweeps` of value iteration.

    Attributes:
        dense: Whether the grid must be solved as linear features are, however large it is.
        solver: The solver for that.
    """

    grid: Tabular
    dense: bool = False
    solver: StochasticSolver | None = None
    sweeps: int | None = None
    most_transitions: int = MOST_FOR_BUILDING
    is_automatic = False

    def solve(self, task: Task) -> Solved:
        """A small grid is solved as any other features are."""
        data = task.data if isinstance(task.data, Trajectories) else task.sample
        features = self.grid._build(data)
        size = len(features.basis.names)
        # Errors through the cells would miss what the patients of one cluster share.
        dense = self.dense or size <= _MOST_DENSE_ENTRIES or data.visits.cluster is not None
        if dense and self.sweeps is None:
            return LinearLearner(features, self.solver).solve(replace(task, sample=data))
        if len(data) < len(task.data):
            raise InputError(
                f"{size:,} tabular features need the visits in one table, not in parts"
            )
        process = EstimatedProcess(data, features.basis, task.gamma)
        solve = process.solve if self.sweeps is None else partial(process.iterate, self.sweeps)
        support, cautious = DeferredSupport(data, features), task.cautious is not False
        model, solution = _q_function(process, solve, data.schema, features, support, cautious)
        return Solved(model, features, solution, data, problem=process)


def _usual_rows(propensity: Propensity | None, states: States, design: Design) -> Bools:
    """For each row of the design, whether practice takes its action often enough to compete."""
    return np.asarray(usual_in(propensity, states)[states.feasible] & design.defined)


def _q_function(
    problem: Problem,
    solve: Callable[[], Solution],
    schema: Schema,
    features: Features,
    support: Support,
    cautious: bool,
) -> tuple[QFunction, Solution]:
    """Solves for Q. A `cautious` one gets the errors by which its rule marks rare actions down.

    A grid is first solved with all its actions, as a chain of rare ones may lead somewhere for
    certain. It is solved again without the rare actions that then lose.
    """
    solution = solve()
    linear = features.basis, problem.widened(solution.theta), problem.span
    noise_scale = _noise_scale(problem, solution, features) if cautious else None
    model = QFunction(schema, problem.gamma, *linear, support, noise_scale, features.plan_errors)
    if features.grid is None or not (cautious and problem.gamma and solution.converged):
        return model, solution
    problem.restrict(partial(_usual_or_best, replace(model, support=Support([], None))))
    again = solve()
    again = replace(again, iterations=solution.iterations + again.iterations)
    return replace(model, theta=problem.widened(again.theta)), again


def _usual_or_best(model: QFunction, states: States, design: Design) -> Bools:
    assert model.noise_scale is not None
    q: Floats = np.full(states.feasible.shape, np.nan)
    q[states.feasible] = np.where(design.defined, design.matrix @ model.theta, np.nan)
    marked = model.marked_down(states, q, design)
    is_best = marked == np.fmax.reduce(marked, axis=1, keepdims=True)
    is_usual = are_usual(model.noise_scale.cell_counts(states, design), are_visits=True)
    return np.asarray((is_usual | is_best)[states.feasible] & design.defined)


def _noise_scale(problem: Problem, solution: Solution, features: Features) -> NoiseScale:
    """The noise is pooled over all transitions, since a rare action's own few cannot show it."""
    noise, totals = float(problem.residuals(solution.theta).std()), problem.totals
    if features.shrinkage is not None:
        noise *= CALIBRATION
    elif (dof := totals.transitions - np.count_nonzero(problem.span.scale)) >= LEAST_PATIENTS:
        noise *= np.sqrt(totals.transitions / dof)
    else:
        # With hardly any repeated rows, all the spread in the rewards could be noise.
        noise = totals.spread
    if isinstance(problem, EstimatedProcess) or features.grid is not None:
        counts = problem.span.scale**2
        return NoiseScale(noise, None, 1 / np.where(counts > 0, counts, np.inf))
    inverse = problem.solve_gram(np.eye(len(problem.kept)))
    return NoiseScale(noise, None, problem.widened_square(inverse + inverse.T) / 2)
