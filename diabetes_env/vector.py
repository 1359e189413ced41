"""The native vector environment."""

import sys
from numbers import Integral
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from diabetes_env.cohort import Cohort
from diabetes_env.env import DiabetesEnv, Observation
from diabetes_env.kernel import end_episodes
from diabetes_env.parameters import ACTION_NAMES, EPISODE_STEPS, NO_ACTION, Floats, Parameters


class DiabetesVectorEnv(VectorEnv[Observation, ArrayLike, NDArray[Any]]):
    """Many independent patients of :class:`DiabetesEnv`, advanced in one compiled call.

    The step after a death or a truncation enrols a new patient in that place: it ignores the
    action, pays 0 and reports ``action_taken`` as -1.

    Args:
        num_envs: The number of patients.
        max_episode_steps: Steps until truncation, or None for no limit.
        render_mode, strict, **parameters: As for :class:`DiabetesEnv`.
    """

    metadata = {**DiabetesEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    action_names = ACTION_NAMES

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        render_mode: str | None = None,
        strict: bool = False,
        **parameters: Any,
    ) -> None:
        _require_count("num_envs", num_envs)
        # gymnasium.make reads -1 as "no limit".
        self.max_episode_steps = None if max_episode_steps == -1 else max_episode_steps
        if self.max_episode_steps is not None:
            _require_count("max_episode_steps", self.max_episode_steps)
        self.num_envs = num_envs
        self.parameters = Parameters(**parameters)
        self.state_names = self.parameters.state_names
        self.render_mode = render_mode
        self._cohort = Cohort(num_envs, self.parameters, strict=strict, render_mode=render_mode)
        self._everywhere = np.ones(num_envs, bool)
        self._steps = np.zeros(num_envs, np.int64)
        self.single_observation_space = self._cohort.observation_space()
        self.single_action_space = gymnasium.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Enrol new patients.

        ``options["state"]`` gives one start for all, or a row for each. ``options["reset_mask"]``
        marks the only places to fill anew.
        """
        super().reset(seed=seed)
        if options and "reset_mask" in options:
            places = np.asarray(options["reset_mask"])
            if places.shape != (self.num_envs,) or places.dtype != bool or "state" in options:
                raise ValueError(f"reset_mask must be {self.num_envs} booleans, without a state")
            self._cohort.replace(self.np_random, places)
            self._steps[places] = 0
        else:
            self._cohort.enrol(self.np_random, options)
            self._steps[:] = 0
        taken = np.full(self.num_envs, NO_ACTION)
        return self._cohort.observations(), self._info(taken, np.zeros(self.num_envs, bool))

    def step(
        self, actions: ArrayLike
    ) -> tuple[Observation, Floats, NDArray[np.bool_], NDArray[np.bool_], dict[str, Any]]:
        """Advance every patient to the next visit."""
        asked = self._checked(actions)
        taken, flags = asked.copy(), np.empty((3, self.num_envs), bool)
        rewards = self._cohort.step(self.np_random, taken)
        limit = self.max_episode_steps or sys.maxsize
        end_episodes(self._cohort.status, self._steps, limit, asked, taken, flags)
        terminated, truncated, replaced = flags
        info = self._info(taken, replaced)
        return self._cohort.observations(), rewards, terminated, truncated, info

    def action_masks(self) -> NDArray[np.int8]:
        """A row for each patient: whether (continue, augment) are feasible."""
        return self._cohort.masks.copy()

    def render(self) -> tuple[Any, ...] | None:
        """Each patient's chart so far."""
        return tuple(self._cohort.render()) or None

    def _checked(self, actions: ArrayLike) -> NDArray[Any]:
        asked = np.asarray(actions)
        if asked.shape != (self.num_envs,) or asked.dtype.kind not in "iub":
            raise ValueError(
                f"actions must be {self.num_envs} integers; got shape {asked.shape}, {asked.dtype}"
            )
        asked = np.ascontiguousarray(asked, np.int64)
        if asked.view(np.uint64).max() > 1:
            i = int(((asked < 0) | (asked > 1)).argmax())
            raise ValueError(f"actions[{i}] must be 0 (continue) or 1 (augment); got {asked[i]}")
        return asked

    def _info(self, taken: NDArray[np.int64], replaced: NDArray[np.bool_]) -> dict[str, Any]:
        info = {
            "action_mask": self.action_masks(),
            "action_taken": taken,
            "action_replaced": replaced,
        }
        # Gymnasium's vector wrappers expect "_key" to say which places carry "key".
        return info | {f"_{key}": self._everywhere.copy() for key in info}


def _require_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
