"""Cross-fitting: the nuisance models of each fold, and the estimates that are read off them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Seed, checked_seed
from offline_ggq.base.errors import (
    FitWarning,
    InputError,
    checked_count,
    checked_gamma,
    checked_level,
)
from offline_ggq.base.parallel import Workers
from offline_ggq.base.progress import counted
from offline_ggq.data.schema import States
from offline_ggq.data.stretches import in_stretches, note_on
from offline_ggq.data.totals import Range, value_bounds
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.features.boosting import lightgbm_problem
from offline_ggq.features.recipes import Features
from offline_ggq.inference.score import METHODS, Contributions, Scorer
from offline_ggq.inference.small_samples import (
    degrees_of_freedom,
    fold_errors,
    leave_out_factors,
    unseen_events,
)
from offline_ggq.inference.starts import Choices, path_weights, seen_range, starts_of
from offline_ggq.model.intervals import Estimate, estimate_of, t_quantile
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.nuisance.censoring import practice_weights, with_ipcw
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.nuisance.propensity import FoldPropensities
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.features import FeatureChoice, build_features, named_kind
from offline_ggq.qlearning.linear.objective import check_size

_Result = TypeVar("_Result")
# Learning from fewer transitions is mostly Python's own work, for which threads take turns. On
# three diabetes cohorts they saved at most a fifth of the wait, for 14% to 68% more processor time.
_FEWEST_FOR_THREADS = 100_000
UNSETTLED_FOLDS = "the fit did not converge in some folds"
_CONCENTRATED = "a few visits carry nearly all the weight"
_IMPOSSIBLE = "the estimate is too unstable to say anything within what the rewards allow"


@dataclass(frozen=True, eq=False)
class Fold:
    """What was fitted without one fold of patients.

    Attributes:
        training: The other patients.
        policy: The policy that was learned from them, if one was.
        chances: The policy's, at each state.
    """

    training: Bools
    scorer: Scorer
    features: Features
    policy: Any
    chances: Floats
    converged: bool


class FoldPolicy(NamedTuple):
    """A policy's `chances` at each state. If it was learned, the rest says how that went."""

    chances: Floats
    policy: Any = None
    features: Features | None = None
    converged: bool = True


