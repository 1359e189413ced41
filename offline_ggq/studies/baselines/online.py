"""stable-baselines3's agents, which learn by acting. Importing this loads torch."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.wrappers.vector import TransformReward
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

import offline_ggq as ggq
from offline_ggq.base.arrays import Floats
from offline_ggq.studies.baselines.networks import one_thread

# The rows of a gradient step, and the places of an online agent's vector environment.
_BATCH, _PLACES = 256, 32
# How often in a run the target network is replaced.
_TARGET_UPDATES = 50


class _Standardised(BaseFeaturesExtractor):
    """Scales observations inside the network, so that the agent still takes raw ones."""

    def __init__(self, space: gymnasium.Space[Any], sample: Floats) -> None:
        super().__init__(space, sample.shape[1])
        self._mean = torch.tensor(sample.mean(axis=0), dtype=torch.float32)
        self._spread = torch.tensor(sample.std(axis=0) + (sample.std(axis=0) == 0)).float()

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations - self._mean) / self._spread


@one_thread()
def online(
    name: str,
    make: Callable[[int], Any],
    data: ggq.Transitions,
    gamma: float,
    seed: int,
    *,
    budget: int,
    rate: float,
    reuse: int,
    scale_rewards: bool = False,
) -> Any:
    """An agent that had `budget` interactions for each of the `data`, which only set the scales.

    `make` gives a vector environment with some number of places.
    Each interaction is used in about `reuse` gradient steps.
    """
    interactions = budget * len(data)
    scale = np.abs(data.rewards).max() if scale_rewards else 1
    env = ggq.to_sb3_env(TransformReward(make(_PLACES), lambda x: x / scale))
    settings: dict[str, Any] = {
        "gamma": gamma,
        "seed": seed,
        "batch_size": _BATCH,
        "device": "cpu",
        "learning_rate": lambda remaining: rate * max(remaining, 0),
        "policy_kwargs": {
            "features_extractor_class": _Standardised,
            "features_extractor_kwargs": {"sample": data.states},
            # Fused steps take a third less time on a CPU.
            "optimizer_kwargs": {"fused": True},
        },
    }
    if name == "DQN":
        settings |= {
            "buffer_size": interactions + _BATCH,
            "learning_starts": min(1000, interactions // 10),
            "train_freq": _BATCH // _PLACES,
            "gradient_steps": reuse,
            "target_update_interval": interactions // _TARGET_UPDATES,
            "exploration_fraction": 0.5,
            "exploration_final_eps": 0.2,
        }
    else:
        settings |= {"n_steps": 32, "n_epochs": reuse}
    agent = {"DQN": DQN, "PPO": PPO, "MaskablePPO": MaskablePPO}[name]("MlpPolicy", env, **settings)
    agent.set_logger(Logger(None, []))
    return agent.learn(interactions)
