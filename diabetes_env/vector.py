"""The native vector environment."""

import sys
from numbers import Integral
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from diabetes_env.env import Observation, PatientEnv
from diabetes_env.kernel import end_episodes
from diabetes_env.paper_population import PaperPopulation
from diabetes_env.parameters import ACTION_NAMES, EPISODE_STEPS, NO_ACTION, Floats, Parameters
from diabetes_env.policies import ReferenceRule, usual_care_in
from diabetes_env.population import Population
from diabetes_env.seeds import Seeds, is_list, reseeded


class WardEnv(VectorEnv[Observation, ArrayLike, NDArray[Any]]):
    """Many patients of any of the models."""

    metadata = {**PatientEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self, population: Population, max_episode_steps: int | None, render_mode: str | None
    ) -> None:
        # gymnasium.make reads -1 as "no limit".
        self.max_episode_steps = None if max_episode_steps == -1 else max_episode_steps
        if self.max_episode_steps is not None:
            checked_count("max_episode_steps", self.max_episode_steps)
        self.num_envs = num_envs = len(population.status)
        self.parameters, self.render_mode = population.parameters, render_mode
        self.state_names, self.hidden_names = (
            population.parameters.state_names,
            population.hidden_names,
        )
        self.usual_care: ReferenceRule = usual_care_in(population.parameters)
        """The logging policy, with `probabilities` and `predict`."""
        self._population = population
        # Empty while all the places draw from `np_random`.
        self._generators: list[np.random.Generator] = []
        self._everywhere = np.ones(num_envs, bool)
        self._steps = np.zeros(num_envs, np.int64)
        self.single_observation_space = population.observation_space()
        self.single_action_space = gymnasium.spaces.Discrete(len(population.action_names))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | Seeds | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Enrol new patients.

        Args:
            seed: Seeds these episodes and those after them. An integer seeds one generator for all
                the places. A list gives each place its own, as in `SyncVectorEnv`, and makes
                steps slower. An entry of None leaves that place unseeded.
            options: With the key `"state"`, one start for all or a row for each. With
                `"reset_mask"`, flags for the only places to fill anew.

        Returns:
            The observations and the info.
        """
        if options and "reset_mask" in options:
            places = np.asarray(options["reset_mask"])
            if places.shape != (self.num_envs,) or places.dtype != bool or "state" in options:
                raise ValueError(f"reset_mask must be {self.num_envs} booleans, without a state")
            self._seed(seed, places)
            self._population.replace(self._generators or self.np_random, places)
            self._steps[places] = 0
        else:
            self._seed(seed, self._everywhere)
            self._population.enrol(self._generators or self.np_random, options)
            self._steps[:] = 0
        taken = np.full(self.num_envs, NO_ACTION)
        return self._population.observations(), self._info(taken, np.zeros(self.num_envs, bool))

    def step(
        self, actions: ArrayLike
    ) -> tuple[Observation, Floats, NDArray[np.bool_], NDArray[np.bool_], dict[str, Any]]:
        """Advance every patient to the next visit.

        Args:
            actions: An action for each patient, as the single environment takes it.

        Returns:
            The observations, the rewards, who ended, who reached the time limit, and the info.
        """
        asked = self._checked(actions)
        taken, flags = asked.copy(), np.empty((3, self.num_envs), bool)
        rewards = self._population.step(self._generators or self.np_random, taken)
        limit = self.max_episode_steps or sys.maxsize
        end_episodes(self._population.status, self._steps, limit, asked, taken, flags)
        terminated, truncated, replaced = flags
        info = self._info(taken, replaced)
        return self._population.observations(), rewards, terminated, truncated, info

    def action_masks(self) -> NDArray[np.int8]:
        """A row for each patient: whether each action is feasible."""
        return self._population.masks.copy()

    def render(self) -> tuple[Any, ...] | None:
        """Each patient's chart so far."""
        return tuple(self._population.render()) or None

    def _seed(self, seed: int | Seeds | None, places: NDArray[np.bool_]) -> None:
        if isinstance(seed, int) and self._generators and not places.all():
            # The places that go on must keep their generators. SyncVectorEnv counts up likewise.
            seed = range(seed, seed + self.num_envs)
        if is_list(seed):
            self._generators = reseeded(self._generators, self.np_random, seed, places)
        elif seed is not None:
            super().reset(seed=cast(int, seed))
            self._generators = []

    def _checked(self, actions: ArrayLike) -> NDArray[Any]:
        asked, treatments = np.asarray(actions), len(self._population.treatment_names)
        if treatments and asked.shape == (self.num_envs, treatments):
            asked = self._population.positions(asked)
        if asked.shape != (self.num_envs,) or asked.dtype.kind not in "iub":
            raise ValueError(
                f"actions must be {self.num_envs} integers; got shape {asked.shape}, {asked.dtype}"
            )
        asked = np.ascontiguousarray(asked, np.int64)
        if asked.view(np.uint64).max() >= (count := len(self._population.action_names)):
            i = int(((asked < 0) | (asked >= count)).argmax())
            raise ValueError(f"actions[{i}] must be {self._population.choices}; got {asked[i]}")
        return asked

    def _info(self, taken: NDArray[np.int64], replaced: NDArray[np.bool_]) -> dict[str, Any]:
        info = {
            "action_mask": self.action_masks(),
            "action_taken": taken,
            "action_replaced": replaced,
            **self._population.hidden(),
        }
        # Gymnasium's vector wrappers expect "_key" to say which places carry "key".
        return info | {f"_{key}": self._everywhere.copy() for key in info}


class DiabetesVectorEnv(WardEnv):
    """Many independent patients of `DiabetesEnv`, advanced in one compiled call.

    The step after a death or a truncation enrols a new patient in that place: it ignores the
    action, pays 0 and reports `action_taken` as -1.

    Args:
        num_envs: The number of patients.
        max_episode_steps: Steps until truncation, or None for no limit.
        render_mode: `"ansi"` or `"rgb_array"`, for each patient's chart.
        strict: Raise on an infeasible action instead of replacing it.
        **parameters: Any field of `Parameters`.
    """

    action_names = ACTION_NAMES
    parameters: Parameters

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        render_mode: str | None = None,
        strict: bool = False,
        **parameters: Any,
    ) -> None:
        size, model = checked_count("num_envs", num_envs), Parameters(**parameters)
        population = PaperPopulation(size, model, strict=strict, render_mode=render_mode)
        super().__init__(population, max_episode_steps, render_mode)


def checked_count(name: str, value: object) -> int:
    """The argument called `name`, if it is a positive whole number."""
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    return int(value)
