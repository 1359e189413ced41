"""A Minari export keeps its environment's spaces, and its spec unless that would mislead."""

import pickle

import gymnasium as gym
import minari
import numpy as np
import pytest
from clinics import clinic, read
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import data_equivalence

import diabetes_env  # noqa: F401
import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("error::offline_ggq.DataWarning")


@pytest.fixture(autouse=True)
def _own_datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def exported(env, name="log-v0"):
    return ggq.to_minari(ggq.collect(env, patients=2, max_steps=30, seed=0), name)


def lake(**options):
    return gym.make("FrozenLake-v1", **options)


class Noise(gym.Env):
    """Shows random observations, and forbids the first action."""

    def __init__(self, observation_space, action_space, actions):
        self.observation_space, self.action_space = observation_space, action_space
        self.info = {"action_mask": np.arange(actions) > 0} if actions else {}

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.taken = getattr(self, "taken", [])
        return self.observation_space.sample(), self.info

    def step(self, action):
        self.taken.append(action)
        return self.observation_space.sample(), 1.0, len(self.taken) == 3, False, self.info


PAIR = spaces.Tuple([spaces.Discrete(50, start=-3), spaces.Box(-1, 2, (2, 2), np.float32)])


@pytest.mark.parametrize(
    "shapes",
    [
        (PAIR, spaces.Discrete(3, start=4), 3),
        (spaces.Dict(z=PAIR, a=spaces.MultiBinary(2)), spaces.MultiDiscrete([2, 3]), 6),
        (spaces.MultiDiscrete([9, 4], start=[1, 2]), spaces.MultiBinary(2), 0),
        (spaces.Box(0, 255, (32, 32), np.uint8), spaces.Discrete(2), 2),
        (spaces.Box(0, 1, (), np.float64), spaces.Discrete(2), 2),
    ],
)
def test_spaces_and_transitions_survive_two_round_trips(shapes):
    env = Noise(*shapes)
    back = data = ggq.collect(env, patients=2, max_steps=4, seed=0)
    for name in ("first-v0", "second-v0"):
        dataset = ggq.to_minari(back, name)
        assert (dataset.observation_space, dataset.action_space) == shapes[:2]
        np.testing.assert_array_equal(np.concatenate([x.actions for x in dataset]), env.taken)
        back = ggq.from_minari(name)
        for field in ("observations", "next_observations", "feasible", "actions", "truncated"):
            assert data_equivalence(getattr(back, field), getattr(data, field), exact=True)


def test_a_key_that_hdf5_cannot_hold_is_flattened():
    env = Noise(spaces.Dict({"arm/angle": PAIR}), spaces.Discrete(2), 2)
    data = ggq.collect(env, patients=1, seed=0)
    with pytest.warns(ggq.DataWarning, match="flattened"):
        back = ggq.from_minari(ggq.to_minari(data, "log-v0"))
    assert data_equivalence(back.observations, data.observations)


def test_masks_of_two_binary_treatments_survive():
    env = Noise(spaces.Discrete(2), spaces.MultiDiscrete([2, 2]), 4)
    data = ggq.collect(env, patients=1, seed=0)
    back = ggq.from_minari(ggq.to_minari(data, "log-v0"))
    np.testing.assert_array_equal(back.feasible, data.feasible)


def test_arguments_and_wrappers_survive_a_split_a_pickle_and_a_round_trip():
    env = lake(map_name="8x8", reward_schedule=(5, -1, 0), max_episode_steps=9)
    env = wrappers.ClipReward(wrappers.FlattenObservation(env), np.float64(0), 2)
    part = pickle.loads(pickle.dumps(ggq.collect(env, patients=4, seed=0).split()[1]))
    again = ggq.to_minari(ggq.from_minari(ggq.to_minari(part, "first-v0")), "second-v0")
    for dataset in (again, minari.load_dataset("first-v0")):
        recovered = dataset.recover_environment()
        assert (str(recovered), recovered.unwrapped.P) == (str(env), env.unwrapped.P)
        assert recovered.spec.max_episode_steps == 9


OPTIONS = {"problem": np.int64(3), "max_episode_steps": 7}


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("ChronicCare-v0", **OPTIONS),
        lambda: wrappers.RecordEpisodeStatistics(gym.make("ChronicCare-v0", **OPTIONS)),
        lambda: gym.make_vec("ChronicCare-v0", 3, **OPTIONS),
        lambda: wrappers.vector.DictInfoToList(
            gym.make_vec("ChronicCare-v0", 3, "sync", **OPTIONS)
        ),
        lambda: wrappers.TimeLimit(gym.make("ChronicCare-v0", **OPTIONS), 50),
    ],
)
def test_every_form_of_an_environment_recovers_the_single_one(make):
    spec = exported(make()).recover_environment().spec
    assert (spec.kwargs, spec.max_episode_steps) == ({"problem": 3}, 7)


def test_members_in_other_processes_are_recorded():
    env = gym.vector.AsyncVectorEnv([lambda: lake(map_name="8x8") for _ in range(2)])
    dataset = exported(env)
    env.close()
    assert dataset.recover_environment().observation_space == spaces.Discrete(64)


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def heavy():
    env = wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"))
    env.unwrapped.gravity = 20
    return env


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Doubled(lake()), "Doubled wrapper"),
        (lambda: wrappers.TransformReward(lake(), lambda r: -r), "holds a function"),
        (lambda: lake(reward_schedule={0: 1, 1: 0, 2: 0}), "holds a dict"),
        (lambda: wrappers.vector.ClipReward(gym.make_vec("CartPole-v1", 2), 0, 0.5), "ClipReward"),
        (lambda: gym.vector.SyncVectorEnv([lake, lambda: lake(is_slippery=False)]), "differ"),
        (lambda: wrappers.TimeLimit(wrappers.StickyAction(lake(), 0.1), 50), "time limit"),
        (heavy, "does not repeat"),
    ],
)
def test_a_spec_of_another_problem_is_left_out(make, cause):
    with pytest.warns(ggq.DataWarning, match=cause):
        dataset = exported(make())
    assert dataset.env_spec is None


def test_appended_exports_do_not_pass_on_the_first_ones_spec():
    first, second = exported(lake()), exported(lake(is_slippery=False), "other-v0")
    first.storage.update_from_storage(second.storage)
    with pytest.warns(ggq.DataWarning, match="appended"):
        assert ggq.to_minari(ggq.from_minari("log-v0"), "both-v0").env_spec is None


def test_steps_over_gaps_survive_a_round_trip():
    table = clinic(patients=3).query("t not in (2, 3)").assign(t=lambda rows: 30 * rows.t)
    data = read(table)
    assert np.diff(data.steps).max() == 4
    back = ggq.from_minari(ggq.to_minari(data, "log-v0"))
    np.testing.assert_array_equal(back.steps, data.steps)
