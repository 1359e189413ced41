"""Shows a stable-baselines3 agent its observations as it saw them in training.

Rollouts do the same in `offline_ggq`, which cannot be imported here. A test holds the two together.
"""

from typing import Any

# These leave the observations as `predict` takes them.
_HARMLESS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage")
_ADVICE = "wrap the agent in a function that prepares its observations"


def as_in_training(agent: Any, observations: Any) -> Any:
    """A batch of observations for the agent's `predict`. No statistics are updated."""
    for normaliser in _normalisers_of(agent):
        observations = normaliser.normalize_obs(observations)
    return observations


def _normalisers_of(agent: Any) -> list[Any]:
    """Each `VecNormalize` that changed what the agent saw in training, from the inside out."""
    # An object that wraps a model with a `predict` of its own prepares the observations itself.
    model: Any = getattr(agent.predict, "__self__", None)
    if not hasattr(type(model), "get_vec_normalize_env"):
        return []
    # A saved on-policy model keeps this trace of its normaliser.
    had_one = hasattr(model, "rollout_buffer") and model._last_original_obs is not None
    if had_one and model.get_vec_normalize_env() is None:
        raise ValueError(f"the agent lost its VecNormalize; load it with that as env, or {_ADVICE}")
    normalisers, layer = [], model.get_env()
    while layer is not None:
        if hasattr(type(layer), "normalize_obs"):
            normalisers += [layer] * layer.norm_obs
        elif "venv" in vars(layer) and (name := type(layer).__name__) not in _HARMLESS:
            raise ValueError(
                f"the agent was trained under {name}, which cannot be followed; {_ADVICE}"
            )
        layer = vars(layer).get("venv")
    if normalisers and not agent.predict.__module__.startswith(("stable_baselines3", "sb3_")):
        raise ValueError(f"the agent's own predict may already apply its VecNormalize; {_ADVICE}")
    return normalisers[::-1]
