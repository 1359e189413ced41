"""The palette, frame, legend and saving of every figure; and the figures of curves by step."""

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from math import ceil
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, checked_output, replacing
from offline_ggq.evaluation.comparison import PRACTICE

GREY, SLATE, _DARK_GREY, INK = "#D9D9D9", "#9AA5B1", "#555555", "#1F4E79"
# Okabe and Ito's palette, which colour-blind readers can tell apart. Yellow is hard to see on
# white, so it comes last.
COLOURS = ("#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#0072B2", "#E69F00", "#F0E442")
SKY, VERMILION, GREEN, PURPLE, BLUE, ORANGE, YELLOW = COLOURS
_SUFFIXES = (".png", ".pdf", ".svg")
# A dollar sign in a label stays a dollar sign.
_STYLE: Any = {"text.parse_math": False, "legend.frameon": False}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False}
# So many panels of curves fit across a page, and so many ticks along an axis.
PANELS_IN_A_ROW, MOST_TICKS = 3, 6
# If no name is longer than this, a legend has room for one more column.
BRIEF = 12
# Something that was drawn, with its name in the legend.
Key = tuple[Any, str]


def checked_figure_path(path: PathLike) -> None:
    """Refuses a path at which no figure can be saved."""
    checked_output(path)
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"a figure's name must end in one of {', '.join(_SUFFIXES)}; got {path}")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Writes PNG, PDF or SVG, by the file's suffix."""
    checked_figure_path(path)
    # Matplotlib's PDF writer hides a full disk behind an error of its own.
    figure.savefig(content := io.BytesIO(), dpi=130, format=Path(path).suffix[1:].lower())
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


@contextmanager
def one_panel(height: float, zero: str = "") -> Iterator[tuple[Figure, Axes]]:
    """Narrow enough to read on a phone. `zero` is the axis, "x" or "y", whose 0 gets a line."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(4.9, height), layout="constrained")
        panel = figure.subplots()
        if zero:
            (panel.axvline if zero == "x" else panel.axhline)(0, color="black", linewidth=0.8)
        yield figure, panel
        for label in (*panel.get_xticklabels(), *panel.get_yticklabels()):
            label.set_parse_math(False)


def add_legend(figure: Figure, keys: Sequence[Key], title: str = "", columns: int = 2) -> None:
    """It goes below the panels."""
    figure.legend(*zip(*keys, strict=True), loc="outside lower center", ncols=columns, title=title)


def shown_of(shown: int, total: int, what: str) -> str:
    """A legend's title, if some are left out."""
    return f"{shown:,} of {total:,} {what}" if shown < total else ""


def clipped(label: object, width: int = 22) -> str:
    """A label on one line, cut to a width."""
    text = " ".join(str(label).split())
    return text if len(text) <= width else textwrap.wrap(text, width - 1)[0] + "…"


@matplotlib.rc_context(_STYLE)
def strategy_curves(table: pd.DataFrame, observed: pd.DataFrame) -> Figure:
    """Where a curve lacks support it is dotted, and has no band. Rings show what was `observed`."""
    figure, panels = _panels(table)
    names = [x for x in table["strategy"].unique() if x != PRACTICE]
    # Yellow is too pale for a line.
    colours = cycle((BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY))
    styles = {x: (c, marker) for x, c, marker in zip(names, colours, cycle("os^Dv"), strict=False)}
    styles[PRACTICE] = _DARK_GREY, ""
    for (name, outcome), curve in table.groupby(["strategy", "outcome"], sort=False):
        panel, (colour, marker) = panels[str(outcome)], styles[name]
        sure = curve[curve["supported"]]
        panel.plot(curve["step"], curve["estimate"], color=colour, ls=":", lw=1.2)
        # The first curve is broad, so that it still shows under one that coincides with it.
        width = 3.2 if names[:1] == [name] and len(names) > 1 else 1.5
        panel.plot(sure["step"], sure["estimate"], color=colour, marker=marker, ms=3, lw=width)
        panel.fill_between(sure.step, sure.lower, sure.upper, color=colour, alpha=0.15, lw=0)
    ticks = range(1, table["step"].max() + 1, ceil(table["step"].max() / MOST_TICKS))
    for outcome, panel in panels.items():
        seen = observed[observed["outcome"] == outcome]
        [rings] = panel.plot(seen.step, seen.estimate, "ko", ms=5, mfc="none", mew=0.8, zorder=3)
        counts = {x.step: f"({x.at_risk:,})" for x in seen.itertuples()}
        panel.set_xticks(ticks, [f"{step}\n{counts.get(step, '')}" for step in ticks])
        panel.set_xlabel(f"steps (patients {'at risk' if _is_risk(outcome) else 'measured'})")
    keys = [(Line2D([], [], c=c, marker=m, ms=4), clipped(x, 30)) for x, (c, m) in styles.items()]
    keys.append((rings, "observed"))
    if (~table["supported"] & table["estimate"].notna()).any():
        keys.append((Line2D([], [], color=_DARK_GREY, ls=":"), "too little data"))
    return _finished(figure, panels, keys)


@matplotlib.rc_context(_STYLE)
def check_curves(table: pd.DataFrame) -> Figure:
    """Simulated practice, beside the patients who were held out."""
    figure, panels = _panels(table)
    for outcome, curve in table.groupby("outcome", sort=False):
        panel, off = panels[str(outcome)], curve[curve["off"]]
        panel.vlines(curve["step"], curve["lower"], curve["upper"], color="#999999", lw=1)
        panel.plot(curve["step"], curve["observed"], "o", color=_DARK_GREY, ms=3)
        panel.plot(curve["step"], curve["simulated"], color=INK)
        panel.plot(off["step"], off["simulated"], "x", color=VERMILION)
    dot = Line2D([], [], color=_DARK_GREY, marker="o", ms=4, ls="")
    keys = [(Line2D([], [], color=INK), "simulated practice")]
    keys.append((dot, "held-out patients, with 95% intervals"))
    if table["off"].any():
        keys.append((Line2D([], [], color=VERMILION, marker="x", ls=""), "too far off"))
    return _finished(figure, panels, keys)


def _is_risk(outcome: str) -> bool:
    return outcome == "risk" or outcome.startswith("risk: ")


def _panels(table: pd.DataFrame) -> tuple[Figure, dict[str, Axes]]:
    """An empty panel for each outcome."""
    outcomes = [*table["outcome"].unique()] or ["nothing changes"]
    columns = min(len(outcomes), 2 if len(outcomes) == 4 else PANELS_IN_A_ROW)
    figure, rows = Figure(layout="constrained"), ceil(len(outcomes) / columns)
    panels = {x: figure.add_subplot(rows, columns, k) for k, x in enumerate(outcomes, 1)}
    for outcome, panel in panels.items():
        panel.set(title=clipped(outcome, 36), xlabel="steps", ylabel="mean among those who go on")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure, panels


def _finished(figure: Figure, panels: dict[str, Axes], keys: Sequence[Key]) -> Figure:
    """With the risks in percent, and a size that holds the panels and the legend."""
    for panel in (x for outcome, x in panels.items() if _is_risk(outcome)):
        panel.set(ylabel="share who have ended", ylim=(0, None))
        panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    across = min(len(keys), columns * (3 if all(len(name) <= BRIEF for _, name in keys) else 2))
    figure.set_size_inches(1.2 + 3.7 * columns, 2.9 * rows + 0.25 * ceil(len(keys) / across) + 0.1)
    add_legend(figure, keys, columns=across)
    return figure
