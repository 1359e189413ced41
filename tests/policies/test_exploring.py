"""`epsilon_greedy`, against closed forms, and against the frequencies in its own logs."""

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

import diabetes_env
import offline_ggq as ggq

RULE = ggq.Rule("'augment' if a1c > 7.5 else 'continue'")


class Bandit(gym.Env):
    """One step in any spaces. The last action is infeasible."""

    def __init__(self, observations, actions, count):
        self.observation_space, self.action_space = observations, actions
        self.observation_space.seed(0)
        self.info = {"action_mask": np.arange(count) < count - 1}

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), self.info

    def step(self, action):
        return self.observation_space.sample(), float(np.sum(action)), True, False, self.info


class Recurrent:
    def predict(self, observations, state=None):
        return np.zeros(len(observations), int), np.ones(len(observations))


@pytest.fixture(scope="module")
def env():
    return gym.make("Diabetes-v0")


@pytest.fixture(scope="module")
def data(env):
    return ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)


@pytest.fixture(scope="module")
def fit(data):
    return ggq.GGQ(0.6, features="a1c * action").fit(data)


@pytest.mark.parametrize(
    ("observations", "actions", "count", "policy", "position"),
    [
        (spaces.Discrete(3), spaces.Discrete(4, start=-1), 4, lambda x: 1, 2),
        (spaces.Discrete(3), spaces.Discrete(4, start=1), 4, ggq.Rule("2"), 1),
        (spaces.Box(0, 1), spaces.MultiDiscrete([2, 3]), 6, lambda x: (1, 0), 3),
        (spaces.Box(0, 1), spaces.MultiDiscrete([2, 3]), 6, ggq.Rule("(0, 2)"), 2),
        (spaces.Dict(a=spaces.Discrete(1)), spaces.Discrete(3), 3, lambda x: x["a"] + 1, 1),
        (spaces.Tuple([spaces.Discrete(1)] * 2), spaces.Discrete(3), 3, lambda x: x[1], 0),
    ],
)
def test_a_log_has_the_true_probabilities(observations, actions, count, policy, position):
    nested = ggq.epsilon_greedy(ggq.epsilon_greedy(policy, 0.2), 0.5)
    copy = cloudpickle.loads(cloudpickle.dumps(nested))
    log = ggq.collect(Bandit(observations, actions, count), copy, patients=500, seed=0)
    truth = np.append(np.full(count - 1, 0.6 / (count - 1)), 0) + 0.4 * np.eye(count)[position]
    assert np.allclose(log.probabilities, truth[log.actions])
    assert np.allclose(np.bincount(log.actions, minlength=count) / 500, truth, atol=0.07)


def test_a_policy_that_draws_from_rng_acts_and_leaves_no_probabilities():
    policy = ggq.epsilon_greedy(lambda x, rng: int(rng.random() < 0.25), 0.2)
    bandit = Bandit(spaces.Discrete(1), spaces.Discrete(3), 3)
    log = ggq.collect(bandit, policy, patients=600, seed=0)
    assert log.probabilities is None
    assert log.actions.mean() == pytest.approx(0.3, abs=0.06)
    with pytest.raises(ggq.InputError, match="not known"):
        policy.probabilities([0], [[1, 1, 0]])


def test_an_infeasible_wish_leaves_no_probabilities_even_if_it_is_never_drawn(env):
    log = ggq.collect(env, ggq.epsilon_greedy(lambda x: 1, 0.999), patients=3, seed=0)
    assert log.probabilities is None


def test_a_memory_and_hidden_draws_are_refused(env):
    own = np.random.default_rng(0)
    for policy in (Recurrent(), lambda x: int(own.random() < 0.01)):
        with pytest.raises(ggq.InputError, match="memory or acts at random"):
            ggq.collect(env, ggq.epsilon_greedy(policy, 0.1), patients=100, seed=0)


def test_usual_care_still_sees_a_hidden_confounder():
    env = gym.make("DiabetesChoice-v0", confounding=4.0)
    policies = diabetes_env.usual_care, ggq.epsilon_greedy(diabetes_env.usual_care, 1e-12)
    plain, exploring = (ggq.collect(env, x, patients=100, seed=0) for x in policies)
    assert np.array_equal(plain.actions, exploring.actions)
    assert np.allclose(plain.probabilities, exploring.probabilities)


def test_logs_value_it_as_they_do_its_probabilities(data):
    def by_hand(frame):
        augment = 0.1 + 0.8 * (frame["a1c"] > 7.5)
        return pd.DataFrame({"continue": 1 - augment, "augment": augment})

    policies = {"ours": ggq.epsilon_greedy(RULE, 0.2), "by hand": by_hand}
    ours, theirs = (
        ggq.off_policy_value(data, x, 0.6, features="a1c * action").policy.estimate
        for x in policies.values()
    )
    assert ours == pytest.approx(theirs)


def test_strategies_may_explore():
    log = ggq.collect(Bandit(spaces.Discrete(1), spaces.Discrete(3), 3), patients=400, seed=0)
    curves = ggq.compare_strategies(log, {"exploring": ggq.epsilon_greedy(ggq.Rule("1"), 0.5)}, 1)
    # The risk of an end, and then of each of its two rewards.
    paid = curves.table.query("strategy == 'exploring' and step == 1")["estimate"]
    assert paid.tolist() == pytest.approx([1, 0.25, 0.75], abs=0.02)


def test_an_agent_may_number_the_combinations_of_treatments():
    class Last:
        def predict(self, observations, action_masks):
            return np.full(len(observations), action_masks.shape[1] - 1)

    log = ggq.collect(gym.make("Sepsis-v0"), patients=100, seed=0)
    values = [
        ggq.off_policy_value(log, ggq.epsilon_greedy(x, 0.5), 0, features="action").policy.estimate
        for x in (ggq.Rule("(1, 1, 1)"), Last(), lambda x: 7, lambda x: (1, 1, 1))
    ]
    assert np.allclose(values, values[0])


def test_a_fit_inside_is_not_scored_by_those_who_taught_it(data, fit):
    plain, exploring = (
        ggq.off_policy_value(data, x, 0.6, features="a1c * action")
        for x in (fit, ggq.epsilon_greedy(fit, 0))
    )
    assert exploring.cross_fitted
    assert exploring.policy.estimate == pytest.approx(plain.policy.estimate)


@pytest.mark.parametrize("kind", ["fit", "function", "rule"])
def test_predict_draws_from_the_probabilities(fit, kind):
    inner = {"fit": fit, "function": lambda x: 1, "rule": diabetes_env.augment_when_free}[kind]
    policy, row = ggq.epsilon_greedy(inner, 0.4), np.array([1, 0, 7.5, 13, 160])
    rows, masks = np.tile(row, (2000, 1)), np.ones((2000, 2), np.int8)
    greedy = fit.predict(row)[0] if kind == "fit" else 1
    assert np.allclose(policy.probabilities(rows, masks)[:, greedy], 0.8)
    drawn, state = policy.predict(rows, action_masks=masks, deterministic=True, rng=0)
    assert state is None
    assert np.mean(drawn == greedy) == pytest.approx(0.8, abs=0.03)
    assert policy.predict(row, action_masks=[0, 1])[0].tolist() == 1


@pytest.mark.parametrize("epsilon", [-0.1, 1.5, np.nan, True, "0.1", None])
def test_epsilon_is_a_probability(epsilon):
    with pytest.raises(ggq.InputError, match="epsilon must be"):
        ggq.epsilon_greedy(None, epsilon)
