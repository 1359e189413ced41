"""Files of R, SPSS, SAS and Stata, and files that are too large or damaged."""

import gzip
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlsxwriter
from clinics import clinic, read
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import offline_ggq as ggq
from offline_ggq.tables import headers
from offline_ggq.tables.opening import open_table
from offline_ggq.tables.writing import write_table

SAMPLES = Path(__file__).parents[1] / "samples"
TABLE = clinic(patients=40)
DRUGS = {1: "none", 2: "low", 3: "high"}
CODED = TABLE.assign(drug=TABLE.drug.map({word: code for code, word in DRUGS.items()}))
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "rds": lambda path: rdata.write_rds(
        path, TABLE.astype({"site": "category", "drug": "category"})
    ),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels={"drug": DRUGS}),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "por": lambda path: pyreadstat.write_por(TABLE, path),
    "dta": lambda path: CODED.to_stata(path, write_index=False, value_labels={"drug": DRUGS}),
    "5.xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "8.xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=8),
    "parquet": lambda path: TABLE.convert_dtypes(dtype_backend="pyarrow").to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_fit(suffix, tmp_path):
    WRITERS[suffix](path := str(tmp_path / f"study.{suffix}"))
    own, plain = (ggq.GGQ(0.5).fit(read(x)).q_values(TABLE) for x in (path, TABLE))
    pd.testing.assert_frame_equal(own, plain, rtol=1e-6)


def test_a_frame_backed_by_arrow_reads_like_any_other():
    arrow = read(TABLE.convert_dtypes(dtype_backend="pyarrow"))
    pd.testing.assert_frame_equal(arrow.to_visits(), read(TABLE).to_visits())


@pytest.mark.parametrize("time", ["day", "at"])
@pytest.mark.parametrize("name", ["visits.rds", "visits.RData", "labelled.rds", "visits.sas7bdat"])
@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_files_that_r_wrote_keep_their_dates_labels_and_blanks(name, time):
    roles = {"id": "id", "action": "drug", "reward": "y", "state": "x", "terminal": "died"}
    table = ggq.read_visits(SAMPLES / "files" / name, time=time, **roles).to_visits()
    np.testing.assert_allclose(np.diff(table.visit)[:2], 91)
    np.testing.assert_array_equal(table.x, [3.5, 4, np.nan, 2, 2, 1])
    np.testing.assert_array_equal(table.reward, [1, 1, 0, 1, np.nan, 1])
    assert table.drug.tolist() == ["none", "dosé"] * 3
    assert table.terminal.tolist() == [False] * 5 + [True]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_value_labels_serve_as_words_or_as_numbers(write, tmp_path):
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "t": [1, 2, 3] * 2, "drug": [1, 2] * 3})
    table = table.assign(age=[30, -9, 85, 60, 61, 62], y=[1, 2, 3, 3, 9, 1], end=[0] * 5 + [2])
    labels = {
        "t": {1: "first", 2: "second", 3: "third"},
        "drug": DRUGS,
        "age": {-9: "Missing", 85: "85 or older"},
        "y": {1: "poor", 2: "fair", 3: "good", 9: "Don't know"},
        "end": {0: "in care", 2: "died"},
    }
    write(table, path := str(tmp_path / "study"), variable_value_labels=labels)
    for terminal in ("end == 2", "end == 'died'"):
        visits = read(path, state="age", terminal=terminal).to_visits()
        np.testing.assert_array_equal(visits.age, [30, np.nan, 85, 60, 61, 62])
        np.testing.assert_array_equal(visits.reward, [1, 2, 3, 3, np.nan, 1])
        assert visits.drug.tolist() == ["none", "low"] * 3
        assert visits.terminal.sum() == 1


def test_spss_codes_for_missing_are_blanks(tmp_path):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 3, 98))
    pyreadstat.write_sav(table, path := str(tmp_path / "a.sav"), missing_ranges={"x": [98]})
    assert read(path).accounting()["missing state"] == 1


def test_a_transport_file_keeps_a_last_row_that_ends_in_blanks(tmp_path):
    table = TABLE[["id", "t", "x", "z", "y", "site", "drug"]].copy()
    table.loc[len(table) - 1, ["site", "drug"]] = ""
    pyreadstat.write_xport(table, path := str(tmp_path / "a.xpt"), file_format_version=5)
    assert read(path).accounting().sum() == len(table)


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "много"), ("gbk", "加药"), ("cp1250", "zvýšit č")]
)
def test_a_doubtful_encoding_is_a_warning(encoding, word, tmp_path):
    TABLE.replace("high", word).to_csv(path := tmp_path / "a.csv", index=False, encoding=encoding)
    with pytest.warns(ggq.DataWarning, match="set encoding"):
        read(path)
    assert word in read(path, encoding=encoding).action_labels


def test_a_folder_gives_the_rows_that_pyarrow_gives(tmp_path):
    (tmp_path / "_temporary").mkdir()
    for number, name in enumerate(["a.parquet", "b.parquet.gzip", "c", "_temporary/d.parquet"]):
        TABLE[TABLE.id % 4 == number].to_parquet(tmp_path / name, index=False)
    assert read(tmp_path).accounting().sum() == len(pd.read_parquet(tmp_path)) == 240


