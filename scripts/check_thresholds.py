"""Holds coverage, size and power to their thresholds. Name some studies, or none for all.

The exit status is 1 if any figure is out of its range.
"""

import click
import pandas as pd
from joblib import Parallel, delayed

from validation.thresholds import STUDIES


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--jobs", default=-1)
def main(names: tuple[str, ...], jobs: int) -> None:
    failed = []
    for name in names or STUDIES:
        study = STUDIES[name]
        table = pd.DataFrame(Parallel(jobs)(map(delayed(study.row), study.seeds))).astype(float)
        click.echo(f"{name}, over {len(table)} cohorts")
        for limit in study.limits:
            value = float(limit.figure(table))
            verdict = "in" if limit.holds(value) else "FAILED: not in"
            click.echo(
                f"  {limit.title:36}{value:8.3f} {verdict} ({limit.above:g}, {limit.below:g})"
            )
            if not limit.holds(value):
                failed.append(f"{name} ({limit.title})")
    if failed:
        raise click.ClickException(f"out of range: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
