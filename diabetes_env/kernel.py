"""The dynamics, written once and compiled.

With ``mu`` the patient's hidden mean A1c and ``rho = 1 / sqrt(1 + noise**2)``::

    mu'  = mu (1 - effect)     if a drug is added and not discontinued, else mu
    a1c' = mu' + rho (a1c - mu + noise e),     e ~ N(0, 1)

bp and weight move in the same way around fixed centres. Death depends on the state before the
step. States are float32, so that masks and rewards follow from the very numbers an agent sees.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.compiling import compiled
from diabetes_env.parameters import (
    A1C,
    AUGMENT,
    BP,
    CONTINUE,
    DISCONTINUED,
    FIRST_FLAG,
    NAT,
    NO_ACTION,
    WEIGHT,
    Floats,
    Parameters,
    persistence,
)

ALIVE, DEAD, ENROLLING = 0, 1, 2

# One flat array is far cheaper to hand to compiled code than an object or a tuple.
_DRUGS, _TARGET, _LIMIT, _RHO, _NOISE, _BP_CENTRE, _WEIGHT_CENTRE = range(7)
_CONTROLLED, _STOPPED, _DIED = range(7, 10)
_MORTAL, _DEATH_INTERCEPT, _DEATH_A1C, _DEATH_NAT, _DEATH_THRESHOLD = range(10, 15)
_START_MEAN, _START_SD, _EFFECTS = 15, 18, 21


def pack(parameters: Parameters) -> Floats:
    """The parameters in the form that the compiled functions read."""
    p = parameters
    return np.array(
        [
            p.drugs,
            *np.array([p.a1c_target, p.a1c_limit], np.float32),
            persistence(p),
            p.noise,
            *((0, 0) if p.literal_bp_weight else p.start_mean[1:]),
            *(p.reward_controlled, p.reward_discontinued, p.reward_death),
            *(p.death, p.death_intercept, p.death_a1c, p.death_nat, np.float32(p.death_threshold)),
            *p.start_mean,
            *p.start_sd,
            *p.effects,
            *p.discontinuation,
        ],
        dtype=np.float64,
    )


@compiled(inline="always")
def death_probability(nat: Any, a1c: Any, constants: Floats) -> Any:
    """The chance of dying in the coming step, for numbers or arrays."""
    log_odds = (
        constants[_DEATH_INTERCEPT]
        + constants[_DEATH_A1C] * (a1c > constants[_DEATH_THRESHOLD]) * a1c * a1c
        + constants[_DEATH_NAT] * nat
    )
    return constants[_MORTAL] / (1 + np.exp(-log_odds))


@compiled(inline="always")
def _feasible(nat: float, a1c: float, constants: Floats) -> tuple[bool, bool]:
    drug_left = nat < constants[_DRUGS]
    return not (drug_left and a1c > constants[_LIMIT]), drug_left and a1c >= constants[_TARGET]


@compiled()
def action_masks(states: NDArray[np.float32], constants: Floats) -> NDArray[np.int8]:
    """For each row of ``states``, whether it may continue and whether it may augment."""
    masks = np.empty((len(states), 2), np.int8)
    for i in range(len(states)):
        masks[i, CONTINUE], masks[i, AUGMENT] = _feasible(states[i, NAT], states[i, A1C], constants)
    return masks


@compiled()
def advance(
    states: NDArray[np.float32],
    means: Floats,
    status: NDArray[np.int8],
    actions: NDArray[np.int64],
    normals: Floats,
    uniforms: Floats,
    constants: Floats,
    rewards: Floats,
    masks: NDArray[np.int8],
) -> None:
    """Move every patient one step, in place; ``actions`` ends up holding those really taken."""
    rho, noise, drugs = constants[_RHO], constants[_NOISE], int(constants[_DRUGS])
    for i in range(len(states)):
        rewards[i] = 0.0
        if status[i] == DEAD:
            actions[i] = NO_ACTION
            continue
        if status[i] == ENROLLING:
            states[i, :] = 0
            for j in range(3):
                spread = constants[_START_SD + j] * normals[i, j]
                states[i, A1C + j] = constants[_START_MEAN + j] + spread
            means[i], status[i], actions[i] = constants[_START_MEAN], ALIVE, NO_ACTION
        else:
            nat, a1c, mean = int(states[i, NAT]), float(states[i, A1C]), means[i]
            if not masks[i, actions[i]]:
                actions[i] = 1 - actions[i]
            stopped = False
            if actions[i] == AUGMENT:
                states[i, NAT] = nat + 1
                stopped = uniforms[i, 0] < constants[_EFFECTS + drugs + nat]
                if not stopped:
                    states[i, FIRST_FLAG + nat] = 1
                    means[i] = mean * (1 - constants[_EFFECTS + nat])
            states[i, DISCONTINUED] = stopped
            states[i, A1C] = means[i] + rho * (a1c - mean + noise * normals[i, 0])
            bp, weight = constants[_BP_CENTRE], constants[_WEIGHT_CENTRE]
            states[i, BP] = bp + rho * (states[i, BP] - bp + noise * normals[i, 1])
            states[i, WEIGHT] = weight + rho * (states[i, WEIGHT] - weight + noise * normals[i, 2])

            if uniforms[i, 1] < death_probability(nat, a1c, constants):
                status[i], rewards[i] = DEAD, constants[_DIED]
            elif states[i, A1C] < constants[_TARGET]:
                rewards[i] = constants[_CONTROLLED]
            elif stopped:
                rewards[i] = constants[_STOPPED]
        masks[i, CONTINUE], masks[i, AUGMENT] = _feasible(states[i, NAT], states[i, A1C], constants)
