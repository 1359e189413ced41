"""Usual care in a drawn disease. It reads only the core, so nothing hidden confounds its log."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from diabetes_env.chronic.disease import PREVIOUS, Curve, Index
from diabetes_env.parameters import Floats


class Practice(NamedTuple):
    """It first decides whether to treat, and then how.

    Attributes:
        urge: The log odds of treating.
        severity: Where this index is high, the actions with a positive `tilt` are favoured.
        tastes: For each action but the first, its log weight among the treatments.
        tilts: For each, what a unit of severity adds to that.
        stickiness: The chance of repeating the previous action, if it is feasible, unthinkingly.
    """

    urge: Curve
    severity: Index
    tastes: tuple[float, ...]
    tilts: tuple[float, ...]
    stickiness: float

    def probabilities(self, core: Floats, masks: NDArray[Any]) -> Floats:
        """A row for each patient, with the chance of each action."""
        weights = np.exp(self.tastes + np.outer(self.severity(core), self.tilts)) * masks[:, 1:]
        totals = weights.sum(axis=1, keepdims=True)
        treats = np.reshape(expit(self.urge(core)), (-1, 1)) * (totals > 0)
        fresh = np.hstack([1 - treats, treats * weights / np.where(totals > 0, totals, 1)])
        repeats = self.stickiness * (core[PREVIOUS, :, None] == np.arange(masks.shape[1])) * masks
        return np.asarray(repeats + (1 - repeats.sum(axis=1, keepdims=True)) * fresh)
