"""R files with more in them than a plain data frame."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import offline_ggq as ggq
from offline_ggq.tables import columns
from offline_ggq.tables.opening import Dialect, open_table

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
ODD = Path(__file__).parents[1] / "samples" / "files" / "odd.RData"


def read(**changes):
    roles = {"id": "id", "time": "day", "action": "drug", "reward": "y", "state": "x"}
    return ggq.read_visits(ODD, **roles | changes).to_visits()


def cells(column):
    return [None if pd.isna(x) else x for x in column]


def test_a_data_frame_is_found_within_lists():
    assert len(read()) == len(read(sheet="odd")) == len(read(sheet="study$tables$odd")) == 6
    with pytest.raises(ggq.InputError, match="fit equally well"):
        open_table(ODD)


def test_factors_stay_factors():
    assert cells(read(state="gene").gene) == ["AA", "Aa", "aa", None, "AA", "aa"]
    assert read(state="gene", missing="indicator").gene.nunique() == 3
    assert {*read(state="gene", lags="gene", complete=True).gene_lag1.dropna()} >= {"AA", "Aa"}
    frame = open_table(ODD, ["clinic"]).frame
    assert columns.state_values(frame["clinic"], False)[1] == tuple(range(101, 107))
    assert cells(frame["smokes"]) == ["no", "no", None, None, "yes", "no"]


def test_the_labels_of_haven_follow_the_rule():
    table = read(state="sex", reward="better")
    assert cells(table.sex) == ["Male"] * 3 + ["Female", None, "Female"]
    np.testing.assert_array_equal(table.reward, [1, 0, np.nan, np.nan, 1, 0])


def test_dates_and_scaled_columns():
    frame = open_table(ODD, ["first"]).frame
    assert cells(frame["first"].dt.year) == [None, 1970, 1970, 1970, None, 9999]
    assert frame["scaled"].std() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("bytes", "no one plain value"),
        ("scores", "a matrix"),
        ("clock", "as.POSIXct"),
        ("remark", "set encoding"),
        ("twice", "more than one column"),
    ],
)
def test_an_odd_column_is_an_error_only_if_it_is_used(name, why):
    with pytest.raises(ggq.InputError, match=why):
        read(state=name)


def test_an_encoding_applies_to_text_that_states_none():
    sheet = open_table(ODD, ["remark"], Dialect(encoding="latin-1"))
    assert sheet.frame["remark"].iloc[0] == "café"
    assert sheet.frame["drug"].iloc[1] == "dosé"
    assert "'bytes', 'scores', 'clock'" in sheet.notes[0]
