"""Rollouts that stop at a horizon, or where the environment stops them."""

import gymnasium as gym
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.simulation.rollouts import episode_value


class Counter(gym.Env):
    """Pays the step's number, from 1, times the action. It truncates itself after `cut` steps."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, cut=None):
        self.cut = cut

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return 0, self.time * action, False, self.time == self.cut, {}


def always(observation):
    return 1


def worth(gamma, steps):
    return pytest.approx(sum((t + 1) * gamma**t for t in range(steps)))


@settings(max_examples=25)
@given(st.sampled_from([0, 0.7, 1]), st.integers(1, 12), st.integers(1, 12), st.booleans())
def test_only_an_episodes_value_stops_at_the_time_limit(gamma, horizon, limit, is_vector):
    def make():
        return gym.wrappers.TimeLimit(Counter(), limit)

    env = gym.vector.SyncVectorEnv([make] * 2) if is_vector else make()
    options = {"episodes": 3, "seed": 0}
    lifted = ggq.rollout_value(env, always, gamma, horizon=horizon, **options)
    assert lifted.estimate == worth(gamma, horizon)
    assert episode_value(env, always, gamma, **options).estimate == worth(gamma, limit)


def test_a_baseline_has_the_same_horizon():
    gain = ggq.rollout_value(Counter(), lambda _: 0, 1, episodes=2, baseline=always, horizon=4)
    assert gain.estimate == -10


def test_a_truncation_is_refused_only_before_the_horizon():
    assert ggq.rollout_value(Counter(5), always, 1, episodes=2, horizon=5).estimate == 15
    with pytest.raises(ggq.InputError, match="after 5 steps, and the horizon needs 6"):
        ggq.rollout_value(Counter(5), always, 1, episodes=2, horizon=6)


def test_a_native_vector_form_keeps_its_time_limit():
    env = gym.make("CartPole-v1", max_episode_steps=3)
    assert episode_value(env, None, 1, episodes=5, seed=0) == ggq.RolloutValue(3, 0, 5)


@pytest.mark.parametrize("horizon", [0, 2.5, True])
def test_a_horizon_is_a_count(horizon):
    with pytest.raises(ggq.InputError, match="horizon must be a whole number"):
        ggq.rollout_value(Counter(), always, 0.5, horizon=horizon)
