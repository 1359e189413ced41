"""`offline-ggq compare`."""

import warnings
from pathlib import Path
from typing import Any

import click

import offline_ggq as ggq
from offline_ggq.base.errors import FitWarning
from offline_ggq.cli import common
from offline_ggq.cli.common import (
    OUTPUT_FILE,
    check_output,
    repeatable,
    strategies_in,
    strategy_option,
    taken,
)
from offline_ggq.cli.reading import read_table, reading_options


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
@strategy_option
@click.option("--horizon", type=click.IntRange(1), required=True, help="The number of steps.")
@repeatable("--outcome", "State columns whose means are wanted, with commas.")
@click.option("--method", type=click.Choice(["g-formula", "doubly robust"]), default="g-formula")
@click.option("--resamples", default=50, help="For the g-formula's intervals; 0 for none.")
@click.option(
    "--cross-fit/--no-cross-fit",
    default=None,
    help="Learn each model's rule again for each fold; needed if any of these patients taught it.  "
    "[default: if TABLE is the one that was fitted]",
)
@click.option("--out", type=OUTPUT_FILE, help="Write the curves here, as a table.")
@click.option("--contrasts", type=OUTPUT_FILE, help="Write the differences and ratios here.")
@click.option("--plot", type=OUTPUT_FILE, help="Draw the curves here: .png, .pdf or .svg.")
@common.seed_option
@common.json_option
def compare(table: Path, strategies: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Give risk curves and mean outcomes under some strategies, beside the practice in a TABLE."""
    from offline_ggq.report.figures import checked_figure_path, save_figure
    from offline_ggq.tables.writing import checked_table_path, write_table

    policies, models = strategies_in(strategies)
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
    document |= {name: x.to_dict("records") for name, x in tables.items()}
    click.echo(common.json_text(document) if as_json else repr(result))
    for path in outputs:
        click.echo(f"Saved {path}.", err=as_json)
