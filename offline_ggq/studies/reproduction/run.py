"""Runs the experiments, and writes each of the paper's figures beside its numbers.

A column that ends in `_mcse` is a Monte Carlo standard error.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.report.figures import BLUE, VERMILION, save_figure
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.paper import SIZES
from offline_ggq.studies.reproduction import experiments
from offline_ggq.studies.reproduction.experiments import DISCOUNTS, STATES, STEP_SETTINGS
from offline_ggq.tables.writing import csv_text

Cohorts = list[Any]
_Z = 1.959964
_MOST_RATIO = 2.5
_INTERVAL: dict[str, Any] = {"fmt": "o", "color": BLUE, "label": "median 95% interval"}
_LIMIT: dict[str, Any] = {"color": VERMILION, "label": "large-sample limit"}
_STATE = "(drugs tried, last stopped, A1c category)"
_LABELS = [f"({nat}, {stopped}, {category})" for nat, stopped, category in STATES.to_numpy()]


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
        "figure_1": (_chosen(truth, main), _draw_policies),
        "figure_2": (_gains(main), _draw_gains),
        "figure_3": (_intervals(theta, main, "theta", "se"), _draw_parameters),
        "figure_4": (_intervals(contrasts, main, "contrast", "contrast_se"), _draw_contrasts),
        "figure_s4": (_by_discount(truth, discounts), _draw_policies),
        "figure_s5_policies": (step_policies, _draw_policies),
        "figure_s5_spread": (step_spread, _draw_spread),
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


def _draw_policies(table: pd.DataFrame) -> Figure:
    """The share who add a drug in each state, with a panel for each policy."""
    groups = table.groupby("policy", sort=False)
    columns = 3 if len(groups) == 6 else 4
    figure, panels = _grid(len(groups), columns, 2.7, 2.8)
    for panel, (name, rows) in zip(panels, groups, strict=False):
        shares = rows["augment"].to_numpy().reshape(-1, 4)
        image = panel.imshow(100 * shares, cmap="Oranges", vmin=0, vmax=100, aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            ink = "white" if share > 0.6 else "black"
            panel.text(j, i, f"{100 * share:.0f}", ha="center", va="center", color=ink, size=8)
        panel.set_xticks(range(4), ["7-7.2", "7.2-7.5", "7.5-7.7", "7.7-8"], size=8)
        strata = STATES.to_numpy()[::4, :2]
        panel.set_yticks(range(len(strata)), [f"{n}{', stopped' * d}" for n, d in strata])
        panel.set_title(str(name), size=10)
    figure.colorbar(image, ax=panels, label="% that add a drug", shrink=0.6)
    figure.supxlabel("A1c")
    figure.supylabel("drugs tried")
    return figure


def _draw_gains(table: pd.DataFrame) -> Figure:
    """How far GGQ's value exceeds the classical method's, from each state."""
    figure, panels = _grid(table["n"].nunique(), 2, 4.2, 6.5, sharex=True)
    for panel, (n, rows) in zip(panels, table.groupby("n"), strict=False):
        panel.errorbar(rows["gain"], _LABELS, xerr=2 * rows["gain_mcse"], fmt="o", color=BLUE)
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set(title=f"n = {n:,}", xlabel="value of GGQ less classical, ± 2 SE")
    panels[0].set(ylabel=_STATE, ylim=(len(_LABELS) - 0.5, -0.5))
    return figure


def _draw_parameters(table: pd.DataFrame) -> Figure:
    """The estimates of θ, beside their limits."""
    figure, panels = _grid(table["n"].nunique(), 1, 11, 3.2, sharex=True)
    for panel, (n, rows) in zip(panels, table.groupby("n"), strict=False):
        places, reach = np.arange(len(rows)), rows["upper"] - rows["estimate"]
        panel.errorbar(places, rows["estimate"], reach, ms=3, **_INTERVAL)
        panel.plot(places, rows["limit"], "*", zorder=3, **_LIMIT)
        blocks = rows["parameter"].str.split(" | ", regex=False).str[0].reset_index(drop=True)
        starts = blocks.drop_duplicates()
        panel.set_xticks(starts.index - 0.5, starts.str.replace(", ", "\n"), ha="left", size=8)
        panel.set_yscale("symlog", linthresh=2)
        panel.set(title=f"n = {n:,}", ylabel="θ")
        panel.grid(axis="x")
    panels[0].legend(ncols=2)
    return figure


def _draw_contrasts(table: pd.DataFrame) -> Figure:
    """The gain from adding a drug in each state, and how often its interval covers."""
    figure, panels = _grid(table["n"].nunique(), 2, 5.4, 7.5, sharex=True)
    for panel, (n, rows) in zip(panels, table.groupby("n"), strict=False):
        reach = rows["upper"] - rows["estimate"]
        panel.errorbar(rows["estimate"], _LABELS, xerr=reach, ms=4, **_INTERVAL)
        panel.plot(rows["limit"], _LABELS, "*", zorder=3, **_LIMIT)
        panel.plot(rows["truth"], _LABELS, "D", ms=4, c="black", zorder=3, label="true contrast")
        panel.axvline(0, color="grey", linewidth=0.8)
        for i, covered in enumerate(rows[["covers_limit", "covers_truth"]].to_numpy()):
            text = " / ".join(f"{100 * share:.0f}" for share in covered)
            panel.text(1.01, i, text, transform=panel.get_yaxis_transform(), va="center", size=8)
        panel.set_title("% covering the limit / the truth →", loc="right", size=9)
        panel.set(xlabel=f"Q(augment) - Q(continue), n = {n:,}", xlim=(-3, 3))
    panels[0].set(ylabel=_STATE, ylim=(len(_LABELS) - 0.5, -0.5))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw_spread(table: pd.DataFrame) -> Figure:
    """How the step sizes change the spread of θ."""
    groups = table.groupby("steps", sort=False)
    figure, panels = _grid(len(groups), 4, 2.8, 2.4)
    for panel, (name, rows) in zip(panels, groups, strict=False):
        panel.plot(rows["sd_ratio"].to_numpy(), ".", color=BLUE)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set_title(str(name), size=10)
    panels[0].set(ylim=(0, _MOST_RATIO))
    figure.supxlabel("parameter")
    figure.supylabel("SD of θ, over that with log steps and ν = 0.05", size=10)
    return figure


def _grid(count: int, columns: int, width: float, height: float, **axes: Any) -> tuple[Figure, Any]:
    """The panels all share their vertical axis."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(0.8 + width * columns, 0.4 + height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True, **axes).ravel()
    for panel in panels[count:]:
        panel.remove()
    return figure, list(panels[:count])
