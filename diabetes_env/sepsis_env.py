"""The environments of the sepsis model."""

from typing import Any

from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.sepsis.model import ACTIONS, GAMMA, TREATMENTS, Sepsis
from diabetes_env.sepsis.population import SepsisPopulation
from diabetes_env.vector import WardEnv, checked_count


class _Described:
    """What the single and the vector form both tell of the model."""

    parameters: Sepsis
    action_names, treatment_names = ACTIONS, TREATMENTS

    @property
    def gamma(self) -> float:
        """The discount that the literature uses, which is 0.99."""
        return GAMMA

    @property
    def traits(self) -> dict[str, Any]:
        """The number of `actions`, `gamma`, and the `skill` of usual care."""
        return {"actions": len(ACTIONS), "gamma": GAMMA, "skill": self.parameters.skill}


class SepsisEnv(_Described, PatientEnv):
    """One patient with sepsis, in the model of Oberst and Sontag (ICML 2019).

    Actions:
        `Discrete(8)`: whether an antibiotic, a vasopressor and ventilation are on, as the three
        binary digits of the action. All are always feasible.

    Observations:
        float32 `(diabetic, heart_rate, pressure, oxygen, glucose)`, then whether each treatment was
        on in the last step. The signs count levels from 0, and are normal at 1, 1, 1 and 2.

    Start:
        One patient in five is diabetic. Otherwise all states that are no end are equally likely.
        `reset(options={"state": row})` starts from a given one.

    Rewards:
        -1 for death, which is three or more abnormal signs. 1 for discharge, which is no abnormal
        sign and no treatment. Otherwise 0.

    Episode end:
        Death and discharge terminate, and later steps change nothing and pay 0. `gymnasium.make`
        adds truncation after 20 steps.

    Info:
        As for `DiabetesEnv`.

    Args:
        render_mode: `"ansi"` or `"rgb_array"`, for a chart of the number of abnormal signs.
        skill: The chance that `usual_care` takes the optimal action, and not one at random.
        strict: It changes nothing, since no action is infeasible.

    Examples:
        >>> import gymnasium as gym, diabetes_env
        >>> round(diabetes_env.solve(gym.make("Sepsis-v0"), 0.99).optimal_value, 4)
        0.6844
    """

    def __init__(
        self, render_mode: str | None = None, *, skill: float = 0.0, strict: bool = False
    ) -> None:
        population = SepsisPopulation(1, Sepsis(skill), strict=strict, render_mode=render_mode)
        super().__init__(population, render_mode)


class SepsisVectorEnv(_Described, WardEnv):
    """Many independent patients of `SepsisEnv`, advanced together.

    The step after an end or a truncation enrols a new patient in that place: it ignores the
    action, pays 0 and reports `action_taken` as -1.

    Args:
        num_envs: The number of patients.
        skill: The chance that `usual_care` takes the optimal action, and not one at random.
        max_episode_steps: Steps until truncation, or None for no limit.
        render_mode: `"ansi"` or `"rgb_array"`, for each patient's chart.
        strict: It changes nothing, since no action is infeasible.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        skill: float = 0.0,
        max_episode_steps: int | None = EPISODE_STEPS,
        render_mode: str | None = None,
        strict: bool = False,
    ) -> None:
        size = checked_count("num_envs", num_envs)
        population = SepsisPopulation(size, Sepsis(skill), strict=strict, render_mode=render_mode)
        super().__init__(population, max_episode_steps, render_mode)
