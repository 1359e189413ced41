"""`offline-ggq fit`."""

import warnings
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import FitWarning, InputError, checked_gamma
from offline_ggq.base.files import checked_folder, checked_page
from offline_ggq.cli import common
from offline_ggq.cli.common import (
    OUTPUT_FILE,
    FailedFit,
    check_output,
    strategies_in,
    strategy_option,
)
from offline_ggq.cli.reading import list_option, read_table, reading_options

_GROUPS = 4


def _costs(_context: Any, _option: Any, texts: tuple[str, ...]) -> dict[str, float] | None:
    costs = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        try:
            costs[name.strip()] = float(number)
        except ValueError:
            name = ""
        if not name:
            raise click.BadParameter(f"write it as ACTION=NUMBER; got {text!r}")
    return costs or None


@click.command(
    epilog="""\b
Examples:
  offline-ggq fit visits.csv --id patient --time visit --action action \\
    --reward reward --state nat,a1c --terminal died --gamma 0.6 --out model.json
  offline-ggq fit export.xlsx --id mrn --time date --action dose --state sbp,age \\
    --reward 'next(sbp) < 140' --missing carry --gamma 0.8 --report report.html"""
)
@click.argument("table", type=common.INPUT_TABLE)
@reading_options(required=True)
@click.option("--gamma", type=float, required=True, help="The discount for each step, from 0 to 1.")
@click.option(
    "--features", default="auto", help="auto, smooth, trees, tabular, paper, or a formula."
)
@click.option("--solver", type=click.Choice(["exact", "stochastic"]), default="exact")
@click.option(
    "--covariance", type=click.Choice(["corrected", "plain", "bootstrap"]), default="corrected"
)
@click.option(
    "--simulator/--no-simulator",
    default=None,
    help="Let a learned simulator propose Q.  [default: if held-out patients show that it helps]",
)
@click.option("--out", type=OUTPUT_FILE, help="Save the model here, as JSON.")
@click.option("--report", type=OUTPUT_FILE, help="Write the report here, as HTML.")
@click.option(
    "--export",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the report's tables as CSV, and its figures as SVG, in this folder.",
)
@click.option(
    "--groups",
    type=click.IntRange(1),
    help="Print and save a short rule with at most this many groups.",
)
@list_option("--rule-columns", "The state columns that the short rule may ask about, with commas.")
@click.option(
    "--cost",
    "costs",
    multiple=True,
    metavar="ACTION=NUMBER",
    callback=_costs,
    help="What the short rule charges for an action, or for a treatment column. Repeatable.",
)
@strategy_option
@click.option("--horizon", type=click.IntRange(1), help="The steps of the report's curves.")
@list_option("--outcome", "State columns whose means get curves in the report, with commas.")
@click.option("--full", is_flag=True, help="Print the whole summary, however long.")
@common.seed_option
@common.jobs_option
@common.scheduler_option
@common.json_option
def fit(
    table: Path,
    gamma: float,
    features: str,
    solver: str,
    covariance: str,
    simulator: bool | None,
    out: Path | None,
    report: Path | None,
    export: Path | None,
    groups: int | None,
    rule_columns: list[str] | None,
    costs: dict[str, float] | None,
    strategies: tuple[str, ...],
    horizon: int | None,
    outcome: list[str] | None,
    full: bool,
    seed: int,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Fit GGQ to a visit TABLE, or a folder of Parquet parts, and print its summary."""
    checked_gamma(gamma)
    policies, models = strategies_in(strategies)
    _check_outputs(out, report, export, [table, *models])
    if (policies or horizon or outcome) and not (report or export):
        raise InputError("--strategy, --horizon and --outcome need --report or --export")
    short: dict[str, Any] = {"groups": groups or _GROUPS, "columns": rule_columns, "costs": costs}
    asked: dict[str, Any] = {"strategies": policies, "horizon": horizon, "outcomes": outcome}
    is_short = bool(groups or rule_columns or costs)
    chosen = ggq.PaperFeatures() if features == "paper" else features
    method = ggq.GGQ(
        gamma,
        features=chosen,
        solver=solver,
        covariance=covariance,
        seed=seed,
        simulator="auto" if simulator is None else simulator,
    )
    with common.connected(scheduler) as client, warnings.catch_warnings():
        # The summary holds them.
        warnings.simplefilter("ignore", FitWarning)
        data = read_table(table, reading, client)
        if is_short or policies or outcome:
            # A wrong name should not cost a fit.
            from offline_ggq.report.request import request_of

            request_of(data._cohort.schema, **short, **asked, seed=seed, jobs=jobs)
        result = method.fit(data, jobs=jobs, client=client)
        rule = result.simplify(**short) if is_short and result.converged else result
    if out and result.converged:
        rule.save(out)
    if (report or export) and result.converged:
        made = result.report(report, seed=seed, jobs=jobs, **short, **asked)
        if export:
            made.export(export)
    if as_json:
        common.echo_json(
            _document(result) | ({"short_rule": repr(rule).splitlines()} if is_short else {})
        )
    else:
        click.echo(rule.summary(full=full))
    if not result.converged:
        raise FailedFit("the fit did not converge, so nothing was saved")
    for what, path in (("model", out), ("report", report), ("tables and figures", export)):
        if path:
            click.echo(f"Saved the {what} to {path}.", err=as_json)


def _check_outputs(
    out: Path | None, report: Path | None, export: Path | None, inputs: list[Path]
) -> None:
    check_output(out, *inputs)
    check_output(report, *inputs, *filter(None, [out]))
    if report:
        checked_page(report)
    if export:
        folder, others = checked_folder(export), [*inputs, *filter(None, [out])]
        if any(folder in (x.resolve(), x.resolve().parent) and x.suffix != ".json" for x in others):
            raise InputError(
                f"{export} holds an input, which could be replaced; choose another folder"
            )


def _document(result: "ggq.GGQResult") -> dict[str, Any]:
    record = result._fitted.record
    return {
        "kind": result.kind,
        "gamma": result.gamma,
        "converged": result.converged,
        "iterations": result.iterations,
        "objective": result.objective,
        "patients": record.patients,
        "state": result.state_names,
        "actions": result.action_labels,
        "features": record.features,
        "rows": record.accounting,
        "notes": record.notes,
        "warnings": result.warnings,
        "cautions": result.cautions,
        "parameters": result.conf_int().reset_index(names="name").to_dict("records"),
    }
