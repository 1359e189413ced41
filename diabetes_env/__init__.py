"""Gymnasium environments for long-run treatment that know their own exact answer.

Importing the package registers `Diabetes-v0`, `DiabetesSideEffects-v0`, `DiabetesChoice-v0`,
`ChronicCare-v0` and `Sepsis-v0`.
"""

import gymnasium

from diabetes_env.choice.parameters import ChoiceParameters
from diabetes_env.choice_env import DiabetesChoiceEnv, DiabetesChoiceVectorEnv
from diabetes_env.chronic_env import ChronicCareEnv, ChronicCareVectorEnv
from diabetes_env.env import DiabetesEnv
from diabetes_env.parameters import EPISODE_STEPS, Parameters
from diabetes_env.policies import augment_when_free, continue_when_free, usual_care
from diabetes_env.sepsis_env import SepsisEnv, SepsisVectorEnv
from diabetes_env.solution import (
    ExactSolution,
    exact_q,
    exact_regret,
    exact_value,
    optimal_policy,
    solve,
)
from diabetes_env.vector import DiabetesVectorEnv

__all__ = [
    "ChoiceParameters",
    "ChronicCareEnv",
    "ChronicCareVectorEnv",
    "DiabetesChoiceEnv",
    "DiabetesChoiceVectorEnv",
    "DiabetesEnv",
    "DiabetesVectorEnv",
    "ExactSolution",
    "Parameters",
    "SepsisEnv",
    "SepsisVectorEnv",
    "augment_when_free",
    "continue_when_free",
    "exact_q",
    "exact_regret",
    "exact_value",
    "optimal_policy",
    "solve",
    "usual_care",
]


def _register(env_id: str, model: str = "Diabetes", **parameters: float | bool) -> None:
    gymnasium.register(
        env_id,
        entry_point=f"diabetes_env:{model}Env",
        vector_entry_point=f"diabetes_env:{model}VectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs=parameters,
    )


_register("Diabetes-v0")
_register("DiabetesSideEffects-v0", death=False, reward_discontinued=-5.0)
_register("DiabetesChoice-v0", "DiabetesChoice")
_register("ChronicCare-v0", "ChronicCare")
_register("Sepsis-v0", "Sepsis")
