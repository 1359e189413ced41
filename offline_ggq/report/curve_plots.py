"""Curves by step, with a panel for each outcome."""

from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from offline_ggq.evaluation.strategies import PRACTICE
from offline_ggq.report.figures import COLOURS, INK, clipped

_MOST_COLUMNS = 3
# Three labels of this length fit under one panel.
_BRIEF = 12
# Yellow is too pale for a line.
_LINES = [COLOURS[k] for k in (5, 1, 2, 3, 6, 0)]
_MARKERS = "os^Dv"


def strategy_curves(table: pd.DataFrame) -> Figure:
    """Where a curve lacks support it is dotted, and has no band."""
    names = [x for x in table["strategy"].unique() if x != PRACTICE]
    styles = {
        x: (_LINES[k % len(_LINES)], _MARKERS[k % len(_MARKERS)]) for k, x in enumerate(names)
    }
    styles[PRACTICE] = "#555555", ""
    handles = [
        Line2D([], [], color=c, marker=m, ms=4, label=clipped(x, 30))
        for x, (c, m) in styles.items()
    ]
    if (~table["supported"] & table["estimate"].notna()).any():
        handles.append(Line2D([], [], color="#555555", ls=":", label="too little data"))
    with _panels(table, handles) as panels:
        for (name, outcome), own in table.groupby(["strategy", "outcome"], sort=False):
            panel, (colour, marker) = panels[str(outcome)], styles[name]
            sure = own[own["supported"]]
            panel.plot(own["step"], own["estimate"], color=colour, ls=":", lw=1.2)
            # The first curve is broad, so that it still shows under one that coincides with it.
            width = 3.2 if names[:1] == [name] and len(names) > 1 else 1.5
            panel.plot(sure["step"], sure["estimate"], color=colour, marker=marker, ms=3, lw=width)
            panel.fill_between(
                sure["step"], sure["lower"], sure["upper"], color=colour, alpha=0.15, lw=0
            )
    return _figure_of(panels)


def check_curves(table: pd.DataFrame) -> Figure:
    handles = [
        Line2D([], [], color=INK, label="simulated practice"),
        Line2D(
            [],
            [],
            color="#555555",
            marker="o",
            ms=4,
            ls="",
            label="held-out patients, with 95% intervals",
        ),
    ]
    if table["off"].any():
        handles.append(Line2D([], [], color=COLOURS[1], marker="x", ls="", label="too far off"))
    with _panels(table, handles) as panels:
        for outcome, own in table.groupby("outcome", sort=False):
            panel, off = panels[str(outcome)], own[own["off"]]
            panel.vlines(own["step"], own["lower"], own["upper"], color="#999999", lw=1)
            panel.plot(own["step"], own["observed"], "o", color="#555555", ms=3)
            panel.plot(own["step"], own["simulated"], color=INK)
            panel.plot(off["step"], off["simulated"], "x", color=COLOURS[1])
    return _figure_of(panels)


@contextmanager
def _panels(table: pd.DataFrame, handles: list[Line2D]) -> Iterator[dict[str, Axes]]:
    """A dollar sign in a label stays a dollar sign."""
    outcomes = [*table["outcome"].unique()] or ["nothing changes"]
    columns = min(len(outcomes), 2 if len(outcomes) == 4 else _MOST_COLUMNS)
    is_brief = max(len(str(x.get_label())) for x in handles) <= _BRIEF
    rows, across = -(-len(outcomes) // columns), min(len(handles), (2 + is_brief) * columns)
    height = 2.9 * rows + 0.25 * -(-len(handles) // across) + 0.1
    with matplotlib.rc_context({"text.parse_math": False, "legend.frameon": False}):
        figure = Figure(figsize=(1.2 + 3.7 * columns, height), layout="constrained")
        panels = {x: figure.add_subplot(rows, columns, k + 1) for k, x in enumerate(outcomes)}
        yield panels
        for outcome, panel in panels.items():
            is_risk = outcome == "risk" or outcome.startswith("risk: ")
            panel.set(title=clipped(outcome, 36), xlabel="steps")
            panel.set_ylabel("share who have ended" if is_risk else "mean among those who go on")
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            panel.spines[["top", "right"]].set_visible(False)
            if is_risk:
                panel.set_ylim(bottom=0)
                panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        labels = [str(x.get_label()) for x in handles]
        figure.legend(handles, labels, loc="outside lower center", ncols=across)


def _figure_of(panels: dict[str, Axes]) -> Figure:
    figure = next(iter(panels.values())).figure
    assert isinstance(figure, Figure)
    return figure
