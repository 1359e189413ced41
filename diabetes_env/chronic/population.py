"""The patients of a drawn disease."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.chronic.disease import JUMP, MARKER
from diabetes_env.chronic.problem import ChronicProblem
from diabetes_env.draws import Source
from diabetes_env.kernel import ALIVE, DEAD, ENROLLING
from diabetes_env.parameters import NO_ACTION, Floats
from diabetes_env.population import Population
from diabetes_env.rendering import GIVEN, Gauge, Visit

# The core uses the first four draws of both kinds. The record uses the last normals.
_REWARD, _JUMP, _DEATH = 4, 5, 6


class ChronicPopulation(Population):
    """Each place holds a core, and the observation that its latest visit showed."""

    gauge = Gauge("marker", "marker (standard units)", (-1.0, 1.0), (-4.0, 4.0))

    def __init__(
        self, size: int, problem: ChronicProblem, *, strict: bool, render_mode: str | None
    ) -> None:
        self._disease, self._record = problem.disease, problem.record
        self.action_names, self.treatment_names = problem.action_names, problem.treatment_names
        self.draw_counts = _REWARD + 1 + len(problem.state_names), _DEATH + 1
        super().__init__(size, problem, strict=strict, render_mode=render_mode)
        self._core = np.zeros((len(problem.disease.axes), size))
        self._shown = np.zeros((size, len(problem.state_names)), np.float32)

    def observation_space(self) -> gymnasium.spaces.Space[Any]:
        return gymnasium.spaces.Box(*self._record.bounds)

    def observations(self) -> NDArray[np.float32]:
        return self._shown.copy()

    def _advance(self, actions: NDArray[np.int64]) -> Floats:
        disease, normals, uniforms = self._disease, self._draws.normals.T, self._draws.uniforms.T
        is_alive, is_enrolling = self.status == ALIVE, self.status == ENROLLING
        taken = actions * self.masks[np.arange(len(actions)), actions]
        law = disease.law(self._core, taken)
        lives = is_alive & (uniforms[_DEATH] >= law.death)
        rewards = disease.drawn_reward(law.utility, uniforms[_REWARD], normals[_REWARD])

        means = law.means[MARKER] + JUMP * (uniforms[_JUMP] < law.jump), *law.means[1:]
        for j, (axis, (start, sd)) in enumerate(zip(disease.axes, disease.start, strict=True)):
            if axis.levels != 1:
                np.copyto(self._core[j], axis.drawn(means[j], uniforms[j], normals[j]), where=lives)
                np.copyto(self._core[j], axis.nearest(start + sd * normals[j]), where=is_enrolling)
        is_seen = lives | is_enrolling
        shown = self._record.observe(self._core, normals[_REWARD + 1 :].T)
        np.copyto(self._shown, shown, where=is_seen[:, None])

        self.masks[:] = disease.masks(self._core)
        self.status[:] = np.where(is_seen, ALIVE, DEAD)
        actions[:] = np.where(is_alive, taken, NO_ACTION)
        return np.where(lives, rewards, 0.0)

    def _starts(self, state: ArrayLike, rng: Source) -> NDArray[Any]:
        return self._for_each_place(self._record.checked(state))

    def _start_from(self, starts: NDArray[Any]) -> None:
        self._shown[:], self._core[:] = starts, self._record.core_of(starts)
        self.masks[:] = self._disease.masks(self._core)

    def _visit(self, place: int, before: NDArray[np.float32] | None, action: int) -> Visit:
        return Visit(float(self._core[MARKER, place]), self._treatment_text(action), GIVEN)
