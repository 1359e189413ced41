import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq
from offline_ggq.tables import headers, opening
from offline_ggq.tables.opening import count_rows, open_table

HEADER = "id,note,x"
LAYOUTS = {
    "plain": lambda n: [HEADER, *["1,é,2"] * n],
    "quoted breaks": lambda n: [HEADER, *['1, "a\n""b""\r\nc\r",2'] * n, ""],
    "inches": lambda n: [HEADER, *['1,5" tall,2'] * n, ""],
    "framed": lambda n: ["Title", "", HEADER, *["1,a,2", ""] * n, HEADER, ",,", "A footnote", ""],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("end", "packing"),
    [
        ("\n", str.encode),
        ("\r", lambda text: text.encode("cp1252")),
        ("\r\n", lambda text: text.encode("utf-16")),
        ("\r", lambda text: gzip.compress(text.encode())),
    ],
)
def test_one_row_too_many_is_refused_before_parsing(layout, end, packing, tmp_path, monkeypatch):
    monkeypatch.setattr(headers, "MOST_ROWS", 100)
    (path := tmp_path / "visits.csv").write_bytes(packing(end.join(LAYOUTS[layout](100))))
    assert len(open_table(path).frame) == 100
    path.write_bytes(packing(end.join(LAYOUTS[layout](101))))
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(ggq.InputError, match="has 101 rows, and the limit is 100"):
        open_table(path)


def test_empty_rows_have_a_limit_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setattr(headers, "MOST_ROWS", 100)
    monkeypatch.setattr(opening, "_MOST_EMPTY", 100)
    (path := tmp_path / "visits.csv").write_text("a,b\n1,2\n" + "\n" * 101)
    with pytest.raises(ggq.InputError, match="101 rows without data"):
        open_table(path)


@settings(max_examples=300)
@given(st.text('a,\t" \r\n', max_size=30), st.sampled_from(",\t"))
def test_rows_end_where_a_parser_ends_them(body, delimiter):
    stream = io.StringIO(body, newline="")
    rows = csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    assert sum(count_rows("x\n" + body, delimiter)) == len([*rows])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.text('a," \r\n', max_size=4), min_size=3, max_size=3), max_size=6))
def test_the_count_is_that_of_the_rows_that_pandas_parses(rows):
    text = pd.DataFrame(rows, columns=[*"xyz"]).to_csv(index=False, quoting=csv.QUOTE_ALL)
    parsed = pd.read_csv(io.StringIO(text), dtype=str, skip_blank_lines=False)
    assert sum(count_rows(text, ",")) == len(parsed) == len(rows)
