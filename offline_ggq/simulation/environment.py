"""What a Gymnasium environment offers, seen through its wrappers: columns, actions and masks.

Observations become named columns, and actions become positions from 0. An environment's masks and
infos speak of the actions inside any action wrappers, so they are translated to the agent's.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces, vector

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Layout
from offline_ggq.simulation.observations import mask_key
from offline_ggq.tables.columns import ActionLabel

# Every combination is an action of its own, so their number must stay within reach.
_MOST_COMBINATIONS = 4096
NO_LIMIT = np.iinfo(np.int32).max
MEMBERED = (vector.SyncVectorEnv, vector.AsyncVectorEnv)
# These take the agent's action, or an earlier one, for a while. That is part of the dynamics.
REPEATERS = ("StickyAction", "RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv")
# A wrapper is asked this often, to see that it always gives the same.
_PROBES = 3
_ADVICE = "pass the environment without that wrapper"


def layout_of(space: spaces.Space[Any]) -> Layout:
    """The shapes and types of an observation's parts."""
    if isinstance(space, spaces.Dict):
        return {"dict": {key: layout_of(space[key]) for key in sorted(space.spaces)}}
    if isinstance(space, spaces.Tuple):
        return {"tuple": [*map(layout_of, space.spaces)]}
    return {"shape": [*map(int, space.shape or ())], "dtype": str(space.dtype)}


