"""How much more memory this process can take, so that a task is refused before it fails."""

import math
import re
from contextlib import suppress
from pathlib import Path


def free_bytes() -> float:
    """The least that the machine, a container and `ulimit -v` leave. Infinite except on Linux."""
    machine = 1024 * _number("/proc/meminfo", "MemAvailable:")
    container = _number("/sys/fs/cgroup/memory.max") - _number("/sys/fs/cgroup/memory.stat", "anon")
    used = 1024 * _number("/proc/self/status", "VmSize:")
    process = _number("/proc/self/limits", "Max address space") - used
    return min((x for x in (machine, container, process) if not math.isnan(x)), default=math.inf)


def _number(path: str, label: str = "") -> float:
    """The one that follows the label at the start of a line, or else NaN."""
    with suppress(OSError):
        if match := re.search(rf"^{label}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return float(match[1])
    return math.nan
