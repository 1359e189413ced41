"""A rarely logged action wins on overwhelming evidence, and never by luck."""

import clinics
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import diabetes_env
import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
METHODS = {
    "auto": ggq.GGQ(0.5),
    "formula": ggq.GGQ(0.5, features="C(a) + x + x:I(a == 1)"),
    "tabular": ggq.GGQ(0.5, features=ggq.Tabular(bins=2)),
    "value iteration": ggq.ValueIteration(0.5, bins=2),
}


def with_strays(reward, strays=(9, 901)):
    rng, rows = np.random.default_rng(0), np.arange(2400)
    x, a = rng.normal(size=len(rows)), rng.integers(2, size=len(rows))
    table = pd.DataFrame({"id": rows // 8, "t": rows % 8, "x": x, "a": a})
    table["r"] = a * x + rng.normal(size=len(rows))
    table.loc[list(strays), ["a", "x", "r"]] = [2, -0.5, reward]
    return table


def read(table):
    return ggq.read_visits(table, id="id", time="t", action="a", reward="r", state="x")


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_two_lucky_rows_change_neither_the_rule_nor_its_values(method):
    table = with_strays(1.5)
    with pytest.warns(ggq.EstimabilityWarning, match="took the action '2'"):
        fit = method.fit(read(table))
    assert 2 not in fit.predict(table)[0]
    assert 2 not in fit.recommend(table)["action"].tolist()
    without = method.fit(read(with_strays(1.5, strays=[])))
    np.testing.assert_allclose(
        fit.q_values(table)[[0, 1]].mean(), without.q_values(table).mean(), atol=0.03
    )


def test_the_plain_maximum_is_still_offered():
    table = with_strays(1.5)
    fit = ggq.GGQ(0.5, features=METHODS["formula"].features, cautious=False).fit(read(table))
    assert np.mean(fit.predict(table)[0] == 2) > 0.5


def test_the_well_logged_actions_are_still_compared():
    fit = METHODS["auto"].fit(read(with_strays(1.5)))
    advice = fit.recommend(pd.DataFrame({"x": [-1.0, 1.0]}))
    assert advice["action"].tolist() == [0, 1]
    assert advice["verdict"].tolist() == ["clear", "clear"]
    assert all("2" in text for text in advice["set_aside"])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_overwhelming_evidence_wins(method):
    fit = method.fit(read(with_strays(30, strays=range(8, 400, 64))))
    assert fit.recommend(pd.DataFrame({"x": [-0.5]}))["action"].tolist() == [2]


def test_taxis_rare_drop_off_is_learned():
    env = gym.make(next(name for name in gym.registry if name.startswith("Taxi")))
    rng = np.random.default_rng(0)
    data = ggq.collect(
        env, lambda obs, mask: rng.choice(np.flatnonzero(mask)), patients=300, seed=0
    )
    fit = ggq.GGQ(0.95, features="tabular").fit(data)
    assert ggq.collect(env, fit, patients=100, seed=1).rewards.sum() / 100 > 6


def test_where_nothing_is_supported_the_rule_follows_practice():
    env = gym.make("DiabetesSideEffects-v0")
    data = ggq.collect(env, diabetes_env.usual_care, patients=2000, burn_in=4, seed=0)
    best = diabetes_env.exact_value(env, diabetes_env.optimal_policy(env, 0.6), 0.6)
    assert best - diabetes_env.exact_value(env, ggq.GGQ(0.6).fit(data), 0.6) < 0.01


def test_caution_costs_nothing_where_all_actions_were_equally_likely():
    rng = np.random.default_rng(0)
    table = clinics.clinic(patients=60).assign(drug=lambda t: rng.integers(25, size=len(t)))
    table["y"] = rng.normal(size=len(table)) - ((table.drug - 12) / 6 - table.x) ** 2
    cautious, plain = (ggq.GGQ(0.5, cautious=x).fit(clinics.read(table)) for x in (True, False))
    doses = np.array([x.recommend(table)["action"] for x in (cautious, plain)])
    losses = np.mean(((doses - 12) / 6 - table.x.to_numpy()) ** 2, axis=1)
    # Random doses lose over 2.
    assert losses[0] < min(losses[1] + 0.02, 0.3)
