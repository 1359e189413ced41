"""A long text file takes a faster path, and must give the same cells."""

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from offline_ggq.tables.opening import _any_cells, _regular_cells, open_table

CELLS = ["", "7", "007", "NA", "é", "a b", '"a,b"', '"say ""no"""', '"two\nlines"', " x", '5" tall']


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3) | st.just([]), max_size=4),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_the_fast_path_declines_or_agrees(rows, end):
    text = end.join(["a,b,c", *map(",".join, rows)]) + end
    fast = _regular_cells(text, ",", 3)
    if " x" not in text and "tall" not in text:
        assert fast is not None
    if fast is not None:
        pd.testing.assert_frame_equal(fast, _any_cells(text, ",", 3, 0))


def test_a_long_file_keeps_its_separator(tmp_path, monkeypatch):
    monkeypatch.setattr("offline_ggq.tables.opening.CELLS_AT_ONCE", 20)
    monkeypatch.delattr(pd, "read_csv")
    (path := tmp_path / "a.csv").write_text("a;b\n" + "1;x\n" * 10)
    assert open_table(path).frame.to_dict("list") == {"a": ["1"] * 10, "b": ["x"] * 10}
