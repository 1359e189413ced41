"""Looks through an environment's wrappers, for its actions, its masks and its time limit.

An environment's masks and infos speak of the actions inside any action wrappers.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces, vector

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.gym_spaces import ActionSpace
from offline_ggq.simulation.spaces import mask_key

NO_LIMIT = np.iinfo(np.int32).max
MEMBERED = (vector.SyncVectorEnv, vector.AsyncVectorEnv)
# These take the agent's action, or an earlier one, for a while. That is part of the dynamics.
_REPEATERS = ("StickyAction", "RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv")
# A wrapper is asked this often, to see that it always gives the same.
_PROBES = 3
_ADVICE = "pass the environment without that wrapper"


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and then what they wrap."""
    is_wrapper = isinstance(env, gymnasium.Wrapper | vector.VectorWrapper)
    return [env, *layers(env.env)] if is_wrapper else [env]


@contextmanager
def all_layers(env: Any) -> Iterator[list[Any]]:
    """The same, going on into the first member. One in another process is stood in for."""
    outer, core = layers(env), env.unwrapped
    if isinstance(core, vector.AsyncVectorEnv):
        with core.env_fns[0]() as stand_in:
            yield [*outer, *layers(stand_in)]
    else:
        yield [*outer, *(layers(core.envs[0]) if isinstance(core, vector.SyncVectorEnv) else ())]


def space_of(layer: Any, kind: str) -> Any:
    """The `"action"` or `"observation"` space of one place."""
    prefix = "single_" if isinstance(layer, vector.VectorEnv) else ""
    return getattr(layer, f"{prefix}{kind}_space")


@contextmanager
def without_time_limit(inside: list[Any]) -> Iterator[None]:
    """Lifts every time limit for a while. `inside` is what `all_layers` gave."""
    env, core = inside[0], inside[0].unwrapped
    members = core.envs if isinstance(core, vector.SyncVectorEnv) else ()
    with ExitStack() as restore:
        for layer in (layer for each in (env, *members) for layer in layers(each)):
            for name in ("_max_episode_steps", "max_episode_steps"):
                if vars(layer).get(name) is not None:
                    restore.callback(setattr, layer, name, getattr(layer, name))
                    setattr(layer, name, NO_LIMIT)
        is_limited = any(isinstance(layer, gymnasium.wrappers.TimeLimit) for layer in inside)
        if is_limited and isinstance(core, vector.AsyncVectorEnv):
            name = "_max_episode_steps"
            restore.callback(core.set_attr, name, core.get_attr(name))
            core.set_attr(name, NO_LIMIT)
        yield


class ActionWrappers:
    """Translates between the agent's actions, which are outer, and the environment's own.

    Attributes:
        outer: The agent's actions, with the environment's names for them where it has any.
        depth: The number of layers that see the outer actions.
    """

    def __init__(self, layers: list[Any]) -> None:
        repeaters = [x for x in layers if type(x).__name__ in _REPEATERS]
        kinds = gymnasium.ActionWrapper | vector.VectorActionWrapper
        self._wrappers = [x for x in layers if isinstance(x, kinds) and x not in repeaters]
        self.outer = self._inner = ActionSpace(space_of(layers[0], "action"), layers[-1])
        self.depth = len(layers)
        self._table: Ints | None = np.arange(len(self.outer))
        if self._wrappers:
            self._name = type(self._wrappers[0]).__name__
            self._follow_wrappers(layers)
        self.changes_actions = self.depth < len(layers)
        self._has_repeaters = bool(repeaters)

    def outer_masks(self, given: Any, count: int) -> Bools:
        """From masks that were made inside the wrappers."""
        if self._table is None:
            raise InputError(
                f"the environment's masks cannot be followed through {self._name}; {_ADVICE}, or "
                "give the wrapper a method action_masks()"
            )
        return self._inner.masks(given, count)[:, self._table]

    def taken(self, asked: Ints, info: dict[str, Any], running: Bools) -> Ints:
        """The outer action that the environment really took in each place."""
        if "action_taken" not in info or self._has_repeaters or self._table is None:
            return asked
        sent = self._table.take(asked) if self.changes_actions else asked
        taken = self._inner.positions(info["action_taken"])
        differs = (taken != sent) & running & info.get("_action_taken", True)
        if "action_replaced" in info and (differs != (running & info["action_replaced"])).any():
            raise InputError(
                "a wrapper changes the actions in a way that cannot be followed: the environment's "
                f"action_taken does not match what was sent; {_ADVICE}"
            )
        if not differs.any():
            return asked
        if self.changes_actions:
            matches = taken[:, None] == self._table
            if (differs & ~matches.any(axis=1)).any():
                raise InputError(
                    f"the environment took an action that {self._name} does not offer; let the "
                    "policy follow the mask"
                )
            taken = matches.argmax(axis=1)
        return np.where(differs, taken, asked)

    def _follow_wrappers(self, layers: list[Any]) -> None:
        outer, core, innermost = ActionSpace(self.outer.space), layers[-1], self._wrappers[-1]
        table = None
        # One with a step of its own may rewrite the info as well, and then that cannot be read.
        steps = gymnasium.ActionWrapper.step, vector.VectorActionWrapper.step
        space = space_of(innermost.env, "action")
        if ActionSpace.can_list(space) and all(type(x).step in steps for x in self._wrappers):
            self._inner = inner = ActionSpace(space, core)
            actions = outer.actions(np.arange(len(outer)))
            probes = [inner.positions([*map(self._sent, actions)]) for _ in range(_PROBES)]
            if all(np.array_equal(x, probes[0]) for x in probes) and probes[0].min() >= 0:
                table = probes[0]
        if table is not None and space == outer.space and (table == np.arange(len(outer))).all():
            return
        self.outer, self._table, self.depth = outer, table, layers.index(innermost) + 1
        # A rule gives named actions as positions, so the space must count from 0.
        is_named = isinstance(self._inner.labels[0], str) and outer.labels[0] == 0
        if table is not None and is_named and len({*table}) == len(table):
            outer.labels = tuple(self._inner.labels[i] for i in table)

    def _sent(self, action: Any) -> Any:
        for wrapper in self._wrappers:
            if isinstance(wrapper, vector.VectorActionWrapper):
                action = wrapper.actions(np.array([action] * wrapper.num_envs))[0]
            else:
                action = wrapper.action(action if np.ndim(action) else int(action))
        return np.array(action)


