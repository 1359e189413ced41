"""The figure of how the gain's bounds widen with hidden confounding."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.evaluation.sensitivity import Sensitivity
from offline_ggq.report.figures import COLOURS, INK, clipped, one_panel

_MOST_COLUMNS = 3


def plot_sensitivity(result: Sensitivity) -> Figure:
    """Draw the range of the gain at each strength of confounding, with measured columns for scale.

    Args:
        result: What `sensitivity` returned.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If it is given anything else.
    """
    if not isinstance(result, Sensitivity):
        raise InputError("plot_sensitivity takes the result of sensitivity")
    table, strengths = result.table, result.table.index.to_numpy()
    with one_panel(3.8) as (figure, panel):
        panel.axhline(0, color="black", linewidth=0.8)
        is_one_sided = table["most"].isna().all()
        keys: list[Any] = [
            panel.plot(strengths, table[low], color=INK, alpha=2.8 * alpha)[0]
            if is_one_sided
            else panel.fill_between(
                strengths, table[low], table[high], color=INK, alpha=alpha, linewidth=0
            )
            for low, high, alpha in (("least", "most", 0.35), ("lower", "upper", 0.15))
        ]
        names = [
            f"{'least' if is_one_sided else 'possible'} gain",
            f"with {100 * result.level:g}% error",
        ]
        if 1 < result.tipping_point <= strengths.max():
            keys += panel.plot(result.tipping_point, 0, "o", color="black")
            names.append("tipping point")
        for colour, (name, own) in zip(
            COLOURS[1:], result.measured.head(_MOST_COLUMNS).items(), strict=False
        ):
            keys.append(
                panel.axvline(np.minimum(own, strengths.max()), color=colour, linestyle="--")
            )
            names.append(f"{clipped(name, 18)}: {own:.2f}")
        panel.set(xlabel="strength of the hidden factor (odds ratio)", ylabel="gain over practice")
        figure.legend(keys, names, loc="outside lower center", ncols=2)
    return figure
