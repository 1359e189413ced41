"""The value of a policy, and its gain over logged practice, from the log alone."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.data.folds import patient_folds
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import DataWarning, InputError, checked_count, checked_gamma, unknown
from offline_ggq.estimators.ggq import MOST_FOR_SELECTION
from offline_ggq.estimators.intervals import Estimate, estimate_of, t_quantile
from offline_ggq.estimators.objective import check_size
from offline_ggq.estimators.practice import fit_practice
from offline_ggq.estimators.requirements import LEAST_PATIENTS
from offline_ggq.estimators.results import MOST_UNSUPPORTED
from offline_ggq.estimators.support import DeferredSupport, Support
from offline_ggq.estimators.survival import balanced, practice_weights, within
from offline_ggq.evaluation import cross_fitting
from offline_ggq.evaluation.influence import Contributions, Scorer
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.features.choose import FeatureChoice, build_features
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.parallel import one_blas_thread
from offline_ggq.progress import counted

_METHODS = ("doubly robust", "linear")
STARTS = {"first": "each patient's first visit", "all": "a visit drawn at random"}
# An estimated chance below this is too unsure to divide by.
_LEAST_CHANCE = 0.005
# Each step up to this one gets its own chance of ending follow-up. Later ones weigh little.
_MOST_STEPS = 60
# The solves carry a ridge of 1e-8, so a gain this small beside the rewards is no finding.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class OffPolicyValue:
    """Discounted rewards under a policy and under logged practice.

    Attributes:
        policy, practice, gain: By the chosen ``method``. The gain is the first less the second.
        table: The same three by both methods.
        patients: How many were used. From a very large cohort, that is a sample.
        cross_fitted: Whether the rule was learned again for each fold of patients.
        notes: Any patients who were left out, and any limit that was reached.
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
        ) + "".join(f"\n{note}" for note in self.notes)

    def _repr_html_(self) -> str:
        from offline_ggq.report.page import fragment

        return fragment("value", self)


