"""The model as tables, which the simulator and the exact solver both read.

A step has two halves. The action changes the regimen, unless a new drug is stopped at once. Then
time passes under that regimen: A1c, kidney function and weight move, and the patient may have
hypoglycaemia, or die. The state between the halves is called *treated*, and is numbered as any is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diabetes_env.choice.parameters import (
    ACTION_NAMES,
    GLIFLOZIN,
    INSULIN,
    SULFONYLUREA,
    WITHDRAW,
    ChoiceParameters,
)
from diabetes_env.choice.states import (
    A1C,
    DRUG_STRIDES,
    FRAIL,
    KIDNEY,
    MASKS,
    OBESE,
    ON,
    STOPPED,
    TAKING,
)
from diabetes_env.parameters import Floats

# The columns of `Tables.course`. PAY is the reward of a step that is survived without
# hypoglycaemia.
MEAN_A1C, KIDNEY_FALLS, WEIGHT_CHANGES, HYPOGLYCAEMIA, DEATH, PAY = range(6)
# The reward is this much lower when the patient is unwell, and as much higher when not.
UNWELL = 0.5


class Tables(NamedTuple):
    """`treated` and `failed` have a row for each state and a column for each action.

    Attributes:
        treated, failed: The treated state, if a new drug is tolerated and if it is not.
        intolerance, costs: The chance of the second; and, for each action, its own cost.
        course: For each treated state, what happens as time passes.
    """

    treated: NDArray[np.int16]
    failed: NDArray[np.int16]
    intolerance: NDArray[np.float32]
    costs: Floats
    course: NDArray[np.float32]


@lru_cache(maxsize=8)
def tables_for(parameters: ChoiceParameters) -> Tables:
    """Every transition and reward of the model, tabulated by state and action."""
    states, strides = np.arange(len(A1C))[:, None], np.array(DRUG_STRIDES)
    # A sulfonylurea is withdrawn before insulin is.
    withdrawn = np.where(TAKING[:, [SULFONYLUREA]], strides[SULFONYLUREA], strides[INSULIN])
    treated, failed = (
        states
        + MASKS
        * np.hstack(
            [0 * states, np.tile(x * strides, (len(states), 1)), (STOPPED - ON) * withdrawn]
        )
        for x in (ON, STOPPED)
    )
    rates, intolerance = np.array(parameters.intolerance), np.zeros(MASKS.shape, np.float32)
    odds = rates * np.power(parameters.intolerance_with_frailty, FRAIL[:, None])
    intolerance[:, 1:WITHDRAW] = odds / np.maximum(odds + 1 - rates, 1e-300)
    costs = np.zeros(len(ACTION_NAMES))
    costs[1:WITHDRAW] = parameters.cost_of_starting
    return Tables(
        treated.astype(np.int16), failed.astype(np.int16), intolerance, costs, _course(parameters)
    )


def _course(p: ChoiceParameters) -> NDArray[np.float32]:
    effects = np.power(p.effects_with_obesity, OBESE[:, None]) * np.power(
        p.effects_by_kidney, KIDNEY[:, None]
    )
    level = p.untreated_a1c - (TAKING * effects) @ p.effects
    mean = A1C + p.speed * (level - A1C)
    protection = np.where(TAKING[:, GLIFLOZIN], p.kidney_protection, 1)
    falls = (KIDNEY < 2) * p.kidney_decline * 1.3 ** (A1C - 7) * protection
    gain = TAKING @ p.weight_gain
    changes = 0.01 + np.where(OBESE, -gain, gain).clip(min=0)
    risk = p.hypoglycaemia_with_frailty**FRAIL * p.hypoglycaemia_by_kidney**KIDNEY
    hypoglycaemia = TAKING @ p.hypoglycaemia * risk * 1.5 ** (7 - mean).clip(min=0)
    death = p.mortality * 1.2 ** (A1C - 7).clip(min=0) * 1.5**KIDNEY * 2.0**FRAIL
    excess = (mean - np.where(FRAIL, 8.5, 7.0)).clip(min=0)
    burden = TAKING @ p.burdens + FRAIL * (TAKING @ p.burdens_with_frailty)
    pay = (
        2 - p.cost_of_a1c * excess - p.cost_of_kidney * KIDNEY - p.cost_of_obesity * OBESE - burden
    )
    probabilities = np.column_stack([falls, changes, hypoglycaemia, death]).clip(max=1)
    return np.column_stack([mean, probabilities, pay]).astype(np.float32)
