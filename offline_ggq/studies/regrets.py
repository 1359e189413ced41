"""The tables and the figure of exact regret, for the four hand-made scenarios under usual care.

All the methods learn from the same cohorts, so their regrets are compared in pairs.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from offline_ggq.base.settings import SIGNIFICANT
from offline_ggq.report.figures import COLOURS
from offline_ggq.studies.methods import DEFAULT
from offline_ggq.studies.references import OPTIMUM
from offline_ggq.studies.typesetting import QUICK, as_markdown

# A regret can be 0, and the figure's axis is logarithmic.
_FLOOR = 1e-4
_KEYS = ["scenario", "gamma", "n"]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Mean regret with its 95% t interval, and its excess over GGQ's on the same cohorts."""
    default = runs[runs["method"] == DEFAULT].set_index([*_KEYS, "seed"])["regret"]
    paired = runs.join(default.rename("default"), on=[*_KEYS, "seed"])
    rows = []
    for key, group in paired.groupby(["method", *_KEYS], sort=False, dropna=False):
        mean, reach = _interval(group["regret"])
        excess, excess_reach = _interval(group["regret"] - group["default"])
        row = dict(zip(["method", *_KEYS], key, strict=True))
        row |= {"seeds": len(group), "regret": mean, "lower": mean - reach, "upper": mean + reach}
        row |= {"over_ggq": excess, "over_ggq_upper": excess + excess_reach}
        row |= {"seconds": group["seconds"].mean(), "quick": group["quick"].any()}
        rows.append(row | {"kind": _kinds(group["kind"])})
    return pd.DataFrame(rows).astype({"n": "Int64"})


def markdown(runs: pd.DataFrame) -> str:
    """A table of mean regrets for each discount."""
    sections = [f"**{QUICK}.**"] if runs["quick"].any() else []
    sections.append(
        "Mean regret ± half its 95% interval. † is lower than GGQ's mean; ‡ is lower with a "
        "paired 95% interval that excludes 0. In brackets is the kind of Q that GGQ chose."
    )
    for gamma, table in summary(runs).groupby("gamma"):
        sizes = sorted(table["n"].dropna().unique()) or [None]
        places = [*product(table["scenario"].unique(), sizes)]
        heads = [f"{scenario}, {n:,}" if n else scenario for scenario, n in places]
        lines = [f"| discount {gamma} | {' | '.join(heads)} |", "|---" * (len(heads) + 1) + "|"]
        for method in table["method"].unique():
            name = as_markdown(str(method))
            lines.append(f"| {name} | {' | '.join(_cell(table, method, *x) for x in places)} |")
        sections.append("\n".join(lines))
    return "\n\n".join(sections) + "\n"


def figure(runs: pd.DataFrame) -> Figure:
    """Regret by the size of the cohort, with a panel for each scenario and discount."""
    table = summary(runs[runs["method"] != OPTIMUM])
    places = [*dict.fromkeys(zip(table["gamma"], table["scenario"], strict=True))]
    places.sort(key=lambda place: place[0])
    across = min(len(places), max(table.groupby("gamma")["scenario"].nunique().max(), 2))
    down = -(-len(places) // across)
    drawing = Figure(figsize=(3 + 3.4 * across, 1 + 3.1 * down), layout="constrained")
    panels = [drawing.add_subplot(down, across, i + 1) for i in range(len(places))]
    styles, handles = _styles(table), {}
    for key, cells in table.groupby(["gamma", "scenario", "method"], sort=False):
        gamma, scenario, method = key
        panel = panels[places.index((gamma, scenario))]
        mean = cells["regret"].clip(lower=_FLOOR)
        if cells["n"].isna().all():
            handles[method] = panel.axhline(mean.iloc[0], **styles[method])
        else:
            sizes = cells["n"].to_numpy(float)
            handles[method] = panel.plot(sizes, mean, **styles[method])[0]
            if not str(method).startswith("online"):
                low, high = (cells[x].clip(lower=_FLOOR) for x in ("lower", "upper"))
                panel.fill_between(sizes, low, high, color=styles[method]["color"], alpha=0.1, lw=0)
        panel.set(title=f"{scenario}, discount {gamma}", xscale="log", yscale="log")
    sizes = np.array(table["n"].dropna().unique(), float)
    for panel in panels:
        panel.set_xticks(sizes, [f"{n:,.0f}" for n in sizes])
        panel.set_xticks([], minor=True)
    drawing.supxlabel("patients")
    drawing.supylabel(f"exact regret (drawn no lower than {_FLOOR:g})")
    names = [str(name).replace("$", r"\$") for name in handles]
    drawing.legend(handles.values(), names, loc="outside right center", frameon=False)
    if runs["quick"].any():
        drawing.suptitle(QUICK, color="firebrick")
    return drawing


def _kinds(kinds: pd.Series) -> str:
    """The kinds of Q that were fitted, with their counts if they differ."""
    counts = kinds.value_counts()
    return ", ".join(f"{kind} {n}" if len(counts) > 1 else str(kind) for kind, n in counts.items())


def _interval(values: Any) -> tuple[float, float]:
    """The mean, and half the width of its t interval."""
    return values.mean(), values.sem() * special.stdtrit(len(values) - 1, 1 - SIGNIFICANT / 2)


def _cell(table: pd.DataFrame, method: str, scenario: str, n: int | None) -> str:
    """One entry of the table. A fixed rule has the same at every size."""
    here = table[(table["scenario"] == scenario) & (table["n"].isna() | (table["n"] == (n or 0)))]
    cells, default = (here[here["method"] == name] for name in (method, DEFAULT))
    if cells.empty:
        return ""
    row = cells.iloc[0]
    text = f"{row['regret']:z.4f}"
    if row["seeds"] > 1:
        text += f" ± {row['upper'] - row['regret']:.4f}"
    if method == DEFAULT and row["kind"]:
        text += f" ({row['kind']})"
    if method != OPTIMUM and (row["regret"] < default["regret"]).any():
        text += " ‡" if row["over_ggq_upper"] < 0 else " †"
    return text


def _styles(table: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    """Each method's line. An online agent has one colour at both budgets."""
    fixed = table["n"].isna().groupby(table["method"], sort=False).all()
    learned = [str(name) for name in fixed.index[~fixed] if name != DEFAULT]
    families = [*dict.fromkeys(name.replace("10×", "1×") for name in learned)]
    palette = [*COLOURS[:-1], "#7F3C8D", "#8C564B", "#808000"]
    styles = {DEFAULT: {"color": "black", "lw": 2.8, "marker": "o", "zorder": 5}}
    for name in learned:
        colour = palette[families.index(name.replace("10×", "1×")) % len(palette)]
        styles[name] = {"color": colour, "marker": "o", "ms": 4}
        if name.startswith("online"):
            star, dashes = {"ls": "", "marker": "*", "ms": 11}, {"ls": "--", "lw": 1, "marker": "^"}
            styles[name] |= star if "10×" in name else dashes
    for i, name in enumerate(fixed.index[fixed]):
        styles[name] = {"color": "grey", "lw": 1, "ls": ("-", ":", "-.", "--")[i % 4]}
    return styles
