"""Few patients, given starts, and values that stay possible."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.data.follow_up import in_stretches
from offline_ggq.data.transitions import usable
from validation.inference_checks import save_intervals
from validation.testbed.problem import Sepsis
from validation.testbed.save import Save


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([0, 0.5]))
def test_stretches_hold_the_same_transitions(seed, patients, gamma):
    table = clinic(seed, patients, visits=70).sample(frac=0.9, random_state=seed)
    whole = usable(read(table.assign(y=table.y.mask(table.z > 1.5))), gamma)
    cut = in_stretches(whole)
    assert cut.totals.patients > 4 * patients
    assert cut.totals.incomplete == whole.totals.incomplete
    np.testing.assert_array_equal(cut.rewards, whole.rewards)
    np.testing.assert_array_equal(cut.following.values, whole.following.values)


def test_one_long_record_gives_intervals_that_cover():
    # The study "long-record" checks how often.
    found = save_intervals(5000, Save(1, 750))
    assert min(found["doubly robust: coverage"], found["contrast coverage"]) >= 0.8
    assert found["doubly robust: length"] < 0.6
    assert found["contrasts supported"] > 0.85


def test_a_few_long_records_are_called_identifiable(tmp_path):
    table = clinic(patients=3, visits=150)
    fit = ggq.GGQ(0.5).fit(read(table))
    assert "clustered by stretch of time" in fit.summary()
    assert (fit.recommend(table).verdict == "clear").mean() > 0.3
    fit.report(tmp_path / "r.html")
    assert "3 people, who could be recognised" in (tmp_path / "r.html").read_text()
    with pytest.warns(ggq.PrivacyWarning):
        fit.save(tmp_path / "m.json")
    assert ggq.load(tmp_path / "m.json").recommend(table).equals(fit.recommend(table))
    assert not ggq.GGQ(0.5).fit(read(table, cluster="id")).recommend(table).supported.any()


def test_the_value_is_for_the_given_states():
    # Without treatment z halves at each step and costs its size, and the east pays 0.5.
    data, states = (
        read(clinic(patients=600)),
        pd.DataFrame({"x": 0.0, "z": [-1.5, -0.5], "site": "east"}),
    )
    value = ggq.off_policy_value(data, "none", 0.5, start=states, method="linear")
    assert value.policy.estimate == pytest.approx(1 / 0.75 + 1, abs=3 * value.policy.se)
    assert value.start == "given"
    assert 100 < value.effective_sample_size < len(data) / 2
    assert not ggq.off_policy_value(data, "none", 0.5, start=states.assign(z=50)).policy.supported


@pytest.mark.parametrize("gamma", [0.9, 0.99])
def test_values_stay_within_what_the_rewards_allow(gamma):
    table = ggq.off_policy_value(Sepsis(300).cohort(0), (1, 1, 1), gamma).table
    numbers = table.drop("gain", level=1)[["estimate", "lower", "upper"]]
    assert not (numbers.abs() > 1).any(axis=None)
    assert numbers.notna().any(axis=None)


def test_no_number_is_printed_without_support():
    data = read(clinic().assign(drug=lambda t: t.drug.mask((t.drug == "low") & (t.id > 2), "none")))
    value = ggq.off_policy_value(data, "low", 0.5)
    assert "gain             unsupported" in repr(value)
    assert np.isnan(value.gain.estimate)


@pytest.mark.parametrize(
    ("memory", "lags"),
    [(lambda t: t.x.shift(2), {"x": 2}), (lambda t: t.drug.shift() == "high", {"drug": 1})],
)
@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_the_markov_check_names_the_lags_that_mend_it(memory, lags):
    table = clinic(patients=300, visits=10)
    table["y"] += 2 * memory(table).fillna(0) * (table.t > 1)
    check = ggq.diagnose(ggq.GGQ(0.3).fit(read(table, burn_in=2)), discounts=[])["markov"]
    assert check.options["lags"].items() >= lags.items()
    assert f"lags={check.options['lags']}" in check.advice
    mended = ggq.GGQ(0.3).fit(read(table, burn_in=2, **check.options))
    assert ggq.diagnose(mended, discounts=[])["markov"].p_value > 0.01


def test_the_reward_can_be_lagged_whatever_it_is_made_of():
    table = clinic()
    data = read(table, reward="y - next(z)", lags=["reward", "drug"])
    visits = data.to_visits()
    np.testing.assert_array_equal(visits.reward_lag1, visits.groupby("patient").reward.shift())
    fit = ggq.GGQ(0.5, features="reward_lag1 * drug").fit(data)
    assert fit.recommend(table).margin.equals(fit.recommend(visits).margin)
