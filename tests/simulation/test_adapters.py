"""What `collect` logs, and what `to_sb3_env` shows, against a plain loop over one environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN

import diabetes_env
import offline_ggq as ggq

TAXI = next(name for name in gym.registry if name.startswith("Taxi"))
PLACES, LIMIT = 3, 7


class MaskByMethod(gym.Wrapper):
    """Takes the mask out of the info."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        self._keep(info)
        return self._shown(observation), {}

    def step(self, action):
        observation, *rest, info = self.env.step(action)
        self._keep(info)
        return self._shown(observation), *rest, {}

    def _keep(self, info):
        self.mask = info.get("action_mask", np.ones(self.action_space.n, np.int8))

    def _shown(self, observation):
        return observation

    def action_masks(self):
        return self.mask.tolist()


class MaskInObservation(MaskByMethod):
    action_masks = property()

    def __init__(self, env):
        super().__init__(env)
        flags = spaces.MultiBinary(int(env.action_space.n))
        self.observation_space = spaces.Dict(seen=env.observation_space, action_mask=flags)

    def _shown(self, observation):
        return {"action_mask": self.mask, "seen": observation}


def turned(env):
    return wrappers.TransformAction(env, lambda a: (a + 1) % env.action_space.n, env.action_space)


WRAPPERS = {
    "plain": lambda env: env,
    "turned": turned,
    "method": MaskByMethod,
    "turned method": lambda env: turned(MaskByMethod(env)),
    "dict": MaskInObservation,
    "turned dict": lambda env: turned(MaskInObservation(env)),
    "stacked": lambda env: wrappers.FrameStackObservation(env, 2),
    "sticky": lambda env: wrappers.StickyAction(env, 0.3),
    "statistics": lambda env: wrappers.RecordEpisodeStatistics(wrappers.ClipReward(env, -1, 1)),
}
MODES = {
    "single": None,
    "sync": (SyncVectorEnv, AutoresetMode.NEXT_STEP),
    "sync, same step": (SyncVectorEnv, AutoresetMode.SAME_STEP),
    "sync, disabled": (SyncVectorEnv, AutoresetMode.DISABLED),
    "async": (AsyncVectorEnv, AutoresetMode.NEXT_STEP),
    "async, same step": (AsyncVectorEnv, AutoresetMode.SAME_STEP),
}


def row(observation):
    if isinstance(observation, dict):
        observation = tuple(observation[key] for key in sorted(observation))
    if isinstance(observation, tuple):
        return np.hstack([row(part) for part in observation])
    return np.ravel(observation).astype(float)


def rule(observation, mask):
    allowed = np.flatnonzero(mask)
    return int(allowed[int(np.abs(row(observation)).sum() * 1000) % len(allowed)])


def true_mask(env, wrapper, observation, info):
    mask = np.ones(env.action_space.n)
    if "method" in wrapper or "dict" in wrapper:
        mask = env.get_wrapper_attr("mask")
    return np.roll(info.get("action_mask", mask), -("turned" in wrapper)).astype(bool)


def by_hand(env, wrapper, seed):
    observation, info = env.reset(seed=seed)
    mask, ended = true_mask(env, wrapper, observation, info), False
    while not ended:
        before = row(observation), mask, rule(observation, mask)
        observation, reward, terminated, truncated, info = env.step(before[2])
        mask, ended = true_mask(env, wrapper, observation, info), terminated or truncated
        yield *before, reward, terminated, row(observation), mask


def made(name, wrapper, mode):
    def make():
        return WRAPPERS[wrapper](gym.make(name, max_episode_steps=LIMIT))

    if MODES[mode] is None:
        return gym.Wrapper(make()), make()
    kind, autoreset = MODES[mode]
    return kind([make] * PLACES, autoreset_mode=autoreset), make()


