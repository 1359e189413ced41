"""What the estimators share: the path from visits to a result, with its warnings and its record."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from offline_ggq.base.arrays import Seed, checked_seed, stored_seed
from offline_ggq.base.errors import AssumptionWarning, FitWarning, checked_flag, checked_gamma
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.data.follow_up import in_stretches, stretch_notes
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.transitions import Transitions, VisitParts, usable_cohort
from offline_ggq.diagnostics.assumptions import cautions_for, dropout_notes
from offline_ggq.diagnostics.fit_warnings import disclosures, warnings_of
from offline_ggq.diagnostics.residuals import bellman_residuals, beyond_rounding
from offline_ggq.estimators.results import result_of
from offline_ggq.model.fitted import FittedModel, Record, Training
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.qlearning.learner import QLearner, Solved, Task


class Estimator(BaseEstimator):  # type: ignore[misc]
    """A learner's whole duty is `_learn`. Its result's methods and cross-fitting follow from that.

    scikit-learn's base class gives it `get_params`, `set_params`, `clone` and a repr.
    """

    gamma: float

    @abstractmethod
    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        """The model, from the transitions that count at its discount."""

    def _result(self, data: Transitions | VisitParts, workers: Workers) -> Any:
        """What `fit` returns."""
        model = self._learn(cohort := usable_cohort(data, checked_gamma(self.gamma)), workers)
        # A copy, so that a later change to an argument cannot change how it is learned again.
        arguments = clone(self.get_params(deep=False), safe=False)
        again = model.training.estimator or partial(_with_arguments, type(self), arguments)
        training = replace(model.training, estimator=again, cohort=cohort)
        return result_of(replace(model, training=training))


class QEstimator(Estimator):
    """An estimator whose rule comes from a `QLearner`."""

    cautious: bool | None

    @abstractmethod
    def _learner(self, data: Cohort) -> QLearner:
        """The learner that the settings ask for."""

    @one_blas_thread()
    def _solve(self, data: Cohort, workers: Workers) -> Solved:
        """Weights for censoring, draws the sample, and solves. It adds no errors or checks."""
        # An estimator that draws nothing has no seed.
        gamma, seed = checked_gamma(self.gamma), checked_seed(getattr(self, "seed", 0))
        cautious = None if self.cautious is None else checked_flag("cautious", self.cautious)
        learner = self._learner(data)
        # Sending patients who are in memory to a cluster would cost more than their sums.
        workers = Workers(workers.jobs) if isinstance(data, Trajectories) else workers
        data = with_ipcw(data, workers)
        data = in_stretches(data) if isinstance(data, Trajectories) else data
        sample = data.sample(learner.most_transitions, workers)
        return learner.learn(Task(data, sample, gamma, seed, cautious, workers))

    def _learn_rule(self, data: Trajectories) -> FittedModel:
        """For cross-fitting, which needs neither errors nor checks."""
        solved = self._solve(data := data.for_discount(checked_gamma(self.gamma)), Workers(-1))
        training = Training(features=solved.features)
        return FittedModel(solved.model, _brief_record(data, solved), training=training)


def _with_arguments(
    kind: type[Estimator], arguments: dict[str, Any], _: FittedModel, gamma: float, seed: Seed
) -> Estimator:
    """That `kind` of estimator. `seed` serves if its own was not a number."""
    reseeded = {"seed": seed} if stored_seed(arguments.get("seed", 0)) is None else {}
    return kind(**arguments | reseeded | {"gamma": gamma})


def _brief_record(data: Cohort, fit: Solved) -> Record:
    """What is known of a fit before any check."""
    return Record(
        kind=fit.features.kind,
        features=fit.features.description,
        solver=fit.solution.method,
        iterations=fit.solution.iterations,
        converged=fit.solution.converged,
        patients=data.totals.patients,
        accounting=data.totals.accounting,
        reward_spread=data.totals.spread,
        selection=fit.selection,
    )


def checked_record(
    data: Cohort, fit: Solved, settings: dict[str, Any], doubts: Sequence[FitWarning] = ()
) -> Record:
    """Runs a fit's checks, warns on behalf of the caller of `fit`, and puts it all on record.

    `doubts` are the warnings on its standard errors.
    """
    problems = [*warnings_of(fit, data.totals), *fit.doubts(), *doubts]
    cautions = _cautions(fit)
    problems += map(AssumptionWarning, cautions.values())
    for problem in problems:
        warnings.warn(problem, stacklevel=5)
    description = fit.features.description
    notes = [*data.source.notes, *stretch_notes(fit.sample), *_weighting(fit.sample, data)]
    notes += [*dropout_notes(fit.sample), *fit.notes]
    if len(fit.sample) < len(data):
        parts = "Q" if fit.problem is None else "Features"
        rest = "support, checks and any orthogonal score"
        description += f" ({parts}, {rest} come from {fit.sample.patient_count:,} patients.)"
        if fit.problem is None:
            notes.append(
                f"Only {len(fit.sample):,} of the {len(data):,} transitions were used, which is "
                "the limit for this kind of Q. Smooth terms and formulas are fitted to all."
            )
    record = replace(_brief_record(data, fit), features=description, notes=notes, settings=settings)
    texts = [*data.source.warnings, *map(str, problems)]
    return replace(record, warnings=texts, cautions=cautions, disclosures=disclosures(fit))


@one_blas_thread()
def _cautions(fit: Solved) -> dict[str, str]:
    """None for a fit that did not converge, since none of its answers is supported anyway."""
    if not fit.solution.converged:
        return {}
    data, gamma = fit.sample.sample(MOST_SAMPLED), fit.model.gamma
    if data is fit.sample:
        return cautions_for(data, beyond_rounding(fit.residuals, data, gamma), gamma)
    return cautions_for(data, bellman_residuals(fit.model, data), gamma)


def _weighting(sample: Trajectories, data: Cohort) -> list[str]:
    """A note on the censoring weights, if rows were lost among deaths."""
    if not (data.totals.deaths and data.totals.incomplete):
        return []
    share = np.average(sample.terminal, weights=sample.weights)
    remedy = "Inverse probability of censoring weights (IPCW) make up for them"
    if sample.weigher is None:
        remedy = "The table's own weights make up for them, and were not corrected twice"
    elif sample.visits.sampling is not None:
        remedy += ", on top of the table's own weights"
    return [
        f"{data.totals.incomplete:,} rows show whether the patient lived, but lack a reward or a "
        f"next state. {remedy}, which takes the terminal share from {sample.terminal.mean():.1%} "
        f"to {share:.1%}."
    ]
