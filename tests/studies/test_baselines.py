import pickle
import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from scipy.optimize import brentq, root
from scipy.special import softmax
from sklearn.ensemble import HistGradientBoostingRegressor

import diabetes_env
import offline_ggq as ggq
from offline_ggq.data.schema import States
from offline_ggq.studies.baselines import trees
from offline_ggq.studies.baselines.catalogue import BASELINES
from offline_ggq.studies.baselines.online import online

NETWORKS = [name for name, x in BASELINES.items() if x.neural]
SHARP = {"steps": 600, "rate": 1e-2, "weight_decay": 0, "width": 32}


def fit(name, data, gamma, steps=3, **settings):
    small = {"max_iter": 4, "min_samples_leaf": 1, "learning_rate": 0.9}
    small |= {"rounds": 2} if name == "fitted Q iteration" else {}
    small = SHARP | {"steps": steps} if name in NETWORKS else small
    return ggq.fit_baseline(name, data, gamma, **small | settings)


def read(table, **options):
    roles = {"id": "id", "time": "t", "action": "do", "reward": "y", "state": "s"}
    return ggq.read_visits(pd.DataFrame(table), **roles | options)


def one_step(do, y, s=1.0, **columns):
    table = {"id": range(len(do)), "t": 0, "s": s, "do": do, "y": y} | columns
    return read(table, complete=True, **({"weight": "weight"} if "weight" in columns else {}))


def q_of(policy, values, masks):
    scores, states = policy._fitted.scores, States(np.array(values, float), np.array(masks, bool))
    if not hasattr(scores, "q"):
        return scores(states)
    return scores.level + scores.unit * scores.q(scores.read(states)).detach().double().numpy()


# ---- Against tabular fixed points ----

# State 0: "a" pays 1 and stays, and "b" leads to state 1. There "a" pays 4 and goes back, and so
# does "b" for nothing. "c" pays 10 in state 2 and is feasible nowhere else, which is a trap for an
# unmasked maximum. Every patient is cut short, which is no end.
REWARDS, FOLLOWING = np.array([[1, 0], [4, 0]]), np.array([[0, 1], [0, 0]])
AT_CHOICES = [[0], [1]], [[1, 1, 0]] * 2


@pytest.fixture(scope="module")
def trap():
    rng, rows = np.random.default_rng(0), []
    for patient in range(200):
        s = patient % 3
        for t in range(6):
            a = 2 if s == 2 else int(rng.random() < 0.25)
            y, following = (10, 0) if s == 2 else (REWARDS[s, a], FOLLOWING[s, a])
            rows.append((patient, t, s, "abc"[a], y, s < 2, s < 2, s == 2))
            s = following
    names = ["id", "t", "s", "do", "y", "allowed_a", "allowed_b", "allowed_c"]
    return read(pd.DataFrame(rows, columns=names))


def expectile_of(q, chances, level):
    return brentq(lambda v: chances @ (np.where(q > v, level, 1 - level) * (q - v)), -1e3, 1e3)


def fixed_point(data, gamma, unit, conservatism=0, threshold=0, expectile=None, beta=None):
    """Where the gradient of each loss is 0, with a number for each state and action."""
    counts = pd.crosstab(data.states[:, 0], data.actions).to_numpy()[:2, :2]
    chances = counts / counts.sum(axis=1, keepdims=True)

    def gradient(flat):
        q = flat.reshape(2, 2)
        v = np.where(chances >= threshold * chances.max(axis=1)[:, None], q, -np.inf).max(axis=1)
        if expectile:
            v = np.array([expectile_of(*x, expectile) for x in zip(q, chances, strict=True)])
        errors = (q - REWARDS - gamma * v[FOLLOWING]) / unit
        return np.ravel(chances * errors + conservatism * (softmax(q / unit, axis=1) - chances))

    solution = root(gradient, np.zeros(4), method="lm")
    assert np.abs(solution.fun).max() < 1e-8
    return solution.x.reshape(2, 2)


@pytest.mark.parametrize(
    ("name", "settings", "actions"),
    [
        ("offline DQN", {}, [1, 0]),
        ("CQL", {"conservatism": 0.3}, [0, 0]),
        ("BCQ", {"threshold": 0.6}, [0, 0]),
        ("IQL", {"expectile": 0.9, "beta": 30}, [1, 0]),
        ("IQL", {"expectile": 0.6, "beta": 0}, [0, 0]),
    ],
)
def test_each_network_reaches_its_tabular_fixed_point(trap, name, settings, actions):
    policy = fit(name, trap, 0.6, **SHARP, **settings)
    truth = fixed_point(trap, 0.6, policy._fitted.scores.unit, **settings)
    np.testing.assert_allclose(q_of(policy, *AT_CHOICES)[:, :2], truth, atol=0.03)
    assert policy.predict(AT_CHOICES[0], action_masks=AT_CHOICES[1])[0].tolist() == actions


