"""How a table is read, and `visits`, which makes one from events.

The options are named as the arguments of `read_visits` and `from_events`.
"""

import csv
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.cli import common
from offline_ggq.cli.common import choice, given, names_in, number_in, option, repeatable, taken

_FOR_GOOD = "forever"


def _lags(texts: tuple[str, ...]) -> dict[str, int]:
    """From `name=count`. A name alone stands for one lag."""
    lags: dict[str, int] = {}
    for text in names_in(texts):
        name, _, count = text.rpartition("=")
        lags |= {name: int(count)} if name and count.isdecimal() else {text: 1}
    return lags


def _ends(texts: tuple[str, ...]) -> Any:
    """From `condition: reward`. One condition without a reward stays text."""
    ends: dict[str, float | None] = {}
    for text in texts:
        condition, _, reward = text.rpartition(":")
        is_paid = condition and number_in(reward) is not None
        ends |= {condition.strip(): number_in(reward)} if is_paid else {text: None}
    return texts[0] if [*ends.values()] == [None] else ends


def _bins(texts: tuple[str, ...]) -> Any:
    """From `name=count` or `name=cut,cut`. Without a name it is for every treatment."""
    bins: dict[str, Any] = {}
    for text in texts:
        name, _, cuts = text.rpartition("=")
        points = cuts.strip(",").split(",")
        bins[name] = int(cuts) if cuts.isdecimal() else [*map(number_in, points)]
    return bins.get("", bins)


def _wide(texts: tuple[str, ...]) -> dict[str, list[Any]]:
    """From `name=source,source`. A source is a column, a number or blank."""
    stages = {}
    for name, _, sources in (text.partition("=") for text in texts):
        cells = [cell.strip() for cell in next(csv.reader([sources]), [])]
        stages[name] = [x or None if number_in(x) is None else number_in(x) for x in cells]
    return stages


def read_table(table: Path, options: dict[str, Any], client: Any = None) -> Any:
    """The table, as `read_visits` reads it."""
    if options["wide"]:
        options |= {"id": options["id"] or "id", "time": options["time"] or "stage"}
    source = _reshaped(table, options)
    return ggq.read_visits(source, client=client, **given(options))


def read_like(table: Path, fit: Any, options: dict[str, Any]) -> Any:
    """The table, read as the fitted one was, except where an option says otherwise."""
    from offline_ggq.reading.reader import read_as, reading_like
    from offline_ggq.tables.opening import Dialect

    source = _reshaped(table, options)
    dialect = Dialect(**taken(options, *vars(Dialect())))
    return read_as(source, reading_like(fit._fitted.schema, given(options)), dialect)


def _reshaped(table: Path, options: dict[str, Any]) -> Any:
    """The table, in long form if the options have `wide`, which is taken out of them."""
    if (stages := options.pop("wide")) is None:
        return table
    from offline_ggq.tables.opening import Dialect, open_table

    columns = [x for sources in stages.values() for x in sources if isinstance(x, str)]
    sheet = open_table(table, columns, Dialect(**{name: options[name] for name in vars(Dialect())}))
    return sheet._replace(frame=ggq.from_wide(sheet, stages, time=options["time"] or "stage"))


_blanks_option = repeatable("--blanks", "Your own codes for missing, such as -999.")
dialect_options = common.together(
    choice("--decimal=.|,", "The decimal mark, if the file cannot tell."),
    choice("--date-order=dmy|mdy|ymd", "The order within dates, if the file cannot tell."),
    option("--encoding", "Of a text file, such as cp1250."),
    option(
        "--sheet", "Of a workbook, or the data frame of an R file, if several have the columns."
    ),
)


def reading_options(*, required: bool) -> common.Decorator:
    """Those of a visit table. The action, the reward and the state may be `required`."""
    role, roles = partial(option, required=required), partial(repeatable, required=required)
    return common.together(
        option("--id", "The column that names the patient, if one has several rows."),
        option("--time", "The column of visit numbers or dates."),
        roles("--action", "The column of actions, or several treatment columns."),
        role("--reward", "The column of rewards, or arithmetic such as 'a1c - next(a1c)'."),
        roles("--state", "State columns, with commas."),
        repeatable(
            "--terminal",
            "A column or condition, true where the patient died or left for good; or a column "
            "of death dates. For each of several kinds of end, repeat it with a reward: "
            "'status == 2: -10'.",
            _ends,
        ),
        option("--censored", "A column or a condition that marks steps not seen whole."),
        option("--complete", "Each last row ends the process.", is_flag=True, default=None),
        option("--stop", "The column with the time at which each row ends."),
        option("--where", "Read only the rows that meet this condition."),
        option("--weight", "A column of sampling or censoring weights."),
        option("--cluster", "A column, such as the site, by which errors are clustered."),
        repeatable(
            "--action-bins",
            "For a dose: a number of bins, or cuts such as 10,20 or 10.0. For one of several "
            "treatments: NAME=3.",
            _bins,
        ),
        choice("--infeasible=error|drop", "What to do with a row whose action is not feasible."),
        repeatable("--stays-on", "The action columns whose treatment goes on once it is started."),
        choice("--duplicates=error|first|last", "Which of a patient's rows at one time to keep."),
        repeatable(
            "--wide",
            "For one row a patient, a new column and its source at each stage: arm=a1,a2. "
            "Repeatable. --time then names the new column of stages.",
            _wide,
        ),
        choice(
            "--last-row=survived|censored",
            "Whether a last row that is not terminal was followed for a step (default), or not.",
        ),
        option("--available", "A column, false where only no treatment was feasible."),
        option("--reference", "The action that means no treatment."),
        repeatable("--categorical", "State columns whose numbers are labels."),
        option("--probability", "A column with the chance of the logged action."),
        option("--probability-of", "The action whose chance is in that column instead."),
        option("--interval", "The time of one step; in days for dates.", type=float),
        choice(
            "--gaps=break|discount|time",
            "Break at a missed visit (default), or discount it; "
            "time also takes the reward as a rate.",
        ),
        choice(
            "--reward-at=auto|same|next|last|throughout|stop",
            "When a reward is paid: at its own row, for the row before, once at the end, "
            "from a row's start to its stop, or at its stop.",
        ),
        option("--terminal-reward", "For a terminal row that has none.", type=float),
        option("--burn-in", "Visits to drop from the start of each patient.", type=int),
        repeatable("--lags", "Earlier values as state: a1c,dose=2.", _lags),
        choice("--missing=drop|carry|indicator", "What to do with a blank state value."),
        _blanks_option,
        dialect_options,
    )


