"""A learner that the package has never seen is scored through public names alone."""

import gymnasium as gym
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import diabetes_env
import offline_ggq as ggq


class Neighbours:
    """Takes the action that paid most at once among visits with a like nat and A1c."""

    def __init__(self, taught):
        self.taught = taught

    def fit(self, data):
        self.taught.append(set(data.ids))
        free, inputs = data.feasible.all(axis=1), data.states[:, [0, 2]]
        rows = [free & (data.actions == action) for action in (0, 1)]
        return Choices([KNeighborsRegressor(60).fit(inputs[x], data.rewards[x]) for x in rows])


class Choices:
    def __init__(self, models):
        self.models = models

    def predict(self, observations, action_masks):
        pay, free = np.zeros(action_masks.shape), action_masks.all(axis=1)
        if free.any():
            inputs = observations[free][:, [0, 2]]
            pay[free] = np.column_stack([model.predict(inputs) for model in self.models])
        return np.where(action_masks, pay, -np.inf).argmax(axis=1), None


def test_its_off_policy_gain_agrees_with_its_rollouts():
    env, taught = gym.make("DiabetesSideEffects-v0"), []
    data = ggq.collect(env, diabetes_env.usual_care, patients=1500, seed=0)
    value = ggq.off_policy_value(data, Neighbours(taught), 0.6, start="all")
    assert value.cross_fitted
    assert [sum(patient in own for own in taught) for patient in data.ids] == [4] * 1500

    rule, states = Neighbours([]).fit(data), data.states[::5]
    usual = diabetes_env.usual_care
    simulated = ggq.rollout_value(env, rule, 0.6, seed=1, states=states, baseline=usual)
    assert value.gain.lower > 0
    error = np.hypot(value.gain.se, simulated.se)
    assert value.gain.estimate == pytest.approx(simulated.estimate, abs=3 * error)
