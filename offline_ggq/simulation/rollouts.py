"""Runs a policy's episodes in an environment, to log them or to average their rewards.

The Monte Carlo value of n episodes is the mean of their returns G = Σₜ γᵗ rₜ, and its standard
error is sd(G) / √n. A batch runs one episode in each of its places, and that is one *round*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, batches, checked_seed, row_counts
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError, checked_count, checked_gamma
from offline_ggq.base.parallel import counted
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Origin, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.data.visits import Visits, no_visits
from offline_ggq.simulation.batches import Batch, Environment, open_batch
from offline_ggq.simulation.environment import without_time_limit
from offline_ggq.simulation.observations import flatten
from offline_ggq.simulation.policy import Actor
from offline_ggq.simulation.specs import origin_of
from offline_ggq.tables.columns import Label, numbers
from offline_ggq.tables.headers import column_of

# An episode this long is taken to have no end.
ENDLESS = 100_000


class Step(NamedTuple):
    """One step of a batch. Only the `running` places are still in their first episode.

    Attributes:
        asked: What the policy chose.
        actions, probabilities: What was really taken, and its probability; NaN if not known.
        next_states, next_masks: Where the step led, even in a place that then restarted.
    """

    time: int
    running: Bools
    states: Floats
    masks: Bools
    asked: Ints
    actions: Ints
    probabilities: Floats
    rewards: Floats
    terminated: Bools
    truncated: Bools
    next_states: Floats
    next_masks: Bools


def _rounds(batch: Batch, episodes: int, seed: Seed) -> list[tuple[range, int]]:
    """The numbers of the episodes that the batch runs together, and a seed for each such round."""
    rounds = [range(episodes)[some] for some in batches(episodes, batch.size)]
    seeds = np.random.default_rng(checked_seed(seed)).integers(2**31, size=len(rounds))
    return [*zip(rounds, seeds.tolist(), strict=True)]


def _run(
    batch: Batch, actor: Actor, count: int, steps: int, seed: int, starts: Floats | None = None
) -> Iterator[Step]:
    """Step until the first `count` episodes have all ended, or for `steps` steps."""
    rng = np.random.default_rng([seed, 1])
    now = batch.reset(seed, starts)
    states = flatten(now.observations, batch.size)
    actor.forget()
    if starts is not None and not np.allclose(states, starts[:, : states.shape[1]], rtol=1e-5):
        raise InputError('states needs an environment that honours reset(options={"state": row})')
    running = batch.places < count
    for time in range(steps):
        masks = now.masks
        if (stuck := row_counts(masks) == 0).any():
            if (running & stuck).any():
                raise InputError(f"the environment's mask allows no action at step {time}")
            masks = masks | stuck[:, None]
        asked, probabilities = actor.act(now.observations, masks, now.info, rng)
        (reached, now, rewards, terminated, truncated), taken = batch.step(asked, running)
        rewards = np.array(rewards, dtype=np.float64).reshape(-1)
        next_states = flatten(reached.observations, batch.size)
        if (running & ~np.isfinite(rewards)).any():
            raise InputError(f"the environment gave a NaN or infinite reward at step {time}")
        # Once the environment overrules the policy, its probabilities no longer describe the log.
        if ((taken != asked) & running).any():
            probabilities = np.full(batch.size, np.nan)
        outcome = rewards, terminated, truncated, next_states, reached.masks
        yield Step(time, running, states, masks, asked, taken, probabilities, *outcome)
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
    horizon: int | None = None,
) -> RolloutValue:
    """Estimate a policy's mean discounted reward, by simulation.

    Episodes run past the environment's time limit, until they terminate, reach the horizon, or
    the discount falls below 1e-6. With gamma=1 and no horizon, each must terminate.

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
        horizon: Count only the rewards of this many steps. None sets no limit.

    Returns:
        The mean and its Monte Carlo standard error.

    Raises:
        InputError: If the environment cuts episodes short of that, in a way that cannot be lifted.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> value = ggq.rollout_value(env, diabetes_env.usual_care, 0.6, episodes=5000, seed=0)
        >>> exact = diabetes_env.exact_value(env, diabetes_env.usual_care, 0.6)
        >>> abs(value.estimate - exact) < 3 * value.se
        True
    """
    gamma, episodes = checked_gamma(gamma), checked_count("episodes", episodes, least=2)
    return _mean_of(returns_by_start(env, policy, gamma, episodes, seed, states, baseline, horizon))


def episode_value(
    env: Environment, policy: Any, gamma: float, *, episodes: int, seed: Seed
) -> RolloutValue:
    """As `rollout_value`, but no limit is lifted: a truncation ends an episode's rewards too."""
    gamma, episodes = checked_gamma(gamma), checked_count("episodes", episodes, least=2)
    with open_batch(env, episodes) as batch:
        rounds = _rounds(batch, episodes, seed)
        return _mean_of(_returns(batch, policy, gamma, None, rounds, may_truncate=True)[:, None])


