"""Finds the model inside an environment, and refuses whatever may have changed the problem.

No one can tell what an unknown `step` or `reset` does, so only known ones are let through.
"""

from contextlib import ExitStack
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from numpy.typing import NDArray

from diabetes_env.choice.parameters import ChoiceParameters
from diabetes_env.chronic.problem import ChronicProblem
from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS, Parameters
from diabetes_env.sepsis.model import Sepsis
from diabetes_env.vector import WardEnv

AnyParameters = Parameters | ChoiceParameters | ChronicProblem | Sepsis

_DYNAMICS = ("step", "reset", "step_async", "step_wait", "reset_async", "reset_wait")
# By package and name, so that none need be imported. A name covers its vector form too.
_HARMLESS = {
    "diabetes_env": {"PatientEnv", "WardEnv"},
    "gymnasium": {
        *("Env", "VectorEnv", "SyncVectorEnv", "AsyncVectorEnv", "Wrapper", "VectorWrapper"),
        *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
        *("DictInfoToList", "ArrayConversion", "NumpyToTorch"),
    },
    "minari": {"DataCollector"},
    "stable_baselines3": {"Monitor"},
}
_ADVICE = (
    "Score the changed problem by rollouts, as offline_ggq.rollout_value does. For the plain "
    "problem, pass a plain environment or its `parameters`, and a policy for its observations."
)


def parameters_of(env: Any) -> AnyParameters:
    """The model of an environment, if its exact answers are those of the environment as given."""
    if not hasattr(env, "step"):
        if isinstance(parameters := getattr(env, "parameters", env), AnyParameters):
            return parameters
        raise _not_ours(env)
    models: set[AnyParameters] = {core.parameters for core in _checked_cores(env)}
    if len(models) > 1:
        raise ValueError(
            "the members of the vector environment have different parameters, so there is no one "
            "exact answer; pass each member by itself"
        )
    return models.pop()


def _checked_cores(env: Any) -> list[Any]:
    """Our environments inside `env`. The core comes first, so a stranger is told that it is one."""
    if isinstance(env, gymnasium.Wrapper | VectorWrapper):
        cores = _checked_cores(env.env)
    elif isinstance(env, SyncVectorEnv):
        cores = [core for member in env.envs for core in _checked_cores(member)]
    elif isinstance(env, AsyncVectorEnv):
        cores = []
        # The members are in other processes, so each is stood in for by a new one.
        for make in env.env_fns:
            with make() as stand_in:
                cores += _checked_cores(stand_in)
        if getattr(env, "worker", None) is not None:
            raise _may_differ(env, "has a worker of its own")
    elif isinstance(env, PatientEnv | WardEnv):
        cores = [env]
        if env.parameters != env._population.parameters:
            raise _may_differ(env, "was given other parameters than those that it runs on")
    else:
        raise _not_ours(env)
    for method in _DYNAMICS:
        if _has_unknown(env, method):
            raise _may_differ(env, f"has a {method}() of its own")
    if _has_unknown(env, "action_masks") and not _repeats_masks(env, cores):
        raise _may_differ(env, "has an action_masks() that does not just repeat the environment's")
    return cores


def _has_unknown(layer: Any, method: str) -> bool:
    """Every base class counts, since a harmless method may call on `super()`."""
    return method in vars(layer) or any(
        method in vars(kind)
        and kind.__name__ not in _HARMLESS.get(kind.__module__.partition(".")[0], ())
        for kind in type(layer).__mro__
    )


def _repeats_masks(layer: Any, cores: list[Any]) -> bool:
    """Shows the layer each mask and nothing else of the patients, who are then put back."""
    populations = [core._population for core in cores]
    with ExitStack() as restore:
        for core, population in zip(cores, populations, strict=True):
            restore.callback(setattr, core, "_population", population)
        kind: Any = type(populations[0])
        for mask in _usual_masks(kind, cores[0].parameters):
            for core, population in zip(cores, populations, strict=True):
                core._population = SimpleNamespace(masks=np.tile(mask, (len(population.masks), 1)))
            try:
                given = np.asarray(layer.action_masks(), bool).reshape(-1, len(mask))
            except (AttributeError, TypeError, ValueError):
                return False
            if (given != mask).any():
                return False
    return True


@lru_cache(maxsize=8)
def _usual_masks(kind: Any, parameters: AnyParameters) -> NDArray[np.int8]:
    """The distinct masks that a fixed sample of patients meet under random actions."""
    population = kind(500, parameters, strict=False, render_mode=None)
    rng, masks = np.random.default_rng(0), []
    population.enrol(rng, None)
    for _ in range(EPISODE_STEPS):
        masks.append(population.masks.copy())
        population.step(rng, (rng.random(population.masks.shape) * population.masks).argmax(axis=1))
    return np.unique(np.vstack(masks), axis=0)


def _may_differ(layer: Any, reason: str) -> ValueError:
    return ValueError(
        f"the exact solver cannot follow what {type(layer).__name__} changes: it {reason}. "
        f"{_ADVICE}"
    )


def _not_ours(env: Any) -> TypeError:
    return TypeError(f"env must be an environment of diabetes_env, or Parameters; got {env!r}")
