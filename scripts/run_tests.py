"""Installs everything in .venv-dev and runs the tests. Arguments go to pytest."""

import os
import subprocess
import sys

from environment import ROOT, development_python

if __name__ == "__main__":
    # Many tests start a new Python, which would otherwise compile pandas and torch again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Importing quantecon starts Numba's threads, which would undo that for every other library.
    os.environ.setdefault("NUMBA_NUM_THREADS", "1")
    pytest = [development_python(), "-m", "pytest", "--numprocesses=2", "--dist=worksteal"]
    sys.exit(subprocess.call([*pytest, *sys.argv[1:]], cwd=ROOT))
