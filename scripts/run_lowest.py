"""Runs a quick part of the tests with the lowest declared version of every library."""

import os
import subprocess
import sys

from environment import ROOT, lowest_python

_FILES = (
    "tests/diabetes/test_generator.py",
    "tests/tables/test_formats.py",
    "tests/reading/test_events_as_exported.py",
    "tests/reading/test_layouts.py",
    "tests/features/test_richer.py",
    "tests/formats/test_stored_answers.py",
    "tests/inference/test_weights_and_clusters.py",
)
_SLOW = "not (edited or cover or cell or high_order or no_discount or shared or beyond)"

if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ |= {"OMP_NUM_THREADS": "1", "NUMBA_CACHE_DIR": str(ROOT / ".venv-lowest" / "numba")}
    pytest = [
        lowest_python(),
        "-m",
        "pytest",
        "-q",
        "--disable-warnings",
        "-p",
        "no:cacheprovider",
        "-k",
        _SLOW,
    ]
    sys.exit(subprocess.call([*pytest, *_FILES, *sys.argv[1:]], cwd=ROOT))
