import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit

import diabetes_env
import offline_ggq as ggq


def test_a_large_cohort_has_the_known_deaths_and_length(env):
    data = ggq.collect(env, diabetes_env.usual_care, patients=100_000, burn_in=4, seed=1)
    early = 1 - len(np.unique(data.patients)) / data.enrolled
    assert early == pytest.approx(0.180, abs=0.004)
    assert early + data.terminal.sum() / data.enrolled == pytest.approx(0.306, abs=0.005)
    assert len(data) / data.enrolled == pytest.approx(12.07, abs=0.07)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("Diabetes-v0"),
        lambda: gym.wrappers.RecordEpisodeStatistics(gym.make("Diabetes-v0")),
        lambda: gym.make_vec("Diabetes-v0", 7, vectorization_mode="sync"),
    ],
)
def test_the_log_has_the_action_taken_and_no_reset_step(make):
    data = ggq.collect(make(), lambda observation: 1, patients=60, seed=0)
    alive = ~data.terminal
    np.testing.assert_array_equal((data.next_states - data.states)[alive, 0], data.actions[alive])
    np.testing.assert_array_equal(data.terminal, data.rewards == -10)
    assert set(data.actions) == {0, 1}
    assert np.bincount(data.patients).max() == 20
    assert (np.bincount(data.patients, data.terminal) + (np.bincount(data.patients) == 20)).all()
    assert data.probabilities is None


def test_logging_probabilities_are_usual_cares(cohort):
    stays = expit(cohort.states[:, :3] @ [0.5, 0.5, -0.2])
    expected = np.where(cohort.feasible.all(axis=1), np.where(cohort.actions, 1 - stays, stays), 1)
    np.testing.assert_allclose(cohort.probabilities, expected)


def test_a_wrapper_is_never_bypassed():
    doubled = gym.wrappers.TransformReward(gym.make("Diabetes-v0"), lambda reward: 2 * reward)
    assert ggq.collect(doubled, patients=20, seed=0).rewards.max() == 2


def test_a_seed_repeats_the_cohort(env):
    first, again, other = (ggq.collect(env, patients=30, seed=s).to_visits() for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(("name", "width"), [("CartPole-v1", 4), ("Blackjack-v1", 3)])
def test_other_environments_go_from_log_to_rollout(name, width):
    env = gym.make(name)
    data = ggq.collect(env, patients=400, seed=0)
    assert data.states.shape[1] == width
    assert data.terminal.sum() == 400
    fit = ggq.GGQ(0.5).fit(data)
    assert int(fit.predict(env.reset(seed=0)[0])[0]) in env.action_space
    gain = ggq.rollout_value(env, fit, 0.9, episodes=300, seed=0, baseline=lambda observation: 1)
    assert gain.estimate > 0


def test_a_forbidden_action_is_refused():
    taxi = next(name for name in gym.registry if name.startswith("Taxi"))
    with pytest.raises(ggq.InputError, match=r"patient 0, step \d+: .* mask forbids"):
        ggq.collect(gym.make(taxi), lambda observation: 5, patients=1, seed=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"patients": 0}, "patients"),
        ({"patients": 5, "burn_in": 20}, "burn_in"),
        ({"patients": 5, "seed": -1}, "seed"),
        ({"patients": 5, "policy": lambda observation: 7}, "must return an action"),
    ],
)
def test_bad_arguments_are_named(env, arguments, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.collect(env, **arguments)
