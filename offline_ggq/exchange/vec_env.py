"""The class behind `to_sb3_env`. Importing it loads torch."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from offline_ggq.simulation.batches import MaskSource, Stepper, Vector
from offline_ggq.simulation.environment import ActionSpace, MaskReader, all_layers
from offline_ggq.simulation.learned_env import Seeds, checked_seeds
from offline_ggq.simulation.observations import one_of


class Adapter(VecEnv):
    """stable-baselines3 expects a place to reset in the very step that ends its episode."""

    def __init__(self, env: Vector) -> None:
        self._env = env
        self._masks: Any = None
        self._next_seed: Any = None
        self._stepper = Stepper(env, _mask_source(env), at_once=True)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def action_masks(self) -> Any:
        """The masks at the latest observations, as sb3-contrib expects them."""
        return self._masks

    def seed(self, seed: Seeds = None) -> Sequence[int | None]:
        """The next reset passes on an integer, or a list with a seed for each place."""
        if isinstance(seed, Sequence | np.ndarray):
            self._next_seed = checked_seeds(seed, self.num_envs)
            return [*self._next_seed]
        seeds = super().seed(seed)
        self._next_seed = seeds[0]
        return seeds

    def reset(self) -> Any:
        observations, _, self._masks = self._stepper.reset(self._next_seed)
        self._next_seed = None
        return deepcopy(observations)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        reached, following, rewards, terminated, truncated = self._stepper.step(self._actions)
        done = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in done]
        for i in np.flatnonzero(done).tolist():
            infos[i]["terminal_observation"] = one_of(reached.observations, i)
            infos[i]["TimeLimit.truncated"] = not terminated[i]
        self._masks = following.masks
        # Agents keep the last observations, which an environment may overwrite.
        return deepcopy(following.observations), rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = getattr(self if attr_name == "action_masks" else self._env, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        rows = self.get_attr(method_name)[0](*args, **kwargs)
        return [rows[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _mask_source(env: Vector) -> MaskSource:
    if not ActionSpace.can_list(env.single_action_space):
        return lambda observations, info: info.get("action_mask")
    with all_layers(env) as layers:
        reader = MaskReader(layers)
    return lambda *moment: reader.wrappers.outer.shown_masks(reader.read(*moment)).astype(bool)
