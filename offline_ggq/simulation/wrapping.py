"""Looks through an environment's wrappers, and into the members of a vector environment."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

NO_LIMIT = 2**31 - 1
MEMBERED = (SyncVectorEnv, AsyncVectorEnv)


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and then what they wrap."""
    found = [env]
    while isinstance(found[-1], gymnasium.Wrapper | VectorWrapper):
        found.append(found[-1].env)
    return found


@contextmanager
def all_layers(env: Any) -> Iterator[list[Any]]:
    """The same, going on into the first member. One in another process is stood in for."""
    outer, core = layers(env), env.unwrapped
    if isinstance(core, AsyncVectorEnv):
        with core.env_fns[0]() as stand_in:
            yield [*outer, *layers(stand_in)]
    else:
        yield [*outer, *(layers(core.envs[0]) if isinstance(core, SyncVectorEnv) else ())]


def space_of(layer: Any, kind: str) -> Any:
    """The `"action"` or `"observation"` space of one place."""
    return getattr(
        layer, f"single_{kind}_space" if isinstance(layer, VectorEnv) else f"{kind}_space"
    )


@contextmanager
def without_time_limit(env: Any, inside: list[Any]) -> Iterator[None]:
    """`inside` is what `all_layers` gave."""
    core = env.unwrapped
    members = core.envs if isinstance(core, SyncVectorEnv) else ()
    with ExitStack() as restore:
        for layer in (layer for each in (env, *members) for layer in layers(each)):
            for name in ("_max_episode_steps", "max_episode_steps"):
                if vars(layer).get(name) is not None:
                    restore.callback(setattr, layer, name, getattr(layer, name))
                    setattr(layer, name, NO_LIMIT)
        is_limited = any(isinstance(layer, gymnasium.wrappers.TimeLimit) for layer in inside)
        if is_limited and isinstance(core, AsyncVectorEnv):
            name = "_max_episode_steps"
            restore.callback(core.set_attr, name, core.get_attr(name))
            core.set_attr(name, NO_LIMIT)
        yield
