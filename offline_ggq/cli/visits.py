"""`offline-ggq visits`. Its options are named as `from_events`' arguments."""

from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.cli import common
from offline_ggq.cli.common import given, names_in, repeatable
from offline_ggq.cli.reading import blanks_option, text_options

_FOR_GOOD = "forever"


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


@click.command(
    epilog="""\b
Examples:
  offline-ggq visits events.csv --id person --time date --code what --value result \\
    --every 90D --start enrolled --end left --death died --measurements ldl \\
    --treatments statin=120D --traits people.csv --out visits.csv
  offline-ggq visits meds_folder --every 90D --end 2024-12-31 --codes 'ldl=LAB//LDL//*' \\
    --measurements ldl --treatments statin=forever --out visits.parquet"""
)
@click.argument("events", nargs=-1, required=True, type=common.INPUT_TABLE)
@click.option("--every", required=True, help="The length of a step, such as 90D or '6 months'.")
@repeatable("--id", "The column that names the patient; or its names in several tables.")
@repeatable("--time", "The column of dates.")
@repeatable("--code", "The column that says what happened.")
@repeatable("--value", "The column with a measurement's result.")
@click.option("--start", help="A code, a column of traits or a date.  [default: the first event]")
@click.option(
    "--end",
    multiple=True,
    help="Until when a death would have been recorded: a code, a column of traits or a date. "
    "Repeat it for the earliest of several.  [default: the last event]",
)
@click.option("--death", help="The code of a death, or a column of traits with its date.")
@click.option("--birth", help="The code of a birth, or a column of traits with its date.")
@repeatable("--measurements", "Codes whose last value, and its age, each visit holds.")
@repeatable(
    "--treatments",
    f"Codes of prescriptions, each with a length, a column or '{_FOR_GOOD}': statin=120D.",
)
@repeatable("--diagnoses", "Codes that hold from their first event on.")
@repeatable("--counts", "Codes to count in a window before each visit: admission=1y.")
@repeatable("--means", "Measurements to average in a window before each visit: ldl=1y.")
@repeatable("--outcomes", "Codes to count in the step after each visit, for rewards.")
@click.option("--traits", multiple=True, type=common.INPUT_TABLE, help="One row a patient.")
@repeatable("--codes", "A name for codes: 'dm=E10*,E11*'.", _groups)
@blanks_option
@text_options
@click.option("--out", required=True, type=common.OUTPUT_FILE, help="A CSV, xlsx or Parquet file.")
@common.json_option
def visits(events: tuple[Path, ...], out: Path, as_json: bool, **options: Any) -> None:
    """Turn files of dated EVENTS, or a MEDS folder, into a visit table on a regular grid."""
    from offline_ggq.tables.writing import checked_table_path, write_table

    common.check_output(out, *events, *options["traits"])
    checked_table_path(out)
    for name in ("treatments", "counts", "means"):
        options[name] = _lengths(options[name], options["every"])
    table = ggq.from_events(events, **given(options | {"traits": options["traits"] or None}))
    write_table(table, out)
    patients, accounting = int((table["visit"] == 0).sum()), table.attrs["accounting"]
    if as_json:
        sizes = {"patients": patients, "visits": len(table), "columns": [*table.columns]}
        click.echo(common.json_text(sizes | table.attrs))
        return
    fates = ", ".join(f"{count:,} {fate}" for fate, count in accounting.items())
    click.echo(f"{sum(accounting.values()):,} events: {fates}.")
    for note in table.attrs["notes"]:
        click.echo(f"Note: {note}")
    click.echo(f"Saved {len(table):,} visits of {patients:,} patients to {out}.")
    click.echo(f"Columns: {', '.join(table.columns)}.")
