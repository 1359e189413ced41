"""The strategies that a report compares, each as it is in every fold, with values and curves.

The curves share the folds and the propensities of the values.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.paths import measured, measures_of
from offline_ggq.dynamics.steps import UNKNOWN, Steps, steps_of
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.off_policy import OffPolicyValue
from offline_ggq.evaluation.strategies import PRACTICE, curve_rows, outcome_names, strategy_of
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.inference.cross_fit import CrossFit, Fold
from offline_ggq.inference.curve_scores import CurveScores
from offline_ggq.inference.curves import Curves
from offline_ggq.inference.small_samples import degrees_of_freedom
from offline_ggq.model.expressions import Expression
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.model.short_rule import Limits
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.policies.short import shortened
from offline_ggq.report.privacy import commonest, small

SHORT, FULL = "short rule", "full rule"
# By default the curves last as long as this share of the patients were followed, within a limit.
_STILL_FOLLOWED, _LONGEST = 0.25, 12
_MOST_OUTCOMES = 2


class Judged(NamedTuple):
    """One policy for all folds, or one for each. `reason` says why it has no support, if known."""

    policies: list[Any]
    reason: str = ""
    doubt: str = ""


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
    return {f"always {actions[a]}": Judged([log.action_labels[a]]) for a in commonest(counts, 1)}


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
    rows = {}
    for name, judged in strategies.items():
        estimates = (value.policy, value.gain) if name == FULL else _judge(crossed, judged, seed)
        rows[name] = _row(*estimates)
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
    for name, x in (("value", value), ("gain", gain)):
        numbers = (x.estimate, x.lower, x.upper) if x and x.supported else (np.nan,) * 3
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), numbers, strict=True))
    return row | {"supported": verdict.supported, "reason": verdict.reason}


class Course(NamedTuple):
    """`remarks` say what is missing from the curves, and `notes` how they were made."""

    table: pd.DataFrame | None
    remarks: list[str]
    notes: list[str]


def course_of(
    crossed: CrossFit,
    strategies: Mapping[str, Judged],
    horizon: int | None,
    outcomes: list[str],
    seed: Seed,
) -> Course:
    """The curves of some strategies, and of practice."""
    log = crossed.log
    if log.uncut is not None:
        return Course(None, ["Curves need more patients than these."], [])
    if not crossed.gamma and horizon is None:
        remark = "At discount 0 the rule looks at one visit only, so there are no curves."
        return Course(None, [remark], [])
    steps = steps_of(log.replace(weigher=None, visits_all=False))
    lengths = np.bincount(steps.patients, steps.endings != UNKNOWN)[steps.patients[steps.firsts]]
    horizon = horizon or int(np.clip(np.quantile(lengths, 1 - _STILL_FOLLOWED), 1, _LONGEST))
    measures = _measures(steps, outcomes if steps.followed.any() else [])
    names, (hidden, remarks) = outcome_names(steps.kinds, [*measures]), _hidden_risks(steps)
    if {*names} <= {*hidden}:
        return Course(None, [*remarks, "There is no risk to draw, and no column to follow."], [])
    dealt = crossed.dealt[pd.Index(log.ids).get_indexer(pd.Index(steps.data.ids))][steps.patients]
    scores = CurveScores(
        steps, crossed.support, [*measures.values()], horizon, dealt, seed, crossed.models
    )
    freedom, parts = degrees_of_freedom(steps.unit_weights), []
    for name, judged in {**strategies, PRACTICE: Judged([])}.items():
        totals = scores.totals([strategy_of(x, log.schema, seed) for x in judged.policies])
        totals.reasons[totals.reasons == ""] = judged.reason
        curves = Curves.of(totals, len(steps.kinds))
        parts.append(curve_rows(name, names, curves.columns(0.95, freedom)))
    table = pd.concat(parts, ignore_index=True)
    table = table[~table["outcome"].isin(hidden)].reset_index(drop=True)
    table["estimate"] = table["estimate"].where(table["supported"])
    if horizon > lengths.max():
        remarks.append(f"No patient was followed for over {lengths.max():.0f} steps.")
    return Course(table, remarks + _stops(table), scores.notes)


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


def _hidden_risks(steps: Steps) -> tuple[list[str], list[str]]:
    """The names of the risks that are not to be shown, and any remark on them."""
    total, *of_kinds = outcome_names(steps.kinds, [])
    counts = np.bincount(steps.endings[steps.endings >= 0], minlength=len(steps.kinds))
    reading = steps.data.schema.reading
    if reading is not None and reading.complete:
        # Every path ends, so only the ends that the table names are risks.
        kinds = zip(of_kinds, steps.kinds, counts, strict=False)
        return [total, *(x for x, kind, n in kinds if kind not in reading.ends or small(n))], []
    if counts.sum() < LEAST_PATIENTS:
        remark = f"Fewer than {LEAST_PATIENTS} patients reached an end, so no risk is drawn."
        return [total, *of_kinds], [remark] * bool(counts.any())
    if small(counts).any():
        return of_kinds, ["One kind of end is too rare to show, so the kinds are not drawn apart."]
    return [], []


def _measures(steps: Steps, outcomes: list[str]) -> dict[str, Expression]:
    """Without the flag of any label that few patients have."""
    measures = measures_of(steps.data.schema, outcomes)
    values = measured([*measures.values()], steps.pairs.states)
    is_common = [len(np.unique(steps.patients[x != 0])) >= LEAST_PATIENTS for x in values]
    return dict(compress(measures.items(), is_common))


def _stops(table: pd.DataFrame) -> list[str]:
    lacking = table[~table["supported"]].sort_values("step", kind="stable")
    return [
        f"The curves of {' and '.join(map(repr, rows['strategy']))} stop early: {reason}."
        for reason, rows in lacking.drop_duplicates("strategy").groupby("reason", sort=False)
    ]
