"""A Gymnasium vector environment for stable-baselines3, which has a vector class of its own."""

from typing import Any

from gymnasium.vector import VectorEnv

from offline_ggq.errors import InputError, needed


def to_sb3_env(env: VectorEnv[Any, Any, Any]) -> Any:
    """A ``VecEnv`` with ``action_masks``. The environment must take the option ``reset_mask``."""
    needed("stable_baselines3", "baselines")
    from offline_ggq.exchange.vec_env import Adapter

    if not isinstance(env, VectorEnv):
        raise InputError(f"env must be a vector environment, as from gym.make_vec; got {env!r}")
    return Adapter(env)
