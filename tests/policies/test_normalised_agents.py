"""An agent sees observations through its `VecNormalize`, wherever it is asked."""

import gymnasium as gym
import pytest
from gymnasium import spaces, wrappers

import diabetes_env
import offline_ggq as ggq

sb3 = pytest.importorskip("stable_baselines3")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")


def sepsis():
    return gym.make("Sepsis-v0")


def as_dict():
    space = spaces.Dict(signs=sepsis().observation_space)
    return wrappers.TransformObservation(sepsis(), lambda x: {"signs": x}, space)


def normalised(make=sepsis, **options):
    normaliser = vec_env.VecNormalize(vec_env.DummyVecEnv([make]), **options)
    if normaliser.norm_obs:
        moments = normaliser.obs_rms
        (moments["signs"] if make is as_dict else moments).mean += 1
    return normaliser


def agent_in(env, kind=sb3.PPO):
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    return kind(policy, env, n_steps=8, batch_size=8, policy_kwargs={"net_arch": []}, seed=0)


class ByHand:
    """It passes the model's other attributes on, and must not be normalised for."""

    def __init__(self, model, prepare):
        self._model, self._prepare = model, prepare

    def __getattr__(self, name):
        return getattr(self._model, name)

    def predict(self, observations):
        return self._model.predict(self._prepare(observations), deterministic=True)


def answers(policy, make=sepsis):
    log = ggq.collect(make(), patients=60, max_steps=2, seed=0)
    exploring = ggq.epsilon_greedy(policy, 0.5)
    return [
        ggq.rollout_value(make(), policy, 0.01, episodes=20, seed=0).estimate,
        ggq.collect(make(), exploring, patients=10, max_steps=3, seed=0).actions.tolist(),
        ggq.off_policy_value(log, exploring, 0, features="action").policy.estimate,
        make is sepsis and diabetes_env.exact_value(make(), policy, 0.6),
    ]


@pytest.mark.parametrize("make", [sepsis, as_dict])
def test_the_normaliser_is_applied_once_and_left_unchanged(make):
    normaliser = normalised(make)
    model = agent_in(vec_env.VecCheckNan(vec_env.VecMonitor(normaliser)))
    ours = answers(model, make)
    assert ours == answers(ByHand(model, normaliser.normalize_obs), make)
    assert ours != answers(ByHand(model, lambda x: x), make)
    assert (normaliser.obs_rms["signs"] if make is as_dict else normaliser.obs_rms).count < 1


def test_one_that_normalises_only_rewards_changes_nothing():
    model = agent_in(normalised(norm_obs=False))
    assert answers(model) == answers(ByHand(model, lambda x: x))


def reloaded(folder):
    agent_in(normalised()).learn(0).save(folder / "agent")
    return sb3.PPO.load(folder / "agent")


class Overriding(sb3.PPO):
    def predict(self, observations):
        return super().predict(self.get_vec_normalize_env().normalize_obs(observations))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda _: agent_in(vec_env.VecFrameStack(normalised(), 2)), "VecFrameStack"),
        (lambda _: agent_in(normalised(), Overriding), "may already apply"),
        (reloaded, "lost its VecNormalize"),
    ],
)
def test_what_cannot_be_followed_is_refused(make, reason, tmp_path):
    model, log = make(tmp_path), ggq.collect(sepsis(), patients=60, seed=0)
    with pytest.raises(ValueError, match=reason):
        diabetes_env.exact_value(sepsis(), model, 0.6)
    with pytest.raises(ggq.InputError, match=reason):
        ggq.rollout_value(sepsis(), model, 0.6)
    with pytest.raises(ggq.InputError, match=reason):
        ggq.off_policy_value(log, model, 0, features="action")


def test_an_environment_that_normalises_too_is_refused():
    with pytest.raises(ggq.InputError, match="both env and"):
        ggq.collect(wrappers.NormalizeObservation(sepsis()), agent_in(normalised()), patients=1)
