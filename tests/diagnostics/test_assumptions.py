"""Each broken assumption is named, its advice helps, and sound data get no caution."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from clinics import clinic
from clinics import read as read_clinic
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.diagnostics.assumptions import one_for_each_cause
from validation import faults

FORMULA = "x + a"


def read(table, **changes):
    return ggq.read_visits(table, **faults.ROLES | changes)


def cautioned(table, gamma, check, features=FORMULA, **changes):
    """The fit, which must warn of that check alone, and the check itself."""
    data = read(table, **changes)
    with pytest.warns(ggq.AssumptionWarning) as caught:
        fit = ggq.GGQ(gamma, features=features).fit(data)
    assert list(fit.cautions) == [check]
    assert [str(x.message) for x in caught] == [fit.cautions[check]]
    assert caught[0].filename == __file__
    found = ggq.diagnose(fit, discounts=[])[check]
    assert (found.passed, found.caution) == (False, fit.cautions[check])
    return fit, found


def effect(fit, data):
    return fit.average_contrast(data.to_visits().dropna(subset=data.state_names), 1, 0)


@pytest.mark.parametrize("gamma", [0, 0.6])
@pytest.mark.parametrize("sign", [1, -1])
def test_calendar_drift_is_named_with_its_direction_and_the_date_mends_it(gamma, sign):
    table = faults.calendar_drift(0).eval(f"r = {sign} * r")
    fit, check = cautioned(table, gamma, "calendar")
    assert sign * fit.average_contrast(table, 1, 0).estimate > 0.2
    assert f"a = 1 may look {'better' if sign > 0 else 'worse'} than it is" in check.caution
    mended = ggq.GGQ(gamma, features="x + a + t").fit(read(table, **check.options))
    found = mended.average_contrast(table, 1, 0)
    assert found.lower < 0 < found.upper


def test_a_date_in_the_state_is_read_alike_from_text(tmp_path):
    table = faults.calendar_drift(0)
    table.to_csv(tmp_path / "visits.csv", index=False, date_format="%d/%m/%Y")
    data = read(tmp_path / "visits.csv", state=["x", "t"])
    days = (table["t"] - pd.Timestamp("1970-01-01")).dt.days
    assert sorted(data.to_visits()["t"]) == sorted(days)
    ggq.GGQ(0.5, features="x + a + t").fit(data).save(tmp_path / "model.json")
    fit = ggq.load(tmp_path / "model.json")
    answers = [fit.q_values({"x": 0, "t": x}) for x in ("2015-03-01", pd.Timestamp("2015-03-01"))]
    assert answers[0].equals(answers[1])
    assert answers[0].equals(fit.q_values({"x": 0, "t": 16495}))


def test_drift_that_cannot_confound_is_no_caution_at_discount_0():
    table = faults.calendar_drift(0)
    table["a"] = np.random.default_rng(1).integers(2, size=len(table))
    fit = ggq.GGQ(0, features=FORMULA).fit(read(table))
    assert ggq.diagnose(fit, discounts=[])["calendar"].passed is False
    assert "may look" not in cautioned(table, 0.5, "calendar")[1].caution


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_a_delayed_harm_is_named_and_its_lags_give_the_true_contrast(delay):
    table = faults.delayed_harm(1, patients=1000, visits=12, delay=delay)
    _, check = cautioned(table, 0.9, "markov")
    assert check.options == {"lags": {"a": delay}}
    assert "so it may look better than it is" in check.caution
    data = read(table, **check.options)
    terms = " + ".join(f"a_lag{k + 1}" for k in range(delay))
    found = effect(ggq.GGQ(0.9, features=f"{FORMULA} + {terms}").fit(data), data)
    assert found.estimate == pytest.approx(0.2 - 0.5 * 0.9**delay, abs=3 * found.se)
    assert found.se < 0.07


@pytest.mark.parametrize("sites", [4, 200])
def test_with_clusters_a_fault_is_still_seen(sites):
    table = faults.delayed_harm(0).eval(f"site = id % {sites}")
    assert cautioned(table, 0.9, "markov", cluster="site")[1].options == {"lags": {"a": 2}}


def test_the_levels_of_a_few_declared_sites_are_no_caution():
    table = clinic(patients=400).eval("clinic = id % 10\ny = y + clinic / 3")
    assert not ggq.GGQ(0.5, features="z + drug").fit(read_clinic(table, cluster="clinic")).cautions


def test_a_delayed_harm_does_not_bear_on_the_effect_at_once():
    fit = ggq.GGQ(0, features=FORMULA).fit(read(faults.delayed_harm(0)))
    assert ggq.diagnose(fit, discounts=[])["markov"].passed is False
    assert not fit.cautions


def test_history_that_only_changes_the_effect_is_named():
    table = faults.delayed_harm(0, delay=1)
    earlier = table.groupby("id")["x"].shift().fillna(0)
    table["r"] = (table["a"] - 0.5) * earlier + np.random.default_rng(1).normal(size=len(table))
    assert cautioned(table, 0.5, "markov")[1].options == {"lags": {"x": 1}}


def test_a_delayed_effect_of_a_habit_is_not_taken_for_a_lasting_difference():
    table, rng = faults.delayed_harm(0, patients=800), np.random.default_rng(1)
    table["a"] = pd.Series(rng.random(len(table)) < 0.2).cumsum() % 2
    table["r"] = rng.normal(size=len(table)) - 0.6 * table["a"].shift(fill_value=0)
    assert cautioned(table, 0.5, "markov")[1].options == {"lags": {"a": 1}}
    # The effect at once is confounded by the previous dose.
    assert "a = 1 may look worse than it is" in cautioned(table, 0, "markov")[1].caution


def test_in_very_short_records_a_frailty_is_still_not_taken_for_a_lag():
    for seed in range(3):
        cautioned(faults.frailty(seed, patients=3000, visits=3), 0.6, "lasting")


@pytest.mark.parametrize("gamma", [0, 0.6])
def test_a_lasting_frailty_is_named_and_gets_no_advice_to_lag(gamma):
    table = faults.frailty(0)
    fit, check = cautioned(table, gamma, "lasting")
    assert "a = 1 may look worse than it is" in check.caution
    assert ggq.diagnose(fit, discounts=[])["markov"].options == {}
    # The slope within patients is that of a regression with a dummy for each.
    dummies = np.column_stack([table[["a", "x"]], pd.get_dummies(table["id"])]).astype(float)
    assert check.table["within"].item() == pytest.approx(
        np.linalg.lstsq(dummies, table["r"], rcond=None)[0][0], abs=1e-3
    )
    assert check.table["between"].item() < -0.6


def test_lags_do_not_silence_a_frailty():
    features = f"{FORMULA} + a_lag1 + reward_lag1"
    cautioned(faults.frailty(0), 0.6, "lasting", features, lags=["a", "reward"])
    features += " + a_lag2 + reward_lag2 + a_lag3 + reward_lag3"
    # The study "lagged-frailty" checks how often it is still seen behind three lags.
    with warnings.catch_warnings(action="ignore", category=ggq.AssumptionWarning):
        cohorts = (read(faults.frailty(seed), lags={"a": 3, "reward": 3}) for seed in range(5))
        fits = map(ggq.GGQ(0.6, features=features).fit, cohorts)
        assert sum("lasting" in fit.cautions for fit in fits) >= 4


def test_a_measure_of_the_frailty_ends_the_caution():
    rng, table = np.random.default_rng(0), faults.frailty(0)
    table["frail"] = rng.normal(size=400)[table["id"]]
    table["a"] = (rng.logistic(size=len(table)) < table["frail"]) * 1
    table["r"] = rng.normal(size=len(table)) - 0.4 * table["frail"]
    cautioned(table, 0.6, "lasting")
    assert not ggq.GGQ(0.6).fit(read(table, state=["x", "frail"])).cautions


def test_columns_that_never_change_and_clocks_are_never_lagged():
    rng, table = np.random.default_rng(0), faults.delayed_harm(0, patients=1000, visits=4)
    table["sex"], level = rng.integers(2, size=(2, 1000))[:, table["id"]]
    table["age"] = rng.uniform(40, 70, 1000)[table["id"]] + 5 * table["t"]
    table["x"] += 2 * level + table["t"] * table["sex"]
    with pytest.warns(ggq.AssumptionWarning):
        fit = ggq.GGQ(0.7).fit(read(table, state=["x", "sex", "age"], reward="next(x) < 1"))
    check = ggq.diagnose(fit, discounts=[])["markov"]
    assert list(check.options["lags"]) == ["x"]
    assert not {"sex", "age"} & {*check.table.index}


def test_an_earlier_recall_is_named_and_comparing_by_time_removes_most_of_it():
    table = faults.earlier_recall(0)
    fit, check = cautioned(table, 0.9, "steps", terminal="died")
    assert fit.average_contrast(table, 1, 0).lower > 0.1
    assert check.table["change"].item() == pytest.approx((60 - 105) / 82, abs=0.02)
    mended, check = cautioned(table, 0.9, "steps", terminal="died", **check.options)
    assert "fatal step" in check.caution
    found = mended.average_contrast(table, 1, 0)
    assert found.lower < 0 < found.upper


def test_discounting_alone_leaves_the_caution_on_steps():
    table = faults.earlier_recall(0)
    _, check = cautioned(table, 0.9, "steps", terminal="died", gaps="discount", interval=90)
    assert check.options == {"gaps": "time", "interval": 90}


def test_steps_that_follow_only_the_state_are_no_caution():
    rng, table = np.random.default_rng(0), faults.frailty(0, patients=1000)
    urgent = np.abs(table["x"] - 0.5) < 0.4
    table["a"], table["r"] = (rng.random(len(table)) < 0.2 + 0.6 * urgent) * 1, table["x"]
    table["t"] = (
        pd.Series(np.where(urgent, 70, 90)).shift(fill_value=0).groupby(table["id"]).cumsum()
    )
    table["r"] += rng.normal(size=len(table))
    fit = ggq.GGQ(0.5, features=FORMULA).fit(read(table))
    assert ggq.diagnose(fit, discounts=[])["steps"].passed


def test_a_poor_q_raises_no_alarm():
    """The past predicts the present, and the formula misses most of what the present does."""
    table = clinic(patients=1500)
    table["y"] += 2 * np.sin(2 * table["z"]) + 2 * (table["x"] > 0.5)
    fit = ggq.GGQ(0.5, features="drug").fit(read_clinic(table))
    checks = ggq.diagnose(fit, discounts=[])
    assert checks["residuals"].passed is False
    assert checks["markov"].passed
    assert checks["time"].passed


def test_a_deterministic_environment_raises_no_alarm():
    data = ggq.collect(gym.make("CartPole-v1"), patients=300, seed=2)
    assert ggq.GGQ(0.95, features="trees").fit(data).cautions == {}


def test_sound_cohorts_get_no_caution():
    # The study "false-cautions" checks how seldom they do.
    method = ggq.GGQ(0.5, features="x * drug + z + site")
    for seed in range(4):
        assert not method.fit(read_clinic(clinic(seed, patients=150))).cautions


@settings(max_examples=5)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_cautions_do_not_depend_on_units_or_on_the_order_of_rows(scale, shift, seed):
    table = faults.delayed_harm(0)
    other = table.assign(x=scale * table["x"] + shift, r=scale * table["r"] + shift)
    checks = [
        cautioned(x, 0.9, "markov")[1] for x in (table, other.sample(frac=1, random_state=seed))
    ]
    assert checks[0].caution == checks[1].caution


def test_a_caution_travels_with_the_fit_its_file_its_value_and_its_report(tmp_path):
    table = faults.frailty(0)
    fit, _ = cautioned(table, 0.6, "lasting")
    fit.save(tmp_path / "model.json")
    loaded, opening = ggq.load(tmp_path / "model.json"), "Patients differ lastingly"
    assert loaded.cautions == fit.cautions == fit.simplify().cautions
    assert loaded.summary().split("\n\n")[1].startswith(f"Caution:       {opening}")
    assert loaded.summary().count(opening) == loaded._repr_html_().count(opening) == 1
    assert "CAUTION: lasting" in repr(loaded)
    with pytest.warns(ggq.AssumptionWarning, match=opening) as caught:
        value = ggq.off_policy_value(read(table), 0, 0.6, features=FORMULA)
    assert caught[0].filename == __file__
    assert opening in repr(value)
    assert opening in value._repr_html_()
    assert opening in repr(ggq.sensitivity(read(table), 0, 0.6, features=FORMULA, strengths=[1]))
    fit.report(tmp_path / "report.html")
    headline = (tmp_path / "report.html").read_text("utf-8").split("<h2")[0]
    assert headline.count(opening) == 1


def test_one_cause_gets_one_caution_and_no_advice_that_another_contradicts():
    fit, value = {"markov": "Add lags.", "time": "first"}, {"lasting": "No lags.", "time": "second"}
    assert one_for_each_cause(fit, value | {"paths": "Use paths."}) == value | {"time": "first"}
