"""A Gymnasium vector environment for stable-baselines3, which has a vector class of its own."""

from dataclasses import replace
from typing import Any

from gymnasium import make_vec
from gymnasium.vector import VectorEnv

from offline_ggq.base.errors import InputError, needed
from offline_ggq.simulation.batches import ignores_reset_mask


def to_sb3_env(env: VectorEnv[Any, Any, Any]) -> Any:
    """Wrap a Gymnasium vector environment for stable-baselines3, which has a class of its own.

    Args:
        env: A vector environment, in any autoreset mode. A native one that ignores the reset
            option `reset_mask`, as CartPole's does, is made again from its spec in sync form.

    Returns:
        A `VecEnv` with the method `action_masks`.

    Raises:
        InputError: If it is no vector environment, or can neither restart one place alone nor
            be made again.
    """
    needed("stable_baselines3", "baselines")
    from offline_ggq.exchange.vec_env import Adapter

    if not isinstance(env, VectorEnv):
        raise InputError(f"env must be a vector environment, as from gym.make_vec; got {env!r}")
    spec = env.spec if env is env.unwrapped else None
    if spec is not None and spec.entry_point is not None and ignores_reset_mask(env):
        kwargs = {**spec.kwargs, "vectorization_mode": "sync"}
        env = make_vec(replace(spec, kwargs=kwargs), env.num_envs)
    return Adapter(env)
