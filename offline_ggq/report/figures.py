"""The palette, the saving of figures, and a grid of rules side by side."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, checked_output, replacing

UNSUPPORTED = -1
GREY, INK = "#D9D9D9", "#1F4E79"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#E69F00")
_SUFFIXES = (".png", ".pdf", ".svg")


def rule_maps(
    panels: Mapping[str, Mapping[str, Ints]],
    *,
    x: Floats,
    x_label: str,
    strata: Sequence[str],
    actions: Sequence[str],
) -> Figure:
    """A grid of rules. Each holds actions, in a row per stratum and a column per `x`."""
    columns = max(map(len, panels.values()))
    figure = Figure(figsize=(2.2 + 2.7 * columns, 0.9 + 2.6 * len(panels)), layout="constrained")
    colours = [GREY, *(COLOURS[a % len(COLOURS)] for a in range(len(actions)))]
    rows = figure.subfigures(len(panels), squeeze=False)[:, 0]
    for row, (heading, rules) in zip(rows, panels.items(), strict=True):
        row.suptitle(heading, fontweight="bold")
        all_axes = row.subplots(1, columns, sharey=True, squeeze=False)[0]
        for axes, (title, chosen) in zip(all_axes, rules.items(), strict=False):
            _draw_rule(axes, chosen, x, colours)
            axes.set(title=title, xlabel=x_label)
            axes.set_yticks(range(len(strata)), strata)
    labels = ["too few patients to say", *actions]
    patches = [Patch(color=c, label=x) for c, x in zip(colours, labels, strict=True)]
    figure.legend(handles=patches[1:] + patches[:1], loc="outside lower center", ncols=4)
    return figure


def checked_figure_path(path: PathLike) -> None:
    checked_output(path)
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"a figure's name must end in one of {', '.join(_SUFFIXES)}; got {path}")


def save_figure(figure: Figure, path: PathLike) -> None:
    checked_figure_path(path)
    # Matplotlib's PDF writer hides a full disk behind an error of its own.
    figure.savefig(content := io.BytesIO(), dpi=130, format=Path(path).suffix[1:].lower())
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


@contextmanager
def quiet_fonts() -> Iterator[None]:
    """For figures whose captions repeat the names, in the reader's own fonts."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _draw_rule(axes: Axes, chosen: Ints, x: Floats, colours: list[str]) -> None:
    strata = np.arange(len(chosen))
    axes.pcolormesh(
        x, strata, chosen, cmap=ListedColormap(colours), vmin=-1.5, vmax=len(colours) - 1.5
    )
    for edge in strata[1:] - 0.5:
        axes.axhline(edge, color="white", linewidth=2)
    axes.set_ylim(len(chosen) - 0.5, -0.5)


@contextmanager
def one_panel(height: float) -> Iterator[tuple[Figure, Axes]]:
    """Narrow enough to read on a phone. A dollar sign in a label stays a dollar sign."""
    with matplotlib.rc_context({"text.parse_math": False, "legend.frameon": False}):
        figure = Figure(figsize=(4.9, height), layout="constrained")
        panel = figure.subplots()
        panel.spines[["top", "right"]].set_visible(False)
        yield figure, panel
        for label in (*panel.get_xticklabels(), *panel.get_yticklabels()):
            label.set_parse_math(False)


def clipped(label: object, width: int = 22) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= width else textwrap.wrap(text, width - 1)[0] + "…"
