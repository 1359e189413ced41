"""Checks on the assumptions behind a fit, each with what to do if it fails.

Four are here. That of support asks whether similar patients took each action. Two count the choices
that are ties, and those that change with the discount. That of the features tests
E[δ | a bin of a state column] = 0, for the Bellman residual δ. The rest are in `assumptions`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base import settings
from offline_ggq.base.arrays import (
    Floats,
    Ints,
    Seed,
    binned,
    commonest,
    count_patients,
    group,
    ranked,
)
from offline_ggq.base.errors import InputError, checked_gamma, listing
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import counted, one_blas_thread
from offline_ggq.data.trajectories import Trajectories, column_kinds
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics import assumptions
from offline_ggq.diagnostics.assumptions import Check, mean_by_bin, not_run, p_text
from offline_ggq.diagnostics.residuals import Screening, bellman_residuals
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, Advice, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import fit_of, refitted, visits_of

# A longer table of overlap would not be read.
_MOST_STRATA = 40
# A larger share of changed choices asks for a look. Set by judgement.
_MANY_CHANGES = 0.2


class Diagnostics(Mapping[str, Check]):
    """What `diagnose` returns: a `Check` under each of ten names.

    They are `overlap`, `ties`, `residuals`, `time`, `markov`, `discount`, `calendar`, `lasting`,
    `dropout` and `steps`.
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
        return fragment("diagnostics/checks.html", "checks", self)

    def _remark(self, name: str, sentence: str) -> None:
        self._checks[name] = replace(self[name], finding=f"{self[name].finding} {sentence}")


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
    model = fit_of(fit, "diagnose")
    visits = visits_of(model, data)
    sample = visits.sample(settings.MOST_SAMPLED)
    advice = advise(model, sample.current[sample.current.has_choice], 0.95)
    checks = run_checks(model, sample, discounts, seed, advice)
    if len(sample) < len(visits):
        checks._remark("overlap", f"All checks use {len(sample):,} of {len(visits):,} transitions.")
    return checks


def run_checks(
    fit: FittedModel, data: Trajectories, gammas: Sequence[float] | None, seed: Seed, advice: Advice
) -> Diagnostics:
    """Every check. `advice` is the fit's, at each of the transitions with a choice."""
    if gammas is None:
        gammas = [round(max(2 * fit.gamma - 1, 0), 6), round((1 + fit.gamma) / 2, 6)]
        gammas = [0.9] if fit.gamma == 1 else gammas
    others = sorted({*map(checked_gamma, gammas)} - {fit.gamma})
    residuals = bellman_residuals(fit.q_function, data)
    screening = Screening(data, residuals)
    screened = assumptions.history_checks(screening, fit.gamma > 0)
    checks = {
        "overlap": _positivity_check(data, advice),
        "ties": _ties_check(advice),
        "residuals": _specification_check(data, residuals),
        "time": screened.pop("time"),
        "markov": screened.pop("markov"),
        "discount": _discount_check(fit, data, advice, others, seed),
        **screened,
        "dropout": assumptions.dropout_check(data),
        "steps": assumptions.steps_check(data, fit.gamma, residuals),
    }
    return _with_caps(Diagnostics(checks), screening)


def _with_caps(checks: Diagnostics, screening: Screening) -> Diagnostics:
    """Adds to the findings whatever a cap kept the screening from trying."""
    schema, check_of = screening.residuals.data.schema, {"visit": "time", "date": "calendar"}
    for name, count in Counter(check_of.get(x.kind, "markov") for x in screening.untried()).items():
        weaker = "1 weaker one was" if count == 1 else f"{count} weaker ones were"
        opening = "The present explained" if checks[name].passed else "The search stopped at"
        checks._remark(name, f"{opening} the strongest suspects, and {weaker} not tried.")
    labels = {**schema.levels, **{x.name: x.levels for x in schema.treatments}}
    most = settings.FEW_LABELS
    # One label needs no flag.
    many = [x for x in checks["markov"].table.index if len(labels.get(x, ())) > most + 1]
    if many:
        checks._remark("markov", f"The checks try at most {most} labels of {listing(many)}.")
    return checks