def cases():
    names = ("Diabetes-v0", "DiabetesChoice-v0", TAXI, "Blackjack-v1", "CartPole-v1")
    for name in names:
        for wrapper in WRAPPERS:
            # Processes are slow to start, so they get one environment.
            for mode in (x for x in MODES if "async" not in x or name == names[1]):
                yield name, wrapper, mode


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("name", "wrapper", "mode"), [*cases()])
def test_the_log_equals_a_plain_loop(name, wrapper, mode):
    env, plain = made(name, wrapper, mode)
    size = getattr(env, "num_envs", 1)
    firsts = np.random.default_rng(0).integers(2**31, size=2 * PLACES // size).tolist()
    seeds = [first + place for first in firsts for place in range(size)]
    steps = [step for seed in seeds for step in by_hand(plain, wrapper, seed)]
    expected = [*map(np.array, zip(*steps, strict=True))]
    states, masks, actions, rewards, terminal, next_states, next_masks = expected
    try:
        if "method" in wrapper and "same step" in mode and terminal.sum() < len(seeds):
            with pytest.raises(ggq.InputError, match="last state"):
                ggq.collect(env, rule, patients=len(seeds), seed=0)
            return
        data = ggq.collect(env, rule, patients=len(seeds), seed=0)
    finally:
        env.close()
    visits, alive = data.to_visits(), ~terminal
    np.testing.assert_array_equal(data.actions, actions)
    np.testing.assert_array_equal(data.feasible, masks)
    np.testing.assert_array_equal(data.rewards, rewards)
    np.testing.assert_array_equal(data.terminal, terminal)
    np.testing.assert_array_equal(data.next_feasible[alive], next_masks[alive])
    logged, acted = visits[[*data.state_names]].to_numpy(float), visits["reward"].notna()
    np.testing.assert_array_equal(logged[acted], states)
    np.testing.assert_array_equal(logged[np.flatnonzero(acted)[alive] + 1], next_states[alive])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("wrapper", ["plain", "turned method", "dict"])
@pytest.mark.parametrize("mode", [*MODES][1:])
def test_stable_baselines_sees_the_episodes_of_a_plain_loop(wrapper, mode):
    env, plain = made("DiabetesChoice-v0", wrapper, mode)
    adapted, seen = ggq.to_sb3_env(env), []
    adapted.seed(5)
    observations = adapted.reset()
    for _ in range(3 * LIMIT):
        each = [*gym.vector.utils.iterate(env.observation_space, observations)]
        masks = adapted.env_method("action_masks")
        observations, rewards, _, infos = adapted.step(np.array([*map(rule, each, masks)]))
        second = [*gym.vector.utils.iterate(env.observation_space, observations)][1]
        reached = row(infos[1].get("terminal_observation", second))
        seen.append(np.hstack([row(each[1]), masks[1], rewards[1], reached]))
    adapted.close()
    steps = [step for seed in (6, *[None] * 5) for step in by_hand(plain, wrapper, seed)]
    expected = [np.hstack([x[0], x[1], x[3], x[5]]) for x in steps[: len(seen)]]
    np.testing.assert_allclose(seen, expected, rtol=1e-6)


def test_a_vector_environment_that_ignores_reset_mask_is_made_again_or_refused():
    def ends(**options):
        env = ggq.to_sb3_env(gym.make_vec("CartPole-v1", 4, max_episode_steps=10, **options))
        env.seed(0)
        env.reset()
        return [env.step(np.array([0, 1, t % 2, 0]))[2].tolist() for t in range(40)]

    assert ends() == ends(vectorization_mode="sync")
    with pytest.raises(ggq.InputError, match="reset_mask"):
        ggq.to_sb3_env(wrappers.vector.ClipReward(gym.make_vec("CartPole-v1", 4), 0, 1))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_that_miss_a_reset_are_refused():
    env = AsyncVectorEnv([lambda: gym.make("CartPole-v1")] * 2, shared_memory=False)
    with pytest.raises(ggq.InputError, match="shared_memory=True"):
        ggq.collect(env, patients=4, seed=0)
    env.close()


def test_vector_wrappers_change_nothing_but_the_numbers_of_the_actions(auto_fit):
    plain = gym.make_vec("Diabetes-v0", 50)
    swapped = wrappers.vector.TransformAction(gym.make_vec("Diabetes-v0", 50), lambda a: 1 - a)
    one, two = (
        ggq.collect(env, auto_fit, patients=100, seed=0).to_visits()
        for env in (plain, wrappers.vector.DictInfoToList(swapped))
    )
    assert one.equals(two[one.columns])


def test_a_replaced_action_is_logged_as_the_wrapper_numbers_it():
    data = ggq.collect(turned(gym.make("Diabetes-v0")), lambda x: 0, patients=20, seed=0)
    assert data.action_labels == ("augment", "continue")
    added = (data.next_states - data.states)[~data.terminal, 0]
    np.testing.assert_array_equal(added, 1 - data.actions[~data.terminal])


def test_a_wrapper_that_changes_actions_unseen_is_refused():
    class Swapped(gym.Wrapper):
        def step(self, action):
            return self.env.step(1 - action)

    with pytest.raises(ggq.InputError, match="cannot be followed"):
        ggq.collect(Swapped(gym.make("Diabetes-v0")), patients=5, seed=0)


def test_a_stricter_mask_from_a_wrapper_holds():
    def never_insulin(env):
        return env.unwrapped.action_masks() * [1, 1, 1, 1, 0, 1]

    data = ggq.collect(
        ActionMasker(gym.make("DiabetesChoice-v0"), never_insulin), patients=20, seed=0
    )
    assert {*data.actions} == {0, 1, 2, 3, 5}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_rollouts_from_given_states_are_the_same_in_both_kinds_of_vector(auto_fit):
    starts, values = [[1, 0, 7.5, 13, 160], [4, 0, 6.0, 13, 160]], []
    for mode in ("sync", "async"):
        env = gym.make_vec("Diabetes-v0", 2, vectorization_mode=mode)
        values.append(ggq.rollout_value(env, auto_fit, 0.6, episodes=8, seed=0, states=starts))
        assert np.bincount(ggq.collect(env, auto_fit, patients=6, seed=0).patients).max() == 20
        env.close()
    assert values[0] == values[1]


def test_a_recurrent_agent_keeps_its_memory_for_one_episode():
    env = gym.make("CartPole-v1")
    agent = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8})
    data = ggq.collect(gym.Wrapper(env), agent, patients=3, seed=0)
    for patient in range(3):
        own, memory = data.patients == patient, None
        for state, logged in zip(data.states[own], data.actions[own], strict=True):
            action, memory = agent.predict(state, memory, deterministic=True)
            assert action == logged
    with pytest.raises(ggq.InputError, match="memory"):
        ggq.off_policy_value(ggq.collect(env, patients=30, seed=0), agent, 0.5)


