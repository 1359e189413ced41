"""Logs a policy's episodes in a Gymnasium environment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.arrays import Bools, Floats, Ints, Seed
from offline_ggq.data.batches import Batch, Environment, open_batch
from offline_ggq.data.columns import Label
from offline_ggq.data.episodes import Step, rounds, run
from offline_ggq.data.policies import Actor
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.transitions import Transitions, Visits
from offline_ggq.errors import InputError, checked_count

_ENDLESS = 100_000


class _Log(NamedTuple):
    patient: Ints
    time: Ints
    values: Floats
    feasible: Bools
    action: Ints
    reward: Floats
    terminal: Bools
    probability: Floats


def collect(
    env: Environment,
    policy: Any = None,
    *,
    patients: int,
    burn_in: int = 0,
    max_steps: int | None = None,
    seed: Seed = None,
) -> Transitions:
    """Follow patients, one episode each, and log what happened.

    The log has the action really taken (``info["action_taken"]``, where the environment reports
    it) and the feasible sets (``info["action_mask"]`` or ``action_masks()``).

    Args:
        env: Any environment with a ``Discrete`` action space. If it is as ``gym.make`` returned
            it and has a native vector form, that form does the work.
        policy: An object with ``probabilities`` or ``predict``, or a function of one observation
            and, optionally, its mask. None draws uniformly among the feasible actions.
        patients: How many to enrol. Those whose episode ends within the burn-in leave no rows.
        burn_in: Steps to drop from the start of each episode.
        max_steps: End follow-up after this many steps, burn-in included.
        seed: Seeds the environment, and the draws of a policy that gives probabilities or takes
            an argument ``rng``.
    """
    patients = checked_count("patients", patients)
    burn_in = checked_count("burn_in", burn_in, least=0)
    steps = _ENDLESS if max_steps is None else checked_count("max_steps", max_steps)
    logs = []
    with open_batch(env, patients) as batch:
        actor = Actor(policy, batch)
        for numbers, round_seed in rounds(batch, patients, seed):
            entries: list[_Log] = []
            for step in run(batch, actor, len(numbers), steps, round_seed):
                last = step.time == steps - 1
                if last and max_steps is None:
                    raise InputError(f"an episode ran for {steps:,} steps; pass max_steps")
                if step.time >= burn_in:
                    entries.extend(_entries(step, numbers, last))
            if entries:
                logs.append(_sorted(_joined(entries)))
    if not logs:
        raise InputError(f"the data are empty: no episode outlasted burn_in={burn_in} steps")
    return _transitions(batch, _joined(logs), patients)


def _entries(step: Step, numbers: Ints, last: bool) -> Iterator[_Log]:
    """The step's visits, then a closing visit for each patient whose follow-up ends."""
    outcome, places = step.outcome, np.flatnonzero(step.running)
    taken = outcome.taken[places]
    # Once the environment overrules the policy, the policy's chances no longer describe the log.
    known = step.chances is not None and (taken == step.asked[places]).all()
    yield _Log(
        numbers[places],
        np.full(len(places), step.time),
        step.states[places],
        step.masks[places],
        taken,
        outcome.rewards[places],
        outcome.terminated[places],
        step.chances[places] if known and step.chances is not None else np.full(len(taken), np.nan),
    )
    places = np.flatnonzero(step.running & (outcome.truncated | last) & ~outcome.terminated)
    if count := len(places):
        yield _Log(
            numbers[places],
            np.full(count, step.time + 1),
            step.next_states[places],
            outcome.masks[places],
            np.full(count, -1),
            np.full(count, np.nan),
            np.zeros(count, bool),
            np.full(count, np.nan),
        )


def _joined(logs: list[_Log]) -> _Log:
    return _Log(*(np.concatenate(field) for field in zip(*logs, strict=True)))


def _sorted(log: _Log) -> _Log:
    order = np.argsort(log.patient, kind="stable")
    return _Log._make(field[order] for field in log)


def _transitions(batch: Batch, log: _Log, patients: int) -> Transitions:
    acted = ~np.isnan(log.reward)
    _check(batch, log, acted)
    levels: dict[str, tuple[Label, ...]] = {}
    for j in np.flatnonzero(batch.categorical):
        found, log.values[:, j] = np.unique(log.values[:, j], return_inverse=True)
        levels[batch.state_names[j]] = tuple(found.astype(int).tolist())
    visits = Visits(
        patient=log.patient,
        time=log.time,
        states=States(log.values, log.feasible),
        action=log.action,
        reward=log.reward,
        terminal=log.terminal,
        followed=acted & ~log.terminal,
        probability=None if np.isnan(log.probability[acted]).any() else log.probability,
    )
    schema = Schema(batch.state_names, batch.action_labels, levels)
    return Transitions(schema, visits, np.arange(patients))


def _check(batch: Batch, log: _Log, acted: Bools) -> None:
    def at(row: Any) -> str:
        return f"patient {log.patient[row]}, step {log.time[row]}"

    if not np.isfinite(log.values).all():
        row, j = np.argwhere(~np.isfinite(log.values))[0]
        raise InputError(f"{at(row)}: {batch.state_names[j]!r} is {log.values[row, j]}")
    if (stuck := ~log.feasible.any(axis=1)).any():
        raise InputError(f"{at(stuck.argmax())}: the mask allows no action")
    chosen = log.action[:, None] == np.arange(len(batch.action_labels))
    if (forbidden := acted & ~(chosen & log.feasible).any(axis=1)).any():
        row = forbidden.argmax()
        raise InputError(
            f"{at(row)}: action {log.action[row]} was taken, but its own mask forbids it; "
            "let the policy follow the mask, as in policy(observation, mask)"
        )
