"""Survival tables, named visits, flags, doses and trials with stages."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from clinics import clinic, read

import offline_ggq as ggq
from offline_ggq.cli import main
from validation.designs import two_stage_coverage, two_stage_table, two_stage_trial

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
TABLE = clinic()
SMALL = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3], 3),
        "t": [0, 1, 2] * 3,
        "x": range(9),
        "drug": [0, 1, 1] * 3,
        "y": 1,
    }
)


def small(changes, **options):
    return read(SMALL.assign(**changes), state="x", **options)


def q_of(data, gamma=0.5):
    return ggq.GGQ(gamma, features="x * drug + z").fit(data).q_values(TABLE)


@pytest.mark.parametrize("status", [[0, 0, 2, 0, 0, 1, 0, 0, 0], np.repeat([2, 1, 0], 3)])
def test_each_kind_of_end_has_its_reward_and_censoring_is_none(status):
    data = small({"status": status}, terminal={"status == 2": -10, "status == 1": 5})
    assert data.rewards[data.terminal].tolist() == [-9, 6]
    assert small({"status": status}, terminal="status in (2, 3)").terminal.sum() == 1
    with pytest.raises(ggq.InputError, match="status == 2"):
        small({"status": status}, terminal="status")


def test_a_final_status_is_no_death_before_rows_that_were_left_out():
    with pytest.warns(ggq.DataWarning, match="understate"):
        data = small({"died": [0, 0, 1] * 3}, terminal="died", where="t < 2")
    assert not data.terminal.any()
    assert not small({"died": 1}, terminal="died", where="t < 2").terminal.any()
    assert small({"died": 1}, terminal="died", where="t > 0").terminal.sum() == 3


def test_long_start_stop_and_wide_layouts_give_the_same_fit():
    wide = TABLE.pivot(index=["id", "site"], columns="t")
    wide = wide.set_axis([f"{name}{t}" for name, t in wide.columns], axis=1).reset_index()
    columns = {name: [f"{name}{t}" for t in range(8)] for name in ("x", "z", "drug", "y")}
    spans = TABLE.assign(t=TABLE.t * 30, end=TABLE.t * 30 + 30)
    layouts = read(TABLE), read(ggq.from_wide(wide, columns, time="t")), read(spans, stop="end")
    first, *others = (ggq.GGQ(0.5).fit(data).q_values(TABLE) for data in layouts)
    for other in others:
        pd.testing.assert_frame_equal(other, first)


def test_a_rows_length_enters_its_discount():
    changes = {
        "t": [0, 3, 4] * 3,
        "end": [3, 4, 9] * 3,
        "x": [0, 1, 2] * 3,
        "drug": 0,
        "died": [0, 0, 1] * 3,
    }
    fit = ggq.ValueIteration(0.5)
    with pytest.warns(ggq.FitWarning, match="No visit had a choice"):
        q = fit.fit(small(changes, stop="end", interval=1, terminal="died")).q_values({"x": 0})
    assert q.iloc[0, 0] == pytest.approx(1 + 0.5**3 + 0.5**4)
    assert (
        small(changes | {"end": [3, 3.5, 9] * 3}, stop="end", terminal="died").accounting()[
            "gap before the next visit"
        ]
        == 3
    )
    with pytest.raises(ggq.InputError, match="within the next row"):
        small(changes | {"end": [3, 5, 9] * 3}, stop="end")


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["Baseline", "Week 4", "WEEK 8"], [0, 4, 8]),
        (["baseline_arm_1", "month_3_arm_1", "6_month_arm_2"], [0, 3, 6]),
        (["Day -7", "Baseline", "Week 1"], [-7, 0, 7]),
        (pd.Categorical(["pre", "mid", "post"], ["pre", "mid", "post"], ordered=True), [0, 1, 2]),
    ],
)
def test_visits_may_have_names(names, times):
    assert (
        small({"t": pd.Series(names).iloc[[0, 1, 2] * 3].array}).to_visits().visit.tolist()
        == times * 3
    )


def test_the_default_step_is_the_usual_spacing_and_a_blank_date_costs_its_row():
    days = np.array([0, 182, 365, 730, 1095, 1460, 1825, 2190])[TABLE.t]
    days = days + np.random.default_rng(0).integers(-20, 20, len(days))
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d")
    counts = read(TABLE.assign(t=dates.where(TABLE.index != 7, ""))).accounting()
    assert counts.to_dict() == {"transition": 559, "end of follow-up": 80, "missing time": 1}


def test_where_keeps_the_flagged_rows_in_a_table_and_in_parts(tmp_path):
    extra = TABLE.sample(100, random_state=0).assign(y=99.0, flag=None)
    table = pd.concat([TABLE.assign(flag="Y"), extra, extra.assign(id=999)])
    for number, part in table.groupby(table.id // 50):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    for source in (table, tmp_path):
        data = read(source, where="flag == 'Y'")
        assert data.accounting()["excluded by where"] == 200
        pd.testing.assert_frame_equal(q_of(data), q_of(read(TABLE)))
    with pytest.raises(ggq.InputError, match="never holds 'Yes!'"):
        read(table, where="flag == 'Yes!'")


def test_rows_that_break_their_feasible_set_can_be_set_aside():
    table = TABLE.assign(allowed_high=TABLE.t != 2)
    with pytest.raises(ggq.InputError, match="infeasible='drop'"):
        read(table)
    counts = read(table, infeasible="drop").accounting()
    assert counts["infeasible action"] == len(TABLE.query("t == 2 and drug == 'high'"))


def test_a_dose_becomes_ordered_actions_that_a_model_remembers(tmp_path):
    doses = np.random.default_rng(0).uniform(-30, 90, len(TABLE)).clip(min=0)
    table = TABLE.assign(drug=doses)
    with pytest.raises(ggq.InputError, match="action_bins"):
        read(table)
    data = read(table, action_bins=[10, 50])
    expected = pd.cut(
        doses, [-1, 0, 10, 50, 99], labels=["none", "up to 10", "over 10 to 50", "over 50"]
    )
    assert data.to_visits().drug.tolist() == expected.tolist()
    counts = read(table, action_bins=3).to_visits().drug.value_counts().drop("none")
    assert np.ptp(counts) < 10
    fit = ggq.GGQ(0.5).fit(read(table, action_bins=3, lags="drug"))
    fit.save(tmp_path / "m.json")
    loaded = ggq.load(tmp_path / "m.json").recommend(table.head(8))
    # A matrix product may round otherwise for another number of rows.
    pd.testing.assert_frame_equal(loaded, fit.recommend(table).head(8), rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_a_two_stage_trial_is_backward_regression():
    table = two_stage_table(0)
    late = smf.ols("y ~ x2 * a2", table).fit()
    best = np.maximum(*(late.predict(table.assign(a2=arm)) for arm in ("stay", "switch")))
    early = smf.ols("best ~ x1 * a1", table.assign(best=best)).fit()
    fit = ggq.GGQ(1.0, features="x * arm", cautious=False).fit(two_stage_trial(table))
    first, second = (fit.q_values({"x": table[f"x{k}"], "stage": k}) for k in (1, 2))
    np.testing.assert_allclose(first["diet"], early.predict(table.assign(a1="diet")))
    np.testing.assert_allclose(second["switch"], late.predict(table.assign(a2="switch")))
    assert first["switch"].isna().all()


def test_intervals_of_a_two_stage_trial_cover():
    # The study "two-stages" checks how often.
    assert all(two_stage_coverage(5000).values())


def test_no_discount_needs_every_path_to_end(monkeypatch):
    monkeypatch.setattr("offline_ggq.simulation.rollouts.ENDLESS", 1000)
    with pytest.raises(ggq.InputError, match="every path to end"):
        ggq.GGQ(1.0).fit(read(TABLE))
    env = gym.make("Blackjack-v1")
    data = ggq.collect(env, None, patients=5000, seed=0)
    simulated = ggq.rollout_value(env, None, 1.0, episodes=5000, seed=0)
    assert simulated.estimate == pytest.approx(data.rewards.sum() / 5000, abs=4 * simulated.se)
    with pytest.raises(ggq.InputError, match="every episode to end"):
        ggq.rollout_value(
            gym.make("FrozenLake-v1", is_slippery=False), lambda _: 0, 1.0, episodes=2
        )


def test_the_command_line_has_the_same_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_stage_table(0).assign(site=lambda t: t.id % 20, w=2, flag="Y").to_csv(
        "trial.csv", index=False
    )
    wide = "--wide x=x1,x2 --wide arm=a1,a2 --wide outcome=0,y "
    roles = "--id id --time stage --action arm --reward outcome --state x --complete --gamma 1 "
    more = "--weight w --cluster site --where flag=='Y' --out m.json --report r.html --json"
    result = CliRunner().invoke(main, ("fit trial.csv " + wide + roles + more).split())
    assert json.loads(result.stdout)["rows"] == {"transition": 1200}
    assert "clustered by site (20 of them)" in ggq.load("m.json").summary()
    assert "gain" in CliRunner().invoke(main, ("evaluate m.json trial.csv " + wide).split()).stdout

    TABLE.assign(
        drug=TABLE.z.clip(lower=0), end=TABLE.t + 1, status=(TABLE.t == 7) * (TABLE.id % 3)
    ).to_csv("b.csv", index=False)
    roles = "fit b.csv --id id --time t --stop end --action drug --reward y --state x --gamma 0.5 "
    ends = "--terminal status==2:-10 --terminal status==1:0 --action-bins 0.5,1 --json"
    assert (
        "over 0.5 to 1"
        in json.loads(CliRunner().invoke(main, (roles + ends).split()).stdout)["actions"]
    )


@pytest.mark.parametrize("arms", [("advice", "diet"), (0, 1)])
def test_a_lag_carries_the_first_treatment_to_the_outcome_and_keeps_the_first_stage(arms):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"id": range(400)} | {x: rng.choice(arms, 400) for x in ("a1", "a2")})
    wide = wide.assign(x1=rng.normal(size=400), x2=rng.normal(size=400))
    wide["y"] = (wide.a1 == arms[1]) + 0.3 * rng.normal(size=400)
    visits = ggq.from_wide(wide, {"x": ["x1", "x2"], "arm": ["a1", "a2"], "outcome": [0, "y"]})
    roles = {"id": "id", "time": "stage", "action": "arm", "reward": "outcome", "state": "x"}
    data = ggq.read_visits(visits, **roles, complete=True, lags=["arm", "x"])
    effect = ggq.GGQ(1).fit(data).average_contrast(visits[visits.stage == 1], arms[1], arms[0])
    assert len(data) == 800
    assert effect.estimate == pytest.approx(1, abs=0.12)
    with pytest.warns(ggq.AssumptionWarning, match="lags={'arm': 1}"):
        plain = ggq.GGQ(1).fit(ggq.read_visits(visits, **roles, complete=True))
    assert any("add lags=['arm']" in note for note in plain.notes)