def test_a_counter_starts_anew_with_each_episode():
    class Alternating:
        def predict(self, observation, state=None, episode_start=None):
            assert episode_start.all() == (state is None)
            state = np.zeros(len(observation), int) if state is None else state
            return state % 2, state + 1

    env = gym.Wrapper(gym.make("CartPole-v1", max_episode_steps=3))
    assert ggq.collect(env, Alternating(), patients=2, seed=0).actions.tolist() == [0, 1, 0] * 2
    with pytest.raises(ValueError, match="memory"):
        diabetes_env.exact_value(gym.make("Diabetes-v0"), RecurrentStub(), 0.6)


class RecurrentStub:
    def predict(self, observation, state=None):
        return np.zeros(len(observation), int), np.ones(len(observation))


@pytest.mark.parametrize("wrapper", ["plain", "stacked", "dict"])
def test_off_policy_value_takes_an_agent_as_collect_does(wrapper):
    env = WRAPPERS[wrapper](gym.make("FrozenLake-v1", desc=["SF", "HG"], max_episode_steps=8))
    agent = DQN(
        "MultiInputPolicy" if wrapper == "dict" else "MlpPolicy", env, seed=1, buffer_size=9
    )
    data, options = ggq.collect(env, patients=400, seed=0), {"features": "tabular"}
    value = ggq.off_policy_value(data, agent, 0.5, **options).policy

    def function(observation):
        return agent.predict(observation, deterministic=True)[0]

    assert ggq.off_policy_value(data, function, 0.5, **options).policy == value
    truth = ggq.rollout_value(env, agent, 0.5, episodes=400, seed=0)
    assert abs(value.estimate - truth.estimate) < 3.5 * np.hypot(value.se, truth.se)


def test_predict_follows_the_mask_in_a_dict_observation():
    env = MaskInObservation(gym.make("Diabetes-v0"))
    fit = ggq.GGQ(0.6, features="action * seen_2").fit(ggq.collect(env, patients=100, seed=0))
    seen = np.array([1, 0, 7.5, 13, 160])
    assert [fit.predict({"seen": seen, "action_mask": x})[0] for x in np.eye(2)] == [0, 1]


def test_usual_care_sees_the_hidden_confounder_and_the_log_does_not():
    def worth_of_changing(strength):
        env = gym.make("DiabetesChoice-v0", confounding=strength)
        data = ggq.collect(env, diabetes_env.usual_care, patients=5000, max_steps=1, seed=0)
        chances = diabetes_env.usual_care.probabilities(data.states, data.feasible)
        np.testing.assert_allclose(data.probabilities, chances[np.arange(len(data)), data.actions])
        return np.mean(data.rewards * np.where(data.actions == 0, 1 / data.probabilities, 0))

    # Those who continue are mostly well, so continuing looks better than it is.
    assert worth_of_changing(4) > worth_of_changing(1) + 0.05


def test_a_rule_answers_in_the_numbers_of_a_space_that_starts_at_1():
    env = wrappers.TransformAction(
        gym.make("Diabetes-v0"), lambda a: a - 1, spaces.Discrete(2, start=1)
    )
    fit = ggq.GGQ(0.6, features="action * a1c").fit(ggq.collect(env, patients=100, seed=0))
    assert fit.predict([1, 0, 9.0, 13, 160], action_masks=[0, 1])[0] == 2


def test_a_normaliser_of_whole_batches_is_refused_before_training():
    with pytest.raises(ggq.InputError, match="VecNormalize"):
        ggq.to_sb3_env(wrappers.vector.NormalizeObservation(gym.make_vec("Diabetes-v0", 4)))
