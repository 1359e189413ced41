"""The patients of the sepsis model, each known by the number of a state."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.draws import Source
from diabetes_env.kernel import ALIVE, DEAD, ENROLLING
from diabetes_env.parameters import NO_ACTION, Floats
from diabetes_env.population import Population
from diabetes_env.rendering import GIVEN, Gauge, Visit
from diabetes_env.sepsis import model

_FIRST_STATES = np.flatnonzero(model.START)
_FIRST_SHARES = model.START[_FIRST_STATES].cumsum()[:-1]


class SepsisPopulation(Population):
    """A discharged patient has the status of a dead one: the episode is over."""

    action_names, treatment_names = model.ACTIONS, model.TREATMENTS
    draw_counts = (0, 1)
    gauge = Gauge("signs", "abnormal signs", (0.0, 3.0), (-0.5, 4.5))

    def __init__(
        self, size: int, parameters: model.Sepsis, *, strict: bool, render_mode: str | None
    ) -> None:
        super().__init__(size, parameters, strict=strict, render_mode=render_mode)
        self._states = np.zeros(size, np.intp)

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        return gymnasium.spaces.Box(0, model.STATES.max(axis=0).astype(np.float32))

    def observations(self) -> NDArray[np.float32]:
        return np.asarray(model.STATES[self._states], np.float32)

    def _advance(self, actions: NDArray[np.int64]) -> Floats:
        is_alive, is_enrolling = self.status == ALIVE, self.status == ENROLLING
        states, uniforms = self._states, self._draws.uniforms[:, 0]
        states[is_alive] = model.next_states(
            states[is_alive], actions[is_alive], uniforms[is_alive]
        )
        states[is_enrolling] = _FIRST_STATES[_FIRST_SHARES.searchsorted(uniforms[is_enrolling])]
        self.status[is_enrolling] = ALIVE
        self.status[is_alive & model.ENDS[states]] = DEAD
        actions[~is_alive] = NO_ACTION
        return np.where(is_alive, model.PAY[states], 0.0)

    def _starts(self, state: ArrayLike, rng: Source) -> NDArray[Any]:
        numbers = model.numbers_of(state)
        if (has_ended := model.ENDS[numbers]).any():
            raise ValueError(f"state {has_ended.argmax()} is a death or a discharge, and no start")
        return self._for_each_place(numbers)

    def _start_from(self, starts: NDArray[Any]) -> None:
        self._states[:] = starts

    def _visit(self, place: int, before: NDArray[np.float32] | None, action: int) -> Visit:
        state = self._states[place]
        ending = "discharged" if model.PAY[state] > 0 else None
        return Visit(float(model.ABNORMAL[state]), self._treatment_text(action), GIVEN, ending)
