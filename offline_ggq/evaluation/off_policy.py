"""The value of a policy, and its gain over logged practice, from the log alone."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.data.folds import patient_folds
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import (
    DataWarning,
    FitWarning,
    InputError,
    checked_count,
    checked_gamma,
    unknown,
)
from offline_ggq.estimators.advice import FallbackPolicy
from offline_ggq.estimators.ggq import GGQ, MOST_FOR_SELECTION, method_of
from offline_ggq.estimators.intervals import Estimate, estimate_of, t_quantile
from offline_ggq.estimators.practice import fit_practice
from offline_ggq.estimators.results import MOST_UNSUPPORTED
from offline_ggq.estimators.rule import Rule
from offline_ggq.estimators.support import LEAST_PATIENTS, DeferredSupport, Support
from offline_ggq.evaluation.influence import Contributions, Scorer
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.features.basis import Features
from offline_ggq.features.choose import FeatureChoice, build_features
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.parallel import one_blas_thread
from offline_ggq.progress import counted

_METHODS = ("doubly robust", "linear")
STARTS = {"first": "each patient's first visit", "all": "a visit drawn at random"}
# An estimated chance below this is too unsure to divide by.
_LEAST_CHANCE = 0.005


@dataclass(frozen=True, eq=False)
class OffPolicyValue:
    """Discounted rewards under a policy and under logged practice.

    Attributes:
        policy, practice, gain: By the chosen ``method``. The gain is the first less the second.
        table: The same three by both methods.
        patients: How many were used. From a very large cohort, that is a sample.
        cross_fitted: Whether the rule was learned again for each fold of patients.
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

    def __repr__(self) -> str:
        how = (
            "The rule was learned again for each fold, and scored on the patients left out."
            if self.cross_fitted
            else "The policy was taken as given: it must not have been learned from these patients."
        )
        return (
            f"Value from {STARTS[self.start]}, discount {self.gamma:g}\n"
            f"({self.method}, {self.patients:,} patients, {100 * self.level:g}% intervals)\n"
            f"  policy           {self.policy}\n  logged practice  {self.practice}\n"
            f"  gain             {self.gain}\n{how}"
        )

    def _repr_html_(self) -> str:
        from offline_ggq.report.page import fragment

        return fragment("value", self)


class _Fold(NamedTuple):
    practice: Contributions
    gains: dict[str, Contributions]
    chances: Floats
    converged: bool


@one_blas_thread()
def off_policy_value(
    data: Transitions,
    policy: Any,
    gamma: float,
    *,
    method: Literal["doubly robust", "linear"] = "doubly robust",
    start: Literal["first", "all"] | None = None,
    features: FeatureChoice = "auto",
    cross_fit: bool | None = None,
    folds: int = 5,
    level: float = 0.95,
    seed: Seed = 0,
) -> OffPolicyValue:
    """Estimate what a policy is worth, and how much more than the practice that was logged.

    Args:
        policy: A fitted rule; an estimator such as ``GGQ(0.6)``; one action's label; a function
            from a DataFrame of states to labels, or to a DataFrame of chances by label; or an
            object with ``probabilities`` or ``predict``.
        start: Average over each patient's ``"first"`` visit, or over ``"all"`` visits. The default
            is the first, except at discount 0, where each visit stands alone.
        features: For the policy's Q, as for :class:`GGQ`.
        cross_fit: Whether to learn a fitted rule again for each fold. By default it is if these
            are mostly the visits that it came from. Pass True if only some patients are the same.
        folds: The number of groups of patients.
    """
    gamma, folds = checked_gamma(gamma), checked_count("folds", folds, least=2)
    start = start or ("first" if gamma else "all")
    for name, choice, known in (("method", method, _METHODS), ("start", start, STARTS)):
        if choice not in known:
            raise unknown(name, choice, known)
    learned = _is_learned(policy, usable(data, 0), cross_fit)
    if learned and (rule := _rule_of(policy)) is not None:
        data = data._under(rule._model.schema)
    data = usable(data, gamma)._sample(MOST_FOR_SELECTION)
    starts = _starts(data, start)
    counts: Any = np.bincount(data._visits.patient[data._met_rows], starts, data.enrolled)
    patients = int(np.count_nonzero(counts))
    quantile = t_quantile(level, patients)
    if patients < 2 * folds:
        raise InputError(f"{folds} folds need at least {2 * folds} patients; got {patients}")

    dealt = patient_folds(data, folds, checked_seed(seed))
    fixed = None if learned else chances_of(policy, data._schema, data._met)
    results = []
    for fold in counted(range(folds), "Cross-fitting"):
        training = (dealt != fold) & (dealt >= 0)
        part = data._of_patients(training)
        chances, built, converged = (fixed, None, True)
        if chances is None:
            chances, built, converged = _learn(policy, part, data, gamma, seed)
        if built is None or built.shrinkage is None or features != "auto":
            own = chances[training[data._visits.patient[data._met_rows]]]
            built = build_features(features, part, gamma, seed, own)
        scorer = Scorer(data, gamma, built, training, starts)
        scores = scorer.policy(chances, _logging_chances(part, data))
        like_policy, along_paths = scorer.practice()
        gains = {k: x._replace(value=x.value - like_policy.value) for k, x in scores.items()}
        results.append(_Fold(along_paths, gains, chances, converged))
    assert built is not None
    reason = _objection(data, DeferredSupport(data, built), results, dealt)

    def estimate(parts: list[Contributions], reason: str) -> Estimate:
        return _estimate(parts, counts, dealt, quantile, reason, learned)

    rows = {}
    for name in _METHODS:
        both = [(fold.gains[name], fold.practice) for fold in results]
        rows[name, "policy"] = estimate(
            [x._replace(value=x.value + y.value) for x, y in both], reason
        )
        rows[name, "practice"] = estimate([y for _, y in both], "")
        rows[name, "gain"] = estimate([x for x, _ in both], reason)
    table = pd.DataFrame(map(vars, rows.values()), pd.MultiIndex.from_tuples(rows))
    value, logged, gain = (rows[method, what] for what in ("policy", "practice", "gain"))
    return OffPolicyValue(
        value, logged, gain, table, method, start, gamma, level, learned, patients
    )


