"""Exact answers are given only for the problem that the environment really poses."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

import diabetes_env as de

ID = "DiabetesChoice-v0"
STATE = [8, 90, *[0] * 10]


def one(**options):
    return gym.make(ID, **options)


def many():
    return gym.make_vec(ID, 3)


class Charging:
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - (action != 0), *rest


class Restarting:
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"state": STATE})


class Disguised(gym.Wrapper):
    @functools.wraps(gym.Wrapper.step)
    def step(self, action):
        return super().step(0)


class Masking(gym.Wrapper):
    def __init__(self, env, function):
        super().__init__(env)
        self.function = function

    def action_masks(self):
        return self.function(self.unwrapped.action_masks())


def derived(*bases, name="Mine"):
    return type(name, bases, {})


def patched(env, **attributes):
    vars(env).update(attributes)
    return env


CHANGED = {
    "plain": lambda: derived(Charging, gym.Wrapper)(one()),
    "reset": lambda: derived(Restarting, gym.Wrapper)(one()),
    "buried": lambda: wrappers.RecordEpisodeStatistics(wrappers.NormalizeReward(one())),
    "reward": lambda: wrappers.ClipReward(one(), 0, 1),
    "skipping": lambda: wrappers.MaxAndSkipObservation(one(), 2),
    "harmless base": lambda: derived(Charging, wrappers.TimeLimit, name="TimeLimit")(one(), 5),
    "behind super": lambda: derived(wrappers.TimeLimit, derived(Restarting, gym.Wrapper))(one(), 5),
    "disguised": lambda: Disguised(one()),
    "patched": lambda: patched(one(), step=print),
    "subclass": lambda: derived(Charging, de.DiabetesChoiceEnv)(),
    "vector subclass": lambda: derived(Restarting, de.DiabetesChoiceVectorEnv)(2),
    "parameters": lambda: patched(one().unwrapped, parameters=de.ChoiceParameters(speed=0.1)),
    "vector": lambda: derived(Charging, VectorWrapper)(many()),
    "vector reward": lambda: wrappers.vector.ClipReward(many(), 0, 1),
    "one member": lambda: SyncVectorEnv([one, lambda: wrappers.NormalizeReward(one())]),
    "async member": lambda: AsyncVectorEnv([one, lambda: wrappers.NormalizeReward(one())]),
    "stricter mask": lambda: Masking(one(), lambda mask: mask * [1, 1, 1, 1, 1, 0]),
    "looser mask": lambda: Masking(one(), np.ones_like),
}
UNCHANGED = {
    "statistics": lambda: wrappers.Autoreset(wrappers.RecordEpisodeStatistics(one())),
    "frames": lambda: one(render_mode="rgb_array_list"),
    "empty": lambda: derived(gym.Wrapper)(one()),
    "harmless base": lambda: derived(wrappers.TimeLimit)(one(), 5),
    "subclass": lambda: derived(de.DiabetesChoiceEnv)(),
    "vector": lambda: wrappers.vector.DictInfoToList(
        wrappers.vector.RecordEpisodeStatistics(many())
    ),
    "sync": lambda: gym.make_vec(ID, 2, vectorization_mode="sync"),
    "async": lambda: gym.make_vec(ID, 2, vectorization_mode="async"),
    "same mask": lambda: Masking(one(), lambda mask: list(mask == 1)),
}


@pytest.mark.parametrize("name", CHANGED)
def test_whatever_may_change_the_problem_is_refused(name):
    env = CHANGED[name]()
    for call in (
        lambda: de.solve(env, 0.6),
        lambda: de.optimal_policy(env, 0.6),
        lambda: de.exact_regret(env, de.usual_care, 0.6),
        lambda: de.exact_value(env, de.usual_care, 0.6),
        lambda: de.exact_value(env, de.usual_care, 1, horizon=3),
        lambda: de.exact_q(env, de.usual_care, 0.6, STATE),
    ):
        with pytest.raises(ValueError, match=r"cannot follow .* rollout"):
            call()
    env.close()


@pytest.mark.parametrize("name", UNCHANGED)
def test_what_changes_nothing_passes(name):
    env = UNCHANGED[name]()
    assert de.solve(env, 0.6) is de.solve(de.ChoiceParameters(), 0.6)
    env.close()


def test_the_wrappers_of_stable_baselines():
    masker = pytest.importorskip("sb3_contrib.common.wrappers").ActionMasker
    monitor = pytest.importorskip("stable_baselines3.common.monitor").Monitor
    env, twin = monitor(masker(one(), lambda x: x.unwrapped.action_masks())), one()
    env.reset(seed=0), twin.reset(seed=0)
    assert de.solve(env, 0.6) is de.solve(twin, 0.6)
    # The check of the masks leaves a running episode as it was.
    assert (env.step(0)[0] == twin.step(0)[0]).all()
    with pytest.raises(ValueError, match="action_masks"):
        de.solve(masker(one(), lambda x: np.arange(6) < 2), 0.6)


def test_members_must_share_their_parameters():
    with pytest.raises(ValueError, match="different parameters"):
        de.solve(SyncVectorEnv([one, lambda: one(speed=0.1)]), 0.6)


def test_another_environment_is_a_type_error():
    cart = functools.partial(gym.make, "CartPole-v1")
    lookalike = patched(cart().unwrapped, parameters=de.Parameters())
    for env in (cart(), wrappers.NormalizeReward(cart()), SyncVectorEnv([cart]), lookalike, ID):
        with pytest.raises(TypeError, match="environment of diabetes_env"):
            de.solve(env, 0.6)
