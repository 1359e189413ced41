"""What earlier model formats did not store, recovered once from what they did."""

from dataclasses import replace
from typing import Any

from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.qlearning.record import Record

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


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """A document with the keys of today's format, and without claims that were never tested."""
    if document["version"] < 10 and (short := document.get("short")):
        short |= {"columns": None, "costs": None}
        for path, _ in short["groups"]:
            for question, _ in path:
                # No question had the logged values, and the earliest had no members.
                question += [[]] * (1 + (len(question) == 3))
    if document["version"] > 5:
        return document
    record = document["record"]
    text = record["features"]
    record["kind"] = next((x for start, x in _KINDS.items() if text.startswith(start)), "custom")
    record["disclosures"] = record.pop("exposure") if document["version"] > 2 else []
    document["propensity"] = document.pop("practice", None)
    if record["kind"] == "smooth":
        record["features"] = (
            text.replace("depends clearly on", "has terms in")
            .replace("depend clearly on", "have terms in")
            .replace("; and weakly on", "; and weak ones in")
        )
    if record["kind"] == "trees":
        document["objective"], record["notes"] = None, [*record["notes"], _UNMEASURED]
    return document


def upgraded_record(record: Record, model: QFunction, covariance: str | None) -> Record:
    """For formats 1 and 2. `covariance` is GGQ's method, or None for value iteration."""
    is_grid = record.kind == "tabular"
    settings: dict[str, Any] = {"cautious": False}
    if covariance is None:
        settings |= _grid_of(model)
    else:
        automatic = record.features.startswith("automatic.")
        settings |= {
            "features": "auto" if automatic else _grid_of(model) if is_grid else None,
            "solver": "stochastic" if record.solver.startswith("stochastic") else "exact",
            "covariance": covariance,
            "seed": None,
        }
    visits = model.span.scale.round(6) ** 2
    thin = int(((visits > 0) & (visits < LEAST_PATIENTS - 0.5)).sum()) * is_grid
    shown = [f"at least {thin:,} cells of fewer than {LEAST_PATIENTS} patients"] * (thin > 0)
    return replace(record, settings=settings, disclosures=shown)


def _grid_of(model: QFunction) -> dict[str, Any]:
    """A grid's first block is gated by its keys and then the action."""
    assert isinstance(model.basis, BlockBasis)
    gate, names = model.basis.blocks[0].gate, model.schema.state_names
    if gate is None:
        raise ValueError("a grid has no cells")
    keys = gate.expressions[:-1]
    return {
        "bins": {names[key[2][1]]: key[1] for key in keys if key[0] == "bin"},
        "columns": [names[key[2][1] if key[0] == "bin" else key[1]] for key in keys],
    }
