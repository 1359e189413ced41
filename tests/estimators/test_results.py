import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import diabetes_env
import offline_ggq as ggq


def test_heartsteps_gives_the_published_effect(trial_table):
    data = ggq.read_visits(
        trial_table("heartsteps.csv"),
        id="user",
        time="decision.index.nogap",
        action="send",
        reward="jbsteps30.log",
        state=["jbsteps30pre.log"],
        available="avail",
    )
    for covariance, se in {"plain": 0.06521, "corrected": 0.06739}.items():
        fit = ggq.GGQ(0, features="`jbsteps30pre.log` + send", covariance=covariance).fit(data)
        effect = fit.contrast(pd.DataFrame({"jbsteps30pre.log": [3.0]}), True, False).iloc[0]
        assert [effect["estimate"], effect["se"]] == pytest.approx([0.13120, se], abs=5e-6)


@pytest.mark.parametrize("visits", [4, 12])
def test_corrected_errors_are_the_jackknife(visits):
    # With no interactions the greedy action stays put, and the jackknife is then exact.
    table = clinic(patients=40, visits=visits)
    table["y"] += 3 * (table["drug"] == "low")
    method = ggq.GGQ(0.6, features="x + z + drug", cautious=False)
    fit = method.fit(read(table, reference="none"))
    without = [method.fit(read(table[table["id"] != i], reference="none")) for i in range(40)]
    spread = np.sqrt(sum((other.params - fit.params) ** 2 for other in without))
    np.testing.assert_allclose(fit.std_errors, spread, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_redundant_features_are_named_and_the_rest_is_unharmed():
    data = read(clinic())
    with pytest.warns(ggq.EstimabilityWarning, match="2 of 5"):
        fit = ggq.GGQ(0.5, features="x + I(2 * x) + drug").fit(data)
    plain = ggq.GGQ(0.5, features="x + drug").fit(data)
    assert fit.not_estimable == ["x", "I(2 * x)"]
    assert fit.std_errors[fit.not_estimable].isna().all()
    assert "Not estimable" in fit.summary()
    np.testing.assert_allclose(fit.q_values(clinic()), plain.q_values(clinic()))
    np.testing.assert_allclose(
        fit.std_errors.filter(like="drug"), plain.std_errors.filter(like="drug")
    )


@pytest.mark.parametrize("features", ["auto", "x + drug"])
def test_an_action_that_nobody_took_is_never_recommended(features):
    table = clinic().assign(allowed_surgery=True).eval("y = y - 100")
    with pytest.warns(ggq.EstimabilityWarning, match="surgery"):
        fit = ggq.GGQ(0.5, features=features).fit(read(table))
    assert "surgery" not in set(fit.recommend(table)["action"])
    assert fit.contrast(table, "surgery", "none")["estimate"].isna().all()


def test_thin_or_distant_states_get_a_reason_and_no_interval(auto_fit, free_states):
    assert auto_fit.contrast(free_states, "augment", "continue")["supported"].all()
    for change, reason in [
        ({"nat": 0}, "at this nat"),
        ({"a1c": 12}, "a1c lies outside"),
        ({"allowed_augment": False}, "not feasible"),
    ]:
        contrast = auto_fit.contrast(free_states.assign(**change), "augment", "continue")
        assert not contrast["supported"].any()
        assert contrast[["se", "lower", "upper"]].isna().all(axis=None)
        assert contrast["reason"].str.contains(reason).all()


def test_recommend_keeps_the_index_and_obeys_the_feasible_set(auto_fit, free_states):
    frame = free_states.assign(allowed_augment=[0, 1, 1], allowed_continue=[1, 0, 1])
    advice = auto_fit.recommend(frame.set_axis(["c", "a", "c"]))
    assert advice.index.tolist() == ["c", "a", "c"]
    assert advice["action"].tolist()[:2] == ["continue", "augment"]
    assert auto_fit.recommend(frame.iloc[:0]).empty


def test_a_blank_state_is_an_error_unless_skipped(auto_fit, free_states):
    free_states.loc[1, "bp"] = np.nan
    with pytest.raises(ggq.InputError, match="column 'bp', row 1"):
        auto_fit.recommend(free_states)
    assert auto_fit.recommend(free_states, skip_missing=True)["action"].isna().tolist() == [0, 1, 0]


def test_predict_serves_one_observation_or_a_batch(auto_fit, free_states):
    rows = free_states.to_numpy(np.float32)
    actions, state = auto_fit.predict(rows)
    assert state is None
    assert actions.tolist() == (auto_fit.recommend(free_states)["action"] == "augment").tolist()
    assert auto_fit.predict(rows[0], action_masks=[1, 0])[0].tolist() == 0
    assert auto_fit.predict(rows[:1], action_masks=[[0, 1]])[0].tolist() == [1]
    with pytest.raises(ggq.InputError, match="must hold 'nat'"):
        auto_fit.predict(rows[:, :4])


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_a_table_in_another_order_is_scored_by_name(cohort):
    table = cohort.to_visits().iloc[:, ::-1]
    roles = {name: name for name in ("action", "reward", "terminal")}
    data = ggq.read_visits(table, id="patient", time="visit", state=["a1c", "nat"], **roles)
    assert data.action_labels == ("augment", "continue")
    method = ggq.ValueIteration(0.6, columns=["nat", "a1c"], cautious=False)
    env = gym.make("Diabetes-v0")
    values = [diabetes_env.exact_value(env, method.fit(x), 0.6) for x in (data, cohort)]
    assert values[0] == pytest.approx(values[1])


def test_the_summary_fits_a_screen_and_lists_only_coefficients_that_mean_something(auto_fit):
    assert "estimate" not in auto_fit.summary(full=True)
    table = clinic(patients=200)
    assert "drug[T.low]" in ggq.GGQ(0, features="x + drug").fit(read(table)).summary()
    long = ggq.GGQ(0, features="drug * site * (x + z + x:z)").fit(read(table))
    assert len(long.summary().splitlines()) <= 40 < len(long.summary(full=True).splitlines())
    assert "full=True" in long.summary()
    assert all(name in long.summary(full=True) for name in long.params.index)
