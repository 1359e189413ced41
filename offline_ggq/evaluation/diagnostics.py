"""Checks on the assumptions behind a fit, each with what to do if it fails."""

import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, Seed, binned, count_patients, group
from offline_ggq.base.errors import InputError, checked_gamma, listing
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.progress import counted
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.evaluation.history import lags_to_add
from offline_ggq.evaluation.markov import markov_p_values
from offline_ggq.evaluation.protocols import Fit, fit_of
from offline_ggq.evaluation.residuals import mean_by_bin, targets_and_values
from offline_ggq.features.choose import MOST_FOR_SELECTION
from offline_ggq.features.kinds import column_kinds
from offline_ggq.inference import advice as verdicts
from offline_ggq.inference.advice import Advice
from offline_ggq.inference.requirements import LEAST_PATIENTS
from offline_ggq.inference.support import MOST_UNSUPPORTED
from offline_ggq.nuisance.censoring import within

_SIGNIFICANT = 0.05
# A longer table of overlap would not be read.
_MOST_STRATA = 40
# The shares of choices that may be ties, and that may change with the discount, before a check asks
# for a look. Set by judgement.
_MANY_TIES = 0.5
_MANY_CHANGES = 0.2


@dataclass(frozen=True, eq=False)
class Check:
    """One diagnostic.

    Attributes:
        title: What was checked.
        passed: Whether the check found nothing amiss. It is None if the data do not allow it.
        finding: What was found, in a sentence.
        advice: What to do about it.
        table: The numbers behind the finding.
        p_value: That of the test, if the check is one.
        options: Arguments of `read_visits` that follow the advice, if there are any.
    """

    title: str
    passed: bool | None
    finding: str
    advice: str
    table: pd.DataFrame
    p_value: float | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        mark = {True: "ok", False: "LOOK", None: "not run"}[self.passed]
        text = f"{self.title} [{mark}]: {self.finding} {self.advice}"
        return textwrap.fill(text, 100, subsequent_indent="    ")


class Diagnostics(Mapping[str, Check]):
    """What `diagnose` returns: a `Check` under each of six names.

    They are `overlap`, `ties`, `residuals`, `time`, `markov` and `discount`.
    """

    def __init__(self, checks: dict[str, Check]) -> None:
        self._checks = checks

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))

    def _repr_html_(self) -> str:
        return fragment("evaluation/results.html", "checks", self)


@one_blas_thread()
def diagnose(
    fit: Any,
    data: Transitions | None = None,
    *,
    discounts: Sequence[float] | None = None,
    seed: Seed = 0,
) -> Diagnostics:
    """Check a fit's assumptions against its data, or a sample of 300,000 transitions.

    Args:
        fit: What `GGQ.fit` returned, or a loaded model.
        data: The visits that it was fitted to. Only a loaded model needs them.
        discounts: Those at which to fit again. By default, the ones that look half and twice as
            far ahead.
        seed: Seeds those fits, if the fit's own seed was not a number.

    Returns:
        The checks, by name.

    Raises:
        InputError: If the fit is not GGQ's, or if a loaded model is given no data.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> checks = ggq.diagnose(ggq.GGQ(0.6).fit(data), discounts=[])
        >>> checks["markov"].title
        'Markov state'
    """
    inner = fit_of(fit, "diagnose")
    return run_checks(inner, inner.own_data(data).sample(MOST_FOR_SELECTION), discounts, seed)


def run_checks(
    fit: Fit, data: Trajectories, discounts: Sequence[float] | None, seed: Seed
) -> Diagnostics:
    if discounts is None:
        discounts = [round(max(2 * fit.gamma - 1, 0), 6), round((1 + fit.gamma) / 2, 6)]
        discounts = [0.9] if fit.gamma == 1 else discounts
    others = sorted({*map(checked_gamma, discounts)} - {fit.gamma})
    advice = fit.advise(data.current[data.current.has_choice], 0.95)
    residuals = np.subtract(*targets_and_values(fit.model, data))
    # Residuals at the level of rounding error would show patterns that mean nothing.
    residuals[np.abs(residuals) < 1e-6 * np.abs(data.rewards).max()] = 0
    owners = data.visits.patient
    numbers = np.arange(len(owners)) - np.searchsorted(owners, owners) + 1.0
    if data.uncut is not None:
        numbers = np.unique(data.visits.time, return_inverse=True)[1] + 1.0
    # Rows are lost more at some visits than at others, above all at the last.
    periods = binned(numbers)
    timely = within(data, periods).weights
    over_time = _profile(data, residuals, timely, numbers[data.origins], periods[data.origins])
    return Diagnostics(
        {
            "overlap": _overlap(data, advice),
            "ties": _ties(advice),
            "residuals": _against_state(data, residuals),
            "time": _against_time(*over_time),
            "markov": _markov(fit, data, np.where(timely > 0, residuals * timely, np.nan)),
            "discount": _discount(fit, data, advice, others, seed),
        }
    )


