"""What a piece of work costs, and how two are compared."""

import os
import statistics
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Work = Callable[[], Any]


class NotMeasuredError(Exception):
    """Says why a line cannot be measured. The other lines still can."""


class Cost(NamedTuple):
    """Times are in seconds. Only work in a process of its own has a peak and a checksum."""

    wall: float
    processor: float
    peak_gb: float = 0
    data_checksum: int = 0


Measure = Callable[[], Cost]


class Line(NamedTuple):
    """Some work beside its reference.

    Attributes:
        target: The least acceptable speed, as a multiple of the reference's.
        prepare: Gives the measures of the work and the reference. Only a chosen line calls it.
        clock: The time that the target is about.
        repeats: How many times each side is measured, unless the user says.
        most_gb: The most memory that the work may take.
    """

    title: str
    target: float
    prepare: Callable[[], tuple[Measure, Measure]]
    clock: Literal["wall", "processor"] = "wall"
    repeats: int = 7
    most_gb: float | None = None


def cost_of(work: Work) -> Cost:
    wall, processor = time.perf_counter(), _processor_seconds()
    work()
    return Cost(time.perf_counter() - wall, _processor_seconds() - processor)


def compared(line: Line, repeats: int) -> tuple[Cost, Cost]:
    """The typical costs of the work and of its reference."""
    work, reference = line.prepare()
    # In turns, so that a change in the machine's speed falls on both.
    ours, other = zip(*[(work(), reference()) for _ in range(repeats)], strict=True)
    return _typical(ours), _typical(other)


def _typical(costs: tuple[Cost, ...]) -> Cost:
    return Cost(
        statistics.median(x.wall for x in costs),
        statistics.median(x.processor for x in costs),
        max(x.peak_gb for x in costs),
    )


def _processor_seconds() -> float:
    """Of all threads, and of the child processes that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