def steps_that_count(gamma: float) -> int:
    """For a discount below 1. Later rewards could change a return only by rounding."""
    return math.ceil(math.log(ROUNDING, gamma)) if gamma else 1


def _mean_of(returns: Floats) -> RolloutValue:
    # Each column's start is fixed, so only the spread within it is error.
    variance = returns.var(axis=0, ddof=1).mean()
    return RolloutValue(float(returns.mean()), math.sqrt(variance / returns.size), returns.size)


def returns_by_start(
    env: Environment,
    policy: Any,
    gamma: float,
    episodes: int,
    seed: Seed,
    states: Any,
    rival: Any,
    horizon: int | None = None,
) -> Floats:
    """Each episode's discounted reward, less any `rival`'s, with a column for each start."""
    with open_batch(env, episodes) as batch, without_time_limit(batch.layers):
        starts = None if states is None else _start_rows(states, batch.schema.state_names)
        count = 1 if starts is None else len(starts)
        rounds = _rounds(batch, count * max(math.ceil(episodes / count), 2), seed)
        returns = _returns(batch, policy, gamma, horizon, rounds, starts)
        if rival is not None:
            returns -= _returns(batch, rival, gamma, horizon, rounds, starts)
    return returns.reshape(-1, count)


def _returns(
    batch: Batch,
    policy: Any,
    gamma: float,
    horizon: int | None,
    rounds: list[tuple[range, int]],
    starts: Floats | None = None,
    *,
    may_truncate: bool = False,
) -> Floats:
    limits = [] if horizon is None else [checked_count("horizon", horizon)]
    if gamma < 1:
        limits.append(steps_that_count(gamma))
    actor, steps, returns = Actor(policy, batch), min(limits, default=ENDLESS), []
    for episodes, seed in rounds:
        rows = starts if starts is None else starts[(episodes[0] + batch.places) % len(starts)]
        total = np.zeros(batch.size)
        for step in _run(batch, actor, len(episodes), steps, seed, rows):
            total += gamma**step.time * np.where(step.running, step.rewards, 0)
            is_early = step.time < steps - 1 and not may_truncate
            if is_early and (step.running & step.truncated & ~step.terminated).any():
                cause = "the horizon" if steps == horizon else f"gamma={gamma:g}"
                raise InputError(
                    f"the environment truncated an episode after {step.time + 1} steps, and "
                    f"{cause} needs {steps}; make it without that limit, or pass a horizon "
                    "within it"
                )
        if not limits and step.time == steps - 1:
            problem = f"gamma=1 needs every episode to end, and one ran for {steps:,} steps"
            raise InputError(f"{problem}; use a gamma below 1, or a horizon")
        returns.append(total[: len(episodes)])
    return np.concatenate(returns)


def _start_rows(states: ArrayLike | pd.DataFrame, names: tuple[str, ...]) -> Floats:
    if isinstance(states, pd.DataFrame):
        states = np.column_stack([numbers(column_of(states, name)) for name in names])
    rows = np.atleast_2d(np.asarray(states, dtype=np.float64))
    if rows.ndim != 2 or not rows.size or rows.shape[1] < len(names):
        raise InputError(f"states must be rows of {names}; got shape {rows.shape}")
    return rows


