"""Sees to it that no patient scores a rule which they helped to choose."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import FitWarning, InputError
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.evaluation.shared_patients import shared_patients
from offline_ggq.inference.cross_fit import UNSETTLED_FOLDS
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import refitted, rule_from
from offline_ggq.reading.states import under

_UNKNOWN = (
    "A loaded model cannot tell whether these patients taught it, and any who did make the gain "
    "too high; set cross_fit to True if some did, or to False if none did."
)


class Plan(NamedTuple):
    """The patients who score the policy, and whether it is learned again for each fold of them.

    Attributes:
        doubt: A warning, if it is not known who taught the policy.
        likely_same_table: Whether the table is so like the fitted one that it may be the same.
    """

    data: Trajectories
    relearns: bool
    notes: tuple[str, ...] = ()
    doubt: str = ""
    likely_same_table: bool = False


def plan(policy: Any, data: Trajectories, cross_fit: bool | None) -> Plan:
    if isinstance(policy, FittedModel):
        found = _by_shared_patients(policy, data) if cross_fit is None else Plan(data, cross_fit)
        return found._replace(data=under(data, policy.schema)) if found.relearns else found
    learns = hasattr(policy, "fit")
    acts = not learns or hasattr(policy, "predict")
    if cross_fit is None:
        return Plan(data, not acts)
    if not (learns if cross_fit else acts):
        raise InputError(
            "cross_fit can be chosen only for a rule that this package fitted, or for an object "
            "with both fit and predict"
        )
    return Plan(data, cross_fit)


def may_relearn(policy: Any) -> bool:
    """Whether it can be either taken as it is or learned again."""
    return isinstance(policy, FittedModel) or (
        hasattr(policy, "fit") and hasattr(policy, "predict")
    )


def learn(policy: Any, part: Trajectories, seed: Seed) -> Any:
    """The policy that a fit or a learner gives from `part`."""
    part = part.replace(visits_all=False)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if isinstance(policy, FittedModel):
            return refitted(policy, part, policy.gamma, seed)
        # A learner that can predict keeps what it learns in itself, so a copy does the learning.
        return rule_from(clone(policy, safe=False) if hasattr(policy, "predict") else policy, part)


def unsettled(policies: Sequence[Any]) -> str:
    """Why policies that were learned for some folds have no support, or an empty text."""
    return "" if all(getattr(x, "converged", True) for x in policies) else UNSETTLED_FOLDS


def _by_shared_patients(rule: FittedModel, data: Trajectories) -> Plan:
    record, totals = rule.record, data.needing_next(rule.gamma > 0).totals
    fitted = next(iter(record.accounting.values()))
    if totals.transitions == fitted and np.isclose(
        totals.spread, record.reward_spread or totals.spread, 1e-9, 0
    ):
        return Plan(data, True)
    if rule.training.cohort is None:
        return Plan(data, False, (), _UNKNOWN, abs(totals.transitions - fitted) < 0.1 * fitted)
    shared, certain = shared_patients(data, rule.training.cohort)
    if not (count := int(shared.sum())):
        return Plan(data, False)
    if not certain or 2 * count > data.totals.patients:
        return Plan(data, True)
    note = f"{count:,} patients were left out, since they helped to teach the rule."
    return Plan(data.of_patients(~shared), False, (note,))
