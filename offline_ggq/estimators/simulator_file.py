"""Simulator files: versioned JSON that holds data only, as docs/model-files.md describes."""

from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.version import __version__
from offline_ggq.data.schema import Schema
from offline_ggq.estimators.documents import CHANGED, SIMULATOR, is_intact
from offline_ggq.estimators.model_parts import (
    basis_document,
    basis_from,
    shaped,
    support_document,
    support_from,
)
from offline_ggq.estimators.sound_features import check_basis
from offline_ggq.model import distributions as forms
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.predictors import Certainty, Estimated, Linear, Predictor, widened
from offline_ggq.model.ramps import Ramps
from offline_ggq.model.simulator import (
    Dynamics,
    FittedSimulator,
    Population,
    practice_probabilities,
)

FORMAT, VERSION = SIMULATOR

_KINDS: dict[str, Any] = {
    "exact": forms.Exact,
    "categorical": forms.Categorical,
    "moves": forms.Moves,
    "numeric": forms.Numeric,
    "hurdle": forms.Hurdle,
    "predictor": Predictor,
    "ramps": Ramps,
}
_NO_CODE = (
    "a simulator file holds only data, so it cannot hold your estimator: pickle the simulator, or "
    "give that part a formula"
)


def document_of(simulator: FittedSimulator) -> dict[str, Any]:
    world, given = simulator, simulator.given
    for own in given.values():
        if not all(
            isinstance(x, str | None) for x in (own.values() if isinstance(own, dict) else [own])
        ):
            raise InputError(_NO_CODE)
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "schema": asdict(world.schema),
        "given": given,
        **{
            x: getattr(simulator, x)
            for x in ("patients", "longest", "parts", "notes", "disclosures")
        },
        "ranges": world.ranges.tolist(),
        "lacking": world.unsupported_share,
        "kinds": world.dynamics.kinds,
        **{
            x: _encoded(getattr(world.dynamics, x.replace("prizes", "terminal_rewards")))
            for x in ("ending", "chain", "reward", "prizes")
        },
        **{x: _encoded(getattr(world.population, x)) for x in ("start", "practice")},
        **support_document(world.support),
    }


def simulator_from(document: dict[str, Any]) -> FittedSimulator:
    """Raises whatever error any damage causes."""
    if not is_intact(document):
        raise ValueError(CHANGED)
    schema = Schema.from_document(document["schema"])
    wide = widened(schema)
    parts = [_decoded(document[x], wide) for x in ("ending", "chain", "reward", "prizes")]
    dynamics = Dynamics(schema, [*map(str, document["kinds"])], *parts)
    population = Population(schema, *(_decoded(document[x], wide) for x in ("start", "practice")))
    support = support_from(document, schema)
    if support.propensity is not None:
        check_basis(support.propensity.basis, schema)
    ranges = shaped("ranges", document["ranges"], len(schema.state_names), 2)
    world = FittedSimulator(
        dynamics,
        population,
        support,
        ranges,
        float(document["lacking"]),
        given=dict(document["given"]),
        patients=checked_count("patients", document["patients"]),
        longest=checked_count("longest", document["longest"]),
        parts=dict(document["parts"]),
        notes=[*map(str, document["notes"])],
        disclosures=[*map(str, document["disclosures"])],
    )
    _try_out(world)
    return world


def _encoded(part: Any) -> Any:
    if isinstance(part, Estimated):
        raise InputError(_NO_CODE)
    if isinstance(part, Linear):
        numbers = {"coefficients": part.coefficients.tolist(), "otherwise": part.otherwise}
        return {"kind": "formula", "basis": basis_document(part.basis), **numbers}
    if is_dataclass(part):
        kind = next(name for name, own in _KINDS.items() if isinstance(part, own))
        return {"kind": kind} | {
            x.name.replace("probability", "chance"): _encoded(getattr(part, x.name))
            for x in fields(part)
        }
    return [*map(_encoded, part)] if isinstance(part, list | tuple) else part


def _decoded(part: Any, wide: Schema) -> Any:
    if not isinstance(part, dict):
        return [_decoded(x, wide) for x in part] if isinstance(part, list) else part
    if part["kind"] == "formula":
        check_basis(basis := basis_from(part["basis"], wide, None), wide)
        assert isinstance(basis, BlockBasis)
        coefficients = shaped("coefficients", part["coefficients"], len(basis.names))
        return Linear(basis, coefficients, float(part["otherwise"]))
    own = {
        name.replace("chance", "probability"): _decoded(x, wide)
        for name, x in part.items()
        if name != "kind"
    }
    if part["kind"] == "predictor":
        own["certainties"] = [Certainty(*x) for x in own["certainties"]]
    return _KINDS[part["kind"]](**own)


def _try_out(world: FittedSimulator) -> None:
    """Damage should show on loading, and not in use."""
    rng, dynamics = np.random.default_rng(0), world.dynamics
    states = world.population.enrolled(rng, 50)
    pairs = Pairs(states, practice_probabilities(world.population.practice, states).argmax(axis=1))
    world.support.objections(pairs)
    rewards, _, ahead = dynamics.expected(pairs, dynamics.stratified(rng, len(pairs), 2))
    if not all(np.isfinite(x).all() for x in (states.values, ahead.values, rewards)):
        raise ValueError("a part gives no number")
