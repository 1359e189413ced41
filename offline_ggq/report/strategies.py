"""The strategies that a report compares, each as it is in every fold, with values and curves.

The curves share the folds of the values.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.follow_up import follow_up_of
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.off_policy import OffPolicyValue
from offline_ggq.evaluation.strategies import PRACTICE, Comparison, Judged
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.inference.cross_fit import CrossFit
from offline_ggq.inference.curves import Outcomes
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.model.short_rule import Limits
from offline_ggq.policies.short import shortened
from offline_ggq.report.privacy import commonest, small

SHORT, FULL = "short rule", "full rule"
# By default the curves last as long as this share of the patients were followed, within a limit.
_STILL_FOLLOWED, _LONGEST = 0.25, 12
_MOST_OUTCOMES = 2


def short_rules(crossed: CrossFit, fit: FittedModel, limits: Limits, seed: Seed) -> Judged:
    """The groups are chosen again without each fold. With costs, so is the Q behind them."""

    def rule(fold: int) -> FittedModel:
        full: FittedModel = crossed.folds[fold].policy
        part = crossed.part(fold)
        if limits.costs is not None:
            full = relearning.learn(fit, limits.charged(part), seed)
        return replace(full, q_function=shortened(full.q_function, part, limits))

    return Judged(rules := crossed.split.each(rule), relearning.unsettled(rules))


def constant_rules(crossed: CrossFit, actions: list[str]) -> dict[str, Judged]:
    """For the actions that were taken most at a choice."""
    log = crossed.log
    counts = np.bincount(log.actions[log.current.has_choice], minlength=len(actions))
    return {f"always {actions[a]}": Judged([log.action_labels[a]]) for a in commonest(counts, 1)}


def strategy_table(
    crossed: CrossFit, value: OffPolicyValue, strategies: Mapping[str, Judged], seed: Seed
) -> pd.DataFrame:
    """`value` is the full rule's. A strategy without support has no numbers."""
    rows = {}
    for name, judged in strategies.items():
        estimates = (value.policy, value.gain) if name == FULL else _judge(crossed, judged, seed)
        rows[name] = _row(*estimates)
    rows[PRACTICE] = _row(value.practice, None)
    return pd.DataFrame.from_dict(rows, orient="index").reset_index(names="strategy")


def _judge(crossed: CrossFit, judged: Judged, seed: Seed) -> tuple[Estimate, Estimate]:
    schema, states = crossed.plain.schema, crossed.starts.states
    chances = [chances_of(x, schema, states, seed) for x in judged.policies]
    chances *= len(crossed.folds) // len(chances)
    scores = crossed.scores(chances)
    if reason := judged.reason or crossed.objection(chances, scores):
        return (estimate_of(np.nan, np.nan, 0, reason),) * 2
    return crossed.value(scores, ""), crossed.gain(scores, "")


def _row(value: Estimate, gain: Estimate | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    verdict = gain or value
    for name, x in (("value", value), ("gain", gain)):
        numbers = (x.estimate, x.lower, x.upper) if x and x.supported else (np.nan,) * 3
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), numbers, strict=True))
    return row | {"supported": verdict.supported, "reason": verdict.reason}


class Course(NamedTuple):
    """`remarks` say what is missing from the curves. `tables` has them, and the observed ones."""

    remarks: list[str]
    tables: Mapping[str, pd.DataFrame] = {}
    compared: Comparison | None = None


def course_of(
    crossed: CrossFit,
    strategies: Mapping[str, Judged],
    horizon: int | None,
    outcomes: list[str],
    seed: Seed,
) -> Course:
    """The curves of some strategies, and of practice."""
    log, split = crossed.plain, crossed.split
    if log.uncut is not None:
        return Course(["Curves need more patients than these."])
    if not crossed.gamma and horizon is None:
        return Course(["At discount 0 the rule looks at one visit only, so there are no curves."])
    follow_up = follow_up_of(log)
    visits = follow_up.data.visits
    lengths = np.bincount(visits.patient, follow_up.watched > 0)
    usual = np.quantile(lengths[lengths > 0], 1 - _STILL_FOLLOWED)
    horizon = horizon or int(np.clip(usual, 1, _LONGEST))
    shown = Outcomes(follow_up, outcomes if visits.followed.any() else [])
    hidden, remarks = _hidden(shown)
    if {*shown.names} <= {*hidden}:
        return Course([*remarks, "There is no risk to draw, and no column to follow."])
    assignment = split.assignment[pd.Index(log.ids).get_indexer(pd.Index(follow_up.data.ids))]
    columns = [*dict.fromkeys(log.state_names[j] for j in shown.columns)]
    compared = Comparison(follow_up, strategies, columns, horizon, assignment, split.nuisance, seed)
    curves, observed = compared.table(0.95), compared.observed.table(0.95)
    curves["estimate"] = curves["estimate"].where(curves["supported"])
    tables = {"curves": curves, "observed": observed[observed["at_risk"] >= LEAST_PATIENTS]}
    tables = {k: x[~x["outcome"].isin(hidden)].reset_index(drop=True) for k, x in tables.items()}
    remarks += [f"The curves of {k!r} stop early: {x}." for k, x in compared.stops().items()]
    if horizon > lengths.max():
        remarks.append(f"No patient was followed for over {lengths.max():.0f} steps.")
    return Course(remarks, tables, compared)


def default_outcomes(data: Trajectories, influential: Sequence[str]) -> list[str]:
    """Numbers that change, other than clocks. Those in the reward come first."""
    schema, reading, names = data.schema, data.schema.reading, data.schema.state_names
    changes = data.following.values - data.current.values[data.continuing]
    reward, ranks = (reading and reading.reward) or "", {}
    labels_and_lags = [*schema.levels, *(reading.lagged if reading else ())]
    for name in dict.fromkeys([*influential, *names]):
        # Such a column only says something more of another.
        is_age = name.removesuffix("_age") in {*names} - {name}
        if is_age or name.endswith(("_before", "_missing")) or name in labels_and_lags:
            continue
        j = schema.state_position(name)
        values = data.current.values[:, j]
        if len(changes) and np.ptp(changes[:, j]) > 1e-3 * np.ptp(values) > 0:
            is_paid = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", reward) is not None
            ranks[name] = not is_paid, len(np.unique(values)) <= 2
    return sorted(ranks, key=lambda name: ranks[name])[:_MOST_OUTCOMES]


def _hidden(outcomes: Outcomes) -> tuple[list[str], list[str]]:
    """The outcomes that too few patients have for them to be shown, and any remark on them."""
    follow_up, risks = outcomes.follow_up, outcomes.risks
    patients = follow_up.data.visits.patient
    holders = (np.unique(patients[np.nan_to_num(x) != 0]) for x in outcomes.values)
    rare = [*compress(outcomes.names[risks:], (len(x) < LEAST_PATIENTS for x in holders))]
    counts = np.bincount(follow_up.marks + 1, minlength=len(follow_up.kinds) + 1)
    counts = counts[1:][follow_up.is_risk]
    if counts.sum() < LEAST_PATIENTS:
        remark = f"Fewer than {LEAST_PATIENTS} patients reached an end, so no risk is drawn."
        return rare + outcomes.names[:risks], [remark] * bool(counts.any())
    remark = "One kind of end is too rare to show, so the kinds are not drawn apart."
    has_rare = bool(small(counts).any())
    return rare + outcomes.names[1:risks] * (has_rare or len(counts) == 1), [remark] * has_rare
