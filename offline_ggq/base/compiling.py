"""Numba's decorator, cached where possible. Each package has its own, to stay independent."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        try:
            return cast(_Function, njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:
            # Neither the package's folder nor the user's cache folder is writable.
            return cast(_Function, njit(nogil=True, **options)(function))

    return decorate
