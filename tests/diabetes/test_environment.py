import os
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import diabetes_env
from diabetes_env.draws import Draws

IDS = ["Diabetes-v0", "DiabetesSideEffects-v0"]


def episode(env, seed):
    observation, _ = env.reset(seed=seed)
    steps = [observation.tolist()]
    for t in range(20):
        observation, reward, terminated, *_ = env.step(t % 2)
        steps.append((observation.tolist(), reward, terminated))
    return steps


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("history", [False, True])
def test_both_checkers_pass_without_a_warning(env_id, history):
    sb3 = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, history=history).unwrapped)
        sb3.check_env(gym.make(env_id, history=history))


def test_a_seed_repeats_an_episode_and_the_next_reset_differs():
    env = gym.make("Diabetes-v0")
    assert episode(env, 3) == episode(env, 3) != episode(env, None)


@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3)])
def test_a_pickled_environment_goes_on_as_the_original_does(make):
    env = make("Diabetes-v0")
    env.reset(seed=1)
    action = env.action_space.sample()
    env.step(action)
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_array_equal(copy.step(action)[0], env.step(action)[0])


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_every_vector_mode_truncates_at_20_and_then_resets(mode):
    envs = gym.make_vec("DiabetesSideEffects-v0", 2, vectorization_mode=mode)
    envs.reset(seed=0)
    ends = [envs.step(np.ones(2, int))[3].all() for _ in range(20)]
    observations, rewards, *_, info = envs.step(np.ones(2, int))
    envs.close()
    assert ends == [False] * 19 + [True]
    assert not observations[:, 0].any()
    assert not rewards.any()
    assert info["action_mask"].shape == (2, 2)


def test_a_vector_of_one_is_the_single_environment():
    single, vector = gym.make(IDS[1]), gym.make_vec(IDS[1], 1)
    np.testing.assert_array_equal(single.reset(seed=5)[0], vector.reset(seed=5)[0][0])
    for _ in range(10):
        np.testing.assert_array_equal(single.step(1)[0], vector.step([1])[0][0])


def test_one_step_follows_the_equations():
    n = 200_000
    envs = gym.make_vec("Diabetes-v0", n, history=True)
    envs.reset(seed=0, options={"state": [1, 0, 7.9, 14, 158, 1, 0, 0, 0]})
    after, rewards, died, *_ = envs.step(np.ones(n, int))
    assert died.mean() == pytest.approx(expit(-10 + 0.08 * 7.9**2 + 0.5), abs=0.001)
    assert (rewards[died] == -10).all()
    after, rewards = after[~died].astype(float), rewards[~died]
    stopped, mean = after[:, 1] == 1, 9.4 * 0.86
    drift = (7.9 - mean) / np.sqrt(1.25)
    assert stopped.mean() == pytest.approx(0.2, abs=0.004)
    assert after[stopped, 2].mean() == pytest.approx(drift + mean, abs=0.01)
    assert after[~stopped, 2].mean() == pytest.approx(drift + mean * 0.8, abs=0.005)
    assert after[:, 3:5].mean(axis=0) == pytest.approx([13.894, 158.211], abs=0.005)
    assert after[:, 3].std() == pytest.approx(0.5 / np.sqrt(1.25), abs=0.004)
    np.testing.assert_array_equal(rewards, np.where(after[:, 2] < 7, 1, -2 * stopped))


@given(st.integers(0, 2**32 - 1), st.lists(st.integers(0, 1), min_size=20, max_size=20))
def test_the_mask_agrees_with_the_observation_and_rules_the_action(seed, actions):
    env = gym.make("DiabetesSideEffects-v0")
    observation, info = env.reset(seed=seed)
    for action in actions:
        nat, a1c, mask = observation[0], observation[2], info["action_mask"]
        assert mask.tolist() == [a1c <= 8 or nat == 4, a1c >= 7 and nat < 4]
        assert mask.tolist() == env.unwrapped.action_masks().tolist()
        observation, *_, info = env.step(action)
        assert observation in env.observation_space
        assert info["action_replaced"] == (not mask[action])
        assert observation[0] - nat == info["action_taken"]
        assert mask[info["action_taken"]]


