"""Takes back what Minari wrote for a dataset that it did not finish."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from offline_ggq.base.errors import needed


@contextmanager
def new_dataset(dataset_id: str) -> Iterator[None]:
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
