import csv
import io
from pathlib import PurePath

import click
import pandas as pd
import pytest

from offline_ggq.tables.writing import csv_text


def rows_of(text, delimiter=","):
    return [*csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)]


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_no_line_break_splits_a_row(delimiter):
    notes = ["seen\r=1+1", "a\r\nb", 'say "\r"', "a\nb", "a\u2028b", "a;b,c\td|e"]
    text = csv_text(pd.DataFrame({"a\r=b": notes, "n": 1}), delimiter)
    assert rows_of(text, delimiter) == [["a\r=b", "n"], *([note, "1"] for note in notes)]


def test_only_cells_with_a_break_or_a_separator_are_quoted():
    table = pd.DataFrame({"note": ["a;=b", "a\t=b", "a\x85b", "plain"], "x": -1.5})
    assert csv_text(table) == 'note,x\n"a;=b",-1.5\n"a\t=b",-1.5\n"a\x85b",-1.5\nplain,-1.5\n'
    assert csv_text(table.tail(1), ";") == "note;x\nplain;-1,5\n"


@pytest.mark.parametrize(
    "cell", ["=1", "\n@a", "\r=1", "\ufeff=1", "\x00 +a", "\uff1d1", " \x1b[0m=1", PurePath("=1")]
)
def test_nothing_hides_the_start_of_a_formula(cell):
    text = csv_text(pd.DataFrame({cell: [cell]}))
    assert rows_of(text) == [[f"'{cell}"]] * 2
    # click drops colour codes from redirected output.
    assert [row[0][0] for row in rows_of(click.unstyle(text))] == ["'", "'"]
