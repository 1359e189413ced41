"""The inner objects behind the results. They meet the protocols that evaluation asks for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import FitWarning, InputError, listing
from offline_ggq.base.facade import inner_of
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.cohort import MOST_SAMPLED, Cohort
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.stretches import in_stretches
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.estimators.scoring import Scoring
from offline_ggq.inference.averages import Projection
from offline_ggq.inference.intervals import Errors
from offline_ggq.inference.resolution import Move
from offline_ggq.inference.uncertain import UncertainQ
from offline_ggq.model.basis import Basis
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.short_rule import Limits, ShortQFunction
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.policies.advice import Advice, advise
from offline_ggq.policies.choice import Choice
from offline_ggq.policies.fallback import beats_practice, p_value_of_any_gain, practice_chances
from offline_ggq.policies.protocols import Learned, Learner
from offline_ggq.policies.short import shortened
from offline_ggq.qlearning.record import Record
from offline_ggq.reading.states import under

_ERRORS = {
    "corrected": "with the Mancl-DeRouen correction",
    "plain": "uncorrected",
    "bootstrap": "by bootstrap",
    "halves": "from the spread among forests that each saw half of them",
}
_TITLES = {
    "smooth": "GGQ with smooth terms",
    "trees": "Fitted Q iteration with boosted trees",
    "simulated": "GGQ with a simulator's Q",
    "tabular": "GGQ with a tabular Q",
    "formula": "GGQ with a formula",
    "paper": "GGQ with the paper's features",
    "custom": "GGQ with custom features",
    "regressor": "Fitted Q iteration with a regressor",
}


class Estimator(Protocol):
    def fit(self, data: Transitions) -> Any: ...


# Gives the estimator that learns a fit again, at a discount and with a seed.
EstimatorLike = Callable[["Fitted", float, Seed], Estimator]


@dataclass(eq=False, kw_only=True)
class Fitted:
    """A learned rule."""

    model: QFunction
    record: Record
    estimator_like: EstimatorLike
    cohort: Cohort | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The cohort serves only to find shared patients, so a pickle drops a large one."""
        small = isinstance(self.cohort, Trajectories) and len(self.cohort) <= MOST_SAMPLED
        return vars(self) | ({} if small else {"cohort": None})

    @property
    def schema(self) -> Schema:
        return self.model.schema

    @property
    def gamma(self) -> float:
        return self.model.gamma

    @property
    def basis(self) -> Basis:
        return self.model.basis

    @property
    def title(self) -> str:
        """The method, and the kind of Q that it fitted."""
        if self.record.solver == "value iteration":
            return "Value iteration with a tabular Q"
        return _TITLES[self.record.kind]

    @property
    def is_linear(self) -> bool:
        """Whether θ weighs features. Otherwise it only averages and shifts fitted functions."""
        return self.record.kind not in ("trees", "regressor", "simulated")

    @property
    def feature_names(self) -> list[str]:
        return [*self.basis.names]

    @property
    def not_estimable(self) -> list[str]:
        return [self.basis.names[j] for j in np.flatnonzero(~self.model.span.estimable)]

    def action_probabilities(self, states: States) -> Floats:
        return self.model.action_probabilities(states)

    def learner(self, gamma: float, seed: Seed) -> Learner:
        learner: Learner = inner_of(self.estimator_like(self, gamma, seed))
        return learner

    def parameters(self) -> pd.DataFrame:
        estimates = np.where(self.model.span.estimable, self.model.theta, np.nan)
        return pd.DataFrame({"estimate": estimates}, index=self.basis.names)

    def facts(self) -> dict[str, str]:
        record = self.record
        outcome = "converged" if record.converged else "DID NOT CONVERGE"
        facts = {
            "Patients": f"{record.patients:,}",
            "State": ", ".join(self.schema.state_names),
            "Actions": ", ".join(map(str, self.schema.actions)),
            "Features": f"{len(self.model.theta):,}; " * self.is_linear + record.features,
        }
        facts |= self._facts_of_solver(
            f"{record.solver}; {outcome} after {record.iterations} iterations"
        )
        if self.not_estimable:
            facts["Not estimable"] = listing(self.not_estimable)
        return facts

    def _facts_of_solver(self, outcome: str) -> dict[str, str]:
        return {"Solver": outcome}


