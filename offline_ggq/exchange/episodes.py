"""Minari's episodes as one log, in which patients of different exports stay apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError
from offline_ggq.simulation.action_spaces import ActionSpace
from offline_ggq.simulation.spaces import flatten, mask_key

Rows = dict[str, Any]

OTHER_CODING = (
    "the dataset joins exports whose columns, actions or categories differ; join their tables, "
    "and export that"
)
# What stands in where only some exports have a column.
_OPTIONAL = {"probability": np.nan, "elapsed": 1.0, "weight": 1.0, "sampling": 1.0, "cluster": 0}
_ALWAYS = ("patient", "time", "values", "action_mask", "action", "reward", "terminal")


def rows_of(episode: Any, actions: ActionSpace, *, is_exported: bool) -> Rows:
    """A row for each observation, but for the one after a termination."""
    rows, infos = len(episode.rewards) + 1, episode.infos or {}
    if not np.isfinite(episode.rewards).all():
        raise InputError(f"episode {episode.id} has a NaN or infinite reward")
    masks, observations = np.ones((rows, len(actions)), bool), episode.observations
    for source in (infos, observations if isinstance(observations, Mapping) else {}):
        if (key := mask_key(source)) is not None:
            masks &= actions.masks(source[key], rows)
    is_own = "patient" in infos and (is_exported or {"export", "coding"} <= infos.keys())
    log = (dict(infos) if is_own else {"time": np.arange(rows)}) | {
        "values": flatten(observations, rows),
        "action_mask": masks,
        "action": np.append(_taken(episode, infos, actions), -1),
        "reward": np.append(episode.rewards, np.nan),
        "terminal": np.append(episode.terminations, False),
    }
    return {name: x[: rows - bool(episode.terminations[-1])] for name, x in log.items()}


def joined(episodes: list[Rows]) -> tuple[Rows, int]:
    """All the rows in the order of patients, and how many patients were enrolled."""
    if len({x["coding"][0] for x in episodes if "coding" in x}) > 1:
        raise InputError(OTHER_CODING)
    first, enrolled, numbered = 0, 0, []
    for previous, rows in zip([None, *episodes], episodes, strict=False):
        if previous is None or not _same_export(previous, rows):
            first = enrolled
        patient = first + rows.get("patient", np.zeros(len(rows["time"]), np.intp))
        enrolled = max(enrolled, patient[0] + 1, first + rows.get("enrolled", [0])[0])
        numbered.append(rows | {"patient": patient})
    if first and any("cluster" in x for x in episodes):
        raise InputError(
            "the dataset joins exports with clusters, whose numbers cannot be matched; join their "
            "tables, and export that"
        )
    log = {name: np.concatenate([x[name] for x in numbered]) for name in _ALWAYS}
    for name, blank in _OPTIONAL.items():
        if any(name in x for x in episodes):
            log[name] = np.concatenate([x.get(name, [blank] * len(x["time"])) for x in episodes])
    return log, int(enrolled)


def _same_export(previous: Rows, rows: Rows) -> bool:
    """An export is in order of patient and time. Those of formats 1 and 2 have no mark."""
    if "patient" not in previous or "patient" not in rows:
        return False
    if previous.get("export", [None])[0] != rows.get("export", [None])[0]:
        return False
    return (rows["patient"][0], rows["time"][0]) > (previous["patient"][0], previous["time"][0])


def _taken(episode: Any, infos: Rows, actions: ActionSpace) -> Any:
    asked = taken = actions.positions(episode.actions)
    if "action_taken" in infos:
        taken = actions.positions(infos["action_taken"][1:])
        if "action_replaced" in infos and ((taken != asked) != infos["action_replaced"][1:]).any():
            raise InputError(
                f"episode {episode.id} was recorded through a wrapper that changes the actions, so "
                "its masks speak of other ones; record inside that wrapper"
            )
    if taken.min() < 0:
        raise InputError(f"episode {episode.id} has an action outside {actions.space}")
    return taken
