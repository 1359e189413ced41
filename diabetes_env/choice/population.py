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
    KIDNEY_STRIDE,
    MASKS,
    OBESE_STRIDE,
    OBSERVATIONS,
    START,
    numbers_of,
)
from diabetes_env.compiling import compiled
from diabetes_env.kernel import ALIVE, DEAD, ENROLLING
from diabetes_env.parameters import NO_ACTION, Floats
from diabetes_env.population import Population
from diabetes_env.rendering import ADDED, FAILED, WITHDRAWN, Visit

_LEVELS, _LOWEST = len(A1C_LEVELS), float(A1C_LEVELS[0])
# The columns of the uniform draws. An enrolling patient uses the first.
_INTOLERANCE, _KIDNEY, _WEIGHT, _HYPOGLYCAEMIA, _DEATH, _UNWELL = range(6)
_FIRST_STATES = np.flatnonzero(START)
_FIRST_SHARES = START[_FIRST_STATES].cumsum()[:-1]


class ChoicePopulation(Population):
    action_names = ACTION_NAMES
    draw_counts = (1, 6)

    def __init__(
        self, size: int, parameters: ChoiceParameters, *, strict: bool, render_mode: str | None
    ) -> None:
        super().__init__(size, parameters, strict=strict, render_mode=render_mode)
        is_confounded = parameters.confounding > 1
        self.hidden_names = ("unwell",) * is_confounded
        cost_if_unwell = dynamics.UNWELL * is_confounded
        constants = parameters.noise, parameters.cost_of_hypoglycaemia, cost_if_unwell
        self._model: Any = *dynamics.tables_for(parameters), constants
        self._states, self._unwell = np.zeros(size, np.intp), np.zeros(size, bool)

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        return gymnasium.spaces.Box(OBSERVATIONS.min(axis=0), OBSERVATIONS.max(axis=0))

    def observations(self) -> NDArray[np.float32]:
        return OBSERVATIONS.take(self._states, axis=0)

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

    def _starts(self, state: ArrayLike, rng: np.random.Generator) -> NDArray[Any]:
        return self._for_each_place(numbers_of(state))

    def _start_from(self, starts: NDArray[Any]) -> None:
        self._states[:], self.masks[:] = starts, MASKS[starts]

    def _band(self) -> tuple[float, float]:
        return 7.0, 8.5

    def _visit(self, place: int, before: NDArray[np.float32] | None) -> Visit:
        now = OBSERVATIONS[self._states[place]]
        changes = (now - (now if before is None else before))[4:].reshape(2, -1)
        for drug, (taking, stopped) in zip(DRUGS, changes.T, strict=True):
            if taking or stopped:
                return Visit(float(now[0]), drug, {1: ADDED, 0: FAILED, -1: WITHDRAWN}[int(taking)])
        return Visit(float(now[0]))


@compiled(error_model="numpy")
def _advance(
    states: NDArray[np.intp],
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
    for i in range(len(states)):
        reward, action, state = 0.0, NO_ACTION, np.uintp(states[i])
        if status[i] == DEAD:
            rewards[i], actions[i] = reward, action
            continue
        if status[i] == ENROLLING:
            states[i] = _FIRST_STATES[np.searchsorted(_FIRST_SHARES, uniforms[i, 0])]
            status[i] = ALIVE
        else:
            action = actions[i] * masks[i, np.uintp(actions[i])]
            own = np.uintp(action)
            is_stopped = uniforms[i, _INTOLERANCE] < intolerance[state, own]
            middle = np.intp(failed[state, own] if is_stopped else treated[state, own])
            row = np.uintp(middle)
            a1c = course[row, dynamics.MEAN_A1C] + noise * normals[i, 0]
            level = int(min(max((a1c - _LOWEST) / A1C_STEP + 0.5, 0.0), _LEVELS - 1.0))
            falls = uniforms[i, _KIDNEY] < course[row, dynamics.KIDNEY_FALLS]
            states[i] = middle // _LEVELS * _LEVELS + level + KIDNEY_STRIDE * falls
            if uniforms[i, _WEIGHT] < course[row, dynamics.WEIGHT_CHANGES]:
                states[i] += OBESE_STRIDE * (1 - 2 * (middle // OBESE_STRIDE % 2))
            is_low = uniforms[i, _HYPOGLYCAEMIA] < course[row, dynamics.HYPOGLYCAEMIA]
            reward = course[row, dynamics.PAY] - cost_of_hypoglycaemia * is_low
            if uniforms[i, _DEATH] < course[row, dynamics.DEATH]:
                status[i], reward = DEAD, 0.0
            reward += cost_if_unwell * (1 - 2 * unwell[i]) - costs[own]
        rewards[i], actions[i], unwell[i] = reward, action, uniforms[i, _UNWELL] < 0.5
        for j in range(MASKS.shape[1]):
            masks[i, j] = MASKS[np.uintp(states[i]), j]
