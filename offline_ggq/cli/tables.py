"""The subcommands that work on a user's table."""

import csv
import warnings
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.cli.common import INPUT_FILE, OUTPUT_FILE, FailedFit, check_output
from offline_ggq.errors import FitWarning, InputError


def _names(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    """Names separated by commas, in one or more uses of the option. Quotes protect a comma."""
    return [name.strip() for names in csv.reader(texts) for name in names if name.strip()]


@click.command(
    epilog="""\b
Example:
  offline-ggq fit visits.csv --id patient --time visit --action action \\
    --reward reward --state nat,a1c --terminal died --gamma 0.6 --out model.json"""
)
@click.argument("table", type=INPUT_FILE)
@click.option("--id", required=True, help="The column that names the patient.")
@click.option("--time", required=True, help="The column of visit numbers or dates.")
@click.option("--action", required=True, help="The column of actions taken at the visit.")
@click.option("--reward", required=True, help="The column of rewards that followed.")
@click.option(
    "--state", required=True, multiple=True, callback=_names, help="State columns, with commas."
)
@click.option("--terminal", help="A column that is true where the patient died or left for good.")
@click.option("--available", help="A column that is false where only no treatment was feasible.")
@click.option("--reference", help="The action that means no treatment.")
@click.option(
    "--categorical", multiple=True, callback=_names, help="State columns whose numbers are labels."
)
@click.option("--probability", help="A column with the chance of the logged action.")
@click.option("--interval", type=float, help="The time of one step; in days for dates.")
@click.option("--gamma", type=float, required=True, help="The discount for each step, in [0, 1).")
@click.option("--features", default="auto", help="auto, tabular, paper, or a formula.")
@click.option("--solver", type=click.Choice(["exact", "stochastic"]), default="exact")
@click.option("--covariance", type=click.Choice(["corrected", "plain"]), default="corrected")
@click.option("--out", type=OUTPUT_FILE, help="Save the model here, as JSON.")
def fit(
    table: Path,
    gamma: float,
    features: str,
    solver: str,
    covariance: str,
    out: Path | None,
    **reading: Any,
) -> None:
    """Fit GGQ to a visit TABLE (CSV or Parquet), and print its summary."""
    check_output(out, table)
    data = ggq.read_visits(table, **reading)
    chosen = ggq.PaperFeatures() if features == "paper" else features
    with warnings.catch_warnings():
        # The summary holds them.
        warnings.simplefilter("ignore", FitWarning)
        result = ggq.GGQ(gamma, features=chosen, solver=solver, covariance=covariance).fit(data)
    if out and result.converged:
        result.save(out)
    click.echo(result.summary())
    if not result.converged:
        raise FailedFit("the fit did not converge, so no model was saved")
    if out:
        click.echo(f"\nSaved the model to {out}.")


@click.command(epilog="Example: offline-ggq recommend model.json patients.csv --out advice.csv")
@click.argument("model", type=INPUT_FILE)
@click.argument("table", type=INPUT_FILE)
@click.option("--skip-missing", is_flag=True, help="Give a row with a blank state no action.")
@click.option("--out", type=OUTPUT_FILE, help="A CSV or Parquet file.  [default: print CSV]")
def recommend(model: Path, table: Path, skip_missing: bool, out: Path | None) -> None:
    """Add a saved MODEL's recommended action to each row of a TABLE."""
    import pandas as pd

    from offline_ggq.data.tables import open_table, spreadsheet_safe, write_table

    check_output(out, model, table)
    rule, rows = ggq.load(model), open_table(table)
    if not len(rows):
        raise InputError(f"{table} is empty: it has no rows")
    advice = rule.recommend(rows, skip_missing=skip_missing)
    advice = advice.rename(columns={"action": "recommended_action"})
    unsupported = int((~advice["supported"]).sum())
    while advice.columns.isin(rows.columns).any():
        advice = advice.rename(columns=lambda name: f"{name}_" if name in rows.columns else name)
    joined = pd.concat([rows, advice], axis=1)
    if out is None:
        click.echo(spreadsheet_safe(joined).to_csv(index=False), nl=False)
    else:
        write_table(joined, out)
    click.echo(f"{len(rows):,} rows; the data give no support in {unsupported:,}.", err=not out)
