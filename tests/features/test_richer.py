"""Jumps, shared effects, trees and cells: what the default does beyond smooth terms."""

import json

import gymnasium as gym
import lightgbm
import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from offline_ggq.data.transitions import usable
from offline_ggq.features import boosting
from validation.testbed.problem import Sepsis, probabilities_in

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")


def one_step(pay, seed=0, rows=8000, labels=(0, 1), noise=1.0, columns=3):
    """Rewards are `pay(x, action)` plus noise, for standard normal columns x."""
    rng = np.random.default_rng(seed)
    x, actions = rng.normal(size=(columns, rows)), rng.choice(np.array(labels), rows)
    table = pd.DataFrame({f"x{j}": ours for j, ours in enumerate(x)})
    names = [f"a{j}" for j in range(actions[0].size)]
    state, table[names] = [*table], actions.reshape(rows, -1)
    table = table.assign(id=np.arange(rows) // 4, t=np.arange(rows) % 4)
    table["y"] = pay(x, actions) + noise * rng.normal(size=rows)
    return ggq.read_visits(table, id="id", time="t", action=names, reward="y", state=state)


def described(fit):
    return " ".join(fit.summary().split())


@pytest.fixture(scope="module")
def sepsis():
    problem = Sepsis(1000)
    data = problem.cohort(seed=5000)
    return problem, data, ggq.GGQ(problem.gamma, simulator=False).fit(data)


@pytest.mark.parametrize("seed", range(3))
def test_intervals_cover_on_both_sides_of_a_corner(seed):
    fit = ggq.GGQ(0).fit(one_step(lambda x, a: a * ((x[0] > 0) & (x[1] < 0.5)) * 1.5, seed))
    near = np.array([-0.7, -0.1, 0.1, 0.7])
    table = fit.contrast({"x0": near, "x1": 0 * near, "x2": 0 * near}, 1, 0)
    truth = 1.5 * (near > 0)
    assert ((table.lower <= truth) & (truth <= table.upper)).all()
    assert (table.upper - table.lower).iloc[[0, -1]].max() < 0.9


def test_a_window_in_two_measurements_is_one_jump():
    fit = ggq.GGQ(0).fit(one_step(lambda x, a: 1.5 * a * (np.abs(x[:2]) < 1).all(axis=0)))
    table = fit.contrast({"x0": [0, 1.3, -1.3, 0, 0], "x1": [0, 0, 0, 1.3, -1.3], "x2": 0}, 1, 0)
    np.testing.assert_allclose(table["estimate"], [1.5, 0, 0, 0, 0], atol=0.15)


def test_a_straight_line_is_not_taken_for_a_jump_or_for_trees():
    text = described(ggq.GGQ(0).fit(one_step(lambda x, a: x[1] + 0.5 * a * x[0])))
    assert "In the contrasts: x0." in text
    assert not any(word in text for word in ("[x", "forest", "Boosted"))


def test_an_ordered_column_gives_one_change_of_action():
    rng, changes = np.random.default_rng(0), []
    for _ in range(6):
        days = rng.choice(8, 3000, p=np.array([1, 1, 1, 1, 2, 3, 5, 26]) / 40)
        table = pd.DataFrame(
            {"id": range(3000), "t": 0, "days": days, "a": rng.integers(2, size=3000)}
        )
        table["y"] = table.a * 0.1 * (4.5 - days) + rng.normal(size=3000)
        data = ggq.read_visits(table, id="id", time="t", action="a", reward="y", state="days")
        actions = ggq.GGQ(0).fit(data).recommend({"days": range(8)})["action"]
        changes.append(np.count_nonzero(np.diff(actions)))
    assert changes.count(1) >= 5


def test_the_held_out_loss_of_a_right_model_is_the_noise():
    row = ggq.GGQ(0).fit(one_step(lambda x, a: a * x[0], noise=2)).selection.loc["smooth"]
    assert row["chosen"]
    assert row["se"] == pytest.approx(4 * np.sqrt(2 / 8000), rel=0.1)
    assert abs(row["loss"] - 4) < 3 * row["se"]


def test_trees_are_chosen_for_a_pattern_of_high_order():
    def pay(x, a):
        return (2 * a - 1) * (np.sin(3 * x[0] * x[1]) * (x[2] + 0.5) > 0)

    fit = ggq.GGQ(0).fit(one_step(lambda x, a: pay(x, a) - a, noise=0.1))
    x = np.random.default_rng(1).normal(size=(3, 500))
    assert fit.kind == "trees" == fit.selection["loss"].idxmin() == fit.selection["chosen"].idxmax()
    assert np.mean(fit.predict(x.T)[0] == pay(x, 1)) > 0.8


def test_sepsis_gets_a_good_rule(sepsis):
    problem, data, fit = sepsis
    assert fit.converged
    # Later rounds only build up errors.
    assert fit.iterations <= 26
    assert problem.value(probabilities_in(problem, fit, data)) > 0.45


def test_a_model_of_trees_reloads_and_is_reported(sepsis, tmp_path):
    problem, _, fit = sepsis
    fit.save(path := tmp_path / "model.json")
    states = problem.states.iloc[::7]
    assert ggq.load(path).recommend(states).equals(fit.recommend(states))
    assert ggq.load(path).selection.equals(fit.selection)
    with pytest.raises(ggq.InputError, match="fit a formula"):
        fit.wald_test("oxygen")
    document = json.loads(path.read_text())
    forests = next(x for x in document["basis"]["factors"] if x["kind"] == "forests")
    forests["rights"][1] = 10**9
    path.write_text(json.dumps(document))
    with pytest.raises(ggq.InputError, match="damaged"):
        ggq.load(path)


def test_stored_trees_predict_as_lightgbm_does(monkeypatch):
    data, trained, train = usable(read(clinic(patients=200)), 0), [], lightgbm.train
    monkeypatch.setattr(
        lightgbm, "train", lambda *x, **k: trained.append(train(*x, **k)) or trained[0]
    )
    booster = boosting.Booster(data, data.rewards)
    ours = booster.predict(booster.fit(data.rewards, data.weights))[:, 0]
    bins = booster.table[booster.codes]
    assert np.corrcoef(ours, trained[0].predict(bins))[0, 1] == pytest.approx(1, abs=1e-12)
    assert ours.mean() == pytest.approx(data.rewards.mean())


def test_q_beyond_the_rewards_is_not_converged_and_the_default_stays_within_them():
    data = ggq.collect(gym.make("CartPole-v1"), None, patients=200, seed=0)
    assert ggq.GGQ(0.95).fit(data).q_values(data.to_visits()).max(axis=1).median() < 21
    with pytest.warns(ggq.ConvergenceWarning, match="far beyond what the rewards"):
        fit = ggq.GGQ(0.95, features="action * bs(state_2) * bs(state_3)").fit(data)
    assert not fit.converged


def test_a_parameter_for_each_cell_is_chosen_where_cells_have_no_pattern():
    rng = np.random.default_rng(0)
    pay, (u, v, w), a = (
        rng.normal(size=(7, 7, 7, 2)),
        rng.integers(7, size=(3, 12_000)),
        rng.integers(2, size=12_000),
    )
    table = pd.DataFrame(
        {"id": range(12_000), "t": 0, "u": u, "v": v, "w": w, "a": a, "y": pay[u, v, w, a]}
    )
    fit = ggq.GGQ(0).fit(
        ggq.read_visits(table, id="id", time="t", action="a", reward="y", state=[*"uvw"])
    )
    np.testing.assert_allclose(fit.q_values(table), pay[u, v, w], atol=1e-8)
