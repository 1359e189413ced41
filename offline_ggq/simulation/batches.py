"""One face for single and vector environments: a batch of places that step together.

A vector environment may restart the places whose episodes end in any of Gymnasium's three ways.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, utils
from gymnasium.wrappers.vector import NormalizeObservation

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation import wrapping
from offline_ggq.simulation.gym_spaces import describe
from offline_ggq.simulation.spaces import flatten, mapped, one_of

Vector = VectorEnv[Any, Any, Any]
Environment = gymnasium.Env[Any, Any] | Vector
# From a batch's observations and info to its masks.
MaskSource = Callable[[Any, dict[str, Any]], Any]

_IGNORES_MASK = (
    "this vector environment cannot restart one place alone, since it ignores the reset option "
    'reset_mask; make it with vectorization_mode="sync"'
)

# More places are no faster, since their arrays leave the processor's cache.
_MOST_PLACES = 16_384
_PLAIN_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class Moment(NamedTuple):
    """What a policy acts on, in each place."""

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

    def __init__(self, env: Vector, read_masks: MaskSource, *, at_once: bool = False) -> None:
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
        normalises = any(isinstance(x, NormalizeObservation) for x in wrapping.layers(env))
        if self._restarts and normalises:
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
        before = flatten(now.observations, len(places))[~places]
        observations, info = self._env.reset(seed=seed, options=options | {"reset_mask": places})
        if not np.array_equal(before, flatten(observations, len(places))[~places], equal_nan=True):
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
        space, finals = self._env.single_observation_space, now.info["final_obs"]
        each = [finals[i] if ended[i] else one_of(now.observations, i) for i in range(len(ended))]
        room: Any = utils.create_empty_array(space, len(each))
        observations = utils.concatenate(space, each, room)
        return self._moment(observations, _merged(now.info, now.info.get("final_info", {}), ended))


def ignores_reset_mask(core: Vector) -> bool:
    """Tried on a copy, which uses none of the environment's random numbers."""
    if isinstance(core, wrapping.MEMBERED):
        return False
    try:
        twin = deepcopy(core)
    except (TypeError, ValueError, RuntimeError):
        # Every restart is checked as well.
        return False
    before = flatten(twin.reset(seed=0)[0], core.num_envs)
    first = np.arange(core.num_envs) == 0
    after = flatten(twin.reset(options={"reset_mask": first})[0], core.num_envs)
    return not np.array_equal(before[1:], after[1:], equal_nan=True)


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
    gatherer: Vector = VectorEnv()
    gatherer.num_envs = len(info)
    gathered: dict[str, Any] = {}
    for place, entries in enumerate(info):
        gathered = gatherer._add_info(gathered, entries, place)
    return gathered


class Batch:
    """Actions are positions from 0, and everything has a first axis of length `size`.

    Attributes:
        has_hidden_info: Whether the info tells a policy something that the observation does not.
        layers: The wrappers from the outside in, and then what they wrap.
        labels: Those of the columns that hold labels, if the environment names them.
    """

    def __init__(self, layers: list[Any]) -> None:
        self._env, self.layers, core = layers[0], layers, layers[-1]
        self.observation_space: spaces.Space[Any] = wrapping.space_of(self._env, "observation")
        columns = describe(self.observation_space)
        names = getattr(core, "state_names", ())
        self.state_names = tuple(names if len(names) == len(columns) else columns)
        self.categorical = list(columns.values())
        is_own = wrapping.space_of(core, "observation") == self.observation_space
        self.labels = getattr(core, "state_labels", {}) if is_own else {}
        self.has_hidden_info = bool(getattr(core, "hidden_names", ()))
        self._masks = wrapping.MaskReader(layers)
        self.actions = self._masks.wrappers.outer
        is_vector = isinstance(self._env, VectorEnv)
        self._stepper = Stepper(self._env, self._masks.read) if is_vector else None
        self.size: int = self._env.num_envs if is_vector else 1

    def reset(self, seed: int, starts: Floats | None) -> Moment:
        if self._stepper is None:
            options = None if starts is None else {"state": starts[0]}
            return self._single_moment(*self._env.reset(seed=seed, options=options))
        if starts is None or not isinstance(self._env.unwrapped, wrapping.MEMBERED):
            return self._stepper.reset(seed, None if starts is None else {"state": starts})
        # All members get the same options, so each is started by itself.
        now = self._stepper.reset(seed)
        for place, row in enumerate(starts):
            now = self._stepper.restart(now, np.arange(self.size) == place, seed, state=row)
        return now

    def step(self, actions: Ints, running: Bools) -> tuple[Stepped, Ints]:
        """What happened, and the actions really taken. Only the `running` places are checked."""
        asked = self.actions.actions(actions)
        result = self._single_step(asked[0]) if self._stepper is None else self._stepper.step(asked)
        is_early = self._stepper is not None and self._stepper.mode == AutoresetMode.SAME_STEP
        loses_last_mask = is_early and self._masks.needs_method(result.reached.info)
        if loses_last_mask and (running & result.truncated & ~result.terminated).any():
            raise InputError(
                "in same-step mode, action_masks() cannot give the mask of an episode's last "
                'state; put the mask in info["action_mask"], or use AutoresetMode.NEXT_STEP'
            )
        return result, self._masks.wrappers.taken(actions, result.reached.info, running)

    def _single_step(self, action: Any) -> Stepped:
        action = action if action.ndim else int(action)
        observation, reward, terminated, truncated, info = self._env.step(action)
        now = self._single_moment(observation, info)
        return Stepped(now, now, reward, np.array([terminated], bool), np.array([truncated], bool))

    def _single_moment(self, observation: Any, info: dict[str, Any]) -> Moment:
        observations = mapped(lambda part: np.array(part)[None], observation)
        return Moment(observations, info, self._masks.read(observations, info))


@contextmanager
def open_batch(env: Environment, episodes: int) -> Iterator[Batch]:
    """The environment's native vector form, where that is the same model; else the thing itself."""
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(f"env must be a Gymnasium environment, as from gym.make; got {env!r}")
    rounds = -(-episodes // _MOST_PLACES)
    native = None if isinstance(env, VectorEnv) else _native(env, -(-episodes // rounds))
    with ExitStack() as stack:
        if native is not None:
            stack.callback(native.close)
            env = native if _resets_late(native) else env
        yield Batch(stack.enter_context(wrapping.all_layers(env)))


def _native(env: gymnasium.Env[Any, Any], places: int) -> Vector | None:
    spec = env.unwrapped.spec
    *outer, _ = wrapping.layers(env)
    limits = [x._max_episode_steps for x in outer if isinstance(x, wrappers.TimeLimit)]
    plain = all(type(layer) in _PLAIN_WRAPPERS for layer in outer)
    if spec is None or spec.vector_entry_point is None or not plain:
        return None
    kwargs = {k: v for k, v in spec.kwargs.items() if k != "render_mode"}
    spec = replace(spec, kwargs=kwargs, max_episode_steps=min(limits, default=wrapping.NO_LIMIT))
    return gymnasium.make_vec(spec, places, vectorization_mode="vector_entry_point")


def _resets_late(env: Vector) -> bool:
    next_step = AutoresetMode.NEXT_STEP
    return env.metadata.get("autoreset_mode", next_step) in (next_step, next_step.value)
