"""The folder of a new Minari dataset, which is either finished or taken back."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from offline_ggq.base.errors import needed

# HDF5 adds about 2.5 kB to each array, and pads a long one to whole chunks.
_BYTES_PER_ARRAY, _PADDING = 4_000, 1.3
_PIECE = 2**20


@contextmanager
def new_dataset(dataset_id: str, episodes: list[Any]) -> Iterator[None]:
    """If the block fails, the dataset goes, and so do the namespaces that were made for it."""
    minari = needed("minari", "minari")
    # Minari makes the folders before it looks at the name.
    minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    folder = minari.storage.get_dataset_path(dataset_id)
    namespaces = folder.parents[: len(Path(dataset_id).parts) - 1]
    marks = [x / minari.namespace.NAMESPACE_METADATA_FILENAME for x in namespaces]
    new = {x for x in (folder, *namespaces, *marks) if not os.path.lexists(x)}
    if folder not in new:
        raise ValueError("it already exists; choose another name or version")
    _check_room(folder, _most_bytes(episodes))
    try:
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        for namespace, mark in zip(namespaces, marks, strict=True):
            with suppress(OSError):
                # Another export may have begun to use the namespace.
                if mark in new and (namespace not in new or {*namespace.iterdir()} == {mark}):
                    mark.unlink(missing_ok=True)
                if namespace in new:
                    namespace.rmdir()
        raise


def _most_bytes(episodes: list[Any]) -> float:
    return sum(
        _PADDING * array.nbytes + _BYTES_PER_ARRAY
        for x in episodes
        for array in (
            *(x.observations, x.actions, x.rewards, x.terminations, x.truncations),
            *x.infos.values(),
        )
    )


def _check_room(folder: Path, size: float) -> None:
    """HDF5 crashes the process when a write fails. Only a trial shows quotas and limits."""
    try:
        with tempfile.TemporaryFile(dir=next(filter(Path.exists, folder.parents))) as trial:
            while trial.tell() < size:
                trial.write(bytes(_PIECE))
    except OSError as error:
        reason = f"{error.strerror} (the dataset needs up to {size / 1e6 + 1:,.0f} MB)"
        raise OSError(error.errno, reason, os.fspath(folder)) from error
