"""A logged reward counts, though its patient never came back."""

import numpy as np
import pytest
from scipy import special

import offline_ggq as ggq
from validation import faults

FORMULA = "x + a"


def read(table, **changes):
    return ggq.read_visits(table, **faults.ROLES | changes)


@pytest.mark.parametrize("sign", [1, -1])
def test_leaving_after_a_reward_does_not_bias_the_contrast_or_the_value(sign):
    table = faults.leaving(0, patients=4000).eval(f"r = {sign} * r")
    data = read(table)
    assert abs(data.rewards[data.actions == 1].mean()) > 0.15
    fit = ggq.GGQ(0.6, features=FORMULA).fit(data)
    value = ggq.off_policy_value(data, 1, 0.6, features=FORMULA)
    for result in (fit.average_contrast(table, 1, 0), value.gain, value.policy):
        assert abs(result.estimate) < 3 * result.se < 0.13
    assert f"have {'lower' if sign > 0 else 'higher'} rewards" in " ".join(fit.notes)
    assert ggq.diagnose(fit, discounts=[])["dropout"].passed


def test_the_future_that_goes_with_the_reward_is_restored_too():
    """The reward is the next state, and a patient with a low one may not come to show it."""
    rng, table = np.random.default_rng(0), faults.leaving(0, 5000, chance=0.05)
    table["r"] = table["x"].shift(-1, fill_value=0)
    leaves = rng.random(len(table)) < table["a"] * special.expit(-1 - 1.5 * table["r"])
    table["r"] += 2 * table["x"]
    table = table[leaves.groupby(table["id"]).cumsum() == leaves]
    result = ggq.GGQ(0.8, features=FORMULA).fit(read(table)).average_contrast(table, 1, 0)
    assert abs(result.estimate) < 3 * result.se < 0.2


def test_it_holds_beside_deaths_and_in_parts(tmp_path):
    table = faults.leaving(0, patients=4000)
    table["died"] = np.random.default_rng(1).random(len(table)) < 0.1
    table = table[table.groupby("id")["died"].cumsum() == table["died"]].eval("r = r + 1")
    for part, rows in table.groupby(table["id"] % 2):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    for source in (table, tmp_path):
        fit = ggq.GGQ(0.6, features=FORMULA).fit(read(source, terminal="died"))
        result = fit.average_contrast(table, 1, 0)
        assert abs(result.estimate) < 3 * result.se < 0.08
        worth = fit.q_values({"x": 0})[1].item()
        assert worth == pytest.approx(1 / (1 - 0.6 * 0.9), abs=0.07)


def test_weights_of_the_user_that_do_this_already_are_not_doubled():
    table = faults.leaving(0, patients=4000)
    table["w"] = np.where((table["a"] == 1) & (table["r"] < -0.5), 1 / 0.5, 1 / 0.95)
    fit = ggq.GGQ(0.6, features=FORMULA).fit(read(table, weight="w"))
    result = fit.average_contrast(table, 1, 0)
    assert abs(result.estimate) < 3 * result.se < 0.06


def test_loss_that_follows_only_the_state_leaves_the_weights_alone():
    rng, table = np.random.default_rng(0), faults.leaving(0, 3000, chance=0.05)
    unwell = np.abs(table["x"] - 0.5) < 0.4
    table["r"] -= 2 * unwell
    leaves = (rng.random(len(table)) < 0.4) & unwell
    table = table[leaves.groupby(table["id"]).cumsum() == leaves]
    assert "Dropout" not in ggq.GGQ(0.5, features=FORMULA).fit(read(table)).summary()


def test_where_nobody_stays_after_a_bad_reward_the_caution_stands_and_discount_0_is_right():
    table = faults.leaving(0, chance=1)
    with pytest.warns(ggq.AssumptionWarning, match="a = 1 may look better than it is"):
        assert list(ggq.GGQ(0.6, features=FORMULA).fit(read(table)).cautions) == ["dropout"]
    result = ggq.GGQ(0, features=FORMULA).fit(read(table)).average_contrast(table, 1, 0)
    assert result.lower < 0 < result.upper
