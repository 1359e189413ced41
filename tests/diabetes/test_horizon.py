"""Values over a finite horizon, and a given policy's Q."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diabetes_env as de
import offline_ggq as ggq
from diabetes_env.sepsis.model import START, STATES

TWO_DRUGS = {"effects": [0.15, 0.2], "discontinuation": [0.4, 0.1]}
MODELS = [
    ("Diabetes-v0", {}),
    ("DiabetesSideEffects-v0", {"history": True, **TWO_DRUGS}),
    ("DiabetesChoice-v0", {"confounding": 3}),
    ("ChronicCare-v0", {"problem": 4}),
    ("Sepsis-v0", {"skill": 0.5}),
]


class Above:
    def __init__(self, column, threshold):
        self.column, self.threshold = column, threshold

    def predict(self, observations):
        return (observations[:, self.column] > self.threshold).astype(int), None


def agrees_with_log(env, policy, gamma, horizon, patients=20_000):
    visits = ggq.collect(env, policy, patients=patients, max_steps=horizon, seed=0).to_visits()
    returns = (visits["reward"] * gamma ** visits["visit"]).groupby(visits["patient"]).sum()
    exact = de.exact_value(env, policy, gamma, horizon=horizon)
    return abs(returns.mean() - exact) < 3.5 * returns.sem()


def simulated_q(env_id, options, policy, gamma, state, action, horizon, patients=20_000):
    """The mean return after `action`, and its standard error."""
    ward = gym.make_vec(env_id, patients, max_episode_steps=None, **options)
    ward.reset(seed=0, options={"state": state})
    actions, rng = np.full(patients, action), np.random.default_rng(1)
    returns, alive = np.zeros(patients), np.ones(patients, bool)
    for step in range(horizon):
        seen, rewards, ended, _, info = ward.step(actions)
        returns += gamma**step * rewards * alive
        alive &= ~ended
        extra = {} if isinstance(policy, Above) else {"rng": rng, "info": info}
        actions = policy.predict(seen, **extra)[0]
    return returns.mean(), returns.std() / patients**0.5


@pytest.mark.parametrize(("env_id", "options"), MODELS)
def test_a_horizon_agrees_with_logs_and_with_the_endless_value(env_id, options):
    env = gym.make(env_id, **options)
    care = env.unwrapped.usual_care
    for gamma, horizon in [(1, 6), (0.6, 1), (0.6, 2)]:
        assert agrees_with_log(env, care, gamma, horizon)
    endless = de.exact_value(env, care, 0.6)
    assert de.exact_value(env, care, 0.6, horizon=35) == pytest.approx(endless, abs=1e-4)
    assert de.exact_value(env, care, 0.6, horizon=10**9) == endless
    first = de.exact_value(env, care, 1, horizon=np.int64(1))
    assert first == pytest.approx(de.exact_value(env, care, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({"a1c_limit": 10.0}, Above(3, 13.3)),
        ({"a1c_limit": 12.0, "start_sd": (1, 3, 1)}, Above(3, 15)),
        ({"a1c_limit": 12.0, "literal_bp_weight": True}, Above(4, 135)),
        ({"a1c_target": 30.0, "a1c_limit": 31.0}, Above(3, 13)),
    ],
)
def test_a_horizon_follows_bp_and_weight(options, rule):
    assert agrees_with_log(gym.make("Diabetes-v0", **TWO_DRUGS, **options), rule, 1, 6, 40_000)


@pytest.mark.parametrize(("env_id", "options"), MODELS)
def test_q_agrees_with_rollouts_and_with_the_optimum(env_id, options):
    env = gym.make(env_id, **options)
    care, solution = env.unwrapped.usual_care, de.solve(env, 0.6)
    ward = gym.make_vec(env_id, 300, **options)
    ward.reset(seed=0)
    states, _, ended, _, info = ward.step(ward.action_masks().argmax(axis=1))
    masks = info["action_mask"]
    state = states[(masks.sum(axis=1) * ~ended).argmax()]
    for gamma, horizon in [(1, 1), (1, 4), (0.6, None)]:
        q = de.exact_q(env, care, gamma, states, horizon=horizon)
        assert (np.isnan(q) == (masks == 0)).all()
        one = de.exact_q(env, care, gamma, state, horizon=horizon)
        for action in np.flatnonzero(~np.isnan(one))[[0, -1]]:
            mean, se = simulated_q(env_id, options, care, gamma, state, action, horizon or 14, 8000)
            assert abs(mean - one[action]) < 3.5 * se + 0.005
    assert de.exact_q(env, care, 0.6, states, horizon=35) == pytest.approx(q, abs=2e-3, nan_ok=True)
    if env_id != "Diabetes-v0":
        best = de.exact_q(env, solution.policy, 0.6, states)
        assert best == pytest.approx(solution.q_values(states), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("rule", "state"),
    [(Above(3, 15.5), [1, 0, 7.5, 16.2, 160]), (Above(4, 160), [1, 0, 7.5, 13, 159.4])],
)
def test_q_starts_from_the_given_bp_and_weight(rule, state):
    env = gym.make("Diabetes-v0", **TWO_DRUGS)
    for horizon in (5, None):
        mean, se = simulated_q("Diabetes-v0", TWO_DRUGS, rule, 0.6, state, 0, horizon or 14, 80_000)
        assert abs(de.exact_q(env, rule, 0.6, state, horizon=horizon)[0] - mean) < 3.5 * se


def test_q_far_from_the_usual_bp_and_weight_needs_a_policy_that_ignores_them():
    env, state = gym.make("Diabetes-v0", literal_bp_weight=True, **TWO_DRUGS), [1, 0, 7.5, 13, 160]
    with pytest.raises(ValueError, match="reads bp or weight"):
        de.exact_q(env, Above(4, 100), 0.6, state)
    plain = de.exact_q(gym.make("Diabetes-v0", **TWO_DRUGS), Above(2, 7.5), 0.6, state)
    assert de.exact_q(env, Above(2, 7.5), 0.6, state) == pytest.approx(plain)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.1, 1), st.integers(1, 8), st.floats(0, 1))
def test_the_value_is_the_mean_of_q_at_enrolment(gamma, horizon, skill):
    env = de.SepsisEnv(skill=skill)
    q = de.exact_q(env, env.usual_care, gamma, STATES, horizon=horizon)
    mean = START @ (q * env.usual_care.probabilities(STATES)).sum(axis=1)
    assert de.exact_value(env, env.usual_care, gamma, horizon=horizon) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("gamma", "horizon", "message"),
    [
        (1, None, "horizon=20"),
        (1.1, 5, r"gamma .* \[0, 1\]"),
        (np.nan, 5, "gamma"),
        (True, 5, "gamma"),
        *((0.5, x, "horizon must be a positive") for x in (0, -1, 2.5, np.inf, True, "20")),
    ],
)
def test_bad_discounts_and_horizons_are_refused(gamma, horizon, message):
    model = de.Parameters()
    with pytest.raises(ValueError, match=message):
        de.exact_value(model, de.usual_care, gamma, horizon=horizon)
    with pytest.raises(ValueError, match=message):
        de.exact_q(model, de.usual_care, gamma, [0, 0, 7.5, 13, 160], horizon=horizon)
