"""The columns that make up an action, and whether their labels have an order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.tables.columns import Label


class Treatment(NamedTuple):
    """One treatment column.

    Attributes:
        levels: Its labels, in their order if they have one.
        codes: For each action, the position of its label among those.
        doses: For each action, the number that its label is or ranks as. None without an order.
    """

    name: str
    levels: tuple[Label, ...]
    codes: Ints
    doses: Floats | None


def treatment_of(
    name: str, labels: Sequence[Any], orders: Mapping[str, tuple[Label, ...]]
) -> Treatment:
    """`labels` has the column's label in each action."""
    is_numeric = not any(isinstance(label, str) for label in labels)
    is_ranked = set(orders.get(name, ())) >= set(labels)
    levels = tuple(dict.fromkeys(labels))
    if is_ranked or is_numeric:
        levels = orders[name] if is_ranked else tuple(sorted(levels))
    codes = np.array([*map(levels.index, labels)])
    doses = np.array(labels if is_numeric and not is_ranked else codes, np.float64)
    return Treatment(name, levels, codes, doses if is_ranked or is_numeric else None)
