"""The learned simulator: its models, its environment, its check and its file."""

import json
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import diabetes_env
import offline_ggq as ggq
from offline_ggq.studies.cohorts import transitions_of
from validation.clinic import STATE, clinic, clinic_table
from validation.testbed.marker import Marker
from validation.testbed.problem import Sepsis

SAMPLES = Path(__file__).parents[1] / "samples"
MARKER = Marker(level=-3.5, push=(0, -0.2), patients=600, visits=8)


@pytest.fixture(scope="module")
def simulator():
    return ggq.Simulator().fit(clinic(0, 1500))


@pytest.fixture(scope="module")
def markers():
    return MARKER.cohort(0)


def simulated(simulator, policy=None, patients=4000):
    policy = simulator.practice if policy is None else policy
    return ggq.collect(simulator.env(), policy, patients=patients, seed=0).to_visits()


def changes(table, name):
    return table.groupby("patient")[name].diff().dropna()


def test_every_kind_of_column_keeps_its_form(simulator):
    ours, true = simulated(simulator), clinic_table(1, 10_000, dropout=False)
    late, true_late = ours[ours.visit == 6], true[true.visit == 6]
    assert (ours.groupby("patient")["sex"].nunique() == 1).all()
    assert (ours["flares"] % 1 == 0).all()
    assert ours["flares"].min() == 0
    assert ours["crp"].min() > 0
    ranks = ours.assign(rank=ours["stage"].map({"mild": 0, "moderate": 1, "severe": 2}))
    assert {*changes(ranks, "rank")} == {0, 1}
    assert (changes(ours, "weight") == 0).mean() == pytest.approx(0.706, abs=0.02)
    for name in ("a1c", "bp", "flares", "crp"):
        quantiles = [x[name].quantile([0.1, 0.5, 0.9]).to_numpy() for x in (late, true_late)]
        assert np.abs(np.subtract(*quantiles)).max() < 0.2 * true_late[name].std() + (
            name == "flares"
        )
    together = [np.corrcoef(changes(x, "a1c"), changes(x, "bp"))[0, 1] for x in (ours, true)]
    assert together[0] == pytest.approx(together[1], abs=0.04)
    assert ours["terminal"].sum() / 4000 == pytest.approx(
        (true["died"] | true["transplant"]).sum() / 10_000, abs=0.04
    )


def test_lags_clocks_sums_and_means_are_exact():
    table = MARKER.table(0)
    treated, by_patient = (table["action"] == "treat") * 1, table.groupby("patient")
    table["doses"] = treated.groupby(table["patient"]).cumsum() - treated
    table["mean"] = by_patient["marker"].cumsum() / (table["visit"] + 1)
    table["age"] = 50 + table["patient"] % 20 + table["visit"] / 4
    table["seen"] = table["visit"]
    roles = {"state": ["marker", "doses", "mean", "age", "seen"], "lags": ["marker", "action"]}
    fitted = ggq.Simulator().fit(transitions_of(table, action="action", terminal="died", **roles))
    with warnings.catch_warnings(action="ignore", category=ggq.EstimabilityWarning):
        ours = simulated(fitted, patients=200)
    before = ours.groupby("patient").shift().dropna(subset="marker")
    after = ours.loc[before.index]
    assert (after["marker_lag1"] == before["marker"]).all()
    assert (after["action_lag1"] == before["action"]).all()
    assert (after["doses"] - before["doses"] == (before["action"] == "treat")).all()
    assert np.allclose(after["age"] - before["age"], 0.25)
    expected = (before["mean"] * after["seen"] + after["marker"]) / (after["seen"] + 1)
    assert np.allclose(after["mean"], expected)