def _overlap(data: Trajectories, advice: Advice) -> Check:
    free, schema = data.current.has_choice, data.schema
    if not free.any():
        return _not_run("Overlap", "No visit had a choice of actions.")
    values, patients, width = data.current.values[free], data.patients[free], len(schema.actions)
    discrete = [j for j in column_kinds(data).discrete if np.ptp(values[:, j])]
    joint = discrete and len(group(list(values[:, discrete].T))[0]) <= _MOST_STRATA
    rows = {}
    for columns in [[], *([discrete] if joint else [[j] for j in discrete])]:
        levels, codes = group([np.zeros(len(values)), *values[:, columns].T])
        sizes = count_patients(codes, patients, len(levels))
        # Small strata are pooled, so that the table names nothing that very few patients have.
        largest = np.argsort(-sizes, kind="stable")[:_MOST_STRATA]
        shown = np.sort(largest[(sizes[largest] >= LEAST_PATIENTS) | (not columns)])
        places = np.full(len(levels), len(shown))
        places[shown] = np.arange(len(shown))
        cells = places[codes] * width + data.actions[free]
        counts = count_patients(cells, patients, (len(shown) + 1) * width).reshape(-1, width)
        for level, row in zip(levels[shown, 1:], counts, strict=False):
            parts = zip(columns, level, strict=True)
            label = ", ".join(f"{data.state_names[j]}={schema.value_label(j, x)}" for j, x in parts)
            rows[label or "all"] = row
        if len(shown) < len(levels):
            rows[f"any other {', '.join(data.state_names[j] for j in columns)}"] = counts[-1]
    share = np.mean(advice.verdict == verdicts.UNSUPPORTED)
    passed = bool(share <= MOST_UNSUPPORTED)
    return Check(
        "Overlap",
        passed,
        f"{share:.1%} of the visits with a choice lack the data to compare their actions.",
        "Keep to usual practice wherever the verdict is unsupported."
        if passed
        else "Merge rare actions, mark as infeasible those never considered, or add patients.",
        pd.DataFrame.from_dict(rows, orient="index", columns=list(schema.actions)),
    )


def _ties(advice: Advice) -> Check:
    if not len(advice.verdict):
        return _not_run("Near ties", "No visit had a choice of actions.")
    kinds = [verdicts.CLEAR, verdicts.CLOSE, verdicts.UNSUPPORTED]
    shares = {kind: np.mean(advice.verdict == kind) for kind in kinds}
    passed = bool(shares[verdicts.CLOSE] <= _MANY_TIES)
    return Check(
        "Near ties",
        passed,
        f"{shares[verdicts.CLOSE]:.0%} of the visits with a choice are too close to call.",
        "In those, let cost, side effects and preference decide."
        if passed
        else "Judge the rule by its overall gain, and fall back to practice where it is unsure.",
        pd.Series(shares).to_frame("share"),
    )


def _profile(
    data: Trajectories,
    residuals: Floats,
    weights: Floats,
    values: Floats,
    bins: Ints,
    column: int | None = None,
) -> tuple[pd.DataFrame, float]:
    """The mean residual in each bin of some values, which may be those of a state column."""
    known = ~np.isnan(residuals) & (weights > 0)
    labelled = column is not None and data.state_names[column] in data.schema.levels
    codes = np.unique(bins[known], return_inverse=True)[1]
    table, p_value = mean_by_bin(residuals[known], weights[known], codes, data.patients[known])
    grouped = pd.Series(values[known]).groupby(codes)
    at: pd.Series = grouped.mean()
    if column is not None and labelled:
        names = grouped.first().map(lambda x: data.schema.value_label(column, x))
        at = names.where(grouped.nunique() == 1, "others")
    return table.assign(at=at)[["at", "visits", "mean", "se"]], p_value


