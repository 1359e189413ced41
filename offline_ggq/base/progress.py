"""Progress bars, for long work on a terminal only."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_QUIET_SECONDS = 1.0


def counted(items: Iterable[_Item], what: str, total: int | None = None) -> Iterable[_Item]:
    return tqdm(items, what, total, leave=False, disable=None, delay=_QUIET_SECONDS)