def test_feasible_sets_and_rewards_follow_their_thresholds(cohort):
    env = ggq.Simulator().fit(cohort).env()
    data = ggq.collect(env, diabetes_env.usual_care, patients=1000, seed=0)
    going = ~data.terminal
    nat, _, a1c = data.next_states[going, :3].T
    clear = (np.abs(a1c - 7) > 0.01) & (np.abs(a1c - 8) > 0.01)
    expected = np.column_stack([(a1c <= 8) | (nat == 4), (a1c >= 7) & (nat < 4)])
    assert (data.next_feasible[going] == expected)[clear].all()
    assert ((data.rewards[going] == 1) == (a1c < 7))[clear].all()
    assert {*data.rewards[~going]} == {-10}


def test_weights_count_as_copies_of_patients():
    table = MARKER.table(0)
    died = table.groupby("patient")["died"].transform("any").astype(bool)
    copied = pd.concat([table, table[died].assign(patient=lambda x: x["patient"] + 10_000)])
    roles = {"action": "action", "state": ["marker"], "terminal": "died"}
    logs = [
        transitions_of(table.assign(w=1 + died), weight="w", **roles),
        transitions_of(copied, **roles),
    ]
    fixed = ggq.Simulator(state={"marker": "marker + action"}, ending="marker", practice="marker")
    risks = [ggq.compare_strategies(x, [], 8, simulator=fixed, resamples=0).table for x in logs]
    assert risks[0]["estimate"].to_numpy() == pytest.approx(risks[1]["estimate"], abs=0.006)
    assert risks[0]["estimate"].iloc[-1] > 1.5 * died.groupby(table["patient"]).any().mean()


def test_the_environment_passes_both_checkers(simulator):
    from stable_baselines3.common.env_checker import check_env as sb3_check

    check_env(simulator.env().unwrapped, skip_render_check=True)
    sb3_check(simulator.env())


def test_maskable_ppo_trains_on_the_vector_form(cohort):
    from sb3_contrib import MaskablePPO

    env = ggq.to_sb3_env(ggq.Simulator().fit(cohort.subset(range(400))).env(8))
    with warnings.catch_warnings(action="ignore", category=ggq.EstimabilityWarning):
        agent = MaskablePPO("MlpPolicy", env, n_steps=16, batch_size=64, seed=0).learn(128)
    assert np.isfinite(diabetes_env.exact_value(gym.make("Diabetes-v0"), agent, 0.6))


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_a_list_of_seeds_gives_the_patients_of_single_environments(simulator):
    native = simulator.env(3, max_episode_steps=4)
    sync = gym.vector.SyncVectorEnv([lambda: simulator.env(max_episode_steps=4)] * 3)
    actions = np.random.default_rng(0).integers(native.single_action_space.n, size=(7, 3))
    some = {"reset_mask": np.array([True, False, True])}
    for seed, options in (([5, 0, 9], {}), ([None, 1, 2], some), (3, some), (None, {})):
        ours, expected = (x.reset(seed=seed, options=dict(options))[0] for x in (native, sync))
        np.testing.assert_allclose(ours, expected)
        for row in actions:
            for ours, expected in zip(native.step(row)[:4], sync.step(row)[:4], strict=True):
                np.testing.assert_allclose(ours, expected)
    np.testing.assert_array_equal(native.reset(seed=1)[0], simulator.env(3).reset(seed=1)[0])
    for seeds, message in (([1, 2], "3 entries; got 2"), ([1, 2, -3], r"seed\[2\]")):
        with pytest.raises(ggq.InputError, match=message):
            native.reset(seed=seeds)


def test_rollouts_give_the_true_value_and_repeat_for_a_seed(markers):
    env, rule = ggq.Simulator().fit(markers).env(), ggq.Rule("'treat' if marker > 0 else 'wait'")
    value = ggq.rollout_value(env, rule, 0.7, episodes=3000, seed=0)
    exact = Marker(level=-3.5, push=(0, -0.2), gamma=0.7)
    probabilities = np.eye(2)[(exact.states["marker"] > 0) * 1]
    assert value.estimate == pytest.approx(exact.value(probabilities), abs=0.1)
    assert ggq.rollout_value(env, rule, 0.7, episodes=3000, seed=0) == value
    sick, well = (
        ggq.rollout_value(env, rule, 0.7, episodes=300, seed=0, states=[[0, x, 0]])
        for x in (1.5, -1)
    )
    assert sick.estimate < well.estimate - 0.2


