"""A policy's value and its gain over logged practice, from the log alone, with any cautions.

The value is the mean of V(start) + Σ ω δ, the doubly robust score of Kallus and Uehara (Operations
Research 70:3282, 2022). `inference.score` works it out, and `inference.cross_fit` its interval.
"""

import math
import textwrap
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from offline_ggq.base import errors
from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.settings import CAUTION_LEVEL, LEAST_PATIENTS, NEGLIGIBLE_SHARE, ROUNDING
from offline_ggq.data.follow_up import MOST_STEPS, follow_up_of
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.data.visits import Range
from offline_ggq.diagnostics import assumptions
from offline_ggq.diagnostics.residuals import beyond_rounding
from offline_ggq.inference.cross_fit import CrossFit, Options
from offline_ggq.inference.curves import Observed, Outcomes
from offline_ggq.inference.score import DOUBLY_ROBUST, LINEAR, METHODS, PATHS
from offline_ggq.inference.starts import SPENT_SHARE, STARTS
from offline_ggq.inference.variance import Working, effective_size
from offline_ggq.model.intervals import Estimate
from offline_ggq.nuisance.models import checked_nuisance
from offline_ggq.nuisance.residualising import p_value_of
from offline_ggq.policies.adapter import Adapter
from offline_ggq.policies.fits import as_policy, plan_for, relearned
from offline_ggq.qlearning.linear_ggq import FeatureChoice
from offline_ggq.tables.opening import Table

_FIXED_STARTS = (
    "method='paths' follows logged patients from their own visits, so it cannot start from fixed "
    "states; use start='all', or the default"
)


