"""Runs a policy for one episode in each place of a batch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.batches import Batch
from offline_ggq.simulation.policies import Actor
from offline_ggq.simulation.spaces import flatten

# An episode this long is taken to have no end.
ENDLESS = 100_000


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
