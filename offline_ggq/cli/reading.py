"""The options that say how a table is read. They are named as `read_visits`' arguments."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq

Decorator = Callable[[Any], Any]


def names_in(_context: Any, _option: Any, texts: tuple[str, ...]) -> list[str] | None:
    """Names separated by commas, in one or more uses of the option. Quotes protect a comma."""
    return [name.strip() for names in csv.reader(texts) for name in names if name.strip()] or None


def _lags(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, int] | None:
    lags: dict[str, int] = {}
    for text in names_in(context, option, texts) or ():
        name, _, count = text.rpartition("=")
        lags |= {name: int(count)} if name and count.isdecimal() else {text: 1}
    return lags or None


def _ends(_context: Any, _option: Any, texts: tuple[str, ...]) -> Any:
    ends: dict[str, float | None] = {}
    for text in texts:
        condition, _, reward = text.rpartition(":")
        is_paid = condition and _number(reward) is not None
        ends |= {condition.strip(): _number(reward)} if is_paid else {text: None}
    return texts[0] if [*ends.values()] == [None] else ends or None


def _bins(_context: Any, _option: Any, texts: tuple[str, ...]) -> Any:
    bins: dict[str, Any] = {}
    for text in texts:
        name, _, own = text.rpartition("=")
        bins[name] = int(own) if own.isdecimal() else [*map(_number, own.strip(",").split(","))]
    return bins.get("", bins or None)


def _wide(_context: Any, _option: Any, texts: tuple[str, ...]) -> dict[str, list[Any]] | None:
    stages = {}
    for name, _, sources in (text.partition("=") for text in texts):
        cells = [cell.strip() for cell in next(csv.reader([sources]), [])]
        stages[name] = [x or None if _number(x) is None else _number(x) for x in cells]
    return stages or None


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def reshaped(table: Path, options: dict[str, Any]) -> Any:
    """The table, in long form if the options have `wide`, which is taken out of them."""
    if (stages := options.pop("wide", None)) is None:
        return table
    from offline_ggq.reading.wide import from_wide
    from offline_ggq.tables.opening import Dialect, open_table

    dialect = Dialect(**{name: options.get(name) for name in vars(Dialect())})
    sheet = open_table(
        table, [x for own in stages.values() for x in own if isinstance(x, str)], dialect
    )
    return sheet._replace(frame=from_wide(sheet, stages, time=options.get("time") or "stage"))


def read_table(table: Path, options: dict[str, Any], client: Any = None) -> Any:
    if options["wide"]:
        options |= {"id": options["id"] or "id", "time": options["time"] or "stage"}
    source = reshaped(table, options)
    return ggq.read_visits(source, client=client, **given(options))


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _choice(name: str, choices: str, help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices.split()), help=help)


def list_option(name: str, help: str, required: bool = False) -> Decorator:
    return click.option(name, multiple=True, required=required, callback=names_in, help=help)


text_options = _together(
    _choice("--decimal", ". ,", "The decimal mark, if the file cannot tell."),
    _choice("--date-order", "dmy mdy ymd", "The order within dates, if the file cannot tell."),
    click.option("--encoding", help="Of a text file, such as cp1250."),
)
dialect_options = _together(
    text_options,
    click.option(
        "--sheet",
        help="Of a workbook, or the data frame of an R file, if several have the columns.",
    ),
)


def reading_options(*, required: bool) -> Decorator:
    return _together(
        click.option("--id", help="The column that names the patient, if one has several rows."),
        click.option("--time", help="The column of visit numbers or dates."),
        list_option("--action", "The column of actions, or several treatment columns.", required),
        click.option(
            "--reward",
            required=required,
            help="The column of rewards, or arithmetic such as 'a1c - next(a1c)'.",
        ),
        list_option("--state", "State columns, with commas.", required),
        click.option(
            "--terminal",
            multiple=True,
            callback=_ends,
            help="A column or condition, true where the patient died or left for good; or a column "
            "of death dates. For each of several kinds of end, repeat it with a reward: "
            "'status == 2: -10'.",
        ),
        click.option(
            "--complete", is_flag=True, default=None, help="Each last row ends the process."
        ),
        click.option("--stop", help="The column with the time at which each row ends."),
        click.option("--where", help="Read only the rows that meet this condition."),
        click.option("--weight", help="A column of sampling or censoring weights."),
        click.option(
            "--cluster", help="A column, such as the site, by which errors are clustered."
        ),
        click.option(
            "--action-bins",
            multiple=True,
            callback=_bins,
            help="For a dose: a number of bins, or cuts such as 10,20 or 10.0. For one of several "
            "treatments: NAME=3.",
        ),
        _choice(
            "--infeasible", "error drop", "What to do with a row whose action is not feasible."
        ),
        list_option("--stays-on", "The action columns whose treatment goes on once it is started."),
        _choice(
            "--duplicates", "error first last", "Which of a patient's rows at one time to keep."
        ),
        click.option(
            "--wide",
            multiple=True,
            callback=_wide,
            help="For one row a patient, a new column and its source at each stage: arm=a1,a2. "
            "Repeatable. --time then names the new column of stages.",
        ),
        _choice(
            "--last-row",
            "survived censored",
            "Whether a last row that is not terminal was followed for a step (default), or not.",
        ),
        click.option("--available", help="A column, false where only no treatment was feasible."),
        click.option("--reference", help="The action that means no treatment."),
        list_option("--categorical", "State columns whose numbers are labels."),
        click.option("--probability", help="A column with the chance of the logged action."),
        click.option("--probability-of", help="The action whose chance is in that column instead."),
        click.option("--interval", type=float, help="The time of one step; in days for dates."),
        _choice(
            "--gaps",
            "break discount time",
            "Break at a missed visit (default), or discount it; "
            "time also takes the reward as a rate.",
        ),
        _choice(
            "--reward-at",
            "auto same next last throughout",
            "When a reward is paid: at its own row, for the row before, once at the end, "
            "or from a row's start to its stop.",
        ),
        click.option("--terminal-reward", type=float, help="For a terminal row that has none."),
        click.option("--burn-in", type=int, help="Visits to drop from the start of each patient."),
        click.option(
            "--lags", multiple=True, callback=_lags, help="Earlier values as state: a1c,dose=2."
        ),
        _choice("--missing", "drop carry indicator", "What to do with a blank state value."),
        list_option("--blanks", "Your own codes for missing, such as -999."),
        dialect_options,
    )


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
