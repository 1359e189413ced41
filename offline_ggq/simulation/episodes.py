"""Runs any kind of policy for one episode in each place of a batch."""

import inspect
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.agents import Agent, Predictor, agent_of, are_probabilities
from offline_ggq.simulation.aligned import named_inputs, one_label_a_row
from offline_ggq.simulation.batches import Batch
from offline_ggq.simulation.spaces import flatten
from offline_ggq.tables.alignment import in_order_of
from offline_ggq.tables.columns import positions_of

# An episode this long is taken to have no end.
ENDLESS = 100_000


class Actor:
    """A policy, set up to act in one environment.

    A policy is an object with `probabilities` or `predict`, a function of one observation
    (and, if it takes one, the mask), or None for a uniform draw among the feasible actions.
    """

    def __init__(self, policy: Any, batch: Batch) -> None:
        if hasattr(policy, "aligned_to"):
            policy = policy.aligned_to(batch.state_names, batch.actions.labels)
        elif hasattr(policy, "_in_environment"):
            policy = policy._in_environment(batch.state_names, batch.actions.labels, batch.labels)
        self._policy, self._batch = policy, batch
        gives_chances = hasattr(policy, "probabilities")
        self._agent = None if policy is None or gives_chances else agent_of(policy)
        may_see = gives_chances and batch.has_hidden_info
        self._sees_hidden = may_see and "info" in inspect.signature(policy.probabilities).parameters
        # Asking about one state at a time is slow, and discrete states keep coming back.
        self._remembers = batch.size == 1 and all(batch.categorical)
        self._known_chances: dict[bytes, Floats] = {}

    def forget(self) -> None:
        """New episodes begin, so a recurrent agent's memory is cleared."""
        if isinstance(self._agent, Predictor):
            self._agent.forget()

    def act(
        self, observations: Any, masks: Bools, info: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Ints, Floats | None]:
        """The position of each action, and its chance given the observation, if that is known."""
        if self._agent is not None:
            shown = self._batch.actions.shown_masks(masks)
            return self._positions(self._ask(self._agent, observations, shown, rng)), None
        chances = informed = self._chances(observations, masks)
        if self._sees_hidden:
            informed = self._asked_chances(observations, masks, info=info)
        *bounds, total = accumulate(informed.T)
        # One draw for each place, whatever the policy, keeps two policies on common numbers.
        draws, actions = rng.random(len(masks)) * total, np.zeros(len(masks), np.intp)
        for bound in bounds:
            actions += draws >= bound
        return actions, chances.take(np.arange(0, chances.size, chances.shape[1]) + actions)

    def _chances(self, observations: Any, masks: Bools) -> Floats:
        if self._policy is None:
            return np.asarray(masks / masks.sum(axis=1, keepdims=True))
        if not self._remembers:
            return self._asked_chances(observations, masks)
        key = flatten(observations, 1).tobytes() + masks.tobytes()
        if key not in self._known_chances:
            self._known_chances[key] = self._asked_chances(observations, masks)
        return self._known_chances[key]

    def _asked_chances(self, observations: Any, masks: Bools, **extras: Any) -> Floats:
        answer = self._policy.probabilities(observations, masks.astype(np.int8), **extras)
        chances = np.asarray(answer, dtype=np.float64)
        if not are_probabilities(chances, masks.shape):
            raise InputError("policy.probabilities must give each action a chance, summing to 1")
        return chances

    def _ask(self, agent: Agent, observations: Any, masks: Any, rng: np.random.Generator) -> Any:
        if not hasattr(self._policy, "feature_names_in_"):
            return agent.ask(observations, masks, rng=rng)
        frame = pd.DataFrame(flatten(observations, len(masks)), columns=self._batch.state_names)
        answer = agent.ask(named_inputs(self._policy, frame, None), masks, rng=rng)
        return in_order_of(frame, answer, "the policy's answer")

    def _positions(self, answer: Any) -> Ints:
        space = self._batch.actions
        actions = one_label_a_row(answer, max(len(space.columns), 1))
        if actions.dtype.kind in "OU":
            codes, labels = pd.factorize(actions, use_na_sentinel=False)
            positions = np.array(positions_of(labels.tolist(), space.labels))[codes]
        else:
            positions = np.where(actions % 1 == 0, space.positions(np.nan_to_num(actions)), -1)
        if len(positions) != self._batch.size or positions.min() < 0:
            raise InputError(
                f"the policy must return an action in {space.space} for each observation; "
                f"got {actions[:5].tolist()}"
            )
        return positions


class Step(NamedTuple):
    """One step of a batch. Only the `running` places are still in their own episode.

    Attributes:
        actions, probabilities: What was really taken, and its probability; NaN if not known.
        next_states, next_masks: Where the step led, even in a place that then restarted.
    """

    time: int
    running: Bools
    states: Floats
    masks: Bools
    actions: Ints
    probabilities: Floats
    rewards: Floats
    terminated: Bools
    truncated: Bools
    next_states: Floats
    next_masks: Bools


def rounds(batch: Batch, episodes: int, seed: Seed) -> list[tuple[Ints, int]]:
    """The numbers of the episodes that the batch runs together, and a seed for each such round."""
    firsts = range(0, episodes, batch.size)
    seeds = np.random.default_rng(checked_seed(seed)).integers(2**31, size=len(firsts)).tolist()
    numbers = np.split(np.arange(episodes), firsts[1:])
    return [*zip(numbers, seeds, strict=True)]


def run(
    batch: Batch, actor: Actor, places: int, steps: int, seed: int, starts: Floats | None = None
) -> Iterator[Step]:
    """Step until the first `places` episodes have all ended, or for `steps` steps."""
    rng = np.random.default_rng([seed, 1])
    now = batch.reset(seed, starts)
    states = flatten(now.observations, batch.size)
    actor.forget()
    if starts is not None and not np.allclose(states, starts[:, : states.shape[1]], rtol=1e-5):
        raise InputError('states needs an environment that honours reset(options={"state": row})')
    running = np.arange(batch.size) < places
    for time in range(steps):
        masks = now.masks
        if not (open_ := row_counts(masks) > 0).all():
            if (running & ~open_).any():
                raise InputError(f"the environment's mask allows no action at step {time}")
            masks = masks | ~open_[:, None]
        asked, probabilities = actor.act(now.observations, masks, now.info, rng)
        (reached, now, rewards, terminated, truncated), taken = batch.step(asked, running)
        rewards = np.array(rewards, dtype=np.float64).reshape(-1)
        next_states = flatten(reached.observations, batch.size)
        if (running & ~np.isfinite(rewards)).any():
            raise InputError(f"the environment gave a NaN or infinite reward at step {time}")
        # Once the environment overrules the policy, its probabilities no longer describe the log.
        if probabilities is None or ((taken != asked) & running).any():
            probabilities = np.full(batch.size, np.nan)
        outcome = rewards, terminated, truncated, next_states, reached.masks
        yield Step(time, running, states, masks, taken, probabilities, *outcome)
        running = running & ~(terminated | truncated)
        if not running.any():
            return
        states = next_states
