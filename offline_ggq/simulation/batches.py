"""One face for single and vector environments: a batch of places that step together."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AutoresetMode, VectorEnv

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation import wrapping
from offline_ggq.simulation.restarts import Moment, Stepped, Stepper
from offline_ggq.simulation.spaces import describe

Environment = gymnasium.Env[Any, Any] | VectorEnv[Any, Any, Any]

# More places are no faster, since their arrays leave the processor's cache.
_MOST_PLACES = 16_384
_PLAIN_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class Outcome(NamedTuple):
    """`observations` and `masks` are where the step led, even in a place that then restarted."""

    observations: Any
    masks: Bools
    taken: Ints
    rewards: Floats
    terminated: Bools
    truncated: Bools


class Batch:
    """Actions are positions from 0, and everything has a first axis of length `size`.

    Attributes:
        has_hidden_info: Whether the info tells a policy something that the observation does not.
        labels: Those of the columns that hold labels, if the environment names them.
    """

    def __init__(self, layers: list[Any]) -> None:
        self._env, self._layers, core = layers[0], layers, layers[-1]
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

    def step(self, actions: Ints, running: Bools) -> tuple[Outcome, Moment]:
        """What happened, and what to act on next. Only the `running` places are checked."""
        asked = self.actions.actions(actions)
        reached, following, rewards, terminated, truncated = (
            self._single_step(asked[0]) if self._stepper is None else self._stepper.step(asked)
        )
        if self._loses_last_mask(reached) and (running & truncated & ~terminated).any():
            raise InputError(
                "in same-step mode, action_masks() cannot give the mask of an episode's last "
                'state; put the mask in info["action_mask"], or use AutoresetMode.NEXT_STEP'
            )
        taken = self._masks.wrappers.taken(actions, reached.info, running)
        rewards = np.array(rewards, dtype=np.float64).reshape(-1)
        outcome = Outcome(
            reached.observations, reached.masks, taken, rewards, terminated, truncated
        )
        return outcome, following

    def without_time_limit(self) -> AbstractContextManager[None]:
        return wrapping.without_time_limit(self._env, self._layers)

    def _loses_last_mask(self, reached: Moment) -> bool:
        is_early = self._stepper is not None and self._stepper.mode == AutoresetMode.SAME_STEP
        return is_early and self._masks.needs_method(reached.info)

    def _single_step(self, action: Any) -> Stepped:
        observation, reward, terminated, truncated, info = self._env.step(
            action if action.ndim else int(action)
        )
        now = self._single_moment(observation, info)
        return Stepped(now, now, reward, np.array([terminated], bool), np.array([truncated], bool))

    def _single_moment(self, observation: Any, info: dict[str, Any]) -> Moment:
        observations = _with_batch_axis(observation)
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


def _native(env: gymnasium.Env[Any, Any], places: int) -> VectorEnv[Any, Any, Any] | None:
    spec = env.unwrapped.spec
    *outer, _ = wrapping.layers(env)
    limits = [x._max_episode_steps for x in outer if isinstance(x, wrappers.TimeLimit)]
    plain = all(type(layer) in _PLAIN_WRAPPERS for layer in outer)
    if spec is None or spec.vector_entry_point is None or not plain:
        return None
    kwargs = {k: v for k, v in spec.kwargs.items() if k != "render_mode"}
    spec = replace(spec, kwargs=kwargs, max_episode_steps=min(limits, default=wrapping.NO_LIMIT))
    return gymnasium.make_vec(spec, places, vectorization_mode="vector_entry_point")


def _resets_late(env: VectorEnv[Any, Any, Any]) -> bool:
    next_step = AutoresetMode.NEXT_STEP
    return env.metadata.get("autoreset_mode", next_step) in (next_step, next_step.value)


def _with_batch_axis(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: _with_batch_axis(part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(map(_with_batch_axis, observation))
    return np.array(observation)[None]
