import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import diabetes_env as de
import offline_ggq as ggq

RULES = [de.usual_care, de.augment_when_free, de.continue_when_free]


# From an independent dynamic programme: the optimum, then RULES.
@pytest.mark.parametrize(
    ("env_id", "gamma", "expected"),
    [
        ("Diabetes-v0", 0.6, [-1.1972, -1.2482, -1.2004, -1.4551]),
        ("Diabetes-v0", 0.9, [1.9297, 1.6680, 1.9297, 0.4862]),
        ("DiabetesSideEffects-v0", 0.6, [-0.8018, -0.8791, -0.8846, -0.9371]),
        ("DiabetesSideEffects-v0", 0.9, [3.0827, 2.8923, 3.0819, 1.9681]),
    ],
)
def test_check_values(env_id, gamma, expected):
    env = gym.make(env_id)
    values = [de.solve(env, gamma).optimal_value, *(de.exact_value(env, x, gamma) for x in RULES)]
    assert values == pytest.approx(expected, abs=1e-3)
    for rule, value in zip(RULES, values[1:], strict=True):
        rollout = ggq.rollout_value(env, rule, gamma, episodes=30_000, seed=2)
        assert abs(rollout.estimate - value) < 3.5 * rollout.se


@pytest.mark.parametrize(
    ("env_id", "expected"),
    [("Diabetes-v0", [0.122, 0.0085, 0.309]), ("DiabetesSideEffects-v0", [0.284, 0.415, 0.044])],
)
def test_check_regrets(env_id, expected):
    env = gym.make(env_id, history=True)
    assert [de.exact_regret(env, x, 0.6) for x in RULES] == pytest.approx(expected, abs=1e-3)
    assert de.exact_regret(env, de.optimal_policy(env, 0.6), 0.6) == pytest.approx(0, abs=1e-6)


def test_check_contrasts(env):
    states = [[nat, 0, a1c, 13, 160] for nat in (1, 2, 3) for a1c in (7.11, 7.35, 7.61, 7.85)]
    expected = [0.54, 0.60, 0.63, 0.63, 0.06, 0.01, -0.06, -0.12, 0.24, 0.25, 0.22, 0.16]
    assert np.diff(de.solve(env, 0.6).q_values(states))[:, 0] == pytest.approx(expected, abs=0.011)


class ReadsBp:
    def predict(self, observations):
        return (observations[:, 3] > 13.3).astype(int), None


def test_other_parameters_and_a_rule_that_reads_bp():
    env = gym.make("Diabetes-v0", effects=[0.1, 0.25], discontinuation=[0.4, 0.1], a1c_limit=10.0)
    rollout = ggq.rollout_value(env, ReadsBp(), 0.7, episodes=200_000, seed=0)
    assert abs(rollout.estimate - de.exact_value(env, ReadsBp(), 0.7)) < 3.5 * rollout.se


def test_rollouts_from_given_states_give_v_star():
    env = gym.make("Diabetes-v0", history=True)
    rows = [[1, 0, 7.5, 13, 160, 1, 0, 0, 0], [2, 1, 9, 13, 160, 0, 0, 0, 0]]
    states = pd.DataFrame(rows, columns=env.unwrapped.state_names)
    solution = de.solve(env, 0.6)
    value = ggq.rollout_value(env, solution.policy, 0.6, episodes=30_000, seed=0, states=states)
    assert abs(value.estimate - np.nanmax(solution.q_values(rows), axis=1).mean()) < 3.5 * value.se


def test_common_random_numbers_sharpen_a_difference(env):
    options = {"episodes": 20_000, "seed": 0}
    gain = ggq.rollout_value(env, RULES[1], 0.6, baseline=RULES[0], **options)
    assert abs(gain.estimate - (1.2482 - 1.2004)) < 3.5 * gain.se
    assert gain.se < 0.3 * ggq.rollout_value(env, RULES[1], 0.6, **options).se


class PaysOne(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {}


def test_rollouts_outlast_the_time_limit_and_then_restore_it():
    env = gym.wrappers.TimeLimit(PaysOne(), 5)
    assert ggq.rollout_value(env, None, 0.9, episodes=2).estimate == pytest.approx(10, abs=1e-4)
    assert len(ggq.collect(env, patients=1)) == 5


def test_start_states_that_the_environment_ignores_are_refused():
    with pytest.raises(ggq.InputError, match="honours reset"):
        ggq.rollout_value(PaysOne(), None, 0.5, episodes=2, states=[[1]])
