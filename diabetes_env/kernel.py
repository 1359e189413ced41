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

# The states of many patients, with one contiguous array for each variable.
Columns = NDArray[np.float32]

ALIVE, DEAD, ENROLLING = 0, 1, 2
# A patient's draws in a step: one for each measurement; one for a new drug and one for death.
NORMALS, UNIFORMS = 3, 2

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


# The helpers of the loops take numbers and not the array, whose reference count would be changed,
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


# A step is a series of short loops over columns, most of which compile to vector instructions.
# For that the draws must be flat, so that the distance between patients is a constant.


@compiled()
def places_with(values: NDArray[Any], wanted: int) -> NDArray[np.uint32]:
    """Listing the few places that need work spares a branch that no processor could guess."""
    places, count = np.empty(len(values), np.uint32), 0
    for i in range(len(values)):
        places[np.uintp(count)] = i
        count += int(values[i] == wanted)
    return places[:count]


@compiled(error_model="numpy")
def _deaths(
    columns: Columns, status: NDArray[np.int8], uniforms: Floats, constants: Floats
) -> NDArray[np.bool_]:
    dies, terms = np.zeros(len(status), np.bool_), _death_terms(constants)
    if constants[_MORTAL] > 0:
        # The series of exp(x) to its cube is a lower bound, which settles most draws without exp.
        for i in range(len(dies)):
            x = -_death_log_odds(columns[NAT, i], np.float64(columns[A1C, i]), terms)
            is_safe = uniforms[UNIFORMS * i + 1] * (2 + x * (1 + x * (0.5 + x * (1 / 6)))) > 1
            dies[i] = (status[i] == ALIVE) > is_safe
        for i in places_with(dies, 1):
            x = -_death_log_odds(columns[NAT, i], np.float64(columns[A1C, i]), terms)
            dies[i] = uniforms[UNIFORMS * i + 1] < 1 / (1 + np.exp(x))
    return dies


@compiled()
def _treat(
    columns: Columns, means: Floats, actions: NDArray[np.int64], uniforms: Floats, constants: Floats
) -> None:
    drugs = int(constants[_DRUGS])
    for i in places_with(actions, AUGMENT):
        nat = int(columns[NAT, i])
        stopped = uniforms[UNIFORMS * i] < constants[_EFFECTS + drugs + nat]
        columns[NAT, i], columns[DISCONTINUED, i] = nat + 1, stopped
        columns[FIRST_FLAG + nat, i] = not stopped
        means[i] *= 1 - constants[_EFFECTS + nat] * (not stopped)


@compiled()
def _measure(
    columns: Columns,
    before: Floats,
    after: Floats,
    status: NDArray[np.int8],
    normals: Floats,
    constants: Floats,
) -> None:
    """`before` and `after` are the hidden means."""
    rho, noise = constants[_RHO], constants[_NOISE]
    a1c = columns[A1C]
    for i in range(len(status)):
        moved = after[i] + rho * (a1c[i] - before[i] + noise * normals[NORMALS * i])
        a1c[i] = np.float32(moved) if status[i] == ALIVE else a1c[i]
    for column, centre in ((BP, constants[_BP_CENTRE]), (WEIGHT, constants[_WEIGHT_CENTRE])):
        values, its_normals = columns[column], normals[column - A1C :]
        for i in range(len(status)):
            moved = centre + rho * (values[i] - centre + noise * its_normals[NORMALS * i])
            values[i] = np.float32(moved) if status[i] == ALIVE else values[i]


@compiled()
def _enrol(
    columns: Columns, means: Floats, status: NDArray[np.int8], normals: Floats, constants: Floats
) -> None:
    for i in places_with(status, ENROLLING):
        for j in range(len(columns)):
            columns[j, i] = 0
        for j in range(NORMALS):
            spread = constants[_START_SD + j] * normals[NORMALS * i + j]
            columns[A1C + j, i] = constants[_START_MEAN + j] + spread
        means[i], status[i] = constants[_START_MEAN], ALIVE


@compiled()
def advance(
    columns: Columns,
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
    normals, uniforms, feasible = normals.ravel(), uniforms.ravel(), masks.ravel()
    nat, stopped, a1c = columns[NAT], columns[DISCONTINUED], columns[A1C]
    for i in range(len(status)):
        action = (actions[i] & feasible[2 * i + AUGMENT]) | (1 - feasible[2 * i + CONTINUE])
        actions[i] = action if status[i] == ALIVE else NO_ACTION
        stopped[i] = np.float32(0) if status[i] == ALIVE else stopped[i]
    dies, before = _deaths(columns, status, uniforms, constants), means.copy()
    _treat(columns, means, actions, uniforms, constants)
    _measure(columns, before, means, status, normals, constants)

    bounds = constants[_DRUGS], constants[_TARGET], constants[_LIMIT]
    if_controlled, if_stopped, if_dead = constants[_CONTROLLED : _DIED + 1]
    for i in range(len(status)):
        controlled = a1c[i] < bounds[1]
        reward = controlled * if_controlled + ((stopped[i] > 0) > controlled) * if_stopped
        rewards[i] = if_dead if dies[i] else reward if status[i] == ALIVE else 0.0
    for i in range(len(status)):
        status[i] = DEAD if dies[i] else status[i]
    _enrol(columns, means, status, normals, constants)
    for i in range(len(status)):
        feasible[2 * i + CONTINUE], feasible[2 * i + AUGMENT] = _feasible(nat[i], a1c[i], bounds)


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
def copy_columns(columns: Columns, shown: NDArray[np.float32]) -> None:
    """Fill `shown` with the first columns. NumPy is slow to copy rows this short."""
    for i in range(len(shown)):
        for j in range(FIRST_FLAG):
            shown[i, j] = columns[j, i]
        for j in range(FIRST_FLAG, shown.shape[1]):
            shown[i, j] = columns[j, i]
