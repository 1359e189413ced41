"""A patient's chart, as text or as a picture."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diabetes_env.parameters import EPISODE_STEPS

RENDER_MODES = ("ansi", "rgb_array")
_TEXT_WIDTH = 45


ADDED, FAILED, WITHDRAWN, GIVEN = "added", "added, then stopped", "withdrawn", "given"
DIED = "died"


class Gauge(NamedTuple):
    """What a chart follows: its short name, its axis label, a marked band, and the least range."""

    name: str
    label: str
    band: tuple[float, float]
    limits: tuple[float, float]


def a1c_gauge(target: float, limit: float) -> Gauge:
    """A1c, with the band from `target` to `limit`."""
    return Gauge("A1c", "A1c (%)", (target, limit), (target - 3, limit + 4))


class Visit(NamedTuple):
    """A reading of the gauge, and what happened since the visit before."""

    reading: float
    drug: str | None = None
    change: str = ADDED
    ending: str | None = None

    @property
    def events(self) -> str:
        drug = self.drug and f"{self.drug} {self.change}"
        return "; ".join(filter(None, [drug, self.ending]))


class Chart:
    """The visits of the current patient."""

    def __init__(self, gauge: Gauge, mode: str) -> None:
        self._gauge = gauge
        self._mode = mode
        self._visits: list[Visit] = []

    def record(self, visit: Visit, *, restart: bool) -> None:
        if restart:
            self._visits = [visit]
        elif not self._visits[-1].ending:
            self._visits.append(visit)

    def render(self) -> str | NDArray[np.uint8]:
        return self._text() if self._mode == "ansi" else self._picture()

    def _range(self) -> tuple[float, float]:
        values = [visit.reading for visit in self._visits]
        low, high = self._gauge.limits
        return min(low, min(values) - 0.5), max(high, max(values) + 0.5)

    def _text(self) -> str:
        target, limit = self._gauge.band
        low, high = self._range()
        lines = [f"visit {self._gauge.name:>6}  (bars at {target:g} and {limit:g})"]
        for number, visit in enumerate(self._visits):
            track = [" "] * _TEXT_WIDTH
            dot = "x" if visit.ending == DIED else "o"
            for value, mark in ((target, "|"), (limit, "|"), (visit.reading, dot)):
                track[round((value - low) / (high - low) * (_TEXT_WIDTH - 1))] = mark
            line = f"{number:5d}  {visit.reading:5.2f}  {''.join(track)} {visit.events}"
            lines.append(line.rstrip())
        return "\n".join(lines) + "\n"

    def _picture(self) -> NDArray[np.uint8]:
        # Imported here so that users who never draw do not wait for matplotlib.
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(6.4, 4.0), dpi=100)
        axes = figure.add_axes((0.09, 0.12, 0.88, 0.84))
        axes.axhspan(*self._gauge.band, color="0.92")
        axes.plot([visit.reading for visit in self._visits], "o-", color="#333333", markersize=4)
        for number, visit in enumerate(self._visits):
            if visit.drug:
                stopped = visit.change in (FAILED, WITHDRAWN)
                colour = "#D55E00" if stopped else "#0072B2"
                axes.axvline(number - 1, color=colour, linestyle=":" if stopped else "-")
                axes.text(
                    number - 0.85,
                    0.02,
                    f"{visit.drug} {'stopped' if stopped else visit.change}",
                    transform=axes.get_xaxis_transform(),
                    rotation=90,
                    color=colour,
                    fontsize=8,
                    va="bottom",
                )
            if visit.ending == DIED:
                axes.plot(number, visit.reading, "X", color="#B00020", markersize=11)
            if visit.ending:
                point = number, visit.reading
                axes.annotate(visit.ending, point, (8, 6), textcoords="offset points")
        last = max(EPISODE_STEPS, len(self._visits) - 1)
        axes.set(xlim=(-0.5, last + 0.5), ylim=self._range(), xlabel="visit")
        axes.set_ylabel(self._gauge.label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba(), dtype=np.uint8)[:, :, :3].copy()
