"""The subcommands that learn, apply and judge rules: `fit`, `recommend`, `evaluate`, `compare`."""

import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import offline_ggq as ggq
from offline_ggq.base.errors import AssumptionWarning, FitWarning, InputError, checked_gamma
from offline_ggq.base.files import checked_folder, checked_page
from offline_ggq.cli import common, studies
from offline_ggq.cli.common import OUTPUT_FILE, check_output, choice, given, repeatable, taken
from offline_ggq.cli.reading import dialect_options, read_like, read_table, reading_options

_OF_SINGLE_PATIENTS = ("working", "gain_influence")


def _costs(texts: tuple[str, ...]) -> dict[str, float]:
    costs = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        if not name or (cost := common.number_in(number)) is None:
            raise click.BadParameter(f"write it as ACTION=NUMBER; got {text!r}")
        costs[name.strip()] = cost
    return costs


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
@choice("--solver", "exact stochastic", default="exact")
@choice("--covariance", "corrected plain bootstrap", default="corrected")
@click.option(
    "--simulator/--no-simulator",
    default=None,
    help="Let a learned simulator propose Q.  [default: if held-out patients show that it helps]",
)
@click.option("--out", type=OUTPUT_FILE, help="Save the model here, as JSON.")
@click.option("--report", type=OUTPUT_FILE, help="Write the report here, as HTML.")
@click.option(
    "--export",
    type=common.OUTPUT_FOLDER,
    help="Write the report's tables as CSV, and its figures as SVG, in this folder.",
)
@click.option(
    "--groups",
    type=click.IntRange(1),
    help="Print and save a short rule with at most this many groups.",
)
@repeatable("--rule-columns", "The state columns that the short rule may ask about, with commas.")
@repeatable(
    "--cost",
    "What the short rule charges for an action, or for a treatment column. Repeatable.",
    _costs,
    metavar="ACTION=NUMBER",
)
@common.strategy_option
@click.option("--horizon", type=click.IntRange(1), help="The steps of the report's curves.")
@repeatable("--outcome", "State columns whose means get curves in the report, with commas.")
@click.option("--full", is_flag=True, help="Print the whole summary, however long.")
@common.run_options
def fit(table: Path, full: bool, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Fit GGQ to a visit TABLE, or a folder of Parquet parts, and print its summary."""
    checked_gamma(options["gamma"])
    policies, models = common.strategies_in(options.pop("strategies"))
    out, report, export = taken(options, "out", "report", "export").values()
    _check_outputs(out, report, export, [table, *models])
    curves = taken(options, "horizon", outcomes="outcome")
    curves["strategies"] = policies
    if any(curves.values()) and not (report or export):
        raise InputError("--strategy, --horizon and --outcome need --report or --export")
    short = taken(options, "groups", columns="rule_columns", costs="cost")
    is_short, running = any(short.values()), taken(options, "seed", "jobs")
    settings = taken(options, "gamma", "features", "solver", "covariance", "simulator")
    if settings["features"] == "paper":
        settings["features"] = ggq.PaperFeatures()
    method = ggq.GGQ(**given(settings), seed=running["seed"])
    with common.connected(scheduler) as client, warnings.catch_warnings():
        # The summary holds them.
        warnings.simplefilter("ignore", FitWarning)
        data = read_table(table, options, client)
        if is_short or policies or curves["outcomes"]:
            # A wrong name should not cost a fit. Any groups and folds will do for this check.
            from offline_ggq.report.request import Request

            limits: dict[str, Any] = short | {"groups": 1, "folds": 2}
            Request(data._cohort.schema, **limits, **curves, **running)
        result = method.fit(data, jobs=running["jobs"], client=client)
        rule = result.simplify(**given(short)) if is_short and result.converged else result
    if out and result.converged:
        rule.save(out)
    if (report or export) and result.converged:
        made = result.report(report, **given(short), **curves, **running)
        if export:
            made.export(export)
    lines = {"short_rule": repr(rule).splitlines()} if is_short else {}
    click.echo(common.json_text(_document(result) | lines) if as_json else rule.summary(full=full))
    if not result.converged:
        raise common.FailedFit("the fit did not converge, so nothing was saved")
    for what, path in (("model", out), ("report", report), ("tables and figures", export)):
        if path:
            click.echo(f"Saved the {what} to {path}.", err=as_json)


def _check_outputs(
    out: Path | None, report: Path | None, export: Path | None, inputs: list[Path]
) -> None:
    check_output(out, *inputs)
    others = [*inputs, *filter(None, [out])]
    check_output(report, *others)
    if report:
        checked_page(report)
    if export:
        folder = checked_folder(export)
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


@click.command(epilog="Example: offline-ggq recommend model.json patients.csv --out advice.xlsx")
@click.argument("model", type=common.INPUT_FILE)
@click.argument("table", type=common.INPUT_FILE)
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


def _cross_fit_option(rule: str) -> common.Decorator:
    return click.option(
        "--cross-fit/--no-cross-fit",
        default=None,
        help=f"Learn {rule} again for each fold; needed if any of these patients taught it.  "
        "[default: if TABLE is the one that was fitted]",
    )


@click.command(
    epilog="""\b
Examples:
  offline-ggq evaluate model.json visits.csv --diagnose
  offline-ggq evaluate model.json --env DiabetesSideEffects-v0"""
)
@click.argument("model", type=common.INPUT_FILE)
@click.argument("table", type=common.INPUT_TABLE, required=False)
@click.option("--gamma", type=float, help="The discount.  [default: the model's]")
@click.option("--diagnose", is_flag=True, help="Also check the assumptions on the TABLE.")
@click.option(
    "--method",
    type=click.Choice(["doubly robust", "linear", "paths"]),
    help="How the value is weighted; paths needs no Markov state.  [default: doubly robust]",
)
@click.option(
    "--start",
    help="Average over the first visits, all visits, or a file of states.  [default: first]",
    metavar="first|all|FILE",
)
@click.option("--sensitivity", is_flag=True, help="Also bound the gain under hidden confounding.")
@click.option(
    "--strength", type=float, multiple=True, help="A strength of confounding. Repeatable."
)
@_cross_fit_option("the rule")
@click.option(
    "--min-propensity",
    type=float,
    help="Raise smaller chances to this, for the value.  [default: 0.005, if they are estimated]",
)
@studies.environment_options
@studies.episodes_option
@common.seed_option
@common.json_option
@reading_options(required=False)
def evaluate(
    model: Path, table: Path | None, gamma: float | None, seed: int, as_json: bool, **options: Any
) -> None:
    """Score a saved MODEL against the practice logged in a TABLE, or else in an environment.

    The TABLE is read as the fitted one was, except where an option says otherwise.
    """
    fit = common.load_rule(model)
    gamma = fit.gamma if gamma is None else checked_gamma(gamma)
    environment = taken(options, "env_id", "settings", "episodes")
    extras = taken(options, "start", "diagnose", "sensitivity", "strength")
    source = click.get_current_context().get_parameter_source
    if table is None:
        if any(extras.values()) or given(options):
            raise InputError("those options need a TABLE")
        from offline_ggq.studies.scores import score_policies, scores_text

        env_id, settings, episodes = environment.values()
        env = studies.make_environment(env_id, settings)
        scores = score_policies(env, {"model": fit}, gamma, episodes=episodes, seed=seed)
        text = f"{env_id}, discount {gamma:g}\n{scores_text(scores)}"
        document = {"env": env_id, "gamma": gamma, "policies": scores.to_dict("index")}
    elif any(source(name) is ParameterSource.COMMANDLINE for name in environment):
        raise InputError("give a TABLE or an environment, not both")
    else:
        text, document = _scores_on_table(table, fit, gamma, seed, options | extras)
    click.echo(common.json_text(document) if as_json else text)


def _scores_on_table(
    table: Path, fit: Any, gamma: float, seed: int, options: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """As text, and as a document for JSON."""
    diagnose, bounds, strengths = taken(options, "diagnose", "sensitivity", "strength").values()
    weighting = given(taken(options, "method", "min_propensity"))
    settings: dict[str, Any] = taken(options, "start", "cross_fit") | {"seed": seed}
    data = read_like(table, fit, options)
    if isinstance(data, ggq.VisitParts):
        is_fitted_table = data.accounting(fit.gamma).to_dict() == fit._fitted.record.accounting
        if is_fitted_table and settings["cross_fit"] is None:
            settings["cross_fit"] = True
        data = data.sample()
    # The result holds the cautions.
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        value = ggq.off_policy_value(data, fit, gamma, **weighting, **settings)
    checks: Any = ggq.diagnose(fit, data, seed=seed) if diagnose else {}
    # Each cause is printed once: among the checks if they are shown, and otherwise with the value.
    told = {name for name, check in checks.items() if check.caution}
    text = repr(replace(value, cautions={k: x for k, x in value.cautions.items() if k not in told}))
    shown = {k: x for k, x in vars(value).items() if k not in _OF_SINGLE_PATIENTS}
    document = {k: asdict(x) if isinstance(x, ggq.Estimate) else x for k, x in shown.items()}
    assert value.working is not None
    document["nuisance_loss"] = value.working.nuisance_loss.to_dict()
    document["truncated"] = value.working.truncated
    document["table"] = value.table.reset_index(names=["method", "of"]).to_dict("records")
    if bounds or strengths:
        settings |= {"strengths": strengths} if strengths else {}
        result = ggq.sensitivity(data, fit, gamma, **settings)
        text += f"\n\n{replace(result, cautions={})!r}"
        document["sensitivity"] = {
            "table": result.table.reset_index().to_dict("records"),
            "tipping_point": result.tipping_point,
            "measured": result.measured.to_dict(),
            "dropout": result.dropout.to_dict(),
        }
    if diagnose:
        text += f"\n\n{checks!r}"
        document["diagnostics"] = {
            name: {k: v for k, v in vars(check).items() if k != "table"}
            for name, check in checks.items()
        }
    return text, document


@click.command(
    epilog="""\b
Example:
  offline-ggq compare visits.csv --id patient --time visit --action action \\
    --reward reward --state nat,a1c --terminal died --horizon 8 --outcome a1c \\
    --strategy never=continue --strategy learned=model.json \\
    --strategy "guideline='augment' if a1c > 7.5 else 'continue'" --plot curves.png"""
)
@click.argument("table", type=common.INPUT_TABLE)
@reading_options(required=True)
@common.strategy_option
@click.option("--horizon", type=click.IntRange(1), required=True, help="The number of steps.")
@repeatable("--outcome", "State columns whose means are wanted, with commas.")
@click.option("--method", type=click.Choice(["g-formula", "doubly robust"]), default="g-formula")
@click.option("--resamples", default=50, help="For the g-formula's intervals; 0 for none.")
@_cross_fit_option("each model's rule")
@click.option("--out", type=OUTPUT_FILE, help="Write the curves here, as a table.")
@click.option("--contrasts", type=OUTPUT_FILE, help="Write the differences and ratios here.")
@click.option("--plot", type=OUTPUT_FILE, help="Draw the curves here: .png, .pdf or .svg.")
@common.seed_option
@common.json_option
def compare(table: Path, strategies: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Give risk curves and mean outcomes under some strategies, beside the practice in a TABLE."""
    from offline_ggq.report.figures import checked_figure_path, save_figure
    from offline_ggq.tables.writing import checked_table_path, write_table

    policies, models = common.strategies_in(strategies)
    out, contrasts, plot = taken(options, "out", "contrasts", "plot").values()
    outputs = [x for x in (out, contrasts, plot) if x is not None]
    for number, path in enumerate(outputs):
        check_output(path, table, *models, *outputs[:number])
        (checked_figure_path if path is plot else checked_table_path)(path)
    settings = taken(options, "horizon", "method", "resamples", "cross_fit", "seed")
    outcomes = options.pop("outcome") or ()
    data = read_table(table, options)
    if isinstance(data, ggq.VisitParts):
        data = data.sample()
        click.echo(f"A sample of {data.enrolled:,} patients is used.", err=True)
    # The result holds the cautions.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = ggq.compare_strategies(data, policies, outcomes=outcomes, **settings)
    tables = {"table": result.table, "contrasts": result.contrasts()}
    for target, frame in zip((out, contrasts), tables.values(), strict=True):
        if target:
            write_table(frame, target)
    if plot:
        save_figure(result.plot(), plot)
    document = {name: x for name, x in vars(result).items() if not name.startswith("_")}
    tables["observed"] = result.observed
    document |= {name: frame.to_dict("records") for name, frame in tables.items()}
    click.echo(common.json_text(document) if as_json else repr(result))
    for path in outputs:
        click.echo(f"Saved {path}.", err=as_json)
