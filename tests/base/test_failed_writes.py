import errno
import tempfile
from contextlib import contextmanager

import pytest
import xlsxwriter.packager
from clinics import clinic
from matplotlib.figure import Figure

from offline_ggq.report.figures import save_figure
from offline_ggq.tables.writing import write_table

TABLE = clinic(patients=20)


@contextmanager
def little_room():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def write(path):
    if path.suffix in (".png", ".pdf", ".svg"):
        (figure := Figure()).add_subplot().plot(TABLE.x)
        save_figure(figure, path)
    else:
        write_table(TABLE, path)


@pytest.fixture(autouse=True)
def _own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "png", "pdf", "svg"])
def test_a_full_disk_leaves_the_earlier_file_and_names_it(suffix, tmp_path):
    write(path := tmp_path / f"out.{suffix}")
    path.write_text("earlier")
    with pytest.raises(OSError, match="too large") as caught, little_room():
        write(path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_interrupted_workbook_leaves_no_rows_behind(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(xlsxwriter.packager.Packager, "_write_styles_file", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out.xlsx")
    assert not [*tmp_path.iterdir()]
