from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from clinics import clinic, read
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3.common.evaluation import evaluate_policy

import diabetes_env
import offline_ggq as ggq
from offline_ggq.data.transitions import as_read

FIELDS = ("patients", "states", "feasible", "actions", "rewards", "terminal", "next_states")


@pytest.fixture(params=["diabetes", "gaps"])
def data(request, env):
    if request.param == "gaps":
        return read(clinic(patients=15).sample(frac=0.8, random_state=0))
    return ggq.collect(env, diabetes_env.usual_care, patients=40, burn_in=2, seed=0)


@pytest.fixture(autouse=True)
def _own_datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def test_minari_gives_back_the_same_transitions(data):
    assert ggq.to_minari(data, "trial/visits-v0").total_steps == len(data)
    back = ggq.from_minari("trial/visits-v0")
    assert (back.state_names, back.action_labels) == (data.state_names, data.action_labels)
    assert back.enrolled == data.enrolled
    for name in (*FIELDS, "next_feasible", "probabilities"):
        np.testing.assert_array_equal(getattr(back, name), getattr(data, name))
    with pytest.raises(ggq.InputError, match="exists"):
        ggq.to_minari(data, "trial/visits-v0")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_anyone_elses_minari_dataset_is_read():
    episode = minari.data_collector.EpisodeBuffer(
        observations=np.array([4, 2, 7]),
        actions=np.array([1, 0]),
        rewards=[0.5, 1.5],
        terminations=[False, True],
        truncations=[False, False],
        infos={"action_mask": np.array([[1, 1], [1, 0], [0, 0]])},
    )
    shapes = {"observation_space": gym.spaces.Discrete(9), "action_space": gym.spaces.Discrete(2)}
    data = ggq.from_minari(minari.create_dataset_from_buffers("other/a-v0", [episode], **shapes))
    assert data.to_visits().iloc[:, 2:].to_numpy().tolist() == [
        [4, True, True, 1, 0.5, False],
        [2, True, False, 0, 1.5, True],
    ]


def test_d3rlpys_rule_finds_every_transition(data):
    arrays = ggq.to_d3rlpy(data)
    # d3rlpy pairs each row with the next, and makes nothing of a row that timed out.
    rows = np.flatnonzero(arrays["timeouts"] == 0)
    assert not (arrays["timeouts"] * arrays["terminals"]).any()
    assert arrays["timeouts"][-1] + arrays["terminals"][-1] == 1
    np.testing.assert_allclose(arrays["rewards"][rows], data.rewards, rtol=1e-6)
    following = arrays["observations"][rows[~data.terminal] + 1]
    np.testing.assert_allclose(following, data.next_states[~data.terminal], rtol=1e-6)