class PolicyEvaluation(CrossFit):
    """Cross-fits any policy or learner, with the arguments of `off_policy_value`."""

    def __init__(self, data: Transitions, policy: Any, gamma: float, options: Options) -> None:
        gamma, policy = errors.checked_gamma(gamma), as_policy(policy)
        self.plan = plan_for(policy, usable(data, 0), options.cross_fit)
        self.relearns = self.plan.relearns
        super().__init__(self.plan.data, policy, gamma, options)
        self.notes[:0] = self.plan.notes

    def _judged(self, policy: Any, part: Trajectories) -> tuple[Any, Floats]:
        rule = relearned(policy, part, self.seed) if self.relearns else policy
        return rule, Adapter(rule, part.schema, self.seed).action_probabilities(self.starts.states)

    @cached_property
    def reach(self) -> tuple[float, str]:
        """The share of the value beyond the policy's paths; and why they cannot give it, if so."""
        return self.starts.reach(self.split.held_out([x.ratios for x in self.scorers]))

    def cautions(self, method: str = DOUBLY_ROBUST) -> dict[str, str]:
        """For the value by that method, by the name of the check."""
        log, gamma, scores = self.log, self.gamma, self.scores_by(method)
        residuals = beyond_rounding(self.split.held_out(scores.residuals), log, gamma)
        needs_markov = method != PATHS or self.reach[0] > NEGLIGIBLE_SHARE
        checks = assumptions.cautions_for(log, residuals, gamma, needs_markov=needs_markov)
        checks |= self.against_paths(method)
        return assumptions.one_for_each_cause(checks, self._against_the_table())

    def against_paths(self, method: str) -> dict[str, str]:
        """A caution if a method's value clearly differs from whole paths', as in Hausman's test."""
        if method == PATHS or not self.gamma or self.starts.owners is None or self.reach[1]:
            return {}
        paths = self.scores_by(PATHS)
        differences = paths._replace(value=self.scores_by(method).value - paths.value)
        excess = self.estimate(differences, Range(-math.inf, math.inf), self.reason)
        if not excess.se > 0 or (p := p_value_of(excess.estimate / excess.se)) >= CAUTION_LEVEL:
            return {}
        side, test = "high" if excess.estimate > 0 else "low", assumptions.p_text(p)
        return {
            "paths": f"The {method} value is {abs(excess.estimate):.3g} {side}er than that from "
            f"whole paths ({test}). Only the first needs a Markov state, so it is likely too "
            f"{side}. Report that of method='paths', which is {self.value(paths)}."
        }

    def _against_the_table(self) -> dict[str, str]:
        """A caution if practice's value is not what the observed curve and rewards allow."""
        log, gamma, practice = self.plain, self.gamma, self.practice()
        if not (self.starts.kind == "first" and log.uncut is None and gamma and practice.supported):
            return {}
        elapsed = log.visits.elapsed
        if elapsed is not None and elapsed.sum() + len(elapsed) > MOST_STEPS:
            self.notes.append("The rows last too many steps to check the value against them.")
            return {}
        follow_up = follow_up_of(log)
        steps = np.flatnonzero(np.bincount(follow_up.steps.clip(min=0)) >= LEAST_PATIENTS)
        # A grid moves a reward within its step, and so changes its discount.
        slack = ROUNDING + (0 if elapsed is None else 1 - gamma)
        observed = Observed(Outcomes(follow_up, []), int(np.sum(gamma**steps > SPENT_SHARE)) + 1)
        self.notes += [x for x in observed.beyond_follow_up(gamma) if x not in self.notes]
        caution = observed.against_value(practice, gamma, self.starts.bounds, slack)
        return {"observed": caution} if caution else {}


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
        """By patient and time, the probability that the logged action had."""
        return self._working.propensities

    @property
    def weights(self) -> pd.Series:
        """By patient and time, what the transition's residual was multiplied by."""
        return self._working.weights

    @property
    def _working(self) -> Working:
        if self.working is None:
            raise errors.InputError("only a result of off_policy_value can show its working")
        return self.working

    def __repr__(self) -> str:
        basis = "The policy was taken as given: it must not have been learned from these patients."
        if self.cross_fitted:
            basis = "The rule was learned again for each fold, and scored on the patients left out."
        cautions = (textwrap.fill(f"Caution: {x}", 100) + "\n" for x in self.cautions.values())
        return (
            f"Value from {STARTS[self.start]}, discount {self.gamma:g}\n"
            f"({self.method}, {self.patients:,} patients, {100 * self.level:g}% intervals)\n"
            f"  policy           {self.policy}\n  logged practice  {self.practice}\n"
            f"  gain             {self.gain}\n{''.join(cautions)}"
            f"The effective sample size is {self.effective_sample_size:,.0f} transitions.\n{basis}"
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
            or to a DataFrame of probabilities by label; or any policy without a memory that
            `collect` takes. It may also be a learner, such as `GGQ(0.6)`: any object whose
            `fit(data)` returns one of those.
        gamma: The discount for each step.
        method: How the residuals of a fitted Q are weighted. `"paths"` weighs each patient's
            whole history. It needs no Markov state, and suits short trials and low discounts.
        start: Average over each patient's `"first"` visit, or over `"all"` visits. Or pass a
            table of states, which count as fixed. The default is the first visit, but all visits
            at discount 0 or with a few long records.
        features: Those of the policy's Q, as for `GGQ`. `"auto"` and `"smooth"` are the
            automatic regression, and `"trees"` is not offered.
        cross_fit: Whether to learn a fitted rule again for each fold. By default it is if most
            of these patients were fitted, and if fewer were, those are left out. A loaded model
            knows only its exact table: with any other, say True if some patients are the same.
        folds: The number of groups that the patients are split into.
        level: The confidence level.
        seed: Seeds that split, and the draws of a policy that takes `rng`.
        propensity: `"auto"`, or a scikit-learn classifier for practice's choice of action.
            Probabilities that the table records come first.
        regressor: `"auto"`, or a scikit-learn regressor for the policy's Q, one for each action.
        min_propensity: Smaller propensities are raised to this. By default estimated ones are
            raised to 0.005, and recorded ones are left as they are.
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
    if method not in METHODS:
        raise errors.unknown("method", method, METHODS)
    if method == PATHS and not (start is None or (isinstance(start, str) and start in STARTS)):
        raise errors.InputError(_FIXED_STARTS)
    nuisance = checked_nuisance(propensity, regressor, min_propensity)
    options = Options(start, features, folds, level, seed, jobs, nuisance, cross_fit)
    crossed = PolicyEvaluation(data, policy, gamma, options)
    for text in nuisance.unused(crossed.log):
        warnings.warn(errors.FitWarning(text), stacklevel=3)
    value = value_of(crossed, method)
    for caution in value.cautions.values():
        warnings.warn(errors.AssumptionWarning(caution), stacklevel=3)
    return value


def value_of(crossed: PolicyEvaluation, method: str = DOUBLY_ROBUST) -> OffPolicyValue:
    """The value, the gain and their cautions, from the folds' models."""
    notes, plan, real = assumptions.dropout_notes(crossed.log), crossed.plan, crossed.log.uncut
    reasons = dict.fromkeys([DOUBLY_ROBUST, LINEAR], "")
    if method == PATHS:
        if crossed.starts.owners is None:
            raise errors.InputError(_FIXED_STARTS)
        beyond, reasons[PATHS] = crossed.reach
        if beyond > NEGLIGIBLE_SHARE and not reasons[PATHS]:
            notes.append(
                f"{min(beyond, 1):.0%} of the value lies beyond follow-up, or where too few "
                "patients still followed the policy. That part needs a Markov state."
            )
        notes += crossed.against_paths(DOUBLY_ROBUST).values()
    cautions, rows = crossed.cautions(method), {}
    for name, reason in reasons.items():
        rows[name, "policy"] = crossed.value(crossed.scores_by(name), reason or None)
        rows[name, "practice"] = crossed.practice()
        rows[name, "gain"] = crossed.gain(crossed.scores_by(name), reason or None)
    scores = crossed.scores_by(method)
    weights, residuals = map(crossed.split.held_out, (scores.weights, scores.residuals))
    if plan.doubt and (plan.likely_same_table or rows[method, "gain"].lower > 0):
        warnings.warn(errors.DataWarning(plan.doubt), stacklevel=4)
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
        patients=real.totals.patients if real else int(np.count_nonzero(crossed.starts.counts)),
        notes=(*crossed.notes, *notes),
        effective_sample_size=effective_size(np.abs(weights)),
        working=crossed.working(crossed.errors(crossed.values(scores)), weights, residuals),
        gain_influence=crossed.influence_values(crossed.errors(crossed.gains(scores))),
        cautions=cautions,
    )
