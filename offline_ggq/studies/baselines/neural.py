"""stable-baselines3's agents, offline and online. Importing this loads torch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.wrappers.vector import TransformReward
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import polyak_update
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch.nn.functional import smooth_l1_loss

import offline_ggq as ggq
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.studies.baselines.averaged import Greedy

# The rows of a gradient step, and the places of an online agent's vector environment.
_BATCH, _PLACES = 256, 32
# How often in a run the target network is replaced.
_TARGET_UPDATES = 50


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Standardised(BaseFeaturesExtractor):
    """Scales observations inside the network, so that the agent still takes raw ones."""

    def __init__(self, space: gymnasium.Space[Any], sample: Floats) -> None:
        super().__init__(space, sample.shape[1])
        self._mean = torch.tensor(sample.mean(axis=0), dtype=torch.float32)
        self._spread = torch.tensor(sample.std(axis=0) + (sample.std(axis=0) == 0)).float()

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations - self._mean) / self._spread


class _MaskedQ(QNetwork):
    """The mask ends each observation, so DQN's maximum and argmax both respect it."""

    def forward(self, obs: Any) -> torch.Tensor:
        q = super().forward(obs)
        return q.masked_fill(obs[:, -q.shape[1] :] == 0, -1e9)


class _MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        return _MaskedQ(**self._update_features_extractor(self.net_args, features_extractor=None))


class _Conservative(DQN):
    """Discrete CQL (Kumar et al., NeurIPS 2020): it lowers the Q of actions that were not taken."""

    conservatism = 0.0

    def train(self, gradient_steps: int, batch_size: int = _BATCH) -> None:
        assert self.replay_buffer is not None
        self._update_learning_rate(self.policy.optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():
                ahead = self.q_net_target(batch.next_observations).amax(dim=1, keepdim=True)
                targets = batch.rewards + self.gamma * (1 - batch.dones) * ahead
            q = self.q_net(batch.observations)
            logged = q.gather(1, batch.actions.long())
            # Infeasible actions are masked already, and so add nothing to this sum.
            optimism = (q.logsumexp(dim=1, keepdim=True) - logged).mean()
            loss: Any = smooth_l1_loss(logged, targets) + self.conservatism * optimism
            self.policy.optimizer.zero_grad()
            loss.backward()
            self.policy.optimizer.step()


@_one_thread()
def offline_dqn(
    data: ggq.Transitions,
    gamma: float,
    seed: int,
    *,
    steps: int,
    rate: float,
    scale_rewards: bool,
    conservatism: float = 0.0,
) -> Greedy:
    """`scale_rewards` keeps errors where the Huber loss is quadratic, and so fits the mean.

    With some `conservatism`, it is CQL.
    """
    buffer = ggq.to_replay_buffer(data, with_masks=True)
    if scale_rewards:
        buffer.rewards /= np.abs(buffer.rewards).max() or 1
    spaces: gymnasium.Env[Any, Any] = gymnasium.Env()
    spaces.observation_space, spaces.action_space = buffer.observation_space, buffer.action_space
    common = _common(buffer.observations[:, 0], gamma, seed, rate)
    kind: Any = _Conservative if conservatism else DQN
    agent = kind(_MaskedPolicy, spaces, buffer_size=1, **common)
    agent.conservatism, agent.replay_buffer = conservatism, buffer
    agent.set_logger(Logger(None, []))
    for update in range(_TARGET_UPDATES):
        agent._current_progress_remaining = 1 - update / _TARGET_UPDATES
        agent.train(max(steps // _TARGET_UPDATES, 1), _BATCH)
        # DQN moves its target network only while it collects, which it never does here.
        polyak_update(agent.q_net.parameters(), agent.q_net_target.parameters(), 1.0)
    return Greedy(partial(_q_values, agent))


@_one_thread()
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
    settings = _common(data.states, gamma, seed, rate) | {"batch_size": _BATCH}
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


def _common(sample: Floats, gamma: float, seed: int, rate: float) -> dict[str, Any]:
    return {
        "gamma": gamma,
        "seed": seed,
        "device": "cpu",
        "learning_rate": lambda remaining: rate * max(remaining, 0),
        "policy_kwargs": {
            "features_extractor_class": _Standardised,
            "features_extractor_kwargs": {"sample": sample},
            # Fused steps take a third less time on a CPU.
            "optimizer_kwargs": {"fused": True},
        },
    }


def _q_values(agent: DQN, states: Floats, masks: Bools) -> Floats:
    with torch.no_grad(), _one_thread():
        q = agent.q_net(torch.tensor(np.hstack([states, masks]), dtype=torch.float32))
    return np.asarray(q.numpy(), np.float64)
