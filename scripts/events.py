"""Time and peak memory of `from_events`, each size in a process of its own. For Linux and macOS."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv

import offline_ggq as ggq

EVENTS_OF_A_PATIENT, DAYS = 100, 3650
TESTS, DRUGS = ["ldl", "a1c", "sbp", "egfr"], ["statin", "metformin"]
CODES = [*TESTS, *DRUGS, "admission", "diabetes", "letter", "call"]


def write(path: Path, count: int) -> None:
    """Events in no order, timed to the second, over ten years. A fifth of the patients die."""
    rng, patients = np.random.default_rng(0), count // EVENTS_OF_A_PATIENT
    who, kind = rng.integers(patients, size=count), rng.integers(len(CODES), size=count)
    seconds = rng.integers(DAYS * 86_400, size=count)
    dead = np.arange(patients // 5)
    kind[dead], who[dead], deaths = len(CODES), dead, seconds[dead]
    # Nobody has an event after their death.
    earlier = (who < len(dead)) & (kind < len(CODES))
    seconds[earlier] = seconds[earlier] * deaths[who[earlier]] // (DAYS * 86_400)
    table = pd.DataFrame(
        {
            "subject_id": who,
            "time": np.datetime64("2010-01-01") + seconds.astype("timedelta64[s]"),
            "code": pd.Categorical.from_codes(kind, pd.Index([*CODES, "died"])).astype(str),
            "numeric_value": np.where(kind < len(TESTS), rng.normal(7, 1, count).round(1), np.nan),
        }
    )
    if path.suffix == ".csv":
        csv.write_csv(pyarrow.Table.from_pandas(table), path)
    else:
        table.to_parquet(path)


def measured(path: Path) -> tuple[int, float, float]:
    build, started = ggq.from_events, time.perf_counter()
    visits = build(
        path,
        every="90D",
        end="2020-01-01",
        death="died",
        measurements=TESTS,
        treatments=dict.fromkeys(DRUGS, "120D"),
        diagnoses="diabetes",
        counts={"admission": "1y"},
        means={"a1c": "1y"},
    )
    seconds, unit = time.perf_counter() - started, 1 if sys.platform == "darwin" else 1024
    return len(visits), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(work, *arguments).result()


@click.command(help=__doc__)
@click.argument("millions", nargs=-1, type=float)
def main(millions: tuple[float, ...]) -> None:
    click.echo("format       events     visits  seconds  peak GB  time an event, over the first")
    for suffix in ("parquet", "csv"):
        rates = []
        for count in (int(1e6 * x) for x in millions or (1, 3, 10)):
            with tempfile.TemporaryDirectory() as folder:
                apart(write, path := Path(folder, f"events.{suffix}"), count)
                visits, seconds, peak = apart(measured, path)
            rates.append(seconds / count)
            sizes = f"{suffix:8}{count:>11,}{visits:>11,}"
            click.echo(f"{sizes}{seconds:9.1f}{peak:9.2f}{rates[-1] / rates[0]:8.2f}")


if __name__ == "__main__":
    main()
