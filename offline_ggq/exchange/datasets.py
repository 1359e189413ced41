"""Writes transitions as a Minari dataset, and reads such datasets back.

A dataset keeps the weights. Patients of different exports stay apart, and a new dataset's folder
is finished or taken back.
"""

import hashlib
import io
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import DataWarning, InputError, needed
from offline_ggq.data.schema import Schema, unflatten
from offline_ggq.data.trajectories import Origin, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.data.visits import Visits
from offline_ggq.exchange.converters import weighted
from offline_ggq.formats.versions import MINARI
from offline_ggq.simulation.environment import ActionSpace, columns_of, layout_of
from offline_ggq.simulation.observations import flatten, mapped, mask_key
from offline_ggq.simulation.rollouts import coded_levels
from offline_ggq.simulation.specs import checked

# The columns of some visits, by name.
Rows = dict[str, Any]

_OTHER_CODING = (
    "the dataset joins exports whose columns, actions or categories differ; join their tables, "
    "and export that"
)
_REQUIRED = ("patient", "time", "action", "reward", "terminal")
# What stands in where only some exports have a column.
_OPTIONAL = {"probability": np.nan, "elapsed": 1.0, "weight": 1.0, "sampling": 1.0, "cluster": 0}
# HDF5 adds about 2.5 kB to each array, and pads a long one to whole chunks.
_BYTES_PER_ARRAY, _PADDING = 4_000, 1.3
# The entry of a dataset's metadata that holds its schema.
_KEY = "offline_ggq"


def to_minari(data: Transitions, dataset_id: str) -> Any:
    """Save the transitions as a local Minari dataset.

    Each unbroken run of transitions is an episode. Its infos hold `action_mask`, the `patient`'s
    number (never the id) and the `time`. Where survivors' rows were lost they also hold each step's
    `weight`, which any learner must apply. An export that fails or is interrupted leaves nothing.

    A log from `collect` or `from_minari` keeps its environment's spaces, and the spec from which
    `recover_environment` makes it. A spec that would give another problem, as under a wrapper that
    Gymnasium cannot record, is left out with a warning.

    Args:
        data: The logged visits.
        dataset_id: A name in Minari's form, such as `"clinic/visits-v0"`.

    Returns:
        The dataset.

    Raises:
        InputError: If the name is taken or malformed, or if the rewards were read as rates.
        OSError: If the disk has no room for the dataset.
    """
    minari = needed("minari", "minari")
    log = weighted(data)
    if log.has_rates:
        raise InputError("a dataset holds rewards, not rates; read the table with gaps='discount'")
    rows = spaces.Box(-np.inf, np.inf, (len(log.state_names),), np.float64)
    flat = Origin(rows, spaces.Discrete(len(log.action_labels)))
    origin = checked(log.environment or flat)
    if "/" in str(layout_of(origin.observation_space)):
        origin = flat._replace(obstacle="HDF5 allows no / in a key, so observations are flattened")
    if origin.obstacle:
        doubt = f"The dataset will not recover its environment: {origin.obstacle}."
        warnings.warn(DataWarning(doubt), stacklevel=2)
    episodes = [minari.data_collector.EpisodeBuffer(**arrays) for arrays in _episodes(log, origin)]
    if "weight" in episodes[0].infos:
        doubt = (
            "The dataset has the info 'weight', for your weights or for rows that gave no "
            "transition. from_minari applies it; a learner that does not will be biased."
        )
        warnings.warn(DataWarning(doubt), stacklevel=2)
    text = MINARI.text_of({"schema_": replace(log.schema, reading=None), "enrolled": log.enrolled})
    try:
        # Minari asks for an author and an environment, which a clinic's table does not have.
        quietly = warnings.catch_warnings(action="ignore", category=UserWarning)
        with _new_dataset(minari, dataset_id, episodes), quietly:
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                episodes,
                observation_space=origin.observation_space,
                action_space=origin.action_space,
                jpeg_encoding=False,
            )
            # Given the spec above, Minari would run the code that another's dataset names.
            spec = {"env_spec": origin.spec} if origin.spec else {}
            dataset.storage.update_metadata({_KEY: text, **spec})
            return minari.MinariDataset(dataset.storage)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot create the dataset {dataset_id!r}: {error}") from error


