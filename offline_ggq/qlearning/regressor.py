"""The learner for a Q that any scikit-learn regressor fits: plain fitted Q iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.features.recipes import Features
from offline_ggq.model.basis import Design
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.q_function import NoiseScale, QFunction, Span
from offline_ggq.nuisance.options import FEWEST_ROWS, inputs_of, on_weights
from offline_ggq.nuisance.regression import ByAction
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.fitted_q import NextStates, fitted_q_iteration, solution_of
from offline_ggq.qlearning.learner import Solved, Task


@dataclass(frozen=True)
class RegressorLearner:
    """Fits a copy of the `regressor` for each action, and gives up after `most_rounds`."""

    regressor: Any
    most_rounds: int
    most_transitions = MOST_SAMPLED
    is_automatic = True

    def solve(self, task: Task) -> Solved:
        """Iterates until the targets settle. The last fit is Q."""
        data, support = task.sample, DeferredSupport(task.sample)
        if data.totals.taken.max() < FEWEST_ROWS:
            raise InputError(f"a regressor needs an action with at least {FEWEST_ROWS} transitions")
        cautious = task.cautious is not False
        ahead = NextStates(data, support.propensity if cautious else None)
        # Every round gets the same seed, so that the regressor's own draws do not keep Q moving.
        seed = int(np.random.default_rng(task.seed).integers(2**31))
        inputs, pairs = inputs_of(data, forced=True), Pairs(data.current, data.actions)
        latest: list[ByAction] = []

        def regress(targets: Floats) -> Floats:
            latest[:] = [ByAction(self.regressor, inputs, pairs, targets, data.weights, seed)]
            return ahead.best(latest[0](ahead.pairs))

        iteration = fitted_q_iteration(data, task.gamma, regress, most=self.most_rounds)
        name = type(self.regressor).__name__
        basis, theta = FunctionBasis(latest[0]), np.array([1, iteration.shift])
        # Such a Q has no errors, so no lead of a rarely logged action is ever enough.
        noise_scale = NoiseScale(np.inf, None, np.eye(2)) if cautious else None
        span = Span(np.ones(2), np.empty((2, 0)))
        q = QFunction(data.schema, task.gamma, basis, theta, span, support, noise_scale)
        features = Features(basis, f"a {name} for each action", kind="regressor")
        solution = solution_of(iteration, theta, np.nan, "fitted Q iteration")
        found = Solved(q, features, solution, data, support.notes)
        found.warnings.extend(on_weights(name, self.regressor, data))
        return found


@dataclass(frozen=True, eq=False)
class FunctionBasis:
    """Two features: a fitted function, which is NaN where it knows nothing, and an intercept."""

    function: Callable[[Pairs], Floats]

    @property
    def names(self) -> list[str]:
        return ["prediction", "Intercept"]

    def design(self, pairs: Pairs) -> Design:
        values = self.function(pairs)
        defined = ~np.isnan(values)
        return Design(sparse.csr_array(np.column_stack([np.nan_to_num(values), defined])), defined)

    def reads(self, column: int) -> bool:
        return True
