"""The option `--strategy`."""

from pathlib import Path
from typing import Any

import click

from offline_ggq.base.errors import InputError
from offline_ggq.cli.common import load_rule

strategy_option = click.option(
    "--strategy",
    "strategies",
    multiple=True,
    metavar="[NAME=]WHAT",
    help="An action, a written rule, or a model file that ends in .json. Repeatable.",
)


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