@dataclass(eq=False, kw_only=True)
class FittedWithErrors(Fitted):
    """A learned rule that can give intervals.

    Attributes:
        objective: M at the solution.
        moves: Those that measure what an automatic fit cannot resolve.
        sample: The patients from whom the features were chosen. A loaded model has none.
        known_any_gain: The p-value of `any_gain`, once it has been worked out or loaded.
        scoring: What gives the orthogonal score, if the averages come from that.
        known_projection: Its sums, once they have been worked out or loaded.
    """

    errors: Errors
    objective: float
    moves: list[Move] = field(default_factory=list)
    sample: Trajectories | None = None
    known_any_gain: float | None = None
    scoring: Scoring | None = None
    known_projection: Projection | None = None

    def __post_init__(self) -> None:
        self.errors = self.errors.with_rounding(self.model.theta, self.model.span.scale)

    @property
    def uncertain(self) -> UncertainQ:
        return UncertainQ(self.model, self.errors, self.record.converged, self.moves)

    @property
    def any_gain(self) -> float:
        """The p-value that no action beats practice anywhere."""
        if self.known_any_gain is None:
            seed, logged = self.record.settings.get("seed") or 0, self.own_data(None).current
            self.known_any_gain = p_value_of_any_gain(self.uncertain, logged, seed)
        return self.known_any_gain

    @property
    def projection(self) -> Projection | None:
        if self.known_projection is None and self.scoring is not None:
            with one_blas_thread():
                self.known_projection = self.scoring.scores(self.model).projection()
        return self.known_projection

    def own_data(self, data: Transitions | None) -> Trajectories:
        own = self.sample if data is None else usable(data, self.gamma)
        if own is None:
            raise InputError("a loaded model holds no visits: pass them as data")
        return in_stretches(with_ipcw(under(own, self.schema).for_discount(self.gamma)))

    def shortened(self, limits: Limits, own: Trajectories) -> "Shortened":
        full = self if limits.costs is None else self._after_costs(limits, own)
        return Shortened(
            model=shortened(full.model, own, limits),
            record=full.record,
            estimator_like=self.estimator_like,
            cohort=self.cohort,
            limits=limits,
        )

    def short_model(self, limits: Limits, own: Trajectories) -> ShortQFunction:
        return self.shortened(limits, own).model

    def _after_costs(self, limits: Limits, own: Trajectories) -> Fitted:
        """An action now changes which are paid for later, so Q must be learned again."""
        estimator = self.estimator_like(self, self.gamma, 0)
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as said:
            fit: Fitted = inner_of(estimator.fit(Transitions(limits.charged(own.uncut or own))))
        for warning in said:
            if str(warning.message) not in self.record.warnings:
                warnings.warn(warning.message, stacklevel=4)
        # The original table is the one that must be recognised later.
        kept = {x: getattr(self.record, x) for x in ("patients", "accounting", "reward_spread")}
        costs = zip(self.schema.action_names, limits.costs or (), strict=True)
        listed = "; ".join(f"{cost:g} for {name}" for name, cost in costs if cost)
        note = f"Each reward was lowered by the cost of its action: {listed}."
        notes = [*dict.fromkeys([*self.record.notes, *fit.record.notes]), note]
        return replace(fit, record=replace(fit.record, **kept, notes=notes))

    def advise(self, states: States, level: float) -> Advice:
        return advise(self.uncertain, states, level)

    def beats_practice(self, choice: Choice, level: float) -> Bools:
        return beats_practice(self.uncertain, choice, level, self.any_gain)

    def contrast(
        self, states: States, action: int, versus: int, *, together: bool = False, seed: Seed = 0
    ) -> dict[str, Any]:
        found = self.uncertain.contrasts(Pairs(states, np.full(len(states), action)), versus)
        families = np.zeros(len(states), np.intp) if together else None
        return self.errors.table(*found, 0.95, families=families, seed=seed)

    def parameters(
        self, level: float = 0.95, *, together: bool = False, seed: Seed = 0
    ) -> pd.DataFrame:
        families = np.zeros(len(self.model.theta), np.intp) if together else None
        rows, estimates, reasons = self.uncertain.parameters()
        if not self.is_linear:
            reasons = np.full(len(estimates), "the weights of an average are not estimates")
        table = self.errors.table(rows, estimates, reasons, level, families=families, seed=seed)
        return pd.DataFrame(table, index=self.basis.names)[["estimate", "se", "lower", "upper"]]

    def _facts_of_solver(self, outcome: str) -> dict[str, str]:
        reading, unit = self.schema.reading, "patient"
        if self.errors.patients < self.record.patients:
            unit = (
                f"{(reading and reading.cluster) or 'cluster'} ({self.errors.patients:,} of them)"
            )
        elif self.errors.patients > self.record.patients:
            unit = f"stretch of time ({self.errors.patients:,} of them)"
        return {
            "Solver": outcome + f"; M = {self.objective:.3g}" * self.is_linear,
            "Errors": f"clustered by {unit}, {_ERRORS[self.errors.method]}; 95% t intervals",
        }


@dataclass(eq=False, kw_only=True)
class Shortened(Fitted):
    """A short rule. It is learned again by learning the full rule, and shortening that."""

    model: ShortQFunction
    limits: Limits

    def learner(self, gamma: float, seed: Seed) -> Learner:
        return _ShortLearner(gamma, super().learner(gamma, seed), self.limits)


@dataclass(frozen=True)
class _ShortLearner:
    gamma: float
    full: Learner
    limits: Limits

    def learn(self, data: Trajectories) -> Learned:
        learned = self.full.learn(self.limits.charged(data))
        assert isinstance(learned.policy, QFunction)
        return learned._replace(
            policy=shortened(learned.policy, data.for_discount(self.gamma), self.limits)
        )


@dataclass(frozen=True, eq=False)
class Fallback:
    """A rule where its gain over practice is clear at `level`, and practice elsewhere."""

    fit: FittedWithErrors
    level: float

    @property
    def schema(self) -> Schema:
        return self.fit.schema

    @property
    def gamma(self) -> float:
        return self.fit.gamma

    @property
    def record(self) -> Record:
        return self.fit.record

    @property
    def cohort(self) -> Cohort | None:
        return self.fit.cohort

    def action_probabilities(self, states: States) -> Floats:
        chances, free = practice_chances(self.fit.model, states), np.flatnonzero(states.has_choice)
        choice = self.fit.advise(states[free], self.level).choice
        sure = self.fit.beats_practice(choice, self.level)
        chances[free[sure]] = np.eye(chances.shape[1])[choice.best[sure]]
        return chances

    def learner(self, gamma: float, seed: Seed) -> Learner:
        return _FallbackLearner(gamma, self.fit.estimator_like(self.fit, gamma, seed), self.level)


@dataclass(frozen=True)
class _FallbackLearner:
    gamma: float
    estimator: Estimator
    level: float

    def learn(self, data: Trajectories) -> Learned:
        fit: FittedWithErrors = inner_of(self.estimator.fit(Transitions(data)))
        return Learned(Fallback(fit, self.level), None, fit.record.converged)
