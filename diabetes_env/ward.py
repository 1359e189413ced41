"""Patients held as arrays: what the single and the vector environment share."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env import kernel
from diabetes_env.exact.visitation import draw_hidden_flags
from diabetes_env.parameters import (
    A1C,
    ACTION_NAMES,
    FIRST_FLAG,
    NAT,
    Floats,
    Parameters,
    mean_a1c,
    state_bounds,
)
from diabetes_env.rendering import RENDER_MODES, Chart
from diabetes_env.states import checked_states

# With fewer, handing the generator to compiled code costs more than it saves.
_MANY_PLACES = 400


class Ward:
    """A fixed number of places, each with a patient who is alive, dead or about to enrol."""

    def __init__(
        self, size: int, parameters: Parameters, *, strict: bool, render_mode: str | None
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(f"render_mode must be one of {RENDER_MODES}; got {render_mode!r}")
        if not isinstance(strict, bool | np.bool_):
            raise ValueError(f"strict must be True or False; got {strict!r}")
        self.parameters = parameters
        self.status = np.full(size, kernel.ENROLLING, np.int8)
        self.masks = np.ones((size, 2), np.int8)
        self.started = False
        self._strict = strict
        self._constants = kernel.pack(parameters)
        self._width = len(parameters.state_names)
        self._states = np.zeros((size, FIRST_FLAG + parameters.drugs), np.float32)
        self._means = np.zeros(size)
        self._normals, self._uniforms = np.empty((size, 3)), np.empty((size, 2))
        self._charts = [Chart(parameters, render_mode) for _ in range(size)] if render_mode else []

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        low, high = (b[: self._width].astype(np.float32) for b in state_bounds(self.parameters))
        return gymnasium.spaces.Box(low, high)

    def observations(self) -> NDArray[np.float32]:
        shown = np.empty((len(self._states), self._width), np.float32)
        kernel.copy_columns(self._states, shown)
        return shown

    def enrol(self, rng: np.random.Generator, options: dict[str, Any] | None) -> None:
        """Fill every place with a new patient, drawn or taken from `options["state"]`."""
        state = (options or {}).get("state")
        given = None if state is None else self._full_states(state, rng)
        self.status[:] = kernel.ENROLLING
        self._advance(rng, np.zeros(len(self.status), np.int64))
        if given is not None:
            self._states[:] = given
            self._means[:] = mean_a1c(self.parameters, given[:, FIRST_FLAG:])
            self.masks[:] = kernel.action_masks(self._states, self._constants)
        self.started = True
        if self._charts:
            self._record(restart=np.ones(len(self.status), bool))

    def replace(self, rng: np.random.Generator, places: NDArray[np.bool_]) -> None:
        """Enrol new patients in some places, and leave the others as they are."""
        others = self.status[~places]
        self.status[:] = np.where(places, kernel.ENROLLING, kernel.DEAD)
        self._advance(rng, np.zeros(len(self.status), np.int64))
        self.status[~places] = others
        for i in np.flatnonzero(places) if self._charts else ():
            self._charts[i].record(self._states[i], died=False, restart=True)

    def step(self, rng: np.random.Generator, actions: NDArray[np.int64]) -> Floats:
        """Return the rewards, and overwrite `actions` with those really taken."""
        if not self.started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if self._strict:
            self._refuse_infeasible(actions)
        if not self._charts:
            return self._advance(rng, actions)
        enrolling = self.status == kernel.ENROLLING
        rewards = self._advance(rng, actions)
        self._record(restart=enrolling)
        return rewards

    def render(self) -> list[Any]:
        """One frame for each patient, or none without a render mode."""
        if self._charts and not self.started:
            raise gymnasium.error.ResetNeeded("call reset() before render()")
        return [chart.render() for chart in self._charts]

    def _advance(self, rng: np.random.Generator, actions: NDArray[np.int64]) -> Floats:
        # Each place uses the same draws whatever happens in it, so that two policies run from
        # one seed meet the same patients and the same shocks.
        if len(actions) >= _MANY_PLACES:
            kernel.draw(rng, self._normals, self._uniforms)
        else:
            rng.standard_normal(out=self._normals)
            rng.random(out=self._uniforms)
        rewards = np.empty(len(actions))
        kernel.advance(
            self._states,
            self._means,
            self.status,
            actions,
            self._normals,
            self._uniforms,
            self._constants,
            rewards,
            self.masks,
        )
        return rewards

    def _full_states(self, state: ArrayLike, rng: np.random.Generator) -> NDArray[np.float32]:
        rows = checked_states(self.parameters, state)
        if len(rows) not in (1, len(self.status)):
            raise ValueError(f"got {len(rows)} states for {len(self.status)} patients")
        rows = np.broadcast_to(rows, (len(self.status), rows.shape[1]))
        if rows.shape[1] > FIRST_FLAG:
            return rows
        return np.hstack([rows, draw_hidden_flags(self.parameters, rows, rng)], dtype=np.float32)

    def _refuse_infeasible(self, actions: NDArray[np.int64]) -> None:
        allowed = self.masks[np.arange(len(actions)), actions]
        forbidden = np.flatnonzero((allowed == 0) & (self.status == kernel.ALIVE))
        if len(forbidden):
            i = forbidden[0]
            raise ValueError(
                f"action {actions[i]} ({ACTION_NAMES[actions[i]]}) is not feasible for patient {i}"
                f" at nat={self._states[i, NAT]:g}, a1c={self._states[i, A1C]:g}; follow "
                "info['action_mask'], or pass strict=False to have it replaced"
            )

    def _record(self, restart: NDArray[np.bool_]) -> None:
        for i, chart in enumerate(self._charts):
            chart.record(self._states[i], died=self.status[i] == kernel.DEAD, restart=restart[i])
