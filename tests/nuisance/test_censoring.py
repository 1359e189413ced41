"""Death must not decide whether a row counts."""

import numpy as np
import pandas as pd
import pytest

import offline_ggq as ggq
from validation.attrition import Attrition
from validation.cohorts import RISK, inert

ROLES = {"id": "id", "time": "t", "action": "drug", "reward": "1 - died", "terminal": "died"}
GAMMA = 0.8
# Each step survived pays 1, whatever is done.
WORTH = (1 - RISK) / (1 - GAMMA * (1 - RISK))
STATES = pd.DataFrame({"x": [0, 1]})


def read(table, **changes):
    return ggq.read_visits(table, state="x", **ROLES | changes)


@pytest.mark.parametrize(
    "method",
    [
        ggq.GGQ(GAMMA),
        ggq.GGQ(GAMMA, features="tabular"),
        ggq.GGQ(GAMMA, features="x * drug"),
        ggq.GGQ(GAMMA, features="x * drug", solver="stochastic"),
        ggq.ValueIteration(GAMMA),
    ],
    ids=["auto", "tabular", "formula", "stochastic", "value iteration"],
)
def test_every_solver_counts_survivors_whose_follow_up_ends(method):
    # Without weights, Q is about 1.5 and 0.9.
    np.testing.assert_allclose(method.fit(read(inert())).q_values(STATES), WORTH, atol=0.12)


def test_in_a_table_of_cells_the_weights_give_the_observed_risk():
    table = inert().assign(x=0)
    table.loc[(table["t"] == 1) & (table["id"] % 4 == 0), "x"] = np.nan
    fit = ggq.GGQ(GAMMA, features="tabular").fit(read(table))
    lives = 1 - table.dropna().groupby("drug")["died"].mean().to_numpy()
    expected = lives * (1 + GAMMA * lives.max() / (1 - GAMMA * lives.max()))
    np.testing.assert_allclose(fit.q_values(STATES[:1]).iloc[0], expected, rtol=1e-3)
    assert "(IPCW) make up" in " ".join(fit.summary().split())


def test_errors_are_those_of_a_difference_in_risks():
    # The study "censoring" compares them with the spread over cohorts.
    table = inert()
    result = ggq.GGQ(GAMMA, features="drug").fit(read(table)).contrast(STATES[:1], 1, 0).iloc[0]
    # A death costs the step and all that would have followed.
    expected = (1 + GAMMA * WORTH) * np.hypot(*table.groupby("drug")["died"].sem())
    assert result["estimate"] == pytest.approx(0, abs=3 * result["se"])
    assert result["se"] == pytest.approx(expected, rel=0.25)


def test_parquet_parts_get_the_same_weights(tmp_path):
    table, method = inert(), ggq.GGQ(GAMMA, features="x * drug")
    for part, rows in table.groupby(table["id"] % 3):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    in_parts, whole = (method.fit(read(x)).conf_int() for x in (tmp_path, table))
    pd.testing.assert_frame_equal(in_parts, whole, rtol=1e-3, atol=1e-3)


def test_values_and_diagnostics_count_survivors():
    data = read(inert(20_000))
    result = ggq.off_policy_value(data, 1, GAMMA, features="x * drug")
    for value in (result.policy, result.practice):
        assert value.estimate == pytest.approx(WORTH, abs=3 * value.se)
        assert value.se < 0.04
    checks = ggq.diagnose(ggq.GGQ(GAMMA).fit(read(inert())), discounts=[])
    assert checks["markov"].passed
    assert checks["time"].passed


@pytest.mark.parametrize("model", [Attrition("rows"), Attrition("labs", dependent=True)], ids=str)
def test_lost_visits_leave_contrasts_unbiased(model):
    labs = np.array([-1.0, 0.0, 1.0])
    fit = ggq.GGQ(GAMMA, features="drug * (lab + I(lab**2))").fit(model.cohort(20_000, 0))
    result = fit.contrast(pd.DataFrame({"lab": labs}), 1, 0)
    assert (abs(result["estimate"] - model.contrast(GAMMA, labs)) < 3 * result["se"]).all()
    assert result["se"].max() < 0.03


@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_last_rows_can_be_read_as_not_followed():
    # Nobody was watched after the last visit, so no death is recorded there.
    table = inert(visits=4)
    table.loc[table["t"] == 3, "died"] = 0
    method = ggq.GGQ(GAMMA, features="drug")
    survived, censored = (method.fit(read(table, last_row=x)) for x in ("survived", "censored"))
    assert censored.params.iloc[0] == pytest.approx(WORTH, abs=0.08)
    assert survived.params.iloc[0] > WORTH + 0.2
    assert "last_row" in survived.summary()
    assert (list(survived.cautions), censored.cautions) == (["time"], {})


def test_exports_without_weights_keep_the_true_risk():
    data = read(inert())
    assert data.terminal.mean() > RISK + 0.04
    with pytest.warns(ggq.DataWarning):
        arrays = ggq.to_d3rlpy(data, seed=0)
    # Where the drug is rare, so are last rows. Each action's risk must be right.
    steps = pd.DataFrame({key: np.ravel(arrays[key]) for key in ("actions", "terminals")})
    risks = steps[arrays["timeouts"] == 0].groupby("actions")["terminals"].mean()
    np.testing.assert_allclose(risks, RISK, atol=0.02)


def test_minari_keeps_the_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data, method = read(inert(150)), ggq.GGQ(GAMMA, features="drug", cautious=False)
    with pytest.warns(ggq.DataWarning, match="the info 'weight'"):
        ggq.to_minari(data, "trial/deaths-v0")
    back = ggq.from_minari("trial/deaths-v0")
    np.testing.assert_allclose(method.fit(back).params, method.fit(data).params, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_deaths_alone_are_refused():
    table = inert(200)
    with pytest.raises(ggq.InputError, match="only terminal rows"):
        ggq.GGQ(GAMMA).fit(read(table[table["t"] == 0]))
