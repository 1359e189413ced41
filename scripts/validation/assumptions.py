"""One cohort's part in the studies of the checks: faults, false alarms, and whole paths."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import pandas as pd

import diabetes_env
from offline_ggq.base.errors import FitWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.assumptions import cautions_for
from offline_ggq.diagnostics.diagnose import diagnose
from offline_ggq.diagnostics.residuals import bellman_residuals
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.nuisance.censoring import dropout_in
from offline_ggq.policies.fits import visits_of
from offline_ggq.reading.reader import read_visits
from offline_ggq.simulation.rollouts import collect
from validation import faults
from validation.attrition import Attrition
from validation.faults import ROLES, HiddenType
from validation.testbed.catalogue import PROBLEMS
from validation.titration import Titration


class Fault(NamedTuple):
    """`check` should name it. `truth` is the drug's contrast."""

    table: Callable[[int], pd.DataFrame]
    check: str
    gamma: float
    truth: float = 0.0
    terminal: str | None = None


FAULTS = {
    "calendar drift": Fault(faults.calendar_drift, "calendar", 0.6),
    "harm 2 visits later": Fault(faults.delayed_harm, "markov", 0.9, 0.2 - 0.5 * 0.9**2),
    "harm 4 visits later": Fault(
        partial(faults.delayed_harm, delay=4), "markov", 0.9, 0.2 - 0.5 * 0.9**4
    ),
    "frailty": Fault(faults.frailty, "lasting", 0.6),
    "frailty, 4 visits": Fault(partial(faults.frailty, patients=800, visits=4), "lasting", 0.6),
    "half leave": Fault(faults.leaving, "dropout", 0.6),
    "all leave": Fault(partial(faults.leaving, chance=1), "dropout", 0.6),
    "earlier recall": Fault(faults.earlier_recall, "steps", 0.9, terminal="died"),
}
TRIALS = [
    HiddenType(),
    HiddenType(500, 3, share_of_a=0.3, cure=0.6),
    HiddenType(1000, 3, skew=0.7, records_propensities=False),
]


def _logged(
    env_id: str, patients: int, seed: int, burn_in: int = 0, **settings: Any
) -> Transitions:
    policy = diabetes_env.usual_care if env_id.startswith("Diabetes") else None
    env = gymnasium.make(env_id, **settings)
    return collect(env, policy, patients=patients, burn_in=burn_in, seed=seed)


# The last two are not quite Markov, since their observation omits which drugs were stopped.
OTHERS: dict[str, tuple[Callable[[int], Transitions], float]] = {
    "drug choice, 0.6": (partial(_logged, "DiabetesChoice-v0", 800), 0.6),
    "drug choice, 0.9": (partial(_logged, "DiabetesChoice-v0", 2000), 0.9),
    "CartPole": (partial(_logged, "CartPole-v1", 300), 0.95),
    "titration": (partial(Titration().cohort, 600), 0.6),
    "deaths and lost labs": (partial(Attrition("labs", dependent=True).cohort, 1500), 0.8),
    "diabetes, history=True": (partial(_logged, "Diabetes-v0", 2000, history=True), 0.6),
    "diabetes, default": (partial(_logged, "Diabetes-v0", 2000, burn_in=4), 0.6),
    "diabetes, side effects": (partial(_logged, "DiabetesSideEffects-v0", 2000, burn_in=4), 0.6),
}


def _fitted(table: pd.DataFrame, fault: Fault, **options: Any) -> tuple[Any, bool, float]:
    """The fit, whether its average contrast covers the truth, and the error of that."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        data: Any = read_visits(table, terminal=fault.terminal, **ROLES | options)
        fit = GGQ(fault.gamma).fit(data)
    average = fit.average_contrast(data.to_visits().dropna(subset=data.state_names), 1, 0)
    return fit, average.lower <= fault.truth <= average.upper, average.estimate - fault.truth


def faulty_cohort(seed: int, name: str) -> dict[str, float]:
    """Whether the fault is named, and what is left of it once the advice has been followed."""
    fault = FAULTS[name]
    fit, covers, error = _fitted(table := fault.table(seed), fault)
    scores = {"named": fault.check in fit.cautions, "covers": covers, "error": error}
    scores["another is named"] = bool(fit.cautions.keys() - {fault.check})
    checks = diagnose(fit, discounts=[]).values()
    if options := {k: x for check in checks for k, x in check.options.items()}:
        fit, covers, error = _fitted(table, fault, **options)
    return scores | {
        "after advice: covers": covers,
        "after advice: error": error,
        "after advice: caution": bool(fit.cautions),
        "after advice: covers, or caution": covers or bool(fit.cautions),
    }


def frailty_behind_lags(seed: int, lags: int) -> dict[str, float]:
    """The user adds lags, though nothing advised them."""
    fault = FAULTS["frailty"]
    fit, covers, _ = _fitted(fault.table(seed), fault, lags={"a": lags, "reward": lags})
    return {"named": "lasting" in fit.cautions, "caution": bool(fit.cautions), "covers": covers}


def sound_cohort(seed: int, name: str) -> dict[str, float]:
    """Whether a fit or a value gets any caution, and what the checks add to the fit's time."""
    cohort, gamma = OTHERS.get(name) or (PROBLEMS[name].cohort, PROBLEMS[name].gamma)
    data, clock = cohort(seed), [time.process_time()]
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = GGQ(gamma).fit(data, jobs=1)
        clock.append(time.process_time())
        model, sample = fit._fitted.q_function, visits_of(fit._fitted, None)
        cautions_for(sample, bellman_residuals(model, sample), gamma)
        dropout_in(sample)
        clock.append(time.process_time())
        # As given: the value is then too high, but its checks are the same and far quicker.
        value = off_policy_value(data, fit, gamma, cross_fit=False) if seed % 10 == 0 else None
    whole, checks = clock[1] - clock[0], clock[2] - clock[1]
    return {
        "fit has a caution": bool(fit.cautions),
        "value has a caution, in every tenth cohort": bool(value.cautions)
        if value
        else float("nan"),
        "favours what kills": any("what kills" in text for text in fit.warnings),
        "time added": checks / (whole - checks),
    }


def path_coverage(seed: int, trial: HiddenType) -> dict[str, float]:
    table = trial.table(seed)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        data: Any = read_visits(table, **trial.roles)
        value = off_policy_value(data, "A", 1, method="paths")
    estimate, plain = value.policy, faults.weighted_paths(table)
    default: Any = value.table.loc["doubly robust"].loc["policy"]
    return {
        "coverage": estimate.lower <= trial.truth <= estimate.upper,
        "error": estimate.estimate - trial.truth,
        "se": estimate.se,
        "se of plain weighting": float(plain.std() / len(plain) ** 0.5),
        "caution": bool(value.cautions),
        "default: coverage": default["lower"] <= trial.truth <= default["upper"],
        "default: disagreement is found": any("whole paths" in x for x in value.notes),
    }
