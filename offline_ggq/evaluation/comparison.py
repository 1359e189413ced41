"""Curves under some strategies, by either method, with the checks that go with them.

The estimators, and their sources, are in `inference.strategy_curves`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, Seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.data.follow_up import UNKNOWN, FollowUp
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics import assumptions
from offline_ggq.diagnostics import simulator as check
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.steps import Steps
from offline_ggq.features.bases import Features
from offline_ggq.inference.cross_fit import Folds, unsettled
from offline_ggq.inference.curves import Curves, Observed, Outcomes
from offline_ggq.inference.strategy_curves import LOOKING_AHEAD, CurveScore, GFormula, Question
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Conditioning, Pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.nuisance.models import NuisanceOptions
from offline_ggq.policies.adapter import Rule, RulePolicy, strategy_of
from offline_ggq.policies.fits import as_policy, plan_for, relearned
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.tables.columns import position_of

PRACTICE = "practice"
# Time and memory grow with the horizon.
_MOST_STEPS = 1_000
_LABEL_TYPES = (str, int, float, tuple)

# A larger share of an action's time that is spent on other actions gets a caution.
_MOST_SWITCHED = 0.05
_SWITCHED = (
    "Treatment changes within steps, so that up to {:.0%} of an action's time is spent on others. "
    "That pulls the strategies' curves together. Read the table with a shorter interval."
)
_MISMATCH = (
    "Practice's curve does not match the patients: {}. The models miss something, or the rows that "
    "they can use do not stand for the others, so the other curves are in doubt too."
)


class Judged(NamedTuple):
    """One policy for all folds, or one for each. Practice has none.

    `reason` says why they have no support, and `doubt` why they may flatter themselves.
    """

    policies: list[Any]
    reason: str = ""
    doubt: str = ""


class Simulation(NamedTuple):
    """The g-formula's settings."""

    given: Given
    resamples: int
    seed: Seed


class Comparison:
    """The curves of the risks and of some state `columns`, with that `assignment` to folds.

    They come from the orthogonal score, unless a `simulation` is given.

    Attributes:
        curves: By the name of each strategy, and then of practice.
        cautions: By the name of the check.
    """

    def __init__(
        self,
        follow_up: FollowUp,
        strategies: Mapping[str, Judged],
        columns: list[str],
        horizon: int,
        assignment: Ints,
        nuisance: NuisanceOptions,
        seed: Seed,
        simulation: Simulation | None = None,
    ) -> None:
        steps, plain = Steps(follow_up.with_clock()), follow_up.data
        given, _, learning_seed = simulation or (Given(), 0, seed)
        self._learning = learning = Learning(steps, given, seed=learning_seed)
        # The step is no part of a state's support: whoever was followed for it speaks for it.
        features = Features(BlockBasis([]), "", propensity=learning.support.propensity)
        support = DeferredSupport(plain.decisions(), features)
        split = Folds(steps.data.decisions(), assignment, support, nuisance, seed, Workers(1))
        self.observed = Observed(outcomes := Outcomes(steps.follow_up, columns), horizon)
        question = Question(learning, outcomes, horizon, split)
        estimator = GFormula(question, simulation.resamples) if simulation else CurveScore(question)
        self.curves: dict[str, Curves] = {}
        for name, strategy in {**strategies, PRACTICE: Judged([])}.items():
            rules = [strategy_of(x, plain.schema, seed) for x in strategy.policies]
            self.curves[name] = curves = estimator.curves(rules if rules else [None])
            curves.reasons[curves.reasons == ""] = strategy.reason
        self.notes = learning.notes + ([] if simulation else split.notes) + self._past_follow_up()
        self.cautions = self._assumptions(question) | self._against_the_table(simulation, seed)
        if strategies and follow_up.switched > _MOST_SWITCHED:
            self.cautions["grid"] = _SWITCHED.format(follow_up.switched)

    def table(self, level: float) -> pd.DataFrame:
        """A row for each strategy, outcome and step."""
        tables = [x.table(level, strategy=name) for name, x in self.curves.items()]
        return pd.concat(tables, ignore_index=True)

    def stops(self) -> dict[str, str]:
        """For each strategy that lacks support while anyone was followed, the first reason."""
        is_followed = self.observed.at_risk.T > 0
        first = {k: [*filter(None, x.reasons.T[is_followed])] for k, x in self.curves.items()}
        return {name: reasons[0] for name, reasons in first.items() if reasons}

    def _past_follow_up(self) -> list[str]:
        """Takes the support from the steps that show nobody, unless everyone has ended by then."""
        is_empty, practice = self.observed.at_risk == 0, self.curves[PRACTICE]
        for curves in self.curves.values():
            means = curves.reasons[curves.risks :]
            means[is_empty[curves.risks :] & (means == "")] = "nobody was measured then"
        if not (steps := np.flatnonzero((is_empty & (practice.reasons != "")).any(axis=0))).size:
            return []
        return [
            f"No patient was followed for over {steps[0]} steps in every outcome. Later estimates "
            "assume that the same dynamics go on, and have no interval."
        ]

    def _assumptions(self, question: Question) -> dict[str, str]:
        """The checks of a fit, on the risk and on each next value. The curves allow for time."""
        steps, decisions = self._learning.steps, self._learning.steps.data.decisions()
        series = [*([_risk_residuals(self._learning)] if steps.kinds else []), *question.series]
        checks = [assumptions.cautions_for(decisions, x, LOOKING_AHEAD) for x in series]
        if steps.dropout is not None:
            dropout = assumptions.dropout_check(steps.data.weighed_by(steps.dropout))
            checks.append({"dropout": dropout.caution})
        cautions, advice = assumptions.one_for_each_cause(*checks), f" {assumptions.PATHS_ADVICE}"
        return {k: x.removesuffix(advice) for k, x in cautions.items() if x and k != "time"}

    def _against_the_table(self, simulation: Simulation | None, seed: Seed) -> dict[str, str]:
        """Practice's curves beside the observed ones, and a simulator's held-out errors."""
        steps = self._learning.steps
        objections, notes = self.observed.against_curves(self.curves[PRACTICE])
        self.notes += notes
        verdict = _MISMATCH.format("; ".join(objections)) if objections else ""
        if simulation and simulation.resamples and not check.shortage_of(steps):
            trials = check.cross_fitted(self._learning, seed, rewards=False)
            held_out = check.HeldOut(steps, trials, seed)
            parts = held_out.parts(rewards=False)
            self.notes += [f"The simulator's parts were tested. {x}" for x in held_out.notes]
            verdict = check.verdict_of(objections, parts) if parts["off"].any() else verdict
        elif simulation:
            without_intervals = "" if simulation.resamples else ", and there are no intervals"
            self.notes.append(f"The simulator's parts were not checked{without_intervals}.")
        return {"observed": verdict} if verdict else {}


