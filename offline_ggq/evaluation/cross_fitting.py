"""Sees to it that no patient scores a rule which they helped to choose."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.arrays import Floats, Seed
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import FitWarning, InputError, checked_gamma
from offline_ggq.estimators.fallback import FallbackPolicy
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.relearning import estimator_of
from offline_ggq.estimators.rule import Rule
from offline_ggq.estimators.value_iteration import ValueIteration
from offline_ggq.evaluation.overlap import overlap_of
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.features.basis import Features

_UNKNOWN = (
    "A loaded model cannot tell whether these patients taught it, and any who did make the gain "
    "too high; set cross_fit to True if some did, or to False if none did."
)


class Plan(NamedTuple):
    """The patients who score the policy, and whether it is learned again for each fold of them.

    Attributes:
        doubt: A warning, if it is not known who taught the policy.
        likely_overlap: Whether the table is so like the fitted one that it may be the same.
    """

    data: Transitions
    relearns: bool
    notes: tuple[str, ...] = ()
    doubt: str = ""
    likely_overlap: bool = False


def plan(policy: Any, data: Transitions, cross_fit: bool | None) -> Plan:
    if (rule := _rule_of(policy)) is None:
        estimator = hasattr(policy, "fit") and not hasattr(policy, "predict")
        if cross_fit is not None and cross_fit != estimator:
            raise InputError("cross_fit can be chosen only for a rule that this package fitted")
        return Plan(data, estimator)
    found = Plan(data, cross_fit) if cross_fit is not None else _by_overlap(rule, data)
    return found._replace(data=data._under(rule._model.schema)) if found.relearns else found


def learn(
    policy: Any, part: Transitions, data: Transitions, gamma: float, seed: Seed
) -> tuple[Floats, Features | None, bool]:
    """The chances of the rule learned from ``part``, its features if they suit, and its success."""
    rule, part = _rule_of(policy), part._with(meets_all=False)
    learner = policy if rule is None else estimator_of(rule, rule.gamma, seed)
    if type(learner) in (GGQ, ValueIteration) and not isinstance(policy, FallbackPolicy):
        solved = learner._solve(usable(part, checked_gamma(learner.gamma)))
        features = solved.features if learner.gamma == gamma else None
        return solved.model.chances(data._met), features, solved.solution.converged
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit: Any = learner.fit(part)
    acting = fit.with_fallback(level=policy._level) if isinstance(policy, FallbackPolicy) else fit
    return chances_of(acting, data._schema, data._met), None, getattr(fit, "converged", True)


def _rule_of(policy: Any) -> Rule | None:
    rule = policy._fit if isinstance(policy, FallbackPolicy) else policy
    return rule if isinstance(rule, Rule) else None


def _by_overlap(rule: Rule, data: Transitions) -> Plan:
    record, totals = rule._record, data._needing_next(rule.gamma > 0)._totals
    fitted = next(iter(record.accounting.values()))
    if totals.transitions == fitted and np.isclose(
        totals.spread, record.reward_spread or totals.spread, 1e-9, 0
    ):
        return Plan(data, True)
    if rule._cohort is None:
        return Plan(data, False, (), _UNKNOWN, abs(totals.transitions - fitted) < 0.1 * fitted)
    shared, certain = overlap_of(data, rule._cohort)
    if not (count := int(shared.sum())):
        return Plan(data, False)
    if not certain or 2 * count > data._totals.patients:
        return Plan(data, True)
    note = f"{count:,} patients were left out, since they helped to teach the rule."
    return Plan(data._of_patients(~shared), False, (note,))
