"""`offline-ggq fit`."""

import warnings
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import FitWarning, checked_gamma
from offline_ggq.base.facade import inner_of
from offline_ggq.cli import common
from offline_ggq.cli.common import OUTPUT_FILE, FailedFit, check_output
from offline_ggq.cli.reading import read_table, reading_options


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
    "--groups",
    type=click.IntRange(1),
    help="Print and save a short rule with at most this many groups.",
)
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
    groups: int | None,
    seed: int,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Fit GGQ to a visit TABLE, or a folder of Parquet parts, and print its summary."""
    checked_gamma(gamma)
    check_output(out, table)
    check_output(report, table, *filter(None, [out]))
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
        result = method.fit(data, jobs=jobs, client=client)
    rule = result.simplify(groups) if groups and result.converged else result
    if out and result.converged:
        rule.save(out)
    if report and result.converged:
        result.report(report, seed=seed)
    if as_json:
        common.echo_json(
            _document(result) | ({"short_rule": repr(rule).splitlines()} if groups else {})
        )
    else:
        click.echo(rule.summary())
    if not result.converged:
        raise FailedFit("the fit did not converge, so nothing was saved")
    for what, path in (("model", out), ("report", report)):
        if path:
            click.echo(f"Saved the {what} to {path}.", err=as_json)


def _document(result: "ggq.GGQResult") -> dict[str, Any]:
    record = inner_of(result).record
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
