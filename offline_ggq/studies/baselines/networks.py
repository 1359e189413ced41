"""DQN, CQL, BCQ and IQL in one training loop. Importing this loads torch.

An algorithm is a loss and a way to act. It trains a network for Q, and perhaps those for the logits
of a policy and for V. An infeasible action's output is so low that no maximum or softmax sees it,
which masks every target, penalty and policy.

The networks learn (Q - level) / unit, which is the Q of the rewards

    (r - level × (1 - discount)) / unit,   where the discount is 0 after a terminal step.

The level and the unit give those a mean of 0 and a spread of 1. That changes no policy, and no
target update is spent on the level of Q, which at a discount near 1 would take most of them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import value_bounds

# An infinite value would give NaN when multiplied by a discount of 0.
_MASKED = -1e30


@contextmanager
def one_thread() -> Iterator[None]:
    """Small networks gain nothing from more, and fits run side by side."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Network(NamedTuple):
    """Two hidden layers. Each row holds the inputs and then the mask, which V does not need."""

    parameters: list[Tensor]

    def __call__(self, rows: Tensor) -> Tensor:
        w1, b1, w2, b2, w3, b3 = self.parameters
        inputs, mask = rows[:, : len(w1)], rows[:, len(w1) :]
        outputs = b3.addmm(b2.addmm(b1.addmm(inputs, w1).relu_(), w2).relu_(), w3)
        return outputs.masked_fill(mask == 0, _MASKED) if len(b3) > 1 else outputs


def _network(inputs: int, width: int, outputs: int, rng: np.random.Generator) -> _Network:
    """Drawn as torch draws its layers, but not from its global generator."""
    layers = (inputs, width), (width, width), (width, outputs)
    draws = [rng.uniform(-1, 1, x) / max(m, 1) ** 0.5 for m, n in layers for x in ((m, n), n)]
    return _Network([torch.tensor(x, dtype=torch.float32, requires_grad=True) for x in draws])


class _Batch(NamedTuple):
    possible: list[float]
    now: Tensor
    ahead: Tensor
    actions: Tensor
    rewards: Tensor
    discounts: Tensor

    def error(self, q: Tensor, values: Tensor) -> Tensor:
        """Bellman's, from V at the next states. Huber's loss would discount rare large rewards."""
        targets = self.rewards + self.discounts * values.clamp(*self.possible)
        return mse_loss(q.gather(1, self.actions), targets)


class _Agent:
    """What the algorithms share. In the rewards' own units, Q is `level + unit * q`."""

    level: float
    unit: float

    def __init__(self, log: Trajectories, rng: np.random.Generator, settings: Any) -> None:
        levels, values, self.settings = log.schema.levels, log.visited.values, settings
        self._labels = {log.state_names.index(name): len(x) for name, x in levels.items()}
        self._numbers = [j for j in np.flatnonzero(np.ptp(values, axis=0)) if j not in self._labels]
        self._mean, self._spread = values.mean(axis=0), values.std(axis=0)
        self._restricted, actions = ~log.visited.feasible.all(axis=0), len(log.action_labels)
        sizes = self.read(log.visited[:1]).shape[1] - actions, settings["width"]
        self.q, self.logits, self.v = (_network(*sizes, n, rng) for n in (actions, actions, 1))

    def read(self, states: States) -> Tensor:
        """Standardised numbers, a flag for each label and restricted action, and the mask."""
        numbers = (states.values - self._mean)[:, self._numbers] / self._spread[self._numbers]
        flags = [states.values[:, [j]] == np.arange(count) for j, count in self._labels.items()]
        columns = [numbers, *flags, states.feasible[:, self._restricted], states.feasible]
        return torch.from_numpy(np.hstack(columns, dtype=np.float32))

    def __call__(self, states: States) -> Floats:
        with torch.no_grad(), one_thread():
            return np.asarray(self.scores(self.read(states)).numpy(), np.float64)

    def scores(self, rows: Tensor) -> Tensor:
        """What the policy maximises."""
        return self.q(rows)

    def double_values(self, rows: Tensor, target: _Network) -> Tensor:
        """V as in double DQN: the policy chooses the action, and the target network values it."""
        with torch.no_grad():
            return target(rows).gather(1, self.scores(rows).argmax(dim=1, keepdim=True))