def test_death_is_absorbing():
    env = gym.make("Diabetes-v0", death_intercept=50.0)
    env.reset(seed=0)
    last, reward, terminated, *_ = env.step(1)
    assert (reward, terminated) == (-10, True)
    again, reward, terminated, *_ = env.step(1)
    assert (reward, terminated, again.tolist()) == (0, True, last.tolist())


def test_strict_refuses_an_infeasible_action():
    env = gym.make("Diabetes-v0", strict=True)
    env.reset(seed=0, options={"state": [0, 0, 9, 13, 160]})
    with pytest.raises(ValueError, match="not feasible"):
        env.step(0)


@pytest.mark.parametrize("action", [2, -1, 0.5, "1", None])
def test_an_action_outside_the_space_raises(action):
    env = diabetes_env.DiabetesEnv()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must be"):
        env.step(action)


@pytest.mark.parametrize(
    "setting",
    [{"effects": [1.5] * 4}, {"discontinuation": [0.1]}, {"noise": -1}, {"a1c_target": 9}],
)
def test_a_bad_parameter_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        gym.make("Diabetes-v0", **setting)


def test_literal_weight_decays():
    last = episode(gym.make(IDS[1], literal_bp_weight=True), 0)[-1][0]
    assert last[4] == pytest.approx(160 / 1.25**10, abs=4)


def test_renders_show_the_drugs():
    text, picture = (gym.make(IDS[1], render_mode=mode) for mode in ("ansi", "rgb_array"))
    episode(text, 0)
    assert "metformin added" in text.render()
    picture.reset(seed=0)
    empty = picture.render()
    episode(picture, 0)
    assert empty.shape == (400, 640, 3)
    assert (picture.render() != empty).any()


@pytest.mark.parametrize(
    ("module", "heavy"),
    [("diabetes_env", "pandas matplotlib offline_ggq"), ("offline_ggq.cli", "numpy pandas torch")],
)
def test_imports_stay_light(module, heavy):
    code = f"import sys, {module}; sys.exit(any(x in sys.modules for x in {heavy.split()}))"
    assert subprocess.call([sys.executable, "-c", code]) == 0


def test_a_reset_mask_replaces_only_the_marked_patients():
    env = gym.make_vec("DiabetesSideEffects-v0", 3, max_episode_steps=2)
    env.reset(seed=0)
    before = env.step([1, 1, 1])[0]
    after, _ = env.reset(options={"reset_mask": np.array([False, True, False])})
    np.testing.assert_array_equal(after[[0, 2]], before[[0, 2]])
    assert after[1, 0] == 0
    assert env.step([1, 1, 1])[3].tolist() == [True, False, True]


@pytest.mark.parametrize("has_home", [True, False])
def test_compiled_code_works_where_the_package_cannot_be_written(tmp_path, has_home):
    # A file in a folder's place stops root too, as permissions would not.
    package = Path(diabetes_env.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / package.name / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    settings = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    settings |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "PYTHONPATH": str(tmp_path)}
    code = "import diabetes_env as d; print(d.usual_care([1, 0, 9, 13, 160]))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=settings)
    assert output.strip() == b"1"
    assert any(tmp_path.glob("home/**/*.nbi")) == has_home


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
@pytest.mark.parametrize("size", [3, 401, 20_000])
def test_draws_are_numpys(bits, size):
    own, plain = np.random.Generator(bits(3)), np.random.Generator(bits(3))
    draws = Draws(size, 3, 2)
    for _ in range(3):
        draws.renew(own)
        np.testing.assert_allclose(draws.normals, plain.standard_normal((size, 3)), rtol=1e-14)
        np.testing.assert_array_equal(draws.uniforms, plain.random((size, 2)))
        # This leaves half a word in the generator, which must outlast the next draws.
        assert own.integers(2**32, dtype=np.uint32) == plain.integers(2**32, dtype=np.uint32)
