"""Risk curves and mean outcomes under named strategies."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base import errors
from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import FitWarning, InputError, checked_count, checked_level, unknown
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.follow_up import follow_up_of
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.estimators.simulator import Simulator
from offline_ggq.estimators.simulator_result import SimulatorResult
from offline_ggq.evaluation import comparison
from offline_ggq.evaluation.comparison import PRACTICE, Comparison, Simulation, judged
from offline_ggq.inference.cross_fit import assigned
from offline_ggq.inference.curves import Curves
from offline_ggq.nuisance.models import checked_nuisance
from offline_ggq.report.figures import strategy_curves

_METHODS = ("g-formula", "doubly robust")
# Each resample fits every model again and keeps it. More would not move an interval by 1%.
_FEWEST_RESAMPLES, _MOST_RESAMPLES = 10, 10_000
_ONLY_FOR_THE_SCORE = (
    "propensity, regressor and min_propensity were not used. They serve method='doubly robust', "
    "and the g-formula takes your models as simulator."
)


@dataclass(frozen=True, eq=False)
class StrategyComparison:
    """Curves under some strategies and under practice. `compare_strategies` makes it.

    Attributes:
        table: A row for each `strategy`, `outcome` and `step`, with the `estimate`, the `lower` and
            `upper` end of its interval, its `se`, whether it is `supported`, and if not the
            `reason`. The outcome "risk" is the share who have ended after that many steps, other
            than by finishing as planned. With several kinds of end, each also has a risk of its
            own. A column's mean is among those who have not ended.
        method: How the curves were estimated.
        level: The confidence level of the intervals.
        patients: How many were used.
        cross_fitted: The strategies that were learned again for each fold of patients.
        cautions: Reasons to doubt the numbers, each of which was also a warning.
        notes: How the table was taken, and each limit that was reached.
        observed: The table's own curves, with the `outcome`, `step`, `estimate`, `lower`, `upper`
            and the number `at_risk`. A risk is Kaplan and Meier's, or with several kinds of end
            Aalen and Johansen's. A mean is that of the values that were measured after the step.
    """

    table: pd.DataFrame
    method: str
    level: float
    patients: int
    cross_fitted: tuple[str, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    observed: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    _curves: dict[str, Curves] = field(init=False, repr=False)

    def contrasts(self, versus: str = PRACTICE) -> pd.DataFrame:
        """Compare each strategy with one of them.

        Args:
            versus: The name of the strategy that the others are compared with.

        Returns:
            The columns of `table`, and a `measure`: the "difference" in each outcome, and the
                "ratio" of each risk. The intervals allow for what the two curves share.

        Raises:
            InputError: If there is no such strategy.
        """
        if versus not in self._curves:
            raise unknown("strategy", versus, self._curves)
        base, others = self._curves[versus], {k: x for k, x in self._curves.items() if k != versus}
        parts = [y for k, x in others.items() for y in x.contrasts(base, self.level, strategy=k)]
        return pd.concat(parts or [self.table[:0].assign(measure="")], ignore_index=True)

    def plot(self) -> Figure:
        """Draw the curves, beside the observed ones and their numbers at risk.

        Returns:
            A matplotlib figure, with a panel for each outcome.
        """
        return strategy_curves(self.table, self.observed)

    def __repr__(self) -> str:
        horizon, contrasts = self.table["step"].max(), self.contrasts()
        last, lines = self.table[self.table["step"] == horizon], []
        contrasts = contrasts[contrasts["step"] == horizon]
        for outcome, ends in last.groupby("outcome", sort=False):
            shown = {outcome: _texts(ends)}
            for measure, rows in contrasts[contrasts["outcome"] == outcome].groupby("measure"):
                shown[f"{measure} from {PRACTICE}".replace("ratio from", "ratio to")] = _texts(rows)
            lines.append(pd.DataFrame(shown, index=[*ends["strategy"]]).fillna("").to_string())
        heading = (
            f"After {horizon} steps ({self.method}, {self.patients:,} patients, "
            f"{100 * self.level:g}% intervals)"
        )
        remarks = [f"Caution: {x}" for x in self.cautions] + [f"Note: {x}" for x in self.notes]
        return "\n\n".join([heading, *lines, *(textwrap.fill(x, 100) for x in remarks)])


@one_blas_thread()
def compare_strategies(
    data: Transitions,
    strategies: Any,
    horizon: int,
    *,
    outcomes: Sequence[str] = (),
    method: Literal["g-formula", "doubly robust"] = "g-formula",
    simulator: Simulator | SimulatorResult | None = None,
    resamples: int = 50,
    cross_fit: bool | None = None,
    folds: int = 5,
    level: float = 0.95,
    seed: Seed = 0,
    propensity: Any = "auto",
    regressor: Any = "auto",
    min_propensity: float | None = None,
) -> StrategyComparison:
    """Estimate the risk of an end, and the means of some columns, step by step under strategies.

    Each curve starts from the patients' first visits, and its risk may change with the time since
    then. Practice is always added, and is checked against the table's own curves.

    Args:
        data: The logged visits.
        strategies: A dict from names to strategies, or a list of them. A strategy is an action's
            label, a `Rule`, a fit, or anything else that `off_policy_value` takes as a policy.
        horizon: The number of steps.
        outcomes: State columns whose means are wanted. A column of labels gives each one's share.
        method: `"g-formula"` follows patients in a learned simulator. `"doubly robust"` uses the
            orthogonal score, and no simulator.
        simulator: A `Simulator` with your own models, for the g-formula. One that was fitted
            lends only its settings.
        resamples: How many times the g-formula's models are fitted again, for the intervals, from
            10 to 10,000. With 0 there are no intervals, and the simulator is not checked.
        cross_fit: Whether to learn each fitted rule again for each fold. By default it is, if it
            was learned from any of these patients.
        folds: The number of groups that the patients are split into.
        level: The confidence level. Each interval is for one step alone.
        seed: Seeds every draw.
        propensity: As for `off_policy_value`, for the doubly robust curves.
        regressor: `"auto"`, or a scikit-learn regressor for those curves' hazards and
            later outcomes. A copy is fitted for each fold, action, outcome and step.
        min_propensity: As for `off_policy_value`, for the doubly robust curves.

    Returns:
        The curves, with their differences, their ratios and a plot.

    Raises:
        InputError: If a strategy or an outcome is unknown, or the patients are too few.

    Warns:
        AssumptionWarning: If a check of an assumption fails, or practice's curve does not match
            the table's own.
        EstimabilityWarning: If a strategy leads where the log has too little data.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=1000, burn_in=4, seed=0)
        >>> rule = ggq.Rule("'augment' if nat > 1 else 'continue'")
        >>> result = ggq.compare_strategies(data, {"late": rule}, horizon=3, resamples=10)
        >>> result.table["strategy"].unique().tolist(), len(result.table)
        (['late', 'practice'], 6)
    """
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    horizon = comparison.checked_horizon(horizon)
    if 0 < checked_count("resamples", resamples, 0, _MOST_RESAMPLES) < _FEWEST_RESAMPLES:
        raise InputError(f"resamples must be 0, or at least {_FEWEST_RESAMPLES}; got {resamples}")
    log, level, rng = as_read(data), checked_level(level), np.random.default_rng(checked_seed(seed))
    policies = comparison.named(strategies, log.schema)
    columns = comparison.outcome_columns(outcomes, log.schema)
    nuisance, follow_up = checked_nuisance(propensity, regressor, min_propensity), follow_up_of(log)
    simulation = _simulation(simulator, resamples) if method == "g-formula" else None
    decisions = follow_up.data.decisions()
    firsts = decisions.origins[follow_up.steps[decisions.origins] == 0]
    assignment = assigned(decisions, firsts, folds, rng)
    outside = [~np.isin(log.ids, decisions.ids[assignment == k]) for k in range(folds)]
    rules = {}
    for name, policy in policies.items():
        rules[name] = judged(policy, log, map(log.of_patients, outside), cross_fit, rng)
    compared = Comparison(follow_up, rules, columns, horizon, assignment, nuisance, rng, simulation)
    doubts: list[FitWarning] = [*map(errors.AssumptionWarning, compared.cautions.values())]
    doubts += [errors.DataWarning(f"For {k!r}: {x.doubt}") for k, x in rules.items() if x.doubt]
    stops = [f"The data cannot follow {k!r} all the way: {x}." for k, x in compared.stops().items()]
    doubts += map(errors.EstimabilityWarning, stops)
    if simulation is None and simulator is not None:
        doubts.append(FitWarning("simulator was not used: doubly robust curves need none."))
    elif simulation is not None and not nuisance.are_automatic:
        doubts.append(FitWarning(_ONLY_FOR_THE_SCORE))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    result = StrategyComparison(
        table=compared.table(level),
        method=method,
        level=level,
        patients=int(np.sum(assignment >= 0)),
        cross_fitted=tuple(name for name, x in rules.items() if len(x.policies) > 1),
        cautions=tuple(map(str, doubts)),
        notes=tuple(compared.notes),
        observed=compared.observed.table(level),
    )
    vars(result).update(_curves=compared.curves)
    return result


def _simulation(simulator: Any, resamples: int) -> Simulation:
    if isinstance(simulator, SimulatorResult):
        simulator = Simulator(**simulator._fitted.given)
    if not isinstance(simulator := simulator or Simulator(), Simulator):
        raise InputError(f"simulator must be a Simulator, fitted or not; got {simulator!r}")
    return Simulation(simulator._given(), resamples, checked_seed(simulator.seed))


def _texts(rows: pd.DataFrame) -> pd.Series:
    def text(row: Any) -> str:
        interval = "" if np.isnan(row.lower) else f" ({row.lower:#.3g} to {row.upper:#.3g})"
        return f"{row.estimate:#.3g}{interval}" if row.supported else "unsupported"

    return pd.Series({row.strategy: text(row) for row in rows.itertuples()})
