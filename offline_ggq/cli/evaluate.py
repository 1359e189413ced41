"""`offline-ggq evaluate`."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import offline_ggq as ggq
from offline_ggq.base.errors import AssumptionWarning, InputError, checked_gamma
from offline_ggq.cli import common, simulation
from offline_ggq.cli.reading import given, reading_options, reshaped

_FOR_ENVIRONMENTS = ("env_id", "settings", "episodes")
_OF_SINGLE_PATIENTS = ("working", "gain_influence")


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
@click.option(
    "--sensitivity", "bounds", is_flag=True, help="Also bound the gain under hidden confounding."
)
@click.option(
    "--strength",
    "strengths",
    type=float,
    multiple=True,
    help="A strength of confounding. Repeatable.",
)
@click.option(
    "--cross-fit/--no-cross-fit",
    default=None,
    help="Learn the rule again for each fold; needed if any of these patients taught it.  "
    "[default: if TABLE is the one that was fitted]",
)
@click.option(
    "--min-propensity",
    type=float,
    help="Raise smaller chances to this, for the value.  [default: 0.005, if they are estimated]",
)
@simulation.env_option
@simulation.set_option
@simulation.episodes_option
@common.seed_option
@common.json_option
@reading_options(required=False)
def evaluate(
    model: Path,
    table: Path | None,
    gamma: float | None,
    diagnose: bool,
    method: Any,
    start: str | None,
    bounds: bool,
    strengths: tuple[float, ...],
    cross_fit: bool | None,
    min_propensity: float | None,
    env_id: str,
    settings: tuple[str, ...],
    episodes: int,
    seed: int,
    as_json: bool,
    **reading: Any,
) -> None:
    """Score a saved MODEL against the practice logged in a TABLE, or else in an environment.

    The TABLE is read as the fitted one was, except where an option says otherwise.
    """
    fit = common.load_rule(model)
    gamma = fit.gamma if gamma is None else checked_gamma(gamma)
    if table is None:
        is_set = cross_fit is not None or min_propensity is not None
        if diagnose or method or start or bounds or strengths or is_set or given(reading):
            raise InputError("those options need a TABLE")
        from offline_ggq.studies.scores import score_policies, scores_text

        env = simulation.make_environment(env_id, settings)
        scores = score_policies(env, {"model": fit}, gamma, episodes=episodes, seed=seed)
        text = f"{env_id}, discount {gamma:g}\n{scores_text(scores)}"
        document = {"env": env_id, "gamma": gamma, "policies": scores.to_dict("index")}
    else:
        source = click.get_current_context().get_parameter_source
        if any(source(name) is ParameterSource.COMMANDLINE for name in _FOR_ENVIRONMENTS):
            raise InputError("give a TABLE or an environment, not both")
        data = _read(table, fit, given(reading))
        if isinstance(data, ggq.VisitParts):
            own = data.accounting(fit.gamma).to_dict() == fit._fitted.record.accounting
            data, cross_fit = data.sample(), (own or None) if cross_fit is None else cross_fit
        # The result holds the cautions.
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            value = ggq.off_policy_value(
                data,
                fit,
                gamma,
                method=method or "doubly robust",
                start=start,
                cross_fit=cross_fit,
                seed=seed,
                min_propensity=min_propensity,
            )
        text = repr(value)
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
            options: dict[str, Any] = {"strengths": strengths} if strengths else {}
            result = ggq.sensitivity(
                data, fit, gamma, start=start, cross_fit=cross_fit, seed=seed, **options
            )
            text += f"\n\n{result!r}"
            document["sensitivity"] = {
                "table": result.table.reset_index().to_dict("records"),
                "tipping_point": result.tipping_point,
                "measured": result.measured.to_dict(),
                "dropout": result.dropout.to_dict(),
            }
        if diagnose:
            checks = ggq.diagnose(fit, data, seed=seed)
            text += f"\n\n{checks!r}"
            document["diagnostics"] = {
                name: {k: v for k, v in vars(check).items() if k != "table"}
                for name, check in checks.items()
            }
    if as_json:
        common.echo_json(document)
    else:
        click.echo(text)


def _read(table: Path, fit: Any, options: dict[str, Any]) -> Any:
    from offline_ggq.reading.reader import read_as, reading_like
    from offline_ggq.tables.opening import Dialect

    source = reshaped(table, options)
    dialect = Dialect(**{name: options.pop(name, None) for name in vars(Dialect())})
    return read_as(source, reading_like(fit._fitted.schema, options), dialect)
