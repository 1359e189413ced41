"""The class behind `to_sb3_env`. Importing it loads torch."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv


class Adapter(VecEnv):
    """stable-baselines3 expects a place to reset in the very step that ends its episode."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        self._env = env
        self._masks: Any = None
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def action_masks(self) -> Any:
        return self._masks

    def reset(self) -> Any:
        observations, info = self._env.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._masks = np.array(info["action_mask"], bool) if "action_mask" in info else None
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        done = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in done]
        masks = info.get("action_mask")
        if done.any():
            for i in np.flatnonzero(done):
                infos[i]["terminal_observation"] = observations[i].copy()
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            observations, info = self._env.reset(options={"reset_mask": done})
            masks = None if masks is None else np.where(done[:, None], info["action_mask"], masks)
        self._masks = None if masks is None else masks.astype(bool)
        return observations, rewards.astype(np.float32), done, infos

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
