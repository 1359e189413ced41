"""Scores each baseline's four candidate settings, on problems that are kept for tuning.

Every candidate learns from the same logs: one of each grade from each problem. Its score is the
mean, over the grades, of its interquartile mean. Cloning is judged only on the medium and expert
logs, since it cannot improve on the others. The best must then be made the method's default.
"""

from functools import partial
from importlib.resources import files

import click
import gymnasium

import offline_ggq as ggq
from offline_ggq.formats.storage import write_file
from offline_ggq.studies.baselines.catalogue import BASELINES
from offline_ggq.studies.scenarios import GRADES, NOISE
from offline_ggq.tables.writing import csv_text

PROBLEMS = range(100, 106)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path())
@click.option("--jobs", default=-1, help="Processes, or -1 for one on each core.")
def main(folder: str, jobs: int) -> None:
    agents = {
        f"{name} | {method.settings | candidate}": partial(
            _learn, name, method.settings | candidate
        )
        for name, method in BASELINES.items()
        for candidate in method.candidates
    }
    problems = {f"problem {x}": gymnasium.make("ChronicCare-v0", problem=x) for x in PROBLEMS}
    options = {"methods": [], "scenarios": problems, "logs": GRADES, "seeds": 1, "jobs": jobs}
    runs = ggq.benchmark(agents, folder, **options)  # type: ignore[arg-type]
    by_grade = ggq.aggregate(runs, by="log")["iqm"].unstack(0).loc[[*agents], [*GRADES]]
    regrets = runs.groupby("method")["regret"].mean()
    clones = by_grade.index.str.startswith("behaviour cloning")
    scores = by_grade.mean(axis=1).mask(clones, by_grade[[*NOISE]].mean(axis=1))
    table = by_grade.assign(score=scores, regret=regrets).round(3)
    table.index = table.index.str.split(" | ", regex=False, expand=True)
    table = table.rename_axis(["method", "settings"]).reset_index()
    table.insert(1, "family", "chronic")
    click.echo(table.to_string(index=False))
    write_file(str(files("offline_ggq.studies.baselines") / "search.csv"), csv_text(table))


def _learn(
    name: str, settings: dict[str, float], data: ggq.Transitions, gamma: float, seed: int
) -> object:
    return ggq.fit_baseline(name, data, gamma, seed=seed, **settings)


if __name__ == "__main__":
    main()
