"""What all figures share: the palette, the frame, the legend and the saving."""

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, checked_output, replacing

GREY, INK = "#D9D9D9", "#1F4E79"
# Okabe and Ito's palette, which colour-blind readers can tell apart. Yellow is hard to see on
# white, so it comes last.
COLOURS = ("#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#0072B2", "#E69F00", "#F0E442")
SKY, VERMILION, GREEN, PURPLE, BLUE, ORANGE, YELLOW = COLOURS
_SUFFIXES = (".png", ".pdf", ".svg")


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
def one_panel(height: float) -> Iterator[tuple[Figure, Axes]]:
    """Narrow enough to read on a phone. A dollar sign in a label stays a dollar sign."""
    with matplotlib.rc_context({"text.parse_math": False, "legend.frameon": False}):
        figure = Figure(figsize=(4.9, height), layout="constrained")
        panel = figure.subplots()
        panel.spines[["top", "right"]].set_visible(False)
        yield figure, panel
        for label in (*panel.get_xticklabels(), *panel.get_yticklabels()):
            label.set_parse_math(False)


def add_legend(
    figure: Figure, keys: Sequence[tuple[Any, str]], title: str = "", columns: int = 2
) -> None:
    """It goes below the panels. Each key is something that was drawn, with its name."""
    figure.legend(*zip(*keys, strict=True), loc="outside lower center", ncols=columns, title=title)


def shown_of(shown: int, total: int, what: str) -> str:
    """A legend's title, if some are left out."""
    return f"{shown} of {total} {what}" if shown < total else ""


def clipped(label: object, width: int = 22) -> str:
    """A label on one line, cut to a width."""
    text = " ".join(str(label).split())
    return text if len(text) <= width else textwrap.wrap(text, width - 1)[0] + "…"
