"""DQN, CQL, BCQ and IQL in one training loop. Importing this loads torch.

An algorithm is a loss and a way to act. It has a network for Q, and perhaps others for the logits
of a policy and for V. Each gives an infeasible action a value so low that no maximum or softmax
sees it, which masks every target, penalty and policy.

The networks learn (Q - level) / unit, which is the Q of the rewards

    (r - level × (1 - discount)) / unit,   where the discount is 0 after a terminal step.

The level and the unit give those a mean of 0 and a spread of 1. That changes no policy, and no
target update is spent on the level of Q, which at a discount near 1 would take most of them.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories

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


class _Seen(NamedTuple):
    """States as a network reads them. `barred` is added to its outputs, and is 0 if feasible."""

    inputs: Tensor
    barred: Tensor

    def at(self, rows: Tensor) -> "_Seen":
        return _Seen(self.inputs.index_select(0, rows), self.barred.index_select(0, rows))


class _Reader:
    """Standardises numbers, and gives a flag to each label and to each feasible action."""

    def __init__(self, log: Trajectories) -> None:
        levels, values = log.schema.levels, log.visited.values
        self._labels = {log.state_names.index(name): len(x) for name, x in levels.items()}
        self._numbers = [j for j in np.flatnonzero(np.ptp(values, axis=0)) if j not in self._labels]
        self._mean, self._spread = values.mean(axis=0), values.std(axis=0)
        self._restricted = ~log.visited.feasible.all(axis=0)

    def __call__(self, states: States) -> _Seen:
        numbers = (states.values - self._mean)[:, self._numbers] / self._spread[self._numbers]
        flags = [states.values[:, [j]] == np.arange(count) for j, count in self._labels.items()]
        inputs = np.hstack([numbers, *flags, states.feasible[:, self._restricted]], dtype="f")
        return _Seen(torch.from_numpy(inputs), torch.tensor(~states.feasible * _MASKED).float())


class _Network:
    """Two hidden layers, drawn as torch draws them, but from a generator of our own."""

    def __init__(self, sizes: list[int], rng: np.random.Generator) -> None:
        self.parameters = [
            torch.tensor(rng.uniform(-1, 1, shape) / max(m, 1) ** 0.5).float().requires_grad_()
            for m, n in pairwise(sizes)
            for shape in ((m, n), n)
        ]

    def __call__(self, seen: _Seen) -> Tensor:
        w1, b1, w2, b2, w3, b3 = self.parameters
        hidden = b2.addmm(b1.addmm(seen.inputs, w1).relu_(), w2).relu_()
        return b3.addmm(hidden, w3) + seen.barred


class _Batch(NamedTuple):
    now: _Seen
    actions: Tensor
    rewards: Tensor
    discounts: Tensor
    ahead: _Seen

    def error(self, q: Tensor, values: Tensor) -> Tensor:
        """Bellman's, from V at the next states. Huber's loss would discount rare large rewards."""
        return mse_loss(_at(q, self.actions), self.rewards + self.discounts * values)


def _at(table: Tensor, actions: Tensor) -> Tensor:
    return table.gather(1, actions[:, None])[:, 0]


# ---- The algorithms. `target` is an earlier copy of `q`. ----


class _DQN:
    """Mnih and others (Nature 518:529, 2015)."""

    def __init__(self, new: Callable[[], _Network]) -> None:
        self.q = new()

    def scores(self, seen: _Seen) -> Tensor:
        return self.q(seen)

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        return batch.error(self.q(batch.now), target(batch.ahead).amax(dim=1))

    def double_error(self, q: Tensor, batch: _Batch, target: _Network) -> Tensor:
        """As in double DQN, the policy chooses the next action and the target values it."""
        with torch.no_grad():
            chosen = self.scores(batch.ahead).argmax(dim=1)
        return batch.error(q, _at(target(batch.ahead), chosen))


class _CQL(_DQN):
    """Kumar and others (NeurIPS 2020). It lowers the Q of actions that were not taken."""

    def __init__(self, new: Callable[[], _Network], conservatism: float) -> None:
        self.q, self.conservatism = new(), conservatism

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        q = self.q(batch.now)
        # The penalty, log Σ exp Q(s, ·) - Q(s, a), is a cross-entropy.
        penalty = cross_entropy(q, batch.actions)
        return self.double_error(q, batch, target) / 2 + self.conservatism * penalty


class _BCQ(_DQN):
    """Fujimoto and others (arXiv:1910.01708). Only actions that the log often takes compete."""

    def __init__(self, new: Callable[[], _Network], threshold: float) -> None:
        self.q, self.logits, self.threshold = new(), new(), threshold

    def scores(self, seen: _Seen) -> Tensor:
        chances = self.logits(seen).softmax(dim=1)
        is_rare = chances < self.threshold * chances.amax(dim=1, keepdim=True)
        return self.q(seen).masked_fill(is_rare, _MASKED)

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        cloning = cross_entropy(self.logits(batch.now), batch.actions)
        return self.double_error(self.q(batch.now), batch, target) + cloning


class _IQL(_DQN):
    """Kostrikov, Nair and Levine (ICLR 2022). V is an upper expectile of the logged actions' Q."""

    def __init__(self, new: Callable[[], _Network], expectile: float, beta: float) -> None:
        self.q, self.logits, self.v = new(), new(), new(1)
        self.expectile, self.beta = expectile, beta

    def scores(self, seen: _Seen) -> Tensor:
        return self.logits(seen)

    def value(self, seen: _Seen) -> Tensor:
        return self.v(_Seen(seen.inputs, torch.zeros(1)))[:, 0]

    def loss(self, batch: _Batch, target: _Network) -> Tensor:
        advantages = _at(target(batch.now), batch.actions) - self.value(batch.now)
        with torch.no_grad():
            sides = torch.where(advantages > 0, self.expectile, 1 - self.expectile)
            weights, ahead = (self.beta * advantages).exp().clamp(max=100), self.value(batch.ahead)
        cloning = cross_entropy(self.logits(batch.now), batch.actions, reduction="none")
        fit = (sides * advantages.square() + weights * cloning).mean()
        return batch.error(self.q(batch.now), ahead) + fit


