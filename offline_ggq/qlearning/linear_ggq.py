"""The learners that solve GGQ's estimating equation: for any features, or for a grid of cells."""

from dataclasses import dataclass, replace
from functools import partial

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.totals import are_impossible, value_bounds
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.q_function import QFunction
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.caution import usual_rows, with_caution
from offline_ggq.qlearning.features import FeatureChoice, build_features
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved, Task
from offline_ggq.qlearning.linear.exact import solve_exactly
from offline_ggq.qlearning.linear.objective import Objective, Solution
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


@dataclass(frozen=True)
class LinearLearner:
    """With no `solver`, the equation is solved exactly."""

    features: FeatureChoice
    solver: StochasticSolver | None = None
    most_transitions: int = MOST_FOR_BUILDING
    is_automatic: bool = False

    def solve(self, task: Task) -> Solved:
        sample = task.sample
        features = build_features(self.features, sample, task.gamma)
        support, notes = DeferredSupport(sample, features), [*features.notes]
        cautious = features.cautious if task.cautious is None else task.cautious
        shortlist: Shortlist | None = None
        if cautious and features.grid is None:
            shortlist, notes = partial(usual_rows, support.propensity), notes + support.notes
        start = _rehearsed(task, features, shortlist) if self.solver is None else None
        objective = Objective(task.data, features, task.gamma, task.workers, shortlist, start)

        def solve() -> Solution:
            if self.solver is None:
                return solve_exactly(objective)
            return solve_stochastically(self.solver, objective)

        solution = solve()
        linear = features.basis, objective.widened(solution.theta), objective.span
        model = QFunction(sample.schema, task.gamma, *linear, support, None, features.plan_errors)
        if cautious:
            model, solution = with_caution(model, solution, objective, features, solve)
        return Solved(
            model, features, _within_bounds(objective, solution), sample, notes, objective
        )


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

        def solve() -> Solution:
            return process.solve() if self.sweeps is None else process.iterate(self.sweeps)

        solution, support = solve(), DeferredSupport(data, features)
        linear = features.basis, solution.theta, process.span
        model = QFunction(data.schema, task.gamma, *linear, support)
        if task.cautious is not False:
            model, solution = with_caution(model, solution, process, features, solve)
        return Solved(model, features, solution, data, problem=process)
