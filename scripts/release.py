"""Records the public surface and the stored formats of this version, for the tests to hold."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium

import diabetes_env
import offline_ggq
from offline_ggq.cli import main as command_line
from offline_ggq.formats.versions import MINARI, MODEL, SIMULATOR, STUDY

RECORDS = Path(__file__).resolve().parent.parent / "tests" / "samples" / "releases"


def formats() -> set[str]:
    known = {"model": MODEL, "simulator": SIMULATOR, "study": STUDY, "Minari": MINARI}
    return {f"format {name} {x.version}" for name, x in known.items()}


def surface() -> set[str]:
    """A line for each public name, member, argument, command, option and environment id."""
    specs = gymnasium.registry.values()
    lines = {f"env {x.id}" for x in specs if str(x.entry_point).startswith("diabetes_env:")}
    for name, command in command_line.commands.items():
        lines |= {f"command {name} {x}" for option in command.params for x in option.opts}
    for package in (offline_ggq, diabetes_env):
        for name in package.__all__:
            lines |= {*_lines(f"{package.__name__}.{name}", getattr(package, name))}
    return lines


def _lines(name: str, thing: Any) -> Iterator[str]:
    yield name
    if inspect.isclass(thing) or inspect.isfunction(thing):
        # Some classes that are built on Python's own have no signature.
        with suppress(ValueError):
            yield from (f"{name}({x}=)" for x in inspect.signature(thing).parameters if x != "self")
    for base in thing.__mro__ if inspect.isclass(thing) else ():
        if base.__module__.startswith(("offline_ggq", "diabetes_env")):
            for member, value in vars(base).items():
                # An estimator's defaults are on record as its arguments.
                if member in getattr(thing, "_get_param_names", list)():
                    continue
                # scikit-learn adds its own set_..._request methods to every estimator.
                if not member.startswith("_") and not member.endswith("_request"):
                    yield from _lines(f"{name}.{member}", value)


if __name__ == "__main__":
    record = RECORDS / f"{offline_ggq.__version__}.txt"
    if record.exists():
        sys.exit(f"{record.stem} is on record already. Raise the version first.")
    record.write_text("\n".join(sorted(formats() | surface())) + "\n", encoding="utf-8")
