"""The subcommands that run an environment: the demo, a simulated table and the long studies."""

import json
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, checked_gamma
from offline_ggq.cli import common
from offline_ggq.cli.common import choice, count, option, output, repeatable

environment_options = common.together(
    option("--env env_id", "A registered Gymnasium environment.", default="Diabetes-v0"),
    option(
        "--set settings",
        "An argument of the environment, such as history=true or noise=0.3. Repeatable.",
        multiple=True,
        metavar="NAME=VALUE",
    ),
)
_patients_option = count("--patients", "Patients to enrol.", default=2000)
episodes_option = count(
    "--episodes", "Episodes for each Monte Carlo value.", least=2, default=50000
)
_folder_option = common.folder(
    "--out", "A folder for results and checkpoints. The same command again resumes.", required=True
)
_quick_option = option("--quick", "A small run, to see that all works.", is_flag=True)


@common.command
@_patients_option
@option("--gamma", "The discount for each visit, in [0, 1).", default=0.6)
@episodes_option
@common.seed_option
@output("--out", "Where the figure goes.", default="demo.png")
def demo(patients: int, gamma: float, episodes: int, seed: int, out: Path) -> None:
    """Learn a diabetes rule, and check it against the exact optimum.

    Example: offline-ggq demo --patients 5000 --out rules.png
    """
    from offline_ggq.report.figures import checked_figure_path, save_figure
    from offline_ggq.studies.demo import draw, run_trial
    from offline_ggq.studies.paper import SCENARIOS

    checked_gamma(gamma)
    checked_figure_path(out)
    logging = f"Logging {patients:,} patients under usual care"
    click.echo(f"{logging}, and fitting at discount {gamma:g}.")
    rules = {}
    for name in SCENARIOS:
        text, rules[name] = run_trial(name, gamma, patients, episodes, seed)
        click.echo(f"\n{text}")
    save_figure(draw(rules), out)
    click.echo(
        "\nValues are discounted rewards from enrolment. Regret is the loss against the optimum\n"
        f"at visits that have a choice: lower is better. The rules are drawn in {out}."
    )


@common.command
@environment_options
@_patients_option
@choice(
    "--policy=usual-care|augment-when-free|continue-when-free|random",
    "The logging policy.  [default: usual-care where there is one, else random]",
)
@count("--burn-in", "Steps to drop.  [default: 4 for the paper's model, else 0]", least=0)
@count("--max-steps", "End follow-up after this many steps.")
@common.seed_option
@output("--out", "A CSV, xlsx or Parquet file.", required=True)
def simulate(env_id: str, policy: str | None, out: Path, **options: Any) -> None:
    """Write a visit table of simulated patients.

    Example: offline-ggq simulate --patients 2000 --out visits.csv
    """
    from diabetes_env import DiabetesEnv, SepsisEnv
    from diabetes_env.parameters import BURN_IN
    from offline_ggq.studies.references import reference_rules
    from offline_ggq.tables.writing import checked_table_path, write_table

    checked_table_path(out)
    env = make_environment(env_id, options.pop("settings"))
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


@common.command
@_folder_option
@_quick_option
@repeatable("--method methods", "Run only this method. Repeatable.", tuple)
@repeatable(
    "--scenario scenarios",
    'Run only this problem: paper, "side effects", choice, sepsis, the suite chronic, or the id of '
    "an environment. Repeatable.",
    tuple,
)
@repeatable("--log logs", "A grade of log: random, usual, medium or expert. Repeatable.", tuple)
@option("--size sizes", "The patients in a cohort. Repeatable.", multiple=True, type=int)
@option("--seeds", "The cohorts for each setting.  [default: 3, or 50 if hand-made]", type=int)
@option("--episodes", "Rollouts of each policy, also beside an exact score.", type=int)
@option("--estimators", "Compare off-policy estimators, and not agents.", is_flag=True)
@common.run_options
def benchmark(
    out: Path, estimators: bool, scheduler: str | None, as_json: bool, **options: Any
) -> None:
    """Score GGQ beside offline and online baselines, or compare off-policy estimators.

    Example: offline-ggq benchmark --quick --out benchmark
    """
    from offline_ggq.studies import aggregation, regrets
    from offline_ggq.studies.benchmark import hand_made, markdown

    study = ggq.benchmark_estimators if estimators else ggq.benchmark
    with common.connected(scheduler) as client:
        runs = study(out=out, client=client, **options)
    if not as_json:
        scores = aggregation.by_log(runs)
        table = aggregation.markdown_of(scores) if estimators else markdown(runs, scores)
        click.echo(f"{table}\nThe runs, tables and any figures are in {out}.")
    elif len(hand_made(runs)) == len(runs):
        click.echo(common.json_text(regrets.summary(runs)))
    else:
        click.echo(common.json_text(aggregation.by_log(runs).reset_index()))


@common.command
@_folder_option
@_quick_option
@common.run_options
def reproduce(out: Path, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Redo the figures and the table of Ertefaie (arXiv:1406.0764).

    Example: offline-ggq reproduce --quick --out paper
    """
    with common.connected(scheduler) as client:
        tables = ggq.reproduce(out, client=client, **options)
    label = "Quick run, too small to judge the paper by. " if options["quick"] else ""
    text = f"{label}Wrote {', '.join(tables)} to {out}."
    click.echo(common.json_text(tables) if as_json else text)
