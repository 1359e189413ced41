"""From each version of a format to the next. A migration changes the document in place.

Each gives a file what it must have from that version on, with the value that keeps its answers as
they were. Those values are written out here, so that no later default can move them.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import numpy as np

Migration = Callable[[dict[str, Any]], None]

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


def _add(document: dict[str, Any], path: str, **keys: Any) -> None:
    for part in _objects_at(document, path):
        part |= {key: deepcopy(value) for key, value in keys.items() if key not in part}


def _kind_of(record: dict[str, Any]) -> str:
    description = str(record.get("features"))
    return next((x for start, x in _KINDS.items() if description.startswith(start)), "custom")


def _add_reading_options(document: dict[str, Any]) -> None:
    _add(document, "schema", reading=None)
    _add(document, "record", reward_spread=None, notes=[])
    _add(document, "support", forced=False)


def _add_caution(document: dict[str, Any]) -> None:
    # With no test of the whole log, the fallback rests on the tests in each state.
    _add(document, "", any_gain=0)
    _add(document, "schema.reading", last_row="survived", probability_of=None)
    _add(document, "support", kind="few")
    _add(document, "record", exposure=[])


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


def _add_shares(document: dict[str, Any]) -> None:
    _add(document, "practice", shares=[0] * len(document["schema"]["actions"]))


def add_treatment_columns(document: dict[str, Any]) -> None:
    """For a schema from before there were several treatments, orders, stages or layouts."""
    _add(document, "schema", action_columns=[], orders={}, layout=None)
    _add(document, "schema", stage_column=0, stage_actions=[])


def _add_clusters(document: dict[str, Any]) -> None:
    options = dict.fromkeys(["where", "stop", "weight", "mean_weight", "cluster"])
    _add(document, "schema.reading", **options, infeasible="error", action_bins={}, complete=False)
    _add(document, "", units=document["record"]["patients"])


def _add_resolution(document: dict[str, Any]) -> None:
    _add(document, "", freedom=None, moves=[])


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


def _add_cautions(document: dict[str, Any]) -> None:
    _add(document, "record", cautions={})


def _add_rates(document: dict[str, Any]) -> None:
    _add(document, "schema.reading", duplicates="error", stays_on=[], piece=None, last_time=None)


def _add_limits(document: dict[str, Any]) -> None:
    _add(document, "short", columns=None, costs=None)
    for short in _objects_at(document, "short"):
        for question, _ in (step for path, _ in short["groups"] for step in path):
            # No question had the logged values, and the earliest had no members.
            question += [[]] * (1 + (len(question) == 3))


# Errors call these keys what the file does. Each has the version that renamed it, and its old name.
MODEL_RENAMED = {"propensity": (6, "practice"), "disclosures": (6, "exposure")}
# Each with the version that it leads to. Version 9 added only a kind of factor.
MODEL_MIGRATIONS: list[tuple[int, Migration]] = [
    (2, _add_reading_options),
    (3, _add_caution),
    (3, _recover_settings),
    (3, _add_shares),
    (4, add_treatment_columns),
    (4, _add_clusters),
    (5, _add_resolution),
    (6, _name_the_kind),
    (7, _add_cautions),
    (8, _add_rates),
    (10, _add_limits),
]