def test_a_policy_that_leaves_the_data_is_told():
    table = MARKER.table(0, lambda x: (x["marker"] > 0) & (x["patient"] % 2 == 0))
    data = transitions_of(table, action="action", state=["marker"], terminal="died")
    fitted = ggq.Simulator().fit(data)
    ggq.collect(fitted.env(), fitted.practice, patients=500, seed=0)
    with pytest.warns(ggq.EstimabilityWarning, match="too little data"):
        ggq.collect(fitted.env(), ggq.Rule("'treat'"), patients=500, seed=0)
    env, treat = fitted.env(), fitted.action_labels.index("treat")
    for marker in (-1.5, 0.7):
        env.reset(seed=0, options={"state": [marker]})
        assert env.step(treat)[4]["supported"] == (marker > 0)


def test_several_treatments_keep_their_labels():
    data = Sepsis(300).cohort(0)
    with warnings.catch_warnings(action="ignore", category=ggq.EstimabilityWarning):
        ours = simulated(ggq.Simulator().fit(data), ggq.Rule("(1, 0, 1)"), 20).dropna(
            subset="reward"
        )
    assert (ours[["antibiotic", "pressor", "ventilation"]] == [1, 0, 1]).all(axis=None)


def test_the_check_passes_a_sound_simulator_and_draws_it(simulator):
    check = simulator.check()
    assert check.passed
    assert simulator.check(clinic(7, 500)).passed
    # Patients with a high A1c drop out, so the plain mean of those who stay would be too low.
    true = clinic_table(1, 40_000, dropout=False).query("visit == 8")["a1c"].mean()
    row = check.table.query("outcome == 'a1c' and step == 8").iloc[0]
    assert row["lower"] < true < row["upper"]
    assert len(check.plot().axes) == check.table["outcome"].nunique()


@pytest.mark.parametrize(
    ("options", "part"),
    [({"state": {"marker": "marker"}}, "'marker'"), ({"ending": "frail"}, "the ending 'died'")],
)
def test_the_check_names_a_wrong_part(markers, options, part):
    check = ggq.Simulator(**options).fit(markers).check()
    assert not check.passed
    assert check.parts.index[check.parts["off"]].tolist() == [part]


def test_the_check_sees_that_other_patients_fare_differently(markers):
    others = Marker(level=-2.5, push=(0, -0.2), patients=600, visits=8).cohort(1)
    assert "risk is" in ggq.Simulator().fit(markers).check(others).verdict


