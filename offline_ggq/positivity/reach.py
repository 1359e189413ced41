"""For how many steps a strategy stays where the log has data."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.model.support import MOST_UNSUPPORTED


class Reach:
    """Is told each step in turn. Once a step lacks support, so do all after it.

    Attributes:
        reasons: For each step so far, why it lacks support, or an empty text.
    """

    def __init__(self) -> None:
        self.reasons: list[str] = []
        self._choices, self._lacking = 0.0, 0.0

    def add(self, objections: NDArray[Any], weights: Floats, is_choice: Bools) -> None:
        """For the pairs of one step: the objection to each, and how often the strategy meets it."""
        lacking = objections != ""
        self._choices += float(weights @ is_choice)
        self._lacking += float(weights @ (is_choice & lacking))
        # Among all visits, a few choices would pass unnoticed.
        share = max(
            float(weights @ lacking) / max(float(weights.sum()), 1e-300),
            self._lacking / max(self._choices, 1e-300),
        )
        reason = self.reasons[-1] if self.reasons else ""
        if not reason and share > MOST_UNSUPPORTED and lacking.any():
            commonest = pd.Series(weights[lacking]).groupby(objections[lacking]).sum().idxmax()
            reason = (
                f"at step {len(self.reasons) + 1}, {share:.0%} of its actions lack support, mostly "
                f"as {commonest}"
            )
        self.reasons.append(reason)

    def as_array(self) -> NDArray[Any]:
        return np.array(self.reasons, dtype=object)
