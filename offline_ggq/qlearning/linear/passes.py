"""Passes over a cohort in chunks. A large cohort's features exist one chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import cached_property, partial, reduce
from itertools import starmap
from typing import Any, NamedTuple

from offline_ggq.base.arrays import Floats
from offline_ggq.base.parallel import Workers
from offline_ggq.base.progress import counted
from offline_ggq.data.cohort import Cohort, Piece
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.basis import Basis
from offline_ggq.qlearning.linear.chunk import Chunk, Known, Selection

# Up to this many visits times feasible actions, the features are made once and kept.
MOST_PAIRS_KEPT = 600_000
# The transitions that lead to a choice are remembered up to this share, which bounds memory only.
_FEW_CHOICES = 0.25


class _Memory(NamedTuple):
    """What is small and slow to find, and so is kept between passes, by the number of the chunk."""

    options: dict[tuple[bool, int], Known | None]
    choices: dict[int, Selection]


class _Task(NamedTuple):
    piece: Piece
    weights: Floats | None
    memory: _Memory | None = None


class Passes:
    def __init__(self, data: Cohort, basis: Basis, gamma: float, workers: Workers) -> None:
        self._basis, self._gamma, self._workers = basis, gamma, workers
        # Data in files must take no memory for each visit.
        in_memory = isinstance(data, Trajectories)
        self._tasks = [
            _Task(x, None, _Memory({}, {}) if in_memory else None) for x in data.pieces()
        ]
        self.kept = in_memory and data.totals.pairs <= MOST_PAIRS_KEPT
        self._kept = list(self._made()) if self.kept else []

    def weighted(self, weights: Floats) -> "Passes":
        """The same passes with a weight on each independent unit that has a transition."""
        other = copy(self)
        other._kept, other._tasks, used = list(_weighted(self._kept, weights)), [], 0
        for task in self._tasks:
            first, used = used, used + task.piece.cluster_count
            other._tasks.append(_Task(task.piece, weights[first:used]))
        return other

    def chunks(self) -> Iterable[Chunk]:
        """In order, in this process."""
        return self._kept or self._made()

    @cached_property
    def leading(self) -> Chunk:
        """Enough patients for a rough check."""
        return next(iter(self.chunks()))

    def total(self, method: Callable[..., Any], *arguments: Any, choices_only: bool = False) -> Any:
        """The sum, entry by entry, of the tuples that a method of `Chunk` returns."""
        if self.kept:
            return _sum(method(chunk, *arguments) for chunk in self._kept)
        of_chunk = partial(_called, method, arguments)
        work = partial(_piece_total, self._basis, self._gamma, choices_only, of_chunk)
        return _sum(counted(self._workers.map(work, self._tasks), "Summing", len(self._tasks)))

    def _made(self) -> Iterator[Chunk]:
        for task in self._tasks:
            yield from _chunks(self._basis, self._gamma, task)


def _called(method: Callable[..., Any], arguments: Any, chunk: Chunk) -> Any:
    return method(chunk, *arguments)


def _piece_total(
    basis: Basis, gamma: float, choices_only: bool, work: Callable[[Chunk], Any], task: _Task
) -> tuple[Any, ...]:
    known = {} if task.memory is None else task.memory.options

    def of_chunk(number: int, chunk: Chunk) -> Any:
        chunk.latest = known.get((choices_only, number))
        found = work(chunk)
        known[choices_only, number] = chunk.latest
        return found

    return _sum(starmap(of_chunk, enumerate(_chunks(basis, gamma, task, choices_only))))


def _chunks(basis: Basis, gamma: float, task: _Task, choices_only: bool = False) -> Iterator[Chunk]:
    kept = task.memory.choices if task.memory and choices_only else {}

    def made(number: int, data: Trajectories) -> Chunk:
        own = kept.get(number) or Selection.of(data, gamma, choices_only=choices_only)
        if choices_only and len(own.rows) < _FEW_CHOICES * len(data.visits.patient):
            kept[number] = own
        return Chunk(data.visits, own, basis)

    chunks = starmap(made, enumerate(task.piece.chunks()))
    return chunks if task.weights is None else _weighted(chunks, task.weights)


def _weighted(chunks: Iterable[Chunk], weights: Floats) -> Iterator[Chunk]:
    for chunk in chunks:
        yield chunk.weighted(weights)
        weights = weights[chunk.units :]


def _sum(parts: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    return reduce(lambda xs, ys: tuple(x + y for x, y in zip(xs, ys, strict=True)), parts)
