"""Runs a policy for one episode in each place of a batch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.simulation.batches import Batch, Outcome
from offline_ggq.simulation.policies import Actor
from offline_ggq.simulation.spaces import flatten

# An episode this long is taken to have no end.
ENDLESS = 100_000


class Step(NamedTuple):
    """One step of a batch. Only the `running` places are still in their own episode."""

    time: int
    running: Bools
    states: Floats
    masks: Bools
    asked: Ints
    chances: Floats | None
    outcome: Outcome
    next_states: Floats


def rounds(batch: Batch, episodes: int, seed: Seed) -> list[tuple[Ints, int]]:
    """The numbers of the episodes that the batch runs together, and a seed for each such round."""
    firsts = range(0, episodes, batch.size)
    seeds = np.random.default_rng(checked_seed(seed)).integers(2**31, size=len(firsts)).tolist()
    return [
        (np.arange(first, min(first + batch.size, episodes)), round_seed)
        for first, round_seed in zip(firsts, seeds, strict=True)
    ]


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
        asked, chances = actor.act(now.observations, masks, now.info, rng)
        outcome, now = batch.step(asked, running)
        next_states = flatten(outcome.observations, batch.size)
        if (running & ~np.isfinite(outcome.rewards)).any():
            raise InputError(f"the environment gave a NaN or infinite reward at step {time}")
        yield Step(time, running, states, masks, asked, chances, outcome, next_states)
        running = running & ~(outcome.terminated | outcome.truncated)
        if not running.any():
            return
        states = next_states
