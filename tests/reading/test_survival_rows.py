"""Rows with a start and a stop, one row a patient, and treatments that stay on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.data.transitions import usable
from offline_ggq.data.visits import value_bounds
from validation import survival

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
SPANS = {"id": "id", "time": "start", "stop": "stop", "interval": 1, "terminal": "died"}
SPLIT = survival.survival_table(0, "constant", survival.LAYOUTS[1], 1000).assign(age=50, drug=0)


def spans(table, **options):
    return ggq.read_visits(
        table, **SPANS | {"action": "drug", "state": "age", "reward": 1} | options
    )


def q_of(data, gamma=0.7):
    with pytest.warns(ggq.FitWarning, match="No visit had a choice"):
        return ggq.ValueIteration(gamma).fit(data).q_values({"age": 50}).iloc[0, 0]


@pytest.mark.parametrize("reward", [1, "stop - start", "years", "years + 3 * died"])
def test_a_constant_hazard_is_deaths_over_all_the_time_watched(reward):
    table = SPLIT.assign(years=SPLIT.stop - SPLIT.start)
    hazard, decay = table.died.sum() / table.years.sum(), -np.log(0.7)
    paid = decay / (1 - 0.7) + 3 * hazard * ("died" in str(reward))
    assert q_of(spans(table, reward=reward)) == pytest.approx(paid / (hazard + decay), rel=0.01)


def test_long_rows_of_whole_steps_are_the_plain_table():
    rng, people = np.random.default_rng(0), np.arange(300)
    life, follow_up = rng.geometric(0.2, 300), rng.integers(1, 9, 300)
    long = pd.DataFrame({"id": people, "start": 0, "stop": np.minimum(life, follow_up)})
    long = long.assign(died=1 * (life <= follow_up), age=50, drug=0)
    plain = long.loc[long.index.repeat(long.stop)]
    plain = plain.assign(start=plain.groupby("id").cumcount())
    plain["died"] *= plain.start == plain.stop - 1
    options = {"reward": "1 - died", "terminal": {"died": -2}}
    cut, whole = spans(long, **options), spans(plain, **options, stop=None)
    assert cut.rewards.tolist() == whole.rewards.tolist()
    assert q_of(cut) == pytest.approx(q_of(whole), rel=1e-3)


@pytest.mark.parametrize("risk", ["falling", "rising"])
def test_one_row_a_patient_gives_kaplan_meiers_value(risk, tmp_path):
    table = survival.survival_table(3, risk, survival.LAYOUTS[0]).drop(columns=["id", "start"])
    data = spans(table, id=None, time=None)
    found = ggq.off_policy_value(data, 1, 0.7).practice
    curve = survival.time_survived(table.stop.to_numpy(), table.died.to_numpy(), 0.7)
    assert found.estimate == pytest.approx(curve, abs=found.se / 2)
    ggq.GGQ(0.7, features="age + drug").fit(data).save(tmp_path / "model.json")
    assert len(ggq.load(tmp_path / "model.json").recommend(table[["age"]])) == len(table)


@pytest.mark.filterwarnings("ignore:Outcomes drift")
def test_patients_who_are_still_followed_stand_for_those_who_left():
    table = survival.survival_table(2, "rising", survival.LAYOUTS[1], 2000)
    last = table.groupby("id")[["stop", "died"]].max()
    found = ggq.off_policy_value(spans(table), 1, 0.7, features="drug").practice
    curve = survival.time_survived(last.stop.to_numpy(), last.died.to_numpy(), 0.7)
    assert found.estimate == pytest.approx(curve, abs=0.04)


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_an_estimate_below_the_time_seen_alive_is_not_given():
    table = survival.survival_table(0, "falling", survival.LAYOUTS[1])
    value = ggq.off_policy_value(
        spans(table, reward="stop - start", reward_at="same"), 1, 0.7, features="drug"
    )
    floor = ((table.stop - table.start) * 0.7**table.start).sum() / table.id.nunique()
    assert np.isnan([value.practice.estimate, value.policy.estimate, value.gain.estimate]).all()
    assert f"at least {floor:.4g}" in value.practice.reason


def test_a_reward_that_is_the_same_for_long_and_short_rows_is_questioned():
    with pytest.warns(ggq.DataWarning, match="gaps='time'"):
        spans(SPLIT.assign(quality=1), reward="quality")
    assert q_of(spans(SPLIT.assign(quality=0.5), reward="quality", gaps="time")) == pytest.approx(
        q_of(spans(SPLIT)) / 2
    )


def test_survivors_who_are_all_followed_equally_long_keep_their_time():
    table = SPLIT.query("start == 0").assign(died=lambda x: 1 * (x.stop < 2))
    table = table.assign(stop=table.stop.clip(upper=2))
    assert q_of(spans(table, reward="stop")) == pytest.approx(q_of(spans(table, reward=1)))


def test_no_advice_turns_censoring_into_death():
    table = survival.survival_table(0, "constant", survival.LAYOUTS[1]).query("start < 0.5")
    data = spans(table, reward="stop - start", reward_at="same")
    with pytest.warns(ggq.FitWarning) as caught:
        ggq.GGQ(0.7, features="drug").fit(data)
    said = " ".join(str(x.message) for x in caught)
    assert "reward_at='throughout'" in said
    assert "terminal" not in said


def test_parts_are_cut_as_one_table_is(tmp_path):
    for number, part in SPLIT.groupby(SPLIT.id // 400):
        part.to_parquet(tmp_path / f"{number}.parquet")
    assert q_of(spans(tmp_path).sample()) == pytest.approx(q_of(spans(SPLIT)), rel=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(0.01, 90), st.sampled_from([0.1, 0.9, 1]))
def test_a_life_is_worth_its_closed_form_which_lies_within_the_bounds(rate, prize, length, gamma):
    table = pd.DataFrame(
        {"id": [1], "start": 0, "stop": length + 0.001, "died": 1, "age": 50, "drug": 0}
    )
    data = spans(table.assign(rate=rate), reward="rate", gaps="time", terminal={"died": prize})
    log, life = usable(data, gamma), table.stop[0]
    value = log.rewards @ gamma ** log.visits.time.astype(float)
    lived = life if gamma == 1 else (1 - gamma**life) / (1 - gamma)
    assert value == pytest.approx(rate * lived + prize * gamma**life, abs=1e-6)
    low, high = value_bounds(log.totals, gamma)
    assert low - 1e-6 <= value <= high + 1e-6


def test_a_treatment_that_stays_on_leaves_no_choice_in_this_table_or_a_later_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(range(200), 4), "t": np.tile(range(4), 200)})
    table["x"], table["y"] = rng.normal(size=(2, 800))
    table["drug"] = pd.Series(1 * (rng.random(800) < 0.3)).groupby(table.id).cummax()
    table["y"] -= 3 * table.drug
    roles = {"id": "id", "time": "t", "action": "drug", "state": "x", "reward": "y"}
    data = ggq.read_visits(table, **roles, stays_on=True)
    begun = table.groupby("id").drug.shift(fill_value=0)
    assert data.to_visits().allowed_0.tolist() == (begun == 0).tolist()
    fit, shuffled = (
        ggq.GGQ(0.5, features="x + drug").fit(data),
        table.sample(frac=1, random_state=0),
    )
    assert fit.recommend(shuffled).action.sort_index().tolist() == begun.tolist()
    assert fit.recommend({"x": 0, "drug_not_started": False}).action.tolist() == [1]
    with pytest.warns(ggq.DataWarning, match="drug_not_started"):
        fit.recommend({"x": 0})
    stops = table.assign(drug=table.drug.mask(table.t == 3, 0))
    with pytest.raises(ggq.InputError, match=r"stays_on.*infeasible='drop'"):
        ggq.read_visits(stops, **roles, stays_on=True)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"stop": SPLIT.start}, {}, r'more\).*where="stop > start"'),
        ({}, {"id": None, "stop": None}, "id is needed"),
        ({"stop": pd.Timestamp("2020-01-01")}, {"time": None, "id": None}, "time must be given"),
        ({}, {"stop": None, "reward_at": "throughout"}, "needs stop"),
    ],
)
def test_bad_rows_are_counted_and_the_option_is_named(changes, options, message):
    with pytest.raises(ggq.InputError, match=message):
        spans(SPLIT.assign(**changes), **options)