class DQN(_Agent):
    """Mnih and others (Nature, 2015)."""

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        return batch.error(self.q(batch.now), target(batch.ahead).amax(dim=1, keepdim=True))


class CQL(_Agent):
    """Kumar and others (NeurIPS 2020). It lowers the Q of actions that were not taken."""

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        error = batch.error(q := self.q(batch.now), self.double_values(batch.ahead, target))
        # The penalty, log Σ exp Q(s, ·) - Q(s, a), is a cross-entropy.
        return error / 2 + cross_entropy(q, batch.actions[:, 0]).mul(self.settings["conservatism"])


class BCQ(_Agent):
    """Fujimoto and others (arXiv:1910.01708). Only actions that the log often takes compete."""

    def scores(self, rows: Tensor) -> Tensor:
        chances = self.logits(rows).softmax(dim=1)
        is_rare = chances < self.settings["threshold"] * chances.amax(dim=1, keepdim=True)
        return self.q(rows).masked_fill(is_rare, _MASKED)

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        error = batch.error(self.q(batch.now), self.double_values(batch.ahead, target))
        return error + cross_entropy(self.logits(batch.now), batch.actions[:, 0])


class IQL(_Agent):
    """Kostrikov, Nair and Levine (ICLR 2022). V is an upper expectile of the logged actions' Q."""

    def scores(self, rows: Tensor) -> Tensor:
        return self.logits(rows)

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        expectile, beta = self.settings["expectile"], self.settings["beta"]
        advantages = target(batch.now).gather(1, batch.actions) - self.v(batch.now)
        with torch.no_grad():
            sides = torch.where(advantages > 0, expectile, 1 - expectile)
            weights, values = (beta * advantages).exp().clamp(max=100), self.v(batch.ahead)
        likelihoods = self.logits(batch.now).log_softmax(dim=1).gather(1, batch.actions)
        v_and_policy = torch.mean(sides * advantages.square() - weights * likelihoods)
        return batch.error(self.q(batch.now), values) + v_and_policy


@one_thread()
@torch.enable_grad()
def train(algorithm: Any, log: Trajectories, gamma: float, seed: int, **settings: Any) -> Any:
    """Takes steps of AdamW, at a rate that falls to 0. Transitions are drawn by their weights."""
    agent = algorithm(log, rng := np.random.default_rng(seed), settings)
    # Only a terminal step has no future. One at the end of follow-up has its next state.
    discounts, ahead = np.zeros(len(log)), log.places.copy()
    discounts[log.continuing], ahead[log.continuing] = log.discounts(gamma), log.next_places
    shares = log.weights / log.weights.sum()
    agent.level = shares @ log.rewards / (shares @ (1 - discounts) or 1)
    rewards = log.rewards - agent.level * (1 - discounts)
    # If every value is the same, only rounding is left, and must not be magnified.
    agent.unit = max(np.sqrt(shares @ rewards**2), 1e-9 * abs(agent.level)) or 1
    # V is held to what the rewards can add up to, without which DQN and CQL can diverge.
    possible = [(x - agent.level) / agent.unit for x in value_bounds(log.totals, gamma)]
    states, numbers = agent.read(log.visited), np.array([rewards / agent.unit, discounts], "f")
    columns = [torch.tensor(x)[:, None] for x in (log.actions, *numbers)]
    columns = [states[torch.tensor(log.places)], states[ahead], *columns]

    parameters = agent.q.parameters + agent.logits.parameters + agent.v.parameters
    optimiser = torch.optim.AdamW(parameters, weight_decay=settings["weight_decay"], fused=True)
    steps, bounds = settings["steps"], shares.cumsum()[:-1]
    # Each new target looks one step further, so a long horizon needs many.
    period = max(steps // max(50, round(3 * log.totals.horizon(gamma))), 1)
    for step in range(steps):
        if step % period == 0:
            target = _Network([x.detach().clone() for x in agent.q.parameters])
        rows = torch.from_numpy(bounds.searchsorted(rng.random(settings["batch_size"]), "right"))
        loss = agent.loss(_Batch(possible, *(x.index_select(0, rows) for x in columns)), target)
        optimiser.param_groups[0]["lr"] = settings["rate"] * (1 - step / steps)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    if not loss.isfinite():
        raise InputError(f"{algorithm.__name__} diverged; try a rate below {settings['rate']:g}")
    return agent
