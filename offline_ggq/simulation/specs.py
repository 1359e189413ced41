"""Records how to make a logged environment again, and checks that this gives the same one.

Gymnasium's own spec can describe another problem: it keeps only the outermost time limit, takes no
note of vector wrappers or of attributes set later, and may change arguments on its way to JSON.
"""

import json
from dataclasses import fields
from typing import Any

import gymnasium
import numpy as np
from gymnasium import vector

from offline_ggq.data.trajectories import Origin
from offline_ggq.simulation.environment import MEMBERED, REPEATERS, ActionSpace, layers, space_of
from offline_ggq.simulation.observations import flatten

# These vector wrappers only watch.
_WATCHERS = ("RecordEpisodeStatistics", "DictInfoToList", "RecordVideo")
# `make_vec` keeps these among the environment's own arguments.
_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "max_episode_steps")


def origin_of(env: Any, seed: int, episode: list[Any]) -> Origin:
    """The spaces of one place, with its spec or the reason why that cannot be recorded."""
    spaces = space_of(env, "observation"), space_of(env, "action")
    try:
        return Origin(*spaces, _spec_of(env), seed=seed, episode=episode)
    except Exception as error:
        # Logging must not fail for the sake of an export that may never be made.
        return Origin(*spaces, obstacle=str(error))


def _spec_of(env: Any) -> str | None:
    """As JSON. None for an environment that was not made from an id."""
    wrappers, core = layers(env)[:-1], env.unwrapped
    names = [type(x).__name__ for x in wrappers]
    if isinstance(core, vector.VectorEnv) and (changers := {*names} - {*_WATCHERS}):
        raise ValueError(f"the vector wrapper {min(changers)} cannot be recorded")
    if isinstance(core, MEMBERED):
        members = getattr(core, "envs", ())
        specs = {*map(_spec_of, members)} or {*map(_spec_from, {*core.env_fns})}
        if len(specs) > 1:
            raise ValueError("the members of the vector environment differ")
        return specs.pop()
    if (spec := env.spec) is None:
        return None
    limits = [x._max_episode_steps for x in wrappers if isinstance(x, gymnasium.wrappers.TimeLimit)]
    if any(x in REPEATERS and "TimeLimit" in names[:i] for i, x in enumerate(names)):
        raise ValueError("a time limit outside a wrapper that repeats actions cannot be recorded")
    kwargs = spec.kwargs
    if isinstance(core, vector.VectorEnv):
        limits = [kwargs.get("max_episode_steps")]
        kwargs = {key: x for key, x in kwargs.items() if key not in _VECTOR_ARGUMENTS}
    # A replay must not write over the user's videos.
    kept = [vars(x) for x in spec.additional_wrappers if x.name != "RecordVideo"]
    record = {x.name: getattr(spec, x.name) for x in fields(spec) if x.init}
    record |= {"kwargs": kwargs, "max_episode_steps": min(limits, default=None)}
    return json.dumps(_plain(record | {"additional_wrappers": kept}))


def _spec_from(make: Any) -> str | None:
    """That of a member in another process."""
    with make() as stand_in:
        return _spec_of(stand_in)


def _plain(value: Any) -> Any:
    """The same in JSON's types, if it means the same there."""
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _plain(x) for key, x in value.items()}
    if type(value) in (list, tuple):
        return [*map(_plain, value)]
    if value is None or type(value) in (str, int, float, bool) or isinstance(value, np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise TypeError(f"its spec holds a {type(value).__name__}, which JSON cannot keep")


def checked(origin: Origin) -> Origin:
    """Without its spec, unless that gives the same spaces and repeats the logged episode."""
    if origin.spec is None or origin.seed is None:
        return origin
    try:
        with gymnasium.make(gymnasium.envs.registration.EnvSpec.from_json(origin.spec)) as env:
            is_same = (env.observation_space, env.action_space) == origin[:2]
            env.reset(seed=origin.seed)
            for position, *logged in origin.episode:
                action = ActionSpace(env.action_space).actions(np.array([position], np.intp))[0]
                observation, *outcome, _ = env.step(action if action.ndim else int(action))
                is_same &= np.allclose(np.r_[flatten(observation, 1)[0], *outcome], logged)
        obstacle = "made again from its spec, it does not repeat what was logged"
    except Exception as error:
        is_same, obstacle = False, f"it cannot be made again from its spec ({error})"
    return origin if is_same else origin._replace(spec=None, obstacle=obstacle)
