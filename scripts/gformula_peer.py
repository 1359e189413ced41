"""Compares risks and times with pygformula's, on its basic survival example.

pygformula has many dependencies, so it runs under a Python of its own: make one with
`python -m venv peer && peer/bin/pip install pygformula==1.1.6`. Release 1.2.0 does not import.
"""

import json
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import offline_ggq as ggq
from validation.gformula_example import FORMULAS, HORIZON, STRATEGIES, example

_PEER = """
import contextlib, io, json, sys, time
import matplotlib, numpy as np, pandas as pd

# pygformula asks for a window on import, which a server does not have.
matplotlib.use = lambda *_: None
from pygformula import ParametricGformula
from pygformula.interventions import static

history = "lag_cumavg1_L1 + lag_cumavg1_L2 + L3 + t0"
runs = []
for seed in range(int(sys.argv[2])):
    table, started = pd.read_csv(sys.argv[1]), time.process_time()
    model = ParametricGformula(
        table, id="id", time_name="t0", time_points=7, outcome_name="Y", outcome_type="survival",
        covnames=["L1", "L2", "A"], covtypes=["binary", "bounded normal", "binary"],
        basecovs=["L3"], covmodels=[
            f"L1 ~ lag1_A + lag2_A + {history}",
            f"L2 ~ lag1_A + L1 + {history}",
            f"A ~ lag1_A + L1 + L2 + {history}",
        ],
        ymodel="Y ~ L1 + L2 + L3 + A + lag1_A + lag1_L1 + lag1_L2 + t0",
        int_descript=["never", "always"], seed=seed + 1,
        Intervention1_A=[static, np.zeros(7)], Intervention2_A=[static, np.ones(7)],
    )
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit()
    risks = model.summary_dict["gformula_results"]["g-form risk (NICE-parametric)"].tail(3)
    runs.append([*map(float, risks), time.process_time() - started])
print(json.dumps(runs))
"""
_ORDER = ["practice", *STRATEGIES]


def ours(path: str, seed: int, **options: Any) -> list[float]:
    """The last risks, and the seconds from the table in memory to them."""
    table, started = pd.read_csv(path), time.process_time()
    result = ggq.compare_strategies(example(table), STRATEGIES, HORIZON, seed=seed, **options)
    seconds = time.process_time() - started
    last = result.table.query(f"step == {HORIZON}").set_index("strategy")
    return [*last["estimate"][_ORDER], seconds]


def line(title: str, runs: list[list[float]]) -> str:
    *risks, seconds = np.array(runs).T
    cells = "".join(f"{x.mean():11.4f} ± {x.std(ddof=1) / np.sqrt(len(x)):.4f}" for x in risks)
    return f"{title:22}{cells}{statistics.median(seconds):9.2f}"


@click.command(help=__doc__)
@click.argument("table", type=click.Path(exists=True))
@click.option("--peer", required=True, help="A Python that has pygformula.")
@click.option("--seeds", default=10, show_default=True)
def main(table: str, peer: str, seeds: int) -> None:
    click.echo("Mean risk ± Monte Carlo SE, and the median processor seconds, without intervals.")
    click.echo(f"{'':22}{''.join(f'{x:>20}' for x in _ORDER)}  seconds")
    answer = subprocess.run(
        [peer, "-c", _PEER, table, str(seeds)], check=True, stdout=subprocess.PIPE
    )
    click.echo(line("pygformula", json.loads(answer.stdout.splitlines()[-1])))
    settings: dict[str, Callable[[int], list[float]]] = {
        "the same formulas": lambda x: ours(table, x, simulator=FORMULAS, resamples=0),
        "automatic models": lambda x: ours(table, x, resamples=0),
        "doubly robust": lambda x: ours(table, x, method="doubly robust"),
    }
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ggq.DataWarning):
        for title, run in settings.items():
            click.echo(line(title, [run(seed) for seed in range(seeds + 1)][1:]))


if __name__ == "__main__":
    main()
