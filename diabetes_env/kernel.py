"""The dynamics, written once and compiled.

With `mu` the patient's hidden mean A1c and `rho = 1 / sqrt(1 + noise**2)`::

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


# The helpers of the loop take numbers and not the array, whose reference count would be changed,
# at some cost, for every patient.


@compiled(inline="always")
def _death_terms(constants: Floats) -> tuple[float, float, float, float]:
    return (
        constants[_DEATH_INTERCEPT],
        constants[_DEATH_A1C],
        constants[_DEATH_THRESHOLD],
        constants[_DEATH_NAT],
    )


@compiled(inline="always")
def _death_log_odds(nat: Any, a1c: Any, terms: tuple[float, float, float, float]) -> Any:
    return terms[0] + terms[1] * (a1c > terms[2]) * a1c * a1c + terms[3] * nat


@compiled()
def death_probability(nat: Any, a1c: Any, constants: Floats) -> Any:
    """The chance of dying in the coming step, for numbers or arrays."""
    return constants[_MORTAL] / (1 + np.exp(-_death_log_odds(nat, a1c, _death_terms(constants))))


@compiled(inline="always")
def _happens(uniform: float, log_odds: float) -> bool:
    # The series of exp(x) to its cube is a lower bound, which settles most draws without exp.
    x = -log_odds
    if uniform * (2 + x * (1 + x * (0.5 + x * (1 / 6)))) > 1:
        return False
    return bool(uniform < 1 / (1 + np.exp(x)))


@compiled(inline="always")
def _feasible(nat: float, a1c: float, bounds: tuple[float, float, float]) -> tuple[bool, bool]:
    drugs, target, limit = bounds
    return (nat >= drugs) | (a1c <= limit), (nat < drugs) & (a1c >= target)


@compiled()
def action_masks(states: NDArray[np.float32], constants: Floats) -> NDArray[np.int8]:
    """For each row of `states`, whether it may continue and whether it may augment."""
    masks = np.empty((len(states), 2), np.int8)
    bounds = constants[_DRUGS], constants[_TARGET], constants[_LIMIT]
    for i in range(len(states)):
        masks[i, CONTINUE], masks[i, AUGMENT] = _feasible(states[i, NAT], states[i, A1C], bounds)
    return masks


@compiled(error_model="numpy")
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
    """Move every patient one step, in place; `actions` ends up holding those really taken."""
    rho, noise, drugs = constants[_RHO], constants[_NOISE], int(constants[_DRUGS])
    bounds = constants[_DRUGS], constants[_TARGET], constants[_LIMIT]
    bp, weight = constants[_BP_CENTRE], constants[_WEIGHT_CENTRE]
    mortal, death_terms = constants[_MORTAL] > 0, _death_terms(constants)
    for i in range(len(states)):
        reward, action = 0.0, NO_ACTION
        if status[i] == ENROLLING:
            for j in range(states.shape[1]):
                states[i, j] = 0
            for j in range(3):
                spread = constants[_START_SD + j] * normals[i, j]
                states[i, A1C + j] = constants[_START_MEAN + j] + spread
            means[i], status[i] = constants[_START_MEAN], ALIVE
        elif status[i] == ALIVE:
            nat, a1c, mean = int(states[i, NAT]), float(states[i, A1C]), means[i]
            action, stopped = (actions[i] & masks[i, AUGMENT]) | (1 - masks[i, CONTINUE]), False
            if action == AUGMENT:
                states[i, NAT] = nat + 1
                stopped = uniforms[i, 0] < constants[_EFFECTS + drugs + nat]
                if not stopped:
                    states[i, FIRST_FLAG + nat] = 1
                    means[i] = mean * (1 - constants[_EFFECTS + nat])
            states[i, DISCONTINUED] = stopped
            states[i, A1C] = means[i] + rho * (a1c - mean + noise * normals[i, 0])
            states[i, BP] = bp + rho * (states[i, BP] - bp + noise * normals[i, 1])
            states[i, WEIGHT] = weight + rho * (states[i, WEIGHT] - weight + noise * normals[i, 2])

            controlled = states[i, A1C] < constants[_TARGET]
            reward = (
                controlled * constants[_CONTROLLED] + (stopped > controlled) * constants[_STOPPED]
            )
            if mortal and _happens(uniforms[i, 1], _death_log_odds(nat, a1c, death_terms)):
                status[i], reward = DEAD, constants[_DIED]
        rewards[i], actions[i] = reward, action
        masks[i, CONTINUE], masks[i, AUGMENT] = _feasible(states[i, NAT], states[i, A1C], bounds)


@compiled()
def end_episodes(
    status: NDArray[np.int8],
    steps: NDArray[np.int64],
    limit: int,
    asked: NDArray[np.int64],
    taken: NDArray[np.int64],
    flags: NDArray[np.bool_],
) -> None:
    """Count a step; fill `flags` with terminated, truncated and replaced; free ended places."""
    for i in range(len(status)):
        acted = taken[i] != NO_ACTION
        steps[i] = (steps[i] + 1) * acted
        died, cut = status[i] == DEAD, steps[i] >= limit
        flags[0, i], flags[1, i], flags[2, i] = died, cut, acted & (taken[i] != asked[i])
        status[i] = ENROLLING if died | cut else ALIVE


@compiled()
def copy_columns(states: NDArray[np.float32], shown: NDArray[np.float32]) -> None:
    """Fill `shown` with the first columns. NumPy is slow to copy rows this short."""
    for i in range(len(shown)):
        for j in range(FIRST_FLAG):
            shown[i, j] = states[i, j]
        for j in range(FIRST_FLAG, shown.shape[1]):
            shown[i, j] = states[i, j]
