"""Runs a policy for one episode in each place of a batch, and so finds its discounted value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed, row_counts
from offline_ggq.base.errors import InputError, checked_count, checked_gamma
from offline_ggq.simulation.agents import Actor
from offline_ggq.simulation.batches import Batch, Environment, open_batch
from offline_ggq.simulation.spaces import flatten
from offline_ggq.simulation.wrapping import without_time_limit
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of

# An episode this long is taken to have no end.
ENDLESS = 100_000
_NEGLIGIBLE_DISCOUNT = 1e-6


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


@dataclass(frozen=True)
class RolloutValue:
    """What `rollout_value` returns.

    Attributes:
        estimate: The mean discounted reward of the episodes.
        se: Its Monte Carlo standard error.
        episodes: How many episodes were run.
    """

    estimate: float
    se: float
    episodes: int

    def __str__(self) -> str:
        return f"{self.estimate:.4f} ± {self.se:.4f}"


def rollout_value(
    env: Environment,
    policy: Any,
    gamma: float,
    *,
    episodes: int = 10_000,
    seed: Seed = None,
    states: ArrayLike | pd.DataFrame | None = None,
    baseline: Any = None,
) -> RolloutValue:
    """Estimate a policy's mean discounted reward over an infinite horizon, by simulation.

    Episodes run past the environment's time limit, until the discount falls below 1e-6. With
    gamma=1 each runs until it terminates.

    Args:
        env: Any environment that `collect` takes.
        policy: Any policy that `collect` takes.
        gamma: The discount for each step.
        episodes: How many episodes to simulate.
        seed: Seeds the environment and the policy's draws.
        states: Start from these states, in turn, and not from enrolment. Each gets the same number
            of episodes, at least two. The environment must take `reset(options={"state": row})`.
        baseline: Another policy. The result is then the gain over it, from episodes that share
            their random numbers.

    Returns:
        The mean and its Monte Carlo standard error.

    Raises:
        InputError: If the environment cuts episodes short in a way that cannot be lifted.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> value = ggq.rollout_value(env, diabetes_env.usual_care, 0.6, episodes=5000, seed=0)
        >>> exact = diabetes_env.exact_value(env, diabetes_env.usual_care, 0.6)
        >>> abs(value.estimate - exact) < 3 * value.se
        True
    """
    returns = returns_by_start(env, policy, gamma, episodes, seed, states, baseline)
    # The given states are fixed, so only the spread within each of them is error.
    variance = returns.var(axis=0, ddof=1).mean()
    return RolloutValue(float(returns.mean()), math.sqrt(variance / returns.size), returns.size)


def returns_by_start(
    env: Environment,
    policy: Any,
    gamma: float,
    episodes: int,
    seed: Seed,
    states: ArrayLike | pd.DataFrame | None,
    baseline: Any,
) -> Floats:
    """Each episode's discounted reward, with a column for each start."""
    gamma = checked_gamma(gamma)
    episodes = checked_count("episodes", episodes, least=2)
    with open_batch(env, episodes) as batch, without_time_limit(batch.layers):
        starts = None if states is None else _start_rows(states, batch)
        count = 1 if starts is None else len(starts)
        episodes = count * max(math.ceil(episodes / count), 2)
        schedule = rounds(batch, episodes, seed)
        returns = _returns(batch, policy, gamma, schedule, starts)
        if baseline is not None:
            returns -= _returns(batch, baseline, gamma, schedule, starts)
    return returns.reshape(-1, count)


def _returns(
    batch: Batch, policy: Any, gamma: float, schedule: list[tuple[Any, int]], starts: Floats | None
) -> Floats:
    steps = ENDLESS if gamma == 1 else 1
    if 0 < gamma < 1:
        steps = max(math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, gamma)), 1)
    actor, returns = Actor(policy, batch), []
    for numbers, seed in schedule:
        places = numbers[0] + np.arange(batch.size)
        rows = None if starts is None else starts[places % len(starts)]
        total = np.zeros(batch.size)
        for step in run(batch, actor, len(numbers), steps, seed, rows):
            total += gamma**step.time * np.where(step.running, step.rewards, 0)
            cut = step.running & step.truncated & ~step.terminated
            if cut.any() and step.time < steps - 1:
                raise InputError(
                    f"the environment truncated an episode after {step.time + 1} steps, and "
                    f"gamma={gamma:g} needs {steps}; make it without that limit"
                )
            if gamma == 1 and step.time == steps - 1:
                raise InputError(
                    f"gamma=1 needs every episode to end, and one ran for {steps:,} steps; use a "
                    "gamma below 1"
                )
        returns.append(total[: len(numbers)])
    return np.concatenate(returns)


def _start_rows(states: ArrayLike | pd.DataFrame, batch: Batch) -> Floats:
    if isinstance(states, pd.DataFrame):
        read = [columns.numbers(column_of(states, name)) for name in batch.state_names]
        states = np.column_stack(read)
    rows = np.atleast_2d(np.asarray(states, dtype=np.float64))
    if rows.ndim != 2 or not rows.size or rows.shape[1] < len(batch.state_names):
        raise InputError(f"states must be rows of {batch.state_names}; got shape {rows.shape}")
    return rows
