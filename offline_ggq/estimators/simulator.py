"""Learns a simulator from logged visits, and puts its parts into words."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from offline_ggq.base.arrays import Floats, Seed, checked_seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.settings import PAIRS_MEASURED
from offline_ggq.data.follow_up import follow_up_of
from offline_ggq.data.schema import Schema
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.diagnostics.fit_warnings import simulator_disclosures
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.steps import Steps
from offline_ggq.estimators.simulator_result import SimulatorResult
from offline_ggq.model import distributions
from offline_ggq.model import expressions as ex
from offline_ggq.model.simulator import Dynamics, FittedSimulator
from offline_ggq.nuisance.models import checked_model

# An observation space needs finite bounds, also for a clock or a sum.
_UNBOUNDED = 1e30


@dataclass(eq=False, repr=False)
class Simulator(BaseEstimator):  # type: ignore[misc]
    """Learns how patients change from one visit to the next: the parametric g-formula.

    A step has *parts*: each kind of ending, each state column, the feasible set and the reward.
    Practice, which chooses the actions, is one more. Each part gets a model of its own.

    Every argument but the seed takes `"auto"`, a formula, or a scikit-learn estimator. A formula
    has only a right-hand side. It names state columns, the action, and `next(column)` for a
    column's value after the step. A part with few values needs a classifier, and any other a
    regressor.

    Args:
        state: The models of the next state, by the name of the column. The others are automatic.
        ending: The model of an end, or a dict with one for each kind of end.
        reward: The model of a survivor's reward.
        feasible: The model of whether an action is feasible at the next visit.
        practice: The model of practice's choice.
        seed: Seeds any of your estimators that has no seed. The automatic models draw nothing.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> simulator = ggq.Simulator(ending="a1c + nat").fit(data)
        >>> observation, info = simulator.env().reset(seed=0)
        >>> observation.shape
        (5,)
    """

    _: KW_ONLY
    state: Any = "auto"
    ending: Any = "auto"
    reward: Any = "auto"
    feasible: Any = "auto"
    practice: Any = "auto"
    seed: Seed = 0

    @one_blas_thread()
    def fit(self, data: Transitions) -> "SimulatorResult":
        """Learn the models.

        Args:
            data: The logged visits, from `read_visits` or `collect`.

        Returns:
            The simulator.

        Raises:
            InputError: If a model cannot be used, or if no visit shows what follows it.
        """
        given, steps = self._given(), Steps(follow_up_of(as_read(data)))
        learning = Learning(steps, given, seed=checked_seed(self.seed))
        result = SimulatorResult(_frozen(learning))
        result._learning = learning
        return result

    def _given(self) -> Given:
        state, ending = _checked("state", self.state, by_name=True), self.ending
        if not isinstance(state, Mapping | None):
            raise InputError("state must be 'auto', or a dict from state columns to their models")
        others = {x: _checked(x, getattr(self, x)) for x in ("reward", "feasible", "practice")}
        return Given(state or {}, ending=_checked("ending", ending, by_name=True), **others)


def _checked(name: str, given: Any, *, by_name: bool = False) -> Any:
    """A formula, a copy of an estimator, or None for an automatic model."""
    if by_name and isinstance(given, Mapping):
        return {key: _checked(f"{name}[{key!r}]", x) for key, x in given.items()}
    return given if isinstance(given, str) and given != "auto" else checked_model(name, given)


def _frozen(learning: Learning) -> FittedSimulator:
    steps, dynamics, population = learning.steps, learning.dynamics(), learning.population
    support, choices = learning.support, steps.pairs[steps.pairs.states.has_choice]
    objections = support.objections(choices[:: 1 + len(choices) // PAIRS_MEASURED])
    practice = _described(population.practice, dynamics.schema)
    return FittedSimulator(
        dynamics=dynamics,
        population=population,
        support=support,
        unsupported_share=float(np.count_nonzero(objections != "") / max(len(objections), 1)),
        ranges=_ranges(learning, dynamics),
        given=vars(learning.given),
        patients=len(steps.firsts),
        longest=int(np.bincount(steps.patients).max()),
        parts=_parts(learning, dynamics) | {"practice": practice},
        notes=learning.notes,
        disclosures=simulator_disclosures(learning),
    )


def _ranges(learning: Learning, dynamics: Dynamics) -> Floats:
    schema, values = dynamics.schema, learning.steps.data.visits.states.values
    seen = schema.to_observations(values[~np.isnan(values).any(axis=1)])
    ranges = np.column_stack([seen.min(axis=0), seen.max(axis=0)])
    ranges[:, 1] += np.ptp(ranges, axis=1) == 0
    for place, part in [*dynamics.chain, *learning.population.start]:
        is_derived = isinstance(part, distributions.Exact) and part.expression != ex.state(place)
        has_no_ends = isinstance(part, distributions.Numeric) and not part.ends
        is_number = place < len(ranges) and schema.state_names[place] not in schema.levels
        if is_number and (is_derived or has_no_ends):
            ranges[place] = -_UNBOUNDED, _UNBOUNDED
    return ranges


def _parts(learning: Learning, dynamics: Dynamics) -> dict[str, str]:
    schema, ending = dynamics.schema, dynamics.ending
    parts = {
        f"ending {dynamics.kinds[int(kind)]!r}": f"a chance, {_source([part], schema)}"
        for kind, part in zip(ending.values, ending.predictors, strict=False)
    }
    names = [*map(repr, schema.state_names), *(f"feasibility of {x!r}" for x in schema.actions)]
    for place, part in dynamics.chain:
        if place < len(schema.state_names) and schema.state_names[place] in learning.identities:
            parts[names[place]] = learning.identities[schema.state_names[place]]
        elif not isinstance(part, distributions.Exact):
            parts[names[place]] = _described(part, schema)
    return parts | {"reward": _described(dynamics.reward, schema)}


def _described(part: distributions.Distribution, schema: Schema) -> str:
    match part:
        case distributions.Categorical(values, predictors):
            return f"one of {len(values)} values, {_source(predictors, schema)}"
        case distributions.Moves(levels, _, moves):
            return f"moves on a scale of {len(levels)} levels, {_source(moves.predictors, schema)}"
        case distributions.Numeric():
            kind = "a skewed number" if part.logged else "a number"
            steps = f" in steps of {part.spacing:g}" if part.spacing else ""
            return f"{kind}{steps}, {_source([part.mean], schema)}"
        case distributions.Hurdle(at, event, rest):
            value = f"{at[1]:g}" if at[0] == "number" else "unchanged"
            otherwise = _described(rest, schema)
            return f"{value} with a chance, {_source([event], schema)}; or else {otherwise}"
    return "exact"


def _source(predictors: Sequence[distributions.Predictor], schema: Schema) -> str:
    for function in (x.function for x in predictors):
        if isinstance(function, distributions.Estimated):
            return f"from your {type(function.estimator).__name__}"
        if isinstance(function, distributions.Linear):
            return "from your formula"
    wide = ex.widened(schema).state_names
    leaves = [leaf for part in predictors for x in part.expressions for leaf in ex.leaves(x)]
    names = [schema.action_name] if ex.ACTION in leaves else []
    columns, width = {leaf[1] for leaf in leaves if leaf[0] == "state"}, len(schema.state_names)
    if columns >= {*range(width)}:
        names, columns = [*names, "the state"], columns - {*range(width)}
    names += [wide[j] for j in sorted(columns)]
    names += ["the feasible set"] if any(leaf[0] == "allowed" for leaf in leaves) else []
    return f"given {', '.join(names)}" if names else "the same for all"
