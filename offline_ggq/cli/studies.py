"""The subcommands that run an environment: the demo, a simulated table and the long studies."""

import json
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, checked_gamma
from offline_ggq.cli import common
from offline_ggq.cli.common import OUTPUT_FILE, seed_option

environment_options = common.together(
    click.option(
        "--env", "env_id", default="Diabetes-v0", help="A registered Gymnasium environment."
    ),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="An argument of the environment, such as history=true or noise=0.3. Repeatable.",
    ),
)
_patients_option = click.option(
    "--patients", type=click.IntRange(1), default=2000, help="Patients to enrol."
)
episodes_option = click.option(
    "--episodes",
    type=click.IntRange(2),
    default=50_000,
    help="Episodes for each Monte Carlo value.",
)
_study_options = common.together(
    click.option(
        "--out",
        type=common.OUTPUT_FOLDER,
        required=True,
        help="A folder for results and checkpoints. The same command again resumes.",
    ),
    click.option("--quick", is_flag=True, help="A small run, to see that all works."),
)


@click.command(epilog="Example: offline-ggq demo --patients 5000 --out rules.png")
@_patients_option
@click.option("--gamma", default=0.6, help="The discount for each visit, in [0, 1).")
@episodes_option
@seed_option
@click.option("--out", type=OUTPUT_FILE, default="demo.png", help="Where the figure goes.")
def demo(patients: int, gamma: float, episodes: int, seed: int, out: Path) -> None:
    """Learn a diabetes rule, and check it against the exact optimum."""
    from offline_ggq.report.figures import checked_figure_path, save_figure
    from offline_ggq.studies.demo import draw, run_trial
    from offline_ggq.studies.paper import SCENARIOS

    checked_gamma(gamma)
    checked_figure_path(out)
    click.echo(
        f"Logging {patients:,} patients under usual care, and fitting at discount {gamma:g}."
    )
    rules = {}
    for name in SCENARIOS:
        text, rules[name] = run_trial(name, gamma, patients, episodes, seed)
        click.echo(f"\n{text}")
    save_figure(draw(rules), out)
    click.echo(
        "\nValues are discounted rewards from enrolment. Regret is the loss against the optimum\n"
        f"at visits that have a choice: lower is better. The rules are drawn in {out}."
    )


@click.command(epilog="Example: offline-ggq simulate --patients 2000 --out visits.csv")
@environment_options
@_patients_option
@common.choice(
    "--policy",
    "usual-care augment-when-free continue-when-free random",
    "The logging policy.  [default: usual-care where there is one, else random]",
)
@click.option(
    "--burn-in",
    type=click.IntRange(0),
    help="Steps to drop.  [default: 4 for the paper's model, else 0]",
)
@click.option("--max-steps", type=click.IntRange(1), help="End follow-up after this many steps.")
@seed_option
@click.option("--out", type=OUTPUT_FILE, required=True, help="A CSV, xlsx or Parquet file.")
def simulate(
    env_id: str, settings: tuple[str, ...], policy: str | None, out: Path, **options: Any
) -> None:
    """Write a visit table of simulated patients."""
    from diabetes_env import DiabetesEnv, SepsisEnv
    from diabetes_env.parameters import BURN_IN
    from offline_ggq.studies.scores import reference_rules
    from offline_ggq.tables.writing import checked_table_path, write_table

    checked_table_path(out)
    env = make_environment(env_id, settings)
    rules = reference_rules(env)
    policy = policy or ("usual-care" if rules else "random")
    if policy != "random" and policy.replace("-", " ") not in rules:
        raise InputError(f"--policy {policy} needs an environment that has that rule")
    if options["burn_in"] is None:
        options["burn_in"] = BURN_IN if isinstance(env.unwrapped, DiabetesEnv) else 0
    data = ggq.collect(env, rules.get(policy.replace("-", " ")), **options)
    # In sepsis a discharge is an end too.
    ends_by_death = rules and not isinstance(env.unwrapped, SepsisEnv)
    table = data.to_visits().rename(columns={"terminal": "died"} if ends_by_death else {})
    write_table(table, out)
    click.echo(f"Wrote {len(table):,} visits ({len(data):,} transitions) to {out}.")


def make_environment(env_id: str, settings: tuple[str, ...]) -> Any:
    """A registered environment, with the arguments of `--set`."""
    import gymnasium

    import diabetes_env  # noqa: F401

    arguments = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE; got {setting!r}")
        try:
            arguments[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            arguments[name] = text
    try:
        return gymnasium.make(env_id, **arguments)
    except (gymnasium.error.Error, ImportError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot make {env_id}: {error}") from error


@click.command(epilog="Example: offline-ggq benchmark --quick --out benchmark")
@_study_options
@click.option("--method", "methods", multiple=True, help="Run only this method. Repeatable.")
@click.option(
    "--scenario",
    "scenarios",
    multiple=True,
    help='Run only this problem: paper, "side effects", choice or sepsis. Repeatable.',
)
@click.option(
    "--size", "sizes", multiple=True, type=int, help="The patients in a cohort. Repeatable."
)
@click.option("--seeds", type=int, help="The cohorts for each setting.  [default: 50]")
@common.run_options
def benchmark(out: Path, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Compare GGQ's exact regret with that of offline and online baselines."""
    from offline_ggq.studies import standings

    options["methods"] = options["methods"] or None
    with common.connected(scheduler) as client:
        runs = ggq.benchmark(out=out, client=client, **options)
    text = f"{standings.markdown(runs)}\nThe runs, tables and figure are in {out}."
    click.echo(common.json_text(standings.summary(runs).to_dict("records")) if as_json else text)


@click.command(epilog="Example: offline-ggq reproduce --quick --out paper")
@_study_options
@common.run_options
def reproduce(out: Path, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Redo the figures and the table of Ertefaie (arXiv:1406.0764)."""
    with common.connected(scheduler) as client:
        tables = ggq.reproduce(out, client=client, **options)
    records = {name: table.to_dict("records") for name, table in tables.items()}
    label = "Quick run, too small to judge the paper by. " * options["quick"]
    text = f"{label}Wrote {', '.join(tables)} to {out}."
    click.echo(common.json_text(records) if as_json else text)