def test_an_estimator_that_memorises_still_gets_its_noise(markers, tmp_path):
    options = {"state": {"other": KNeighborsRegressor(1)}, "ending": LogisticRegression()}
    fitted = ggq.Simulator(**options).fit(markers)
    env = fitted.env(500)
    env.reset(seed=0, options={"state": [0, 0, 0]})
    assert env.step(np.zeros(500, int))[0][:, 2].std() > 0.9
    with pytest.raises(ggq.InputError, match="holds only data"):
        fitted.save(tmp_path / "simulator.json")
    assert pickle.loads(pickle.dumps(fitted)).summary() == fitted.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": {"markr": "marker"}}, "did you mean 'marker'"),
        ({"state": "marker"}, "a dict"),
        ({"ending": "next(marker)"}, "cannot read 'next.marker.'"),
        ({"ending": {"cured": "marker"}}, "no kind of end"),
        ({"practice": "action"}, "cannot read 'action'"),
        ({"state": {"marker": "next(other)", "other": "next(marker)"}}, "each read the other"),
        ({"state": {"marker": LogisticRegression}}, "an instance"),
        ({"state": {"marker": LogisticRegression()}}, "must be a regressor"),
        ({"ending": KNeighborsRegressor()}, "must be a classifier"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(markers, options, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.Simulator(**options).fit(markers)


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_a_file_gives_the_same_patients_and_holds_none_of_the_real_ones(tmp_path):
    data, path = clinic(0, 600), tmp_path / "simulator.json"
    fitted = ggq.Simulator(state={"bp": "bs(bp, df=4) + action + next(a1c)"}).fit(data)
    fitted.save(path)
    loaded = ggq.load(path)
    assert simulated(loaded, patients=50).equals(simulated(fitted, patients=50))
    text = path.read_text()
    assert sum(repr(x) in text for x in data.states[:, STATE.index("a1c")].tolist()) <= 4
    with pytest.raises(ggq.InputError, match="holds no visits"):
        loaded.check()
    document = json.loads(text)
    path.write_text(json.dumps(document | {"longest": 3}))
    with pytest.raises(ggq.InputError, match="has changed"):
        ggq.load(path)
    document["ending"]["predictors"][0]["function"]["products"][1][0][0] = 99
    path.write_text(json.dumps(document | {"checksum": None}))
    with pytest.raises(ggq.InputError, match="damaged"):
        ggq.load(path)


def test_a_rare_label_is_a_privacy_warning(tmp_path):
    table = MARKER.table(0).assign(site=lambda x: np.where(x["patient"] < 3, "remote", "town"))
    data = transitions_of(table, action="action", state=["marker", "site"], terminal="died")
    with pytest.warns(ggq.PrivacyWarning, match="labels of 'site'"):
        ggq.Simulator().fit(data).save(tmp_path / "simulator.json")


def test_the_stored_sample_still_gives_its_patients():
    expected = pd.read_csv(SAMPLES / "simulator-v1.csv")
    ours = simulated(ggq.load(SAMPLES / "simulator-v1.json"), patients=5)
    pd.testing.assert_frame_equal(ours[STATE], expected, check_dtype=False)


def falling_cohort(seed, patients, chance):
    """The drug leaves the marker's mean alone, but makes it fall by 4 at 5% of visits."""
    rng, frames = np.random.default_rng(seed), []
    marker = rng.normal(size=patients)
    for visit in range(6):
        drug = 1 * (rng.random(patients) < chance)
        rows = {"id": range(patients), "t": visit, "marker": marker, "drug": drug, "y": 0.0}
        frames.append(pd.DataFrame(rows))
        falls = rng.random(patients) < 0.05
        marker = 0.5 * marker + 0.7 * rng.normal(size=patients) + drug * (0.2 - 4 * falls)
    return pd.concat(frames)


def test_a_rare_fall_stays_with_the_drug_that_causes_it(tmp_path):
    roles = {"id": "id", "time": "t", "action": "drug", "reward": "y", "state": "marker"}
    simulator = ggq.Simulator().fit(ggq.read_visits(falling_cohort(0, 1500, 0.5), **roles))
    simulator.save(tmp_path / "simulator.json")
    for drug in (0, 1):
        log = ggq.collect(
            ggq.load(tmp_path / "simulator.json").env(), lambda _, a=drug: a, patients=4000, seed=0
        )
        truth = np.mean(falling_cohort(1, 40_000, drug)["marker"] < -3)
        assert np.mean(log.states < -3) == pytest.approx(truth, abs=0.008)


def test_a_few_patients_rewards_name_no_kind_of_end_and_stay_out_of_the_file(tmp_path):
    table = falling_cohort(0, 200, 0.5).reset_index(drop=True).assign(died=0)
    table["y"] = np.random.default_rng(0).normal(5000, 1500, len(table))
    table.loc[table.index[-3:], ["died", "y"]] = [[1, 2389.05], [1, 4150.12], [1, 7769.63]]
    roles = {"id": "id", "time": "t", "action": "drug", "reward": "y", "terminal": "died"}
    simulator = ggq.Simulator().fit(ggq.read_visits(table, **roles, state="marker"))
    with pytest.warns(ggq.PrivacyWarning):
        simulator.save(tmp_path / "simulator.json")
    assert len(simulator.endings) == 1
    assert "2389.05" not in (tmp_path / "simulator.json").read_text()
