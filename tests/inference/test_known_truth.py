"""Each guard of an interval, in a problem where the interval fails without it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import offline_ggq as ggq
from validation.attrition import Attrition
from validation.calibration import constant_effect
from validation.cohorts import one_step, tied_actions


def confounded(seed, known):
    """The drug adds 1. It goes to those with a large x², who do well anyway."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, 6000)
    chance = special.expit(x**2 - 1.3)
    drug = (rng.random(len(x)) < chance).astype(int)
    told = {"columns": {"p": chance}, "probability": "p", "probability_of": 1} if known else {}
    return one_step(rng, x, drug, drug + 2 * x**2, **told)


@pytest.mark.parametrize("known", [True, False], ids=["given chances", "estimated chances"])
def test_only_the_weights_can_rescue_a_wrong_q(known):
    values = ggq.off_policy_value(confounded(0, known), 1, 0, features="drug").table
    truth = 1 + 2 * 4 / 3
    robust, linear = values.loc["doubly robust", "policy"], values.loc["linear", "policy"]
    assert robust["lower"] < truth < robust["upper"] < truth + 0.3
    assert linear["lower"] > truth + 0.8


def test_intervals_allow_for_the_bias_of_shrinkage():
    # Each clinic has its own small effect, which shrinkage pulls toward the mean. With sampling
    # error alone the intervals cover 84%.
    clinics, covered = pd.DataFrame({"x": range(60)}), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = np.repeat(clinics["x"].to_numpy(), 50)
        drug, effects = rng.integers(2, size=len(x)), 0.25 * rng.normal(size=len(clinics))
        fit = ggq.GGQ(0).fit(one_step(rng, x, drug, drug * effects[x], categorical="x"))
        found = fit.contrast(clinics, 1, 0)
        covered += [*((found["lower"] < effects) & (effects < found["upper"]))[found["supported"]]]
    assert len(covered) > 600
    assert np.mean(covered) > 0.91


def test_a_constant_effect_of_four_standard_errors_is_mostly_clear():
    assert np.mean([constant_effect(seed, columns=3)["clear"] for seed in range(8)]) > 0.5


def test_the_error_of_a_learned_rules_gain_allows_for_folds_that_err_together():
    # The actions tie, so the folds' rules disagree. The study "tied-actions" checks the amount.
    learner, ratios = ggq.GGQ(0, features="tabular", cautious=False), []
    for seed in range(6):
        value = ggq.off_policy_value(tied_actions(seed), learner, 0, features="tabular")
        ratios.append(value.gain.se / value.gain_influence.sem())
    assert 1.15 < np.mean(ratios) < 1.7


def test_the_value_of_practice_counts_early_deaths_in_full():
    # Follow-up ends only at late visits. Weights that ignore this are 0.056 too high.
    model = Attrition("nothing")
    table = model.visits(30_000, 0)
    truth = model.values(0.8, table.groupby("patient")["lab"].first().to_numpy(), None).mean()
    found = ggq.off_policy_value(model.cohort(30_000, 0), 1, 0.8, features="lab * drug", folds=2)
    assert found.practice.estimate == pytest.approx(truth, abs=2 * found.practice.se)
