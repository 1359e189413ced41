"""Whole numbers that a float would round."""

import json

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from click.testing import CliRunner
from clinics import clinic, read
from pyarrow import parquet

import offline_ggq as ggq
from offline_ggq.cli import main
from offline_ggq.tables.opening import open_table

FIRST = 720_000_000_000_000_001
TABLE = clinic(patients=20, visits=4)
IDS = [FIRST + x for x in TABLE.id[:-1]] + [None]
CELLS = TABLE.to_dict("list") | {"id": IDS, "known": [x is not None for x in IDS]}


def stored(cells, path):
    parquet.write_table(pa.table(cells), path)
    return path


SOURCES = {
    "parquet": lambda folder: stored(CELLS, folder / "a.parquet"),
    "folder": lambda folder: stored(CELLS, folder / "a.parquet").parent,
    "polars": lambda _: pl.DataFrame(CELLS),
    "lazy": lambda _: pl.DataFrame(CELLS).cast({"id": pl.UInt64}).lazy(),
    "128 bits": lambda _: pl.DataFrame(CELLS).cast({"id": pl.Int128}),
    "arrow": lambda _: pa.table(CELLS).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda _: CELLS,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_blank_among_long_ids_merges_no_patients(source, tmp_path):
    data = read(SOURCES[source](tmp_path), where="known", complete=True)
    assert data.enrolled == 20
    # Nobody else's last row is taken for that of the row without an id.
    assert data.accounting()["excluded by where"] == 1
    assert len(data) == 79


def test_parts_may_differ_in_the_type_of_their_ids(tmp_path):
    stored(CELLS, tmp_path / "a.parquet")
    stored(CELLS | {"id": [*TABLE.id[:-1], None]}, tmp_path / "b.parquet")
    assert read(tmp_path, where="known").enrolled == 40


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_recommend_gives_long_ids_back(tmp_path):
    ggq.GGQ(0, features="x * drug").fit(read(TABLE)).save(model := tmp_path / "m.json")
    command = ["recommend", str(model), str(stored(CELLS, tmp_path / "a.parquet"))]
    for name in ("b.csv", "b.xlsx", "b.parquet"):
        shown = CliRunner().invoke(main, [*command, "--json", "--out", str(tmp_path / name)])
        assert [row["id"] for row in json.loads(shown.stdout)] == IDS
        assert [*map(int, open_table(tmp_path / name).frame.id[:-1])] == IDS[:-1]


def test_ids_that_a_workbook_has_rounded_are_a_warning(tmp_path):
    TABLE.assign(id=FIRST + 1000 * TABLE.id).to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.warns(ggq.DataWarning, match="last digits"):
        read(path)
    TABLE.assign(id=(FIRST + TABLE.id).astype(str)).to_excel(path, index=False)
    assert read(path).to_visits().patient.iloc[-1] == str(FIRST + 19)
