"""The learner for a Q with a parameter for each cell and action."""

from dataclasses import dataclass, replace

from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.q_function import QFunction
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.caution import solve_cautiously
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved, Task
from offline_ggq.qlearning.linear.objective import Solution
from offline_ggq.qlearning.linear.stochastic import StochasticSolver
from offline_ggq.qlearning.linear_ggq import MOST_FOR_BUILDING, LinearLearner

# A grid with more entries is solved through its cells, with no matrix of features × features.
# Below it, the dense solve takes under a second and allows Wald tests and the bootstrap.
_MOST_DENSE_ENTRIES = 1_000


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

        solution, noise_scale, notes = (
            (solve(), None, [])
            if task.cautious is False
            else solve_cautiously(process, solve, data, features, None)
        )
        support, basis = DeferredSupport(data, features), features.basis
        model = QFunction(
            data.schema, task.gamma, basis, solution.theta, process.span, support, noise_scale
        )
        return Solved(model, features, solution, data, notes, process)
