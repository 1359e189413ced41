"""A study's folder: its settings, and one small file for each finished run."""

import hashlib
import inspect
import io
import json
import platform
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from os import cpu_count
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from threadpoolctl import threadpool_limits

from offline_ggq.base.errors import FitWarning, InputError
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.formats.storage import read_file, write_file
from offline_ggq.formats.versions import STUDY

_LIBRARIES = (
    *("offline-ggq", "numpy", "scipy", "numba", "gymnasium", "scikit-learn"),
    *("torch", "stable-baselines3", "sb3-contrib"),
)


class Study:
    """Runs that are already in the folder are read back, and not done again."""

    def __init__(self, folder: PathLike, settings: dict[str, Any], workers: Workers) -> None:
        self.folder, self._workers = Path(folder), workers
        record = self.folder / "study.json"
        document: dict[str, Any] = {"settings": settings, "machines": []}
        if record.exists():
            document = read_file(record, "a study's record", [STUDY])
            for name, value in settings.items():
                if (earlier := document["settings"].get(name)) != value:
                    raise InputError(
                        f"{self.folder} holds a study with {name}={earlier!r}, and not {value!r}; "
                        "choose another folder"
                    )
        elif self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{folder} holds other files; choose a new or empty folder")
        if (machine := _machine()) not in document["machines"]:
            document["machines"] = [*document["machines"], machine]
        self.folder.mkdir(parents=True, exist_ok=True)
        self.write("study.json", STUDY.text_of(document, indent=2))
        (self.folder / "runs").mkdir(exist_ok=True)

    def run(self, what: str, runs: Mapping[str, Callable[[], Any]]) -> dict[str, Any]:
        """Each run's result, as JSON gives it back: arrays become lists.

        A run's name must tell it from every other run that the same settings allow.
        """
        results = {name: self._finished(name) for name in runs}
        waiting = [name for name, result in results.items() if result is None]
        done = self._workers.as_finished(_quietly_on_one_thread, [runs[name] for name in waiting])
        with warnings.catch_warnings():
            # joblib replaces a worker whose memory has grown, which loses nothing.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            for i, result in counted(done, what, len(waiting)):
                document = {"run": waiting[i], "result": result}
                text = json.dumps(document, default=lambda x: x.tolist())
                write_file(self._path(waiting[i]), text)
                results[waiting[i]] = self._finished(waiting[i])
        return results

    def names(self) -> list[str]:
        """Those of the finished runs."""
        names = (self._read(path, "run") for path in sorted(self.folder.glob("runs/*.json")))
        return [name for name in names if isinstance(name, str)]

    def write(self, name: str, text: str) -> None:
        """Write a file in the study's folder."""
        write_file(self.folder / name, text)

    def _path(self, name: str) -> Path:
        return self.folder / "runs" / f"{hashlib.sha256(name.encode()).hexdigest()[:20]}.json"

    def _finished(self, name: str) -> Any:
        return self._read(self._path(name), "result")

    def _read(self, path: Path, key: str) -> Any:
        try:
            return json.loads(path.read_bytes())[key]
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None


class _SourceReader(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the source of each function and class that it pickles."""

    sources: list[str]

    def reducer_override(self, thing: Any) -> Any:
        if inspect.isroutine(thing) or inspect.isclass(thing):
            with suppress(OSError, TypeError):
                is_helper = str(thing.__module__).startswith("cloudpickle")
                self.sources += [] if is_helper else [inspect.getsource(thing)]
        return super().reducer_override(thing)


def mark_of(thing: Any) -> str:
    """A hash of it and the code that it holds, so that a changed one is not read from a folder."""
    reader = _SourceReader(pickled := io.BytesIO())
    reader.sources = []
    reader.dump(thing)
    # In each process, cloudpickle gives a script's classes new names of 32 random digits.
    content = re.sub(rb"\x8c [0-9a-f]{32}", b"", pickled.getvalue())
    return f" {joblib.hash([joblib.hash(content), *dict.fromkeys(reader.sources)])}"


def _quietly_on_one_thread(run: Callable[[], Any]) -> Any:
    """Empty cells are normal in a study, and more threads would change the rounding."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FitWarning):
        return run()


def _machine() -> dict[str, Any]:
    machine = {"python": platform.python_version(), "cpu": platform.machine(), "cores": cpu_count()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            machine[name] = metadata.version(name)
    return machine
