"""Studies of coverage, size and power over many cohorts, and what each must find."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from offline_ggq.base.errors import AssumptionWarning, FitWarning
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.reading.reader import read_visits
from validation import cohorts, faults
from validation.designs import site_coverage, two_stage_coverage
from validation.inference_checks import confounded_bounds, save_intervals
from validation.testbed.save import Save


class Limit(NamedTuple):
    """A figure, from a table with a row for each cohort, and the open range that must hold it."""

    title: str
    figure: Callable[[pd.DataFrame], Any]
    above: float = -np.inf
    below: float = np.inf

    def holds(self, value: float) -> bool:
        return self.above < value < self.below


class Study(NamedTuple):
    """What to do with each seed.

    Under `limits` any warning of a fit is an error, unless the study `allows_cautions`.
    """

    cohort: Callable[[int], Mapping[str, Any]]
    seeds: range
    limits: tuple[Limit, ...] = ()
    allows_cautions: bool = False

    def row(self, seed: int) -> Mapping[str, Any]:
        """One cohort's figures. It runs on one thread, so that times can be compared."""
        with warnings.catch_warnings(), threadpool_limits(1):
            if self.limits:
                warnings.simplefilter("error", FitWarning)
                warnings.simplefilter("error", RuntimeWarning)
            if self.allows_cautions:
                warnings.simplefilter("ignore", AssumptionWarning)
            return self.cohort(seed)


def _large_site(seed: int) -> dict[str, float]:
    table, data = cohorts.one_large_site(seed)
    estimates = {
        "average": GGQ(0).fit(data).average_contrast(table, 1, 0),
        "gain": off_policy_value(data, 1, 0, features="drug + x0").gain,
    }
    return {name: x.lower > 0 or x.upper < 0 for name, x in estimates.items()}


def _tied_gain(seed: int) -> dict[str, float]:
    learner = GGQ(0, features="tabular", cautious=False)
    gain = off_policy_value(cohorts.tied_actions(seed), learner, 0, features="tabular").gain
    return {"estimate": gain.estimate, "se": gain.se}


def _censored_contrast(seed: int) -> dict[str, float]:
    table = cohorts.inert(400, seed=seed)
    data = read_visits(
        table, id="id", time="t", action="drug", reward="1 - died", terminal="died", state="x"
    )
    contrast = GGQ(0.8, features="drug").fit(data).contrast({"x": [0]}, 1, 0)
    return {name: contrast[name].item() for name in ("estimate", "se")}


def _three_drugs(seed: int, patients: int, **options: Any) -> Any:
    table, state = cohorts.three_drugs(seed, patients), ["x", "z", "site"]
    return read_visits(table, id="id", time="t", action="drug", reward="y", state=state, **options)


def _parameters(seed: int) -> dict[str, float]:
    fit = GGQ(0.7, features="z + x * drug").fit(_three_drugs(seed, 100, reference="none"))
    both = pd.concat([fit.params.add_prefix("estimate "), fit.std_errors.add_prefix("error ")])
    return {str(name): value for name, value in both.items()}


def _error_ratios(table: pd.DataFrame) -> Any:
    errors, estimates = (table.filter(like=name).to_numpy() for name in ("error ", "estimate "))
    return errors.mean(axis=0) / estimates.std(axis=0)


def _sound_cohort(seed: int) -> dict[str, float]:
    fit = GGQ(0.5, features="x * drug + z + site").fit(_three_drugs(seed, 150))
    return {"cautioned": bool(fit.cautions)}


def _lagged_frailty(seed: int) -> dict[str, float]:
    options: dict[str, Any] = faults.ROLES | {"lags": {"a": 3, "reward": 3}}
    features = "x + a + " + " + ".join(f"a_lag{k} + reward_lag{k}" for k in (1, 2, 3))
    fit = GGQ(0.6, features=features).fit(read_visits(faults.frailty(seed), **options))
    return {"named": "lasting" in fit.cautions}


def _mean(column: str, above: float = -np.inf, below: float = np.inf) -> Limit:
    return Limit(column, lambda t: t[column].mean(), above, below)


def _count(column: str, least: float = -np.inf, most: float = np.inf) -> Limit:
    return Limit(f"cohorts: {column}", lambda t: t[column].sum(), least - 0.5, most + 0.5)


# A share that may equal its threshold has a limit just short of it.
_AT_LEAST_80 = 0.8 - 1e-9

STUDIES = {
    "parameters": Study(
        _parameters,
        range(150),
        (
            Limit("least error over spread", lambda t: _error_ratios(t).min(), above=0.8),
            Limit("greatest error over spread", lambda t: _error_ratios(t).max(), below=1.2),
        ),
        allows_cautions=True,
    ),
    "sites": Study(
        site_coverage,
        range(5000, 5030),
        (
            _mean("contrast, by site", above=0.85),
            _mean("gain, by site", above=0.85),
            _mean("contrast, by patient", below=0.85),
            _mean("gain, by patient", below=0.85),
        ),
        allows_cautions=True,
    ),
    "large-site": Study(
        _large_site,
        range(10),
        (Limit("intervals that miss", lambda t: t.to_numpy().sum(), below=2.5),),
    ),
    "two-stages": Study(
        two_stage_coverage,
        range(5000, 5008),
        (Limit("coverage", lambda t: t.to_numpy().mean(), above=0.85),),
    ),
    "long-record": Study(
        partial(save_intervals, problem=Save(1, 750)),
        range(5000, 5010),
        (
            _mean("doubly robust: coverage", above=_AT_LEAST_80),
            _mean("contrast coverage", above=_AT_LEAST_80),
            _mean("doubly robust: length", below=0.6),
            _mean("contrasts supported", above=0.85),
        ),
    ),
    # The gain is 0. Without the variance between folds the ratio is 0.72.
    "tied-actions": Study(
        _tied_gain,
        range(100),
        (
            Limit(
                "claimed error over real",
                lambda t: np.sqrt((t["se"] ** 2).mean() / (t["estimate"] ** 2).mean()),
                0.85,
                1.25,
            ),
        ),
    ),
    "censoring": Study(
        _censored_contrast,
        range(60),
        (
            Limit(
                "bias in its errors", lambda t: t["estimate"].mean() / t["estimate"].sem(), -3, 3
            ),
            Limit("error over spread", lambda t: t["se"].mean() / t["estimate"].std(), 0.75, 1.25),
        ),
    ),
    "confounding": Study(
        confounded_bounds,
        range(5000, 5004),
        (
            _count("bounds hold", least=4),
            _count("ordinary interval holds", most=0),
            _mean("tipping point", 1.6, 2),
        ),
    ),
    "false-cautions": Study(
        _sound_cohort, range(30), (_count("cautioned", most=1),), allows_cautions=True
    ),
    "lagged-frailty": Study(
        _lagged_frailty, range(20), (_count("named", least=16),), allows_cautions=True
    ),
}
