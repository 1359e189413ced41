import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import diabetes_env
import offline_ggq as ggq
from offline_ggq.cli import main

ID = "Sepsis-v0"
LOW_OXYGEN = [0, 1, 1, 0, 2, 0, 0, 0]


def test_both_checkers_pass_without_a_warning():
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(ID).unwrapped)
        env_checker.check_env(gym.make(ID))


@pytest.mark.parametrize(("skill", "published"), [(0, -0.8215), (0.7, -0.01), (1, 0.6844)])
def test_exact_values_are_the_known_ones_and_agree_with_rollouts(skill, published):
    env = gym.make(ID, skill=skill)
    gamma, care = env.unwrapped.gamma, env.unwrapped.usual_care
    assert diabetes_env.solve(env, gamma).optimal_value == pytest.approx(0.6844, abs=5e-5)
    exact = diabetes_env.exact_value(env, care, gamma)
    assert exact == pytest.approx(published, abs=5e-3 if skill == 0.7 else 5e-5)
    rolled = ggq.rollout_value(env, care, gamma, episodes=2000, seed=0)
    assert exact == pytest.approx(rolled.estimate, abs=3 * rolled.se)


def test_one_step_follows_the_model():
    envs = gym.make_vec(ID, 50_000)
    envs.reset(seed=0, options={"state": LOW_OXYGEN})
    after = envs.step(np.tile([0, 0, 1], (50_000, 1)))[0]
    assert (after[:, 5:] == [0, 0, 1]).all()
    assert (after[:, 1:5] == [1, 1, 1, 2]).mean(axis=0) == pytest.approx([0.8, 0.8, 0.7, 0.8], 0.01)


def test_at_discount_0_q_is_the_chance_of_discharge_less_that_of_death():
    # Oxygen recovers with 0.1, and each other sign stays normal with 0.8.
    discharge, death = 0.1 * 0.8**3, 0.2**3 + 0.9 * 3 * 0.2**2 * 0.8
    q = diabetes_env.solve(gym.make(ID), 0).q_values(LOW_OXYGEN)
    assert q[0] == pytest.approx(discharge - death)


def test_a_discharge_is_absorbing_and_is_no_death():
    env = gym.make(ID, render_mode="ansi").unwrapped
    best, ended = diabetes_env.optimal_policy(env, 0.99), False
    observation, _ = env.reset(seed=0, options={"state": LOW_OXYGEN})
    while not ended:
        observation, reward, ended, *_ = env.step(best(observation))
    assert reward == 1
    assert env.step(7)[1:3] == (0, True)
    assert "ventilation given" in env.render()
    assert env.render().rstrip().endswith("discharged")


def test_a_fit_has_a_column_for_each_treatment_and_acts():
    env = gym.make(ID)
    data = ggq.collect(env, None, patients=100, seed=0)
    fit = ggq.GGQ(0, features="oxygen * ventilation + antibiotic + pressor").fit(data)
    assert fit.action_labels[5] == (1, 0, 1)
    levels = fit.predict(env.reset(seed=0)[0])[0]
    assert env.step(levels)[0][5:].tolist() == levels.tolist()


def test_bad_input_is_named():
    env = gym.make(ID)
    with pytest.raises(ValueError, match="skill must be a number from 0 to 1"):
        gym.make(ID, skill=2)
    with pytest.raises(ValueError, match="oxygen must be a whole number from 0 to 1"):
        env.reset(options={"state": [0, 1, 1, 2, 2, 0, 0, 0]})
    with pytest.raises(ValueError, match="is a death or a discharge"):
        env.reset(options={"state": [0] * 8})
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must be"):
        env.step([0, 2, 0])


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [([ID], "terminal"), (["ChronicCare-v0", "--set", "problem=5"], "died")],
)
def test_the_command_logs_usual_care_and_calls_only_a_death_a_death(arguments, ending, tmp_path):
    out = tmp_path / "visits.csv"
    options = ["--policy", "usual-care", "--patients", "20", "--out", str(out)]
    assert CliRunner().invoke(main, ["simulate", "--env", *arguments, *options]).exit_code == 0
    assert ending in pd.read_csv(out)
