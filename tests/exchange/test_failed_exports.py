import subprocess
import sys

import h5py
import pytest
from clinics import clinic, read
from minari.dataset.minari_storage import MinariStorage

import offline_ggq as ggq
from offline_ggq.exchange import datasets

DATA = read(clinic(patients=4))


@pytest.fixture(autouse=True)
def _own_datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    (tmp_path / "datasets").mkdir()


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["visits-v0", "clinic/visits-v0", "clinic/east/ward/visits-v0"])
@pytest.mark.parametrize(
    ("owner", "method", "key", "error"),
    [
        (h5py.Group, "create_group", "episode_2", KeyboardInterrupt),
        (MinariStorage, "update_metadata", "offline_ggq", OSError),
    ],
)
def test_a_failed_export_leaves_nothing(name, owner, method, key, error, tmp_path, monkeypatch):
    def failing(self, first, *rest, **options):
        if key in first:
            raise error
        return working(self, first, *rest, **options)

    ggq.to_minari(DATA, "clinic/earlier-v0")
    before, working = contents(tmp_path), getattr(owner, method)
    with monkeypatch.context() as patch:
        patch.setattr(owner, method, failing)
        with pytest.raises(error):
            ggq.to_minari(DATA, name)
    assert contents(tmp_path) == before
    assert len(ggq.from_minari(ggq.to_minari(DATA, name))) == len(DATA)


@pytest.mark.parametrize("name", ["clinic/earlier-v0", "clinic", "new/bad name", "../out-v0", "x"])
def test_a_refused_name_changes_nothing(name, tmp_path):
    ggq.to_minari(DATA, "clinic/earlier-v0")
    before = contents(tmp_path)
    with pytest.raises(ggq.InputError, match="cannot create the dataset"):
        ggq.to_minari(DATA, name)
    assert contents(tmp_path) == before


def test_a_full_disk_is_an_error_and_no_crash(tmp_path):
    pytest.importorskip("resource")
    code = (
        f"import resource, sys; sys.path[:0] = {sys.path}\n"
        "import clinics, offline_ggq\n"
        "data = clinics.read(clinics.clinic(patients=20))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))\n"
        "offline_ggq.to_minari(data, 'clinic/visits-v0')"
    )
    before = contents(tmp_path)
    done = subprocess.run([sys.executable, "-Bc", code], capture_output=True, text=True)
    assert done.returncode == 1
    assert "File too large (the dataset needs" in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("patients", "visits"), [(30, 2), (2, 1500)])
def test_the_room_that_is_tried_suffices(patients, visits, tmp_path, monkeypatch):
    tried = []
    monkeypatch.setattr(datasets, "_check_room", lambda folder, size: tried.append(size))
    ggq.to_minari(read(clinic(patients=patients, visits=visits)), "visits-v0")
    assert tried[0] / 2 < next(tmp_path.rglob("*.hdf5")).stat().st_size < tried[0]
