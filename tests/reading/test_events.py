"""From dated events to visits."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.cli import main
from validation import survival
from validation.health_record import STATE, health_record, write_files

ROLES = {"id": "who", "time": "day", "code": "what", "value": "result"}
ASKED = {
    "start": "in",
    "end": "out",
    "death": "dead",
    "measurements": "ldl",
    "treatments": {"statin": 12},
    "diagnoses": "gout",
    "counts": {"gout": 15},
    "means": {"ldl": 25},
}
STATE_COLUMNS = ["ldl", "ldl_age", "ldl_mean", "gout", "gout_count", "statin", "statin_before"]
EVENT = st.tuples(
    st.integers(1, 3),
    st.integers(-15, 70),
    st.sampled_from(["ldl", "ldl", "statin", "gout", "letter", "dead"]),
    # A value of 0 would say that the event did not happen.
    st.floats(0.5, 9),
)


def table(rows):
    return pd.DataFrame(rows, columns=[*ROLES.values()])


def visits_of(rows, **changes):
    bounds = [(who, day, what, None) for who in (1, 2, 3) for day, what in ((0, "in"), (55, "out"))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ggq.DataWarning)
        events = table([*bounds, (4, 0, "in", None), *rows])
        return ggq.from_events(events, every=10, **ROLES | ASKED | changes)


def by_brute_force(rows, who, day):
    past = {
        k: [(t, x) for w, t, c, x in rows if (w, c) == (who, k) and t <= day]
        for k in ("ldl", "statin", "gout")
    }
    newest = max((t for t, _ in past["ldl"]), default=np.nan)
    latest = [x for t, x in past["ldl"] if t == newest]
    recent = [x for t, x in past["ldl"] if t > day - 25]
    return [
        np.mean(latest or [np.nan]),
        day - newest,
        np.mean(recent or [np.nan]),
        bool(past["gout"]),
        sum(t > day - 15 for t, _ in past["gout"]),
        any(day < t + 12 for t, _ in past["statin"]),
        any(t <= day - 10 < t + 12 for t, _ in past["statin"]),
    ]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(EVENT, max_size=30))
def test_each_visit_is_what_brute_force_gives_and_every_event_is_counted(rows):
    visits = visits_of(rows)
    assert sum(visits.attrs["accounting"].values()) == len(rows) + 7
    for who in (1, 2, 3):
        own = visits[visits.who == who]
        death = min((t for w, t, c, _ in rows if (w, c) == (who, "dead")), default=99)
        days = [t for t in range(0, 56, 10) if t < death or t == death == 0]
        assert own.date.tolist() == days
        assert (own.died == 1).tolist() == [t == days[-1] and death <= 55 for t in days]
        expected = np.reshape([by_brute_force(rows, who, t) for t in days], (-1, 7))
        np.testing.assert_allclose(own[STATE_COLUMNS].to_numpy(float), expected)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(EVENT, max_size=30), st.lists(EVENT, max_size=15), st.integers(0, 50))
def test_changing_later_events_never_changes_an_earlier_state(rows, others, now):
    changed = [x for x in rows if x[1] <= now] + [x for x in others if x[1] > now]
    one, other = (
        visits_of(x).query("date <= @now", local_dict={"now": now})[["who", "date", *STATE_COLUMNS]]
        for x in (rows, changed)
    )
    pd.testing.assert_frame_equal(
        one.reset_index(drop=True), other.reset_index(drop=True), check_exact=True
    )


def test_the_accounting_names_what_became_of_each_event():
    rows = [(1, 3, "ldl", 2), (1, 4, "ldl", None), (1, 52, "ldl", 2), (1, 5, "letter", None)]
    rows += [(9, 5, "ldl", 1), (1, None, "ldl", 1), (None, 5, "ldl", 1)]
    assert visits_of(rows).attrs["accounting"] == {
        "used": 8,
        "no value": 1,
        "after the last visit": 1,
        "patient not followed": 1,
        "not asked for": 1,
        "no time": 1,
        "no patient": 1,
    }


def test_a_code_for_missing_is_no_measurement():
    rows = [(1, 0, "ldl", 2), (1, 5, "ldl", -999)]
    assert visits_of(rows, blanks=-999).query("who == 1").ldl.tolist() == [2] * 6


def test_a_step_that_is_cut_short_counts_for_survivors_by_the_time_watched():
    rng, people = np.random.default_rng(0), np.arange(20_000)
    life, leaves = rng.exponential(100, len(people)), rng.uniform(0, 25, len(people))
    traits = pd.DataFrame(
        {"who": people, "out": leaves, "dead": np.where(life < leaves, life, None)}
    )
    events = pd.DataFrame({"who": people, "day": 0, "what": "ldl", "result": people % 2})
    visits = ggq.from_events(
        events, every=10, **ROLES, end="out", death="dead", traits=traits, measurements="ldl"
    )
    assert not {"out", "dead"} & {*visits.columns}
    roles = {"id": "who", "time": "visit", "state": "one", "reward": "1 - died", "terminal": "died"}
    data = ggq.read_visits(visits.assign(one=1), action="ldl", **roles)
    q = ggq.GGQ(0.5, features="ldl").fit(data).q_values({"one": 1}).mean(axis=None)
    survives = np.exp(-0.1)
    assert data.terminal.mean() > 1.4 * (1 - survives)
    assert q == pytest.approx(survives / (1 - 0.5 * survives), abs=0.025)
    back = ggq.read_visits(
        data.to_visits(),
        id="patient",
        time="visit",
        action="ldl",
        state="one",
        reward="reward",
        terminal="terminal",
    )
    assert ggq.GGQ(0.5, features="ldl").fit(back).q_values({"one": 1}).mean(
        axis=None
    ) == pytest.approx(q)


def test_a_meds_folder_is_read_as_it_is(tmp_path):
    rows = [
        (None, "GENDER//F", None, None),
        ("1960-01-01", "MEDS_BIRTH", None, None),
        ("2020-01-01 09:00", "LAB//LDL//mmol", 7.3, None),
        ("2020-01-01 09:00", "SMOKING", None, "never"),
        ("2020-01-20 12:00", "DRUG//statin//20mg", None, None),
        ("2020-02-10 00:00", "MEDS_DEATH", None, None),
    ]
    shard = pd.DataFrame(rows, columns=["time", "code", "numeric_value", "text_value"])
    shard = shard.assign(time=pd.to_datetime(shard.time, format="ISO8601")).astype(
        {"numeric_value": "float32"}
    )
    for number, split in enumerate(["data/train", "data/held_out", "metadata"]):
        (tmp_path / split).mkdir(parents=True)
        shard.assign(subject_id=2**60 + number).to_parquet(tmp_path / split / "0.parquet")
    codes = {"ldl": "LAB//LDL//*", "statin": "DRUG//statin*"}
    visits = ggq.from_events(
        tmp_path, every="30D", measurements=["ldl", "SMOKING"], treatments="statin", codes=codes
    )
    assert visits.subject_id.tolist() == [2**60, 2**60, 2**60 + 1, 2**60 + 1]
    assert visits.attrs["accounting"] == {"used": 12}
    last = visits.iloc[-1]
    assert last[["GENDER", "SMOKING", "ldl", "ldl_age", "statin", "died"]].tolist() == [
        "F",
        "never",
        7.3,
        30,
        1,
        1,
    ]
    assert (last.date, round(last.age, 1)) == (pd.Timestamp("2020-01-31 09:00"), 60.1)
    with pytest.raises(ggq.InputError, match=r"LAB//LDL//mmol.*codes="):
        ggq.from_events(tmp_path, every="30D", measurements="ldl")


def test_tables_may_differ_in_their_columns_ids_and_formats(tmp_path):
    (tmp_path / "labs.csv").write_text("MRN;drawn;ldl;sbp\n7;13.01.2020;4,5;\n7;20.02.2020;;140\n")
    drugs = pd.DataFrame({"mrn": [7], "day": [pd.Timestamp("2020-02-01")], "to": ["2020-02-12"]})
    visits = ggq.from_events(
        {
            "labs": tmp_path / "labs.csv",
            "statin": drugs,
            "people": pd.DataFrame({"mrn": ["7"], "sex": "f"}),
        },
        id="mrn",
        time=["day", "drawn"],
        every="1 month",
        end="2020-03-20",
        measurements=["ldl", "sbp"],
        treatments={"statin": "to"},
    )
    assert visits.date.dt.strftime("%m-%d").tolist() == ["01-13", "02-12", "03-13"]
    assert visits.ldl.tolist() == [4.5] * 3
    assert visits.sbp.fillna(0).tolist() == [0, 0, 140]
    assert (visits.statin.tolist(), visits.sex.tolist()) == ([0, 1, 0], ["f"] * 3)


def test_outcomes_are_counted_in_the_step_and_a_supply_may_differ_by_row():
    rows = [
        (1, 0, "gout", None),
        (1, 10, "gout", None),
        (1, 11, "gout", None),
        (1, 5, "statin", 20),
    ]
    visits = visits_of(rows, outcomes="gout", treatments={"statin": "result"}).query("who == 1")
    assert visits.gout_during.tolist() == [1, 1, 0, 0, 0, 0]
    assert visits.statin.tolist() == [0, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            [(1, 9, "out", None), (1, 40, "dead", None)],
            {"end": "out", "death": "dead"},
            "do not count",
        ),
        ([(1, 40, "dead", None)], {"death": "dead"}, "overstated"),
        ([(1, 3, "ldl", "high")], {"measurements": "ldl"}, "no numbers, such as 'high'"),
        ([], {"measurements": "weight"}, "No event has the code 'weight'"),
    ],
)
def test_what_would_mislead_gives_a_warning(rows, options, message):
    events = table([(1, 0, "ldl", 3), (2, 0, "ldl", 4), (2, 20, "ldl", 4), *rows])
    with pytest.warns(ggq.DataWarning, match=message):
        ggq.from_events(events, every=10, **ROLES, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": "soon"}, "every must be a positive length"),
        ({"every": 1e-9}, "make every longer"),
        ({"treatments": "statins"}, "did you mean 'statin'"),
        ({"treatments": {"statin": "120 dais"}}, "no length of time"),
        ({"start": "enrolled"}, "no patient has the start"),
        ({"end": -5}, "ends before it starts"),
        ({"id": "mrn"}, "Set id"),
        ({"value": "number"}, "given as value"),
        ({"traits": pd.DataFrame({"who": [1, 1], "sex": ["f", "m"]})}, "one row for each patient"),
        ({"traits": pd.DataFrame({"who": [1], "visit": [3]})}, "two columns"),
        (
            {"traits": pd.DataFrame({"who": [1], "out": ["2020-01-01"]}), "end": "out"},
            "but numbers",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    events = table([(1, 0, "ldl", 3), (1, 20, "statin", None)])
    with pytest.raises(ggq.InputError, match=message):
        ggq.from_events(events, **{"every": 10} | ROLES | options)


def test_an_inert_drug_shows_no_effect_and_practice_agrees_with_kaplan_meier():
    visits, curve = survival.record_visits(0, 700)
    risks = visits.groupby("statin").died.mean()
    value = ggq.off_policy_value(survival.read_record(visits), 1, survival.RECORD_GAMMA)
    assert risks[1] > 1.3 * risks[0]
    assert value.gain.lower < 0 < value.gain.upper
    assert value.practice.estimate == pytest.approx(curve, abs=value.practice.se / 3)


def test_event_files_become_a_report_in_two_commands(tmp_path):
    events, traits, lives = health_record(150, 0, most_days=700)
    *files, people = map(str, write_files(tmp_path, events, traits))
    out, report = str(tmp_path / "visits.csv"), tmp_path / "report.html"
    first = (
        "--id person --time date --code what --value result --every 90D --start enrolled "
        "--end left --death died --measurements ldl --treatments statin=120D --json"
    )
    made = CliRunner().invoke(
        main, ["visits", *files, "--traits", people, "--out", out, *first.split()]
    )
    assert sum(json.loads(made.stdout)["accounting"].values()) == len(events)
    assert pd.read_csv(out).died.sum() == lives.died.sum()
    second = "--id person --time visit --action statin --reward 1-died --terminal died --gamma 0.6"
    options = ["--state", ",".join(STATE), "--features", "ldl + statin", "--report", str(report)]
    assert CliRunner().invoke(main, ["fit", out, *second.split(), *options]).exit_code == 0
    assert "statin" in report.read_text()
    assert (
        CliRunner().invoke(main, ["visits", *files, "--out", files[0], *first.split()]).exit_code
        == 2
    )
