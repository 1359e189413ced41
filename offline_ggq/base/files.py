"""Writes that leave either the whole new file or the whole earlier one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from offline_ggq.base.errors import InputError

PathLike = str | os.PathLike[str]


def checked_output(path: PathLike) -> Path:
    """Where `path` leads, if a file can go there."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not an ordinary file")
    return target


def checked_page(path: PathLike) -> Path:
    """Where `path` leads, if a web page can go there."""
    if (target := checked_output(path)).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report's name must end in .html; got {path}")
    return target


def checked_folder(path: PathLike) -> Path:
    """Where `path` leads, if a folder is there or can be made."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write in {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_dir():
        raise InputError(f"cannot write in {path}: it is not a folder")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path, which becomes `path` if the block ends without an error."""
    target = checked_output(path)
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
            draft = Path(folder, target.name)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        # The system names no file, or the temporary one.
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from error
