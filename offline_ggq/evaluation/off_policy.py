"""The value of a policy, and its gain over logged practice, from the log alone."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.base.errors import DataWarning, InputError, checked_count, checked_gamma, unknown
from offline_ggq.base.facade import inner_of
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.progress import counted
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.evaluation import cross_fitting
from offline_ggq.evaluation.influence import Contributions, Scorer
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.features.choose import MOST_FOR_SELECTION, FeatureChoice, build_features
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.inference.intervals import Estimate, estimate_of, t_quantile
from offline_ggq.inference.practice import fit_practice
from offline_ggq.inference.requirements import LEAST_PATIENTS
from offline_ggq.inference.support import MOST_UNSUPPORTED, DeferredSupport, Support
from offline_ggq.inference.survival import balanced, practice_weights, within
from offline_ggq.solvers.objective import check_size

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
        policy: The value of the policy, by the chosen method.
        practice: The value of logged practice.
        gain: The first less the second.
        table: The same three by both methods.
        method: The method that was chosen.
        start: The states over which the values are averaged.
        gamma: The discount for each step.
        level: The confidence level of the intervals.
        cross_fitted: Whether the rule was learned again for each fold of patients.
        patients: How many were used. From a very large cohort, that is a sample.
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
        return fragment("evaluation/results.html", "value", self, STARTS[self.start])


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
        data: The logged visits.
        policy: A fitted rule; one action's label; a function from a DataFrame of states to labels,
            or to a DataFrame of chances by label; or an object with `probabilities` or `predict`.
            It may also be a learner, such as `GGQ(0.6)`: any object whose `fit(data)` returns one
            of those.
        gamma: The discount for each step.
        method: How the residuals of a fitted Q are weighted. The result's table has both ways.
        start: Average over each patient's `"first"` visit, or over `"all"` visits. The default
            is the first, except at discount 0, where each visit stands alone.
        features: Those of the policy's Q, as for `GGQ`.
        cross_fit: Whether to learn a fitted rule again for each fold. By default it is if most
            of these patients taught it, and if fewer did, those are left out. A loaded model knows
            only its exact table: with any other, say True if some patients are the same.
        folds: The number of groups that the patients are dealt into.
        level: The confidence level.
        seed: Seeds the deal.

    Returns:
        The two values and the gain, each with an interval or a reason why there is none.

    Raises:
        InputError: If the policy takes an infeasible action, or the patients are too few.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> value = ggq.off_policy_value(data, "augment", gamma=0.6)
        >>> value.gain.lower < value.gain.estimate < value.gain.upper
        True
    """
    gamma, folds = checked_gamma(gamma), checked_count("folds", folds, least=2)
    start = start or ("first" if gamma else "all")
    for name, choice, known in (("method", method, _METHODS), ("start", start, STARTS)):
        if choice not in known:
            raise unknown(name, choice, known)
    policy = inner_of(policy)
    plan = cross_fitting.plan(policy, usable(data, 0), cross_fit)
    learned, notes = plan.relearns, [*plan.notes]
    whole = balanced(plan.data.for_discount(gamma))
    log = whole.sample(MOST_FOR_SELECTION).replace(visits_all=True)
    if len(log) < len(whole):
        notes.append(f"A sample of the {whole.totals.patients:,} patients was used.")
    starts, weights = _starts(log, start), practice_weights(log)
    path_weights = weights
    if log.weigher is not None:
        path_weights = practice_weights(within(log, _steps_along_paths(log, start)))
    # A path carries the user's weight of its start, and not the product of all those along it.
    path_weights = path_weights / log.visits.own_weights(log.origins)
    shares = starts * log.visits.own_weights(log.visited_rows)
    counts: Any = np.bincount(log.visits.patient[log.visited_rows], shares, log.enrolled)
    patients, units = int(np.count_nonzero(counts)), np.zeros(log.enrolled, np.intp)
    units[log.visits.patient] = log.visits.unit
    quantile = t_quantile(level, clusters := len(np.unique(units[counts > 0])))
    if clusters < folds <= patients / 2:
        raise InputError(f"{folds} folds need at least {folds} clusters; got {clusters}")
    if patients < 2 * folds:
        raise InputError(f"{folds} folds need at least {2 * folds} patients; got {patients}")

    dealt = log.folds(folds, checked_seed(seed))
    fixed = None if learned else chances_of(policy, log.schema, log.visited)
    results = []
    for fold in counted(range(folds), "Cross-fitting"):
        training = (dealt != fold) & (dealt >= 0)
        part = log.of_patients(training)
        chances, built, converged = (fixed, None, True)
        if chances is None:
            chances, built, converged = cross_fitting.learn(policy, part, log, gamma, seed)
        if built is None or built.shrinkage is None or features != "auto":
            own = chances[training[log.visits.patient[log.visited_rows]]]
            built = build_features(features, part, gamma, seed, own)
        check_size(built)
        scorer = Scorer(log, gamma, built, training, shares, weights)
        logging = _logging_chances(part, log)
        scores = scorer.policy(chances, logging)
        followed = (chances[log.places, log.actions] > 0) & ~training[log.patients]
        floored = int(np.count_nonzero(followed & (logging == _LEAST_CHANCE)))
        like_policy, along_paths = scorer.practice(path_weights)
        gains = {k: x._replace(value=x.value - like_policy.value) for k, x in scores.items()}
        results.append(_Fold(along_paths, gains, chances, converged, floored))
    assert built is not None
    reason = _objection(log, DeferredSupport(log, built), results, dealt, starts)
    if floored := sum(fold.floored for fold in results):
        notes.append(
            f"At {floored:,} visits practice's estimated chance was raised to {_LEAST_CHANCE:g}."
        )
    rounding = _ROUNDING * float(np.abs(log.rewards).mean()) * log.totals.horizon(gamma)

    def estimate(parts: list[Contributions], reason: str) -> Estimate:
        mean, se, concentrated = _estimate(parts, counts, dealt, units, learned)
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


