import openpyxl
import pandas as pd
import pytest

import offline_ggq as ggq
from offline_ggq.tables.writing import write_table


def test_markup_stays_text(tmp_path):
    notes = ["<r>x</r>", "<r><t>a & b</t></r>", "<r></r>", "=1+1", "{=1}"]
    write_table(pd.DataFrame({"<r>note</r>": notes}), path := tmp_path / "a.xlsx")
    cells = [(x.value, x.data_type) for x in openpyxl.load_workbook(path).active["A"]]
    assert cells == [(text, "s") for text in ["<r>note</r>", *notes]]


def test_a_header_is_never_cut_short(tmp_path):
    with pytest.raises(ggq.InputError, match="row 1 is too long"):
        write_table(pd.DataFrame({"a" * 40_000: [1]}), tmp_path / "a.xlsx")
