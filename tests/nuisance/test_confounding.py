"""Measured confounding, the nuisance models that remove it, and the user's own."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import offline_ggq as ggq
from offline_ggq.studies.cohorts import transitions_of
from validation.testbed.inert import Inert


@pytest.mark.parametrize("kind", ["flags", "products", "curves"])
def test_shrinkage_does_not_confound_the_rule(kind):
    # With nothing adjusted for, the contrast is -0.37. Its standard error is 0.05.
    problem = Inert(kind)
    fit, table = ggq.GGQ(0).fit(problem.cohort(1)), problem.table(1)[:200]
    assert abs(fit.contrast(table, 1, 0)["estimate"].mean()) < 0.1
    assert (fit.recommend(table)["verdict"] == "clear").mean() < 0.05


def test_products_confound_neither_the_average_nor_the_gain():
    problem = Inert("products", gamma=0.9)
    data = problem.cohort(1)
    average = ggq.GGQ(0.9).fit(data).average_contrast(problem.table(1), 1, 0)
    gain = ggq.off_policy_value(data, 1, 0.9, folds=3).gain
    assert -0.3 < average.lower < 0 < average.upper < 0.3
    assert gain.lower < 0 < gain.upper


def one_step(rng, columns, chance, mean):
    table = pd.DataFrame(columns).assign(visit=0, chance=chance)
    table["patient"], table["drug"] = table.index, (rng.random(len(table)) < chance) * 1
    return table.assign(reward=mean + rng.normal(size=len(table)))


def test_a_confounder_that_is_a_product_of_signs_is_allowed_for():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 4000))
    table = one_step(rng, {"x": x, "z": z}, special.expit(np.sign(x * z)), np.sign(x * z))
    data = transitions_of(table, action="drug", state=["x", "z"])
    gain, plain = (ggq.off_policy_value(data, 1, 0, features=x, folds=2) for x in ("auto", "drug"))
    assert abs(gain.gain.estimate) < 3 * gain.gain.se < 0.1
    assert (
        gain.working.nuisance_loss["regression"] < 0.7 * plain.working.nuisance_loss["regression"]
    )


@pytest.fixture(scope="module")
def drifting():
    """A trial gives an inert drug more often over the years, while outcomes improve."""
    rng, year = np.random.default_rng(0), np.linspace(-1, 1, 3000)
    table = one_step(rng, {"x": rng.normal(size=3000)}, 0.5 + 0.35 * year, year)
    roles = {"probability": "chance", "probability_of": 1}
    return table, transitions_of(table, action="drug", state=["x"], **roles)


def test_recorded_chances_come_first(drifting):
    table, data = drifting
    with pytest.warns(ggq.FitWarning, match="propensity model was not used"):
        fit = ggq.GGQ(0, propensity=LogisticRegression()).fit(data)
    average, working = fit.average_contrast(table, 1, 0), fit.working(table, 1, 0)
    assert average.lower < 0 < average.upper
    assert abs(fit.contrast(table, 1, 0)["estimate"].mean()) < 0.12
    assert "inverse of those chances" in " ".join(fit.summary().split())
    recorded = np.where(table.drug, table.chance, 1 - table.chance)
    assert working.propensities.sort_index().to_numpy() == pytest.approx(recorded)
    assert "propensity model was not used" in repr(working)


def test_a_formula_says_when_it_leaves_recorded_chances_unused(drifting):
    summary = ggq.GGQ(0, features="drug + x").fit(drifting[1]).summary()
    assert "may be confounded" in " ".join(summary.split())


def test_chances_that_follow_from_the_state_leave_the_fit_alone(auto_fit):
    assert "recorded chances" not in " ".join(auto_fit.summary().split())


def test_the_floor_on_propensities_can_be_set_and_is_counted(drifting):
    table, data = drifting
    recorded = np.where(table.drug, table.chance, 1 - table.chance)
    value = ggq.off_policy_value(data, 1, 0, features="drug", min_propensity=0.3)
    assert value.working.truncated == (recorded < 0.3).sum() > 0
    assert value.propensities.min() == 0.3
    assert value.weights.max() == pytest.approx(1 / 0.3)
    assert f"At {value.working.truncated} visits" in repr(value)
    assert value.gain_influence.sem() == pytest.approx(value.gain.se, rel=0.01)


def test_a_users_models_are_copied_seeded_and_given_labels_as_flags():
    table = clinic().assign(w=lambda t: 1 + t.id % 2)
    forest, data = RandomForestClassifier(5, min_samples_leaf=30), read(table, weight="w")
    options = {"propensity": forest, "regressor": KNeighborsRegressor(20), "folds": 2}
    one, two = (ggq.off_policy_value(data, "low", 0.5, **options) for _ in range(2))
    assert one.gain == two.gain
    assert one.gain.lower > 0
    assert not hasattr(forest, "estimators_")
    assert forest.random_state is None
    assert "regressor takes no sample_weight" in repr(one)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"propensity": LinearRegression()}, "predict_proba"),
        ({"propensity": LogisticRegression}, "needs an instance"),
        ({"propensity": LogisticRegression(C=-1)}, "could not be fitted"),
        ({"regressor": LogisticRegression()}, "scikit-learn regressor"),
        ({"regressor": "forest"}, "'auto'"),
        ({"min_propensity": 0.9}, "at most 0.5"),
    ],
)
def test_a_model_of_the_wrong_kind_is_refused(option, message):
    data = read(clinic())
    with pytest.raises(ggq.InputError, match=message):
        ggq.GGQ(0, features="drug", **option).fit(data)
    with pytest.raises(ggq.InputError, match=message):
        ggq.off_policy_value(data, "low", 0, **option)


@pytest.mark.parametrize("own", [True, False], ids=["censoring weights", "survey weights"])
def test_censoring_is_corrected_exactly_once(own):
    # One in five dies whatever the action, and half of the survivors on the drug drop out.
    rng, rows = np.random.default_rng(0), np.arange(32_000)
    table = pd.DataFrame({"patient": rows // 8, "visit": rows % 8, "reward": 1.0})
    table["x"], table["drug"] = rng.normal(size=len(rows)), rng.integers(2, size=len(rows))
    table["died"], stays = rng.random(len(rows)) < 0.2, np.where(table.drug, 0.5, 0.95)
    table["w"] = np.where(table.died, 1, 1 / stays) if own else 1 + table.patient % 3
    ends = table.died | (rng.random(len(rows)) > stays)
    table = table[ends.groupby(table.patient).cumsum() == ends]
    data = transitions_of(table, action="drug", state=["x"], terminal="died", weight="w")
    fit = ggq.GGQ(0.8, features="drug + x").fit(data)
    effect = fit.average_contrast(table, 1, 0)
    assert abs(effect.estimate) < 2.5 * effect.se
    assert ("not corrected twice" if own else "on top of") in " ".join(fit.summary().split())
    value = ggq.off_policy_value(data, 1, 0.8, features="drug + x", folds=2).policy
    assert value.estimate == pytest.approx(1 / (1 - 0.8 * 0.8), abs=3 * value.se)


def test_practice_that_follows_a_risk_score_makes_no_inert_drug_clear():
    clear, estimates = [], []
    for rng in np.random.default_rng(0).spawn(4):
        columns = {f"x{j}": rng.normal(size=3000) for j in range(6)}
        score = sum(columns.values()) / 6**0.5
        table = one_step(rng, columns, np.where(score > 0.2, 0.9, 0.1), -2 * np.tanh(2 * score))
        fit = ggq.GGQ(0).fit(transitions_of(table, action="drug", state=[*columns]))
        clear.append(np.mean(fit.recommend(table)["verdict"] == "clear"))
        estimates.append(fit.contrast(table, 1, 0)["estimate"].mean())
    # Curves of single columns leave a bias of about -1.
    assert abs(np.mean(estimates)) < 0.15
    assert np.mean(clear) < 0.1


def test_a_lead_that_the_doubly_robust_average_contradicts_is_not_clear(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    table = one_step(rng, {"x": x}, special.expit(x), x)
    data = transitions_of(table, action="drug", state=["x"])
    # This formula leaves out the confounder, so the inert drug seems to help.
    unchecked = ggq.GGQ(0, features="drug").fit(data)
    assert (unchecked.recommend(table)["verdict"] == "clear").mean() > 0.9
    fit = ggq.GGQ(0, features="drug", propensity=LogisticRegression()).fit(data)
    fit.save(tmp_path / "model.json")
    for model in (fit, ggq.load(tmp_path / "model.json")):
        advice = model.recommend(table)
        assert (advice["verdict"] == "unsupported").all()
        assert advice["lower"].isna().all()
        assert advice["reason"].str.contains("does not bear out").mean() > 0.9


@pytest.mark.parametrize(("chance", "digits"), [(0.1, 17), (0.3, 17), (0.125, 2), (1 / 3, 2)])
def test_true_chances_are_kept_however_they_were_rounded(chance, digits):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=20_000), "a": 1 * (rng.random(20_000) < chance)})
    table["p"] = np.where(table.a, round(chance, digits), np.ceil(100 - 100 * chance) / 100)
    roles = {"action": "a", "state": "x", "reward": 1, "complete": True, "probability": "p"}
    assert sorted(ggq.read_visits(table, **roles).probabilities) == sorted(table.p)
    with pytest.warns(ggq.DataWarning, match="contradict"):
        ggq.read_visits(table.assign(p=np.where(table.a, 2 * chance, 1 - 2 * chance)), **roles)
