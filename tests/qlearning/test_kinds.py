"""Every kind of fit says what it is, claims only what it tested, and ignores mere conventions."""

import sys

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
TABLE = clinic(patients=150)
DATA = read(TABLE)
METHODS = {
    "GGQ with smooth terms": ggq.GGQ(0.5, features="smooth"),
    "Fitted Q iteration with boosted trees": ggq.GGQ(0.5, features="trees"),
    "GGQ with a tabular Q": ggq.GGQ(0.5, features=ggq.Tabular(bins=2)),
    "GGQ with a formula": ggq.GGQ(0.5, features="drug * x + z + site"),
    "Value iteration with a tabular Q": ggq.ValueIteration(0.5, bins=2),
    "Fitted Q iteration with a regressor": ggq.FittedQIteration(0.5, regressor=LinearRegression()),
}


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("title", METHODS)
def test_the_kind_is_named_and_stored(title, tmp_path):
    fit = METHODS[title].fit(DATA)
    assert fit.summary().splitlines()[0] == f"{title}, discount 0.5"
    assert fit.kind in title.split()
    if fit.kind != "regressor":
        fit.save(tmp_path / "model.json")
        assert ggq.load(tmp_path / "model.json").summary() == fit.summary()


def test_the_weights_of_an_average_of_forests_are_not_shown_as_estimates():
    fit = ggq.GGQ(0, features="trees").fit(DATA)
    assert "forest 1" not in fit.summary()
    assert "M =" not in fit.summary()
    assert fit.conf_int()[["se", "lower", "upper"]].isna().all(axis=None)


def test_an_action_that_is_called_like_a_kind_is_still_a_formula():
    data = read(TABLE.rename(columns={"drug": "trees"}), action="trees")
    assert ggq.GGQ(0, features="trees").fit(data).kind == "formula"


@pytest.mark.parametrize("title", METHODS)
@settings(max_examples=2)
@given(st.integers(0, 999), st.sampled_from([95, -1e4]), st.permutations(["a", "b", "c"]))
def test_origin_units_labels_and_order_change_no_answer(title, seed, origin, labels):
    table = clinic(seed, patients=120)
    renamed = dict(zip(["high", "low", "none"], labels[::-1], strict=True))
    other = table.sample(frac=1, random_state=seed).assign(
        x=lambda t: 10.93 * t.x + 50,
        y=lambda t: 3 * t.y + origin,
        site=lambda t: t.site.map({"east": "z", "north": "x", "west": "y"}),
        drug=lambda t: t.drug.map(renamed),
    )
    first = METHODS[title].fit(read(table))
    second = METHODS[title].fit(read(other, state=["site", "z", "x"]))
    one, two = first.recommend(table), second.recommend(other).sort_index()
    assert one.action.map(renamed).tolist() == two.action.tolist()
    q = second.q_values(other).sort_index()[[*renamed.values()]]
    np.testing.assert_allclose(3 * first.q_values(table), q - 2 * origin, atol=1e-3)
    if "upper" in one:
        np.testing.assert_allclose(3 * one.upper, two.upper, rtol=1e-3)


def test_the_origin_of_the_reward_changes_no_kind_average_or_gain():
    answers = []
    for origin in (0, 95, 1e6):
        data = read(TABLE.assign(y=TABLE.y + origin))
        fit, gain = ggq.GGQ(0.6).fit(data), ggq.off_policy_value(data, "low", 0.6, folds=2).gain
        assert fit.kind == "smooth"
        average = fit.average_contrast(TABLE, "low", "none")
        answers.append([average.estimate, average.se, gain.estimate, gain.se])
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "trees", "covariance": "bootstrap"}, "covariance='bootstrap' was not used"),
        ({"features": "trees", "solver": "stochastic"}, "stochastic solver was not used"),
        ({"features": "x * drug", "resamples": 50}, "resamples was not used"),
    ],
)
def test_an_option_that_does_not_apply_warns(options, message):
    with pytest.warns(ggq.FitWarning, match=message):
        assert message in words(ggq.GGQ(0, **options).fit(DATA))


def test_a_nuisance_model_that_has_nothing_to_do_warns():
    method = ggq.GGQ(0, features="x * drug", propensity=LogisticRegression())
    with pytest.warns(ggq.FitWarning, match="were not used"):
        method.fit(read(clinic(patients=8)))


def test_without_lightgbm_the_fit_is_smooth_and_warns(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.warns(ggq.FitWarning, match="libgomp on Linux and libomp on macOS"):
        assert ggq.GGQ(0.5).fit(DATA).kind == "smooth"
    with pytest.raises(ggq.InputError, match="OpenMP"):
        ggq.GGQ(0.5, features="trees").fit(DATA)


def test_codes_that_line_up_by_chance_are_not_called_doses():
    rng = np.random.default_rng(2)
    x, drug = rng.normal(size=(3000, 4)), rng.integers(16, size=3000)
    slopes = 0.3 * rng.normal(size=(16, 4))
    assert abs(np.corrcoef(range(16), slopes[:, 2])[0, 1]) > 0.6
    table = pd.DataFrame(x, columns=[*"abcd"]).assign(id=range(3000), t=0, drug=drug)
    table["y"] = (x * slopes[drug]).sum(axis=1) + rng.normal(size=3000)
    assert "doses" not in words(ggq.GGQ(0).fit(read(table, state=[*"abcd"])))


def test_the_stochastic_solver_ignores_the_origin_too():
    method = ggq.GGQ(0.5, features="drug * x + z", solver="stochastic")
    plain, shifted = (method.fit(read(TABLE.assign(y=TABLE.y + c))) for c in (0, 95))
    np.testing.assert_allclose(plain.q_values(TABLE) + 190, shifted.q_values(TABLE), atol=1e-6)
