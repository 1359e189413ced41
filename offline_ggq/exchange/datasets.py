"""Transitions to and from Minari datasets."""

import json
import warnings
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_ggq.base.errors import DataWarning, InputError, needed
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.data.visits import Visits
from offline_ggq.exchange.arrays import steps_of, weighted
from offline_ggq.simulation.collect import coded_levels
from offline_ggq.simulation.spaces import describe, flatten

_KEY, _VERSION = "offline_ggq", 3


def to_minari(data: Transitions, dataset_id: str) -> Any:
    """Save the transitions as a local Minari dataset.

    Each unbroken run of transitions is an episode. Its infos hold `action_mask`, the `patient`'s
    number (never the id) and the `time`. Where survivors' rows were lost they also hold each step's
    `weight`, which any learner must apply.

    Args:
        data: The logged visits.
        dataset_id: A name in Minari's form, such as `"clinic/visits-v0"`.

    Returns:
        The dataset.

    Raises:
        InputError: If the name is taken or malformed.
    """
    minari = needed("minari", "minari")
    log = weighted(data)
    steps, visits, episodes = steps_of(log, np.arange(len(log))), log.visits, []
    names: dict[str, Any] = {
        "action_mask": visits.states.feasible.view(np.int8),
        "patient": visits.patient,
    }
    names |= {
        key: vars(visits)[key] for key in ("time", "probability", "elapsed", "sampling", "cluster")
    }
    if log.is_weighted:
        names["weight"] = np.ones(len(visits.patient))
        names["weight"][log.origins] = log.weights
        doubt = (
            "The dataset has the info 'weight', for your weights or for rows that gave no "
            "transition. from_minari applies it; a learner that does not will be biased."
        )
        warnings.warn(DataWarning(doubt), stacklevel=2)
    for first, stop in pairwise([0, *np.flatnonzero(steps.ends) + 1]):
        rows, last = log.origins[first:stop], np.arange(first, stop) == stop - 1
        visited = np.append(rows, steps.next_rows[stop - 1])
        episodes.append(
            minari.data_collector.EpisodeBuffer(
                observations=log.schema.to_observations(visits.states.values[visited]),
                actions=visits.action[rows],
                rewards=visits.reward[rows],
                terminations=visits.terminal[rows],
                truncations=last & ~visits.terminal[rows],
                infos={name: x[visited] for name, x in names.items() if x is not None},
            )
        )
    try:
        with warnings.catch_warnings():
            # Minari asks for an author and an environment, which a clinic's table does not have.
            warnings.simplefilter("ignore", UserWarning)
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                episodes,
                observation_space=spaces.Box(-np.inf, np.inf, (len(log.state_names),), np.float64),
                action_space=spaces.Discrete(len(log.action_labels)),
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot create the dataset {dataset_id!r}: {error}") from error
    schema = asdict(replace(log.schema, reading=None))
    own = {"version": _VERSION, "schema": schema, "enrolled": log.enrolled}
    dataset.storage.update_metadata({_KEY: json.dumps(own)})
    return dataset


def from_minari(dataset: Any) -> Transitions:
    """Read a Minari dataset with discrete actions.

    Each episode is a patient, unless `to_minari` wrote it. Masks come from the info `action_mask`.

    Args:
        dataset: A dataset, or the id of a local one.

    Returns:
        Its transitions.

    Raises:
        InputError: If the dataset is missing or empty, or breaks its own masks.
    """
    if isinstance(dataset, str):
        try:
            dataset = needed("minari", "minari").load_dataset(dataset)
        except (FileNotFoundError, ValueError) as error:
            raise InputError(f"cannot open the dataset: {error}") from error
    space = dataset.action_space
    if not isinstance(space, spaces.Discrete):
        raise InputError(f"the action space must be Discrete; got {space}")
    own = json.loads(dataset.storage.metadata.get(_KEY, "null"))
    if own and own["version"] > _VERSION:
        raise InputError("the dataset was written by a later release; upgrade offline-ggq")
    logs = [_log(x, i, space, bool(own)) for i, x in enumerate(dataset.iterate_episodes())]
    if not logs:
        raise InputError("the dataset is empty")
    log = {name: np.concatenate([x[name] for x in logs]) for name in logs[0]}
    order = np.lexsort((log["time"], log["patient"]))
    log = {name: column[order] for name, column in log.items()}
    if own:
        schema, enrolled = Schema.from_document(own["schema"]), own["enrolled"]
    else:
        kinds, enrolled = describe(dataset.observation_space), len(logs)
        levels = coded_levels(log["values"].copy(), kinds)
        schema = Schema(tuple(kinds), tuple(range(space.start, space.start + space.n)), levels)
    states = schema.from_arrays(log["values"], log["action_mask"])
    acted = ~np.isnan(log["reward"])
    if not states.feasible[acted, log["action"][acted]].all():
        raise InputError("the dataset logs an action that its own action_mask forbids")
    visits = Visits(
        states=states,
        followed=acted & ~log["terminal"],
        probability=log.get("probability"),
        elapsed=log.get("elapsed"),
        weight=_weights_for_losses(log),
        sampling=log.get("sampling"),
        cluster=log.get("cluster"),
        **{name: log[name] for name in ("patient", "time", "action", "reward", "terminal")},
    )
    return Transitions(Trajectories(schema, visits, np.arange(enrolled)))


def _weights_for_losses(log: dict[str, Any]) -> Any:
    """The stored weight includes the user's own, for the sake of other learners."""
    if "sampling" not in log:
        return log.get("weight")
    return log["weight"] / np.where(log["sampling"] > 0, log["sampling"], 1)


def _log(episode: Any, number: int, space: Any, own: bool) -> dict[str, Any]:
    """A row for each observation, but for the one after a termination."""
    rows, infos = len(episode.rewards) + 1, episode.infos or {}
    if not np.isfinite(episode.rewards).all():
        raise InputError(f"episode {number} has a NaN or infinite reward")
    taken = infos["action_taken"][1:] if "action_taken" in infos else episode.actions
    log = {
        "patient": np.full(rows, number),
        "time": np.arange(rows),
        "values": flatten(episode.observations, rows),
        "action_mask": infos.get("action_mask", np.ones((rows, space.n), bool)),
        "action": np.append(np.asarray(taken, np.intp) - space.start, -1),
        "reward": np.append(episode.rewards, np.nan),
        "terminal": np.append(episode.terminations, False),
    } | (infos if own else {})
    return {name: x[: rows - bool(episode.terminations[-1])] for name, x in log.items()}
