"""A patient's A1c chart, as text or as a picture."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diabetes_env.parameters import EPISODE_STEPS

RENDER_MODES = ("ansi", "rgb_array")
_TEXT_WIDTH = 45


ADDED, FAILED, WITHDRAWN = "added", "added, then stopped", "withdrawn"


class Visit(NamedTuple):
    """An A1c, and what happened since the visit before."""

    a1c: float
    drug: str | None = None
    change: str = ADDED
    died: bool = False

    @property
    def events(self) -> str:
        drug = self.drug and f"{self.drug} {self.change}"
        return "; ".join(filter(None, [drug, "died" if self.died else None]))


class Chart:
    """The visits of the current patient. `band` is the range of A1c that is marked."""

    def __init__(self, band: tuple[float, float], mode: str) -> None:
        self._band = band
        self._mode = mode
        self._visits: list[Visit] = []

    def record(self, visit: Visit, *, restart: bool) -> None:
        if restart:
            self._visits = [visit]
        elif not self._visits[-1].died:
            self._visits.append(visit)

    def render(self) -> str | NDArray[np.uint8]:
        return self._text() if self._mode == "ansi" else self._picture()

    def _a1c_range(self) -> tuple[float, float]:
        values = [visit.a1c for visit in self._visits]
        low, high = self._band[0] - 3, self._band[1] + 4
        return min(low, min(values) - 0.5), max(high, max(values) + 0.5)

    def _text(self) -> str:
        target, limit = self._band
        low, high = self._a1c_range()
        lines = [f"visit    A1c  (bars at {target:g} and {limit:g})"]
        for number, visit in enumerate(self._visits):
            track = [" "] * _TEXT_WIDTH
            for a1c, mark in ((target, "|"), (limit, "|"), (visit.a1c, "x" if visit.died else "o")):
                track[round((a1c - low) / (high - low) * (_TEXT_WIDTH - 1))] = mark
            lines.append(f"{number:5d}  {visit.a1c:5.2f}  {''.join(track)} {visit.events}".rstrip())
        return "\n".join(lines) + "\n"

    def _picture(self) -> NDArray[np.uint8]:
        # Imported here so that users who never draw do not wait for matplotlib.
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(6.4, 4.0), dpi=100)
        axes = figure.add_axes((0.09, 0.12, 0.88, 0.84))
        axes.axhspan(*self._band, color="0.92")
        axes.plot([visit.a1c for visit in self._visits], "o-", color="#333333", markersize=4)
        for number, visit in enumerate(self._visits):
            if visit.drug:
                stopped = visit.change != ADDED
                colour = "#D55E00" if stopped else "#0072B2"
                axes.axvline(number - 1, color=colour, linestyle=":" if stopped else "-")
                axes.text(
                    number - 0.85,
                    0.02,
                    f"{visit.drug} {'stopped' if stopped else 'added'}",
                    transform=axes.get_xaxis_transform(),
                    rotation=90,
                    color=colour,
                    fontsize=8,
                    va="bottom",
                )
            if visit.died:
                axes.plot(number, visit.a1c, "X", color="#B00020", markersize=11)
                axes.annotate("died", (number, visit.a1c), (8, 6), textcoords="offset points")
        last = max(EPISODE_STEPS, len(self._visits) - 1)
        axes.set(xlim=(-0.5, last + 0.5), ylim=self._a1c_range(), xlabel="visit", ylabel="A1c (%)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba(), dtype=np.uint8)[:, :, :3].copy()