@pytest.mark.filterwarnings("error::DeprecationWarning:offline_ggq")
def test_a_workbook_with_merged_cells_is_read_without_a_warning(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:B1", "A title")
        sheet.write_column("A2", ["id", 1, 2])
        sheet.write_column("B2", ["x", 3, 4])
    assert open_table(path).frame.to_dict("list") == {"id": [1, 2], "x": [3, 4]}


def test_categories_of_mixed_types_go_into_parquet_as_text(tmp_path):
    doses = {"mixed": pd.Categorical([1, "start", None]), "plain": pd.Categorical(["a", "b", "a"])}
    write_table(pd.DataFrame(doses), path := tmp_path / "a.parquet")
    table = parquet.read_table(path)
    assert table["mixed"].to_pylist() == ["1", "start", None]
    assert pa.types.is_dictionary(table["plain"].type)


def test_codes_stay_text_in_a_workbook(tmp_path):
    table = pd.DataFrame({"id": ["1.1", "1.10"], "icd": ["250.00", "401.9"], "x": ["7.0", "7.25"]})
    write_table(table, path := tmp_path / "a.xlsx")
    assert open_table(path).frame.to_numpy().tolist() == [
        ["1.1", "250.00", 7],
        ["1.10", "401.9", 7.25],
    ]


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_redirected_output_is_utf8_under_any_code_page(tmp_path):
    ggq.GGQ(0, features="x * drug").fit(read(TABLE)).save(tmp_path / "m.json")
    TABLE.head().assign(note="A1c ≥ 7").to_csv(tmp_path / "t.csv", index=False)
    command = [sys.executable, "-m", "offline_ggq", "recommend", "m.json", "t.csv"]
    settings = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "A1c ≥ 7" in subprocess.check_output(command, cwd=tmp_path, env=settings).decode()


@pytest.mark.parametrize("suffix", ["csv", "rds", "sav", "dta", "parquet"])
def test_the_limit_on_rows_holds_in_every_format(suffix, tmp_path, monkeypatch):
    WRITERS[suffix](path := str(tmp_path / f"study.{suffix}"))
    monkeypatch.setattr(headers, "MOST_ROWS", 100)
    with pytest.raises(ggq.InputError, match=r"cannot read .* the limit is 100"):
        read(path)


def test_a_cell_in_the_far_corner_of_a_workbook_is_refused(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "id")
        sheet.write("XFD1048576", 1)
    with pytest.raises(ggq.InputError, match="stray cell"):
        read(path)


@pytest.mark.parametrize("suffix", ["csv", "rds", "sav", "dta", "parquet"])
def test_a_damaged_file_is_an_input_error(suffix, tmp_path):
    WRITERS[suffix](str(path := tmp_path / f"study.{suffix}"))
    raw = gzip.compress(path.read_bytes()) if suffix == "csv" else path.read_bytes()
    path.write_bytes(raw[:20] + b"\xff" * 40 + raw[60 : len(raw) // 2])
    with pytest.raises(ggq.InputError, match="cannot read"):
        read(path)


@pytest.mark.parametrize("text", ["+".join(["x"] * 5000), " or ".join(["x > 0"] * 2000)], ids=len)
def test_a_very_long_expression_is_an_input_error(text):
    with pytest.raises(ggq.InputError, match="nested"):
        read(TABLE, reward=text)
    with pytest.raises(ggq.InputError, match="nested"):
        ggq.GGQ(0, features=f"drug * I({text})").fit(read(TABLE))


@settings(max_examples=150)
@given(st.randoms(use_true_random=False), st.sampled_from([0, -1, None, "x", [], {}, 1e308]))
@pytest.mark.filterwarnings("ignore")
def test_an_edited_model_works_or_is_an_input_error(tmp_path_factory, random, value):
    document = holder = json.loads((SAMPLES / "model-v3-auto.json").read_text())
    while True:
        key = random.choice([*holder] if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key]) or random.random() < 0.1:
            break
        holder = holder[key]
    holder[key] = value
    (path := tmp_path_factory.mktemp("edited") / "model.json").write_text(json.dumps(document))
    with suppress(ggq.InputError):
        assert len(ggq.load(path).recommend(TABLE.head(), fallback=True)) == 5


def test_odd_parquet_columns_are_errors_only_if_they_are_used(tmp_path):
    odd = {"tags": [[1, 2]], "about": [{"a": 1}], "bytes": [b"\xff"]}
    table = pa.table(TABLE.to_dict("list") | {k: x * len(TABLE) for k, x in odd.items()})
    table = table.append_column("far", pa.array([2**30] * len(TABLE), pa.date32()))
    parquet.write_table(table, path := tmp_path / "a.parquet")
    assert len(read(path)) == len(read(path, reward=lambda rows, _: rows.y)) == len(read(TABLE))
    for name in ("tags", "far"):
        with pytest.raises(ggq.InputError, match=f"column '{name}'"):
            read(path, state=name)
