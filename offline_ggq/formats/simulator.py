"""The declaration of a simulator's file."""

from dataclasses import fields
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from offline_ggq.data.follow_up import SURVIVED
from offline_ggq.data.schema import Schema, States
from offline_ggq.formats import keys
from offline_ggq.formats.declaration import FAULTS, Array, Part, Scope, demand
from offline_ggq.formats.parts import Coefficients, FittedFile, StoredBasis, StoredExpression
from offline_ggq.model import distributions
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.simulator import Chain, Dynamics, FittedSimulator, Population
from offline_ggq.model.support import Support

# So many patients take a trial step, so that damage shows on loading and not in use.
_TRIAL_PATIENTS = 50

_FORMS = "exact", "categorical", "moves", "numeric", "hurdle"
_Distribution = Annotated[dict[str, Any], keys.of_kind(*_FORMS)]
_ForEachKind = Annotated[list[_Distribution], keys.one_for_each("kinds")]
_Categorical = Annotated[dict[str, Any], keys.of_kind("categorical")]
_Predictor = Annotated[dict[str, Any], keys.of_kind("predictor")]
_Binary = Annotated[_Predictor, keys.require(lambda x, _: x.binary, ".binary must be true here")]
_Certainty = keys.Listed[tuple[StoredExpression, float, bool, float]]


class _Formula(Part, builds=distributions.Linear, kind="formula"):
    basis: StoredBasis
    coefficients: Coefficients
    otherwise: float


class _StoredPredictor(Part, builds=distributions.Predictor, kind="predictor"):
    function: Annotated[dict[str, Any], keys.of_kind("ramps", "formula")]
    binary: bool
    certainties: list[Annotated[_Certainty, keys.named_by(distributions.Certainty)]]

    def check(self: Any, scope: Scope) -> None:
        are_possible = not self.binary or all(0 <= x.outcome <= 1 for x in self.certainties)
        demand(are_possible, ".certainties has an outcome that is no probability")


class _Exact(Part, builds=distributions.Exact, kind="exact"):
    expression: StoredExpression


class _StoredCategorical(Part, builds=distributions.Categorical, kind="categorical"):
    values: Annotated[keys.NonEmpty[float], keys.DISTINCT]
    predictors: list[_Binary]

    def check(self, scope: Scope) -> None:
        has_all = len(self.predictors) == len(self.values) - 1
        demand(has_all, ".predictors must have one for each of the values but the last")


class _Moves(Part, builds=distributions.Moves, kind="moves"):
    levels: Annotated[keys.NonEmpty[float], keys.DISTINCT]
    place: StoredExpression
    moves: _Categorical


class _Numeric(Part, builds=distributions.Numeric, kind="numeric"):
    mean: _Predictor
    scale: _Predictor | None
    cuts: Annotated[list[float], keys.IN_ORDER]
    noise: list[keys.NonEmpty[float]]
    logged: bool
    ends: Annotated[list[float], keys.IN_ORDER]
    spacing: NonNegativeFloat
    by_scale: bool

    def check(self, scope: Scope) -> None:
        is_table = len(self.noise) == len(self.cuts) + 1 and len({*map(len, self.noise)}) == 1
        demand(is_table, ".noise must have equal rows, one more than there are cuts")
        demand(self.scale or not self.by_scale, ".by_scale needs a scale")
        demand(len(self.ends) == 2 or not (self.ends or self.spacing), ".ends must be two numbers")


class _Hurdle(Part, builds=distributions.Hurdle, kind="hurdle"):
    at: StoredExpression
    probability: _Binary = Field(alias="chance")
    rest: _Distribution


def _is_whole(chain: Chain, scope: Scope) -> bool:
    return sorted(x for x, _ in chain) == [*range(scope.size("columns") + scope.size("actions"))]


_WHOLE = keys.require(_is_whole, "it must draw each column, and each action's feasibility, once")
_Chain = Annotated[list[keys.Listed[tuple[int, _Distribution]]], _WHOLE]


class _Given(Part):
    state: dict[str, str | None]
    reward: str | None
    ending: str | dict[str, str | None] | None
    feasible: str | None
    practice: str | None


class SimulatorFile(FittedFile):
    """A simulator whose parts are all automatic or formulas."""

    given: _Given
    patients: PositiveInt
    longest: PositiveInt
    parts: dict[str, str]
    notes: list[str]
    disclosures: list[str]
    ranges: Annotated[list[Annotated[list[float], keys.IN_ORDER]], Array("list", "columns", 2)]
    unsupported_share: keys.Probability = Field(alias="lacking")
    kinds: list[str]
    ending: _Categorical
    chain: _Chain
    reward: _Distribution
    terminal_rewards: _ForEachKind = Field(alias="prizes")
    start: _Chain
    practice: _Categorical

    def check(self: Any, scope: Scope) -> None:
        """The values of the ending are positions among the kinds, and practice's are actions."""
        *ends, last = self.ending.values
        are_kinds = last == SURVIVED and {*ends} <= {*range(len(self.kinds))}
        demand(are_kinds, f"ending.values must be among the kinds, and then {SURVIVED}")
        are_actions = sorted(self.practice.values) == [*range(scope.size("actions"))]
        demand(are_actions, "practice.values must have each action")

    def build(self: Any, scope: Scope) -> FittedSimulator:
        """The simulator, once it has taken a trial step."""
        schema, rewards = self.schema_, (self.reward, self.terminal_rewards)
        values = vars(self) | {
            "dynamics": Dynamics(schema, self.kinds, self.ending, self.chain, *rewards),
            "population": Population(schema, self.start, self.practice),
            "support": Support(self.support, self.propensity),
        }
        simulator = FittedSimulator(*(values[x.name] for x in fields(FittedSimulator)))
        _try_out(simulator)
        return simulator

    @classmethod
    def values_of(cls, thing: FittedSimulator) -> dict[str, Any]:
        """The fields of the simulator, of its dynamics and of its population, side by side."""
        return super().values_of(thing) | vars(thing.dynamics) | vars(thing.population)


def _try_out(simulator: FittedSimulator) -> None:
    rng, dynamics, key = np.random.default_rng(0), simulator.dynamics, "start"
    try:
        with np.errstate(all="ignore"):
            states = simulator.population.enrolled(rng, _TRIAL_PATIENTS)
            _check_states(states, simulator.schema)
            key, actions = "chain", simulator.action_probabilities(states).argmax(axis=1)
            uniforms = rng.random((dynamics.uniforms, len(states)))
            _, ahead, rewards = dynamics.step(Pairs(states, actions), uniforms)
            _check_states(ahead, simulator.schema)
    except (*FAULTS, ValueError) as error:
        raise ValueError(f"{key}: a trial step fails, as {error}") from error
    demand(np.isfinite(rewards).all(), "reward or prizes gives no number")


def _check_states(states: States, schema: Schema) -> None:
    demand(np.isfinite(states.values).all(), "a part gives no number")
    for name, labels in schema.levels.items():
        codes = states.values[:, schema.state_position(name)]
        demand(np.isin(codes, range(len(labels))).all(), f"{name!r} gets a label that it lacks")
