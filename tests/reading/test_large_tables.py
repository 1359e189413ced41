"""Tables of which only a part is surveyed or loaded."""

import pytest
from clinics import clinic, read

import offline_ggq as ggq

TABLE = clinic()


def summary(source):
    fit = ggq.GGQ(0.5, features="x * drug").fit(read(source))
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("most", [100, len(TABLE)])
def test_a_table_that_is_checked_in_part_says_so(monkeypatch, most):
    monkeypatch.setattr("offline_ggq.reading.checks.ROWS_SURVEYED", most)
    assert (f"Only the first {most} rows were checked" in summary(TABLE)) == (most < len(TABLE))


@pytest.mark.parametrize("most", [100, len(TABLE)])
def test_a_folder_that_is_settled_by_some_patients_says_so(monkeypatch, tmp_path, most):
    monkeypatch.setattr("offline_ggq.reading.reader.ROWS_SURVEYED", most)
    for part, rows in TABLE.groupby(TABLE["id"] % 2):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    assert ("any bins or stand-ins come from" in summary(tmp_path)) == (most < len(TABLE))


def test_a_folder_of_single_visits_can_be_sampled(tmp_path):
    """Such rows give transitions only at discount 0."""
    TABLE[TABLE["t"] == 0].to_parquet(tmp_path / "first.parquet")
    assert read(tmp_path).sample().accounting(0)["transition"] == TABLE["id"].nunique()
