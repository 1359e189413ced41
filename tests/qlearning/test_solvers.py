import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP

import diabetes_env
import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
TAXI = next(name for name in gym.registry if name.startswith("Taxi"))


@pytest.mark.parametrize(
    ("name", "patients", "gamma"),
    [
        ("Diabetes-v0", 2000, 0.6),
        ("Diabetes-v0", 40, 0.9),
        ("FrozenLake-v1", 1500, 0.95),
        (TAXI, 25, 0.9),
    ],
)
def test_tabular_ggq_equals_value_iteration(name, patients, gamma):
    data = ggq.collect(gym.make(name), patients=patients, seed=0)
    fit, classical = (
        ggq.GGQ(gamma, features="tabular").fit(data),
        ggq.ValueIteration(gamma).fit(data),
    )
    assert fit.converged
    assert classical.converged
    assert np.ptp(fit.params) > 0.1
    np.testing.assert_allclose(fit.params, classical.params, rtol=0, atol=1e-8)
    assert fit.not_estimable == classical.not_estimable


@given(st.integers(0, 10_000), st.floats(0, 0.97))
@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_both_equal_quantecon_on_the_estimated_process(seed, gamma):
    rng, rows = np.random.default_rng(seed), 1200
    table = pd.DataFrame({"id": np.arange(rows) // 30, "t": np.arange(rows) % 30})
    table["x"] = rng.integers(5, size=rows)
    table["allowed_2"] = table["x"] < 3
    table["drug"] = rng.integers(2 + table["allowed_2"])
    table["y"] = rng.normal(size=(5, 3))[table["x"], table["drug"]] + rng.normal(size=rows)
    table["died"] = table["t"] == 29
    # State 5 is death.
    following = np.where(table["died"], 5, table["x"].shift(-1, fill_value=5))
    counts = np.zeros((6, 3, 6))
    np.add.at(counts, (table["x"], table["drug"], following), 1)
    counts[counts.sum(axis=2) == 0, 5] = 1
    rewards = np.zeros((6, 3))
    rewards[:5] = table.pivot_table("y", "x", "drug").fillna(-np.inf)
    peer = DiscreteDP(rewards, counts / counts.sum(axis=2, keepdims=True), gamma).solve()

    data, states = (
        read(table, state="x", terminal="died"),
        table.groupby("x", as_index=False).first(),
    )
    for method in (ggq.ValueIteration(gamma), ggq.GGQ(gamma, features="tabular")):
        fit = method.fit(data)
        np.testing.assert_allclose(fit.q_values(states).max(axis=1), peer.v[:5], rtol=0, atol=1e-8)
        assert fit.recommend(states)["action"].tolist() == peer.sigma[:5].tolist()


def test_an_unseen_cell_is_worth_the_mean_reward_for_ever():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1] * 2, "x": [0, 1] * 2, "drug": "a"})
    data = read(table.assign(y=[1, None, 3, None]), state="x")
    with pytest.warns(ggq.FitWarning) as caught:
        fit = ggq.ValueIteration(0.5).fit(data)
    assert fit.params["a | x=0"] == pytest.approx(2 + 0.5 * 2 / 0.5)
    assert any("2 of 2 transitions lead to" in str(x.message) for x in caught)


def test_the_stochastic_solver_approaches_the_exact_one():
    data, features = read(clinic(patients=300)), "z + x * drug"
    exact = ggq.GGQ(0.5, features=features).fit(data)
    for steps in ("log", "three-quarters", "one-third"):
        solvers = [
            ggq.StochasticSolver(steps=steps, nu=0.02, start="zero", tolerance=0, max_passes=passes)
            for passes in (3, 30, 300)
        ]
        with pytest.warns(ggq.ConvergenceWarning):
            fits = [ggq.GGQ(0.5, features=features, solver=solver).fit(data) for solver in solvers]
        values = [fit.objective for fit in fits]
        assert values[0] > values[1] > values[2] > exact.objective
        assert [fit.iterations for fit in fits] == [3, 30, 300]
    assert values[2] < 1e-3
    np.testing.assert_allclose(fits[2].params, exact.params, atol=0.02)


def test_the_default_stochastic_solver_converges_on_the_papers_features(cohort):
    fit = ggq.GGQ(0.6, features=ggq.PaperFeatures(), solver="stochastic").fit(cohort)
    assert fit.converged
    assert fit.objective < 0.015


def test_divergence_is_reported():
    table = clinic().eval("z = 1000 * z")
    with pytest.warns(ggq.ConvergenceWarning, match="diverged"):
        fit = ggq.GGQ(0.5, features="z + drug", solver="stochastic").fit(read(table))
    assert not fit.converged
    assert fit.std_errors.isna().all()
    assert not fit.contrast(table, "low", "none")["supported"].any()


@pytest.mark.filterwarnings("ignore:A discount of 0.9", "ignore:No transition has the action")
def test_an_equation_without_a_root_gets_its_least_m_and_a_warning():
    # D(θ) / n = 1 + 0.9 max(2θ, -2θ) - θ, which is least, at 1, where θ = 0.
    table = pd.DataFrame({"id": np.arange(20) // 2, "t": [0, 1] * 10, "x": [1, 2] * 10})
    data = read(table.assign(drug=[1, 0] * 10, y=1.0), state="x")
    with pytest.warns(ggq.ConvergenceWarning, match="no solution"):
        fit = ggq.GGQ(
            0.9, features=lambda s, a: (s["x"] * (2 * a - 1)).to_frame(), cautious=False
        ).fit(data)
    assert not fit.converged
    assert fit.objective == pytest.approx(1, abs=1e-3)


def test_value_iteration_warns_at_its_cap(cohort):
    with pytest.warns(ggq.ConvergenceWarning, match="max_iterations"):
        assert not ggq.ValueIteration(0.9, max_iterations=3).fit(cohort).converged


@pytest.mark.parametrize("env_id", ["Diabetes-v0", "DiabetesSideEffects-v0"])
def test_ggq_beats_classical_value_iteration(env_id):
    env, lead = gym.make(env_id), 0
    for seed in range(2):
        data = ggq.collect(env, diabetes_env.usual_care, patients=2000, burn_in=4, seed=seed)
        fit = ggq.GGQ(0.6, features=ggq.PaperFeatures()).fit(data)
        lead += diabetes_env.exact_regret(env, ggq.classical_value_iteration(data, 0.6), 0.6)
        lead -= diabetes_env.exact_regret(env, fit, 0.6)
    assert lead > 0


def test_the_large_cohort_policy_is_nearly_optimal():
    env = gym.make("DiabetesSideEffects-v0")
    policy = ggq.large_cohort_policy(env, 0.6, patients=50_000, seed=0)
    assert diabetes_env.exact_regret(env, policy, 0.6) < 0.01


@pytest.mark.parametrize("gamma", [1, -0.1, float("nan"), "0.5", None, True])
@pytest.mark.parametrize("method", [ggq.GGQ, ggq.ValueIteration])
def test_a_bad_discount_is_named(cohort, method, gamma):
    with pytest.raises(ggq.InputError, match="gamma"):
        method(gamma).fit(cohort)


@pytest.mark.parametrize("bins", [{"a1c": [8, 7]}, {"alc": [7]}, {"a1c": 0}, [7, 8]])
def test_bad_bins_are_named(cohort, bins):
    with pytest.raises(ggq.InputError, match=r"a1c|bins"):
        ggq.ValueIteration(0.5, bins=bins).fit(cohort)
