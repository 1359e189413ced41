"""Steps a vector environment, whichever way it restarts the places whose episodes end."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, utils
from gymnasium.wrappers.vector import NormalizeObservation

from offline_ggq.base.arrays import Bools
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.spaces import one_of
from offline_ggq.simulation.wrapping import MEMBERED, layers

_IGNORES_MASK = (
    "this vector environment cannot restart one place alone, since it ignores the reset option "
    'reset_mask; make it with vectorization_mode="sync"'
)


class Moment(NamedTuple):
    observations: Any
    info: dict[str, Any]
    masks: Any


class Stepped(NamedTuple):
    """`reached` is where the step led. `next` differs from it in the places that restarted."""

    reached: Moment
    next: Moment
    rewards: Any
    terminated: Bools
    truncated: Bools


class Stepper:
    """With `at_once`, a place always restarts in the very step that ends its episode."""

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        read_masks: Callable[[Any, dict[str, Any]], Any],
        *,
        at_once: bool = False,
    ) -> None:
        self._env, self._read_masks, core = env, read_masks, env.unwrapped
        # Vector environments can share their metadata, so an attribute is surer.
        stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(core, "autoreset_mode", stated))
        is_late = self.mode == AutoresetMode.NEXT_STEP
        self._restarts = self.mode == AutoresetMode.DISABLED or (at_once and is_late)
        # Without shared memory, Gymnasium's workers do not note a reset, and so spend the next
        # step on another one.
        self._misses_resets = isinstance(core, AsyncVectorEnv) and not core.shared_memory
        self._is_reset_due = False
        if self._restarts and is_late and self._misses_resets:
            raise InputError("make this AsyncVectorEnv with shared_memory=True")
        if self._restarts and any(isinstance(x, NormalizeObservation) for x in layers(env)):
            raise InputError(
                "the vector wrapper NormalizeObservation cannot restart one place alone; wrap each "
                "member instead, or use stable-baselines3's VecNormalize"
            )
        if self._restarts and ignores_reset_mask(core):
            raise InputError(_IGNORES_MASK)

    def reset(self, seed: int | None, options: dict[str, Any] | None = None) -> Moment:
        if self._misses_resets and self._is_reset_due:
            raise InputError(
                "make this AsyncVectorEnv with shared_memory=True, or in AutoresetMode.SAME_STEP"
            )
        observations, info = self._env.reset(seed=seed, options=options)
        return self._moment(observations, _as_dict(info))

    def restart(
        self, now: Moment, places: Bools, seed: int | None = None, **options: Any
    ) -> Moment:
        """New episodes in some places. The others must stay as they were."""
        before = deepcopy(now.observations)
        observations, info = self._env.reset(seed=seed, options=options | {"reset_mask": places})
        if not _same_in(~places, before, observations):
            raise InputError(_IGNORES_MASK)
        return self._moment(observations, _merged(now.info, _as_dict(info), places))

    def step(self, actions: Any) -> Stepped:
        observations, rewards, terminated, truncated, info = self._env.step(actions)
        reached = following = self._moment(observations, _as_dict(info))
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        ended = terminated | truncated
        if self.mode == AutoresetMode.SAME_STEP and ended.any():
            reached = self._before_restart(following, ended)
        elif self._restarts and ended.any():
            reached = deepcopy(reached)
            following = self.restart(reached, ended)
        self._is_reset_due = self.mode == AutoresetMode.NEXT_STEP and bool(ended.any())
        return Stepped(reached, following, rewards, terminated, truncated)

    def _moment(self, observations: Any, info: dict[str, Any]) -> Moment:
        return Moment(observations, info, self._read_masks(observations, info))

    def _before_restart(self, now: Moment, ended: Bools) -> Moment:
        if "final_obs" not in now.info:
            raise InputError('a vector environment in same-step mode must give info["final_obs"]')
        space = self._env.single_observation_space
        each = [
            now.info["final_obs"][i] if has_ended else one_of(now.observations, i)
            for i, has_ended in enumerate(ended)
        ]
        room: Any = utils.create_empty_array(space, len(each))
        observations = utils.concatenate(space, each, room)
        return self._moment(observations, _merged(now.info, now.info.get("final_info", {}), ended))


def ignores_reset_mask(core: VectorEnv[Any, Any, Any]) -> bool:
    """Tried on a copy, which uses none of the environment's random numbers."""
    if isinstance(core, MEMBERED):
        return False
    try:
        twin = deepcopy(core)
    except (TypeError, ValueError, RuntimeError):
        # Every restart is checked as well.
        return False
    first, before = np.arange(core.num_envs) == 0, deepcopy(twin.reset(seed=0)[0])
    return not _same_in(~first, before, twin.reset(options={"reset_mask": first})[0])


def _same_in(places: Bools, before: Any, after: Any) -> bool:
    if isinstance(before, dict):
        return all(_same_in(places, before[key], after[key]) for key in before)
    if isinstance(before, tuple):
        return all(_same_in(places, *pair) for pair in zip(before, after, strict=True))
    return np.array_equal(np.asarray(before)[places], np.asarray(after)[places], equal_nan=True)


def _merged(info: dict[str, Any], other: dict[str, Any], places: Bools) -> dict[str, Any]:
    """The info, with the other's entries in some places."""
    merged = info | other
    for key in info.keys() & other.keys():
        if isinstance(info[key], np.ndarray) and np.shape(other[key]) == info[key].shape:
            merged[key] = info[key].copy()
            merged[key][places] = other[key][places]
    return merged


def _as_dict(info: Any) -> dict[str, Any]:
    """Undoes the wrapper `DictInfoToList`."""
    if isinstance(info, dict):
        return info
    gatherer: VectorEnv[Any, Any, Any] = VectorEnv()
    gatherer.num_envs = len(info)
    gathered: dict[str, Any] = {}
    for place, own in enumerate(info):
        gathered = gatherer._add_info(gathered, own, place)
    return gathered