def _risk_residuals(learning: Learning) -> Floats:
    """Those of Bellman's equation for the risk of an end within a few steps."""
    steps, ending = learning.steps, learning.ending()
    later = Pairs(steps.data.visits.states[steps.rows + steps.followed], steps.pairs.actions)
    now, then = (1 - ending.probabilities(Conditioning.of(x))[-1] for x in (steps.pairs, later))
    surprises = (steps.endings >= 0) - now * steps.follow_up.exposures[steps.rows]
    # A change in the hazard counts for as many whole steps as the checks' discount looks ahead.
    change = int(1 / (1 - LOOKING_AHEAD)) * (then - now)
    return np.where(steps.endings == UNKNOWN, np.nan, surprises + change)


def named(strategies: Any, schema: Schema) -> dict[str, Any]:
    """The policies by name. Constant actions and written rules are checked at once."""
    if not isinstance(strategies, Mapping):
        is_one = isinstance(strategies, str) or not isinstance(strategies, Iterable)
        items = [strategies] if is_one else [*strategies]
        strategies = {_name_of(x, number): x for number, x in enumerate(items, 1)}
    policies = {str(name): _policy(x, schema) for name, x in strategies.items()}
    if PRACTICE in policies or len(policies) < len(strategies):
        raise InputError(f"each strategy needs a name of its own, and {PRACTICE!r} is always added")
    return policies


def _name_of(strategy: Any, number: int) -> str:
    if isinstance(strategy, Rule):
        return strategy.text
    return str(strategy) if isinstance(strategy, _LABEL_TYPES) else f"strategy {number}"


def _policy(strategy: Any, schema: Schema) -> Any:
    is_text = isinstance(strategy, str) and position_of(strategy, schema.actions) < 0
    policy = as_policy(Rule(strategy) if is_text and " else" in strategy else strategy)
    if isinstance(policy, Rule):
        RulePolicy(policy, schema)
    elif isinstance(policy, _LABEL_TYPES):
        schema.action_position(policy)
    return policy


def judged(
    policy: Any, log: Trajectories, parts: Iterable[Trajectories], relearn: bool | None, seed: Seed
) -> Judged:
    """If patients of the `log` gave the policy, it is learned from each of the `parts`."""
    is_both = hasattr(policy, "fit") and hasattr(policy, "predict")
    plan = plan_for(policy, log, relearn if is_both or isinstance(policy, FittedModel) else None)
    # Every strategy is judged on the same patients, so none can be left out for one.
    if not (plan.relearns or plan.notes):
        return Judged([policy], doubt=plan.doubt)
    parts = counted(parts, "Learning the rule again")
    rules = [relearned(policy, plan_for(policy, x, True).data, seed) for x in parts]
    return Judged(rules, unsettled(rules))


def checked_horizon(horizon: object) -> int:
    """The number of steps, if it is within reach."""
    if (steps := checked_count("horizon", horizon)) > _MOST_STEPS:
        raise InputError(f"horizon must be at most {_MOST_STEPS:,} steps; got {steps:,}")
    return steps


def outcome_columns(outcomes: Sequence[str], schema: Schema) -> list[str]:
    """The risk is always given, so naming it asks for nothing more."""
    names = [outcomes] if isinstance(outcomes, str) else outcomes
    asked = [name for name in names if name != "risk" or name in schema.state_names]
    return [schema.state_names[schema.state_position(name)] for name in asked]