def test_the_replay_buffer_samples_only_logged_transitions(data):
    batch = ggq.to_replay_buffer(data, with_masks=True).sample(200)
    now = np.hstack([data.states, data.feasible]).astype(np.float32)
    rows = [(now == x).all(axis=1).argmax() for x in batch.observations.numpy()]
    np.testing.assert_array_equal(batch.dones.numpy().ravel(), data.terminal[rows])
    ahead, alive = np.hstack([data.next_states, data.next_feasible])[rows], ~data.terminal[rows]
    np.testing.assert_allclose(batch.next_observations.numpy()[alive], ahead[alive], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize("evaluate", [evaluate_policy, evaluate_masked])
def test_a_fit_runs_under_evaluate_policy_and_earns_what_it_should(evaluate, auto_fit, env):
    adapted = ggq.to_sb3_env(gym.make_vec("Diabetes-v0", 100))
    adapted.seed(0)
    returns, lengths = evaluate(auto_fit, adapted, n_eval_episodes=500, return_episode_rewards=True)
    expected = ggq.collect(env, auto_fit, patients=5000, seed=1).rewards.sum() / 5000
    assert max(lengths) == 20
    assert np.mean(returns) == pytest.approx(expected, abs=4 * np.std(returns) / 500**0.5)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_adapter_takes_a_list_of_seeds(mode):
    adapted = ggq.to_sb3_env(gym.make_vec("Diabetes-v0", 2, vectorization_mode=mode))
    singles = [gym.make("Diabetes-v0") for _ in range(2)]
    assert adapted.seed([7, 3]) == [7, 3]
    for seeds in ([7, 3], [None, None]):
        expected = [x.reset(seed=seed)[0] for x, seed in zip(singles, seeds, strict=True)]
        np.testing.assert_array_equal(adapted.reset(), expected)
    with pytest.raises(ggq.InputError, match="2 entries; got 1"):
        adapted.seed([7])


def test_a_dataset_with_weights_still_opens(monkeypatch):
    monkeypatch.setenv(
        "MINARI_DATASETS_PATH", str(Path(__file__).parents[1] / "samples" / "minari")
    )
    with pytest.warns(ggq.DataWarning, match="have weights"):
        table = ggq.from_minari("format-v2").to_visits()
    assert len(table) == 16
    assert table["weight"][table["terminal"]].tolist() == pytest.approx([0.419155, 0.99063], 1e-5)


@pytest.mark.parametrize("name", ["format-v3", "format-v4"])
def test_a_dataset_with_clusters_still_opens(monkeypatch, name):
    monkeypatch.setenv(
        "MINARI_DATASETS_PATH", str(Path(__file__).parents[1] / "samples" / "minari")
    )
    table = clinic(patients=3, visits=4).assign(w=lambda x: x.id + 1, ward=lambda x: x.id // 2)
    stored, data = ggq.from_minari(name), read(table, weight="w", cluster="ward")
    for field in FIELDS:
        np.testing.assert_allclose(getattr(stored, field), getattr(data, field))
    own, original = as_read(stored), as_read(data)
    np.testing.assert_allclose(own.weights, original.weights)
    assert own.visits.cluster.tolist() == original.visits.cluster.tolist()


def test_a_dataset_of_the_first_format_still_opens(monkeypatch):
    monkeypatch.setenv(
        "MINARI_DATASETS_PATH", str(Path(__file__).parents[1] / "samples" / "minari")
    )
    stored, data = ggq.from_minari("format-v1"), read(clinic(patients=2, visits=4))
    assert stored.to_visits()["site"].equals(data.to_visits()["site"])
    for name in FIELDS:
        np.testing.assert_allclose(getattr(stored, name), getattr(data, name))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("how", ["append", "combine", "twice"])
def test_joined_exports_keep_their_patients_apart(env, how):
    seeds = (1, 1) if how == "twice" else (1, 2)
    parts = [ggq.collect(env, patients=12, burn_in=3, seed=seed) for seed in seeds]
    first, second = (ggq.to_minari(x, f"trial/p{i}-v0") for i, x in enumerate(parts))
    if how == "combine":
        back = ggq.from_minari(minari.combine_datasets([first, second], "trial/both-v0"))
    else:
        first.storage.update_from_storage(second.storage)
        back = ggq.from_minari("trial/p0-v0")
    assert (back.enrolled, back.state_names) == (24, parts[0].state_names)
    np.testing.assert_array_equal(back.patients, [*parts[0].patients, *parts[1].patients + 12])
    np.testing.assert_array_equal(back.next_states, np.vstack([x.next_states for x in parts]))


def test_exports_whose_categories_differ_are_not_joined():
    table = clinic(patients=6)
    tables = table, table.assign(site=table["site"] + " annex")
    first, second = (ggq.to_minari(read(x), f"trial/p{i}-v0") for i, x in enumerate(tables))
    first.storage.update_from_storage(second.storage)
    with pytest.raises(ggq.InputError, match="categories differ"):
        ggq.from_minari("trial/p0-v0")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rule_from_a_recording_without_names_acts_in_its_environment(env):
    data = ggq.collect(env, patients=150, seed=0)
    exported = ggq.to_minari(data, "trial/named-v0")
    episodes = [
        minari.data_collector.EpisodeBuffer(
            **{key: getattr(x, key) for key in ("observations", "actions", "rewards")},
            terminations=x.terminations,
            truncations=x.truncations,
            infos={"action_mask": x.infos["action_mask"]},
        )
        for x in exported.iterate_episodes()
    ]
    shapes = {"observation_space": exported.observation_space, "action_space": env.action_space}
    recorded = ggq.from_minari(minari.create_dataset_from_buffers("trial/b-v0", episodes, **shapes))
    assert recorded.state_names[0] == "state_0"
    fits = [ggq.GGQ(0.6).fit(x) for x in (data, recorded)]
    assert len({ggq.rollout_value(env, fit, 0.6, episodes=200, seed=0) for fit in fits}) == 1
