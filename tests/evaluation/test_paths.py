"""The sequential doubly robust estimator, against closed forms and plain weighting."""

import numpy as np
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from validation.faults import HiddenType, weighted_paths

TRIAL = HiddenType()


def trial_data(table, trial=TRIAL):
    return ggq.read_visits(table, **trial.roles)


@pytest.mark.parametrize("gamma", [1, 0.7])
def test_paths_are_right_with_a_hidden_type_and_no_less_precise_than_plain_weighting(gamma):
    table = TRIAL.table(0)
    value = ggq.off_policy_value(trial_data(table), "A", gamma, method="paths")
    found, plain = value.policy, weighted_paths(table, gamma)
    truth = 0.5 * 0.8 * sum((0.2 * gamma) ** k for k in range(4))
    assert found.lower < truth < found.upper
    assert found.estimate == pytest.approx(plain.mean(), abs=2 * plain.sem())
    assert found.se < plain.sem()
    returns = (gamma ** table["t"] * table["r"]).groupby(table["id"]).sum()
    assert value.gain.estimate == pytest.approx(found.estimate - value.practice.estimate)
    assert value.practice.estimate == pytest.approx(returns.mean(), abs=returns.sem())
    assert not value.cautions
    assert "higher than that from whole paths" in repr(value)


def test_the_weights_are_those_of_plain_inverse_probability_weighting():
    trial = HiddenType(600, 3, skew=0.7)
    table = trial.table(0)
    value = ggq.off_policy_value(trial_data(table, trial), "A", 0.9, method="paths")
    plain = (value.weights * table["r"].to_numpy()).groupby("id").sum()
    np.testing.assert_allclose(plain, weighted_paths(table, 0.9), atol=1e-9)


def test_the_default_says_that_whole_paths_disagree():
    with pytest.warns(ggq.AssumptionWarning):
        value = ggq.off_policy_value(trial_data(TRIAL.table(0)), "A", 1)
    assert value.policy.lower > 0.8
    assert "likely too high" in value.cautions["markov"]
    assert "paths" not in value.cautions
    assert "method='paths'" in value.cautions["markov"]
    assert "paths" not in value.table.index


def test_weights_that_leave_too_little_data_give_no_interval():
    data = read(clinic(patients=200, visits=20))
    value = ggq.off_policy_value(data, "low", 0.9, method="paths", features="x + z + drug")
    assert not value.policy.supported
    assert not value.gain.supported
    assert "too little data" in value.policy.reason
    assert value.table.loc["doubly robust", "supported"].all()


@pytest.mark.parametrize("start", ["first", "all"])
def test_with_a_markov_state_both_methods_agree_and_the_rest_beyond_follow_up_is_said(start):
    data = read(clinic(patients=1500, visits=3))
    value = ggq.off_policy_value(data, "low", 0.5, method="paths", start=start, features="smooth")
    default = value.table.loc["doubly robust"].loc["policy"]
    assert value.policy.estimate == pytest.approx(default["estimate"], abs=3 * value.policy.se)
    # Two steps are seen from the first visit, one from the second, and none from the third.
    beyond = 25 if start == "first" else (25 + 50 + 100) / 3
    assert float(value.notes[-1].split("% of the value")[0]) == pytest.approx(beyond, abs=2)


def test_at_discount_0_it_is_the_default():
    value = ggq.off_policy_value(read(clinic(patients=300)), "low", 0, method="paths")
    default = value.table.loc["doubly robust"].loc["gain"]
    assert value.gain.estimate == pytest.approx(default["estimate"], abs=0.2 * default["se"])


def test_fixed_starts_are_refused():
    table = clinic()
    with pytest.raises(ggq.InputError, match="cannot start from fixed states"):
        ggq.off_policy_value(read(table), "low", 0.5, method="paths", start=table[:5])