def _rule_of(policy: Any) -> Rule | None:
    rule = policy._fit if isinstance(policy, FallbackPolicy) else policy
    return rule if isinstance(rule, Rule) else None


def _is_learned(policy: Any, data: Transitions, cross_fit: bool | None) -> bool:
    if (rule := _rule_of(policy)) is None:
        estimator = hasattr(policy, "fit") and not hasattr(policy, "predict")
        if cross_fit is not None and cross_fit != estimator:
            raise InputError("cross_fit can be chosen only for a rule that this package fitted")
        return estimator
    if cross_fit is not None:
        return cross_fit
    record, totals = rule._record, data._for_discount(rule.gamma)._totals
    fitted = next(iter(record.accounting.values()))
    if totals.transitions == fitted and np.isclose(
        totals.spread, record.reward_spread or totals.spread, 1e-9, 0
    ):
        return True
    if (own := getattr(rule, "_data", None)) is not None:
        return _overlap(own, data) > 0.5
    if abs(totals.transitions - fitted) < 0.1 * fitted:
        doubt = "These may be the patients that the rule was learned from; set cross_fit to say."
        warnings.warn(DataWarning(doubt), stacklevel=4)
    return False


def _overlap(one: Transitions, other: Transitions) -> float:
    """The share of the smaller one's visits that the other has too, by id, time and state."""
    names = [x for x in one.state_names if x in other.state_names]

    def keys(data: Transitions) -> Any:
        table = data._schema.to_frame(data._now)[names].set_axis(range(len(names)), axis=1)
        ids = data._ids.astype(str)[data.patients]
        table = table.assign(id=ids, time=data._visits.time[data._rows], action=data.actions)
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    return len(np.intersect1d(keys(one), keys(other))) / min(len(one), len(other))


def _learn(
    policy: Any, part: Transitions, data: Transitions, gamma: float, seed: Seed
) -> tuple[Floats, Features | None, bool]:
    """The chances of the rule learned from ``part``, its features if they suit, and its success."""
    rule = _rule_of(policy)
    learner = policy if rule is None else method_of(rule, rule.gamma, seed)
    if isinstance(learner, GGQ) and not isinstance(policy, FallbackPolicy):
        solved = learner._solve(usable(part, checked_gamma(learner.gamma)))
        features = solved.features if learner.gamma == gamma else None
        return solved.model.chances(data._met), features, solved.solution.converged
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit = learner.fit(part)
    acting = fit.with_fallback(level=policy._level) if isinstance(policy, FallbackPolicy) else fit
    return chances_of(acting, data._schema, data._met), None, getattr(fit, "converged", True)


def _starts(data: Transitions, start: str) -> Bools:
    starts = np.zeros(len(data._met), bool)
    first = np.diff(data.patients, prepend=-1) > 0
    starts[data._places[first] if start == "first" else data._places] = True
    return starts


def _logging_chances(part: Transitions, data: Transitions) -> Floats:
    known = data.probabilities
    if known is not None and not np.isnan(known).any():
        return known
    if (practice := fit_practice(part)) is None:
        return np.ones(len(data))
    return practice.chances(data._now)[np.arange(len(data)), data.actions].clip(min=_LEAST_CHANCE)


def _objection(data: Transitions, support: Support, results: list[_Fold], dealt: Ints) -> str:
    if not all(fold.converged for fold in results):
        return "the fit did not converge in some folds"
    free = data._places[data._now.has_choice]
    pairs, rows = feasible_pairs(data._met[free])
    owners = dealt[data.patients[data._now.has_choice]][rows]
    chances = np.array([fold.chances[free[rows], pairs.actions] for fold in results])
    lacking = chances[owners, np.arange(len(rows))] @ (support.objections(pairs) != "")
    if lacking > MOST_UNSUPPORTED * len(free):
        share = lacking / len(free)
        return (
            f"in {share:.0%} of choices the policy takes an action that too few like patients took"
        )
    return ""


def _estimate(
    parts: list[Contributions],
    counts: Floats,
    dealt: Ints,
    quantile: float,
    reason: str,
    learned: bool,
) -> Estimate:
    used = np.flatnonzero(dealt >= 0)
    values, weights = (np.array(x)[:, used] for x in zip(*parts, strict=True))
    own = dealt[used], np.arange(len(used))
    mean = values[own].sum() / counts.sum()
    variance = np.sum((values[own] - mean * counts[used]) ** 2) * len(used) / (len(used) - 1)
    if learned:
        # Where actions tie, each fold's noise also picks the rule of the others, so that folds err
        # together. How far the folds' rules disagree on the same patient measures that covariance.
        variance += (len(parts) - 1) / 2 * values.var(axis=0, ddof=1).sum()
    if not reason and weights[own].sum() ** 2 < LEAST_PATIENTS * np.sum(weights[own] ** 2):
        reason = f"fewer than {LEAST_PATIENTS} patients carry nearly all the weight"
    return estimate_of(mean, np.sqrt(variance) / counts.sum(), quantile, reason)
