"""Numba's decorator, with a cache wherever one can be written.

`offline_ggq.base.compiling` has the same cache. This package may not import that one, and that one
must load a stored model without importing Gymnasium. One set of tests holds both.
"""

# Numba's cache classes have no annotations.
# mypy: allow-untyped-calls

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast
from zlib import crc32

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """`njit` with these options, and with a cache that survives damage."""

    def decorate(function: _Function) -> _Function:
        dispatcher: Any = njit(**options)(function)
        # Raised if neither the package's folder nor the user's cache folder is writable.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(function)
        return cast(_Function, dispatcher)

    return decorate


class _Cache(FunctionCache):
    """Numba's own raises on a damaged file or a full disk. This one compiles afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name, stamp = f"{self._impl.filename_base}.checked", self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # Unpickling can raise anything. An empty index lets the next save mend the cache.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code would crash the process, so each entry has a checksum.

    It also says what it was compiled for: after a failed save the index names an older file.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(((self._version, self._source_stamp, key), data))
        super().save(key, (crc32(content), content))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        checksum, content = entry
        if crc32(content) != checksum:
            return None
        made_for, data = pickle.loads(content)
        return data if made_for == (self._version, self._source_stamp, key) else None
