"""Every state of the model, numbered. They are few enough to list, which makes the solver exact."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.choice.parameters import DRUGS, GLIFLOZIN, INSULIN, STATE_NAMES, SULFONYLUREA
from diabetes_env.parameters import Floats

# A1c is recorded to half a point. Kidney function is an eGFR: normal, reduced or poor.
A1C_STEP = 0.5
A1C_LEVELS, EGFR_LEVELS = np.arange(5.5, 12.1, A1C_STEP), np.array([90.0, 50.0, 25.0])
UNTRIED, ON, STOPPED = range(3)
SHAPE = (3, 3, 3, 3, 2, 2, len(EGFR_LEVELS), len(A1C_LEVELS))
*DRUG_STRIDES, _, OBESE_STRIDE, KIDNEY_STRIDE, _ = np.cumprod([1, *SHAPE[:0:-1]])[::-1].tolist()

_DIGITS = np.array([*product(*map(range, SHAPE))])
REGIMEN, (FRAIL, OBESE, KIDNEY, LEVEL) = _DIGITS[:, :4], _DIGITS[:, 4:].T
A1C, TAKING = A1C_LEVELS[LEVEL], REGIMEN == ON
OBSERVATIONS = np.column_stack(
    [A1C, EGFR_LEVELS[KIDNEY], OBESE, FRAIL, TAKING, REGIMEN == STOPPED]
).astype(np.float32)


def _masks() -> NDArray[np.int8]:
    may_add = (REGIMEN == UNTRIED) & (A1C >= 7)[:, None]
    may_add[:, [SULFONYLUREA, GLIFLOZIN]] &= (KIDNEY < 2)[:, None]
    may_withdraw = TAKING[:, SULFONYLUREA] | TAKING[:, INSULIN]
    return np.column_stack([np.ones(len(A1C)), may_add, may_withdraw]).astype(np.int8)


def _start() -> Floats:
    a1c = np.exp(-0.5 * ((A1C - 8.5) / 0.9) ** 2)
    traits = np.array([0.55, 0.3, 0.15])[KIDNEY] * np.where(FRAIL, 0.3, 0.7)
    probabilities: Floats = a1c * traits * (REGIMEN == UNTRIED).all(axis=1)
    return np.asarray(probabilities / probabilities.sum())


MASKS, START = _masks(), _start()


def numbers_of(observations: ArrayLike) -> NDArray[np.intp]:
    """The number of each observation's state."""
    rows = np.atleast_2d(np.asarray(observations, np.float32))
    if rows.ndim != 2 or rows.shape[1] != len(STATE_NAMES) or not np.isfinite(rows).all():
        raise ValueError(f"a state has finite values of {STATE_NAMES}; got shape {rows.shape}")
    a1c, egfr, obese, frail = rows[:, :4].T
    regimen = rows[:, 4 : 4 + len(DRUGS)] * ON + rows[:, 4 + len(DRUGS) :] * STOPPED
    kidney = (egfr < EGFR_LEVELS[0]) * 1 + (egfr < EGFR_LEVELS[1])
    digits = np.array([*regimen.T, frail, obese, kidney, (a1c - A1C_LEVELS[0]) / A1C_STEP])
    numbers = np.ravel_multi_index(tuple(digits.clip(0, 99).astype(np.intp)), SHAPE, mode="clip")
    if (wrong := (OBSERVATIONS[numbers] != rows).any(axis=1)).any():
        raise ValueError(
            f"{rows[wrong.argmax()].tolist()} is no state: A1c is a multiple of 0.5 from 5.5 to "
            "12, eGFR is 90, 50 or 25, the rest are 0 or 1, and no drug is both on and stopped"
        )
    return np.asarray(numbers)
