"""The subcommands that learn, apply and judge rules: `fit`, `recommend`, `evaluate`, `compare`."""

import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, checked_gamma
from offline_ggq.base.files import checked_folder, checked_page
from offline_ggq.cli import common, studies
from offline_ggq.cli.common import choice, count, given, option, output, repeatable, taken
from offline_ggq.cli.reading import dialect_options, read_like, read_table, reading_options

Options = dict[str, Any]


def _costs(texts: tuple[str, ...]) -> dict[str, float]:
    costs = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        if not name or (cost := common.number_in(number)) is None:
            raise click.BadParameter(f"write it as ACTION=NUMBER; got {text!r}")
        costs[name.strip()] = cost
    return costs


@common.command
@click.argument("table", type=common.INPUT_TABLE)
@reading_options(required=True)
@option("--gamma", "The discount for each step, from 0 to 1.", type=float, required=True)
@option("--features", "auto, smooth, trees, tabular, paper, or a formula.", default="auto")
@choice("--solver=exact|stochastic", default="exact")
@choice("--covariance=corrected|plain|bootstrap", default="corrected")
@option(
    "--simulator/--no-simulator",
    "Let a learned simulator propose Q.  [default: if held-out patients show that it helps]",
    default=None,
)
@output("--out", "Save the model here, as JSON.")
@output("--report", "Write the report here, as HTML.")
@common.folder(
    "--export", "Write the report's tables as CSV, and its figures as SVG, in this folder."
)
@count("--groups", "Print and save a short rule with at most this many groups.")
@repeatable("--rule-columns", "The state columns that the short rule may ask about, with commas.")
@repeatable(
    "--cost costs",
    "What the short rule charges for an action, or for a treatment column. Repeatable.",
    _costs,
    metavar="ACTION=NUMBER",
)
@common.strategy_option
@count("--horizon", "The steps of the report's curves.")
@repeatable(
    "--outcome outcomes", "State columns whose means get curves in the report, with commas."
)
@option("--full", "Print the whole summary, however long.", is_flag=True)
@common.run_options
def fit(table: Path, full: bool, scheduler: str | None, as_json: bool, **options: Any) -> None:
    r"""Fit GGQ to a visit TABLE, or a folder of Parquet parts, and print its summary.

    Examples:
      offline-ggq fit visits.csv --id patient --time visit --action action \
        --reward reward --state nat,a1c --terminal died --gamma 0.6 --out model.json
      offline-ggq fit export.xlsx --id mrn --time date --action dose --state sbp,age \
        --reward 'next(sbp) < 140' --missing carry --gamma 0.8 --report report.html
    """
    checked_gamma(options["gamma"])
    policies, models = common.strategies_in(options.pop("strategies"))
    out, report, export = taken(options, "out", "report", "export").values()
    common.check_outputs([table, *models], out, report)
    if report:
        checked_page(report)
    if export:
        _check_export(export, [table, *models, *filter(None, [out])])
    curves: Options = taken(options, "horizon", "outcomes") | {"strategies": policies}
    if any(curves.values()) and not (report or export):
        raise InputError("--strategy, --horizon and --outcome need --report or --export")
    short = taken(options, "groups", "costs") | {"columns": options.pop("rule_columns")}
    is_short, running = any(short.values()), taken(options, "seed", "jobs")
    settings = taken(options, "gamma", "features", "solver", "covariance", "simulator")
    if settings["features"] == "paper":
        settings["features"] = ggq.PaperFeatures()
    method = ggq.GGQ(**given(settings), seed=running["seed"])
    with common.connected(scheduler) as client, warnings.catch_warnings():
        # The summary holds them.
        warnings.simplefilter("ignore", ggq.FitWarning)
        data = read_table(table, options, client)
        if is_short or policies or curves["outcomes"]:
            # A wrong name should not cost a fit. Any groups and folds will do for this check.
            from offline_ggq.data.transitions import cohort_of
            from offline_ggq.report.request import Request

            limits: Options = short | {"groups": 1, "folds": 2}
            Request(cohort_of(data).schema, **limits, **curves, **running)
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


def _check_export(export: Path, paths: list[Path]) -> None:
    folder = checked_folder(export)
    if any(folder in (x.resolve(), x.resolve().parent) and x.suffix != ".json" for x in paths):
        raise InputError(f"{export} holds an input, which could be replaced; choose another folder")


