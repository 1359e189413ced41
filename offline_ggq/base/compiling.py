"""Numba's decorator, cached where possible. Each package has its own, to stay independent."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        try:
            return cast(_Function, njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:
            # Neither the package's folder nor the user's cache folder is writable.
            return cast(_Function, njit(nogil=True, **options)(function))

    return decorate


class _Announcer(event.Listener):
    """Says once why a first run is slow. Loading from the cache raises no such event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(
            "offline_ggq"
        ):
            self.said = True
            print(
                "offline-ggq is compiling its inner loops. Later runs start faster.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]
