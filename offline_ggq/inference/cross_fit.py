"""Cross-fitting: the nuisance models of each fold, and the estimates that are read off them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Seed, checked_seed, places_within
from offline_ggq.base.errors import checked_gamma, checked_level
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_SAMPLED
from offline_ggq.data.follow_up import STAND_INS, from_time_zero
from offline_ggq.data.schema import CLOCK, States
from offline_ggq.data.stretches import in_stretches, note_on
from offline_ggq.data.totals import Range, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.inference.folds import Folds, assigned
from offline_ggq.inference.influence import Influence, effective_size, fold_variance, unseen_events
from offline_ggq.inference.score import METHODS, Contributions, Scorer
from offline_ggq.inference.starts import Choices, path_weights, seen_range, starts_of
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.nuisance.censoring import practice_weights, with_ipcw
from offline_ggq.nuisance.options import NuisanceOptions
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
        plain: The same as they were read, without any stand-ins for the lags of first visits.
        split: Their folds, whose models are in `folds`.
        units: Each enrolled patient's independent unit.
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
        self.gamma, self.level = checked_gamma(gamma), checked_level(level)
        self.relearns, seed = relearns, checked_seed(seed)
        whole = with_ipcw(data.for_discount(self.gamma))
        self.plain = log = in_stretches(whole).sample(MOST_SAMPLED).replace(visits_all=True)
        if start is None:
            start = "first" if self.gamma and log.uncut is None else "all"
        is_first = isinstance(start, str) and start == "first" and log.uncut is None
        filled, early = from_time_zero(log) if is_first else (log, 0)
        if early:
            # The clock tells those visits from the ones whose lags are real.
            log = filled.with_column(places_within(log.visits.patient).clip(max=early), CLOCK)
        self.log, self.starts = log, (starts := starts_of(log, start, seed))
        self.notes = [*starts.notes, *note_on(log), *[STAND_INS] * bool(early)]
        if len(log) < len(whole):
            self.notes.append(f"A sample of the {whole.totals.patients:,} patients was used.")
        self.units = np.zeros(log.enrolled, np.intp)
        self.units[log.visits.patient] = log.visits.unit
        assignment = assigned(log, np.flatnonzero(starts.counts[log.visits.patient]), folds, seed)
        self.bounds, self.weights = value_bounds(log.totals, self.gamma), practice_weights(log)
        fixed = None if relearns else policy(self.plain, starts.states)
        if fixed is not None:
            # A policy that is not learned has its terms chosen once. Each fold fits their sizes.
            built = build_features(features, log, self.gamma, fixed.chances[: len(log.visited)])
            fixed = fixed._replace(features=built)
        self.support = DeferredSupport(log, None if fixed is None else fixed.features)
        options = nuisance or NuisanceOptions(), seed, workers or Workers(1)
        self.split = split = Folds(log, assignment, self.support, *options)
        policies = split.each(
            lambda k: fixed or policy(self.part(k), starts.states),
            threads=relearns and len(log) >= _FEWEST_FOR_THREADS,
        )
        self.propensities = split.propensities
        self.notes += split.notes
        self.folds = split.each(lambda k: self._fold(k, policies[k], features))
        if relearns:
            latest = replace(self.folds[-1].features, propensity=self.support.propensity)
            self.support = DeferredSupport(log, latest)

    def part(self, fold: int) -> Trajectories:
        """The patients outside a fold, as a learner gets them."""
        if self.plain is self.log:
            return self.split.parts[fold]
        return self.plain.of_patients(self.split.trainings[fold])

    def each_fold(self, work: Callable[[Fold], _Result]) -> list[_Result]:
        """Some work on every fold."""
        return self.split.each(lambda k: work(self.folds[k]))

    def scores(self, chances: list[Floats], method: str = METHODS[0]) -> list[Contributions]:
        """Each fold's score of the policy that has these chances in that fold."""
        return self.split.each(lambda k: self.folds[k].scorer.policy(chances[k], method))

    @cached_property
    def own_scores(self) -> list[Contributions]:
        """Those of the cross-fitted policy."""
        return self.scores([fold.chances for fold in self.folds])

    @cached_property
    def reason(self) -> str:
        """Why the policy's value has no support, or an empty text."""
        return self.objection([fold.chances for fold in self.folds], self.own_scores)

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

    def influence(self, parts: list[Contributions]) -> Influence:
        """Of the mean contribution, each from the fold that left its patient out."""
        shares, is_used = np.bincount(self.units, self.starts.counts), self.split.assignment >= 0
        every = [self._held_out(parts), *(x.value * is_used for x in parts)]
        mean, *by_rule = (Influence.of(np.bincount(self.units, x), shares) for x in every)
        return mean.widened(fold_variance(by_rule) * self.relearns)

    def errors(self, parts: list[Contributions]) -> Floats:
        """Each patient's plain part in the error of that mean."""
        own, shares = self._held_out(parts), self.starts.counts / self.starts.counts.sum()
        return np.asarray((own - own.sum() * shares) / self.starts.counts.sum())

    def _held_out(self, parts: list[Contributions]) -> Floats:
        own = self.split.held_out([x.value for x in parts], np.arange(len(self.units)))
        return np.where(self.split.assignment >= 0, own, 0)

    def estimate(self, parts: list[Contributions], possible: Range, reason: str = "") -> Estimate:
        weights = np.abs(self.split.held_out([x.weights for x in parts]))
        if effective_size(np.bincount(self.log.patients, weights)) < LEAST_PATIENTS:
            return estimate_of(np.nan, np.nan, 0, reason or _CONCENTRATED)
        typical = weights @ weights / weights.sum() / self.starts.counts.sum()
        events = unseen_events(self.split.held_out([x.residuals for x in parts])) * typical**2
        found = self.influence(parts).widened(events + self._rounding**2).interval(self.level)
        return _within(found, possible, reason)

    def objection(self, chances: list[Floats], scores: list[Contributions]) -> str:
        """Why the policy with these chances and scores lacks support where it goes, if it does."""
        if not all(fold.converged for fold in self.folds):
            return UNSETTLED_FOLDS
        log, met = self.log, np.zeros(chances[0].shape)
        for policy, score in zip(chances, scores, strict=True):
            mass = self.starts.of(self.split.assignment >= 0)
            arriving = score.weights[log.continuing].clip(min=0)
            mass[log.next_places] += arriving * log.discounts(self.gamma)
            met += mass[:, None] * policy
        return self._choices.objection(met)

    @cached_property
    def _choices(self) -> Choices:
        return Choices(self.starts.states, self.support)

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

    @cached_property
    def path_weights(self) -> Floats:
        """For each transition, its weight as a step along a path."""
        return path_weights(self.log, self.starts, self.weights)

    def _fold(self, number: int, judged: FoldPolicy, features: FeatureChoice) -> Fold:
        log, (chances, policy, built, converged) = self.log, judged
        training, part = self.split.trainings[number], self.split.parts[number]
        is_smooth = named_kind(features, log.schema) in ("auto", "smooth")
        is_smooth &= not self.relearns or self.plain is log
        if built is None or built.kind != "smooth" or built.plan_errors or not is_smooth:
            own = chances[: len(log.visited)][training[log.visits.patient[log.visited_rows]]]
            built = build_features(features, part, self.gamma, own)
        check_size(built)
        propensities = self.propensities.chances
        scorer = Scorer(log, self.gamma, built, training, self.starts, self.weights, propensities)
        if (regressor := self.split.nuisance.regressor) is not None:
            scorer.refit(part, chances, regressor, self.split.seed)
        return Fold(training, scorer, built, policy, chances, converged)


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