def _episodes(log: Trajectories, origin: Origin) -> Iterator[Rows]:
    """The arrays of each unbroken run of transitions, by Minari's names."""
    visits, size = log.visits, len(log.visits.patient)
    infos: Rows = {"action_mask": visits.states.feasible.view(np.int8)}
    for name in ("patient", "time", "probability", "elapsed", "sampling", "cluster"):
        infos[name] = getattr(visits, name)
    # Minari keeps only the episodes when it appends one dataset to another, so these go with each.
    export = _digest(visits.states.values.tobytes() + visits.time.tobytes())
    marks = {"export": export, "coding": _coding_of(log.schema), "enrolled": log.enrolled}
    infos |= {key: np.broadcast_to(mark, size) for key, mark in marks.items()}
    if any(x is not None for x in (log.weigher, visits.weight, visits.sampling)):
        infos["weight"] = np.ones(size)
        infos["weight"][log.origins] = log.weights
    layout, actions = layout_of(origin.observation_space), ActionSpace(origin.action_space)
    for rows in np.split(log.origins, np.flatnonzero(log.run_ends(np.arange(len(log))))[:-1] + 1):
        visited = np.append(rows, rows[-1] + ~visits.terminal[rows[-1]])
        shown = log.schema.to_observations(visits.states.values[visited])
        yield {
            "observations": unflatten(shown, layout),
            "actions": actions.actions(visits.action[rows]).astype(actions.space.dtype),
            "rewards": visits.reward[rows],
            "terminations": visits.terminal[rows],
            "truncations": (rows == rows[-1]) & ~visits.terminal[rows],
            "infos": {name: x[visited] for name, x in infos.items() if x is not None},
        }


@contextmanager
def _new_dataset(minari: Any, dataset_id: str, episodes: list[Any]) -> Iterator[None]:
    """If the block fails, the dataset goes, and so do the namespaces that were made for it."""
    # Minari makes the folders before it looks at the name.
    minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    folder = minari.storage.get_dataset_path(dataset_id)
    namespaces = folder.parents[: len(Path(dataset_id).parts) - 1]
    marks = [x / minari.namespace.NAMESPACE_METADATA_FILENAME for x in namespaces]
    new = {x for x in (folder, *namespaces, *marks) if not os.path.lexists(x)}
    if folder not in new:
        raise ValueError("it already exists; choose another name or version")
    arrays: list[Any] = []
    mapped(arrays.append, tuple(map(vars, episodes)))
    arrays = [array for array in arrays if isinstance(array, np.ndarray)]
    _check_room(folder, sum(_PADDING * array.nbytes + _BYTES_PER_ARRAY for array in arrays))
    try:
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        for namespace, mark in zip(namespaces, marks, strict=True):
            with suppress(OSError):
                # Another export may have begun to use the namespace.
                if mark in new and (namespace not in new or {*namespace.iterdir()} == {mark}):
                    mark.unlink(missing_ok=True)
                if namespace in new:
                    namespace.rmdir()
        raise


def _check_room(folder: Path, size: float) -> None:
    """HDF5 crashes the process when a write fails. Only a trial shows quotas and limits."""
    try:
        with tempfile.TemporaryFile(dir=next(filter(Path.exists, folder.parents))) as trial:
            while trial.tell() < size:
                trial.write(bytes(io.DEFAULT_BUFFER_SIZE))
    except OSError as error:
        reason = f"{error.strerror} (the dataset needs up to {size / 1e6 + 1:,.0f} MB)"
        raise OSError(error.errno, reason, os.fspath(folder)) from error


def from_minari(dataset: Any) -> Transitions:
    """Read a Minari dataset with discrete actions.

    Each episode is a patient, unless `to_minari` wrote it. Exports that were appended or combined
    keep their patients apart. Masks come from `action_mask`, in the infos or a Dict observation.

    Args:
        dataset: A dataset, or the id of a local one.

    Returns:
        Its transitions.

    Raises:
        InputError: If the dataset is missing or empty, breaks its own masks, or joins exports
            whose columns or labels differ.
    """
    if isinstance(dataset, str):
        try:
            dataset = needed("minari", "minari").load_dataset(dataset)
        except (FileNotFoundError, ValueError) as error:
            raise InputError(f"cannot open the dataset: {error}") from error
    actions, schemas = ActionSpace(dataset.action_space), _exported_schemas(dataset)
    episodes = sorted(dataset.iterate_episodes(), key=lambda episode: int(episode.id))
    if not episodes:
        raise InputError("the dataset is empty")
    runs = [_rows_of(x, actions, is_exported=bool(schemas)) for x in episodes]
    log, enrolled = _joined(runs)
    if schemas:
        schema = _with_all_levels(schemas[0], log["values"])
    else:
        kinds, layout = columns_of(dataset.observation_space), layout_of(dataset.observation_space)
        schema = Schema(tuple(kinds), actions.labels, action_columns=actions.columns, layout=layout)
        schema = replace(schema, levels=coded_levels(log["values"].copy(), kinds))
    states = schema.from_arrays(log["values"], log["action_mask"])
    acted = ~np.isnan(log["reward"])
    if not states.feasible[acted, log["action"][acted]].all():
        raise InputError("the dataset logs an action that its own action_mask forbids")
    if "sampling" in log:
        # The stored weight includes the user's, for the sake of other learners.
        log["weight"] = log["weight"] / np.where(log["sampling"] > 0, log["sampling"], 1)
    columns: Rows = {name: log.get(name) for name in (*_REQUIRED, *_OPTIONAL)}
    visits = Visits(states=states, followed=acted & ~log["terminal"], **columns)
    enrolled = max(enrolled, _metadata_of(dataset).get("enrolled", 0))
    spec = dataset.storage.metadata.get("env_spec")
    origin = Origin(dataset.observation_space, actions.space, spec)
    # Minari compares the environments of datasets that it combines, but not of those it appends.
    if spec and _metadata_of(dataset) and len({x.get("export", [0])[0] for x in runs}) > 1:
        origin = origin._replace(spec=None, obstacle="an appended export may be from another one")
    return Transitions(Trajectories(schema, visits, np.arange(enrolled), environment=origin))


