"""Encodings, odd columns and cut files of SPSS, Stata and SAS."""

from functools import partial

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from clinics import clinic, read
from pyarrow import parquet

import offline_ggq as ggq

TABLE = clinic(patients=20, visits=4)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "5.xpt": partial(pyreadstat.write_xport, file_format_version=5),
    "8.xpt": partial(pyreadstat.write_xport, file_format_version=8),
}


def saved(table, path, old=b"", new=b"", **options):
    WRITERS[path.name.removeprefix("a.")](table, str(path), **options)
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "word"), [("latin-1", "très"), ("mac_roman", "très"), ("iso8859_5", "доза")]
)
def test_encodings_have_the_names_that_python_gives_them(suffix, encoding, word, tmp_path):
    path = saved(TABLE, tmp_path / f"a.{suffix}", b"high", word.encode(encoding))
    assert word in read(path, encoding=encoding).action_labels


def test_value_labels_are_decoded_too(tmp_path):
    table, labels = TABLE.assign(drug=1 * (TABLE.drug == "low")), {0: "none", 1: "high"}
    path = saved(
        table, tmp_path / "a.dta", b"high", b"tr\xe8s", variable_value_labels={"drug": labels}
    )
    assert "trčs" in read(path, encoding="iso8859_2").action_labels
    with pytest.warns(ggq.DataWarning, match="cp1252"):
        assert "très" in read(path).action_labels
    with pytest.raises(ggq.InputError, match="'klingon' is unknown"):
        read(path, encoding="klingon")


def test_a_portable_file_takes_no_encoding(tmp_path):
    pyreadstat.write_por(TABLE, path := str(tmp_path / "a.por"))
    with pytest.raises(ggq.InputError, match="leave encoding out"):
        read(path, encoding="cp1252")


@pytest.mark.parametrize("suffix", WRITERS)
def test_bad_text_costs_only_its_own_column(suffix, tmp_path):
    table = TABLE.replace("high", "élevé").assign(remark="QQQQ")
    path = saved(table, tmp_path / f"a.{suffix}", b"QQQQ", b"a\x81\x9db")
    assert "élevé" in read(path).action_labels
    with pytest.raises(ggq.InputError, match=r"'remark' holds text .* set encoding"):
        read(path, state="remark")


def test_a_date_beyond_the_calendar_costs_only_its_own_column(tmp_path):
    path = saved(TABLE.assign(seen=1e15), tmp_path / "a.sav", variable_format={"seen": "DATE11"})
    assert len(read(path)) == len(read(TABLE))
    with pytest.raises(ggq.InputError, match="'seen' holds a date beyond"):
        read(path, time="seen")


@pytest.mark.parametrize("suffix", [*WRITERS, "csv", "xlsx", "parquet"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_repeated_name_is_an_error_only_if_it_is_used(suffix, tmp_path):
    table, path = TABLE.assign(twin1=TABLE.x, twin2=TABLE.z), tmp_path / f"a.{suffix}"
    repeated = table.rename(columns={"twin2": "twin1"})
    if suffix in WRITERS:
        saved(table, path, b"twin2", b"twin1")
    elif suffix == "parquet":
        parquet.write_table(
            pa.table(table).rename_columns([*repeated]).replace_schema_metadata(), path
        )
    else:
        (pd.DataFrame.to_csv if suffix == "csv" else pd.DataFrame.to_excel)(
            repeated, path, index=False
        )
    assert len(read(path)) == len(read(path, reward=lambda rows, _: rows.y)) == len(read(TABLE))
    with pytest.raises(ggq.InputError, match="more than one column called 'twin1'"):
        read(path, state="twin1")


@pytest.mark.parametrize("suffix", ["5.xpt", "8.xpt"])
@pytest.mark.parametrize("lost", [1, 49, 80, 800])
def test_a_cut_transport_file_is_refused(suffix, lost, tmp_path):
    path = saved(TABLE, tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ggq.InputError, match="cut short"):
        read(path)


def test_version_8_tells_a_cut_between_rows(tmp_path):
    path = saved(TABLE[["id", "t", "x", "z", "y"]], tmp_path / "a.8.xpt")
    raw = bytearray(path.read_bytes()[:-80])
    # Older releases of ReadStat do not write the number of rows.
    at = raw.index(b"OBSV8") + 28
    raw[at : at + 15] = b"80".rjust(15)
    path.write_bytes(raw)
    with pytest.raises(ggq.InputError, match="cut short after 78 rows"):
        read(path)


def test_a_second_table_is_not_read_as_rows_of_the_first(tmp_path):
    raw = (path := saved(TABLE, tmp_path / "a.5.xpt")).read_bytes()
    path.write_bytes(raw + raw[240:])
    with pytest.raises(ggq.InputError, match="several tables"):
        read(path)
