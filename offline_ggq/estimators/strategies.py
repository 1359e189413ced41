"""Risk curves and mean outcomes under named strategies."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import (
    AssumptionWarning,
    DataWarning,
    EstimabilityWarning,
    FitWarning,
    InputError,
    checked_count,
    checked_level,
    unknown,
)
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.dynamics import check
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.paths import measures_of
from offline_ggq.dynamics.steps import steps_of
from offline_ggq.estimators.simulator import Simulator
from offline_ggq.estimators.simulator_result import SimulatorResult
from offline_ggq.evaluation.g_formula import GFormula
from offline_ggq.evaluation.strategies import (
    PRACTICE,
    Rules,
    checked_horizon,
    curve_rows,
    named,
    outcome_columns,
    outcome_names,
    rules_of,
)
from offline_ggq.inference.curve_scores import CurveScores
from offline_ggq.inference.curves import Curves
from offline_ggq.inference.small_samples import degrees_of_freedom
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.report.curve_plots import strategy_curves

_METHODS = ("g-formula", "doubly robust")
_FEWEST_RESAMPLES = 10


@dataclass(frozen=True, eq=False)
class StrategyComparison:
    """Curves under some strategies and under practice. `compare_strategies` makes it.

    Attributes:
        table: A row for each `strategy`, `outcome` and `step`, with the `estimate`, the `lower` and
            `upper` end of its interval, its `se`, whether it is `supported`, and if not the
            `reason`. The outcome "risk" is the share who have ended after that many steps. With
            several kinds of end, each also has a risk of its own. A column's mean is among those
            who have not ended.
        method: How the curves were estimated.
        level: The confidence level of the intervals.
        patients: How many were used.
        cross_fitted: The strategies that were learned again for each fold of patients.
        cautions: Reasons to doubt the numbers, each of which was also a warning.
        notes: How the table was taken, and each limit that was reached.
    """

    table: pd.DataFrame
    method: str
    level: float
    patients: int
    cross_fitted: tuple[str, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    _curves: dict[str, Curves] = field(init=False, repr=False)
    _freedom: float = field(init=False, repr=False)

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
        base, outcomes = self._curves[versus], [*self.table["outcome"].unique()]
        parts = [
            curve_rows(name, outcomes, compare(x, base, self.level, self._freedom), measure=measure)
            for name, x in self._curves.items()
            for measure, compare in (("difference", Curves.differences), ("ratio", Curves.ratios))
            if name != versus
        ]
        return pd.concat(parts or [self.table[:0].assign(measure="")], ignore_index=True)

    def plot(self) -> Figure:
        """Draw the curves.

        Returns:
            A matplotlib figure, with a panel for each outcome.
        """
        return strategy_curves(self.table)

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
) -> StrategyComparison:
    """Estimate the risk of an end, and the means of some columns, step by step under strategies.

    Each curve starts from the patients' first visits. Practice is always added.

    Args:
        data: The logged visits.
        strategies: A dict from names to strategies, or a list of them. A strategy is an action's
            label, a `Rule`, a fit, or anything else that `off_policy_value` takes as a policy.
        horizon: The number of steps.
        outcomes: State columns whose means are wanted. A column of labels gives each one's share.
        method: `"g-formula"` follows patients in a learned simulator. `"doubly robust"` uses the
            orthogonal score, and no simulator. Its intervals are wider.
        simulator: A `Simulator` with your own models, for the g-formula. One that was fitted to
            other data lends only its settings.
        resamples: How many times the g-formula's models are fitted again, for the intervals. With
            0 there are no intervals, and the simulator is not checked.
        cross_fit: Whether to learn each fitted rule again for each fold. By default it is, if any
            of these patients taught it.
        folds: The number of groups that the patients are dealt into.
        level: The confidence level. Each interval is for one step alone.
        seed: Seeds every draw.

    Returns:
        The curves, with their differences, their ratios and a plot.

    Raises:
        InputError: If a strategy or an outcome is unknown, or the patients are too few.

    Warns:
        AssumptionWarning: If the simulator does not match held-out patients.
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
    horizon = checked_horizon(horizon)
    if 0 < checked_count("resamples", resamples, least=0) < _FEWEST_RESAMPLES:
        raise InputError(f"resamples must be 0, or at least {_FEWEST_RESAMPLES}; got {resamples}")
    log, level, rng = as_read(data), checked_level(level), np.random.default_rng(checked_seed(seed))
    policies = named(strategies, log.schema)
    measures = measures_of(log.schema, outcome_columns(outcomes, log.schema))
    doubts: list[FitWarning] = []
    learning = _learning(simulator, data) if method == "g-formula" else None
    steps = steps_of(log) if learning is None else learning.steps
    folds = checked_count("folds", folds, least=2)
    if len(steps.firsts) < 2 * folds or steps.units.max() + 1 < folds:
        needed = f"at least {2 * folds} patients, and {folds} of any clusters"
        raise InputError(f"{folds} folds need {needed}")
    fold_of = steps.data.decisions().folds(folds, rng)[steps.patients]
    support = DeferredSupport(steps.data.decisions()) if learning is None else learning.support
    common = support, [*measures.values()], horizon, fold_of
    freedom = degrees_of_freedom(steps.unit_weights)
    estimator: GFormula | CurveScores
    if learning is None:
        estimator = CurveScores(steps, *common, rng)
        notes = estimator.notes
        if simulator is not None:
            doubts.append(FitWarning("simulator was not used: doubly robust curves need none."))
    else:
        estimator, notes = GFormula(learning, *common, resamples, rng), learning.notes
        freedom = min(freedom, max(resamples - 1, 1))
        if resamples and check.has_enough_patients(steps):
            trials = check.cross_fitted(learning, rng)
            if objections := check.findings(steps, trials, horizon, 0, rng).objections:
                doubts.append(AssumptionWarning(check.verdict_of(objections)))
        else:
            without_intervals = "" if resamples else ", and there are no intervals"
            notes.append(f"The simulator was not checked{without_intervals}.")
    rules = {k: rules_of(x, log, steps, fold_of, cross_fit, rng) for k, x in policies.items()}
    curves = {}
    for name, strategy in (rules | {PRACTICE: Rules([])}).items():
        totals = estimator.totals(strategy.rules)
        totals.reasons[totals.reasons == ""] = strategy.reason
        curves[name] = Curves.of(totals, len(steps.kinds))
        doubts += [DataWarning(f"For {name!r}: {strategy.doubt}")] * bool(strategy.doubt)
        if reason := next(filter(None, curves[name].reasons.T.flat), ""):
            lost = f"The data cannot follow {name!r} all the way: {reason}."
            doubts.append(EstimabilityWarning(lost))
    if horizon > (longest := np.bincount(steps.patients).max()):
        notes.append(
            f"No patient was followed for over {longest} steps. Later ones rest on the assumption "
            "that the same dynamics go on."
        )
    names = outcome_names(steps.kinds, [*measures])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    tables = [curve_rows(k, names, x.columns(level, freedom)) for k, x in curves.items()]
    result = StrategyComparison(
        table=pd.concat(tables, ignore_index=True),
        method=method,
        level=level,
        patients=len(steps.firsts),
        cross_fitted=tuple(name for name, x in rules.items() if len(x.rules) > 1),
        cautions=tuple(map(str, doubts)),
        notes=tuple(notes),
    )
    vars(result).update(_curves=curves, _freedom=freedom)
    return result


def _learning(simulator: Any, data: Transitions) -> Learning:
    if isinstance(simulator, SimulatorResult):
        if simulator._learning is not None and simulator._source is as_read(data):
            return simulator._learning
        simulator = Simulator(**simulator._fitted.given)
    if not isinstance(simulator, Simulator | None):
        raise InputError(f"simulator must be a Simulator, fitted or not; got {simulator!r}")
    return (simulator or Simulator())._learning(data)


def _texts(rows: pd.DataFrame) -> pd.Series:
    def text(row: Any) -> str:
        interval = "" if np.isnan(row.lower) else f" ({row.lower:#.3g} to {row.upper:#.3g})"
        return f"{row.estimate:#.3g}{interval}" if row.supported else "unsupported"

    return pd.Series({row.strategy: text(row) for row in rows.itertuples()})
