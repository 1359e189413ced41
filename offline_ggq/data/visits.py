"""The rows of a log, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.schema import States


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry for each visit, sorted by patient and time. Blanks are NaN, or -1 for actions."""

    patient: Ints
    time: NDArray[Any]
    states: States
    action: Ints
    reward: Floats
    terminal: Bools
    # Whether the entry after this one is the same patient, one step later.
    followed: Bools
    probability: Floats | None
    # The steps that pass until the next entry, where that is not always 1.
    elapsed: Floats | None = None
    # Marks the last rows that do not tell whether the patient lived through the step.
    censored: Bools | None = None
    # How much the visit's transition counts, where that is not always 1.
    weight: Floats | None = None

    def __getitem__(self, rows: Bools | slice) -> "Visits":
        parts = {name: None if part is None else part[rows] for name, part in vars(self).items()}
        return Visits(**parts)  # type: ignore[arg-type]


def stacked(items: list[Any]) -> Any:
    """Several `Visits`, one after another, as one."""
    if isinstance(items[0], Visits | States):
        return type(items[0])(**{k: stacked([vars(x)[k] for x in items]) for k in vars(items[0])})
    return None if items[0] is None else np.concatenate(items)