def _groups(texts: tuple[str, ...]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, _, codes in (text.partition("=") for text in texts):
        if not (listed := names_in((codes,))):
            raise click.BadParameter(f"write it as {name}=CODE,CODE")
        groups.setdefault(name.strip(), []).extend(listed)
    return groups


def _lengths(items: list[str] | None, every: str) -> dict[str, str | None]:
    """From `name=length`. A name alone stands for one step."""
    pairs = [item.rsplit("=", 1) if "=" in item else [item, every] for item in items or ()]
    return {name.strip(): None if x.strip() == _FOR_GOOD else x.strip() for name, x in pairs}


@common.command
@click.argument("events", nargs=-1, required=True, type=common.INPUT_TABLE)
@option("--every", "The length of a step, such as 90D or '6 months'.", required=True)
@repeatable("--id", "The column that names the patient; or its names in several tables.")
@repeatable("--time", "The column of dates.")
@repeatable("--code", "The column that says what happened.")
@repeatable("--value", "The column with a measurement's result.")
@repeatable("--unit", "The column with its unit.")
@option("--start", "A code, a column of traits or a date.  [default: the first event]")
@repeatable(
    "--end",
    "Until when a death would have been recorded: a code, a column of traits or a date. "
    "Repeat it for the earliest of several.  [default: the last event]",
    tuple,
)
@option("--death", "The code of a death, or a column of traits with its date.")
@option("--birth", "The code of a birth, or a column of traits with its date.")
@repeatable("--measurements", "Codes whose last value, and its age, each visit holds.")
@repeatable(
    "--treatments",
    f"Codes of prescriptions, each with a length, a column or '{_FOR_GOOD}': statin=120D.",
)
@repeatable("--diagnoses", "Codes that hold from their first event on.")
@repeatable("--counts", "Codes to count in a window before each visit: admission=1y.")
@repeatable("--means", "Measurements to average in a window before each visit: ldl=1y.")
@repeatable("--outcomes", "Codes to count in the step after each visit, for rewards.")
@repeatable("--traits", "One row a patient.", tuple, type=common.INPUT_TABLE)
@repeatable("--codes", "A name for codes: 'dm=E10*,E11*'.", _groups)
@_blanks_option
@dialect_options
@common.output("--out", "A CSV, xlsx or Parquet file.", required=True)
@common.json_option
def visits(events: tuple[Path, ...], out: Path, as_json: bool, **options: Any) -> None:
    r"""Turn files of dated EVENTS, or a MEDS folder, into a visit table on a regular grid.

    Examples:
      offline-ggq visits events.csv --id person --time date --code what --value result \
        --every 90D --start enrolled --end left --death died --measurements ldl \
        --treatments statin=120D --traits people.csv --out visits.csv
      offline-ggq visits meds_folder --every 90D --end 2024-12-31 --codes 'ldl=LAB//LDL//*' \
        --measurements ldl --treatments statin=forever --out visits.parquet
    """
    from offline_ggq.tables.writing import checked_table_path, write_table

    common.check_outputs([*events, *(options["traits"] or ())], out)
    checked_table_path(out)
    for name in ("treatments", "counts", "means"):
        options[name] = _lengths(options[name], options["every"])
    table = ggq.from_events(events, **given(options))
    write_table(table, out)
    patients = int((table["visit"] == 0).sum())
    sizes = {"patients": patients, "visits": len(table), "columns": [*table.columns]}
    saved = f"Saved {len(table):,} visits of {patients:,} patients to {out}."
    lines = [*_audit(table.attrs), saved, f"Columns: {', '.join(table.columns)}."]
    click.echo(common.json_text(sizes | table.attrs) if as_json else "\n".join(lines))


def _audit(audit: dict[Any, Any]) -> Iterator[str]:
    """What became of the events, a line at a time."""
    for what, counts in (("events", audit["accounting"]), ("deaths", audit["deaths"])):
        if total := sum(counts.values()):
            fates = ", ".join(f"{count:,} {fate}" for fate, count in counts.items())
            yield f"{total:,} {what}: {fates}."
    for name, rows in groupby(audit["codes"], lambda row: row["name"]):
        yield f"Codes of {name!r}:"
        for row in rows:
            parts = [f"{row['events']:,} events"]
            if row["lowest"] is not None:
                parts.append(f"from {row['lowest']:g} to {row['highest']:g}")
            if row["unit"] is not None:
                parts.append(f"in {row['unit']!r}")
            if row["words"]:
                parts.append(f"saying {row['words']}")
            yield f"  {row['code']!r}: {', '.join(parts)}"
    yield from (f"Supply of {name!r}: {rule}." for name, rule in audit["supplies"].items())
    yield from (f"Note: {note}" for note in audit["notes"])
