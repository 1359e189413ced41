"""Where the data cannot answer, no verdict is given."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from validation.false_findings import useless_actions

TABLE = clinic(patients=300)
USUAL = {"x": 1.0, "z": 0.0, "site": "east"}


def supported(fit, **changes):
    return fit.recommend(pd.DataFrame(USUAL | changes))["supported"].tolist()


@pytest.mark.parametrize("features", ["auto", "x * drug"])
def test_a_column_that_was_constant_or_ignored_still_has_a_range(features):
    data = read(TABLE.assign(stage=1), state=["x", "z", "site", "stage"])
    fit = ggq.GGQ(0.5, features=features).fit(data)
    assert supported(fit, stage=[1, 2]) == [True, False]
    assert supported(fit, stage=1, z=[0, 40]) == [True, False]


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_one_outlier_does_not_widen_the_range():
    fit = ggq.GGQ(0.5).fit(read(TABLE.assign(x=TABLE["x"].mask(TABLE.index == 0, 100))))
    assert supported(fit, x=[1, 10, 50, 100]) == [True, False, False, False]


def test_a_confounder_with_many_categories_makes_no_useless_action_clear():
    result = useless_actions(0, actions=2, categories=300, patients=4500)
    assert result["clear"] < 0.06
    assert not result["leaves practice anywhere"]


def test_what_the_budget_leaves_out_is_said_and_unsupported(monkeypatch):
    for module in ("regression.encoder", "features.bases"):
        monkeypatch.setattr(f"offline_ggq.{module}.MOST_REGRESSED_LABELS", 300)
    rng, rows = np.random.default_rng(0), np.arange(12_000)
    table = pd.DataFrame({"id": rows // 2, "t": rows % 2, "drug": rng.integers(2, size=len(rows))})
    # Many small clinics, and a large one.
    table["site"] = np.where(table["id"] < 500, 0, table["id"] // 2)
    table["y"] = rng.normal(size=3000)[table["site"]] + rng.normal(size=len(rows))
    with pytest.warns(ggq.EstimabilityWarning, match="no room for"):
        fit = ggq.GGQ(0).fit(read(table, state="site", categorical="site"))
    assert fit.recommend(pd.DataFrame({"site": [0, 2999]}))["supported"].tolist() == [True, False]


def test_fallback_allows_for_picking_the_best_of_many():
    cohorts = [
        useless_actions(seed, 12, 2, 400, features="clinic * C(action)") for seed in range(40)
    ]
    assert sum(x["leaves practice anywhere"] for x in cohorts) <= 4


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
@pytest.mark.parametrize(
    "features", ["auto", "x * drug", "drug * (x + I(x + 1e-4 * z))", "tabular"]
)
@pytest.mark.parametrize("reward", [1, 1e6 / 3])
def test_rounding_error_is_never_clear(features, reward):
    data = read(TABLE.assign(y=reward))
    fit = ggq.GGQ(0.9, features=features).fit(data)
    assert "clear" not in fit.recommend(TABLE)["verdict"].tolist()
    gain = ggq.off_policy_value(data, "high", 0.9, features="x * drug").gain
    assert gain.lower <= 0 <= gain.upper
