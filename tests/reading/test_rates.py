"""With gaps="time", a reward is a rate, and steps of unequal length are compared by time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from validation import faults

TABLE = faults.earlier_recall(0, patients=200)


def read(source, **changes):
    return ggq.read_visits(source, **faults.ROLES | {"gaps": "time", "interval": 90} | changes)


@settings(max_examples=8)
@given(st.floats(0.05, 0.9), st.floats(-50, 50), st.floats(30, 200))
@pytest.mark.filterwarnings("ignore:A discount of")
def test_a_steady_rate_is_worth_the_same_however_often_the_visits_come(gamma, rate, interval):
    fit = ggq.GGQ(gamma, features="x + a").fit(read(TABLE.assign(r=rate), interval=interval))
    np.testing.assert_allclose(fit.q_values({"x": 0}), rate / (1 - gamma), rtol=1e-5, atol=1e-6)


def test_values_and_parts_accrue_alike(tmp_path):
    table, method = TABLE.eval("r = 5 + x"), ggq.GGQ(0.5, features="x + a")
    data = read(table)
    np.testing.assert_array_equal(data.to_visits()["reward"], table["r"])
    value = ggq.off_policy_value(data, 1, 0.5, features="x + a")
    assert value.policy.estimate == pytest.approx(10, abs=3 * value.policy.se)
    (tmp_path / "parts").mkdir()
    for part, rows in table.groupby(table["id"] % 2):
        rows.to_parquet(tmp_path / "parts" / f"{part}.parquet")
    in_parts = method.fit(read(tmp_path / "parts"))
    np.testing.assert_allclose(in_parts.params, method.fit(data).params, atol=1e-6)


def test_what_it_cannot_mean_is_refused():
    with pytest.raises(ggq.InputError, match="gaps='time' needs interval"):
        read(TABLE, interval=None)
    with pytest.raises(ggq.InputError, match="rewards, not rates"):
        ggq.to_minari(read(TABLE), "rates-v0")
