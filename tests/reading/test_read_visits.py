import io

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st

import offline_ggq as ggq

TEXT = """id,t,x,drug,y,died
007,1,1,none,10,no
007,2,2,pill,20,no
007,3,3,,,no
7,1,4,pill,30,no
7,2,5,none,40,yes
c,1,6,none,50,no
c,4,7,none,60,no
c,5,,pill,70,no
c,6,8,pill,,no
c,7,9,none,80,no
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "visits.csv").write_text(TEXT)
    return read(tmp_path / "visits.csv", state="x", terminal="died")


def test_the_next_state_is_the_patients_next_row(small):
    assert small.enrolled == 3
    assert small.action_labels == ("none", "pill")
    assert small.rewards.tolist() == [10, 20, 30, 40]
    assert small.terminal.tolist() == [False, False, False, True]
    np.testing.assert_array_equal(small.next_states[:, 0], [2, 3, 5, np.nan])


def test_every_row_is_accounted_for(small):
    assert small.accounting().to_dict() == {
        "transition": 4,
        "end of follow-up": 2,
        "missing state": 1,
        "missing reward": 1,
        "gap before the next visit": 1,
        "missing next state": 1,
    }
    assert small.accounting(gamma=0)["transition"] == 7


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_collected_cohort_survives_a_file(cohort, tmp_path, suffix):
    table, path = cohort.to_visits(), tmp_path / f"visits{suffix}"
    table.to_csv(path) if suffix == ".csv" else table.to_parquet(path)
    roles = {name: name for name in ("action", "reward", "terminal", "probability")}
    data = ggq.read_visits(path, id="patient", time="visit", state=cohort.state_names, **roles)
    assert data.action_labels == cohort.action_labels
    mine, theirs = (np.lexsort(x.states.T) for x in (data, cohort))
    for name in ("states", "actions", "rewards", "next_states", "next_feasible", "probabilities"):
        np.testing.assert_array_equal(getattr(data, name)[mine], getattr(cohort, name)[theirs])


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@given(st.integers(0, 10_000), st.floats(0, 0.5))
def test_transitions_match_a_join_on_patient_and_time(seed, lost):
    table = clinic(seed, patients=15).sample(frac=1 - lost, random_state=seed)
    joined = table.merge(table.assign(t=table["t"] - 1), on=["id", "t"]).sort_values(["id", "t"])
    data = read(table)
    np.testing.assert_array_equal(data.states[:, 0], joined["x_x"])
    np.testing.assert_array_equal(data.next_states[:, 0], joined["x_y"])
    assert data.accounting().sum() == len(table)


def test_dates_give_the_same_steps():
    table = clinic().drop(index=3)
    dates = pd.Timestamp("2020-01-31") + pd.to_timedelta(table["t"] * 91 + table["id"] % 3, "D")
    assert read(table.assign(t=dates.astype(str))).accounting().equals(read(table).accounting())


def test_available_leaves_only_the_reference_action():
    table = clinic()
    table["open"] = (table["drug"] != "none") | (table["x"] > 0)
    data = read(table, available="open")
    assert {tuple(row) for row in data.feasible.tolist()} == {(True,) * 3, (False, False, True)}


def with_cell(column, value):
    table = clinic(patients=3).assign(died=False, allowed_high=True).astype({column: object})
    table.loc[5, ["drug", column]] = ["high", value]
    return table


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (clinic(), {"reward": "yy"}, "no column 'yy'; did you mean 'y'"),
        (clinic().iloc[:0], {}, "empty"),
        (clinic().assign(x=np.nan), {}, "column 'x' holds only blanks"),
        (clinic(), {"state": ["x", "y"]}, "'y' is given twice"),
        (clinic(), {"interval": 0}, "interval"),
        (clinic(), {"reference": "non"}, "did you mean 'none'"),
        (clinic(), {"action": "x", "state": ["z"]}, "different actions"),
        (with_cell("x", np.inf), {}, "column 'x', row 5: inf is infinite"),
        (with_cell("x", "high"), {}, "column 'x', row 5: 'high' is no number"),
        (with_cell("t", 4), {}, "duplicate visits: rows 4 and 5"),
        (with_cell("id", None), {}, "column 'id', row 5"),
        (with_cell("died", True), {"terminal": "died"}, "row 5: 'died' .* later ones"),
        (with_cell("died", "maybe"), {"terminal": "died"}, "neither true nor false"),
        (with_cell("allowed_high", False), {}, "row 5: 'high' .* 'allowed_high'"),
        ("absent.csv", {}, "cannot read absent.csv"),
        (io.StringIO(TEXT), {}, "DataFrame or a path"),
    ],
)
def test_bad_tables_are_refused_by_name(table, changes, message):
    with pytest.raises(ggq.InputError, match=message):
        read(table, **changes)
