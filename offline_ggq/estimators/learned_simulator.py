"""The object behind a simulator: its models, and the facts of them that outlive the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics import distributions as forms
from offline_ggq.dynamics.environment import World
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.model import Dynamics
from offline_ggq.dynamics.predictors import Estimated, Linear, Predictor
from offline_ggq.dynamics.scene import widened
from offline_ggq.dynamics.steps import Steps
from offline_ggq.model import expressions as ex
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.report.privacy import simulator_disclosures

# An observation space needs finite bounds, also for a clock or a sum.
_UNBOUNDED = 1e30
# Practice's own lack of support is measured on about this many choices.
_GLIMPSE = 4_000


@dataclass(eq=False)
class LearnedSimulator:
    """`longest` is the most steps that a patient was followed for. A loaded one has no `learning`.

    Attributes:
        parts: Each part's model, in words.
        source: The log that it was learned from.
    """

    world: World
    given: Given
    patients: int
    longest: int
    parts: dict[str, str]
    notes: list[str]
    disclosures: list[str]
    learning: Learning | None = None
    source: Trajectories | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"learning": None, "source": None}


def learned(learning: Learning, source: Trajectories) -> LearnedSimulator:
    steps, dynamics, population = learning.steps, learning.dynamics(), learning.population
    support, choices = support_of(steps), steps.pairs[steps.pairs.states.has_choice]
    objections = support.objections(choices[:: 1 + len(choices) // _GLIMPSE])
    lacking = np.count_nonzero(objections != "") / max(len(objections), 1)
    world = World(dynamics, population, support, _ranges(learning, dynamics), float(lacking))
    parts = _parts(learning, dynamics) | {
        "practice": _described(population.practice, dynamics.schema)
    }
    return LearnedSimulator(
        world=world,
        given=learning.given,
        patients=len(steps.firsts),
        longest=int(np.bincount(steps.patients).max()),
        parts=parts,
        notes=learning.notes,
        disclosures=simulator_disclosures(learning),
        learning=learning,
        source=source,
    )


def support_of(steps: Steps) -> DeferredSupport:
    """Every decision counts, since a last one still shows how the step ended."""
    return DeferredSupport(steps.data.decisions())


def _ranges(learning: Learning, dynamics: Dynamics) -> Floats:
    schema, values = dynamics.schema, learning.steps.data.visits.states.values
    seen = schema.to_observations(values[~np.isnan(values).any(axis=1)])
    ranges = np.column_stack([seen.min(axis=0), seen.max(axis=0)])
    ranges[:, 1] += np.ptp(ranges, axis=1) == 0
    for place, own in [*dynamics.chain, *learning.population.start]:
        is_fixed = isinstance(own, forms.Exact) and own.expression == ex.state(place)
        is_free = isinstance(own, forms.Exact) or (isinstance(own, forms.Numeric) and not own.ends)
        is_number = place < len(ranges) and schema.state_names[place] not in schema.levels
        if is_number and is_free and not is_fixed:
            ranges[place] = -_UNBOUNDED, _UNBOUNDED
    return ranges


def _parts(learning: Learning, dynamics: Dynamics) -> dict[str, str]:
    schema, ending = dynamics.schema, dynamics.ending
    parts = {
        f"ending {dynamics.kinds[int(kind)]!r}": f"a chance, {_source([own], schema)}"
        for kind, own in zip(ending.values, ending.predictors, strict=False)
    }
    names = [*map(repr, schema.state_names), *(f"feasibility of {x!r}" for x in schema.actions)]
    for place, own in dynamics.chain:
        if place < len(schema.state_names) and schema.state_names[place] in learning.identities:
            parts[names[place]] = learning.identities[schema.state_names[place]]
        elif not isinstance(own, forms.Exact):
            parts[names[place]] = _described(own, schema)
    return parts | {"reward": _described(dynamics.reward, schema)}


def _described(own: forms.Distribution, schema: Schema) -> str:
    match own:
        case forms.Categorical(values, predictors):
            return f"one of {len(values)} values, {_source([*predictors], schema)}"
        case forms.Moves(levels, _, moves):
            return (
                f"moves on a scale of {len(levels)} levels, {_source([*moves.predictors], schema)}"
            )
        case forms.Numeric():
            kind = "a skewed number" if own.logged else "a number"
            return (
                kind
                + f" in steps of {own.spacing:g}" * bool(own.spacing)
                + f", {_source([own.mean], schema)}"
            )
        case forms.Hurdle(at, chance, rest):
            value = f"{at[1]:g}" if at[0] == "number" else "unchanged"
            otherwise = _described(rest, schema)
            return f"{value} with a chance, {_source([chance], schema)}; or else {otherwise}"
    return "exact"


def _source(predictors: list[Predictor], schema: Schema) -> str:
    for function in (x.function for x in predictors):
        if isinstance(function, Estimated):
            return f"from your {type(function.estimator).__name__}"
        if isinstance(function, Linear):
            return "from your formula"
    wide = widened(schema).state_names
    read = [
        x
        for own in predictors
        for x in (*own.function.expressions, *(y.expression for y in own.certainties))
    ]
    leaves = [leaf for x in read for leaf in ex.leaves(x)]
    names = [schema.action_name] * (ex.ACTION in leaves)
    columns, width = {leaf[1] for leaf in leaves if leaf[0] == "state"}, len(schema.state_names)
    if columns >= {*range(width)}:
        names, columns = [*names, "the state"], columns - {*range(width)}
    names += [wide[j] for j in sorted(columns)]
    names += ["the feasible set"] * any(leaf[0] == "allowed" for leaf in leaves)
    return f"given {', '.join(names)}" if names else "the same for all"