def _document(result: "ggq.GGQResult") -> dict[str, Any]:
    """What `fit --json` prints."""
    record = result._fitted.record
    document = _attributes(result, "kind", "gamma", "converged", "iterations", "objective")
    document |= {"patients": record.patients, "state": result.state_names}
    document |= {"actions": result.action_labels, "features": record.features}
    document |= {"rows": record.accounting, "notes": record.notes}
    document |= _attributes(result, "warnings", "cautions")
    return document | {"parameters": result.conf_int().reset_index(names="name")}


def _attributes(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _all_but(result: Any, *names: str) -> dict[str, Any]:
    """The public attributes of a result, without some."""
    return {k: x for k, x in vars(result).items() if k not in names and not k.startswith("_")}


@common.command
@click.argument("model", type=common.INPUT_FILE)
@click.argument("table", type=common.INPUT_FILE)
@option("--skip-missing", "Give a row with a blank state no action.", is_flag=True)
@option("--fallback", "Keep to logged practice unless the gain is clear.", is_flag=True)
@dialect_options
@output("--out", "A CSV, xlsx or Parquet file.  [default: print CSV]")
@common.json_option
def recommend(model: Path, table: Path, out: Path | None, as_json: bool, **options: Any) -> None:
    """Add a saved MODEL's recommended action, margin and verdict to each row of a TABLE.

    Example: offline-ggq recommend model.json patients.csv --out advice.xlsx
    """
    with common.starting_up():
        import pandas as pd

        from offline_ggq.tables.columns import positions_of
        from offline_ggq.tables.opening import Dialect, open_table
        from offline_ggq.tables.writing import checked_table_path, csv_text, write_table

        common.check_outputs([model, table], out)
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
        chosen = positions_of(advice["recommended_action"].tolist(), schema.actions)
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
    return option(
        "--cross-fit/--no-cross-fit",
        f"Learn {rule} again for each fold; needed if any of these patients taught it.  "
        "[default: if TABLE is the one that was fitted]",
        default=None,
    )


@common.command
@click.argument("model", type=common.INPUT_FILE)
@click.argument("table", type=common.INPUT_TABLE, required=False)
@option("--gamma", "The discount.  [default: the model's]", type=float)
@option("--diagnose", "Also check the assumptions on the TABLE.", is_flag=True)
@choice(
    "--method=doubly robust|linear|paths",
    "How the value is weighted; paths needs no Markov state.  [default: doubly robust]",
)
@option(
    "--start",
    "Average over the first visits, all visits, or a file of states.  [default: first]",
    metavar="first|all|FILE",
)
@option("--sensitivity", "Also bound the gain under hidden confounding.", is_flag=True)
@repeatable("--strength strengths", "A strength of confounding. Repeatable.", tuple, type=float)
@_cross_fit_option("the rule")
@option(
    "--min-propensity",
    "Raise smaller chances to this, for the value.  [default: 0.005, if they are estimated]",
    type=float,
)
@studies.environment_options
@studies.episodes_option
@common.seed_option
@common.json_option
@reading_options(required=False)
def evaluate(model: Path, table: Path | None, seed: int, as_json: bool, **options: Any) -> None:
    """Score a saved MODEL against the practice logged in a TABLE, or else in an environment.

    The TABLE is read as the fitted one was, except where an option says otherwise.

    Examples:
      offline-ggq evaluate model.json visits.csv --diagnose
      offline-ggq evaluate model.json --env DiabetesSideEffects-v0
    """
    fit, gamma = common.load_rule(model), options.pop("gamma")
    gamma = fit.gamma if gamma is None else checked_gamma(gamma)
    environment = taken(options, "env_id", "settings", "episodes")
    source = click.get_current_context().get_parameter_source
    if table is None:
        if any(taken(options, "start", "diagnose", "sensitivity").values()) or given(options):
            raise InputError("those options need a TABLE")
        from offline_ggq.studies.references import score_policies

        env_id, settings, episodes = environment.values()
        env = studies.make_environment(env_id, settings)
        printed, scores = score_policies(env, {"model": fit}, gamma, episodes=episodes, seed=seed)
        text = f"{env_id}, discount {gamma:g}\n{printed}"
        document = {"env": env_id, "gamma": gamma, "policies": scores}
    elif any(source(name) is click.core.ParameterSource.COMMANDLINE for name in environment):
        raise InputError("give a TABLE or an environment, not both")
    else:
        text, document = _scores(table, fit, gamma, seed, options)
    click.echo(common.json_text(document) if as_json else text)


def _scores(table: Path, fit: Any, gamma: float, seed: int, options: Options) -> tuple[str, Any]:
    """The scores on a table, as text and as a document for JSON."""
    diagnose, bounds, strengths = taken(options, "diagnose", "sensitivity", "strengths").values()
    weighting = given(taken(options, "method", "min_propensity"))
    settings: dict[str, Any] = taken(options, "start", "cross_fit") | {"seed": seed}
    data = read_like(table, fit, options)
    if isinstance(data, ggq.VisitParts):
        is_fitted_table = data.accounting(fit.gamma).to_dict() == fit._fitted.record.accounting
        if is_fitted_table and settings["cross_fit"] is None:
            settings["cross_fit"] = True
        enrolled, data = data.enrolled, data.sample()
        if data.enrolled < enrolled:
            click.echo(f"A sample of {data.enrolled:,} patients is used.", err=True)
    # The result holds the cautions.
    with warnings.catch_warnings(action="ignore", category=ggq.AssumptionWarning):
        value = ggq.off_policy_value(data, fit, gamma, **weighting, **settings)
    checks: Any = ggq.diagnose(fit, data, seed=seed) if diagnose else {}
    # Each cause is printed once: among the checks if they are shown, and otherwise with the value.
    told = {name for name, check in checks.items() if check.caution}
    text = repr(replace(value, cautions={k: x for k, x in value.cautions.items() if k not in told}))
    # Nothing that describes single patients is printed.
    shown = _all_but(value, "working", "gain_influence")
    document = {k: asdict(x) if isinstance(x, ggq.Estimate) else x for k, x in shown.items()}
    document |= _attributes(value.working, "nuisance_loss", "truncated")
    document["table"] = value.table.reset_index(names=["method", "of"])
    if bounds or strengths:
        result = ggq.sensitivity(data, fit, gamma, **given(settings | {"strengths": strengths}))
        text += f"\n\n{replace(result, cautions={})!r}"
        findings = _attributes(result, "tipping_point", "measured", "dropout")
        document["sensitivity"] = {"table": result.table.reset_index(), **findings}
    if diagnose:
        text += f"\n\n{checks!r}"
        document["diagnostics"] = {name: _all_but(x, "table") for name, x in checks.items()}
    return text, document


@common.command
@click.argument("table", type=common.INPUT_TABLE)
@reading_options(required=True)
@common.strategy_option
@count("--horizon", "The number of steps.", required=True)
@repeatable("--outcome outcomes", "State columns whose means are wanted, with commas.")
@choice("--method=g-formula|doubly robust", default="g-formula")
@option("--resamples", "For the g-formula's intervals; 0 for none.", default=50)
@_cross_fit_option("each model's rule")
@output("--out", "Write the curves here, as a table.")
@output("--contrasts", "Write the differences and ratios here.")
@output("--plot", "Draw the curves here: .png, .pdf or .svg.")
@common.seed_option
@common.json_option
def compare(table: Path, strategies: tuple[str, ...], as_json: bool, **options: Any) -> None:
    r"""Give risk curves and mean outcomes under some strategies, beside the practice in a TABLE.

    Example:
      offline-ggq compare visits.csv --id patient --time visit --action action \
        --reward reward --state nat,a1c --terminal died --horizon 8 --outcome a1c \
        --strategy never=continue --strategy learned=model.json \
        --strategy "guideline='augment' if a1c > 7.5 else 'continue'" --plot curves.png
    """
    from offline_ggq.report.figures import checked_figure_path, save_figure
    from offline_ggq.tables.writing import checked_table_path, write_table

    policies, models = common.strategies_in(strategies)
    out, contrasts, plot = taken(options, "out", "contrasts", "plot").values()
    outputs = [x for x in (out, contrasts, plot) if x is not None]
    common.check_outputs([table, *models], *outputs)
    for path in outputs:
        (checked_figure_path if path is plot else checked_table_path)(path)
    settings = taken(options, "horizon", "outcomes", "method", "resamples", "cross_fit", "seed")
    data = read_table(table, options)
    if isinstance(data, ggq.VisitParts):
        data = data.sample()
        click.echo(f"A sample of {data.enrolled:,} patients is used.", err=True)
    # The result holds the cautions.
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        result = ggq.compare_strategies(data, policies, **given(settings))
    document = _all_but(result) | {"contrasts": result.contrasts()}
    for name, target in (("table", out), ("contrasts", contrasts)):
        if target:
            write_table(document[name], target)
    if plot:
        save_figure(result.plot(), plot)
    click.echo(common.json_text(document) if as_json else repr(result))
    for path in outputs:
        click.echo(f"Saved {path}.", err=as_json)
