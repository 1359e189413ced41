"""Logs a policy's episodes in a Gymnasium environment.

The steps of a batch come time by time, and are turned into visits in the order of patients.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, row_counts
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.parallel import counted
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.data.visits import Visits, no_visits
from offline_ggq.simulation.agents import Actor
from offline_ggq.simulation.batches import Batch, Environment, open_batch
from offline_ggq.simulation.gym_spaces import layout_of
from offline_ggq.simulation.rollouts import ENDLESS, Step, rounds, run
from offline_ggq.tables.columns import Label

# A little spare room saves copying the log when later patients stay longer.
_SPARE_ROOM = 1.05


class Log:
    """Rows are written once, into room that is guessed from the patients so far."""

    def __init__(self, patients: int, schema: Schema) -> None:
        self._patients, self._schema, self._used = patients, schema, 0
        self._room = replace(no_visits(schema), probability=np.empty(0))

    @property
    def visits(self) -> Visits:
        """The rows so far. Their `followed` is not filled in."""
        return self._room[: self._used]

    def add(self, steps: list[Step], numbers: Ints) -> None:
        """Log one round. Whoever is alive at the end of follow-up gets a closing visit."""
        running = np.array([step.running for step in steps])
        died = (running & np.array([step.terminated for step in steps])).any(axis=0)
        lengths = running.sum(axis=0)
        counts = lengths + (running[0] & ~died)
        rows = self._used + counts.cumsum() - counts
        self._reserve(self._used + int(counts.sum()), int(numbers[-1]) + 1)
        at = _columns(self._room), rows, int(numbers[0])
        for done, step in enumerate(steps, 1):
            events = step.actions, step.rewards, step.terminated, step.probabilities
            _write(*at, step.running, step.time, step.states, step.masks, events)
            rows += step.running
            if (closing := (lengths == done) & ~died).any():
                blank = np.full(len(rows), np.nan)
                events = np.full(len(rows), -1), blank, np.zeros(len(rows), bool), blank
                _write(*at, closing, step.time + 1, step.next_states, step.next_masks, events)
        self._used += int(counts.sum())

    def _reserve(self, rows: int, patients: int) -> None:
        if rows > len(self._room.patient):
            size = int(rows * self._patients / patients * _SPARE_ROOM)
            room = replace(no_visits(self._schema, size), probability=np.empty(size))
            for new, old in zip(_columns(room), _columns(self.visits), strict=True):
                new[: self._used] = old
            self._room = room


def _columns(log: Visits) -> tuple[Any, ...]:
    """The arrays that `_write` fills, in its order."""
    events = log.action, log.reward, log.terminal, log.probability
    return log.patient, log.time, log.states.values, log.states.feasible, *events


@compiled()
def _write(
    columns: Any,
    rows: Ints,
    first_patient: int,
    chosen: Bools,
    time: int,
    states: Floats,
    masks: Bools,
    events: tuple[Ints, Floats, Bools, Floats],
) -> None:
    taken, rewards, ended, chances = events
    patient, times, values, feasible, action, reward, terminal, probability = columns
    for i in range(len(chosen)):
        if chosen[i]:
            row = rows[i]
            patient[row], times[row], action[row] = first_patient + i, time, taken[i]
            reward[row], terminal[row], probability[row] = rewards[i], ended[i], chances[i]
            for j in range(states.shape[1]):
                values[row, j] = states[i, j]
            for j in range(masks.shape[1]):
                feasible[row, j] = masks[i, j]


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
        schema = Schema(batch.state_names, batch.actions.labels, batch.labels)
        actor, log = Actor(policy, batch), Log(patients, schema)
        for numbers, round_seed in counted(rounds(batch, patients, seed), "Logging"):
            taken = list(run(batch, actor, len(numbers), steps, round_seed))
            if len(taken) == steps and max_steps is None:
                raise InputError(f"an episode ran for {steps:,} steps; pass max_steps")
            if len(taken) > burn_in:
                log.add(taken[burn_in:], numbers)
    if not len(log.visits.patient):
        raise InputError(f"the data are empty: no episode outlasted burn_in={burn_in} steps")
    return Transitions(_trajectories(batch, schema, log.visits, patients))


def coded_levels(values: Floats, categorical: dict[str, bool]) -> dict[str, tuple[Label, ...]]:
    """Replace each categorical column by its codes, in place, and return their labels."""
    levels: dict[str, tuple[Label, ...]] = {}
    for j, name in enumerate(categorical):
        if categorical[name]:
            labels, values[:, j] = np.unique(values[:, j], return_inverse=True)
            levels[name] = tuple(labels.astype(int).tolist())
    return levels


def _trajectories(batch: Batch, schema: Schema, log: Visits, patients: int) -> Trajectories:
    acted, values = ~np.isnan(log.reward), log.states.values
    _check(batch, log, acted)
    levels = coded_levels(values, dict(zip(batch.state_names, batch.categorical, strict=True)))
    if batch.labels:
        levels, values[:] = batch.labels, schema.from_arrays(values, None).values
    log = replace(log, followed=acted & ~log.terminal)
    if log.probability is not None and (np.isnan(log.probability) & acted).any():
        log = replace(log, probability=None)
    layout, treatments = layout_of(batch.observation_space), batch.actions.treatments
    schema = replace(schema, levels=levels, action_columns=treatments, layout=layout)
    return Trajectories(schema, log, np.arange(patients))


def _check(batch: Batch, log: Visits, acted: Bools) -> None:
    def at(row: Any) -> str:
        return f"patient {log.patient[row]}, step {log.time[row]}"

    if not np.isfinite(log.states.values).all():
        row, j = np.argwhere(~np.isfinite(log.states.values))[0]
        raise InputError(f"{at(row)}: {batch.state_names[j]!r} is {log.states.values[row, j]}")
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
