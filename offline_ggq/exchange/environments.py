"""A Gymnasium vector environment for stable-baselines3, which has a vector class of its own."""

from typing import Any

from gymnasium.vector import VectorEnv

from offline_ggq.base.errors import InputError, needed


def to_sb3_env(env: VectorEnv[Any, Any, Any]) -> Any:
    """Wrap a Gymnasium vector environment for stable-baselines3, which has a class of its own.

    Args:
        env: A vector environment. Unless it is in same-step mode, it must take the reset option
            `reset_mask`.

    Returns:
        A `VecEnv` with the method `action_masks`.

    Raises:
        InputError: If it is no vector environment, or cannot restart one place alone.
    """
    needed("stable_baselines3", "baselines")
    from offline_ggq.exchange.vec_env import Adapter

    if not isinstance(env, VectorEnv):
        raise InputError(f"env must be a vector environment, as from gym.make_vec; got {env!r}")
    return Adapter(env)
