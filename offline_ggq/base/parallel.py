"""Long work: where it runs, on this machine's cores or a Dask cluster, and its progress bars."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from offline_ggq.base.errors import InputError, needed

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_thread_pools = cache(ThreadpoolController)
# Work that ends sooner shows no bar.
_QUIET_SECONDS = 1.0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and on a busy machine BLAS's threads mostly wait for each other."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@dataclass(frozen=True)
class Workers:
    """`jobs` local threads, or -1 for one on each core; or else the workers of a `client`."""

    jobs: int = -1
    client: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.jobs, Integral) or not (self.jobs > 0 or self.jobs == -1):
            raise InputError(f"jobs must be a positive number, or -1 for all; got {self.jobs!r}")
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError(f"client must be a dask.distributed.Client; got {self.client!r}")

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """Results in the order of the items, so that their sum is the same wherever they ran."""
        if self.client is not None:
            futures = [self.client.submit(function, item, pure=False) for item in items][::-1]
            while futures:
                yield futures.pop().result()
        elif self.jobs == 1 or len(items) == 1:
            yield from map(function, items)
        else:
            yield from self._locally(function, items, prefer="threads", return_as="generator")

    def as_finished(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> Iterator[tuple[int, _Result]]:
        """Each item's position and result. Local work runs in processes of its own."""
        numbered = partial(_numbered, function)
        if self.client is None:
            yield from self._locally(numbered, enumerate(items), return_as="generator_unordered")
        else:
            futures = (self.client.submit(numbered, x, pure=False) for x in enumerate(items))
            for future in needed("distributed", "dask").as_completed(futures):
                yield future.result()

    def _locally(self, function: Callable[[Any], Any], items: Iterable[Any], **options: str) -> Any:
        # Imported here so that work on one thread does not wait for it.
        from joblib import Parallel, delayed

        return Parallel(self.jobs, batch_size=1, **options)(map(delayed(function), items))


def _numbered(function: Callable[[_Item], _Result], item: tuple[int, _Item]) -> tuple[int, _Result]:
    return item[0], function(item[1])


def counted(items: Iterable[_Item], what: str, total: int | None = None) -> Iterable[_Item]:
    """The items, with a progress bar if they take long and there is a terminal."""
    # Bars from several threads would write over each other.
    is_hidden = threading.current_thread() is not threading.main_thread()
    return tqdm(items, what, total, leave=False, disable=is_hidden or None, delay=_QUIET_SECONDS)


@contextmanager
def stages(what: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that names the stage that begins. The line is wiped at the end."""
    with tqdm(desc=what, leave=False, disable=None, bar_format="{desc} [{elapsed}]") as line:
        yield lambda stage: line.set_description_str(f"{what}: {stage}")
