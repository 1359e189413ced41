"""Seeds of the native vector environments, against Gymnasium's vector of single ones."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import diabetes_env  # noqa: F401

MODELS = [
    ("Diabetes-v0", {"death_intercept": -7.0}),
    ("DiabetesSideEffects-v0", {"history": True}),
    ("DiabetesChoice-v0", {"mortality": 0.05, "confounding": 2.0}),
    ("ChronicCare-v0", {"problem": 1}),
    ("Sepsis-v0", {}),
]
SOME = np.array([True, False, True, False])


def both(env_id, **settings):
    return [
        gym.make_vec(env_id, 4, vectorization_mode=mode, max_episode_steps=6, **settings)
        for mode in ("vector_entry_point", "sync")
    ]


def assert_same_steps(native, other, steps=15):
    shape = steps, native.num_envs
    for actions in np.random.default_rng(0).integers(native.single_action_space.n, size=shape):
        np.testing.assert_equal(native.step(actions), other.step(actions))


@pytest.mark.parametrize(("env_id", "settings"), MODELS)
def test_a_list_of_seeds_gives_what_single_environments_give(env_id, settings):
    native, sync = both(env_id, **settings)
    for seed in ([3, 2**70, 0, 3], None, [None, 5, None, 6]):
        np.testing.assert_equal(native.reset(seed=seed), sync.reset(seed=seed))
        assert_same_steps(native, sync)


@pytest.mark.parametrize(("env_id", "settings"), MODELS)
@pytest.mark.parametrize("seed", [None, 11, [8, 9, None, None]])
@pytest.mark.parametrize("steps", [3, 6])
def test_a_reset_mask_leaves_the_other_generators_alone(env_id, settings, seed, steps):
    native, sync = envs = both(env_id, **settings)
    for env in envs:
        env.reset(seed=[1, 2, 3, 4])
    assert_same_steps(native, sync, steps)
    np.testing.assert_equal(*(x.reset(seed=seed, options={"reset_mask": SOME})[0] for x in envs))
    assert_same_steps(native, sync)


def test_each_place_draws_the_hidden_drugs_of_a_given_state_itself():
    envs, options = both("Diabetes-v0"), {"state": [3, 0, 7.5, 13, 160]}
    np.testing.assert_equal(*(x.reset(seed=[1, 2, 3, 4], options=options) for x in envs))
    assert_same_steps(*envs)


def test_places_without_a_seed_follow_from_the_earlier_integer_and_differ():
    envs = [gym.make_vec("Diabetes-v0", 4) for _ in range(2)]
    for env in envs:
        env.reset(seed=0)
    first, second = (env.reset(seed=[None, 5, None, None])[0] for env in envs)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(first[1], gym.make("Diabetes-v0").reset(seed=5)[0])
    assert len(np.unique(first[:, 2])) == 4
    assert_same_steps(envs[0], pickle.loads(pickle.dumps(envs[1])))


@pytest.mark.parametrize("seeds", [(1, 2), range(1, 3), np.array([1, 2]), [np.int64(1), 2]])
def test_any_sequence_of_seeds_serves_and_an_integer_undoes_it(seeds):
    env, other = (gym.make_vec("Diabetes-v0", 2) for _ in range(2))
    np.testing.assert_equal(env.reset(seed=seeds), other.reset(seed=[1, 2]))
    other = gym.make_vec("Diabetes-v0", 2)
    np.testing.assert_equal(env.reset(seed=1), other.reset(seed=1))
    assert_same_steps(env, other)


@pytest.mark.parametrize(
    ("seeds", "message"),
    [([], "2 entries; got 0"), ([1, 2, 3], "2 entries; got 3")]
    + [([1, bad], r"seed\[1\] must be") for bad in (-1, 0.5, "1", True, [1])],
)
def test_a_bad_list_is_refused_and_changes_nothing(seeds, message):
    env, other = envs = [gym.make_vec("Diabetes-v0", 2) for _ in range(2)]
    for each in envs:
        each.reset(seed=[4, 5])
    with pytest.raises(ValueError, match=message):
        env.reset(seed=seeds)
    assert_same_steps(env, other, 2)
