"""The orthogonal score behind average contrasts, values and gains."""

import pickle

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import offline_ggq as ggq
from offline_ggq.studies.cohorts import transitions_of
from validation.calibration import EFFECTS, trial_table
from validation.cohorts import one_large_site

COLUMNS = ["x0", "x1", "x2", "frail"]


def observational(seed, rows=1500):
    """One visit a patient. The drug adds 0.5 + 0.3 x1, and goes to those with a large x0."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(rows, 3))).add_prefix("x")
    table["frail"] = (rng.random(rows) < 0.3) * 1
    table["drug"] = (rng.random(rows) < special.expit(table.x0 - 0.5 * table.frail)) * 1
    table["reward"] = table.x0 + table.drug * (0.5 + 0.3 * table.x1) + rng.normal(size=rows)
    return table.assign(patient=range(rows), visit=0)


def data_of(table, **roles):
    return transitions_of(table, action="drug", state=COLUMNS, **roles)


def splits(folds):
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]


@pytest.fixture(scope="module")
def trial():
    table = trial_table(0, EFFECTS["U"])
    return table, ggq.GGQ(0).fit(data_of(table))


@pytest.mark.filterwarnings("ignore")
def test_discount_0_agrees_with_doubleml():
    doubleml = pytest.importorskip("doubleml")
    table, learners = observational(0), (LinearRegression(), LogisticRegression())
    options = {"regressor": learners[0], "propensity": learners[1]}
    theirs = doubleml.DoubleMLData(table, "reward", "drug", COLUMNS)

    def peer(kind, working, **more):
        model = kind(theirs, *learners, draw_sample_splitting=False, **more)
        return model.set_sample_splitting(splits(working.folds.sort_index())).fit()

    value = ggq.off_policy_value(data_of(table), 1, 0, min_propensity=0.01, **options)
    treated = peer(doubleml.DoubleMLAPO, value.working, treatment_level=1)
    assert value.policy.estimate == pytest.approx(treated.coef[0], abs=1e-6)
    assert value.policy.se == pytest.approx(treated.se[0], rel=0.02)
    assert value.influence.sort_index().to_numpy() == pytest.approx(treated.psi.ravel(), abs=1e-5)

    fit = ggq.GGQ(0, min_propensity=0.01, **options).fit(data_of(table))
    effect = peer(doubleml.DoubleMLIRM, fit.working(table, 1, 0))
    assert fit.average_contrast(table, 1, 0).estimate == pytest.approx(effect.coef[0], abs=1e-6)
    assert fit.average_contrast(table, 1, 0).se == pytest.approx(effect.se[0], rel=0.02)
    groups = effect.gate(table[["frail"]].astype(str))
    found = fit.group_contrasts(table, 1, 0, by="frail")
    assert found["estimate"].to_numpy() == pytest.approx(groups.summary["coef"], abs=1e-6)
    assert found["se"].to_numpy() == pytest.approx(groups.summary["std err"], rel=0.05)


def chain(seed, patients=1500, visits=4):
    """Three states. The drug costs 0.3, and leads toward the state that pays most."""
    rng, frames = np.random.default_rng(seed), []
    state = rng.integers(3, size=patients)
    for visit in range(visits):
        drug = (rng.random(patients) < 0.3 + 0.2 * state) * 1
        reward = state - 0.3 * drug + rng.normal(size=patients)
        row = {"patient": range(patients), "visit": visit, "s": state, "drug": drug}
        frames.append(pd.DataFrame(row).assign(reward=reward))
        moved = (state + 2 * drug - 1).clip(0, 2)
        state = np.where(rng.random(patients) < 0.6, moved, rng.integers(3, size=patients))
    return pd.concat(frames).sort_values(["patient", "visit"], ignore_index=True)


def textbook(table, rule, gamma, m):
    """m(Q) and its error, from counts. `m` has a weight for each state and action."""
    rows = table.assign(after=table.groupby("patient")["s"].shift(-1)).dropna()
    now = np.eye(6)[2 * rows.s + rows.drug]
    change = now - gamma * np.eye(6)[(2 * np.arange(3) + rule)[rows.after.astype(int)]]
    q = np.linalg.solve(now.T @ change, now.T @ rows.reward)
    alpha = now @ np.linalg.solve(change.T @ now, m.ravel())
    errors = (alpha * (rows.reward - change @ q)).groupby(rows.patient).sum()
    return m.ravel() @ q, np.linalg.norm(errors)


@pytest.mark.parametrize("regressor", ["auto", DummyRegressor()], ids=["automatic", "useless"])
def test_a_discount_above_0_agrees_with_the_textbook_estimator(regressor):
    # A regression that ignores the state leaves the whole of the future to the later weights.
    table = chain(0)
    data = transitions_of(table, action="drug", state=["s"])
    fit = ggq.GGQ(0.7, regressor=regressor).fit(data)
    rule = fit.recommend(pd.DataFrame({"s": range(3)}))["action"].to_numpy(int)
    shares = table["s"].value_counts(normalize=True).sort_index()
    estimate, se = textbook(table, rule, 0.7, np.outer(shares, [-1, 1]))
    found = fit.average_contrast(table, 1, 0)
    assert estimate > 0.3
    assert found.estimate == pytest.approx(estimate, abs=se * (0.3 if regressor == "auto" else 1))
    if regressor == "auto":
        assert found.se == pytest.approx(se, rel=0.1)
        value = ggq.off_policy_value(data, 1, 0.7, start="all").policy
        estimate, se = textbook(table, np.ones(3, int), 0.7, np.outer(shares, [0, 1]))
        assert value.estimate == pytest.approx(estimate, abs=0.7 * se)


def test_groups_are_as_sharp_as_aipw_with_the_true_regressions(trial):
    table, fit = trial
    ideal = table.effect + (4 * table.drug - 2) * table.noise
    for key in (table.frail, table.x0 > 0.5, pd.qcut(table.x1, 4)):
        found, groups = fit.group_contrasts(table, 1, 0, by=key), ideal.groupby(key, observed=True)
        assert found["se"].to_numpy() == pytest.approx(groups.sem(), rel=0.2)
        assert (abs(found["estimate"] - groups.mean()) < 0.7 * groups.sem()).all()


def test_groups_add_up_to_the_average_and_equal_the_average_of_their_rows(trial):
    table, fit = trial
    table = table.assign(old=table.x2 > 0)
    found = fit.group_contrasts(table, 1, 0, by=["frail", "old"])
    assert found.index.names == ["frail", "old"]
    whole = np.average(found["estimate"], weights=found["rows"])
    assert whole == pytest.approx(fit.average_contrast(table, 1, 0).estimate)
    own = fit.average_contrast(table[(table.frail == 1) & table.old], 1, 0)
    assert found.loc[(1, True), ["lower", "upper"]].tolist() == pytest.approx(
        [own.lower, own.upper]
    )
    assert fit.average_contrast(table, 0, 1).lower == pytest.approx(
        -fit.average_contrast(table, 1, 0).upper
    )


def test_a_group_that_the_state_does_not_know_gets_a_warning(trial):
    table, fit = trial
    with pytest.warns(ggq.DataWarning, match="do not follow from the state"):
        fit.group_contrasts(table.assign(ward=table.patient % 3), 1, 0, by="ward")


def test_a_few_rows_get_the_mean_of_their_own_contrasts(trial):
    table, fit = trial
    own, one = fit.contrast(table[:1], 1, 0).iloc[0], fit.average_contrast(table[:1], 1, 0)
    assert (one.lower, one.upper) == pytest.approx((own["lower"], own["upper"]))
    # Copies of one state are no population, and keep most of the doubt about that state.
    assert fit.average_contrast(table.iloc[[0] * 100], 1, 0).se > 0.7 * one.se


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_a_saved_or_pickled_model_gives_the_same_averages(trial, tmp_path):
    table, fit = trial
    fit.save(tmp_path / "model.json")
    for loaded in (pickle.loads(pickle.dumps(fit)), ggq.load(tmp_path / "model.json")):
        for answer in (
            lambda x: x.group_contrasts(table, 1, 0, by=table.x0 > table.x1),
            lambda x: x.contrast(table[:50], 1, 0),
        ):
            assert answer(loaded).equals(answer(fit))
    with pytest.raises(ggq.InputError, match="holds no visits"):
        loaded.working(table, 1, 0)


def test_the_working_gives_back_the_error(trial):
    table, fit = trial
    working = fit.working(table, 1, 0)
    assert working.influence.sem() == pytest.approx(fit.average_contrast(table, 1, 0).se, rel=0.1)
    signs = (2 * table.set_index(["patient", "visit"])["drug"] - 1)[working.weights.index]
    assert working.weights.to_numpy() == pytest.approx(signs / working.propensities)
    assert working.nuisance_loss.tolist() == pytest.approx([np.log(2), 1], rel=0.08)


@pytest.mark.parametrize("features", ["auto", "drug * frail"])
def test_an_average_uses_the_tables_weights(features):
    table = trial_table(1, lambda t: 2 * t.frail - 1).eval("w = 1 + 9 * frail")
    fit = ggq.GGQ(0, features=features).fit(data_of(table, weight="w"))
    weighted, plain = (fit.average_contrast(x, 1, 0) for x in (table, table.drop(columns="w")))
    assert weighted.lower < np.average(table.effect, weights=table.w) < weighted.upper
    assert plain.lower < table.effect.mean() < plain.upper < 0 < weighted.lower
    with pytest.raises(ggq.InputError, match="no weight"):
        fit.average_contrast(table.assign(w=-1), 1, 0)


def test_an_arm_with_no_events_is_not_certain():
    table = observational(1, 2000).assign(drug=lambda t: (t.patient < 150) * 1)
    table["reward"] = 1.0 - (table.patient >= 1981)
    fit = ggq.GGQ(0).fit(data_of(table))
    # Fisher's exact test gives p = 0.39.
    assert fit.average_contrast(table, 1, 0).lower < 0
    assert ggq.off_policy_value(data_of(table), 1, 0).gain.lower < 0
    assert not (fit.recommend(table)["verdict"] == "clear").any()


def test_one_large_site_does_not_pass_for_many():
    # Twenty equal sites would have a quantile of 2.1. The study "large-site" checks the coverage.
    table, data = one_large_site(0)
    average = ggq.GGQ(0).fit(data).average_contrast(table, 1, 0)
    for found in (average, ggq.off_policy_value(data, 1, 0, features="drug + x0").gain):
        assert found.lower < 0 < found.upper
        assert found.upper - found.estimate > 4 * found.se


@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 999), st.floats(0.01, 100))
def test_order_and_units_do_not_change_an_average(seed, unit):
    table = clinic(seed, patients=60)
    other = table.assign(y=table.y * unit, x=table.x * 7 + 3).sample(frac=1, random_state=seed)
    one, two = (
        ggq.GGQ(0.5).fit(read(x)).average_contrast(x, "low", "none") for x in (table, other)
    )
    assert (two.estimate / unit, two.se / unit) == pytest.approx((one.estimate, one.se), rel=1e-3)


@pytest.mark.parametrize(
    ("by", "message"), [("ward", "ward"), ([], "by must be"), (pd.Series([1, 2]), "index")]
)
def test_groups_that_make_no_sense_are_refused(trial, by, message):
    with pytest.raises(ggq.InputError, match=message):
        trial[1].group_contrasts(trial[0], 1, 0, by=by)
