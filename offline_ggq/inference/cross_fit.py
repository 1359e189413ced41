"""Cross-fitting: the one loop over folds of patients, and the estimates that are read off it.

Each patient's score comes from a rule, a Q and weights that were fitted to the other folds
(Chernozhukov and others, Econometrics Journal 21:C1, 2018). An estimate is the mean of the scores,
and its variance is the one in `CrossFit.estimate`.

Fitted weights lean on the Markov property. Where that fails they err alike for the policy and for
practice, so the gain survives but neither value does. Practice's value therefore follows each
patient's logged path, and

    the policy's value = practice's value along paths + (the policy's - practice's, both fitted)
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed, places_within
from offline_ggq.base.errors import FitWarning, InputError, checked_count, checked_level
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.data.follow_up import STAND_INS, from_time_zero, in_stretches, stretch_notes
from offline_ggq.data.schema import CLOCK, States
from offline_ggq.data.trajectories import PAIRS_IN_A_CHUNK, Trajectories
from offline_ggq.data.visits import Range
from offline_ggq.features.bases import Features
from offline_ggq.inference import variance
from offline_ggq.inference.score import DOUBLY_ROBUST, PATHS, Fold, Score, Scorer
from offline_ggq.inference.starts import Starts
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.nuisance.models import NuisanceOptions
from offline_ggq.nuisance.propensity import PropensityModel, propensity_model
from offline_ggq.positivity.support import DeferredSupport, commonest
from offline_ggq.qlearning.linear.objective import check_size
from offline_ggq.qlearning.linear_ggq import FeatureChoice, build_features, named_kind

_Result = TypeVar("_Result")
_CONCENTRATED = "a few visits carry nearly all the weight"
_IMPOSSIBLE = "the estimate is too unstable to say anything within what the rewards allow"


class Propensities(NamedTuple):
    """For each transition, the probability of its action, and whether that was raised to `least`.

    Attributes:
        loss: The mean log loss at the visits with a choice, before any was raised.
    """

    probabilities: Floats
    truncated: Bools
    least: float
    loss: float


def assigned(data: Trajectories, starting: Ints, count: int, seed: Seed) -> Ints:
    """Each enrolled patient's fold, or -1. Enough must be among the visits that are `starting`."""
    count = checked_count("folds", count, least=2)
    if (patients := len(np.unique(data.visits.patient[starting]))) < 2 * count:
        raise InputError(f"{count} folds need at least {2 * count} patients; got {patients}")
    if (units := len(np.unique(data.visits.unit[starting]))) < count:
        raise InputError(f"{count} folds need at least {count} clusters; got {units}")
    return data.folds(count, seed)


def unsettled(policies: Iterable[Any]) -> str:
    """Why policies that were learned for some folds have no support, or an empty text."""
    converged = all(getattr(x, "converged", True) for x in policies)
    return "" if converged else "the fit did not converge in some folds"


@dataclass(eq=False)
class Folds:
    """The patients of `data`, each in the fold of their `assignment`, with their propensities.

    Attributes:
        support: Has the automatic propensity of all the patients, whose terms the folds keep.
        trainings: For each fold, the patients of the others.
    """

    data: Trajectories
    assignment: Ints
    support: DeferredSupport
    nuisance: NuisanceOptions
    seed: Seed
    workers: Workers

    def __post_init__(self) -> None:
        folds = range(self.assignment.max() + 1)
        self.trainings = [(self.assignment != k) & (self.assignment >= 0) for k in folds]

    @cached_property
    def parts(self) -> list[Trajectories]:
        """For each fold, the visits of the others."""
        return [*map(self.data.of_patients, self.trainings)]

    def each(self, work: Callable[[int], _Result], threads: bool = True) -> list[_Result]:
        """Some work for each fold's number, shared among the cores."""
        # Threads would take their turns at a shared generator, or a user's model, in any order.
        threads &= self.nuisance.are_automatic and not isinstance(self.seed, np.random.Generator)
        workers, count = self.workers if threads else Workers(1), len(self.trainings)
        # Nor can they each keep a filter of warnings.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return [*counted(workers.map(work, range(count)), "Cross-fitting", count)]

    def held_out(self, by_fold: Any, patients: Ints | None = None) -> Any:
        """For each transition, or else each of those `patients`, its fold's entry."""
        patients = self.data.patients if patients is None else patients
        return np.asarray(by_fold)[self.assignment[patients], np.arange(len(patients))]

    def probabilities(self, states: States, patients: Ints) -> Floats:
        """Practice's, at states of those patients, with a column for each action."""
        probabilities, folds = np.zeros(states.feasible.shape), self.assignment[patients]
        for fold in np.unique(folds).tolist():
            probabilities[folds == fold] = self._models[fold](states[folds == fold])
        return probabilities

    @cached_property
    def propensities(self) -> Propensities:
        """Those of the logged actions. Any that the table records come first."""
        data, floor = self.data, self.nuisance.min_propensity
        free, recorded = data.current.has_choice, data.probabilities
        taken = np.where(free, np.nan if recorded is None else recorded, 1.0)
        unknown = np.isnan(taken)
        every = self.probabilities(data.current[unknown], data.patients[unknown])
        taken[unknown] = every[np.arange(len(every)), data.actions[unknown]]
        losses, weights = -np.log(taken.clip(min=1e-13))[free], data.weights[free]
        loss = float(np.average(losses, weights=weights)) if weights.any() else 0.0
        least = floor or settings.LEAST_PROPENSITY
        truncated = (taken < least) & (unknown | (floor is not None))
        return Propensities(np.where(truncated, least, taken), truncated, least, loss)

    @property
    def notes(self) -> list[str]:
        """What became of the user's models, and of the smallest propensities."""
        count, least = int(self.propensities.truncated.sum()), self.propensities.least
        raised = [f"At {count:,} visits the propensity was raised to {least:g}."] if count else []
        return self.nuisance.notes(self.data) + raised

    @cached_property
    def _models(self) -> list[PropensityModel]:
        classifier, parts = self.nuisance.propensity, self.parts
        whole = self.support.propensity if classifier is None else None
        return self.each(lambda k: propensity_model(parts[k], whole, classifier, self.seed))


