"""Runs the experiments, and writes each figure beside its numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from offline_ggq.base.errors import checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.report.figures import save_figure
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.reproduction import experiments, figures, tables
from offline_ggq.tables.writing import csv_text

_SIZES = (2000, 5000)
_DRAWINGS = {
    "figure_1": figures.policies,
    "figure_2": figures.gains,
    "figure_3": figures.parameters,
    "figure_4": figures.contrasts,
    "figure_s4": figures.policies,
    "figure_s5_policies": figures.policies,
    "figure_s5_spread": figures.spread,
}


class _Scale(NamedTuple):
    """Cohorts; those of them with rollouts, or for each discount; and the large one's patients."""

    cohorts: int
    some: int
    large: int


def reproduce(
    out: PathLike, *, quick: bool = False, seed: int = 0, jobs: int = -1, client: Any = None
) -> dict[str, pd.DataFrame]:
    """Redo the paper's figures.

    Args:
        out: A folder for the figures, their tables and the checkpoints. A second call resumes.
        quick: Use 4 cohorts in place of 500.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        The table behind each figure, by name.

    Raises:
        InputError: If the folder holds another study.
    """
    settings = {"study": "reproduce", "seed": checked_count("seed", seed, 0), "quick": quick}
    study = Study(out, settings, Workers(jobs, client))
    scale = _Scale(4, 2, 20_000) if quick else _Scale(500, 100, 500_000)

    def repeated(what: str, count: int, one: Callable[[int], Any]) -> list[Any]:
        return [*study.run(what, {f"{what} {i}": partial(one, i) for i in range(count)}).values()]

    truth = study.run("Truth", {"truth": partial(experiments.truth, seed, scale.large)})["truth"]
    main = {
        n: repeated(f"n={n}", scale.cohorts, partial(_main, seed, n, scale.some)) for n in _SIZES
    }
    discounts = repeated("Discounts", scale.some, partial(experiments.discounts, seed, _SIZES[0]))
    steps = repeated("Step sizes", scale.cohorts, partial(experiments.step_sizes, seed, _SIZES[0]))
    found = {
        "figure_1": tables.chosen(truth, main),
        "figure_2": tables.gains(main),
        "figure_3": tables.parameters(truth, main),
        "figure_4": tables.contrasts(truth, main),
        "figure_s4": tables.by_discount(truth, discounts),
        **tables.by_steps(truth, steps),
    }
    for name, table in found.items():
        table["quick"] = quick
        study.write(f"{name}.csv", csv_text(table))
        if name in _DRAWINGS:
            figure = _DRAWINGS[name](table)
            if quick:
                figure.suptitle("QUICK RUN: too small to judge the paper by", color="firebrick")
            save_figure(figure, study.folder / f"{name}.png")
    return found


def _main(seed: int, patients: int, simulated: int, replicate: int) -> dict[str, Any]:
    return experiments.main_study(seed, patients, replicate, replicate < simulated)
