"""What the subcommands share: exit codes, messages and output paths."""

import warnings
from pathlib import Path
from typing import Any

import click

from offline_ggq.errors import InputError
from offline_ggq.files import checked_output

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)
seed_option = click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all draws.")


class BadInput(click.ClickException):
    exit_code = 2


class FailedFit(click.ClickException):
    exit_code = 3


class Commands(click.Group):
    """Prints the library's errors and warnings as plain lines."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (InputError, OSError) as error:
                raise BadInput(str(error)) from error


def check_output(output: Path | None, *inputs: Path) -> None:
    """Fail before the work is done, and never write over an input."""
    if output is not None and checked_output(output).exists() and any(map(output.samefile, inputs)):
        raise InputError(f"{output} is also an input; choose another output")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
