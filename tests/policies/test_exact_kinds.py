"""Each kind of policy that rollouts take is scored exactly as they score it, or is refused."""

from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

import diabetes_env
import offline_ggq as ggq
from diabetes_env.asking import probabilities_of

GAMMA = 0.6
PAPER, CHOICE, SEPSIS = "Diabetes-v0", "DiabetesChoice-v0", "Sepsis-v0"
CHRONIC, CONFOUNDED = "ChronicCare-v0", "confounded"


@cache
def env_of(name):
    if name == CONFOUNDED:
        return gym.make(CHOICE, confounding=4.0)
    # This problem has two drugs, and a labelled trait.
    return gym.make(name, problem=20) if name == CHRONIC else gym.make(name)


@cache
def fit():
    data = ggq.collect(env_of(PAPER), diabetes_env.usual_care, patients=300, seed=0)
    return ggq.GGQ(GAMMA, features="a1c * action").fit(data)


def tree(column, values, actions):
    return DecisionTreeClassifier().fit(pd.DataFrame({column: values}), actions)


class Shuffling:
    feature_names_in_ = ("glucose",)

    def predict(self, frame):
        return (4 * (frame["glucose"] > 2)).iloc[::-1]


class Recurrent:
    def predict(self, observations, state, episode_start):
        return np.zeros(len(observations), int), np.ones(len(observations))


class FirstStep:
    def predict(self, observations, episode_start=False):
        return np.zeros(len(observations), int) + episode_start


class Seldom:
    def __init__(self):
        self._rng = np.random.default_rng(0)

    def predict(self, observations):
        return self._rng.random(len(observations)) < 0.002


class Dropout(Seldom):
    def probabilities(self, observations, masks):
        return self._rng.dirichlet(np.ones(masks.shape[1]), len(masks))


class Seeded:
    def predict(self, observations, rng=None):
        return (
            np.zeros(len(observations), int)
            if rng is None
            else rng.integers(2, size=len(observations))
        )


class Rising:
    last = 0

    def __call__(self, observation):
        rose, self.last = observation[4] > self.last, observation[4]
        return int(rose)


class Informed:
    def __init__(self, key):
        self._key = key

    def probabilities(self, observations, masks, info=None):
        treats = np.zeros(len(masks), int) if info is None else info.get(self._key) > 0
        return np.eye(masks.shape[1])[4 * treats]


SCORED = {
    "uniform": (CHOICE, lambda: None),
    "uniform, paper": (PAPER, lambda: None),
    "rule": (PAPER, lambda: ggq.Rule("'augment' if a1c > 7.5 else 'continue'")),
    "rule, choice": (CHOICE, lambda: ggq.Rule("'insulin' if a1c > 8.2 else 'continue'")),
    "rule of tuples": (SEPSIS, lambda: ggq.Rule("(1, 0, 1) if oxygen < 1 else (1, 0, 0)")),
    "rule, chronic": (CHRONIC, lambda: ggq.Rule("(1, 1) if trait == 'b' else (0, 0)")),
    "labels": (PAPER, lambda: tree("a1c", [7, 8], ["continue", "augment"])),
    "function of labels": (CHOICE, lambda: lambda x: "insulin" if x[0] > 9 else "continue"),
    "function of tuples": (SEPSIS, lambda: lambda x: (1, 0, int(x[3] < 1))),
    "classifier of tuples": (SEPSIS, lambda: tree("oxygen", [0, 1], [[1, 0, 1], [1, 0, 0]])),
    "mask and unused rng": (SEPSIS, lambda: lambda x, mask, rng: 4 * mask[4]),
    "unused rng": (SEPSIS, lambda: lambda x, rng: 4 * isinstance(rng, np.random.Generator)),
    "answer with an index": (SEPSIS, Shuffling),
    "infeasible": (CHOICE, lambda: tree("a1c", [7, 8], [5, 2])),
    "fit": (PAPER, fit),
    "short rule": (PAPER, lambda: fit().simplify(2)),
    "fallback": (PAPER, lambda: fit().with_fallback()),
    "exploring fit": (PAPER, lambda: ggq.epsilon_greedy(fit(), 0.5)),
    "exploring, infeasible": (CHOICE, lambda: ggq.epsilon_greedy(tree("a1c", [7], [4]), 0.3)),
    "reads the confounder": (CONFOUNDED, lambda: Informed("unwell")),
    "confounded": (CONFOUNDED, lambda: ggq.epsilon_greedy(diabetes_env.usual_care, 0.1)),
}
REFUSED = {
    "rng": (lambda: lambda x, rng: int(rng.random() < 1e-9), "at random"),
    "optional rng": (Seeded, "at random"),
    "exploring rng": (lambda: ggq.epsilon_greedy(Seeded(), 0.1), "at random"),
    "seldom random": (Seldom, "at random"),
    "random probabilities": (Dropout, "at random"),
    "recurrent": (Recurrent, "memory"),
    "first step": (FirstStep, "memory"),
    "hidden memory": (Rising, "memory"),
}


@pytest.mark.parametrize("kind", [*SCORED, *REFUSED])
def test_the_exact_value_is_that_of_rollouts_or_is_refused(kind):
    if kind in REFUSED:
        make, reason = REFUSED[kind]
        ggq.rollout_value(env_of(SEPSIS), make(), GAMMA, episodes=2, seed=0)
        with pytest.raises(ValueError, match=reason):
            diabetes_env.exact_value(env_of(SEPSIS), make(), GAMMA)
        return
    env, policy = env_of(SCORED[kind][0]), SCORED[kind][1]()
    simulated = ggq.rollout_value(env, policy, GAMMA, episodes=2000, seed=0)
    exact = diabetes_env.exact_value(env, policy, GAMMA)
    assert exact == pytest.approx(simulated.estimate, abs=3.5 * simulated.se)


def test_a_policy_may_read_the_confounder_and_no_other_info():
    asked = np.zeros((1, 1), np.float32), np.ones((1, 5), np.int8), ["a1c"], range(5)
    assert probabilities_of(Informed("unwell"), *asked)[0, 4] == 0
    assert probabilities_of(Informed("unwell"), *asked, confounding=2)[0, 4] == 0.5
    with pytest.raises(ValueError, match="action_taken"):
        probabilities_of(Informed("action_taken"), *asked, confounding=2)