def columns_of(space: spaces.Space[Any], name: str = "state") -> dict[str, bool]:
    """The name of each flattened column, and whether it is categorical."""
    categorical = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    if isinstance(space, spaces.Dict):
        prefix = "" if name == "state" else f"{name}_"
        parts = [columns_of(space[key], f"{prefix}{key}") for key in sorted(space.spaces)]
    elif isinstance(space, spaces.Tuple):
        parts = [columns_of(part, f"{name}_{i}") for i, part in enumerate(space.spaces)]
    elif isinstance(space, spaces.Box | categorical):
        size = int(np.prod(space.shape or ()))
        names = [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
        parts = [dict.fromkeys(names, isinstance(space, categorical))]
    else:
        raise InputError(f"observations in {space} cannot be laid out as columns")
    return {column: flag for part in parts for column, flag in part.items()}


class ActionSpace:
    """A `Discrete` space, or all the combinations of a `MultiDiscrete` or `MultiBinary` one.

    Args:
        core: The environment, if its `action_names` or `treatment_names` describe this space.

    Attributes:
        columns: The name of each treatment, if the space has several axes.
        treatments: The same, also where one axis lists their combinations.
    """

    def __init__(self, space: spaces.Space[Any], core: object = None) -> None:
        self.space = space
        self._firsts, self._sizes = _axes(space)
        if math.prod(self._sizes) > _MOST_COMBINATIONS and len(self._sizes) > 1:
            raise InputError(f"{space} has over {_MOST_COMBINATIONS:,} combinations of actions")
        self._table: Ints = np.array([*product(*map(range, self._sizes))]) + self._firsts
        self.columns: tuple[str, ...] = ()
        self.labels: tuple[ActionLabel, ...] = tuple(self._table[:, 0].tolist())
        if len(self._sizes) > 1:
            unnamed = [f"action_{j}" for j in range(len(self._sizes))]
            self.columns = tuple(getattr(core, "treatment_names", unnamed))
            self.labels = tuple(map(tuple, self._table.tolist()))
        elif len(names := getattr(core, "action_names", ())) == len(self):
            self.labels = tuple(x.item() if isinstance(x, np.generic) else x for x in names)
        is_combined = isinstance(self.labels[0], tuple)
        self.treatments = self.columns or tuple(getattr(core, "treatment_names", ())) * is_combined

    @staticmethod
    def can_list(space: spaces.Space[Any]) -> bool:
        """Whether this class can stand for that space."""
        if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
            return math.prod(_axes(space)[1]) <= _MOST_COMBINATIONS
        return isinstance(space, spaces.Discrete)

    def __len__(self) -> int:
        return len(self._table)

    def actions(self, positions: Ints) -> Ints:
        """A batch of actions as the environment takes them."""
        return self._table.take(positions, axis=0).reshape(-1, *(self.space.shape or ()))

    def positions(self, actions: Any) -> Ints:
        """The position of each action in a batch, or -1 for one outside the space."""
        if len(self._sizes) == 1:
            # This saves a sixth of the time of a step in a single environment.
            offsets = np.ravel(actions).astype(np.intp) - self._firsts[0]
            return np.where((offsets >= 0) & (offsets < len(self)), offsets, -1)
        digits = np.reshape(actions, (-1, len(self._sizes))).astype(np.intp) - self._firsts
        inside = ((digits >= 0) & (digits < self._sizes)).all(axis=1)
        return np.where(inside, np.ravel_multi_index(tuple(digits.T), self._sizes, mode="clip"), -1)

    def masks(self, given: Any, count: int) -> Bools:
        """Masks for `count` places. Each treatment may have its own, as in sb3-contrib."""
        if isinstance(given, tuple) and len(given) == len(self.columns):
            given = np.hstack([np.reshape(part, (count, -1)) for part in given])
        flags = np.array(given, dtype=bool)
        if self.columns and flags.size == count * sum(self._sizes):
            places = self._table - self._firsts + np.cumsum([0, *self._sizes[:-1]])
            return np.asarray(flags.reshape(count, -1)[:, places].all(axis=2))
        if flags.size != count * len(self):
            raise InputError(f"the action mask must have {len(self)} entries; got {given!r}")
        return flags.reshape(count, len(self))

    def shown_masks(self, masks: Bools) -> np.ndarray:
        """Masks as an agent of this space expects them: with several treatments, one for each."""
        if not self.columns:
            return masks.astype(np.int8)
        return masks_by_treatment(masks, (self._table - self._firsts).T)


def masks_by_treatment(masks: Bools, codes: Iterable[Ints]) -> np.ndarray:
    """A flag for each level of each treatment. `codes` hold its level in each combination."""
    levels = np.hstack([np.eye(x.max() + 1)[x] for x in codes])
    return np.asarray(masks @ levels > 0, np.int8)


def _axes(space: spaces.Space[Any]) -> tuple[list[int], list[int]]:
    if isinstance(space, spaces.Discrete):
        return [int(space.start)], [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.ravel().tolist(), space.nvec.ravel().tolist()
    if isinstance(space, spaces.MultiBinary):
        return [0] * math.prod(space.shape), [2] * math.prod(space.shape)
    kinds = "Discrete, MultiDiscrete or MultiBinary"
    raise InputError(f"the action space must be {kinds}; got {space}")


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
    """Translates between the agent's actions, which are outer, and the environment's, inside.

    Attributes:
        outer: The agent's actions, with the environment's names for them where it has any.
        depth: The number of layers that see the outer actions.
    """

    def __init__(self, layers: list[Any]) -> None:
        repeaters = [x for x in layers if type(x).__name__ in REPEATERS]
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
        taken = self._inner.positions(info["action_taken"])
        differs = (taken != self._table.take(asked)) & running & info.get("_action_taken", True)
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
        size: The number of places.
        wrappers: The action wrappers, in whose outer actions the masks are given.
    """

    def __init__(self, layers: list[Any]) -> None:
        env, self.wrappers = layers[0], ActionWrappers(layers)
        self.size = env.num_envs if isinstance(env, vector.VectorEnv) else 1
        self._key = _key_in(env)
        holders = [i for i, layer in enumerate(layers) if hasattr(layer, "action_masks")]
        self._holder: Any = layers[holders[0]] if holders else None
        self._members = env.unwrapped if isinstance(env.unwrapped, MEMBERED) else None
        self._is_cores_method = self._holder is layers[-1]
        self._has_outer_method = bool(holders) and holders[0] < self.wrappers.depth
        # Whether each of the three sources is made inside the action wrappers.
        self._is_inner = dict.fromkeys(("info", "method", "observation"), False)
        if self.wrappers.changes_actions:
            inside = layers[self.wrappers.depth]
            self._is_inner["info"] = "action_mask" in inside.reset()[1]
            self._is_inner["method"] = not self._has_outer_method
            self._is_inner["observation"] = _key_in(inside) is not None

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
        masks, wrappers = np.ones((self.size, len(self.wrappers.outer)), bool), self.wrappers
        for source, flags in given.items():
            if self._is_inner[source] and self._has_outer_method:
                continue
            translated = wrappers.outer_masks if self._is_inner[source] else wrappers.outer.masks
            told = info.get("_action_mask") if source == "info" else None
            if told is None or (told.all() and flags.dtype != object):
                masks &= translated(flags, self.size)
            elif told.any():
                masks[told] &= translated(_stacked(flags[told]), told.sum())
        return masks

    def needs_method(self, info: dict[str, Any]) -> bool:
        """The environment's own method only repeats its info, but a wrapper's may be stricter."""
        is_told = self._key is not None or "action_mask" in info
        return self._holder is not None and not (self._is_cores_method and is_told)


def _key_in(layer: Any) -> str | None:
    space = space_of(layer, "observation")
    return mask_key(space.spaces) if isinstance(space, spaces.Dict) else None


def _stacked(masks: Any) -> Any:
    """Each place's mask may be a list, or a tuple with a part for each treatment."""
    return np.array([np.hstack(mask) for mask in masks])
