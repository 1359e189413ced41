"""A policy's value and its gain over logged practice, from the log alone, with any cautions."""

import math
import textwrap
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import (
    AssumptionWarning,
    DataWarning,
    FitWarning,
    InputError,
    checked_gamma,
    unknown,
)
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.base.settings import CAUTION_LEVEL, LEAST_PATIENTS
from offline_ggq.data.follow_up import MOST_STEPS, follow_up_of
from offline_ggq.data.schema import States
from offline_ggq.data.totals import Range
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.diagnostics.assumptions import cautions_for, dropout_notes, one_for_each_cause
from offline_ggq.diagnostics.check import p_text
from offline_ggq.diagnostics.residuals import beyond_rounding
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.inference.cross_fit import CrossFit, FoldPolicy
from offline_ggq.inference.curves import Outcomes
from offline_ggq.inference.influence import effective_size
from offline_ggq.inference.observed import Observed
from offline_ggq.inference.paths import FIXED_STARTS, PATHS, path_scores, reach_of
from offline_ggq.inference.score import METHODS, Contributions
from offline_ggq.inference.starts import STARTS
from offline_ggq.inference.working import Working, influence_of, working_of
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate
from offline_ggq.nuisance.clearing import p_value_of
from offline_ggq.nuisance.options import checked_nuisance
from offline_ggq.policies.fits import as_policy
from offline_ggq.qlearning.features import FeatureChoice
from offline_ggq.tables.opening import Table


class PolicyEvaluation(CrossFit):
    """Cross-fits any policy or learner that a user may pass.

    The arguments are those of `off_policy_value`. `options` go to `CrossFit`.
    """

    def __init__(
        self,
        data: Transitions,
        policy: Any,
        gamma: float,
        *,
        cross_fit: bool | None,
        seed: Seed,
        jobs: int = -1,
        **options: Any,
    ) -> None:
        gamma, policy = checked_gamma(gamma), as_policy(policy)
        self.plan = plan = relearning.plan(policy, usable(data, 0), cross_fit)

        def judged(part: Trajectories, states: States) -> FoldPolicy:
            if not plan.relearns:
                return FoldPolicy(chances_of(policy, part.schema, states, seed))
            rule = relearning.learn(policy, part, seed)
            suits = isinstance(rule, FittedModel) and rule.gamma == gamma
            features = rule.training.features if suits else None
            chances = chances_of(rule, part.schema, states, seed)
            return FoldPolicy(chances, rule, features, not relearning.unsettled([rule]))

        # Nothing is known of what an outside learner shares among its calls.
        workers, is_safe = Workers(jobs), isinstance(policy, FittedModel) or not plan.relearns
        options["workers"] = workers if is_safe else None
        super().__init__(plan.data, judged, gamma, relearns=plan.relearns, seed=seed, **options)
        self.notes[:0] = plan.notes


def value_cautions(crossed: CrossFit, scores: list[Contributions], method: str) -> dict[str, str]:
    """By the name of the check. `scores` are each fold's, of the policy by that method."""
    log, gamma = crossed.log, crossed.gamma
    residuals = beyond_rounding(crossed.split.held_out([x.residuals for x in scores]), log, gamma)
    reach = reach_of(crossed) if crossed.starts.owners is not None else None
    needs_markov = method != PATHS or reach is None or reach.needs_markov
    cautions = cautions_for(log, residuals, gamma, needs_markov=needs_markov)
    if gamma and method != PATHS and reach is not None and not reach.reason:
        cautions |= _disagreement(crossed, scores, path_scores(crossed), method)
    return one_for_each_cause(cautions, _against_the_table(crossed))


def _against_the_table(crossed: CrossFit) -> dict[str, str]:
    """A caution if practice's value is not what the table's own curve and rewards allow."""
    log, gamma, practice = crossed.plain, crossed.gamma, crossed.practice()
    if not (crossed.starts.kind == "first" and log.uncut is None and gamma and practice.supported):
        return {}
    if (elapsed := log.visits.elapsed) is not None and elapsed.sum() + len(elapsed) > MOST_STEPS:
        crossed.notes.append("The rows last too many steps to check the value against them.")
        return {}
    follow_up = follow_up_of(log)
    steps = np.flatnonzero(np.bincount(follow_up.steps.clip(min=0)) >= LEAST_PATIENTS)
    # A grid moves a reward within its step, and so changes its discount.
    slack = 1e-6 + (elapsed is not None) * (1 - gamma)
    observed = Observed(Outcomes(follow_up, []), int(np.sum(gamma**steps > 1e-3)) + 1)
    crossed.notes += [x for x in observed.beyond_follow_up(gamma) if x not in crossed.notes]
    caution = observed.against_value(practice, gamma, crossed.bounds, slack)
    return {"observed": caution} if caution else {}


