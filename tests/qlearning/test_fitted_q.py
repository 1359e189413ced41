"""Fitted Q iteration with any regressor, and what is measured of its convergence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import offline_ggq as ggq
from offline_ggq.data.transitions import usable
from offline_ggq.qlearning.fitted_q import fitted_q_iteration

TABLE = clinic(seed=1, patients=200)
DATA = read(TABLE)


def ladder(deaths):
    """Five rungs. The drug costs a little and mostly climbs one, and high rungs pay."""
    rng, rung, frames = np.random.default_rng(0), np.arange(400) % 5, []
    for t in range(8):
        drug, died = rng.integers(2, size=400), rng.random(400) < deaths
        y = 3 + rung - 0.8 * drug + rng.normal(size=400)
        frames.append(
            pd.DataFrame({"id": range(400), "t": t, "x": rung, "drug": drug, "y": y, "died": died})
        )
        rung = (rung + np.where(rng.random(400) < 0.3 + 0.5 * drug, 1, -1)).clip(0, 4)
    table = pd.concat(frames)
    table = table[table.groupby("id").died.cumsum() - table.died == 0]
    return table, read(table, state="x", terminal="died")


@pytest.mark.parametrize(("gamma", "deaths"), [(0, 0), (0.6, 0), (0.99, 0), (0.9, 0.1)])
def test_with_a_mean_for_each_cell_it_is_value_iteration(gamma, deaths, recwarn):
    table, data = ladder(deaths)
    fit = ggq.FittedQIteration(gamma, regressor=DecisionTreeRegressor()).fit(data)
    assert fit.converged
    exact = ggq.ValueIteration(gamma).fit(data).q_values(table)
    np.testing.assert_allclose(fit.q_values(table), exact, rtol=0.002)
    np.testing.assert_allclose(fit.q_values(table).diff(axis=1), exact.diff(axis=1), atol=0.01)


def test_with_least_squares_it_ends_at_the_root_of_ggqs_equation():
    fit = ggq.FittedQIteration(0.8, regressor=LinearRegression(), cautious=False).fit(DATA)
    root = ggq.GGQ(0.8, features="drug * (x + z + site)", cautious=False).fit(DATA)
    np.testing.assert_allclose(fit.q_values(TABLE), root.q_values(TABLE), atol=0.01)


def test_the_default_regressor_is_the_trees_of_ggq():
    fit, same = ggq.FittedQIteration(0.5).fit(DATA), ggq.GGQ(0.5, features="trees").fit(DATA)
    assert fit.recommend(TABLE).equals(same.recommend(TABLE))
    assert fit.summary() == same.summary()
    assert fit.objective > 0


@pytest.mark.parametrize("regressor", ["auto", LinearRegression()], ids=["trees", "own"])
def test_too_few_rounds_do_not_count_as_converged(regressor):
    with pytest.warns(ggq.ConvergenceWarning, match="still moving"):
        fit = ggq.FittedQIteration(0.8, regressor=regressor, max_iterations=3).fit(DATA)
    assert not fit.converged
    assert "DID NOT CONVERGE" in " ".join(fit.summary().split())
    assert not fit.recommend(TABLE).supported.any()


class Exaggerating(RegressorMixin, BaseEstimator):
    def fit(self, inputs, targets):
        self.line_ = LinearRegression().fit(inputs, targets)
        return self

    def predict(self, inputs):
        return 50 * self.line_.predict(inputs)


def test_values_that_rest_on_the_bounds_do_not_count_as_converged():
    with pytest.warns(ggq.ConvergenceWarning, match="far beyond what the rewards"):
        assert not ggq.FittedQIteration(0.8, regressor=Exaggerating()).fit(DATA).converged


@pytest.mark.parametrize(
    ("noise", "trend", "swing", "settled"),
    [(0.1, 0, 0, True), (0.1, 0.1, 0, False), (0, 0, 3, False)],
    ids=["noise", "drift", "oscillation"],
)
def test_noise_between_rounds_is_told_from_drift_and_oscillation(noise, trend, swing, settled):
    data, rng, rounds = usable(DATA, 0.5), np.random.default_rng(0), iter(range(99))
    shape = rng.normal(size=len(data.continuing))

    def regress(targets):
        k = next(rounds)
        return (trend * k + swing * (-1) ** k) * shape + noise * rng.normal(size=len(shape))

    assert fitted_q_iteration(data, 0.5, regress, most=30).settled == settled


def test_the_regressor_is_copied_and_seeded_and_its_rule_is_cross_fitted(tmp_path):
    forest = RandomForestRegressor(5, min_samples_leaf=20)
    fit, again = (ggq.FittedQIteration(0.3, regressor=forest).fit(DATA) for _ in range(2))
    assert not hasattr(forest, "estimators_")
    assert pickle.loads(pickle.dumps(fit)).q_values(TABLE).equals(again.q_values(TABLE))
    with pytest.raises(ggq.InputError, match="pickle the fit"):
        fit.save(tmp_path / "model.json")
    value = ggq.off_policy_value(DATA, fit, 0.3, features="x * drug + z", folds=2)
    assert value.cross_fitted
    assert value.gain.lower > 0


def test_weights_reach_a_pipeline_and_are_never_dropped_in_silence():
    table = TABLE.assign(w=1 + TABLE.id % 2)
    doubled = pd.concat([table, table[table.w == 2].assign(id=lambda t: t.id + 1000)])
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    method, weighted = ggq.FittedQIteration(0, regressor=pipeline), read(table, weight="w")
    np.testing.assert_allclose(
        method.fit(weighted).q_values(table), method.fit(read(doubled)).q_values(table), atol=1e-8
    )
    with pytest.warns(ggq.FitWarning, match="takes no sample_weight"):
        method.set_params(regressor=KNeighborsRegressor()).fit(weighted)


def test_a_lucky_rare_action_is_set_aside():
    table = TABLE.copy()
    table.loc[:15, ["drug", "y"]] = ["rare", 6]
    with pytest.warns(ggq.EstimabilityWarning, match="took the action 'rare'"):
        cautious, plain = (
            ggq.FittedQIteration(0, regressor=LinearRegression(), cautious=x).fit(read(table))
            for x in (True, False)
        )
    assert "rare" not in cautious.recommend(table).action.tolist()
    assert "rare" in plain.recommend(table).action.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressor": LogisticRegression()}, "scikit-learn regressor"),
        ({"regressor": LinearRegression}, "needs an instance"),
        ({"regressor": KNeighborsRegressor(5000)}, "could not predict"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.FittedQIteration(0.5, **options).fit(DATA)
