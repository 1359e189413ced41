"""One face for single and vector environments: a batch of places that step together."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import VectorEnv, utils

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.action_spaces import ActionSpace
from offline_ggq.simulation.spaces import describe

Environment = gymnasium.Env[Any, Any] | VectorEnv[Any, Any, Any]

# More places are no faster, since their arrays leave the processor's cache.
_MOST_PLACES = 16_384
_PLAIN_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class Outcome(NamedTuple):
    observations: Any
    masks: Bools
    taken: Ints
    rewards: Floats
    terminated: Bools
    truncated: Bools


class Batch:
    """Actions are positions from 0, and everything has a first axis of length `size`."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._vector = isinstance(env, VectorEnv)
        self.size: int = env.num_envs if self._vector else 1
        prefix = "single_" if self._vector else ""
        self.observation_space: spaces.Space[Any] = getattr(env, f"{prefix}observation_space")
        self._batch_space = utils.batch_space(self.observation_space, self.size)
        holders = (layer for layer in _layers(env) if hasattr(layer, "action_masks"))
        self._mask_holder = next(holders, None)
        members = getattr(env.unwrapped, "envs", None) if self._vector else None
        core = (members[0] if members else env).unwrapped
        columns = describe(self.observation_space)
        names = getattr(core, "state_names", ())
        self.state_names = tuple(names if len(names) == len(columns) else columns)
        self.categorical = list(columns.values())
        self.actions = ActionSpace(getattr(env, f"{prefix}action_space"), core)
        self.action_labels = self.actions.labels

    def reset(self, seed: int, starts: Floats | None) -> tuple[Any, Bools]:
        options = None if starts is None else {"state": starts if self._vector else starts[0]}
        observations, info = self._env.reset(seed=seed, options=options)
        return self._batched(observations), self._masks(info)

    def step(self, actions: Ints) -> Outcome:
        asked = self.actions.actions(actions)
        observations, rewards, terminated, truncated, info = self._env.step(
            asked if self._vector else asked[0] if asked.ndim > 1 else int(asked[0])
        )
        taken = self.actions.positions(info["action_taken"]) if "action_taken" in info else actions
        if "_action_taken" in info and not info["_action_taken"].all():
            taken = np.where(info["_action_taken"], taken, actions)
        return Outcome(
            self._batched(observations),
            self._masks(info),
            taken,
            np.array(rewards, dtype=np.float64).reshape(-1),
            np.array(terminated, dtype=bool).reshape(-1),
            np.array(truncated, dtype=bool).reshape(-1),
        )

    def unbatch(self, observations: Any) -> Iterator[Any]:
        return utils.iterate(self._batch_space, observations)

    @contextmanager
    def without_time_limit(self) -> Iterator[None]:
        members = getattr(self._env.unwrapped, "envs", ()) if self._vector else ()
        with ExitStack() as restore:
            for layer in (layer for env in (self._env, *members) for layer in _layers(env)):
                for name in ("_max_episode_steps", "max_episode_steps"):
                    if vars(layer).get(name) is not None:
                        restore.callback(setattr, layer, name, getattr(layer, name))
                        setattr(layer, name, 2**31 - 1)
            yield

    def _batched(self, observations: Any) -> Any:
        return observations if self._vector else _with_batch_axis(observations)

    def _masks(self, info: dict[str, Any]) -> Bools:
        masks = info.get("action_mask")
        if masks is None and self._mask_holder is not None:
            masks = self._mask_holder.action_masks()
        if masks is None:
            return np.ones((self.size, len(self.actions)), bool)
        return self.actions.masks(masks, self.size)


@contextmanager
def open_batch(env: Environment, episodes: int) -> Iterator[Batch]:
    """The environment's native vector form, where that is the same model; else the thing itself."""
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(f"env must be a Gymnasium environment, as from gym.make; got {env!r}")
    if isinstance(env, VectorEnv) and not _resets_late(env):
        raise InputError("a vector environment must use AutoresetMode.NEXT_STEP")
    rounds = -(-episodes // _MOST_PLACES)
    native = None if isinstance(env, VectorEnv) else _native(env, -(-episodes // rounds))
    try:
        yield Batch(native if native is not None and _resets_late(native) else env)
    finally:
        if native is not None:
            native.close()


def _native(env: gymnasium.Env[Any, Any], places: int) -> VectorEnv[Any, Any, Any] | None:
    spec = env.unwrapped.spec
    *wrapping, _ = _layers(env)
    limits = [x._max_episode_steps for x in wrapping if isinstance(x, wrappers.TimeLimit)]
    plain = all(type(layer) in _PLAIN_WRAPPERS for layer in wrapping)
    if spec is None or spec.vector_entry_point is None or not plain:
        return None
    kwargs = {k: v for k, v in spec.kwargs.items() if k != "render_mode"}
    spec = replace(spec, kwargs=kwargs, max_episode_steps=min(limits, default=2**31 - 1))
    return gymnasium.make_vec(spec, places, vectorization_mode="vector_entry_point")


def _resets_late(env: VectorEnv[Any, Any, Any]) -> bool:
    next_step = gymnasium.vector.AutoresetMode.NEXT_STEP
    return env.metadata.get("autoreset_mode", next_step) in (next_step, next_step.value)


def _layers(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        yield env
        env = env.env
    yield env


def _with_batch_axis(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: _with_batch_axis(part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(map(_with_batch_axis, observation))
    return np.array(observation)[None]