def _starts(data: Trajectories, start: str) -> Bools:
    """Marks visited states. Whether one gave a transition depends on death, so it plays no part."""
    starts = data.is_decision[data.visited_rows]
    if start == "first":
        places = np.flatnonzero(starts)
        owners = data.visits.patient[data.visited_rows[places]]
        starts[places[np.diff(owners, prepend=-1) == 0]] = False
    return starts


def _steps_along_paths(data: Trajectories, start: str) -> Ints:
    """For each visit, how many transitions in a row led to it. Late steps share one number."""
    visits = np.arange(len(data.visits.patient))
    begins = np.ones(len(visits), bool)
    begins[data.origins[data.continuing] + 1] = False
    beginnings = np.maximum.accumulate(visits * begins)
    steps = (visits - beginnings).clip(max=_MOST_STEPS)
    if start == "first":
        # No path reaches the visits that follow a break.
        steps[~np.isin(beginnings, data.visited_rows[_starts(data, start)])] = _MOST_STEPS + 1
    return np.asarray(np.unique(steps, return_inverse=True)[1])


def _logging_chances(part: Trajectories, data: Trajectories) -> Floats:
    known = data.probabilities
    if known is not None and not np.isnan(known).any():
        return known
    if (practice := fit_practice(part)) is None:
        return np.ones(len(data))
    return practice.chances(data.current)[np.arange(len(data)), data.actions].clip(
        min=_LEAST_CHANCE
    )


def _objection(
    data: Trajectories, support: Support, results: list[_Fold], dealt: Ints, starts: Bools
) -> str:
    if not all(fold.converged for fold in results):
        return "the fit did not converge in some folds"
    judged = starts.copy()
    judged[data.places] = True
    free = np.flatnonzero(judged & data.visited.has_choice)
    pairs, rows = feasible_pairs(data.visited[free])
    owners = dealt[data.visits.patient[data.visited_rows[free]]][rows]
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
    parts: list[Contributions], counts: Floats, dealt: Ints, units: Ints, learned: bool
) -> tuple[float, float, bool]:
    """The mean, its standard error, and whether too few patients carry the weight."""
    used = np.flatnonzero(dealt >= 0)
    values, weights = (np.array(x)[:, used] for x in zip(*parts, strict=True))
    own = dealt[used], np.arange(len(used))
    mean = values[own].sum() / counts.sum()
    owners = np.unique(units[used], return_inverse=True)[1]
    errors = np.bincount(owners, values[own] - mean * counts[used])
    variance = errors @ errors * len(errors) / (len(errors) - 1)
    if learned:
        # Where actions tie, each fold's noise also picks the rule of the others, so that folds err
        # together. How far the folds' rules disagree on the same patient measures that covariance.
        variance += (
            (len(parts) - 1)
            / 2
            * np.var([np.bincount(owners, x) for x in values], axis=0, ddof=1).sum()
        )
    concentrated = weights[own].sum() ** 2 < LEAST_PATIENTS * np.sum(weights[own] ** 2)
    return mean, np.sqrt(variance) / counts.sum(), bool(concentrated)
