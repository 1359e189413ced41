"""The classical method: bin the states, estimate the transitions, and iterate."""

from collections.abc import Sequence

from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import checked_count, checked_flag, checked_gamma
from offline_ggq.estimators import checks, settings
from offline_ggq.estimators.process import EstimatedProcess
from offline_ggq.estimators.results import ValueIterationResult
from offline_ggq.estimators.solving import Solved, solved
from offline_ggq.estimators.survival import balanced
from offline_ggq.features.tabular import Bins, Tabular


class ValueIteration:
    """Value iteration on binned states.

    An action never logged in a cell is not chosen there. A cell in which nothing was logged is
    worth the mean reward / (1 - gamma). It gets practice's action, or the reference action if the
    rule is not cautious.

    Args:
        gamma: The discount for each step, in [0, 1).
        bins, columns: The grid, as for :class:`Tabular`.
        max_iterations: Give up, with a warning, after this many sweeps.
        cautious: Whether a rarely logged action needs overwhelming evidence to be chosen.
    """

    def __init__(
        self,
        gamma: float,
        *,
        bins: Bins = None,
        columns: Sequence[str] | None = None,
        max_iterations: int = 100_000,
        cautious: bool = True,
    ) -> None:
        self.gamma = gamma
        self.bins = bins
        self.columns = columns
        self.max_iterations = max_iterations
        self.cautious = cautious

    def fit(self, data: Transitions) -> ValueIterationResult:
        """Fit the rule. Whatever should not be trusted comes with a :class:`FitWarning`."""
        data = usable(data, checked_gamma(self.gamma))
        found = self._solve(data)
        solution, problems = found.solution, []
        if not solution.converged:
            problems.append(
                checks.not_converged(f"{solution.iterations:,} sweeps", solution.advice)
            )
        grid = settings.of_features(Tabular(self.bins, self.columns))
        assert isinstance(grid, dict)
        stored = grid | {
            "max_iterations": int(self.max_iterations),
            "cautious": bool(self.cautious),
        }
        record = checks.record_fit(data, found, problems, stored)
        return ValueIterationResult(found.model, record, data)

    def _solve(self, data: Transitions) -> Solved:
        limit = checked_count("max_iterations", self.max_iterations)
        cautious, data = checked_flag("cautious", self.cautious), balanced(data)
        features = Tabular(self.bins, self.columns)._build(data)
        process = EstimatedProcess(data, features.basis, checked_gamma(self.gamma))
        return solved(
            data, features, lambda _: process, lambda _: process.iterate(limit), cautious=cautious
        )
