import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq

ON, OFF = {"statin": 1}, {"statin": 0}


@pytest.fixture(scope="module")
def table():
    """The statin gives 1 alone, and 3 beside the other drug, which three visits in ten have."""
    rng, table = np.random.default_rng(0), clinic(patients=300)
    table["statin"], table["ace"] = (rng.random((2, len(table))) < [[0.5], [0.3]]).astype(int)
    table["y"] = table.statin * (1 + 2 * table.ace) + table.x + rng.normal(size=len(table))
    return table


@pytest.fixture(scope="module")
def fit(table):
    return ggq.GGQ(0).fit(read(table, action=["statin", "ace"]))


def test_the_other_drug_stays_as_each_row_has_it(fit, table):
    rows = table.head(40)
    alone, beside = (fit.contrast(rows, (1, ace), (0, ace)) for ace in (0, 1))
    expected = pd.concat([alone[rows.ace == 0], beside[rows.ace == 1]]).sort_index()
    pd.testing.assert_frame_equal(fit.contrast(rows, ON, OFF), expected)
    pd.testing.assert_frame_equal(fit.contrast(rows.drop(columns="ace"), ON, OFF), alone)


def test_its_average_is_over_the_logged_mix_of_the_other_drug(fit, table):
    average = fit.average_contrast(table, ON, OFF)
    assert average.lower < 1 + 2 * table.ace.mean() < average.upper
    # That of a difference between two halves of the visits, whose noise is 1.
    assert average.se == pytest.approx(2 / np.sqrt(len(table)), rel=0.25)
    groups = fit.group_contrasts(table, ON, OFF, by="site")
    assert np.average(groups.estimate, weights=groups.rows) == pytest.approx(average.estimate)


def test_a_combination_that_nobody_took_has_no_number(table):
    apart = table[table.statin + table.ace < 2]
    fit = ggq.GGQ(0, features="x + statin + ace").fit(read(apart, action=["statin", "ace"]))
    found = fit.contrast({"x": 0, "z": 0, "site": "east", "ace": [0, 1]}, ON, OFF)
    assert found.estimate.isna().tolist() == [False, True]
    assert "never logged" in found.reason[1]


@pytest.mark.parametrize(
    ("action", "versus", "message"),
    [
        ({"statn": 1}, {"statn": 0}, "did you mean 'statin'"),
        ({"statin": 2}, OFF, "no value of 'statin'"),
        (ON, {"ace": 0}, "the same treatment columns"),
        ({}, {}, "must name one of"),
    ],
)
def test_a_wrong_name_is_refused(fit, table, action, versus, message):
    with pytest.raises(ggq.InputError, match=message):
        fit.contrast(table, action, versus)
