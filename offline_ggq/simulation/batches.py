"""One face for single and vector environments: a batch of places that step together.

A vector environment may restart the places whose episodes end in any of Gymnasium's three ways.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, utils

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.simulation import environment
from offline_ggq.simulation.observations import flatten, mapped, one_of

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
    """Steps a vector environment, and restarts its places, in any autoreset mode.

    With `at_once`, a place always restarts in the very step that ends its episode.
    """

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
        normaliser = wrappers.vector.NormalizeObservation
        if self._restarts and any(isinstance(x, normaliser) for x in environment.layers(env)):
            raise InputError(
                "the vector wrapper NormalizeObservation cannot restart one place alone; wrap each "
                "member instead, or use stable-baselines3's VecNormalize"
            )
        if self._restarts and ignores_reset_mask(core):
            raise InputError(_IGNORES_MASK)

    def reset(self, seed: int | None, options: dict[str, Any] | None = None) -> Moment:
        """New episodes in all the places."""
        if self._misses_resets and self._is_reset_due:
            raise InputError(
                "make this AsyncVectorEnv with shared_memory=True, or in AutoresetMode.SAME_STEP"
            )
        observations, info = self._env.reset(seed=seed, options=options)
        return self._moment(observations, _as_dict(info))

    def restart(self, now: Moment, places: Bools, seed: int | None, **options: Any) -> Moment:
        """New episodes in some places. The others must stay as they were."""
        before = flatten(now.observations, len(places))[~places]
        observations, info = self._env.reset(seed=seed, options=options | {"reset_mask": places})
        if not np.array_equal(before, flatten(observations, len(places))[~places], equal_nan=True):
            raise InputError(_IGNORES_MASK)
        return self._moment(observations, _merged(now.info, _as_dict(info), places))

    def step(self, actions: Any) -> Stepped:
        """One step in every place, with actions as the environment takes them."""
        observations, rewards, terminated, truncated, info = self._env.step(actions)
        reached = following = self._moment(observations, _as_dict(info))
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        ended = terminated | truncated
        if self.mode == AutoresetMode.SAME_STEP and ended.any():
            reached = self._before_restart(following, ended)
        elif self._restarts and ended.any():
            reached = deepcopy(reached)
            following = self.restart(reached, ended, None)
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
        info = _merged(now.info, now.info.get("final_info", {}), ended)
        return self._moment(utils.concatenate(space, each, room), info)


def ignores_reset_mask(core: Vector) -> bool:
    """Whether restarting one place changes others. A copy is tried, to spare its draws."""
    if isinstance(core, environment.MEMBERED):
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
    """An environment whose actions are positions from 0, and whose arrays have a row a place.

    Attributes:
        layers: The wrappers from the outside in, and then what they wrap.
        schema: The names of its columns and actions, with any labels that it gives its columns.
        categorical: For each column, whether its space is discrete.
        has_hidden_info: Whether the info tells a policy something that the observation does not.
    """

    def __init__(self, layers: list[Any]) -> None:
        self._env, self.layers, core = layers[0], layers, layers[-1]
        space = environment.space_of(self._env, "observation")
        columns, names = environment.columns_of(space), getattr(core, "state_names", ())
        self.categorical = list(columns.values())
        self.has_hidden_info = bool(getattr(core, "hidden_names", ()))
        self._masks = environment.MaskReader(layers)
        self.actions, self.size = self._masks.wrappers.outer, self._masks.size
        self.places = np.arange(self.size)
        is_unchanged = environment.space_of(core, "observation") == space
        levels = getattr(core, "state_labels", {}) if is_unchanged else {}
        names = tuple(names if len(names) == len(columns) else columns)
        labels, treatments = self.actions.labels, self.actions.treatments
        layout = environment.layout_of(space)
        self.schema = Schema(names, labels, levels, action_columns=treatments, layout=layout)
        is_vector = isinstance(self._env, VectorEnv)
        self._stepper = Stepper(self._env, self._masks.read) if is_vector else None

    def reset(self, seed: int, starts: Floats | None) -> Moment:
        """New episodes, from a row of `starts` for each place if those are given."""
        if self._stepper is None:
            options = None if starts is None else {"state": starts[0]}
            return self._single_moment(*self._env.reset(seed=seed, options=options))
        if starts is None or not isinstance(self._env.unwrapped, environment.MEMBERED):
            return self._stepper.reset(seed, None if starts is None else {"state": starts})
        # All members get the same options, so each is started by itself.
        now = self._stepper.reset(seed)
        for place, row in enumerate(starts):
            now = self._stepper.restart(now, self.places == place, seed, state=row)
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
        observation, reward, *ends, info = self._env.step(action if action.ndim else int(action))
        now = self._single_moment(observation, info)
        return Stepped(now, now, reward, *(np.array([end], bool) for end in ends))

    def _single_moment(self, observation: Any, info: dict[str, Any]) -> Moment:
        observations = mapped(lambda part: np.array(part)[None], observation)
        return Moment(observations, info, self._masks.read(observations, info))


@contextmanager
def open_batch(env: Environment, episodes: int) -> Iterator[Batch]:
    """The environment's native vector form, where that is the same model; else the thing itself."""
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(f"env must be a Gymnasium environment, as from gym.make; got {env!r}")
    with ExitStack() as stack:
        places = math.ceil(episodes / math.ceil(episodes / _MOST_PLACES))
        if has_native_form(env):
            native = _native_form(env, places)
            stack.callback(native.close)
            late = AutoresetMode.NEXT_STEP
            if native.metadata.get("autoreset_mode", late) in (late, late.value):
                env = native
        yield Batch(stack.enter_context(environment.all_layers(env)))


def has_native_form(env: Environment) -> bool:
    """Whether a single environment has a vector form, and is just as `gym.make` gave it."""
    spec, outer = env.unwrapped.spec, environment.layers(env)[:-1]
    is_plain = isinstance(env, gymnasium.Env) and all(type(x) in _PLAIN_WRAPPERS for x in outer)
    if not is_plain or spec is None or spec.vector_entry_point is None:
        return False
    # A number that was set after `gym.make`, such as CartPole's gravity, is not in the spec.
    with gymnasium.make(spec) as fresh:
        made, given = vars(fresh.unwrapped), vars(env.unwrapped)
    return not any(isinstance(x, float) and given.get(name) != x for name, x in made.items())


def _native_form(env: Any, places: int) -> Vector:
    spec, outer = env.unwrapped.spec, environment.layers(env)[:-1]
    limits = [x._max_episode_steps for x in outer if isinstance(x, wrappers.TimeLimit)]
    kwargs = {k: v for k, v in spec.kwargs.items() if k != "render_mode"}
    spec = replace(spec, kwargs=kwargs, max_episode_steps=min(limits, default=environment.NO_LIMIT))
    return gymnasium.make_vec(spec, places, vectorization_mode="vector_entry_point")
