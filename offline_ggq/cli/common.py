"""What the subcommands share: kinds of option, exit codes, messages and output paths."""

import csv
import gc
import inspect
import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import reduce
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, needed
from offline_ggq.base.files import checked_output

Decorator = Callable[[Any], Any]

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
INPUT_TABLE = click.Path(exists=True, path_type=Path)


def command(function: Callable[..., None]) -> click.Command:
    """A subcommand. The examples that end its docstring are shown after its options."""
    text, _, examples = (inspect.getdoc(function) or "").rpartition("\n\n")
    # click fills a paragraph's lines unless it begins with this mark.
    epilog = f"\b\n{examples}" if "\n" in examples else examples
    return click.command(help=text, epilog=epilog)(function)


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator, in the order of the help page."""
    return lambda function: reduce(lambda inner, outer: outer(inner), reversed(options), function)


def names_in(texts: tuple[str, ...]) -> list[str]:
    """Names separated by commas, in one or more uses of the option. Quotes protect a comma."""
    return [name.strip() for names in csv.reader(texts) for name in names if name.strip()]


def number_in(text: str) -> float | None:
    """None if the text is not a number."""
    with suppress(ValueError):
        return float(text)
    return None


def option(names: str, help: str | None = None, **settings: Any) -> Decorator:
    """`names` is the option's flag, and then its argument's name if that differs."""
    return click.option(*names.split(), help=help, **settings)


def repeatable(names: str, help: str, parse: Any = names_in, **settings: Any) -> Decorator:
    """An option whose uses are parsed together. If that gives nothing, its value is None."""
    settings["callback"] = lambda _context, _option, texts: parse(texts) or None
    return option(names, help, multiple=True, **settings)


def choice(usage: str, help: str | None = None, **settings: Any) -> Decorator:
    """An option that takes one of some words, written as in `--solver=exact|stochastic`."""
    flag, words = usage.split("=")
    return option(flag, help, type=click.Choice(words.split("|")), **settings)


def count(names: str, help: str, least: int = 1, **settings: Any) -> Decorator:
    """An option that takes a whole number."""
    return option(names, help, type=click.IntRange(least), **settings)


def output(names: str, help: str, **settings: Any) -> Decorator:
    """An option that names a file to write."""
    return option(names, help, type=click.Path(dir_okay=False, path_type=Path), **settings)


def folder(names: str, help: str, **settings: Any) -> Decorator:
    """An option that names a folder to write in."""
    return option(names, help, type=click.Path(file_okay=False, path_type=Path), **settings)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set. The library has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


def taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Takes some options out of the rest."""
    return {name: options.pop(name) for name in names}


seed_option = count("--seed", "Seed of all draws.", least=0, default=0)
json_option = option("--json as_json", "Print JSON in place of text.", is_flag=True)
run_options = together(
    seed_option,
    option("--jobs", "The cores to use; -1 for all.", default=-1),
    option("--scheduler", "Run on the Dask cluster with this scheduler.", metavar="ADDRESS"),
    json_option,
)
strategy_option = option(
    "--strategy strategies",
    "An action, a written rule, or a model file that ends in .json. Repeatable.",
    multiple=True,
    metavar="[NAME=]WHAT",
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


def check_outputs(inputs: Iterable[Path], *outputs: Path | None) -> None:
    """Fail before the work is done, and never write over an input or another output."""
    paths = [path.resolve() for path in inputs]
    for output in filter(None, outputs):
        target = checked_output(output)
        is_link = target.exists() and any(x.exists() and x.samefile(target) for x in paths)
        # A new Parquet file in a folder of parts would change that table.
        is_part = target.suffix.lower() in (".parquet", ".pq") and {*paths} & {*target.parents}
        if target in paths or is_link or is_part:
            raise InputError(f"{output} is also an input or another output; choose another name")
        paths.append(target)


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
    rule = ggq.load(path)
    if not isinstance(rule, ggq.GGQResult | ggq.ValueIterationResult | ggq.ShortRule):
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
    """As JSON can hold it: a table as a list of rows, and NaN as None."""
    if hasattr(item, "to_dict"):
        item = item.to_dict("records") if item.ndim > 1 else item.to_dict()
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
