"""Marks of death, final outcomes and stages without a decision."""

import numpy as np
import pandas as pd
import pytest

import offline_ggq as ggq

NAN = np.nan
STAGED = {"id": "id", "time": "stage", "action": "a", "state": "x", "complete": True}


def trial(patients=600):
    """A drug that kills. The outcome is 1 for those who live through three stages, else -10."""
    rng, dead = np.random.default_rng(0), np.zeros(patients, bool)
    wide = pd.DataFrame({"x": rng.integers(2, size=patients)})
    for k in "123":
        wide[f"a{k}"] = np.where(dead, NAN, rng.integers(2, size=patients))
        dead = dead | (rng.random(patients) < 0.05 + 0.2 * wide[f"a{k}"])
        wide[f"d{k}"] = 1.0 * dead
    return wide.assign(y=np.where(dead, -10, 1))


def stages(wide, **more):
    return ggq.from_wide(wide, {x: [x + k for k in "123"] for x in "ad"} | more)


def mean_total(data):
    return data.rewards.sum() / data.to_visits().patient.nunique()


@pytest.mark.parametrize("later", [1, 0, NAN])
def test_the_first_mark_ends_the_record_whatever_follows_it(later):
    wide = trial()
    visits = stages(wide)
    visits.loc[visits.a.isna(), "d"] = later
    data = ggq.read_visits(visits, **STAGED, reward="1 - d", terminal="d")
    assert mean_total(data) == pytest.approx((3 - wide.d1 - wide.d2 - wide.d3).mean())
    assert data.accounting()["after the end"] == visits.a.isna().sum()


@pytest.mark.parametrize("terminal", ["d", None])
@pytest.mark.parametrize("outcome", [{"y": [0, 0, "y"]}, {"y": [None, None, "y"]}, {}])
def test_the_outcome_of_those_who_died_counts_once(outcome, terminal):
    wide = trial()
    data = ggq.read_visits(stages(wide, **outcome), **STAGED, reward="y", terminal=terminal)
    assert mean_total(data) == pytest.approx(wide.y.mean())


def test_a_death_with_no_outcome_is_never_dropped():
    wide = trial()
    unmeasured = wide.assign(y=wide.y.where(wide.y > 0))
    options = STAGED | {"reward": "y", "terminal": "d"}
    with pytest.raises(ggq.InputError, match=r"more\).*terminal_reward"):
        ggq.read_visits(stages(unmeasured, y=[None, None, "y"]), **options)
    for before in (0, None):
        visits = stages(unmeasured, y=[before, before, "y"])
        data = ggq.read_visits(visits, **options, terminal_reward=-10)
        assert mean_total(data) == pytest.approx(wide.y.mean())


@pytest.mark.parametrize("gamma", [0.5, 1])
def test_a_responders_outcome_counts_for_the_first_decision(gamma):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.integers(2, size=(400, 2)), columns=["a1", "a2"]).assign(x=0)
    responds = rng.random(400) < 0.2 + 0.4 * wide.a1
    wide = wide.assign(a2=wide.a2.mask(responds), y=1 + 5.0 * responds)
    visits = ggq.from_wide(wide, {"a": ["a1", "a2"], "y": [0, "y"]})
    data = ggq.read_visits(visits, **STAGED, reward="y")
    q = ggq.GGQ(gamma, features="C(stage) * a").fit(data).q_values({"stage": 1, "x": 0})
    np.testing.assert_allclose(q.iloc[0], gamma * wide.groupby("a1").y.mean(), rtol=1e-5)


