"""Dates, blanks, constants, dotted names and single precision in conditions and rewards."""

import numpy as np
import pandas as pd
import pytest

import offline_ggq as ggq

TABLE = pd.DataFrame(
    {
        "id": 1,
        "t": ["2019-12-31", "2020-01-01", "2020-01-02", "2020-01-03"],
        "x": 0,
        "a": [0, 1, 1, 0],
        "a1c": np.float32([7.2, 7.3, 7.4, np.nan]),
        "off.target": [1, 0, 0, 1],
        "seen": ["13/01/2020", None, "03/01/2020", "03/01/2020"],
        "packed": [20191231, 20200101, 20200102, 20200103],
    }
)


def read(table=TABLE, **options):
    return ggq.read_visits(
        table, **{"id": "id", "time": "t", "action": "a", "state": "x"} | options
    )


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ("1", [1, 1, 1, 1]),
        (-0.5, [-0.5] * 4),
        ("1 - off.target", [0, 1, 1, 0]),
        ("t >= '2020-01-01'", [0, 1, 1, 1]),
        ("t < '2 January 2020'", [1, 1, 0, 0]),
        ("seen - t", [13, np.nan, 1, 0]),
        ("packed - '2019-12-30'", [1, 2, 3, 4]),
        ("blank(seen)", [0, 1, 0, 0]),
        ("a1c.isna()", [0, 0, 0, 1]),
        ("a1c is not None", [1, 1, 1, 0]),
        ("0 if is.na(a1c) else 2", [2, 2, 2, 0]),
        ("a1c <= 7.3", [1, 1, 0, np.nan]),
        ("a1c == 7.3", [0, 1, 0, np.nan]),
    ],
)
def test_an_expression_means_what_it_says(reward, expected):
    np.testing.assert_array_equal(read(reward=reward).to_visits().reward, expected)


def test_a_condition_takes_the_order_of_day_and_month_from_the_option():
    table = TABLE.assign(seen="02/01/2020")
    assert len(read(table, reward=1, where="t <= seen", date_order="dmy").to_visits()) == 3
    with pytest.raises(ggq.InputError, match="date_order"):
        read(table, reward=1, where="t <= seen")


def test_bins_and_formulas_take_single_precision_as_it_was_typed():
    rows = np.arange(120)
    table = pd.DataFrame({"id": rows // 4, "t": rows % 4, "a": rows % 2, "y": rows % 3 == 2})
    table["x"] = np.float32([7.2, 7.3, 7.4] * 40)
    fit = ggq.GGQ(0, features="I(x > 7.3) + a").fit(read(table, reward="y"))
    np.testing.assert_allclose(fit.q_values(table[:3]).iloc[:, 0], [0, 0, 1], atol=1e-6)
    doses = read(table, reward="y", action="x", state="a", action_bins=[7.3]).to_visits().x
    assert doses[0] == doses[1] != doses[2]


def test_a_screening_comes_first_and_a_final_visit_last():
    names = ["final_visit_arm_1", "screening_arm_1", "visit_2_arm_1", "visit_1_arm_1"]
    assert read(TABLE.assign(t=names, x=range(4)), reward=1).to_visits().x.tolist() == [1, 3, 2, 0]