def test_fitted_q_iteration_reaches_the_optimal_q(trap):
    policy = fit("fitted Q iteration", trap, 0.6, rounds=16)
    truth = fixed_point(trap, 0.6, 1)
    np.testing.assert_allclose(q_of(policy, *AT_CHOICES)[:, :2], truth, atol=0.1)


def test_targets_are_renewed_often_enough_for_a_discount_near_1():
    # States 0 and 1 last for ever, and state 2 is an end.
    s = np.repeat([0, 1, 2], 20)
    table = {"id": np.arange(60) // 2, "t": np.arange(60) % 2, "s": s, "do": 0, "y": s * 1.0}
    table = pd.DataFrame(table | {"end": s == 2}).query("not (end and t == 1)")
    policy = fit(
        "offline DQN", read(table, terminal="end", reward_at="same"), 0.99, steps=900, batch_size=64
    )
    # With 50 targets the first two would be 39 apart.
    np.testing.assert_allclose(
        q_of(policy, [[0], [1], [2]], [[1]] * 3).ravel(), [0, 100, 2], atol=5
    )


def test_values_are_held_to_what_the_rewards_can_add_up_to():
    # The next state lies beyond all that are fitted, so each target is above the last.
    table = {"id": np.arange(60) // 3, "t": np.arange(60) % 3, "do": 0}
    data = read(table | {"s": [0.0, 1, 2] * 20, "y": [0.0, 1, 0] * 20})
    assert q_of(fit("offline DQN", data, 0.99, steps=300), [[1]], [[1]]).item() < 105


def test_cql_keeps_to_the_usual_action_where_dqn_takes_a_rare_one():
    rare = np.arange(400) % 20 == 0
    data = one_step(1 * rare, 1 + rare / 2)
    rules = [fit("CQL", data, 0, steps=100, conservatism=x) for x in (0, 5)]
    assert [x.predict([1.0])[0] for x in rules] == [1, 0]


def test_the_converted_trees_predict_as_those_of_scikit_learn():
    rng = np.random.default_rng(0)
    rows, new = rng.normal(size=(2, 300, 3)).round(1)
    outcomes = 5 + np.sin(3 * rows[:, 0]) * rows[:, 1], np.ones(300)
    models = [HistGradientBoostingRegressor(max_iter=8).fit(rows, y) for y in outcomes]
    new[:150] += 0.05
    np.testing.assert_allclose(trees._forests(models).at(new).T, [x.predict(new) for x in models])


# ---- On any log ----


@pytest.mark.parametrize("name", BASELINES)
def test_weights_count(name):
    # Unweighted, action 0 is both commoner and better. Weighted, action 1 is both.
    do, y = np.tile([0, 0, 0, 1, 1], 20), np.tile([1, 1, 1, 3, -3], 20)
    logs = one_step(do, y), one_step(do, y, weight=np.where(y == 3, 9.0, 1.0))
    assert [fit(name, x, 0, steps=40).predict([1.0])[0] for x in logs] == [0, 1]


@pytest.mark.parametrize("name", BASELINES)
def test_labelled_columns_and_actions_are_read_by_name(name):
    s, do = np.tile(["low", "mid", "high"], 40), np.tile(["wait", "pill"], 60)
    do[:90] = np.where(s == "mid", "pill", "wait")[:90]
    data = one_step(do, 1e6 + 1e3 * ((s == "mid") == (do == "pill")), s)
    policy = pickle.loads(pickle.dumps(fit(name, data, 0, steps=60)))
    actions = policy.predict(pd.DataFrame({"s": ["high", "mid", "low", "unheard of"]}))[0]
    assert [data.action_labels[a] for a in actions[:3]] == ["wait", "pill", "wait"]
    assert policy.predict({"s": "mid"}, action_masks=np.arange(2) != actions[1])[0] == actions[0]


@pytest.mark.parametrize("name", BASELINES)
def test_a_log_with_one_action_or_no_choice_gives_a_policy(name):
    assert fit(name, one_step([7] * 40, 1.0), 1).predict([3.0])[0] == 7
    do = np.arange(40) % 2
    forced = one_step(do, 0.0, do * 1.0, allowed_0=do == 0, allowed_1=do == 1)
    masks = [[0, 1], [1, 0]]
    assert fit(name, forced, 0.9).predict([[0], [1]], action_masks=masks)[0].tolist() == [1, 0]


class Noise(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space
        observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), float(np.sum(action)), False, False, {}


BOX, DISCRETE = spaces.Box(-1, 1, (2, 2)), spaces.Discrete(3, start=5)


@pytest.mark.parametrize("name", ["behaviour cloning", "fitted Q iteration", "IQL"])
@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (BOX, DISCRETE),
        (DISCRETE, spaces.MultiDiscrete([2, 3])),
        (spaces.Tuple([DISCRETE, BOX]), spaces.Discrete(2)),
        (spaces.Dict({"b": BOX, "a": DISCRETE}), spaces.MultiDiscrete([2, 2])),
    ],
    ids=["Box", "Discrete", "Tuple", "Dict"],
)
def test_one_observation_a_batch_and_a_rollout_agree_in_any_spaces(name, observations, actions):
    env = gym.wrappers.TimeLimit(Noise(observations, actions), 4)
    policy = fit(name, ggq.collect(env, patients=15, seed=0), 0.5)
    assert actions.contains(policy.predict(observations.sample())[0][()])
    played = ggq.collect(env, policy, patients=3, seed=1)
    rows = played._cohort.schema.to_observations(played.states)
    np.testing.assert_array_equal(
        policy.predict(rows)[0], np.array(played.action_labels)[played.actions]
    )


