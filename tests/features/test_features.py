import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from clinics import clinic, read

import diabetes_env
import offline_ggq as ggq

TABLE = clinic()
# formulaic takes the first label as the baseline.
DATA = read(TABLE, reference="high")


@pytest.mark.parametrize(
    "formula",
    [
        "x * drug + site",
        "0 + drug + x:drug",
        "drug:site + z",
        "np.log(np.abs(x) + 1) + I(z**2):drug",
        "center(x) * drug + scale(z)",
        "poly(x, 3) + drug",
        "bs(x, df=5) + drug",
    ],
)
def test_a_formula_at_discount_0_is_least_squares_with_clustered_errors(formula):
    peer = sm.OLS(TABLE["y"], pd.DataFrame(formulaic.model_matrix(formula, TABLE))).fit(
        cov_type="cluster", cov_kwds={"groups": TABLE["id"], "use_correction": False}
    )
    fit = ggq.GGQ(0, features=formula, covariance="plain").fit(DATA)
    assert sorted(fit.params.index) == sorted(peer.params.index)
    np.testing.assert_allclose(fit.params[peer.params.index], peer.params, atol=1e-8)
    np.testing.assert_allclose(fit.std_errors[peer.params.index], peer.bse, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("xx + drug", "did you mean 'x'"),
        ("x + z", "leaves out the action"),
        ("y ~ x + drug", "right-hand side"),
        ("x + (drug", "cannot read the formula"),
        ("np.log(x) + drug", "NaN or infinite"),
        ("I(site * 2) + drug", "holds labels"),
        ("bs(x, df=1) + drug", "df must be"),
        ("open('ran', 'w') + drug", "cannot hold"),
        ("I(x.__class__) + drug", "cannot hold"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.GGQ(0.5, features=formula).fit(DATA)


def test_a_feature_map_equals_the_same_formula():
    def by_hand(states, actions):
        low = actions == "low"
        return pd.DataFrame({"one": 1.0, "z": states["z"], "low": low})

    mine = ggq.GGQ(0.7, features=by_hand).fit(DATA)
    formula = ggq.GGQ(0.7, features="z + I(drug == 'low')").fit(DATA)
    assert list(mine.params.index) == ["one", "z", "low"]
    np.testing.assert_allclose(mine.params, formula.params)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s, a: np.ones(3), "a row of features"),
        (lambda s, a: s[["x"]] / 0, "'x' is NaN or infinite"),
        (lambda s, a: s[["x"]] - s["x"].mean(), "each row alone"),
        (lambda s, a: s[["site"]], "table of numbers"),
    ],
)
def test_bad_feature_maps_are_refused(function, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.GGQ(0.5, features=function).fit(DATA)


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_the_papers_features_are_75_radial_functions(env, cohort, free_states):
    large = ggq.collect(env, diabetes_env.usual_care, patients=5000, burn_in=4, seed=9)
    fit = ggq.GGQ(0.6, features=ggq.PaperFeatures(centres_from=large)).fit(cohort)
    assert len(fit.params) == 75
    a1c = large.states[(large.states[:, 0] == 2) & (large.actions == 1), 2]
    bp, weight = np.quantile(large.states[:, 3:], [0.25, 0.75], axis=0).T
    distances = np.r_[7.5 - np.median(a1c), 7.5 - 8.5, 13 - bp, 160 - weight]
    by_hand = fit.params.filter(like="augment, nat=2") @ np.r_[1, 0, np.exp(-0.5 * distances**2)]
    assert fit.q_values(free_states).loc[1, "augment"] == pytest.approx(by_hand)


def test_automatic_features_find_a_delayed_benefit():
    fit = ggq.GGQ(0.8).fit(read(clinic(patients=1500)))
    states = pd.DataFrame({"x": [-1, 0, 2.5], "z": 0, "site": "west"})
    assert fit.recommend(states)["action"].tolist() == ["low", "low", "high"]
    # "low" takes 1 from z, which then halves at each step.
    gain = fit.contrast(states, "low", "none").iloc[1]
    assert abs(gain["estimate"] - 0.8 / (1 - 0.4)) < 3 * gain["se"] < 0.5
