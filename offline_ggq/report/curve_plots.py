"""Curves by step, with a panel for each outcome."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from offline_ggq.evaluation.strategies import PRACTICE
from offline_ggq.report.figures import BLUE, GREEN, INK, ORANGE, PURPLE, SKY, VERMILION, clipped

_MOST_COLUMNS, _MOST_TICKS = 3, 6
# Three labels of this length fit under one panel.
_BRIEF = 12
# Yellow is too pale for a line.
_LINES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_MARKERS = "os^Dv"
_DARK_GREY = "#555555"
_RINGS: dict[str, Any] = {"marker": "o", "ms": 5, "mfc": "none", "mew": 0.8, "ls": ""}


def strategy_curves(table: pd.DataFrame, observed: pd.DataFrame) -> Figure:
    """Where a curve lacks support it is dotted, and has no band."""
    names = [x for x in table["strategy"].unique() if x != PRACTICE]
    styles = dict(zip(names, zip(cycle(_LINES), cycle(_MARKERS)), strict=False))
    styles[PRACTICE] = _DARK_GREY, ""
    keys = [_key(clipped(x, 30), colour, marker=m, ms=4) for x, (colour, m) in styles.items()]
    keys.append(_key("observed", "black", **_RINGS))
    if (~table["supported"] & table["estimate"].notna()).any():
        keys.append(_key("too little data", _DARK_GREY, ls=":"))
    with _panels(table, keys) as (figure, panels):
        for (name, outcome), curve in table.groupby(["strategy", "outcome"], sort=False):
            panel, (colour, marker) = panels[str(outcome)], styles[name]
            sure = curve[curve["supported"]]
            panel.plot(curve["step"], curve["estimate"], color=colour, ls=":", lw=1.2)
            # The first curve is broad, so that it still shows under one that coincides with it.
            width = 3.2 if names[:1] == [name] and len(names) > 1 else 1.5
            panel.plot(sure["step"], sure["estimate"], color=colour, marker=marker, ms=3, lw=width)
            panel.fill_between(sure.step, sure.lower, sure.upper, color=colour, alpha=0.15, lw=0)
        ticks = range(1, table["step"].max() + 1, -(-table["step"].max() // _MOST_TICKS))
        for outcome, panel in panels.items():
            own = observed[observed["outcome"] == outcome].set_index("step")
            panel.plot(own.index, own["estimate"], color="black", **_RINGS, zorder=3)
            counts = {step: f"({count:,})" for step, count in own["at_risk"].items()}
            panel.set_xticks(ticks, [f"{step}\n{counts.get(step, '')}" for step in ticks])
            panel.set_xlabel(f"steps (patients {'at risk' if _is_risk(outcome) else 'measured'})")
    return figure


def check_curves(table: pd.DataFrame) -> Figure:
    """Simulated practice, beside the patients who were held out."""
    keys = [
        _key("simulated practice", INK),
        _key("held-out patients, with 95% intervals", _DARK_GREY, marker="o", ms=4, ls=""),
    ]
    if table["off"].any():
        keys.append(_key("too far off", VERMILION, marker="x", ls=""))
    with _panels(table, keys) as (figure, panels):
        for outcome, curve in table.groupby("outcome", sort=False):
            panel, off = panels[str(outcome)], curve[curve["off"]]
            panel.vlines(curve["step"], curve["lower"], curve["upper"], color="#999999", lw=1)
            panel.plot(curve["step"], curve["observed"], "o", color=_DARK_GREY, ms=3)
            panel.plot(curve["step"], curve["simulated"], color=INK)
            panel.plot(off["step"], off["simulated"], "x", color=VERMILION)
    return figure


def _is_risk(outcome: str) -> bool:
    return outcome == "risk" or outcome.startswith("risk: ")


def _key(label: str, colour: str, **style: Any) -> tuple[Line2D, str]:
    return Line2D([], [], color=colour, **style), label


@contextmanager
def _panels(table: pd.DataFrame, keys: list[Any]) -> Iterator[tuple[Figure, dict[str, Axes]]]:
    """A dollar sign in a label stays a dollar sign."""
    outcomes = [*table["outcome"].unique()] or ["nothing changes"]
    columns = min(len(outcomes), 2 if len(outcomes) == 4 else _MOST_COLUMNS)
    is_brief = max(len(label) for _, label in keys) <= _BRIEF
    rows, across = -(-len(outcomes) // columns), min(len(keys), (2 + is_brief) * columns)
    height = 2.9 * rows + 0.25 * -(-len(keys) // across) + 0.1
    with matplotlib.rc_context({"text.parse_math": False, "legend.frameon": False}):
        figure = Figure(figsize=(1.2 + 3.7 * columns, height), layout="constrained")
        panels = {x: figure.add_subplot(rows, columns, k + 1) for k, x in enumerate(outcomes)}
        for outcome, panel in panels.items():
            panel.set(
                title=clipped(outcome, 36), xlabel="steps", ylabel="mean among those who go on"
            )
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            panel.spines[["top", "right"]].set_visible(False)
        yield figure, panels
        for panel in (x for outcome, x in panels.items() if _is_risk(outcome)):
            panel.set(ylabel="share who have ended", ylim=(0, None))
            panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        figure.legend(*zip(*keys, strict=True), loc="outside lower center", ncols=across)
