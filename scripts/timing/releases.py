"""Runs Python with this checkout's `offline_ggq`, or with that of an earlier commit."""

import atexit
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

from timing.costs import NotMeasuredError

_ROOT = Path(__file__).resolve().parents[2]


def python(commit: str | None, *arguments: str | Path) -> str:
    """What the process prints. With no commit, the checkout serves as it is."""
    # The environments are always the checkout's, so that both sides draw the same patients.
    folders = [*([unpacked(commit)] if commit else []), _ROOT, _ROOT / "scripts"]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    # Otherwise a fresh archive would be compiled to bytecode at each start.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    # -P keeps a package in the current folder from coming first.
    command = [sys.executable, "-P", *map(str, arguments)]
    run = subprocess.run(command, env=variables, capture_output=True, text=True)
    if run.returncode:
        side = commit or "the checkout"
        raise NotMeasuredError(f"{side} ended with status {run.returncode}\n{run.stderr}")
    return run.stdout


@cache
def unpacked(commit: str) -> Path:
    """A folder that holds the commit's `offline_ggq`."""
    if (git := shutil.which("git")) is None:
        raise NotMeasuredError(f"git is needed to fetch commit {commit}, and is not installed")
    command = [git, "archive", "--format=zip", commit, "offline_ggq"]
    run = subprocess.run(command, cwd=_ROOT, capture_output=True)
    if run.returncode:
        raise NotMeasuredError(
            f"git cannot give commit {commit}; use a clone with the whole history "
            f"({run.stderr.decode(errors='replace').strip()})"
        )
    with zipfile.ZipFile(io.BytesIO(run.stdout)) as archive:
        archive.extractall(folder := temporary_folder())
    return folder


def temporary_folder() -> Path:
    """It lasts until the end of the run."""
    folder = tempfile.mkdtemp(prefix="speed-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
