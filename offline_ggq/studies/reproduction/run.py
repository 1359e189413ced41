"""Runs the experiments, and writes each figure beside its numbers.

A column that ends in `_mcse` is a Monte Carlo standard error.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from offline_ggq.base.errors import checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.report.figures import save_figure
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.paper import SIZES
from offline_ggq.studies.reproduction import experiments, figures
from offline_ggq.studies.reproduction.experiments import DISCOUNTS, STATES, STEP_SETTINGS
from offline_ggq.tables.writing import csv_text

Cohorts = list[Any]
_Z = 1.959964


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

    def repeated(what: str, count: int, experiment: Callable[..., Any], *arguments: int) -> Any:
        runs = {f"{what} {i}": partial(experiment, seed, *arguments, i) for i in range(count)}
        return [*study.run(what, runs).values()]

    truth = study.run("Truth", {"truth": partial(experiments.truth, seed, scale.large)})["truth"]
    main = {n: repeated(f"n={n}", scale.cohorts, experiments.main, n, scale.some) for n in SIZES}
    discounts = repeated("Discounts", scale.some, experiments.discounts, SIZES[0])
    steps = repeated("Step sizes", scale.cohorts, experiments.step_sizes, SIZES[0])
    theta = pd.DataFrame({"parameter": truth["names"], "limit": truth["theta"]})
    contrasts = STATES.assign(limit=truth["limit"], truth=truth["contrast"])
    step_policies, step_spread, step_summary = _by_steps(truth, steps)
    outputs = {
        "figure_1": (_chosen(truth, main), figures.policies),
        "figure_2": (_gains(main), figures.gains),
        "figure_3": (_intervals(theta, main, "theta", "se"), figures.parameters),
        "figure_4": (_intervals(contrasts, main, "contrast", "contrast_se"), figures.contrasts),
        "figure_s4": (_by_discount(truth, discounts), figures.policies),
        "figure_s5_policies": (step_policies, figures.policies),
        "figure_s5_spread": (step_spread, figures.spread),
        "table_s5": (step_summary, None),
    }
    for name, (table, draw) in outputs.items():
        table["quick"] = quick
        study.write(f"{name}.csv", csv_text(table))
        if draw is not None:
            figure = draw(table)
            if quick:
                figure.suptitle("QUICK RUN: too small to judge the paper by", color="firebrick")
            save_figure(figure, study.folder / f"{name}.png")
    return {name: table for name, (table, _) in outputs.items()}


def _chosen(truth: dict[str, Any], main: dict[int, Cohorts]) -> pd.DataFrame:
    parts = []
    for known, (n, cohorts) in zip(("exact optimum", "true policy"), main.items(), strict=True):
        parts.append(STATES.assign(policy=known, augment=truth[known]))
        for name in ("GGQ", "classical"):
            shares = _mean("augment", _stack(cohorts, name))
            parts.append(STATES.assign(policy=f"{name}, n = {n:,}", **shares))
    return pd.concat(parts, ignore_index=True)


def _gains(main: dict[int, Cohorts]) -> pd.DataFrame:
    parts = [STATES.assign(n=n, **_mean("gain", _stack(x, "gain"))) for n, x in main.items()]
    return pd.concat(parts, ignore_index=True)


def _by_discount(truth: dict[str, Any], cohorts: Cohorts) -> pd.DataFrame:
    exact, learned = [], []
    for i, gamma in enumerate(DISCOUNTS):
        best, shares = truth["by discount"][i], pd.DataFrame([x[i] for x in cohorts])
        exact.append(STATES.assign(policy=f"exact optimum, γ = {gamma}", augment=best))
        learned.append(STATES.assign(policy=f"GGQ, γ = {gamma}", **_mean("augment", shares)))
    return pd.concat(exact + learned, ignore_index=True)


def _by_steps(truth: dict[str, Any], cohorts: Cohorts) -> list[pd.DataFrame]:
    """The chosen actions, the spread of θ against the first setting's, and M and K."""
    policies, spreads, rows = [], [], []
    first = _stack([x[0] for x in cohorts], "theta").std()
    for i, ((steps, nu), (paper_m, paper_k)) in enumerate(STEP_SETTINGS.items()):
        results, label = [x[i] for x in cohorts], f"{steps}, ν = {nu}"
        if 2 * sum(x["diverged"] for x in results) > len(results):
            label += " (diverged)"
        policies.append(STATES.assign(policy=label, **_mean("augment", _stack(results, "augment"))))
        spread = {"parameter": truth["names"], "sd_ratio": _stack(results, "theta").std() / first}
        spreads.append(pd.DataFrame({"steps": label} | spread))
        runs = pd.DataFrame(results)
        settled = runs[~runs["diverged"]]
        row = {"steps": steps, "nu": nu, "diverged": len(runs) - len(settled)}
        row |= _mean("M", settled["M"]) | {"M_median": settled["M"].median(), "M_paper": paper_m}
        rows.append(row | _mean("K", settled["K"]) | {"K_paper": paper_k})
    return [*(pd.concat(x, ignore_index=True) for x in (policies, spreads[1:])), pd.DataFrame(rows)]


def _stack(cohorts: Cohorts, key: str) -> pd.DataFrame:
    return pd.DataFrame([cohort[key] for cohort in cohorts if key in cohort], dtype=float)


def _mean(name: str, values: Any) -> dict[str, Any]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _intervals(known: pd.DataFrame, main: dict[int, Cohorts], key: str, se: str) -> pd.DataFrame:
    """Medians, since a nearly empty block can throw one cohort's estimate anywhere.

    They stand beside the `known` limit and truth. A cohort without an interval does not cover.
    """
    parts = []
    for n, cohorts in main.items():
        estimates, errors = _stack(cohorts, key), _stack(cohorts, se)
        table = known.assign(n=n, estimate=estimates.median(), se=errors.median())
        table["sd"] = estimates.std()
        table["lower"], table["upper"] = (table["estimate"] + z * table["se"] for z in (-_Z, _Z))
        table["has_interval"] = errors.notna().mean()
        for target in known.columns.intersection(["limit", "truth"]):
            covers = (estimates - known[target]).abs() <= _Z * errors
            table = table.assign(**_mean(f"covers_{target}", covers))
        parts.append(table)
    return pd.concat(parts, ignore_index=True)
