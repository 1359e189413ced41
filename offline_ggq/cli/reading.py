"""The options that say how a table is read. They are named as `read_visits`' arguments."""

import csv
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


def _names(_context: Any, _option: Any, texts: tuple[str, ...]) -> list[str] | None:
    """Names separated by commas, in one or more uses of the option. Quotes protect a comma."""
    return [name.strip() for names in csv.reader(texts) for name in names if name.strip()] or None


def _lags(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, int] | None:
    lags: dict[str, int] = {}
    for text in _names(context, option, texts) or ():
        name, _, count = text.rpartition("=")
        lags |= {name: int(count)} if name and count.isdecimal() else {text: 1}
    return lags or None


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _choice(name: str, choices: str, help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices.split()), help=help)


def _list(name: str, help: str, required: bool = False) -> Decorator:
    return click.option(name, multiple=True, required=required, callback=_names, help=help)


dialect_options = _together(
    _choice("--decimal", ". ,", "The decimal mark, if the file cannot tell."),
    _choice("--date-order", "dmy mdy ymd", "The order within dates, if the file cannot tell."),
    click.option("--encoding", help="Of a text file, such as cp1250."),
    click.option("--sheet", help="Of a workbook, if several have the columns."),
)


def reading_options(*, required: bool) -> Decorator:
    def role(name: str, help: str) -> Decorator:
        return click.option(name, required=required, help=help)

    return _together(
        role("--id", "The column that names the patient."),
        role("--time", "The column of visit numbers or dates."),
        _list("--action", "The column of actions, or several treatment columns.", required),
        role("--reward", "The column of rewards, or arithmetic such as 'a1c - next(a1c)'."),
        _list("--state", "State columns, with commas.", required),
        click.option("--terminal", help="A column, true where the patient died or left for good."),
        _choice(
            "--last-row",
            "survived censored",
            "Whether a last row that is not terminal was followed for a step (default), or not.",
        ),
        click.option("--available", help="A column, false where only no treatment was feasible."),
        click.option("--reference", help="The action that means no treatment."),
        _list("--categorical", "State columns whose numbers are labels."),
        click.option("--probability", help="A column with the chance of the logged action."),
        click.option("--probability-of", help="The action whose chance is in that column instead."),
        click.option("--interval", type=float, help="The time of one step; in days for dates."),
        _choice("--gaps", "break discount", "Break at a missed visit (default), or discount it."),
        _choice("--reward-at", "same next", "The row that holds an action's reward."),
        click.option("--terminal-reward", type=float, help="For a terminal row that has none."),
        click.option("--burn-in", type=int, help="Visits to drop from the start of each patient."),
        click.option(
            "--lags", multiple=True, callback=_lags, help="Earlier values as state: a1c,dose=2."
        ),
        _choice("--missing", "drop carry indicator", "What to do with a blank state value."),
        _list("--blanks", "Your own codes for missing, such as -999."),
        dialect_options,
    )


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