class CrossFit:
    """Most arguments are those of `off_policy_value`.

    Args:
        policy: Gives the policy's chances at some states. If it `relearns`, it is first learned
            from the training patients that it is given.

    Attributes:
        log: The patients who score the policy.
        dealt, units: Each enrolled patient's fold, and their independent unit.
        weights: For each transition. They restore the logged mix of actions and deaths.
    """

    def __init__(
        self,
        data: Trajectories,
        policy: Callable[[Trajectories, States], FoldPolicy],
        gamma: float,
        *,
        relearns: bool = False,
        start: Any = None,
        features: FeatureChoice = "auto",
        folds: int = 5,
        level: float = 0.95,
        seed: Seed = 0,
        nuisance: NuisanceOptions | None = None,
        workers: Workers | None = None,
    ) -> None:
        self._nuisance = nuisance = nuisance or NuisanceOptions()
        self.gamma, self.level = checked_gamma(gamma), checked_level(level)
        self._seed = checked_seed(seed)
        self.relearns, folds = relearns, checked_count("folds", folds, least=2)
        whole = with_ipcw(data.for_discount(self.gamma))
        self.log = log = in_stretches(whole).sample(MOST_SAMPLED).replace(visits_all=True)
        self.starts = starts_of(log, start, self.gamma, seed)
        self.notes = [*self.starts.notes, *note_on(log)]
        if len(log) < len(whole):
            self.notes.append(f"A sample of the {whole.totals.patients:,} patients was used.")
        self.units = np.zeros(log.enrolled, np.intp)
        self.units[log.visits.patient] = log.visits.unit
        self._check_units(folds)
        self.bounds = value_bounds(log.totals, self.gamma)
        self.weights = practice_weights(log)
        self.dealt = log.folds(folds, seed)
        # Threads would take their turns at a shared generator, or a user's model, in any order.
        is_safe = nuisance.are_automatic and not isinstance(seed, np.random.Generator)
        self._workers = workers if workers and is_safe else Workers(1)
        trainings = [(self.dealt != k) & (self.dealt >= 0) for k in range(folds)]
        self.parts = parts = [*map(log.of_patients, trainings)]
        fixed = None if relearns else policy(log, self.starts.states)
        if fixed is not None:
            # A policy that is not learned has its terms chosen once. Each fold fits their sizes.
            built = build_features(features, log, self.gamma, fixed.chances[: len(log.visited)])
            fixed = fixed._replace(features=built)
        self.support = DeferredSupport(log, None if fixed is None else fixed.features)
        # A refusal needs no precise models, so none of the time for trees is spent on it.
        self._trees = fixed is None or not self._choices.objection([fixed.chances])
        self.models = FoldPropensities(
            lambda: self.support.propensity, parts, nuisance, seed, trees=self._trees
        )

        def judged(k: int) -> FoldPolicy:
            if not log.records_chances:
                self.models.model(k)
            return fixed or policy(parts[k], self.starts.states)

        if nuisance.propensity is None and not log.records_chances:
            # It is fitted here, once, and not by each thread.
            _ = self.support.propensity
        stage = "Learning the rule without each fold" if relearns else "Modelling practice"
        is_small = relearns and len(log) < _FEWEST_FOR_THREADS
        policies = _each(Workers(1) if is_small else self._workers, judged, folds, stage)
        self.propensities = self.models.of(log, self.dealt)
        self.notes += nuisance.notes(log)
        if trouble := lightgbm_problem():
            self.notes.append(f"No trees correct the nuisance models, since {trouble}.")
        elif not self._trees:
            self.notes.append("No trees correct the nuisance models, as the policy lacks support.")
        self.notes += self.propensities.notes

        def fitted(k: int) -> Fold:
            return self._fold(trainings[k], parts[k], policies[k], features)

        self.folds = _each(self._workers, fitted, folds, "Cross-fitting")
        if relearns:
            latest = replace(self.folds[-1].features, propensity=self.support.propensity)
            self.support = DeferredSupport(log, latest)

    def each_fold(self, work: Callable[[Fold], _Result]) -> list[_Result]:
        """Some work on every fold, shared among the cores."""
        return [*self._workers.map(work, self.folds)]

    def scores(self, chances: list[Floats], method: str = METHODS[0]) -> list[Contributions]:
        """Each fold's score of the policy that has these chances in that fold."""
        own = dict(zip(self.folds, chances, strict=True))
        return self.each_fold(lambda fold: fold.scorer.policy(own[fold], method))

    @cached_property
    def reason(self) -> str:
        """Why the policy's value has no support, or an empty text."""
        return self.objection([fold.chances for fold in self.folds])

    @property
    def patients(self) -> int:
        real = self.log.uncut
        return int(np.count_nonzero(self.starts.counts)) if real is None else real.totals.patients

    @cached_property
    def contradiction(self) -> str:
        """How the estimate of practice's value contradicts the table itself, or an empty text."""
        found = self._unguarded_practice
        low, high = seen_range(self.log, self.starts, self.gamma, self.bounds)
        if not (found.upper < low - self._rounding or found.lower > high + self._rounding):
            return ""
        side = f"at least {low:.4g}" if found.upper < low else f"at most {high:.4g}"
        return (
            f"the logged rewards show that practice is worth {side}, which the estimate "
            "contradicts, so the rows that gave transitions do not stand for the others"
        )

    def practice(self) -> Estimate:
        return self._guarded(self._unguarded_practice)

    def value(self, scores: list[Contributions], reason: str | None = None) -> Estimate:
        """`reason` says why it lacks support. By default it is the cross-fitted policy's own."""
        reason = self.reason if reason is None else reason
        return self._guarded(self.estimate(self.values(scores), self.bounds, reason))

    def values(self, scores: list[Contributions]) -> list[Contributions]:
        """From each fold's score of the policy: practice's value, plus the gain."""
        return _shifted(self.gains(scores), [along.value for _, along in self._practice])

    def gains(self, scores: list[Contributions]) -> list[Contributions]:
        """Each fold's score of the policy, less practice's value when that is found alike."""
        return _shifted(scores, [-alike.value for alike, _ in self._practice])

    def beside_practice(self, along_paths: list[Contributions]) -> list[Contributions]:
        """Scores along paths, shifted so that their gain is over practice's own paths."""
        return _shifted(along_paths, [alike.value - along.value for alike, along in self._practice])

    def gain(self, scores: list[Contributions], reason: str | None = None) -> Estimate:
        practice, (low, high) = self.practice(), self.bounds
        usual = (practice.lower, practice.upper) if practice.supported else (low, high)
        possible = Range(low - usual[1], high - usual[0])
        reason = self.reason if reason is None else reason
        return self._guarded(self.estimate(self.gains(scores), possible, reason))

    def centred(self, parts: list[Contributions]) -> tuple[float, Floats]:
        """The mean contribution, each from the fold that left its patient out; and the errors."""
        counts = self.starts.counts
        own = np.array([part.value for part in parts])[self.dealt, np.arange(len(counts))]
        own[self.dealt < 0] = 0
        mean = float(own.sum() / counts.sum())
        return mean, (own - mean * counts) / counts.sum()

    def estimate(self, parts: list[Contributions], possible: Range, reason: str = "") -> Estimate:
        (mean, errors), total = self.centred(parts), self.starts.counts.sum()
        shares = np.bincount(self.units, self.starts.counts)
        variance = np.sum((np.bincount(self.units, errors) * leave_out_factors(shares)) ** 2)
        if self.relearns:
            by_fold = [np.bincount(self.units, x.value * (self.dealt >= 0)) / total for x in parts]
            variance += np.square(fold_errors(by_fold)).sum()
        weights = np.abs(self.scored([x.weights for x in parts]))
        typical = weights @ weights / max(weights.sum(), 1e-300) / total
        variance += unseen_events(self.scored([x.residuals for x in parts])) * typical**2
        quantile = t_quantile(self.level, degrees_of_freedom(shares))
        found = estimate_of(mean, max(np.sqrt(variance), self._rounding), quantile)
        by_patient = np.bincount(self.log.patients, weights)
        if effective_size(by_patient) < LEAST_PATIENTS:
            return estimate_of(np.nan, np.nan, 0, reason or _CONCENTRATED)
        return _within(found, possible, reason)

    def effective_size(self, scores: list[Contributions]) -> float:
        """How many equally weighted transitions would be as informative."""
        return effective_size(np.abs(self.scored([x.weights for x in scores])))

    def objection(self, chances: list[Floats]) -> str:
        """Why the policy with these chances in each fold lacks support, or an empty text."""
        if not all(fold.converged for fold in self.folds):
            return UNSETTLED_FOLDS
        return self._choices.objection(chances)

    @cached_property
    def _choices(self) -> Choices:
        return Choices(self.log, self.starts, self.gamma, self.support)

    def scored(self, by_fold: list[Any]) -> Any:
        """For each transition, its entry from the fold that left its patient out."""
        return np.array(by_fold)[self.dealt[self.log.patients], np.arange(len(self.log))]

    def _guarded(self, found: Estimate) -> Estimate:
        return estimate_of(np.nan, np.nan, 0, self.contradiction) if self.contradiction else found

    @cached_property
    def _unguarded_practice(self) -> Estimate:
        return self.estimate([along_paths for _, along_paths in self._practice], self.bounds)

    @property
    def _rounding(self) -> float:
        return self.log.totals.rounding(self.gamma) * self.log.totals.horizon(self.gamma)

    @cached_property
    def _practice(self) -> list[tuple[Contributions, Contributions]]:
        """For each fold, practice's value: found as a policy's is, and along the logged paths."""
        weights = self.path_weights
        return self.each_fold(lambda fold: fold.scorer.practice(weights))

    def _check_units(self, folds: int) -> None:
        counted = self.starts.counts > 0
        if (patients := counted.sum()) < 2 * folds:
            raise InputError(f"{folds} folds need at least {2 * folds} patients; got {patients}")
        if (units := len(np.unique(self.units[counted]))) < folds:
            raise InputError(f"{folds} folds need at least {folds} clusters; got {units}")

    @cached_property
    def path_weights(self) -> Floats:
        """For each transition, its weight as a step along a path."""
        return path_weights(self.log, self.starts, self.weights)

    def _fold(
        self, training: Bools, part: Trajectories, judged: FoldPolicy, features: FeatureChoice
    ) -> Fold:
        log, (chances, policy, built, converged) = self.log, judged
        is_smooth = named_kind(features, log.schema) in ("auto", "smooth")
        if built is None or built.kind != "smooth" or built.plan_errors or not is_smooth:
            own = chances[: len(log.visited)][training[log.visits.patient[log.visited_rows]]]
            built = build_features(features, part, self.gamma, own)
        check_size(built)
        propensities = self.propensities.chances
        scorer = Scorer(log, self.gamma, built, training, self.starts, self.weights, propensities)
        if (regressor := self._nuisance.regressor) is not None:
            scorer.refit(part, chances, regressor, self._seed)
        elif built.kind == "smooth" and features != "smooth" and self._trees:
            scorer.boost(part, chances, self._seed)
        return Fold(training, scorer, built, policy, chances, converged)


def _each(
    workers: Workers, work: Callable[[int], _Result], folds: int, stage: str
) -> list[_Result]:
    # Threads cannot each keep their own filter of warnings.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return [*counted(workers.map(work, range(folds)), stage, folds)]


def _shifted(scores: list[Contributions], shifts: list[Floats]) -> list[Contributions]:
    return [x._replace(value=x.value + shift) for x, shift in zip(scores, shifts, strict=True)]


def _within(raw: Estimate, possible: Range, reason: str) -> Estimate:
    """An interval that misses the possible range, or holds all of it, gives no number."""
    low, high = possible
    if raw.lower > high or raw.upper < low or (raw.lower < low < high < raw.upper):
        return estimate_of(np.nan, np.nan, 0, reason or _IMPOSSIBLE)
    estimate, lower, upper = np.clip([raw.estimate, raw.lower, raw.upper], low, high).tolist()
    if reason:
        return estimate_of(estimate, np.nan, 0, reason)
    return Estimate(estimate, raw.se, lower, upper)


def effective_size(weights: np.ndarray) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))