class _Fold(NamedTuple):
    practice: Contributions
    gains: dict[str, Contributions]
    chances: Floats
    converged: bool
    floored: int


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
        cross_fit: Whether to learn a fitted rule again for each fold. By default it is if most
            of these patients taught it, and if fewer did, those are left out. A loaded model knows
            only its exact table: with any other, say True if some patients are the same.
        folds: The number of groups of patients.
    """
    gamma, folds = checked_gamma(gamma), checked_count("folds", folds, least=2)
    start = start or ("first" if gamma else "all")
    for name, choice, known in (("method", method, _METHODS), ("start", start, STARTS)):
        if choice not in known:
            raise unknown(name, choice, known)
    plan = cross_fitting.plan(policy, usable(data, 0), cross_fit)
    learned, notes = plan.relearns, [*plan.notes]
    whole = balanced(usable(plan.data, gamma))
    data = whole._sample(MOST_FOR_SELECTION)._with(meets_all=True)
    if len(data) < len(whole):
        notes.append(f"A sample of the {whole._totals.patients:,} patients was used.")
    starts, weights = _starts(data, start), practice_weights(data)
    path_weights = weights
    if data._weigher is not None:
        path_weights = practice_weights(within(data, _steps_along_paths(data, start)))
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
            chances, built, converged = cross_fitting.learn(policy, part, data, gamma, seed)
        if built is None or built.shrinkage is None or features != "auto":
            own = chances[training[data._visits.patient[data._met_rows]]]
            built = build_features(features, part, gamma, seed, own)
        check_size(built)
        scorer = Scorer(data, gamma, built, training, starts, weights)
        logging = _logging_chances(part, data)
        scores = scorer.policy(chances, logging)
        followed = (chances[data._places, data.actions] > 0) & ~training[data.patients]
        floored = int(np.count_nonzero(followed & (logging == _LEAST_CHANCE)))
        like_policy, along_paths = scorer.practice(path_weights)
        gains = {k: x._replace(value=x.value - like_policy.value) for k, x in scores.items()}
        results.append(_Fold(along_paths, gains, chances, converged, floored))
    assert built is not None
    reason = _objection(data, DeferredSupport(data, built), results, dealt, starts)
    if floored := sum(fold.floored for fold in results):
        notes.append(
            f"At {floored:,} visits practice's estimated chance was raised to {_LEAST_CHANCE:g}."
        )
    rounding = _ROUNDING * float(np.abs(data.rewards).mean()) / (1 - gamma)

    def estimate(parts: list[Contributions], reason: str) -> Estimate:
        mean, se, concentrated = _estimate(parts, counts, dealt, learned)
        few = f"fewer than {LEAST_PATIENTS} patients carry nearly all the weight"
        return estimate_of(mean, max(se, rounding), quantile, reason or few * concentrated)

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
    if plan.doubt and (plan.likely_overlap or gain.lower > 0):
        warnings.warn(DataWarning(plan.doubt), stacklevel=3)
        notes.append(plan.doubt)
    return OffPolicyValue(
        value, logged, gain, table, method, start, gamma, level, learned, patients, tuple(notes)
    )


def _starts(data: Transitions, start: str) -> Bools:
    """Marks met visits. Whether one gave a transition depends on death, so it plays no part."""
    starts = data._decided[data._met_rows]
    if start == "first":
        places = np.flatnonzero(starts)
        owners = data._visits.patient[data._met_rows[places]]
        starts[places[np.diff(owners, prepend=-1) == 0]] = False
    return starts


def _steps_along_paths(data: Transitions, start: str) -> Ints:
    """For each visit, how many transitions in a row led to it. Late steps share one number."""
    visits = np.arange(len(data._visits.patient))
    begins = np.ones(len(visits), bool)
    begins[data._rows[data._continuing] + 1] = False
    beginnings = np.maximum.accumulate(visits * begins)
    steps = (visits - beginnings).clip(max=_MOST_STEPS)
    if start == "first":
        # No path reaches the visits that follow a break.
        steps[~np.isin(beginnings, data._met_rows[_starts(data, start)])] = _MOST_STEPS + 1
    return np.asarray(np.unique(steps, return_inverse=True)[1])


def _logging_chances(part: Transitions, data: Transitions) -> Floats:
    known = data.probabilities
    if known is not None and not np.isnan(known).any():
        return known
    if (practice := fit_practice(part)) is None:
        return np.ones(len(data))
    return practice.chances(data._now)[np.arange(len(data)), data.actions].clip(min=_LEAST_CHANCE)


def _objection(
    data: Transitions, support: Support, results: list[_Fold], dealt: Ints, starts: Bools
) -> str:
    if not all(fold.converged for fold in results):
        return "the fit did not converge in some folds"
    judged = starts.copy()
    judged[data._places] = True
    free = np.flatnonzero(judged & data._met.has_choice)
    pairs, rows = feasible_pairs(data._met[free])
    owners = dealt[data._visits.patient[data._met_rows[free]]][rows]
    chances = np.array([fold.chances[free[rows], pairs.actions] for fold in results])
    own, objections = chances[owners, np.arange(len(rows))], support.objections(pairs)
    lacking = objections != ""
    if own @ lacking <= MOST_UNSUPPORTED * len(free):
        return ""
    commonest = pd.Series(own[lacking]).groupby(objections[lacking]).sum().idxmax()
    return (
        f"in {own @ lacking / len(free):.0%} of choices the policy's action lacks support, "
        f"mostly as {commonest}"
    )


def _estimate(
    parts: list[Contributions], counts: Floats, dealt: Ints, learned: bool
) -> tuple[float, float, bool]:
    """The mean, its standard error, and whether too few patients carry the weight."""
    used = np.flatnonzero(dealt >= 0)
    values, weights = (np.array(x)[:, used] for x in zip(*parts, strict=True))
    own = dealt[used], np.arange(len(used))
    mean = values[own].sum() / counts.sum()
    variance = np.sum((values[own] - mean * counts[used]) ** 2) * len(used) / (len(used) - 1)
    if learned:
        # Where actions tie, each fold's noise also picks the rule of the others, so that folds err
        # together. How far the folds' rules disagree on the same patient measures that covariance.
        variance += (len(parts) - 1) / 2 * values.var(axis=0, ddof=1).sum()
    concentrated = weights[own].sum() ** 2 < LEAST_PATIENTS * np.sum(weights[own] ** 2)
    return mean, np.sqrt(variance) / counts.sum(), bool(concentrated)