def test_exact_values_rollouts_and_logs_all_take_the_policy():
    env = gym.make("Diabetes-v0")
    data, other = (ggq.collect(env, diabetes_env.usual_care, patients=60, seed=x) for x in (0, 1))
    policy = fit("BCQ", data, 0.3, steps=30)
    rolled = ggq.rollout_value(env, policy, 0.3, episodes=2000, seed=0)
    assert abs(diabetes_env.exact_value(env, policy, 0.3) - rolled.estimate) < 4 * rolled.se
    assert np.isfinite(ggq.off_policy_value(other, policy, 0.3, features="action").policy.estimate)


# ---- Seeds, settings and errors ----


def test_a_seed_fixes_the_fit_and_nothing_global_moves(trap):
    def surroundings():
        generators = random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()  # noqa: NPY002
        return pickle.dumps((generators, torch.get_num_threads()))

    before = surroundings()
    with torch.no_grad():
        q = [q_of(fit("CQL", trap, 0.6, seed=seed), *AT_CHOICES) for seed in (1, 1, 2)]
    assert surroundings() == before
    assert (q[0] == q[1]).all()
    assert (q[0] != q[2]).any()


@pytest.mark.parametrize("name", BASELINES)
def test_each_method_has_four_valid_candidates(name):
    method = BASELINES[name]
    assert len({str(x) for x in method.candidates}) == len(method.candidates) == 4
    for settings in (method.settings, *method.candidates):
        assert {key: method._checked(key, x) for key, x in settings.items()} == settings


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("iql", {}, "did you mean 'IQL'"),
        ("CQL", {"step": 5}, "did you mean 'steps'"),
        ("behaviour cloning", {"steps": 5}, "no setting 'steps'"),
        ("CQL", {"steps": 0}, "steps must be a whole number"),
        ("IQL", {"expectile": 1}, r"expectile must be a number in \(0, 1\)"),
        ("BCQ", {"threshold": float("nan")}, "threshold must be"),
        ("CQL", {"seed": -1}, "seed must be"),
        ("offline DQN", {"rate": 1e30, "steps": 5}, "DQN diverged"),
    ],
)
def test_what_cannot_be_used_is_named(trap, name, settings, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.fit_baseline(name, trap, 0.5, **settings)


def test_only_the_networks_need_torch(trap, monkeypatch):
    code = "import sys, offline_ggq as ggq; ggq.fit_baseline; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"offline-ggq\[baselines\]"):
        fit("IQL", trap, 0.5)


@pytest.mark.parametrize("name", ["DQN", "PPO", "MaskablePPO"])
def test_online_agents_get_their_budget(name):
    data = ggq.collect(gym.make("Diabetes-v0"), patients=120, seed=0)

    def make(places):
        return gym.make_vec("Diabetes-v0", places)

    agent = online(name, make, data, 0.6, 0, budget=1, rate=1e-3, reuse=1)
    assert agent.num_timesteps >= len(data)