def yearly(**columns):
    rows = np.arange(40)
    return pd.DataFrame({"id": rows // 4, "t": rows % 4, "x": rows % 3, "a": rows % 2, **columns})


def read(table, **options):
    return ggq.read_visits(
        table, **{"id": "id", "time": "t", "action": "a", "state": "x"} | options
    )


@pytest.mark.parametrize(
    ("cells", "terminal", "reward"),
    [
        ([1, 0], "status", "1 - status"),
        ([True, False], "status", "not status"),
        (["dead", "alive"], "status", "status == 'alive'"),
        ([2, 1], "status == 2", "status != 2"),
        ([1, 0], "status", lambda rows, _: 1 - rows.status),
    ],
)
def test_a_final_status_does_not_leak_into_earlier_rewards(cells, terminal, reward):
    data = read(yearly(status=np.repeat(cells, 20)), terminal=terminal, reward=reward)
    assert data.terminal.sum() == 5
    assert data.rewards.tolist() == (~data.terminal).tolist()


def test_an_outcome_or_a_status_that_tells_the_future_gives_a_warning():
    table = yearly(status=np.repeat([1, 0], 20), y=np.repeat(range(10), 4))
    with pytest.warns(ggq.DataWarning, match="reward_at='last'"):
        read(table, terminal="status", reward="y")
    with pytest.warns(ggq.DataWarning, match="The state holds 'status'"):
        read(table, terminal="status", reward=1, state=["x", "status"])
    assert read(table, terminal="status", reward="y", reward_at="last").rewards.sum() == 10


def test_leaving_out_the_rows_after_a_death_keeps_the_death():
    table = yearly(died=[0, 1, 1, 1] * 5 + [0] * 20, kept=[1, 1, 0, 0] * 5 + [1] * 20)
    assert read(table, terminal="died", reward=1, where="kept").terminal.sum() == 5
    with pytest.warns(ggq.DataWarning, match="10 rows have an action, but come after"):
        assert read(table, terminal="died", reward=1).terminal.sum() == 5


@pytest.mark.parametrize(
    "spelt", [lambda x: x, lambda x: x.dt.strftime("%d/%m/%Y"), lambda x: x.dt.strftime("%Y%m%d")]
)
def test_a_date_of_death_ends_the_step_in_which_it_falls(spelt):
    table = yearly()
    table["t"] = pd.Timestamp("2020-01-20") + pd.to_timedelta(365 * table.t, "D")
    deaths = pd.to_datetime(table.id.map({0: "2023-06-25", 1: "2023-01-19", 2: "2030-01-01"}))
    data = read(table.assign(t=spelt(table.t), death=spelt(deaths)), terminal="death", reward=1)
    assert data.to_visits().query("terminal").patient.tolist() == [0, 1]
    assert "1 of 3 dates" in str(ggq.GGQ(0.5, features="x + a").fit(data).summary())


def test_repeated_visits_are_counted_and_one_can_be_kept():
    table = pd.concat([yearly(y=np.arange(40)), yearly(y=-1)[:3]])
    with pytest.raises(ggq.InputError, match=r"repeat a visit: 3.*duplicates="):
        read(table, reward="y")
    for keep, rewards in (("first", [0, 1, 2]), ("last", [-1] * 3)):
        data = read(table, reward="y", duplicates=keep)
        assert (data.rewards[:3].tolist(), data.accounting()["duplicate"]) == (rewards, 3)


def test_visits_a_day_apart_are_not_silently_full_steps():
    with pytest.warns(ggq.DataWarning, match="10 of 30 steps are shorter than half"):
        read(yearly(t=[0, 365, 366, 731] * 10), reward=1, interval=365)


def test_categories_keep_their_order_from_stage_to_stage():
    order = ["slight", "moderate", "severe"]
    wide = pd.DataFrame(
        {
            "early": pd.Categorical(["moderate", "severe"], order[1:], ordered=True),
            "late": pd.Categorical(["slight", "moderate"], order[:2], ordered=True),
            "upside": pd.Categorical(["severe", "severe"], order[::-1], ordered=True),
        }
    )
    visits = ggq.from_wide(wide, {"pain": ["early", None, "late"]})
    assert visits.pain.dtype == pd.CategoricalDtype(order, ordered=True)
    assert visits.pain.cat.codes.tolist() == [1, -1, 0, 2, -1, 1]
    assert visits.id.tolist() == [1, 1, 1, 2, 2, 2]
    assert not ggq.from_wide(wide, {"pain": ["early", "upside"]}).pain.cat.ordered


def test_complete_may_be_given_as_1():
    visits = stages(trial())
    one, other = (
        ggq.read_visits(visits, **STAGED | {"complete": x}, reward="1 - d").to_visits()
        for x in (1, True)
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_censored_patient_at_a_trials_last_stage_costs_only_that_patient():
    table = pd.DataFrame({"id": np.arange(40) // 2, "t": [1, 2] * 20, "a": [0, 0, 1, 1] * 10})
    table = table.assign(x=np.arange(40) % 3, y=np.arange(40) % 5, lost=np.arange(40) == 39)
    roles = {"id": "id", "time": "t", "action": "a", "state": "x", "reward": "y"}
    assert ggq.read_visits(table, **roles, complete=True, censored="lost").terminal.sum() == 19
