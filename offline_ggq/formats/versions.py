"""The formats, each with the migrations that lead from its first version to its latest.

A migration changes the document in place. It gives a file what it must have from some version on,
with the value that keeps its answers as they were. Those values are written out here, so that no
later default can move them.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from offline_ggq.formats.documents import MinariMetadata, ModelFile, SimulatorFile, StudyFile
from offline_ggq.formats.storage import Format, Migration

# How each kind of Q was described, before the kind was stored.
_KINDS = {
    "automatic. Q is the mean of": "trees",
    "automatic. Q has a parameter for each": "tabular",
    "automatic": "smooth",
    "tabular": "tabular",
    "the formula": "formula",
    "the paper's": "paper",
}
_UNMEASURED = "The release that fitted these trees did not measure whether they had converged."


def _objects_at(node: Any, path: str) -> Iterator[dict[str, Any]]:
    """A list on the way stands for all its entries. Damage is left for the declaration to name."""
    key, _, rest = path.partition(".")
    for entry in node if isinstance(node, list) else [node]:
        if isinstance(entry, dict):
            yield from _objects_at(entry.get(key), rest) if key else [entry]


def _adding(path: str, **keys: Any) -> Migration:
    """The migration that gives the objects at a path those of the keys that they lack."""

    def add(document: dict[str, Any]) -> None:
        for part in _objects_at(document, path):
            part |= {key: deepcopy(value) for key, value in keys.items() if key not in part}

    return add


def _add_shares(document: dict[str, Any]) -> None:
    _adding("practice", shares=[0] * len(document["schema"]["actions"]))(document)


def _add_units(document: dict[str, Any]) -> None:
    document.setdefault("units", document["record"]["patients"])


def _kind_of(record: dict[str, Any]) -> str:
    description = str(record.get("features"))
    return next((x for start, x in _KINDS.items() if description.startswith(start)), "custom")


def _recover_settings(document: dict[str, Any]) -> None:
    record, by_ggq = document["record"], document["estimator"] == "ggq"
    settings: dict[str, Any] = {"cautious": False}
    record["settings"] = settings
    is_automatic = str(record["features"]).startswith("automatic.")
    if by_ggq:
        solver = "stochastic" if str(record["solver"]).startswith("stochastic") else "exact"
        settings |= {"features": "auto" if is_automatic else None, "solver": solver, "seed": None}
        settings["covariance"] = str(document["covariance"]["method"])
    if _kind_of(record) == "tabular":
        if not is_automatic:
            settings |= {"features": _grid_of(document)} if by_ggq else _grid_of(document)
        visits = np.round(document["span"]["scale"], 6) ** 2
        if thin := int(((visits > 0) & (visits < 9.5)).sum()):
            record["exposure"] = [f"at least {thin:,} cells of fewer than 10 patients"]


def _grid_of(document: dict[str, Any]) -> dict[str, Any]:
    """A grid's first block is gated by its keys and then the action."""
    basis, names = document["basis"], document["schema"]["state_names"]
    keys = basis["factors"][basis["blocks"][0]["gate"]]["expressions"][:-1]
    return {
        "bins": {names[key[2][1]]: key[1] for key in keys if key[0] == "bin"},
        "columns": [names[key[2][1] if key[0] == "bin" else key[1]] for key in keys],
    }


def _name_the_kind(document: dict[str, Any]) -> None:
    """It also drops the claims that those releases made and never tested."""
    document["propensity"], record = document.pop("practice", None), document["record"]
    record |= {"kind": _kind_of(record), "disclosures": record.pop("exposure", None)}
    if record["kind"] == "smooth":
        text = record["features"].replace("depends clearly on", "has terms in")
        text = text.replace("depend clearly on", "have terms in")
        record["features"] = text.replace("; and weakly on", "; and weak ones in")
    if record["kind"] == "trees":
        document["objective"], record["notes"] = None, record["notes"] + [_UNMEASURED]


def _complete_questions(document: dict[str, Any]) -> None:
    for short in _objects_at(document, "short"):
        for question, _ in (step for path, _ in short["groups"] for step in path):
            # No question had the logged values, and the earliest had no members.
            question += [[], []] if len(question) == 3 else [[]]


def _group_noise_by_mean(document: dict[str, Any]) -> None:
    parts = [document["reward"], *document["prizes"]]
    for part in parts + [x for _, x in document["chain"] + document["start"]]:
        while part["kind"] == "hurdle":
            part = part["rest"]
        part |= {"by_scale": False} if part["kind"] == "numeric" else {}


def _add_treatments(document: dict[str, Any]) -> None:
    """Several treatment columns, and the stages of a trial."""
    _adding("schema", action_columns=[], orders={}, layout=None)(document)
    _adding("schema", stage_column=0, stage_actions=[])(document)


_ADD_CENSORED = _adding("schema.reading", censored=None)

MODEL = Format(
    "offline-ggq model",
    ModelFile,
    steps=[
        (2, _adding("schema", reading=None)),
        (2, _adding("record", reward_spread=None, notes=[])),
        (2, _adding("support", forced=False)),
        # With no test of the whole log, the fallback rests on the tests in each state.
        (3, _adding("", any_gain=0)),
        (3, _adding("schema.reading", last_row="survived", probability_of=None)),
        (3, _adding("support", kind="few")),
        (3, _adding("record", exposure=[])),
        (3, _recover_settings),
        (3, _add_shares),
        (4, _add_treatments),
        (4, _adding("schema.reading", where=None, stop=None, infeasible="error", action_bins={})),
        (4, _adding("schema.reading", complete=False, weight=None, mean_weight=None, cluster=None)),
        (4, _add_units),
        (5, _adding("", freedom=None, moves=[])),
        (6, _name_the_kind),
        (7, _adding("record", cautions={})),
        (8, _adding("schema.reading", duplicates="error", stays_on=[], piece=None, last_time=None)),
        # Version 9 added only a kind of factor, so earlier files lack nothing.
        (9, _adding("")),
        (10, _adding("short", columns=None, costs=None)),
        (10, _complete_questions),
        (11, _adding("", plan_errors=None)),
        (11, _adding("record", selection=[])),
        (12, _ADD_CENSORED),
        (13, _adding("caution", deference=0.0)),
    ],
    renamed={"propensity": (6, "practice"), "disclosures": (6, "exposure")},
    checksum_since=8,
)
SIMULATOR = Format(
    "offline-ggq simulator",
    SimulatorFile,
    steps=[(2, _group_noise_by_mean), (3, _ADD_CENSORED)],
    checksum_since=1,
)
STUDY = Format("offline-ggq study", StudyFile)
MINARI = Format("offline-ggq dataset", MinariMetadata, [(3, _add_treatments), (4, _ADD_CENSORED)])
