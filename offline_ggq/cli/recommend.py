"""`offline-ggq recommend`."""

import json
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError
from offline_ggq.cli import common
from offline_ggq.cli.common import INPUT_FILE, OUTPUT_FILE, check_output
from offline_ggq.cli.reading import dialect_options


@click.command(epilog="Example: offline-ggq recommend model.json patients.csv --out advice.xlsx")
@click.argument("model", type=INPUT_FILE)
@click.argument("table", type=INPUT_FILE)
@click.option("--skip-missing", is_flag=True, help="Give a row with a blank state no action.")
@click.option("--fallback", is_flag=True, help="Keep to logged practice unless the gain is clear.")
@dialect_options
@click.option("--out", type=OUTPUT_FILE, help="A CSV, xlsx or Parquet file.  [default: print CSV]")
@common.json_option
def recommend(model: Path, table: Path, out: Path | None, as_json: bool, **options: Any) -> None:
    """Add a saved MODEL's recommended action, margin and verdict to each row of a TABLE."""
    with common.starting_up():
        import numpy as np
        import pandas as pd

        from offline_ggq.tables.columns import positions_of
        from offline_ggq.tables.opening import Dialect, open_table
        from offline_ggq.tables.writing import checked_table_path, csv_text, write_table

        check_output(out, model, table)
        if out:
            checked_table_path(out)
        rule = common.load_rule(model)
    flags = {name: True for name in ("skip_missing", "fallback") if options.pop(name)}
    if "fallback" in flags and not isinstance(rule, ggq.GGQResult):
        raise InputError("--fallback needs a GGQ model")
    sheet = open_table(table, rule.state_names, Dialect(**options))
    rows = sheet.frame
    if not len(rows):
        raise InputError(f"{table} is empty: it has no rows")
    advice = rule.recommend(sheet, **flags).rename(columns={"action": "recommended_action"})
    if (schema := rule._fitted.schema).action_columns:
        chosen = np.array(positions_of(advice["recommended_action"].tolist(), schema.actions))
        for name, values in schema.action_table(chosen).items():
            advice[f"recommended_{name}"] = values
        for name in advice.columns.intersection(["recommended_action", "runner_up", "best"]):
            advice[name] = advice[name].map(str, na_action="ignore")
    unsupported = int((~advice["supported"]).sum())
    while advice.columns.isin(rows.columns).any():
        advice = advice.rename(columns=lambda name: f"{name}_" if name in rows.columns else name)
    joined = pd.concat([rows, advice], axis=1)
    if out:
        write_table(joined, out, sheet.delimiter)
    if as_json:
        unique = joined.loc[:, ~joined.columns.duplicated()]
        records = unique.to_json(orient="records", date_format="iso", default_handler=str)
        click.echo(common.json_text(json.loads(records)))
    elif not out:
        click.echo(csv_text(joined), nl=False)
    tally = f"{len(rows):,} rows; the data give no support in {unsupported:,}."
    cautions = [f"Caution: {text}" for text in rule.cautions.values()]
    click.echo("\n".join([*sheet.notes, tally, *cautions]), err=as_json or not out)