_ALGORITHMS: dict[str, Any] = {"DQN": _DQN, "CQL": _CQL, "BCQ": _BCQ, "IQL": _IQL}


class Trained(NamedTuple):
    """The networks of one run. In the rewards' own units, Q is `level + unit * agent.q`."""

    agent: _DQN
    read: _Reader
    level: float
    unit: float

    def __call__(self, states: States) -> Floats:
        with torch.no_grad(), one_thread():
            return np.asarray(self.agent.scores(self.read(states)).numpy(), np.float64)


@one_thread()
@torch.enable_grad()
def train(
    algorithm: str,
    log: Trajectories,
    gamma: float,
    seed: int,
    *,
    steps: int,
    rate: float,
    batch_size: int,
    width: int,
    decay: float,
    **settings: float,
) -> Trained:
    """Takes `steps` of Adam, at a rate that falls to 0. Rows are drawn by their weights."""
    rng, read = np.random.default_rng(seed), _Reader(log)
    seen, shares = read(log.visited), log.weights / log.weights.sum()
    # Only a terminal step has no discount, and stays put. The end of follow-up has a next state.
    discounts, ahead = np.zeros(len(log)), log.places.copy()
    discounts[log.continuing], ahead[log.continuing] = log.discounts(gamma), log.next_places
    level = float(shares @ log.rewards / (shares @ (1 - discounts) or 1))
    rewards = log.rewards - level * (1 - discounts)
    unit = max(math.sqrt(shares @ rewards**2), 1e-9 * abs(level)) or 1.0
    places = torch.tensor(np.array([log.places, log.actions, ahead]))
    numbers = torch.tensor(np.array([rewards / unit, discounts])).float()

    parameters: list[Tensor] = []

    def new(outputs: int = len(log.action_labels)) -> _Network:
        network = _Network([seen.inputs.shape[1], width, width, outputs], rng)
        parameters.extend(network.parameters)
        return network

    agent, bounds = _ALGORITHMS[algorithm](new, **settings), shares.cumsum()[:-1]
    optimiser = torch.optim.AdamW(parameters, weight_decay=decay, fused=True)
    # Each copy of the target looks one step further, so a long horizon needs many.
    period = max(steps // max(50, round(3 * log.totals.horizon(gamma))), 1)
    for step in range(steps):
        if step % period == 0:
            target = copy(agent.q)
            target.parameters = [x.detach().clone() for x in target.parameters]
        rows = torch.from_numpy(bounds.searchsorted(np.sort(rng.random(batch_size)), "right"))
        now, actions, following = places.index_select(1, rows)
        batch = _Batch(seen.at(now), actions, *numbers.index_select(1, rows), seen.at(following))
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimiser.zero_grad()
        (loss := agent.loss(batch, target)).backward()
        optimiser.step()
    if not loss.isfinite():
        raise InputError(f"{algorithm} diverged at rate={rate:g}; try a lower one")
    return Trained(agent, read, level, unit)
