"""What the subcommands share: exit codes, messages, options and output paths."""

import csv
import gc
import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, needed
from offline_ggq.base.files import checked_output

Decorator = Callable[[Any], Any]

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
INPUT_TABLE = click.Path(exists=True, path_type=Path)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)
OUTPUT_FOLDER = click.Path(file_okay=False, path_type=Path)


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator, in the order of the help page."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names_in(texts: tuple[str, ...]) -> list[str]:
    """Names separated by commas, in one or more uses of the option. Quotes protect a comma."""
    return [name.strip() for names in csv.reader(texts) for name in names if name.strip()]


def number_in(text: str) -> float | None:
    """None if the text is not a number."""
    try:
        return float(text)
    except ValueError:
        return None


def repeatable(
    name: str, help: str, parse: Callable[[Any], Any] = names_in, **settings: Any
) -> Decorator:
    """An option whose uses are parsed together. If that gives nothing, its value is None."""
    settings["callback"] = lambda _context, _option, texts: parse(texts) or None
    return click.option(name, multiple=True, help=help, **settings)


def choice(name: str, choices: str, help: str | None = None, **settings: Any) -> Decorator:
    """An option that takes one of some words."""
    return click.option(name, type=click.Choice(choices.split()), help=help, **settings)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set. The library has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


def taken(options: dict[str, Any], *names: str, **renamed: str) -> dict[str, Any]:
    """Takes some options out of the rest. With `new="old"`, one gets the library's name for it."""
    old_names = {name: name for name in names} | renamed
    return {new: options.pop(old) for new, old in old_names.items()}


seed_option = click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all draws.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
run_options = together(
    seed_option,
    click.option("--jobs", default=-1, help="The cores to use; -1 for all."),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    ),
    json_option,
)
strategy_option = click.option(
    "--strategy",
    "strategies",
    multiple=True,
    metavar="[NAME=]WHAT",
    help="An action, a written rule, or a model file that ends in .json. Repeatable.",
)


class BadInput(click.ClickException):
    """An argument, a table or a file cannot be used."""

    exit_code = 2


class FailedFit(click.ClickException):
    """The fit did not converge."""

    exit_code = 3


class Commands(click.Group):
    """Prints the library's errors and warnings as plain lines."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows a redirected stream has a code page, which cannot hold every label.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                encoding = None if stream.isatty() else "utf-8"
                stream.reconfigure(encoding=encoding, errors="backslashreplace")
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (InputError, OSError, ImportError) as error:
                raise BadInput(str(error)) from error


def check_output(output: Path | None, *inputs: Path) -> None:
    """Fail before the work is done, and never write over an input."""
    if output is None:
        return
    target = checked_output(output)
    for path in inputs:
        same = target.exists() and path.exists() and target.samefile(path)
        is_part = target.suffix.lower() in (".parquet", ".pq") and path.resolve() in target.parents
        if same or is_part or target == path.resolve():
            raise InputError(f"{output} is also an input or another output; choose another name")


@contextmanager
def starting_up() -> Iterator[None]:
    """For imports and loading, whose many objects last as long as the process.

    Searching them for garbage, as they are made and again on exit, takes a third of a short run.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


def load_rule(path: Path) -> Any:
    """The rule in a model file."""
    # Asking whether it is a simulator would import matplotlib.
    rules = ggq.GGQResult, ggq.ValueIterationResult, ggq.ShortRule
    if not isinstance(rule := ggq.load(path), rules):
        raise InputError(f"{path} holds a simulator, and no rule")
    return rule


def json_text(document: Any) -> str:
    """What `--json` prints."""
    return json.dumps(_plain(document), indent=2, allow_nan=False, default=str)


def connected(address: str | None) -> Any:
    """A context that gives a Dask client, or None without an address."""
    if address is None:
        return nullcontext()
    try:
        return needed("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error


def _plain(item: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(item, Mapping):
        return {str(key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [*map(_plain, item)]
    item = item.item() if hasattr(item, "item") else item
    return None if isinstance(item, float) and not math.isfinite(item) else item


def strategies_in(texts: tuple[str, ...]) -> tuple[dict[str, Any], list[Path]]:
    """The strategies by name, and the model files that were read for them."""
    named = dict(map(_named, texts))
    if len(named) < len(texts):
        raise InputError("each --strategy needs a name of its own")
    models = {name: Path(x) for name, x in named.items() if x.lower().endswith(".json")}
    return named | {name: load_rule(path) for name, path in models.items()}, [*models.values()]


def _named(text: str) -> tuple[str, str]:
    """An equals sign within a rule does not end a name."""
    name, sign, rest = text.partition("=")
    is_name = sign and not rest.startswith("=") and not {*name} & {*"'\"<>!"} and " if " not in name
    return (name.strip(), rest.strip()) if is_name else (text, text)
