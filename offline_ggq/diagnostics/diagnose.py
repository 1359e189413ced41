"""Checks on the assumptions behind a fit, each with what to do if it fails.

Those of its advice are here: support, ties, and how much it depends on the discount. Support is
positivity, or overlap: whether similar patients took each action.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed, count_patients, group
from offline_ggq.base.errors import InputError, checked_gamma
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import counted, one_blas_thread
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_SAMPLED, MOST_UNSUPPORTED
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.assumptions import assumption_checks
from offline_ggq.diagnostics.check import Check, not_run
from offline_ggq.diagnostics.residuals import bellman_residuals, specification_check
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, Advice, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import fit_of, refitted, visits_of

# A longer table of overlap would not be read.
_MOST_STRATA = 40
# A larger share of ties asks for a look. Set by judgement.
_MANY_TIES = 0.5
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
    sample = visits_of(inner, data).sample(MOST_SAMPLED)
    advice = advise(inner, sample.current[sample.current.has_choice], 0.95)
    return run_checks(inner, sample, discounts, seed, advice)


def run_checks(
    fit: FittedModel,
    data: Trajectories,
    discounts: Sequence[float] | None,
    seed: Seed,
    advice: Advice,
) -> Diagnostics:
    """`advice` is the fit's, at each of the transitions with a choice."""
    if discounts is None:
        discounts = [round(max(2 * fit.gamma - 1, 0), 6), round((1 + fit.gamma) / 2, 6)]
        discounts = [0.9] if fit.gamma == 1 else discounts
    others = sorted({*map(checked_gamma, discounts)} - {fit.gamma})
    residuals = bellman_residuals(fit.q_function, data)
    assumptions = assumption_checks(data, residuals, fit.gamma, ahead=fit.gamma > 0)
    checks = {
        "overlap": _positivity_check(data, advice),
        "ties": _ties_check(advice),
        "residuals": specification_check(data, residuals),
        "time": assumptions.pop("time"),
        "markov": assumptions.pop("markov"),
        "discount": _discount_check(fit, data, advice, others, seed),
    }
    return Diagnostics(checks | assumptions)


def _positivity_check(data: Trajectories, advice: Advice) -> Check:
    free, schema = data.current.has_choice, data.schema
    if not free.any():
        return not_run("Overlap", "No visit had a choice of actions.")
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
    share = np.mean(advice.verdict == UNSUPPORTED)
    passed = bool(share <= MOST_UNSUPPORTED)
    finding = f"{share:.1%} of the visits with a choice lack the data to compare their actions."
    remedy = "Keep to usual practice wherever the verdict is unsupported."
    if not passed:
        remedy = "Merge rare actions, mark as infeasible those never considered, or add patients."
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(schema.actions))
    return Check("Overlap", passed, finding, remedy, table)


def _ties_check(advice: Advice) -> Check:
    if not len(advice.verdict):
        return not_run("Near ties", "No visit had a choice of actions.")
    shares = {kind: np.mean(advice.verdict == kind) for kind in (CLEAR, CLOSE, UNSUPPORTED)}
    passed = bool(shares[CLOSE] <= _MANY_TIES)
    finding = f"{shares[CLOSE]:.0%} of the visits with a choice are too close to call."
    remedy = "In those, let cost, side effects and preference decide."
    if not passed:
        remedy = "Judge the rule by its overall gain, and fall back to practice where it is unsure."
    return Check("Near ties", passed, finding, remedy, pd.Series(shares).to_frame("share"))


def _discount_check(
    fit: FittedModel, data: Trajectories, advice: Advice, others: list[float], seed: Seed
) -> Check:
    states, rows, failures = data.current[data.current.has_choice], {}, ""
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
