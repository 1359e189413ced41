"""Warnings that the reward or the discount asks the wrong question."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq


def painful(reward, terminal_reward):
    """The drug only raises the risk of death, from 2% to 20%."""
    rng, rows = np.random.default_rng(0), np.arange(500 * 20)
    table = pd.DataFrame({"id": rows // 20, "t": rows % 20, "pain": rng.uniform(2, 8, len(rows))})
    table["drug"] = rng.integers(2, size=len(rows))
    table["died"] = (rng.random(len(rows)) < 0.02 + 0.18 * table["drug"]).astype(int)
    table = table[table.groupby("id")["died"].cumsum() == table["died"]]
    return read(
        table, state="pain", reward=reward, terminal="died", terminal_reward=terminal_reward
    )


@pytest.mark.parametrize("method", [ggq.GGQ(0.9), ggq.ValueIteration(0.9)], ids=["ggq", "grid"])
def test_a_reward_that_makes_death_pay_is_said(method):
    with pytest.warns(ggq.FitWarning, match="ending is worth more than going on"):
        method.fit(painful("-next(pain)", -10))


def test_the_report_opens_with_the_warning(tmp_path):
    with pytest.warns(ggq.FitWarning):
        ggq.GGQ(0.9).fit(painful("-next(pain)", -10)).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("ending is worth more") < page.index("<img")


@pytest.mark.parametrize(("reward", "at_death"), [("10 - next(pain)", 0), ("-next(pain)", -81)])
def test_either_advice_ends_the_warning_and_the_drug(reward, at_death):
    fit = ggq.GGQ(0.9).fit(painful(reward, at_death))
    assert not fit.warnings
    assert fit.recommend(pd.DataFrame({"pain": [3, 5, 7]}))["action"].tolist() == [0, 0, 0]


def test_an_outcome_that_only_last_rows_hold_is_said():
    table = clinic(visits=4).eval("y = (t == 3) * (5 + y)")
    with pytest.warns(ggq.FitWarning, match="hold 100% of the reward"):
        ggq.GGQ(0.5).fit(read(table))
    table["done"] = table["t"] == 3
    staged = read(table, terminal="done", state=["x", "z", "t"])
    assert not ggq.GGQ(0.5, features="x + drug + C(t)").fit(staged).warnings


def test_a_discount_far_beyond_follow_up_is_said():
    data = read(clinic(visits=5))
    with pytest.warns(ggq.FitWarning, match="about 100 steps ahead.*more than 4.*0.75 or less"):
        ggq.GGQ(0.99, features="z + drug").fit(data)
    assert not ggq.GGQ(0.9, features="z + drug").fit(data).warnings


def test_rewards_that_are_never_negative_cannot_make_death_pay():
    """A straight line dips below 0 for the sickest, who are also those who die."""
    rng, table = np.random.default_rng(0), clinic(patients=1000)
    table["y"] = (table["z"] + rng.normal(size=len(table)) < -1) * 1.0
    table["died"] = rng.random(len(table)) < 0.5 * (table["z"] > 1.5)
    table.loc[table["died"], "y"] = 0
    table.loc[0, ["y", "died"]] = -0.01, False
    table = table[table.groupby("id")["died"].cumsum() == table["died"]]
    fit = ggq.GGQ(0.5, features="z + drug").fit(read(table, terminal="died"))
    assert fit.q_values(table[table["died"]])["none"].quantile(0.25) < 0
    assert not fit.warnings


def test_death_that_pays_only_for_the_worst_off_is_said():
    rng, table = np.random.default_rng(0), clinic(patients=1000)
    table["died"] = rng.random(len(table)) < 0.1
    table["y"] = np.where(table["died"], 0, np.where(table["site"] == "east", -1, 2))
    table = table[table.groupby("id")["died"].cumsum() == table["died"]]
    with pytest.warns(ggq.FitWarning, match="For some patients, ending is worth more"):
        ggq.GGQ(0.8, features="site + drug").fit(read(table, terminal="died"))
