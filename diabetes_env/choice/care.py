"""Usual care in the model of drug choice: a guideline that is followed loosely."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.choice.states import A1C, FRAIL, KIDNEY, OBESE, TAKING
from diabetes_env.parameters import Floats


def usual_probabilities(
    states: NDArray[np.intp], masks: NDArray[Any], info: Mapping[str, Any] | None
) -> Floats:
    """A column for each action. Without the info, they are averaged over whether one is unwell."""
    odds = _odds()[states] * masks
    probabilities: Floats = odds / odds.sum(axis=1, keepdims=True)
    if info is None or "unwell" not in info:
        return probabilities
    # Being unwell adds to the chance of a change, and being well takes as much from it. Neither
    # moves its odds by more than the strength.
    change, strength = 1 - probabilities[:, 0], np.maximum(info["confounding"], 1)
    room = (
        change
        * (1 - change)
        * (strength - 1)
        / np.maximum(1 + (strength - 1) * change, strength - (strength - 1) * change)
    )
    shift = np.where(info["unwell"], room, -room)
    probabilities[:, 1:] *= (1 + shift / np.maximum(change, 1e-300))[:, None]
    probabilities[:, 0] -= shift
    return probabilities


@cache
def _odds() -> Floats:
    """Of each action against continuing. The target is looser for the frail."""
    excess = A1C - np.where(FRAIL, 8.0, 7.0)
    urge = -2.4 + 0.7 * excess.clip(-2, 2.5) - 0.3 * TAKING.sum(axis=1)
    preferences = [
        0.3 - 0.7 * FRAIL - 0.5 * KIDNEY,
        0.0 + 0.7 * KIDNEY,
        -0.3 + 0.8 * OBESE,
        -0.7 + 0.7 * KIDNEY + 0.7 * (A1C >= 10),
    ]
    withdrawing = -3.0 + 0.8 * FRAIL + 0.5 * KIDNEY + 0.8 * (A1C < 6.5)
    return np.asarray(
        np.exp(np.column_stack([0 * urge, *(urge + x for x in preferences), withdrawing]))
    )