def _rows_of(episode: Any, actions: ActionSpace, *, is_exported: bool) -> Rows:
    """A row for each observation, but for the one after a termination."""
    rows, infos = len(episode.rewards) + 1, episode.infos or {}
    if not np.isfinite(episode.rewards).all():
        raise InputError(f"episode {episode.id} has a NaN or infinite reward")
    masks, observations = np.ones((rows, len(actions)), bool), episode.observations
    is_ours = "patient" in infos and (is_exported or {"export", "coding"} <= infos.keys())
    if is_ours:
        # These are final, and have a flag for each combination of treatments.
        masks = infos["action_mask"].astype(bool)
    for source in () if is_ours else (infos, observations):
        if isinstance(source, Mapping) and (key := mask_key(source)) is not None:
            masks &= actions.masks(source[key], rows)
    log = (dict(infos) if is_ours else {"time": np.arange(rows)}) | {
        "values": flatten(observations, rows),
        "action_mask": masks,
        "action": np.append(_taken(episode, infos, actions), -1),
        "reward": np.append(episode.rewards, np.nan),
        "terminal": np.append(episode.terminations, False),
    }
    return {name: x[: rows - bool(episode.terminations[-1])] for name, x in log.items()}


def _joined(episodes: list[Rows]) -> tuple[Rows, int]:
    """All the rows in the order of patients, and how many patients were enrolled."""
    if len({x["coding"][0] for x in episodes if "coding" in x}) > 1:
        raise InputError(_OTHER_CODING)
    first, enrolled, numbered = 0, 0, []
    for previous, rows in zip([{}, *episodes], episodes, strict=False):
        if not _same_export(previous, rows):
            first = enrolled
        patient = first + rows.get("patient", np.zeros(len(rows["time"]), np.intp))
        enrolled = max(enrolled, patient[0] + 1, first + rows.get("enrolled", [0])[0])
        numbered.append(rows | {"patient": patient})
    if first and any("cluster" in x for x in episodes):
        raise InputError(
            "the dataset joins exports with clusters, whose numbers cannot be matched; join their "
            "tables, and export that"
        )
    names = (*_REQUIRED, "values", "action_mask")
    log = {name: np.concatenate([x[name] for x in numbered]) for name in names}
    for name, blank in _OPTIONAL.items():
        if any(name in x for x in episodes):
            log[name] = np.concatenate([x.get(name, [blank] * len(x["time"])) for x in episodes])
    return log, int(enrolled)


def _same_export(previous: Rows, rows: Rows) -> bool:
    """An export is in order of patient and time. Those of formats 1 and 2 have no mark."""
    earlier, later = (x.get("export", [None])[0] for x in (previous, rows))
    if "patient" not in previous or "patient" not in rows or earlier != later:
        return False
    return (rows["patient"][0], rows["time"][0]) > (previous["patient"][0], previous["time"][0])


def _taken(episode: Any, infos: Rows, actions: ActionSpace) -> Any:
    """The positions of the actions that were really taken."""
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


def _metadata_of(dataset: Any) -> dict[str, Any]:
    stored = json.loads(dataset.storage.metadata.get(_KEY, "{}"))
    return dict(stored and MINARI.read(stored, "the dataset"))


def _exported_schemas(dataset: Any) -> list[Schema]:
    """The schemas that `to_minari` wrote. Minari drops them when it combines datasets."""
    if stored := _metadata_of(dataset):
        return [stored["schema_"]]
    schemas = []
    for name in dataset.storage.metadata.get("combined_datasets", ()):
        with suppress(FileNotFoundError):
            schemas += _exported_schemas(needed("minari", "minari").load_dataset(name))
    if len({*map(_coding_of, schemas)}) > 1:
        raise InputError(_OTHER_CODING)
    return schemas


def _coding_of(schema: Schema) -> int:
    """A number that is the same for exports whose arrays mean the same."""
    texts = {k: x for k, x in schema.levels.items() if k not in schema.numeric_levels}
    return _digest(json.dumps([schema.state_names, schema.actions, texts]).encode())


def _digest(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:7])


def _with_all_levels(schema: Schema, values: Floats) -> Schema:
    """Appended episodes may hold numbered categories that the first export never met."""
    levels = dict(schema.levels)
    for name, known in schema.numeric_levels.items():
        met = np.unique(values[:, schema.state_position(name)]).tolist()
        levels[name] = (*known, *(int(x) if x % 1 == 0 else x for x in met if x not in known))
    return replace(schema, levels=levels)