def _against_state(data: Trajectories, residuals: Floats) -> Check:
    tables, p_values = {}, {}
    for j, name in enumerate(data.state_names):
        values = data.current.values[:, j]
        bins = binned(values, labelled=name in data.schema.levels)
        tables[name], p_values[name] = _profile(data, residuals, data.weights, values, bins, j)
    table = pd.concat(tables, names=["column", None]).droplevel(1)
    if table.empty:
        return _not_run("Residuals by state", f"It needs {LEAST_PATIENTS} patients.")
    p_value, suspects = _corrected(pd.Series(p_values))
    return Check(
        "Residuals by state",
        not suspects,
        f"The Bellman residuals show {'a pattern in ' + suspects if suspects else 'no pattern'} "
        f"({_p(p_value)}).",
        "Give those columns more flexible features." if suspects else "The features can stay.",
        table,
        p_value,
    )


def _against_time(table: pd.DataFrame, p_value: float) -> Check:
    if len(table) < 2:
        return _not_run("Residuals over time", "Too few patients have several visits.")
    passed = p_value >= _SIGNIFICANT
    return Check(
        "Residuals over time",
        passed,
        f"The Bellman residuals {'do not drift' if passed else 'drift'} with the number of the "
        f"visit ({_p(p_value)}).",
        "One rule can serve all visits."
        if passed
        else "Add time in care to the state, or drop the first visits as burn-in.",
        table,
        p_value,
    )


def _markov(fit: Fit, data: Trajectories, residuals: Floats) -> Check:
    p_values = markov_p_values(data, fit.basis, residuals)
    if p_values.empty:
        return _not_run("Markov state", "Too few patients have consecutive transitions.")
    p_value, suspects = _corrected(p_values)
    lags = lags_to_add(data, fit.basis, residuals, str(p_values.idxmin())) if suspects else {}
    flag = shlex.quote(",".join(f"{name}={count}" for name, count in lags.items()))
    return Check(
        "Markov state",
        not suspects,
        f"The previous visit adds {'information, in ' + suspects if suspects else 'nothing clear'} "
        f"({_p(p_value)}).",
        f"Add lagged columns to the state, with lags={lags} or --lags {flag}, and treat the "
        "intervals as too narrow until then."
        if suspects
        else "The state can stay, though a weak dependence could go unseen.",
        p_values.to_frame("p_value"),
        p_value,
        {"lags": lags} if lags else {},
    )


def _discount(
    fit: Fit, data: Trajectories, advice: Advice, others: list[float], seed: Seed
) -> Check:
    states, rows, failures = data.current[data.current.has_choice], {}, ""
    for gamma in counted(others if len(states) else [], "Other discounts"):
        try:
            learned = fit.learner(gamma, seed).learn(data)
        except InputError as error:
            failures += f" There is no fit at discount {gamma:g}: {error}."
            continue
        if learned.converged:
            changed = learned.policy.chances(states).argmax(axis=1) != advice.best
            rows[gamma] = changed.mean(), np.mean(changed & (advice.verdict == verdicts.CLEAR))
        else:
            failures += f" The fit at discount {gamma:g} did not converge."
    if not rows:
        return _not_run("Discount", "No fit at another discount was made." + failures)
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["changed", "changed though clear"]
    )
    passed = bool(table["changed"].max() <= _MANY_CHANGES)
    changes = " and ".join(f"{x[0]:.0%} at discount {gamma:g}" for gamma, x in rows.items())
    return Check(
        "Discount",
        passed,
        f"Of the choices, the rule changes {changes}.{failures}",
        "The exact discount matters little."
        if passed
        else "Choose the discount on clinical grounds, and report the rule at more than one.",
        table.rename_axis("discount"),
    )


def _corrected(p_values: pd.Series) -> tuple[float, str]:
    """Bonferroni's p-value for them all, and the names that stay significant."""
    adjusted = (p_values * len(p_values)).clip(upper=1).sort_values()
    return float(adjusted.iloc[0]), listing(adjusted.index[adjusted < _SIGNIFICANT])


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def _not_run(title: str, why: str) -> Check:
    return Check(title, None, why, "Treat this as unchecked.", pd.DataFrame())