def _disagreement(
    crossed: CrossFit, scores: list[Contributions], paths: list[Contributions], method: str
) -> dict[str, str]:
    """A caution if a method's scores clearly differ from whole paths', as in Hausman's test."""
    differences = [x._replace(value=y.value - x.value) for x, y in zip(paths, scores, strict=True)]
    excess = crossed.estimate(differences, Range(-math.inf, math.inf), crossed.reason)
    if not excess.se > 0 or (p_value := p_value_of(excess.estimate / excess.se)) >= CAUTION_LEVEL:
        return {}
    side = "high" if excess.estimate > 0 else "low"
    return {
        "paths": f"The {method} value is {abs(excess.estimate):.3g} {side}er than that from whole "
        f"paths ({p_text(p_value)}). Only the first needs a Markov state, so it is likely too "
        f"{side}. Report that of method='paths', which is {crossed.value(paths)}."
    }


@dataclass(frozen=True, eq=False)
class OffPolicyValue:
    """Discounted rewards under a policy and under logged practice.

    Attributes:
        policy: The value of the policy, by the chosen method.
        practice: The value of logged practice.
        gain: The first less the second.
        table: The same three by the doubly robust and the linear method, and by paths if that
            was chosen.
        method: The method that was chosen.
        start: The states over which the values are averaged.
        gamma: The discount for each step.
        level: The confidence level of the intervals.
        cross_fitted: Whether the rule was learned again for each fold of patients.
        patients: How many were used. From a very large cohort, that is a sample.
        notes: Any patients who were left out, and any limit that was reached.
        effective_sample_size: How many equally weighted transitions would say as much about the
            policy as the weighted ones do.
        working: What went into the policy's value, with the nuisance models' held-out loss.
        gain_influence: By patient, their influence on the gain.
        cautions: For each check of an assumption that failed, what that means for these numbers.
    """

    policy: Estimate
    practice: Estimate
    gain: Estimate
    table: pd.DataFrame
    method: str
    start: str
    gamma: float
    level: float
    cross_fitted: bool
    patients: int
    notes: tuple[str, ...] = ()
    effective_sample_size: float = math.nan
    working: Working | None = field(default=None, kw_only=True)
    gain_influence: pd.Series | None = field(default=None, kw_only=True)
    cautions: dict[str, str] = field(default_factory=dict, kw_only=True)

    @property
    def influence(self) -> pd.Series:
        """By patient, their influence on the policy's value."""
        return self._working.influence

    @property
    def propensities(self) -> pd.Series:
        """By patient and time, the chance that the logged action had."""
        return self._working.propensities

    @property
    def weights(self) -> pd.Series:
        """By patient and time, what the transition's residual was multiplied by."""
        return self._working.weights

    @property
    def _working(self) -> Working:
        if self.working is None:
            raise InputError("only a result of off_policy_value can show its working")
        return self.working

    def __repr__(self) -> str:
        how = "The policy was taken as given: it must not have been learned from these patients."
        if self.cross_fitted:
            how = "The rule was learned again for each fold, and scored on the patients left out."
        cautions = (textwrap.fill(f"Caution: {x}", 100) + "\n" for x in self.cautions.values())
        return (
            f"Value from {STARTS[self.start]}, discount {self.gamma:g}\n"
            f"({self.method}, {self.patients:,} patients, {100 * self.level:g}% intervals)\n"
            f"  policy           {self.policy}\n  logged practice  {self.practice}\n"
            f"  gain             {self.gain}\n{''.join(cautions)}"
            f"The effective sample size is {self.effective_sample_size:,.0f} transitions.\n{how}"
        ) + "".join(f"\n{note}" for note in self.notes)

    def _repr_html_(self) -> str:
        return fragment("evaluation/results.html", "with_cautions", self, STARTS[self.start])


