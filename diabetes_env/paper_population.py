"""The patients of the paper's model."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.draws import Source
from diabetes_env.exact.visitation import draw_hidden_flags
from diabetes_env.parameters import (
    A1C,
    ACTION_NAMES,
    DISCONTINUED,
    FIRST_FLAG,
    NAT,
    Floats,
    Parameters,
    mean_a1c,
    state_bounds,
)
from diabetes_env.population import Population
from diabetes_env.rendering import ADDED, FAILED, Visit, a1c_gauge
from diabetes_env.states import checked_states


class PaperPopulation(Population):
    """The patients of the paper's model, in arrays."""

    action_names = ACTION_NAMES
    draw_counts = (kernel.NORMALS, kernel.UNIFORMS)

    def __init__(
        self, size: int, parameters: Parameters, *, strict: bool, render_mode: str | None
    ) -> None:
        self.gauge = a1c_gauge(parameters.a1c_target, parameters.a1c_limit)
        super().__init__(size, parameters, strict=strict, render_mode=render_mode)
        self._constants = kernel.pack(parameters)
        self._width = len(parameters.state_names)
        self._columns = np.zeros((FIRST_FLAG + parameters.drugs, size), np.float32)
        self._means = np.zeros(size)

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        low, high = (b[: self._width].astype(np.float32) for b in state_bounds(self.parameters))
        return gymnasium.spaces.Box(low, high)

    def observations(self) -> NDArray[np.float32]:
        shown = np.empty((len(self.status), self._width), np.float32)
        kernel.copy_columns(self._columns, shown)
        return shown

    def _advance(self, actions: NDArray[np.int64]) -> Floats:
        rewards = np.empty(len(actions))
        kernel.advance(
            self._columns,
            self._means,
            self.status,
            actions,
            self._draws.normals,
            self._draws.uniforms,
            self._constants,
            rewards,
            self.masks,
        )
        return rewards

    def _starts(self, state: ArrayLike, rng: Source) -> NDArray[Any]:
        rows = self._for_each_place(checked_states(self.parameters, state))
        if rows.shape[1] > FIRST_FLAG:
            return rows
        groups = zip(rows[:, None], rng, strict=True) if isinstance(rng, list) else [(rows, rng)]
        flags = np.vstack([draw_hidden_flags(self.parameters, *group) for group in groups])
        return np.hstack([rows, flags], dtype=np.float32)

    def _start_from(self, starts: NDArray[Any]) -> None:
        self._columns[:] = starts.T
        self._means[:] = mean_a1c(self.parameters, starts[:, FIRST_FLAG:])
        self.masks[:] = kernel.action_masks(self._columns.T.copy(), self._constants)

    def _visit(self, place: int, before: NDArray[np.float32] | None, action: int) -> Visit:
        state = self._columns[:, place]
        if before is None or state[NAT] == before[NAT]:
            return Visit(float(state[A1C]))
        drug = self.parameters.drug_names[int(before[NAT])]
        return Visit(float(state[A1C]), drug, FAILED if state[DISCONTINUED] else ADDED)
