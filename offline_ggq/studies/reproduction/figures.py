"""The paper's figures, drawn from their tables."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.report.figures import BLUE, VERMILION
from offline_ggq.studies.reproduction.experiments import STATES

_MOST_RATIO = 2.5
_INTERVAL: dict[str, Any] = {"fmt": "o", "color": BLUE, "label": "median 95% interval"}
_LIMIT: dict[str, Any] = {"color": VERMILION, "label": "large-sample limit"}
_STATE = "(drugs tried, last stopped, A1c category)"
_LABELS = [f"({nat}, {stopped}, {category})" for nat, stopped, category in STATES.to_numpy()]


def policies(table: pd.DataFrame) -> Figure:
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


def gains(table: pd.DataFrame) -> Figure:
    """How far GGQ's value exceeds the classical method's, from each state."""
    figure, panels = _grid(table["n"].nunique(), 2, 4.2, 6.5, sharex=True)
    for panel, (n, rows) in zip(panels, table.groupby("n"), strict=False):
        panel.errorbar(rows["gain"], _LABELS, xerr=2 * rows["gain_mcse"], fmt="o", color=BLUE)
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set(title=f"n = {n:,}", xlabel="value of GGQ less classical, ± 2 SE")
    panels[0].set(ylabel=_STATE, ylim=(len(_LABELS) - 0.5, -0.5))
    return figure


def parameters(table: pd.DataFrame) -> Figure:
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


def contrasts(table: pd.DataFrame) -> Figure:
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


def spread(table: pd.DataFrame) -> Figure:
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