def _positivity_check(data: Trajectories, advice: Advice) -> Check:
    free, schema, names = data.current.has_choice, data.schema, data.state_names
    if not free.any():
        return not_run("Overlap", "No visit had a choice of actions.")
    values, patients, width = data.current.values[free], data.patients[free], len(schema.actions)
    discrete = [j for j in column_kinds(data).discrete if np.ptp(values[:, j])]
    joint = discrete and len(group(list(values[:, discrete].T))[0]) <= _MOST_STRATA
    rows = {"all": count_patients(data.actions[free], patients, width)}
    for columns in [discrete] if joint else [[j] for j in discrete]:
        levels, codes = group([*values[:, columns].T])
        # Small strata are pooled, so that the table names nothing that very few patients have.
        sizes = count_patients(codes, patients, len(levels))
        shown = commonest(sizes, settings.LEAST_PATIENTS, _MOST_STRATA)
        cells = pooled(codes, shown) * width + data.actions[free]
        counts = count_patients(cells, patients, (len(shown) + 1) * width).reshape(-1, width)
        for level, row in zip(levels[shown], counts, strict=False):
            parts = zip(columns, level, strict=True)
            rows[", ".join(f"{names[j]}={schema.value_label(j, x)}" for j, x in parts)] = row
        if len(shown) < len(levels):
            rows[f"any other {', '.join(names[j] for j in columns)}"] = counts[-1]
    share = np.mean(advice.verdict == UNSUPPORTED)
    passed = bool(share <= settings.MOST_UNSUPPORTED)
    finding = f"{share:.1%} of the visits with a choice lack the data to compare their actions."
    remedy = "Keep to usual practice wherever the verdict is unsupported."
    if not passed:
        remedy = "Merge rare actions, mark as infeasible those never considered, or add patients."
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(schema.actions))
    return Check("Overlap", passed, finding, remedy, table)


def _ties_check(advice: Advice) -> Check:
    """It asks for a look if the ties outnumber the other choices."""
    if not len(advice.verdict):
        return not_run("Near ties", "No visit had a choice of actions.")
    shares = {kind: np.mean(advice.verdict == kind) for kind in (CLEAR, CLOSE, UNSUPPORTED)}
    passed = bool(shares[CLOSE] <= np.mean(advice.verdict != CLOSE))
    finding = f"{shares[CLOSE]:.0%} of the visits with a choice are too close to call."
    remedy = "In those, let cost, side effects and preference decide."
    if not passed:
        remedy = "Judge the rule by its overall gain, and fall back to practice where it is unsure."
    return Check("Near ties", passed, finding, remedy, pd.Series(shares).to_frame("share"))


def _specification_check(data: Trajectories, residuals: Floats) -> Check:
    """If the features fit, the residuals have mean 0 all along each state column."""
    known, tables, p_values = ~np.isnan(residuals) & (data.weights > 0), {}, {}
    tested = residuals[known], data.weights[known], data.patients[known]
    for j, name in enumerate(data.state_names):
        values, labelled = data.current.values[:, j], name in data.schema.levels
        bins = ranked(binned(values, labelled=labelled)[known])[1]
        tables[name], p_values[name] = mean_by_bin(*tested, values[known], bins)
        if labelled:
            by_bin = pd.Series(values[known]).groupby(bins)
            labels = by_bin.first().map(partial(data.schema.value_label, j))
            labels[by_bin.nunique() > 1] = "others"
            tables[name]["at"] = labels[tables[name].index]
    table = pd.concat(tables, names=["column", None]).droplevel(1)
    if table.empty:
        return not_run("Residuals by state", f"It needs {settings.LEAST_PATIENTS} patients.")
    # With Bonferroni's allowance for the number of columns.
    adjusted = (pd.Series(p_values) * len(p_values)).clip(upper=1).sort_values()
    p_value = float(adjusted.iloc[0])
    suspects = listing(adjusted.index[adjusted < settings.SIGNIFICANT])
    pattern = f"a pattern in {suspects}" if suspects else "no pattern"
    finding = f"The Bellman residuals show {pattern} ({p_text(p_value)})."
    advice = "Give those columns more flexible features." if suspects else "The features can stay."
    return Check("Residuals by state", not suspects, finding, advice, table, p_value)


def _discount_check(
    fit: FittedModel, data: Trajectories, advice: Advice, others: list[float], seed: Seed
) -> Check:
    states, rows, failures = advice.choice.states, {}, ""
    for gamma in counted(others if len(states) else [], "Other discounts"):
        try:
            learned = refitted(fit, data, gamma, seed)
        except InputError as error:
            failures += f" There is no fit at discount {gamma:g}: {error}."
            continue
        if learned.converged:
            changed = learned.action_probabilities(states).argmax(axis=1) != advice.best
            rows[gamma] = changed.mean(), np.mean(changed & (advice.verdict == CLEAR))
        else:
            failures += f" The fit at discount {gamma:g} did not converge."
    if not rows:
        return not_run("Discount", "No fit at another discount was made." + failures)
    table = pd.DataFrame([*rows.values()], [*rows], ["changed", "changed though clear"])
    passed = bool(table["changed"].max() <= _MANY_CHANGES)
    changes = " and ".join(f"{x[0]:.0%} at discount {gamma:g}" for gamma, x in rows.items())
    finding = f"Of the choices, the rule changes {changes}.{failures}"
    remedy = "The exact discount matters little."
    if not passed:
        remedy = "Choose the discount on clinical grounds, and report the rule at more than one."
    return Check("Discount", passed, finding, remedy, table.rename_axis("discount"))


def pooled(codes: Ints, shown: Ints) -> Ints:
    """Each code's place among those that are `shown`. All the others share the next place."""
    return pd.Index(shown).get_indexer(pd.Index(codes)) % (len(shown) + 1)
