"""Converts transitions and environments for d3rlpy and stable-baselines3.

Neither has weights, so transitions are drawn in proportion to theirs.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import make_vec, spaces, vector
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.base.errors import DataWarning, InputError, needed
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.simulation.batches import Vector, ignores_reset_mask


def weighted(data: Transitions) -> Trajectories:
    """The transitions that have a next state or are terminal, with their weights."""
    return with_ipcw(usable(data, gamma=0.5))


def _observed(data: Trajectories, numbers: Ints) -> tuple[Floats, Floats, Bools]:
    """Some transitions' observations, and the next ones with their masks. An end stays put."""
    ahead = data.visits.states[data.next_rows[numbers]]
    now, following = map(data.schema.to_observations, (data.states[numbers], ahead.values))
    return now, following, ahead.feasible


def to_d3rlpy(data: Transitions, *, seed: Seed = 0) -> dict[str, NDArray[Any]]:
    """Lay the transitions out for d3rlpy, which has no place for feasible sets or weights.

    d3rlpy makes no transition from the last row of an episode that timed out, so the final state
    is added as a row of its own.

    Args:
        data: The logged visits.
        seed: Draws the deaths that are kept, where survivors' rows were lost.

    Returns:
        The keyword arguments of `d3rlpy.dataset.MDPDataset`.

    Raises:
        InputError: If the steps have different discounts, as with `gaps="discount"`.
    """
    numbers = _unweighted(log := weighted(data), seed)
    now, ahead, next_masks = _observed(log, numbers)
    cut = np.flatnonzero(log.run_ends(numbers) & ~log.terminal[numbers])

    def closed(column: NDArray[Any], closing: Any, dtype: type = np.float32) -> NDArray[Any]:
        return np.insert(column.astype(dtype), cut + 1, closing, axis=0)

    return {
        "observations": closed(now, ahead[cut]),
        "actions": closed(log.actions[numbers], next_masks[cut].argmax(axis=1), np.int64),
        "rewards": closed(log.rewards[numbers], 0),
        "terminals": closed(log.terminal[numbers], 0),
        "timeouts": closed(np.zeros(len(numbers)), 1),
    }


def to_replay_buffer(data: Transitions, *, with_masks: bool = False, seed: Seed = 0) -> Any:
    """Put the transitions in a stable-baselines3 replay buffer.

    Args:
        data: The logged visits.
        with_masks: Append to each observation a 0 or 1 for each action, which says if it was
            feasible.
        seed: Draws the deaths that are kept, where survivors' rows were lost.

    Returns:
        A full `ReplayBuffer` on the CPU, in which only terminal transitions are done.

    Raises:
        InputError: If the steps have different discounts, as with `gaps="discount"`.
    """
    buffers = needed("stable_baselines3.common.buffers", "baselines")
    numbers = _unweighted(log := weighted(data), seed)
    now, ahead, next_masks = _observed(log, numbers)
    if with_masks:
        now, ahead = np.hstack([now, log.feasible[numbers]]), np.hstack([ahead, next_masks])
    shown = spaces.Box(-np.inf, np.inf, now.shape[1:], np.float32)
    buffer = buffers.ReplayBuffer(len(now), shown, spaces.Discrete(len(data.action_labels)), "cpu")
    buffer.observations[:, 0], buffer.next_observations[:, 0] = now, ahead
    buffer.actions[:, 0, 0], buffer.rewards[:, 0] = log.actions[numbers], log.rewards[numbers]
    buffer.dones[:, 0], buffer.full = log.terminal[numbers], True
    return buffer


def _unweighted(data: Trajectories, seed: Seed) -> Ints:
    """Each transition's number as often as its weight says, on average."""
    if data.visits.elapsed is not None and not np.allclose(data.visits.elapsed[data.origins], 1):
        raise InputError("this format has one discount for all steps; read with gaps='break'")
    copies = np.ones(len(data), np.intp)
    if len(uneven := np.flatnonzero(data.weights != 1)):
        # One draw for all, action by action, keeps each action's total within 1 of its weight.
        uneven = uneven[np.argsort(data.actions[uneven], kind="stable")]
        totals = data.weights[uneven].cumsum() + np.random.default_rng(checked_seed(seed)).random()
        copies[uneven] = np.diff(np.floor(totals), prepend=0)
        doubt = (
            "This format has no weights, so transitions were drawn in proportion to theirs. To "
            f"keep the true risk, it holds {copies[data.terminal].sum():,} terminal transitions "
            f"drawn from the {data.totals.deaths:,}."
        )
        warnings.warn(DataWarning(doubt), stacklevel=3)
    return np.repeat(np.arange(len(data)), copies)


def to_sb3_env(env: Vector) -> Any:
    """Wrap a Gymnasium vector environment for stable-baselines3, which has a class of its own.

    Args:
        env: A vector environment, in any autoreset mode. A native one that ignores the reset
            option `reset_mask`, as CartPole's does, is made again from its spec in sync form.

    Returns:
        A `VecEnv` with the method `action_masks`.

    Raises:
        InputError: If it is no vector environment, or can neither restart one place alone nor
            be made again.
    """
    needed("stable_baselines3", "baselines")
    from offline_ggq.exchange.vec_env import Adapter

    if not isinstance(env, vector.VectorEnv):
        raise InputError(f"env must be a vector environment, as from gym.make_vec; got {env!r}")
    spec = env.spec if env is env.unwrapped else None
    if spec is not None and spec.entry_point is not None and ignores_reset_mask(env):
        kwargs = {**spec.kwargs, "vectorization_mode": "sync"}
        env = make_vec(replace(spec, kwargs=kwargs), env.num_envs)
    return Adapter(env)
