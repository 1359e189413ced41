"""Runs simulation studies over many cohorts. Name some, or none for all.

Each figure is a mean with its Monte Carlo standard error. The study `thresholds` has fixed seeds,
and a range for each figure. The exit status is 1 if any is out of its range.
"""

from collections.abc import Iterator

import click
import pandas as pd
from joblib import Parallel, delayed

from validation import thresholds
from validation.studies import STUDIES
from validation.thresholds import Study


def settings_of(name: str, scale: float, first_seed: int) -> Iterator[tuple[str, Study]]:
    """Each setting of a study, by its title."""
    if name == "thresholds":
        yield from thresholds.STUDIES.items()
        return
    for title, cohorts, run in STUDIES[name]():
        # A standard error needs two cohorts. A study of one is exact.
        count = max(round(scale * cohorts), 2) if cohorts > 1 else 1
        yield title, Study(run, range(first_seed, first_seed + count))


def summary(table: pd.DataFrame, spread: bool) -> pd.DataFrame:
    """A row for each figure, from a table with a row for each cohort."""
    columns = {"mean": table.mean(), "±": table.sem()}
    if spread:
        columns |= {f"{share:.0%}": table.quantile(share) for share in (0.1, 0.5, 0.9)}
        columns |= {"largest size": table.abs().max(), "root mean square": (table**2).mean() ** 0.5}
    return pd.DataFrame(columns).round(4)


def failures(study: Study, table: pd.DataFrame) -> Iterator[str]:
    """Prints each figure beside its range, and gives the titles of those outside."""
    for limit in study.limits:
        value = float(limit.figure(table))
        verdict = "in" if limit.holds(value) else "FAILED: not in"
        click.echo(f"  {limit.title:36}{value:8.3f} {verdict} ({limit.above:g}, {limit.below:g})")
        if not limit.holds(value):
            yield limit.title


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(["thresholds", *STUDIES]))
@click.option("--only", multiple=True, help="Keeps the settings whose title holds each such text.")
@click.option("--scale", default=1.0, help="Multiplies every number of cohorts.")
@click.option("--seed", default=10_000, help="The first seed. Those below 1,000 served for tuning.")
@click.option("--spread", is_flag=True, help="Also shows how each figure varies among cohorts.")
@click.option("--jobs", default=-1, help="Processes, or -1 for one on each core.")
def main(
    names: tuple[str, ...], only: tuple[str, ...], scale: float, seed: int, spread: bool, jobs: int
) -> None:
    chosen = [
        (name, title, study)
        for name in names or ("thresholds", *STUDIES)
        for title, study in settings_of(name, scale, seed)
        if all(text in title for text in only)
    ]
    if not chosen:
        raise click.UsageError(f"no setting's title holds {' and '.join(map(repr, only))}")
    failed = []
    for name, title, study in chosen:
        table = pd.DataFrame(Parallel(jobs)(map(delayed(study.row), study.seeds))).astype(float)
        click.echo(f"{name}: {title}, over {len(table)} cohorts")
        if study.limits:
            failed += [f"{title} ({figure})" for figure in failures(study, table)]
        else:
            click.echo(summary(table, spread).dropna(axis=1, how="all").to_string() + "\n")
    if failed:
        raise click.ClickException(f"out of range: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