@one_blas_thread()
def off_policy_value(
    data: Transitions,
    policy: Any,
    gamma: float,
    *,
    method: Literal["doubly robust", "linear", "paths"] = "doubly robust",
    start: Literal["first", "all"] | Table = None,
    features: FeatureChoice = "auto",
    cross_fit: bool | None = None,
    folds: int = 5,
    level: float = 0.95,
    seed: Seed = 0,
    propensity: Any = "auto",
    regressor: Any = "auto",
    min_propensity: float | None = None,
    jobs: int = -1,
) -> OffPolicyValue:
    """Estimate what a policy is worth, and how much more than the practice that was logged.

    Args:
        data: The logged visits.
        policy: A fitted rule; one action's label; a function from a DataFrame of states to labels,
            or to a DataFrame of chances by label; or any policy without a memory that `collect`
            takes. It may also be a learner, such as `GGQ(0.6)`: any object whose `fit(data)`
            returns one of those.
        gamma: The discount for each step.
        method: How the residuals of a fitted Q are weighted. `"paths"` weighs each patient's
            whole history. It needs no Markov state, and suits short trials and low discounts.
        start: Average over each patient's `"first"` visit, or over `"all"` visits. Or pass a
            table of states, which count as fixed. The default is the first visit, but all visits
            at discount 0 or with a few long records.
        features: Those of the policy's Q, as for `GGQ`. `"auto"` and `"smooth"` are the
            automatic regression, and `"trees"` is not offered.
        cross_fit: Whether to learn a fitted rule again for each fold. By default it is if most
            of these patients taught it, and if fewer did, those are left out. A loaded model knows
            only its exact table: with any other, say True if some patients are the same.
        folds: The number of groups that the patients are dealt into.
        level: The confidence level.
        seed: Seeds the deal, and the draws of a policy that takes `rng`.
        propensity: `"auto"`, or a scikit-learn classifier for practice's chance of each action.
            Chances that the table records come first.
        regressor: `"auto"`, or a scikit-learn regressor for the policy's Q, one for each action.
        min_propensity: Smaller chances are raised to this. By default estimated ones are raised
            to 0.005, and recorded ones are left as they are.
        jobs: The threads among which the folds are shared. By default each core has one.

    Returns:
        The two values and the gain, each with an interval or a reason why there is none. All
            lie within what the logged rewards can add up to.

    Raises:
        InputError: If the policy takes an infeasible action, or the patients are too few.

    Warns:
        AssumptionWarning: For each of the result's `cautions`.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> value = ggq.off_policy_value(data, "augment", gamma=0.6)
        >>> value.gain.lower < value.gain.estimate < value.gain.upper
        True
    """
    if method not in (*METHODS, PATHS):
        raise unknown("method", method, (*METHODS, PATHS))
    if method == PATHS and not (start is None or (isinstance(start, str) and start in STARTS)):
        raise InputError(FIXED_STARTS)
    nuisance = checked_nuisance(propensity, regressor, min_propensity)
    options: dict[str, Any] = {"start": start, "features": features, "folds": folds, "level": level}
    crossed = PolicyEvaluation(
        data, policy, gamma, cross_fit=cross_fit, seed=seed, jobs=jobs, nuisance=nuisance, **options
    )
    for text in nuisance.unused(crossed.log):
        warnings.warn(FitWarning(text), stacklevel=3)
    value = value_of(crossed, method)
    for caution in value.cautions.values():
        warnings.warn(AssumptionWarning(caution), stacklevel=3)
    return value


def value_of(crossed: PolicyEvaluation, method: str = METHODS[0]) -> OffPolicyValue:
    """The value, the gain and their cautions, from the folds' models."""
    scores = {METHODS[0]: crossed.own_scores}
    scores[METHODS[1]] = crossed.scores([x.chances for x in crossed.folds], METHODS[1])
    notes, reasons, rows = dropout_notes(crossed.log), dict.fromkeys(METHODS, ""), {}
    if method == PATHS:
        scores[PATHS], reach = path_scores(crossed), reach_of(crossed)
        reasons[PATHS], notes = reach.reason, notes + reach.notes()
        if crossed.gamma and not reach.reason:
            notes += _disagreement(crossed, scores[METHODS[0]], scores[PATHS], METHODS[0]).values()
    cautions = value_cautions(crossed, scores[method], method)
    for name, by_fold in scores.items():
        rows[name, "policy"] = crossed.value(by_fold, reasons[name] or None)
        rows[name, "practice"] = crossed.practice()
        rows[name, "gain"] = crossed.gain(by_fold, reasons[name] or None)
    chosen = scores[method]
    weights = crossed.split.held_out([x.weights for x in chosen])
    residuals = crossed.split.held_out([x.residuals for x in chosen])
    of_value, of_gain = (crossed.errors(x(chosen)) for x in (crossed.values, crossed.gains))
    plan = crossed.plan
    if plan.doubt and (plan.likely_same_table or rows[method, "gain"].lower > 0):
        warnings.warn(DataWarning(plan.doubt), stacklevel=4)
        notes.append(plan.doubt)
    return OffPolicyValue(
        policy=rows[method, "policy"],
        practice=rows[method, "practice"],
        gain=rows[method, "gain"],
        table=pd.DataFrame(map(vars, rows.values()), pd.MultiIndex.from_tuples(rows)),
        method=method,
        start=crossed.starts.kind,
        gamma=crossed.gamma,
        level=crossed.level,
        cross_fitted=plan.relearns,
        patients=crossed.patients,
        notes=(*crossed.notes, *notes),
        effective_sample_size=effective_size(np.abs(weights)),
        working=working_of(crossed, of_value, weights, residuals),
        gain_influence=influence_of(crossed, of_gain),
        cautions=cautions,
    )