def collect(
    env: Environment,
    policy: Any = None,
    *,
    patients: int,
    burn_in: int = 0,
    max_steps: int | None = None,
    seed: Seed = None,
) -> Transitions:
    """Follow patients in an environment, one episode each, and log what happened.

    The log has the action really taken (`info["action_taken"]`, where the environment reports
    it) and the feasible sets: `info["action_mask"]`, `action_masks()`, or the `action_mask` of a
    Dict observation. Under an action wrapper, both are given in the wrapper's actions.

    Args:
        env: Any environment with a `Discrete`, `MultiDiscrete` or `MultiBinary` action space.
            It may be a vector environment, in any autoreset mode. If it is as `gym.make`
            returned it and has a native vector form, that form does the work.
        policy: An object with `probabilities` or `predict`, or a function of one observation
            and, optionally, its mask. None draws uniformly among the feasible actions. A
            recurrent agent gets its `state` back at each step.
        patients: How many to enrol. Those whose episode ends within the burn-in leave no rows.
        burn_in: Steps to drop from the start of each episode.
        max_steps: End follow-up after this many steps, burn-in included.
        seed: Seeds the environment, and the draws of a policy that gives probabilities or takes
            an argument `rng`.

    Returns:
        The log.

    Raises:
        InputError: If the environment or the policy gives something that cannot be logged, such
            as a NaN or an action that the mask forbids.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> data.enrolled, data.action_labels
        (300, ('continue', 'augment'))
    """
    patients = checked_count("patients", patients)
    burn_in = checked_count("burn_in", burn_in, least=0)
    steps = ENDLESS if max_steps is None else checked_count("max_steps", max_steps)
    with open_batch(env, patients) as batch:
        actor, log = Actor(policy, batch), _Log(patients, batch.schema)
        for episodes, round_seed in counted(_rounds(batch, patients, seed), "Logging"):
            taken = list(_run(batch, actor, len(episodes), steps, round_seed))
            if len(taken) == steps and max_steps is None:
                raise InputError(f"an episode ran for {steps:,} steps; pass max_steps")
            if 0 in episodes:
                origin = origin_of(env, round_seed, _first_episode(batch, taken))
            if len(taken) > burn_in:
                log.add(taken[burn_in:], episodes)
    if not log.size:
        raise InputError(f"the data are empty: no episode outlasted burn_in={burn_in} steps")
    return Transitions(_trajectories(batch, log.room[: log.size], patients, origin))


def _first_episode(batch: Batch, steps: list[Step]) -> list[Floats]:
    """As `Origin` keeps it. A native vector form draws otherwise, and cannot be replayed singly."""
    steps = [x for x in steps if x.running[0] and not isinstance(batch.layers[-1], VectorEnv)]
    parts = [(x.asked, x.next_states, x.rewards, x.terminated, x.truncated) for x in steps]
    return [np.hstack([part[0] for part in step]) for step in parts]


