"""Progress bars, for long work on a terminal only."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_QUIET_SECONDS = 1.0


def counted(items: Iterable[_Item], what: str, total: int | None = None) -> Iterable[_Item]:
    # Bars from several threads would write over each other.
    is_hidden = threading.current_thread() is not threading.main_thread()
    return tqdm(items, what, total, leave=False, disable=is_hidden or None, delay=_QUIET_SECONDS)


@contextmanager
def stages(what: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that names the stage that begins. The line is wiped at the end."""
    with tqdm(desc=what, leave=False, disable=None, bar_format="{desc} [{elapsed}]") as line:
        yield lambda stage: line.set_description_str(f"{what}: {stage}")
