"""The long studies."""

from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.cli import common

_study_options = common.together(
    click.option(
        "--out",
        type=common.OUTPUT_FOLDER,
        required=True,
        help="A folder for results and checkpoints. The same command again resumes.",
    ),
    click.option("--quick", is_flag=True, help="A small run, to see that all works."),
)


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
    if as_json:
        click.echo(common.json_text(standings.summary(runs).to_dict("records")))
    else:
        click.echo(f"{standings.markdown(runs)}\nThe runs, tables and figure are in {out}.")


@click.command(epilog="Example: offline-ggq reproduce --quick --out paper")
@_study_options
@common.run_options
def reproduce(out: Path, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Redo the figures and the table of Ertefaie (arXiv:1406.0764)."""
    with common.connected(scheduler) as client:
        tables = ggq.reproduce(out, client=client, **options)
    if as_json:
        click.echo(
            common.json_text({name: table.to_dict("records") for name, table in tables.items()})
        )
    else:
        label = "Quick run, too small to judge the paper by. " * options["quick"]
        click.echo(f"{label}Wrote {', '.join(tables)} to {out}.")