class _Log:
    """Turns steps, which come time by time, into visits in the order of patients.

    Rows are written once, into `room` that is guessed from the patients so far. Joining the rounds
    at the end would take half as much memory again.
    """

    def __init__(self, patients: int, schema: Schema) -> None:
        self._patients, self._schema, self.size = patients, schema, 0
        self.room = replace(no_visits(schema), probability=np.empty(0))

    def add(self, steps: list[Step], patients: range) -> None:
        """Log one round. Whoever is alive at the end of follow-up gets a closing visit."""
        running = np.array([step.running for step in steps])
        died = (running & np.array([step.terminated for step in steps])).any(axis=0)
        lengths = running.sum(axis=0)
        counts = lengths + (running[0] & ~died)
        rows, size = self.size + counts.cumsum() - counts, self.size + int(counts.sum())
        if size > len(self.room.patient):
            # Room for one more round saves copying the log when later patients stay longer.
            self._grow(size * (self._patients + len(patients)) // patients.stop)
        write, blank = partial(_write, _columns(self.room), rows), np.full(len(rows), np.nan)
        no_events = np.full(len(rows), -1), blank, np.zeros(len(rows), bool), blank
        for done, step in enumerate(steps, 1):
            events = step.actions, step.rewards, step.terminated, step.probabilities
            write(step.running, (patients[0], step.time, step.states, step.masks, *events))
            rows += step.running
            if (closing := (lengths == done) & ~died).any():
                reached = step.time + 1, step.next_states, step.next_masks
                write(closing, (patients[0], *reached, *no_events))
        self.size = size

    def _grow(self, size: int) -> None:
        room = replace(no_visits(self._schema, size), probability=np.empty(size))
        for new, old in zip(_columns(room), _columns(self.room), strict=True):
            new[: self.size] = old[: self.size]
        self.room = room


def _columns(log: Visits) -> tuple[Any, ...]:
    """The arrays that `_write` fills, in its order."""
    events = log.action, log.reward, log.terminal, log.probability
    return log.patient, log.time, log.states.values, log.states.feasible, *events


@compiled()
def _write(columns: Any, rows: Ints, places: Bools, visits: Any) -> None:
    """Writes the visit of each marked place into that place's row of the `columns`."""
    patient, time, values, feasible, action, reward, terminal, probability = columns
    first_patient, step, states, masks, actions, rewards, terminated, probabilities = visits
    for i, row in enumerate(rows):
        if places[i]:
            patient[row], time[row], action[row] = first_patient + i, step, actions[i]
            reward[row], probability[row] = rewards[i], probabilities[i]
            terminal[row] = terminated[i]
            for j in range(states.shape[1]):
                values[row, j] = states[i, j]
            for j in range(masks.shape[1]):
                feasible[row, j] = masks[i, j]


def coded_levels(values: Floats, categorical: dict[str, bool]) -> dict[str, tuple[Label, ...]]:
    """Replace each categorical column by its codes, in place, and return their labels."""
    levels: dict[str, tuple[Label, ...]] = {}
    for j, name in enumerate(categorical):
        if categorical[name]:
            labels, values[:, j] = np.unique(values[:, j], return_inverse=True)
            levels[name] = tuple(labels.astype(int).tolist())
    return levels


def _trajectories(batch: Batch, log: Visits, patients: int, origin: Origin) -> Trajectories:
    """The checked log, with categories as codes."""
    schema, acted, values = batch.schema, ~np.isnan(log.reward), log.states.values
    _check(log, acted, schema.state_names)
    if schema.levels:
        values[:] = schema.from_arrays(values, None).values
    kinds = zip(schema.state_names, batch.categorical, strict=True)
    levels = coded_levels(values, {name: x and name not in schema.levels for name, x in kinds})
    log = replace(log, followed=acted & ~log.terminal)
    if log.probability is not None and (np.isnan(log.probability) & acted).any():
        log = replace(log, probability=None)
    schema = replace(schema, levels={**schema.levels, **levels})
    return Trajectories(schema, log, np.arange(patients), environment=origin)


def _check(log: Visits, acted: Bools, names: tuple[str, ...]) -> None:
    def at(row: Any) -> str:
        return f"patient {log.patient[row]}, step {log.time[row]}"

    if not np.isfinite(log.states.values).all():
        row, j = np.argwhere(~np.isfinite(log.states.values))[0]
        raise InputError(f"{at(row)}: {names[j]!r} is {log.states.values[row, j]}")
    if (stuck := row_counts(log.states.feasible) == 0).any():
        raise InputError(f"{at(stuck.argmax())}: the mask allows no action")
    forbidden = acted.copy()
    for action, allowed in enumerate(log.states.feasible.T):
        forbidden &= ~(allowed & (log.action == action))
    if forbidden.any():
        row = forbidden.argmax()
        raise InputError(
            f"{at(row)}: action {log.action[row]} was taken, but its own mask forbids it; "
            "let the policy follow the mask, as in policy(observation, mask)"
        )
