import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import diabetes_env
import offline_ggq as ggq
from offline_ggq.data.transitions import as_read
from offline_ggq.nuisance.propensity import fit_propensity
from offline_ggq.qlearning.deference import DEFERS

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 61)})


def fitted(cut, seed=0, **options):
    """Treatment pays above x = 0.5, under much noise. Practice mostly treats above the `cut`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3000)
    treated = rng.random(3000) < np.where(cut(x), 0.85, 0.15)
    reward = treated * 0.4 * np.tanh(2 * (x - 0.5)) + rng.normal(size=3000)
    table = pd.DataFrame({"id": range(3000), "t": 0, "x": x, "do": 1 * treated, "y": reward})
    data = ggq.read_visits(table, id="id", time="t", action="do", reward="y", state="x")
    return ggq.GGQ(0, **options).fit(data), data


def errors_of(rule):
    return np.mean(rule.recommend(GRID)["action"] != (GRID["x"] > 0.5))


def test_a_rule_keeps_to_skilled_practice_and_so_errs_less(tmp_path):
    deferring, greedy = [], []
    for seed in range(4):
        fit, data = fitted(lambda x: x > 0.5, seed)
        assert DEFERS in fit.notes
        deferring.append(errors_of(fit))
        greedy.append(np.mean(fit.q_values(GRID).idxmax(axis=1) != (GRID["x"] > 0.5)))
    assert np.mean(deferring) < np.mean(greedy) / 2
    assert errors_of(fit.simplify(2)) < 0.02 < greedy[-1]
    fit.save(tmp_path / "fit.json")
    assert ggq.load(tmp_path / "fit.json").recommend(GRID).equals(fit.recommend(GRID))
    assert DEFERS not in ggq.GGQ(0, cautious=False).fit(data).notes


@pytest.mark.parametrize(
    "cut", [lambda x: x < 0.5, lambda x: x > 9, lambda x: x > -1], ids=["wrong", "blind", "beaten"]
)
def test_no_rule_keeps_to_other_practice(cut):
    fit, _ = fitted(cut)
    assert DEFERS not in fit.notes
    assert errors_of(fit) < 0.2


def test_the_propensity_follows_a_sharp_and_intricate_practice():
    # Here a Newton step once overshot, and every term was then dropped.
    env = gym.make("ChronicCare-v0", problem=18)
    expert = diabetes_env.optimal_policy(env, env.unwrapped.gamma)
    data = ggq.collect(env, ggq.epsilon_greedy(expert, 0.1), patients=300, seed=18)
    modelled = fit_propensity(as_read(data)).probabilities(as_read(data).current)
    best = expert.probabilities(data.observations, data.feasible).argmax(axis=1)
    assert np.mean(modelled.argmax(axis=1) == best) > 0.95
