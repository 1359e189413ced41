"""The environments of the model of drug choice."""

from typing import Any

from diabetes_env.choice.parameters import ACTION_NAMES, ChoiceParameters
from diabetes_env.choice.population import ChoicePopulation
from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.vector import WardEnv, checked_count


class DiabetesChoiceEnv(PatientEnv):
    """One patient who is on metformin and may need more: which drug, and when?

    It is a test problem with invented numbers, and no medical advice.

    Actions:
        `Discrete(6)`: 0 continues. 1 to 4 add a sulfonylurea, a gliflozin, a GLP-1 agonist or
        insulin. 5 withdraws the sulfonylurea, or else insulin. A drug can be tried once, at an A1c
        of 7 or more, and the first two not with poor kidneys.

    Observations:
        float32 `(a1c, egfr, obese, frail)`, then a flag for each drug that is being taken, and one
        for each that was stopped. They are Markov.

    Start:
        None of the drugs has been tried. A1c is near 8.5, and the traits are drawn at random.

    Rewards:
        2 for a step alive, less the costs in `ChoiceParameters`. Death pays nothing.

    Episode end:
        Death terminates, and later steps change nothing and pay 0. `gymnasium.make` adds
        truncation after 20 steps.

    Info:
        As for `DiabetesEnv`. An infeasible action is replaced by continuing. With `confounding`
        above 1 there is also `unwell`.

    Args:
        render_mode: `"ansi"` or `"rgb_array"`, for the patient's A1c chart.
        strict: Raise on an infeasible action instead of replacing it.
        **parameters: Any field of `ChoiceParameters`.
    """

    action_names = ACTION_NAMES
    parameters: ChoiceParameters

    def __init__(
        self, render_mode: str | None = None, *, strict: bool = False, **parameters: Any
    ) -> None:
        population = ChoicePopulation(
            1, ChoiceParameters(**parameters), strict=strict, render_mode=render_mode
        )
        super().__init__(population, render_mode)


class DiabetesChoiceVectorEnv(WardEnv):
    """Many independent patients of `DiabetesChoiceEnv`, advanced in one compiled call.

    The step after a death or a truncation enrols a new patient in that place: it ignores the
    action, pays 0 and reports `action_taken` as -1.

    Args:
        num_envs: The number of patients.
        max_episode_steps: Steps until truncation, or None for no limit.
        render_mode: `"ansi"` or `"rgb_array"`, for each patient's chart.
        strict: Raise on an infeasible action instead of replacing it.
        **parameters: Any field of `ChoiceParameters`.
    """

    action_names = ACTION_NAMES
    parameters: ChoiceParameters

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        render_mode: str | None = None,
        strict: bool = False,
        **parameters: Any,
    ) -> None:
        size, model = checked_count("num_envs", num_envs), ChoiceParameters(**parameters)
        population = ChoicePopulation(size, model, strict=strict, render_mode=render_mode)
        super().__init__(population, max_episode_steps, render_mode)
