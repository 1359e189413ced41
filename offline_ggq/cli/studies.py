"""The long studies."""

from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.cli import common

_out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="A folder for results and checkpoints. The same command again resumes.",
)
_quick_option = click.option("--quick", is_flag=True, help="A small run, to see that all works.")


@click.command(epilog="Example: offline-ggq benchmark --quick --out benchmark")
@_out_option
@_quick_option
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
@common.seed_option
@common.jobs_option
@common.scheduler_option
@common.json_option
def benchmark(
    out: Path, methods: tuple[str, ...], scheduler: str | None, as_json: bool, **options: Any
) -> None:
    """Compare GGQ's exact regret with that of offline and online baselines."""
    from offline_ggq.studies import standings

    with common.connected(scheduler) as client:
        runs = ggq.benchmark(out=out, methods=methods or None, client=client, **options)
    if as_json:
        common.echo_json(standings.summary(runs).to_dict("records"))
    else:
        click.echo(f"{standings.markdown(runs)}\nThe runs, tables and figure are in {out}.")


@click.command(epilog="Example: offline-ggq reproduce --quick --out paper")
@_out_option
@_quick_option
@common.seed_option
@common.jobs_option
@common.scheduler_option
@common.json_option
def reproduce(out: Path, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Redo the figures and the table of Ertefaie (arXiv:1406.0764)."""
    with common.connected(scheduler) as client:
        tables = ggq.reproduce(out, client=client, **options)
    if as_json:
        common.echo_json({name: table.to_dict("records") for name, table in tables.items()})
    else:
        label = "Quick run, too small to judge the paper by. " * options["quick"]
        click.echo(f"{label}Wrote {', '.join(tables)} to {out}.")