class Options(NamedTuple):
    """The arguments of `off_policy_value` that shape its cross-fitting."""

    start: Any = None
    features: FeatureChoice = "auto"
    folds: int = settings.FOLDS
    level: float = 0.95
    seed: Seed = 0
    jobs: int = 1
    nuisance: NuisanceOptions | None = None
    cross_fit: bool | None = None


class CrossFit:
    """The folds' models for one `Policy`. A subclass takes any other, and may learn it again.

    The `Score`s that it gives and takes have a first axis for the folds.

    Attributes:
        log: The patients who score the policy.
        plain: The same as they were read, without any stand-ins for the lags of first visits.
        split: Their folds, whose models are in `folds` and `scorers`.
        relearns: Whether each fold learns its policy. If not, it is asked for once.
        unsettled: Why the folds' policies have no support, or an empty text.
    """

    relearns = False

    def __init__(self, data: Trajectories, policy: Any, gamma: float, options: Options) -> None:
        start, self._features, folds, level, seed, jobs, nuisance, _ = options
        self.gamma, workers = gamma, Workers(jobs)
        self.level, self.seed = checked_level(level), checked_seed(seed)
        whole = with_ipcw(data.for_discount(gamma))
        sample = in_stretches(whole).sample(settings.MOST_SAMPLED)
        self.plain = log = sample.replace(visits_all=True)
        if start is None:
            start = "first" if gamma and log.uncut is None else "all"
        is_first = isinstance(start, str) and start == "first" and log.uncut is None
        filled, early = from_time_zero(log) if is_first else (log, 0)
        if early:
            # The clock tells those visits from the ones whose lags are real.
            log = filled.with_column(places_within(log.visits.patient).clip(max=early), CLOCK)
        self.log, self.starts = log, (starts := Starts(log, gamma, start, seed))
        self.notes = starts.notes + stretch_notes(log) + ([STAND_INS] if early else [])
        if len(log) < len(whole):
            self.notes.append(f"A sample of the {whole.totals.patients:,} patients was used.")
        assignment = assigned(log, np.flatnonzero(starts.counts[log.visits.patient]), folds, seed)
        self.weights = starts.weights
        self._rounding = log.totals.rounding(gamma) * log.totals.horizon(gamma)
        fixed = None if self.relearns else self._judged(policy, self.plain)
        # A policy that is not learned has its terms chosen once. Each fold fits their sizes.
        built = fixed and build_features(options.features, log, gamma, fixed[1][: len(log.visited)])
        self.support = DeferredSupport(log, built)
        nuisance = nuisance or NuisanceOptions()
        self.split = split = Folds(log, assignment, self.support, nuisance, seed, workers)
        # Learning from less than a chunk is mostly Python's work, for which threads take turns.
        # And nothing is known of what an outside learner shares among its calls.
        threads = len(log) >= PAIRS_IN_A_CHUNK and isinstance(policy, FittedModel)
        judged = split.each(lambda k: fixed or self._judged(policy, self.part(k)), threads)
        self.unsettled = unsettled(rule for rule, _ in judged) if self.relearns else ""
        # This also fits the propensities, before any thread asks for them.
        self.notes += split.notes
        self.scorers = split.each(lambda k: self._scorer(k, *judged[k], built))
        self._scores: dict[str, Score] = {}
        self.folds = [x.fold for x in self.scorers]
        if self.relearns:
            latest = replace(self.folds[-1].features, propensity=self.support.propensity)
            self.support = DeferredSupport(log, latest)

    def part(self, fold: int) -> Trajectories:
        """The patients outside a fold, as a learner gets them."""
        log, split = self.plain, self.split
        return split.parts[fold] if log is self.log else log.of_patients(split.trainings[fold])

    def _judged(self, policy: Any, part: Trajectories) -> tuple[Any, Floats]:
        """The policy that some training patients give, with its probabilities at each state."""
        return policy, policy.action_probabilities(self.starts.states)

    def _scorer(self, k: int, rule: Any, probabilities: Floats, built: Features | None) -> Scorer:
        """For fold `k`. It reuses smooth features that were `built` for all, or for its rule."""
        log, training, part = self.log, self.split.trainings[k], self.split.parts[k]
        if self.relearns and self.plain is log and isinstance(rule, FittedModel):
            built = rule.training.features if rule.gamma == self.gamma else None
        wants_smooth = named_kind(self._features, log.schema) in ("auto", "smooth")
        if built is None or built.kind != "smooth" or built.plan_errors or not wants_smooth:
            rows = np.flatnonzero(training[log.visits.patient[log.visited_rows]])
            built = build_features(self._features, part, self.gamma, probabilities[rows])
        check_size(built)
        fold = Fold(self.starts, built, training, self.split.propensities.probabilities, rule)
        scorer = Scorer(fold, probabilities)
        if self.split.nuisance.regressor is not None:
            scorer.refit(part, self.split.nuisance.regressor, self.seed)
        return scorer

    def each_score(self, score: Callable[[int], Score]) -> Score:
        """The score of each fold's number, with the folds along a first axis."""
        return _stacked(self.split.each(score))

    def scores(self, probabilities: list[Floats]) -> Score:
        """Of another policy, which has these probabilities in each fold."""
        return self.each_score(lambda k: Scorer(self.folds[k], probabilities[k]).score())

    def scores_by(self, method: str = DOUBLY_ROBUST) -> Score:
        """Of the cross-fitted policy. Along paths, the gain is over practice's paths."""
        if method not in self._scores:
            self._scores[method] = self.each_score(lambda k: self.scorers[k].score(method))
        scores, (alike, along) = self._scores[method], self._practice
        return _shifted(scores, alike.value - along.value) if method == PATHS else scores

    @cached_property
    def _practice(self) -> tuple[Score, Score]:
        """Practice's scores: with weights that are fitted as a policy's are, and along paths."""
        alike, along = zip(*self.split.each(lambda k: self.folds[k].practice()), strict=True)
        return _stacked(alike), _stacked(along)

    def gains(self, scores: Score) -> Score:
        """A policy's scores, less practice's with weights that are fitted alike."""
        return _shifted(scores, -self._practice[0].value)

    def values(self, scores: Score) -> Score:
        """From a policy's scores: practice's value, plus the gain."""
        return _shifted(self.gains(scores), self._practice[1].value)

    def practice(self) -> Estimate:
        """The value of logged practice."""
        return self._guarded(self._practice[1], self.starts.bounds, "")

    def value(self, scores: Score, reason: str | None = None) -> Estimate:
        """A policy's value. `reason` says why it lacks support, if not as the cross-fitted one."""
        return self._guarded(self.values(scores), self.starts.bounds, reason)

    def gain(self, scores: Score, reason: str | None = None) -> Estimate:
        """That value, less practice's."""
        practice, (low, high) = self.practice(), self.starts.bounds
        least, most = (practice.lower, practice.upper) if practice.supported else (low, high)
        return self._guarded(self.gains(scores), Range(low - most, high - least), reason)

    def _guarded(self, scores: Score, possible: Range, reason: str | None) -> Estimate:
        if self._contradiction:
            return estimate_of(np.nan, np.nan, 0, self._contradiction)
        return self.estimate(scores, possible, self.reason if reason is None else reason)

    def estimate(self, scores: Score, possible: Range, reason: str = "") -> Estimate:
        """The mean of the held-out scores, with its interval, kept within the `possible` range.

        The variance is that of the patients' influence values, plus the fold variance of a learned
        rule, the credit for unseen events, and rounding. An interval that misses the range, or
        holds all of it, gives no number.
        """
        log, counts, (low, high) = self.log, self.starts.counts, possible
        weights = np.abs(self.split.held_out(scores.weights))
        if variance.effective_size(np.bincount(log.patients, weights)) < settings.LEAST_PATIENTS:
            return estimate_of(np.nan, np.nan, 0, reason or _CONCENTRATED)
        units = np.zeros(log.enrolled, np.intp)
        units[log.visits.patient] = log.visits.unit
        every = [self._by_patient(scores), *scores.value * (self.split.assignment >= 0)]
        shares = np.bincount(units, counts)
        mean, *by_rule = (variance.Influence.of(np.bincount(units, x), shares) for x in every)
        typical = weights @ weights / weights.sum() / counts.sum()
        events = variance.unseen_events(self.split.held_out(scores.residuals)) * typical**2
        folds = variance.fold_variance(by_rule) if self.relearns else 0
        raw = mean.widened(folds + events + self._rounding**2).interval(self.level)
        if raw.lower > high or raw.upper < low or (raw.lower < low < high < raw.upper):
            return estimate_of(np.nan, np.nan, 0, reason or _IMPOSSIBLE)
        value, lower, upper = np.clip([raw.estimate, raw.lower, raw.upper], low, high).tolist()
        if reason:
            return estimate_of(value, np.nan, 0, reason)
        return Estimate(value, raw.se, lower, upper)

    def errors(self, scores: Score) -> Floats:
        """Each patient's plain part in the error of that mean."""
        totals, counts = self._by_patient(scores), self.starts.counts
        return np.asarray((totals - totals.sum() * counts / counts.sum()) / counts.sum())

    def _by_patient(self, scores: Score) -> Floats:
        totals = self.split.held_out(scores.value, np.arange(self.log.enrolled))
        return np.where(self.split.assignment >= 0, totals, 0)

    @cached_property
    def _contradiction(self) -> str:
        """How the estimate of practice's value contradicts the table itself, or an empty text."""
        practice = self.estimate(self._practice[1], self.starts.bounds)
        low, high = self.starts.seen_range()
        if not (practice.upper < low - self._rounding or practice.lower > high + self._rounding):
            return ""
        side = f"at least {low:.4g}" if practice.upper < low else f"at most {high:.4g}"
        return (
            f"the logged rewards show that practice is worth {side}, which the estimate "
            "contradicts, so the rows that gave transitions do not stand for the others"
        )

    @cached_property
    def reason(self) -> str:
        """Why the cross-fitted policy's value has no support, or an empty text."""
        return self.objection([x.probabilities for x in self.scorers], self.scores_by())

    def objection(self, probabilities: list[Floats], scores: Score) -> str:
        """Why the policy with these probabilities and scores lacks support where it goes, if so."""
        if self.unsettled:
            return self.unsettled
        starts, (offered, objections) = self.starts, self._objections
        mass = starts.of(self.split.assignment >= 0) + scores.weights.clip(min=0) @ starts.successor
        met = np.einsum("ks,ksa->sa", mass, probabilities)[offered]
        if (lacking := met @ (objections != "")) <= settings.MOST_UNSUPPORTED * met.sum():
            return ""
        return (
            f"in {lacking / met.sum():.0%} of choices the policy's action lacks "
            f"support, mostly as {commonest(objections, met)}"
        )

    @cached_property
    def _objections(self) -> tuple[Bools, Any]:
        """The actions on offer in each state with a choice, and any objection to each."""
        states = self.starts.states
        offered = states.feasible & states.has_choice[:, None]
        return offered, self.support.objections(feasible_pairs(states, offered)[0], pooled=True)

    def influence_values(self, errors: Floats) -> pd.Series:
        """By patient, from their `errors`. One who was cut into stretches has a value for each."""
        reading, used = self.log.schema.reading, self.split.assignment >= 0
        index = pd.Index(self.log.ids[used], name=reading.id if reading else "patient")
        return pd.Series(errors[used] * used.sum(), index, name="influence")

    def working(self, errors: np.ndarray, weights: Floats, residuals: Floats) -> variance.Working:
        """For an estimate with these `errors` by patient, and this ω and δ by transition."""
        log, propensities, reading = self.log, self.split.propensities, self.log.schema.reading
        names = [reading.id, reading.time] if reading else ["patient", "visit"]
        keys = [log.ids[log.patients], log.visits.time[log.origins]]
        rows, folds = pd.MultiIndex.from_arrays(keys, names=names), self.split.assignment
        influence = self.influence_values(errors)
        squares = np.average(residuals**2, weights=log.weights)
        losses = {"propensity": propensities.loss, "regression": squares}
        return variance.Working(
            influence=influence,
            folds=pd.Series(folds[folds >= 0], influence.index.copy(), name="fold"),
            propensities=pd.Series(propensities.probabilities, rows, name="propensity"),
            weights=pd.Series(weights, rows, name="weight"),
            residuals=pd.Series(residuals, rows, name="residual"),
            nuisance_loss=pd.Series(losses, name="loss"),
            min_propensity=propensities.least,
            truncated=int(propensities.truncated.sum()),
            notes=tuple(self.notes),
        )


def _stacked(scores: Iterable[Score]) -> Score:
    return Score(*map(np.array, zip(*scores, strict=True)))


def _shifted(scores: Score, shifts: Floats) -> Score:
    return scores._replace(value=scores.value + shifts)
