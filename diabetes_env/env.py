"""The single-patient environment."""

import operator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from diabetes_env.kernel import DEAD
from diabetes_env.paper_population import PaperPopulation
from diabetes_env.parameters import ACTION_NAMES, NO_ACTION, Parameters
from diabetes_env.policies import ReferenceRule, usual_care_in
from diabetes_env.population import Population
from diabetes_env.rendering import RENDER_MODES

Observation = NDArray[np.float32]


class PatientEnv(gymnasium.Env[Observation, Any]):
    """One patient of any of the models."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 2}  # noqa: RUF012

    def __init__(self, population: Population, render_mode: str | None) -> None:
        self.parameters, self.render_mode = population.parameters, render_mode
        self.state_names, self.hidden_names = (
            population.parameters.state_names,
            population.hidden_names,
        )
        self.usual_care: ReferenceRule = usual_care_in(population.parameters)
        """The logging policy, with `probabilities` and `predict`."""
        self._population, self._action = population, np.zeros(1, np.int64)
        self.observation_space = population.observation_space()
        self.action_space = gymnasium.spaces.Discrete(len(population.action_names))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Enrol a new patient.

        Args:
            seed: Seeds this episode and those after it.
            options: With the key `"state"`, the observation to start from.

        Returns:
            The observation and the info.
        """
        super().reset(seed=seed)
        self._population.enrol(self.np_random, options)
        return self._population.observations()[0], self._info(NO_ACTION, NO_ACTION)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Advance to the next visit.

        Args:
            action: The position of one of the `action_names`. Where those list the level of each
                of several treatments, such a list will do too.

        Returns:
            The observation, the reward, whether the episode ended, False, and the info.

        Raises:
            ValueError: For any other action, or for an infeasible one with `strict=True`.
        """
        try:
            asked = operator.index(action)
        except TypeError:
            asked = NO_ACTION
        population = self._population
        if population.treatment_names and np.shape(action) == (len(population.treatment_names),):
            asked = population.positions(np.asarray([action])).item()
        if not 0 <= asked < len(population.action_names):
            raise ValueError(f"action must be {population.choices}; got {action!r}")
        self._action[0] = asked
        reward = population.step(self.np_random, self._action).item()
        info = self._info(asked, self._action.item())
        return population.observations()[0], reward, population.status.item() == DEAD, False, info

    def action_masks(self) -> NDArray[np.int8]:
        """Whether each action is feasible at the latest observation."""
        mask: NDArray[np.int8] = self._population.masks[0].copy()
        return mask

    def render(self) -> Any:
        """The patient's chart so far, as text or as an RGB array."""
        return next(iter(self._population.render()), None)

    def _info(self, asked: int, taken: int) -> dict[str, Any]:
        info = {
            "action_mask": self.action_masks(),
            "action_taken": taken,
            "action_replaced": taken not in (asked, NO_ACTION),
        }
        if self.hidden_names:
            info |= {name: values.item() for name, values in self._population.hidden().items()}
        return info


class DiabetesEnv(PatientEnv):
    """One patient with type 2 diabetes, seen every three months.

    The model follows Ertefaie (arXiv:1406.0764). The numbers below are the defaults.

    Actions:
        `Discrete(2)`: 0 continues, 1 adds the next drug. Below an A1c of 7, or with no drug
        left, only 0 is feasible. Above 8, with a drug left, only 1 is.

    Observations:
        float32 `(nat, discontinued, a1c, bp, weight)`: drugs tried so far, whether the one just
        added was stopped, and three measurements. `history=True` appends a flag for each drug
        in effect.

    Start:
        No drugs, with the measurements normal around (9.4, 13, 160).
        `reset(options={"state": row})` starts from a given state.

    Rewards:
        -10 on death; else 1 if A1c ends below 7; else -2 if the new drug was stopped; else 0.

    Episode end:
        Death terminates, and later steps change nothing and pay 0. `gymnasium.make` adds
        truncation after 20 steps.

    Info:
        `action_mask` for the returned observation; `action_taken` (-1 at a reset and after
        death); `action_replaced`, true if an infeasible action gave way to the feasible one.

    Args:
        render_mode: `"ansi"` or `"rgb_array"`, for the patient's A1c chart.
        strict: Raise on an infeasible action instead of replacing it.
        **parameters: Any field of `Parameters`.
    """

    action_names = ACTION_NAMES
    parameters: Parameters

    def __init__(
        self, render_mode: str | None = None, *, strict: bool = False, **parameters: Any
    ) -> None:
        population = PaperPopulation(
            1, Parameters(**parameters), strict=strict, render_mode=render_mode
        )
        super().__init__(population, render_mode)
