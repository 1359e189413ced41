"""Time and peak memory of large fits and records, each in a process of its own. Not for Windows."""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import click
import gymnasium
import numpy as np
import pandas as pd

import offline_ggq as ggq
from offline_ggq.studies.paper import logged_cohort
from timing import events

PARTS = ("events", "memory", "parts", "grid", "columns")
GAMMA, PATIENTS_IN_A_PART = 0.6, 25_000
ROLES: dict[str, Any] = {"id": "patient", "time": "visit", "action": "action", "reward": "reward"}


def cohort(patients: int, seed: int = 0) -> ggq.Transitions:
    return logged_cohort(gymnasium.make("Diabetes-v0"), patients, seed)


def write_part(folder: Path, number: int) -> None:
    table = cohort(PATIENTS_IN_A_PART, number).to_visits()
    table["patient"] += number * PATIENTS_IN_A_PART
    table.to_parquet(folder / f"part{number:03}.parquet")


def parts(folder: Path) -> Any:
    return ggq.read_visits(folder, state=cohort(10).state_names, terminal="terminal", **ROLES)


def grid(feasible: int) -> Any:
    """500,000 rows over 1,000 states, each with that many of 25 actions."""
    rng, rows = np.random.default_rng(0), np.arange(500_000)
    menus = rng.random((1000, 25)).argsort(axis=1)[:, :feasible]
    state = rng.integers(1000, size=len(rows))
    table = pd.DataFrame({"patient": rows // 20, "visit": rows % 20, "state": state})
    table["action"] = menus[state, rng.integers(feasible, size=len(rows))]
    table["reward"] = np.sin(state * table["action"]) + rng.normal(size=len(rows))
    for action in range(25):
        table[f"allowed_{action}"] = (menus == action).any(axis=1)[state]
    return ggq.read_visits(table, state="state", categorical="state", **ROLES)


def wide(columns: int) -> Any:
    """10,000 visits. Every column drifts, and three bear on the treatment and the reward."""
    rng, frames = np.random.default_rng(0), []
    x = rng.normal(size=(1000, columns))
    for visit in range(10):
        action = (x[:, 0] + rng.logistic(size=len(x)) > 0) * 1
        reward = action * x[:, 1] - x[:, 0] ** 2 + x[:, 2] + rng.normal(size=len(x))
        roles = {"patient": range(len(x)), "visit": visit, "action": action, "reward": reward}
        frames.append(pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(roles)))
        x = 0.8 * x + 0.6 * rng.normal(size=x.shape)
        x[:, 0] -= 0.3 * action
    return ggq.read_visits(pd.concat(frames), state=[f"x{j}" for j in range(columns)], **ROLES)


def measured(make: Callable[[], Any], features: str) -> str:
    warnings.simplefilter("ignore", ggq.EstimabilityWarning)
    ggq.GGQ(GAMMA).fit(cohort(100))
    started, data = time.perf_counter(), make()
    ready, fit = time.perf_counter(), ggq.GGQ(GAMMA, features=features).fit(data)
    seconds = time.perf_counter() - ready
    return (
        f"{len(data):>12,}{len(fit.params):>10,}{ready - started:9.1f}{seconds:8.2f}"
        f"{1e6 * seconds / len(data):14.2f}"
    )


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, unit = work(*arguments), 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of some work in a new process, and its peak in gigabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_with_peak, work, *arguments).result()


def show(title: str, make: Callable[[], Any], features: str = "auto") -> None:
    figures, peak = apart(measured, make, features)
    click.echo(f"{title:22}{figures}{peak:9.2f}")


def show_events(counts: list[int]) -> None:
    click.echo("format       events     visits  seconds  peak GB  time an event, over the first")
    for suffix in ("parquet", "csv"):
        rates = []
        for count in counts:
            with tempfile.TemporaryDirectory() as folder:
                apart(events.write, path := Path(folder, f"events.{suffix}"), count)
                (visits, seconds), peak = apart(events.measured, path)
            rates.append(seconds / count)
            sizes = f"{suffix:8}{count:>11,}{visits:>11,}"
            click.echo(f"{sizes}{seconds:9.1f}{peak:9.2f}{rates[-1] / rates[0]:8.2f}")


@click.command(help=__doc__)
@click.argument("only", nargs=-1, type=click.Choice(PARTS))
@click.option("--millions", multiple=True, type=float, default=(1, 3, 10), help="Of events.")
def main(only: tuple[str, ...], millions: tuple[float, ...]) -> None:
    only = only or PARTS
    if "events" in only:
        show_events([int(1e6 * x) for x in millions])
    if only != ("events",):
        click.echo(f"{'':22} transitions  features  ready s   fit s  µs/transition  peak GB")
    for patients in (100_000, 1_000_000) * ("memory" in only):
        show(f"{patients:,} patients", partial(cohort, patients))
    with tempfile.TemporaryDirectory() as folder:
        for first, count in ((0, 4), (4, 16), (16, 64)) * ("parts" in only):
            for number in range(first, count):
                write_part(Path(folder), number)
            show(f"{count} Parquet parts", partial(parts, Path(folder)))
    for feasible in (5, 25) * ("grid" in only):
        show(f"grid, {feasible} feasible", partial(grid, feasible), "tabular")
    for columns in (3, 30, 10, 100) * ("columns" in only):
        show(f"{columns} columns", partial(wide, columns))


if __name__ == "__main__":
    main()
