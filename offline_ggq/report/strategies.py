"""The strategies that a report compares, each as it is in every fold, and the table of values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.off_policy import OffPolicyValue
from offline_ggq.evaluation.strategies import PRACTICE
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.inference.cross_fit import CrossFit, Fold
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.model.short_rule import Limits
from offline_ggq.policies.short import shortened

SHORT, FULL = "short rule", "full rule"
# A longer table would not be read.
MOST_CONSTANTS = 12


class Judged(NamedTuple):
    """One policy for all folds, or one for each. `reason` says why it has no support, if known."""

    policies: list[Any]
    reason: str = ""
    doubt: str = ""


def full_rules(crossed: CrossFit) -> Judged:
    return Judged([x.policy for x in crossed.folds], crossed.reason)


def short_rules(crossed: CrossFit, fit: FittedModel, limits: Limits, seed: Seed) -> Judged:
    """The groups are chosen again without each fold. With costs, so is the Q behind them."""
    parts = dict(zip(crossed.folds, crossed.parts, strict=True))

    def rule(fold: Fold) -> FittedModel:
        full: FittedModel = fold.policy
        if limits.costs is not None:
            full = relearning.learn(fit, limits.charged(parts[fold]), seed)
        return replace(full, q_function=shortened(full.q_function, parts[fold], limits))

    return Judged(rules := crossed.each_fold(rule), relearning.unsettled(rules))


def constant_rules(crossed: CrossFit, actions: list[str]) -> dict[str, Judged]:
    """For the actions that were taken most at a choice."""
    log = crossed.log
    counts = np.bincount(log.actions[log.current.has_choice], minlength=len(actions))
    commonest = np.sort(np.argsort(-counts, kind="stable")[:MOST_CONSTANTS])
    return {f"always {actions[a]}": Judged([log.action_labels[a]]) for a in commonest if counts[a]}


def given_rule(crossed: CrossFit, policy: Any, seed: Seed) -> Judged:
    """One that any of these patients taught is learned again for each fold."""
    plan = relearning.plan(policy, crossed.log.uncut or crossed.log, None)
    if not (plan.relearns or plan.notes):
        return Judged([policy], doubt=plan.doubt)
    parts = (relearning.plan(policy, part, True).data for part in crossed.parts)
    rules = [relearning.learn(policy, part, seed) for part in parts]
    return Judged(rules, relearning.unsettled(rules))


def strategy_table(
    crossed: CrossFit, value: OffPolicyValue, strategies: Mapping[str, Judged], seed: Seed
) -> pd.DataFrame:
    """`value` is the full rule's. A strategy without support has no numbers."""
    rows = {
        name: _row(*((value.policy, value.gain) if name == FULL else _judge(crossed, own, seed)))
        for name, own in strategies.items()
    }
    rows[PRACTICE] = _row(value.practice, None)
    return pd.DataFrame.from_dict(rows, orient="index").reset_index(names="strategy")


def _judge(crossed: CrossFit, judged: Judged, seed: Seed) -> tuple[Estimate, Estimate]:
    schema, states = crossed.log.schema, crossed.starts.states
    chances = [chances_of(x, schema, states, seed) for x in judged.policies]
    chances *= len(crossed.folds) // len(chances)
    if reason := judged.reason or crossed.objection(chances):
        return (estimate_of(np.nan, np.nan, 0, reason),) * 2
    scores = crossed.scores(chances)
    return crossed.value(scores, ""), crossed.gain(scores, "")


def _row(value: Estimate, gain: Estimate | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    verdict = gain or value
    for name, own in (("value", value), ("gain", gain)):
        numbers = (own.estimate, own.lower, own.upper) if own and own.supported else (np.nan,) * 3
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), numbers, strict=True))
    return row | {"supported": verdict.supported, "reason": verdict.reason}
