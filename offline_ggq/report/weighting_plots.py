"""The figures of the propensities' overlap, and of the balance that their weights give."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report.figures import COLOURS, INK, clipped, one_panel
from offline_ggq.report.weighting import BALANCED, Offer, distinct, largest_differences

_MOST_ACTIONS, _MOST_TRAITS = 8, 20
_EDGES = np.linspace(0, 1, 41)
_OTHERS = "#9AA5B1"


def plot_overlap(offers: list[Offer]) -> Figure | None:
    """A pair of mirrored histograms for each action that enough patients took."""
    common = [x for x in distinct(offers) if x.patients >= LEAST_PATIENTS and not x.taken.all()]
    shown = sorted(common, key=lambda x: -x.patients)[:_MOST_ACTIONS]
    if not shown:
        return None
    with one_panel(1.5 + 0.55 * max(len(shown), 2)) as (figure, panel):
        for row, offer in enumerate(shown):
            sides = [
                np.histogram(offer.chances[x], _EDGES)[0] / x.sum()
                for x in (offer.taken, ~offer.taken)
            ]
            for shares, sign, colour in zip(sides, (-1, 1), (INK, _OTHERS), strict=True):
                heights = row + sign * 0.45 * shares / np.max(sides)
                panel.stairs(heights, _EDGES, baseline=row, fill=True, color=colour)
        panel.set_yticks(range(len(shown)), [clipped(x.name) for x in shown])
        panel.set(xlabel="propensity", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
        keys = [Patch(color=INK), Patch(color=_OTHERS)]
        title = f"{len(shown)} of {len(common)} actions" * (len(shown) < len(common))
        names = ["took the action", "did not"]
        figure.legend(keys, names, loc="outside lower center", ncols=2, title=title)
    return figure


def plot_balance(balance: pd.DataFrame) -> Figure:
    every = largest_differences(balance)
    table = every.head(_MOST_TRAITS)
    with one_panel(1.4 + 0.24 * max(len(table), 4)) as (figure, panel):
        panel.axvline(BALANCED, color="black", linewidth=0.8, linestyle="--")
        rows = range(len(table))
        keys = panel.plot(table["before"], rows, "o", mfc="white", color=COLOURS[1], clip_on=False)
        keys += panel.plot(table["after"], rows, "o", color=INK, clip_on=False)
        panel.set_yticks(rows, [clipped(x) for x in table.index])
        panel.set(xlabel="standardised difference", ylim=(len(table) - 0.5, -0.5))
        panel.set_xlim(left=0)
        title = f"{len(table)} of {len(every)} traits" * (len(table) < len(every))
        names = ["before weighting", "after"]
        figure.legend(keys, names, loc="outside lower center", ncols=2, title=title)
    return figure
