"""Scores learners on problems of ChronicCare-v0, and compares the first with each of the others.

A LEARNER is default, unaided, trees, short, linear, quadratic or boosted; FILE.py:FUNCTION, for a
function of a log and a discount that returns a policy; or a CSV file of stored scores.
"""

import warnings
from pathlib import Path

import click
import pandas as pd

import offline_ggq as ggq
from validation.panel import store, tables

_FIRST = {"tuning": 0, "reporting": 10_000}
_TUNING_PROBLEMS = 1_000


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("learners", metavar="LEARNER...", nargs=-1, required=True)
@click.option("--reporting", is_flag=True, help="Use the problems from 10,000. Never tune on them.")
@click.option("--count", type=click.IntRange(1), default=100, help="How many problems.")
@click.option("--skip", type=click.IntRange(0), default=0, help="Leave out the first so many.")
@click.option("--by-trait", is_flag=True, help="Also break the scores down by trait.")
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Store the first learner's scores in this CSV file.",
)
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path(__file__).resolve().parent.parent / ".panel",
    show_default=".panel",
    help="Finished runs wait here, so that an interrupted panel resumes.",
)
@click.option("--jobs", default=-1, help="Processes, or -1 for one on each core.")
def main(
    learners: tuple[str, ...],
    reporting: bool,
    count: int,
    skip: int,
    by_trait: bool,
    save: Path | None,
    folder: Path,
    jobs: int,
) -> None:
    # joblib replaces a worker whose memory has grown, as after a large problem. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    purpose = "reporting" if reporting else "tuning"
    problems = [*range(_FIRST[purpose] + skip, _FIRST[purpose] + skip + count)]
    if not reporting and problems[-1] >= _TUNING_PROBLEMS:
        raise click.UsageError(f"only the problems below {_TUNING_PROBLEMS:,} are for tuning")
    try:
        for name in learners:
            store.check(name, problems)
        scores = {name: store.scores_of(name, problems, folder, jobs) for name in learners}
        if save is not None:
            store.save(scores[learners[0]], save)
        click.echo(
            f"Problems {problems[0]} to {problems[-1]}, for {purpose}. ± is a standard error."
        )
        _show(scores, by_trait)
    except ggq.InputError as error:
        raise click.ClickException(str(error)) from error


def _show(scores: dict[str, pd.DataFrame], by_trait: bool) -> None:
    (name, first), *others = scores.items()
    click.echo(f"\n{tables.summary(scores).to_string()}")
    for learner, table in scores.items():
        for problem, error in table["error"].dropna().items():
            click.echo(f"{learner} raised on problem {problem}: {error}")
    if others:
        pairs = pd.DataFrame({other: tables.differences(first, table) for other, table in others})
        click.echo(f"\n{name}, less each of the others, in pairs:\n{pairs.to_string()}")
    if by_trait:
        click.echo(f"\n{name}, by trait:\n{tables.by_trait(first).to_string()}")
        for other, table in others:
            breakdown = tables.by_trait(first, table).to_string()
            click.echo(f"\n{name} less {other}, by trait:\n{breakdown}")


if __name__ == "__main__":
    main()
