import errno
import importlib.util
import os
import sys

import pytest
from numba.core import caching, config

import diabetes_env.compiling
import offline_ggq.base.compiling

SOURCE = "def double(x):\n    return 2 * x\n"


@pytest.fixture(params=[diabetes_env, offline_ggq.base], ids=lambda package: package.__name__)
def fresh(request, tmp_path, monkeypatch):
    """Gives a compiled function as a new process would find it."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    (path := tmp_path / "kernel.py").write_text(SOURCE)

    def function():
        spec = importlib.util.spec_from_file_location("kernel", path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "kernel", module)
        return request.param.compiling.compiled()(module.double)

    return function


def zeroed_code(content):
    start = content.index(b"double") + 1000
    return content[:start] + bytes(64) + content[start + 64 :]


def full_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-20]),
        ("*.nbc", lambda content: content[: len(content) // 2]),
        ("*.nbc", zeroed_code),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(fresh, pattern, damage, tmp_path):
    fresh()(1)
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        double = fresh()
        assert double(21) == 42
        assert sum(double.stats.cache_hits.values()) == hits


def test_a_cache_that_can_be_neither_mended_nor_written_is_left_out(fresh, tmp_path, monkeypatch):
    fresh()(1)
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full_disk)
    assert fresh()(21) == 42


def test_a_half_finished_save_never_brings_back_older_code(fresh, tmp_path, monkeypatch):
    fresh()(1)
    (tmp_path / "kernel.py").write_text(SOURCE.replace("2", "200"))
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full_disk)
        assert fresh()(1) == 200
    assert fresh()(1) == 200
