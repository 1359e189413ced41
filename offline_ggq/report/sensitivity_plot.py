"""The figure of how the gain's bounds widen with hidden confounding."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.evaluation.sensitivity import Sensitivity
from offline_ggq.report.figures import GREEN, INK, PURPLE, VERMILION, add_legend, clipped, one_panel

# The strongest measured columns are drawn, one in each of these.
_OF_COLUMNS = (VERMILION, GREEN, PURPLE)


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
        keys: list[tuple[Any, str]] = []
        bounds = "least", "most", 0.35, "least gain" if is_one_sided else "possible gain"
        with_error = "lower", "upper", 0.15, f"with {100 * result.level:g}% error"
        for low_column, high_column, alpha, name in (bounds, with_error):
            low, high = table[low_column], table[high_column]
            if is_one_sided:
                drawn: Any = panel.plot(strengths, low, color=INK, alpha=2.8 * alpha)[0]
            else:
                drawn = panel.fill_between(strengths, low, high, color=INK, alpha=alpha, lw=0)
            keys.append((drawn, name))
        if 1 < result.tipping_point <= strengths.max():
            keys.append((panel.plot(result.tipping_point, 0, "o", c="black")[0], "tipping point"))
        for colour, (column, strength) in zip(_OF_COLUMNS, result.measured.items(), strict=False):
            line = panel.axvline(np.minimum(strength, strengths.max()), color=colour, ls="--")
            keys.append((line, f"{clipped(column, 18)}: {strength:.2f}"))
        panel.set(xlabel="strength of the hidden factor (odds ratio)", ylabel="gain over practice")
        add_legend(figure, keys)
    return figure
