"""The patients of the model of drug choice, each known by the number of a state."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.choice import dynamics
from diabetes_env.choice.parameters import ACTION_NAMES, DRUGS, ChoiceParameters
from diabetes_env.choice.states import (
    A1C_LEVELS,
    A1C_STEP,
    DRUG_STRIDES,
    KIDNEY_STRIDE,
    MASKS,
    OBESE_STRIDE,
    OBSERVATIONS,
    START,
    numbers_of,
)
from diabetes_env.compiling import compiled
from diabetes_env.draws import Source
from diabetes_env.kernel import ALIVE, DEAD, ENROLLING, places_with
from diabetes_env.parameters import NO_ACTION, Floats
from diabetes_env.population import Population
from diabetes_env.rendering import ADDED, FAILED, WITHDRAWN, Visit, a1c_gauge

_LEVELS, _LOWEST = len(A1C_LEVELS), float(A1C_LEVELS[0])
# The columns of the uniform draws. An enrolling patient uses the first.
_INTOLERANCE, _KIDNEY, _WEIGHT, _HYPOGLYCAEMIA, _DEATH, _UNWELL = range(6)
_FIRST_STATES = np.flatnonzero(START)
# Padded to a power of 2, for the search.
_FIRST_SHARES = np.full(2 ** len(_FIRST_STATES).bit_length(), np.inf)
_FIRST_SHARES[: len(_FIRST_STATES) - 1] = START[_FIRST_STATES].cumsum()[:-1]
_ACTIONS, _WIDTH = MASKS.shape[1], OBSERVATIONS.shape[1]
# The two parts of an observation. Unlike the whole table, they fit in the fastest cache.
_TRAITS = OBSERVATIONS[: DRUG_STRIDES[-1], :4].copy()
_REGIMENS = OBSERVATIONS[:: DRUG_STRIDES[-1], 4:].copy()


class ChoicePopulation(Population):
    """The patients of the drug-choice model, in arrays."""

    action_names = ACTION_NAMES
    draw_counts = (1, 6)
    gauge = a1c_gauge(7.0, 8.5)

    def __init__(
        self, size: int, parameters: ChoiceParameters, *, strict: bool, render_mode: str | None
    ) -> None:
        super().__init__(size, parameters, strict=strict, render_mode=render_mode)
        is_confounded = parameters.confounding > 1
        self.hidden_names = ("unwell",) * is_confounded
        cost_if_unwell = dynamics.UNWELL * is_confounded
        constants = parameters.noise, parameters.cost_of_hypoglycaemia, cost_if_unwell
        self._model: Any = *dynamics.tables_for(parameters), constants
        self._states, self._unwell = np.zeros(size, np.uint16), np.zeros(size, bool)

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        return gymnasium.spaces.Box(OBSERVATIONS.min(axis=0), OBSERVATIONS.max(axis=0))

    def observations(self) -> NDArray[np.float32]:
        shown = np.empty((len(self._states), _WIDTH), np.float32)
        _observe(self._states, shown)
        return shown

    def hidden(self) -> dict[str, NDArray[Any]]:
        if not self.hidden_names:
            return {}
        return {
            "unwell": self._unwell.copy(),
            "confounding": np.full(len(self._unwell), self.parameters.confounding),
        }

    def _advance(self, actions: NDArray[np.int64]) -> Floats:
        rewards = np.empty(len(actions))
        places = self._states, self._unwell, self.status, self.masks
        draws = self._draws.normals, self._draws.uniforms
        arguments: Any = *places, actions, *draws, *self._model, rewards
        _advance(*arguments)
        return rewards

    def _starts(self, state: ArrayLike, rng: Source) -> NDArray[Any]:
        return self._for_each_place(numbers_of(state))

    def _start_from(self, starts: NDArray[Any]) -> None:
        self._states[:], self.masks[:] = starts, MASKS[starts]

    def _visit(self, place: int, before: NDArray[np.float32] | None, action: int) -> Visit:
        now = OBSERVATIONS[self._states[place]]
        changes = (now - (now if before is None else before))[4:].reshape(2, -1)
        for drug, (taking, stopped) in zip(DRUGS, changes.T, strict=True):
            if taking or stopped:
                return Visit(float(now[0]), drug, {1: ADDED, 0: FAILED, -1: WITHDRAWN}[int(taking)])
        return Visit(float(now[0]))


@compiled(error_model="numpy")
def _advance(
    states: NDArray[np.uint16],
    unwell: NDArray[np.bool_],
    status: NDArray[np.int8],
    masks: NDArray[np.int8],
    actions: NDArray[np.int64],
    normals: Floats,
    uniforms: Floats,
    treated: NDArray[np.int16],
    failed: NDArray[np.int16],
    intolerance: NDArray[np.float32],
    costs: Floats,
    course: NDArray[np.float32],
    constants: tuple[float, float, float],
    rewards: Floats,
) -> None:
    """Move every patient one step, in place; `actions` ends up holding those really taken."""
    noise, cost_of_hypoglycaemia, cost_if_unwell = constants
    # Short loops let the processor wait for the table rows of many patients at once. Unsigned
    # numbers spare the tests for negative indices and remainders.
    for i in range(len(states)):
        action = actions[i] * masks[i, np.uintp(actions[i])]
        actions[i] = action if status[i] == ALIVE else NO_ACTION
    # Continuing leaves the regimen as it is.
    for i in places_with(actions > 0, True):
        state, asked = states[i], np.uintp(actions[i])
        is_stopped = uniforms[i, _INTOLERANCE] < intolerance[state, asked]
        if_stopped, if_tolerated = failed[state, asked], treated[state, asked]
        states[i] = if_stopped if is_stopped else if_tolerated
    for i in range(len(states)):
        reward, state = 0.0, states[i]
        if status[i] == DEAD:
            rewards[i] = reward
            continue
        if status[i] == ENROLLING:
            state, status[i] = _first_state(uniforms[i, 0]), ALIVE
        else:
            row = np.uint32(state)
            a1c = course[row, dynamics.MEAN_A1C] + noise * normals[i, 0]
            level = int(min(max((a1c - _LOWEST) / A1C_STEP + 0.5, 0.0), _LEVELS - 1.0))
            falls = uniforms[i, _KIDNEY] < course[row, dynamics.KIDNEY_FALLS]
            changes = uniforms[i, _WEIGHT] < course[row, dynamics.WEIGHT_CHANGES]
            is_low = uniforms[i, _HYPOGLYCAEMIA] < course[row, dynamics.HYPOGLYCAEMIA]
            dies = uniforms[i, _DEATH] < course[row, dynamics.DEATH]
            gain = OBESE_STRIDE * (1 - 2 * (row // OBESE_STRIDE % 2))
            state = np.uint16(row - row % _LEVELS + level + KIDNEY_STRIDE * falls + gain * changes)
            pay = course[row, dynamics.PAY] - cost_of_hypoglycaemia * is_low
            reward, status[i] = 0.0 if dies else pay, DEAD if dies else ALIVE
            reward += cost_if_unwell * (1 - 2 * unwell[i]) - costs[np.uintp(actions[i])]
        states[i], rewards[i], unwell[i] = state, reward, uniforms[i, _UNWELL] < 0.5
    for i in range(len(states)):
        state = states[i]
        for j in range(_ACTIONS):
            masks[i, j] = MASKS[state, j]


@compiled()
def _first_state(uniform: float) -> np.uint16:
    """A binary search without branches, since no processor could guess them."""
    at, stride = np.uintp(0), np.uintp(len(_FIRST_SHARES) // 2)
    while stride:
        at += stride * np.uintp(_FIRST_SHARES[at + stride - np.uintp(1)] < uniform)
        stride >>= np.uintp(1)
    return np.uint16(_FIRST_STATES[at])


@compiled()
def _observe(states: NDArray[np.uint16], shown: NDArray[np.float32]) -> None:
    for i in range(len(states)):
        regimen, traits = states[i] // np.uint16(len(_TRAITS)), states[i] % np.uint16(len(_TRAITS))
        for j in range(_TRAITS.shape[1]):
            shown[i, j] = _TRAITS[traits, j]
        for j in range(_REGIMENS.shape[1]):
            shown[i, _TRAITS.shape[1] + j] = _REGIMENS[regimen, j]
