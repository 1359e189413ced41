"""The subcommands that judge rules: `evaluate` and `compare`."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import offline_ggq as ggq
from offline_ggq.base.errors import AssumptionWarning, FitWarning, InputError, checked_gamma
from offline_ggq.cli import common, studies
from offline_ggq.cli.common import OUTPUT_FILE, check_output, given, repeatable, taken
from offline_ggq.cli.reading import read_like, read_table, reading_options

_OF_SINGLE_PATIENTS = ("working", "gain_influence")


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
    document = {
        k: asdict(v) if isinstance(v, ggq.Estimate) else v
        for k, v in vars(value).items()
        if k not in _OF_SINGLE_PATIENTS
    }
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
    document |= {
        k: x.to_dict("records") for k, x in (tables | {"observed": result.observed}).items()
    }
    click.echo(common.json_text(document) if as_json else repr(result))
    for path in outputs:
        click.echo(f"Saved {path}.", err=as_json)