class MaskReader:
    """An action is feasible if the info, `action_masks()` and a Dict observation all allow it.

    Attributes:
        wrappers: The action wrappers, in whose outer actions the masks are given.
    """

    def __init__(self, layers: list[Any]) -> None:
        env, self.wrappers = layers[0], ActionWrappers(layers)
        self._size = env.num_envs if isinstance(env, vector.VectorEnv) else 1
        self._key = _key_in(env)
        holders = [i for i, layer in enumerate(layers) if hasattr(layer, "action_masks")]
        self._holder: Any = layers[holders[0]] if holders else None
        self._members = env.unwrapped if isinstance(env.unwrapped, MEMBERED) else None
        self._is_own_method = self._holder is layers[-1]
        # Which of the three are made inside the action wrappers.
        self._inner: set[str] = set()
        self._has_outer_method = bool(holders) and holders[0] < self.wrappers.depth
        if self.wrappers.changes_actions:
            inside = layers[self.wrappers.depth]
            made_inside = {
                "info": "action_mask" in inside.reset()[1],
                "method": not self._has_outer_method,
                "observation": _key_in(inside) is not None,
            }
            self._inner = {source for source, is_inner in made_inside.items() if is_inner}

    def read(self, observations: Any, info: dict[str, Any]) -> Bools:
        """For a batch, just after the environment gave these."""
        given = {}
        if info.get("action_mask") is not None:
            given["info"] = info["action_mask"]
        if self._key is not None:
            given["observation"] = observations[self._key]
        if self.needs_method(info):
            if self._members is None or isinstance(self._holder, vector.VectorEnv):
                given["method"] = self._holder.action_masks()
            else:
                given["method"] = _stacked(self._members.call("action_masks"))
        masks, wrappers = np.ones((self._size, len(self.wrappers.outer)), bool), self.wrappers
        for source, flags in given.items():
            if source in self._inner and self._has_outer_method:
                continue
            translated = wrappers.outer_masks if source in self._inner else wrappers.outer.masks
            told = info.get("_action_mask") if source == "info" else None
            if told is None or (told.all() and flags.dtype != object):
                masks &= translated(flags, self._size)
            elif told.any():
                masks[told] &= translated(_stacked(flags[told]), told.sum())
        return masks

    def needs_method(self, info: dict[str, Any]) -> bool:
        """The environment's own method only repeats its info, but a wrapper's may be stricter."""
        is_told = self._key is not None or "action_mask" in info
        return self._holder is not None and not (self._is_own_method and is_told)


def _key_in(layer: Any) -> str | None:
    space = space_of(layer, "observation")
    return mask_key(space.spaces) if isinstance(space, spaces.Dict) else None


def _stacked(masks: Any) -> Any:
    """Each place's mask may be a list, or a tuple with a part for each treatment."""
    return np.array([np.hstack(mask) for mask in masks])
