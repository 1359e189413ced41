"""What can go wrong in a fit, and what to tell the user about it."""

import warnings
from typing import Any

import numpy as np

from offline_ggq.base.arrays import count_patients
from offline_ggq.base.errors import ConvergenceWarning, EstimabilityWarning, FitWarning, listing
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.stretches import note_on
from offline_ggq.data.totals import Totals
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.estimators import purpose
from offline_ggq.inference.exposure import exposure
from offline_ggq.inference.record import Record
from offline_ggq.inference.requirements import LEAST_PATIENTS
from offline_ggq.inference.solving import Solved
from offline_ggq.solvers.objective import Objective


def not_converged(what: str, advice: str) -> FitWarning:
    return ConvergenceWarning(f"The solver did not converge ({what}); {advice}.")


def _estimability(fit: Solved, totals: Totals) -> list[FitWarning]:
    model, texts = fit.model, []
    names = [x for x, ok in zip(model.basis.names, model.span.estimable, strict=True) if not ok]
    if names:
        texts.append(
            f"The data cannot determine {len(names):,} of {len(model.theta):,} parameters: "
            f"{listing(names)}. See .not_estimable; fewer or coarser features would help."
        )
    texts += _rare_actions(fit, totals)
    if fit.problem.stranded:
        texts.append(
            f"{fit.problem.stranded:,} of {totals.transitions:,} transitions lead to a state where "
            "no action's value can be estimated. It was valued as if it paid the mean reward, "
            f"{fit.problem.unknown:.4g}."
        )
    if omitted := dict.fromkeys(omission.what for omission in fit.features.omissions):
        texts.append(
            f"The features have no room for {'; nor for '.join(omitted)}. The states concerned "
            "are marked unsupported. Use tabular features, or fewer columns, categories or actions."
        )
    if trimmed := int(np.count_nonzero(fit.sample.weights == 0)):
        texts.append(
            f"{trimmed:,} transitions were left out, since almost no survivor in such a state has "
            "both a reward and a next state, and the deaths alone would mislead."
        )
    found: list[FitWarning] = [*map(EstimabilityWarning, texts)]
    if not totals.choices:
        found.append(FitWarning("No visit had a choice of actions, so none can be compared."))
    return found


def _rare_actions(fit: Solved, totals: Totals) -> list[str]:
    data, labels = fit.sample, np.array([*map(str, fit.model.schema.actions)], dtype=object)
    texts, idle = [], totals.offered & (totals.taken == 0)
    if idle.any():
        texts.append(f"No transition has the action {listing(labels[idle])}, so it is set aside.")
    free = data.current.has_choice
    who = "patients" if data.uncut is None else "stretches of time"
    takers = count_patients(data.actions[free], data.patients[free], len(labels))
    rare = (takers > 0) & (takers < LEAST_PATIENTS)
    # In a tiny cohort every action has few patients, and the verdicts say so.
    if rare.any() and takers.max() >= 3 * LEAST_PATIENTS:
        outcome = (
            "It may win by luck"
            if fit.model.yardstick is None
            else "It is chosen only on overwhelming evidence"
        )
        texts.append(
            f"Fewer than {LEAST_PATIENTS} {who} took the action {listing(labels[rare])}, so it "
            f"is set aside from the comparisons. {outcome}."
        )
    return texts


def left_out(objective: Objective) -> list[FitWarning]:
    undefined = objective.moments.undefined
    text = f"{undefined:,} transitions were left out: the features are not defined for them."
    return [EstimabilityWarning(text)] if undefined else []


def record_fit(
    data: Cohort, fit: Solved, problems: list[FitWarning], settings: dict[str, Any]
) -> Record:
    """Issue these warnings and the common ones, on behalf of the caller of `fit`; keep them."""
    problems = [*purpose.doubts(fit), *_estimability(fit, data.totals), *problems]
    for problem in problems:
        warnings.warn(problem, stacklevel=3)
    description = fit.features.description
    if len(fit.sample) < len(data):
        parts = "Features" if fit.errors is None else "The trees"
        rest = "support and any orthogonal score"
        description += f" ({parts}, {rest} come from {fit.sample.patient_count:,} patients.)"
    return Record(
        features=description,
        solver=fit.solution.method,
        iterations=fit.solution.iterations,
        converged=fit.solution.converged,
        patients=data.totals.patients,
        accounting=data.totals.accounting,
        warnings=[*data.source.warnings, *map(str, problems)],
        notes=[
            *data.source.notes,
            *note_on(fit.sample),
            *_weighting(fit.sample, data.totals),
            *fit.notes,
        ],
        reward_spread=data.totals.spread,
        settings=settings,
        exposure=exposure(fit),
    )


def _weighting(sample: Trajectories, totals: Totals) -> list[str]:
    if not (totals.deaths and totals.incomplete):
        return []
    share = np.average(sample.terminal, weights=sample.weights)
    how = "The transitions were weighted to make up for them"
    if sample.weigher is None:
        how = "The table's own weights make up for them, and were not corrected twice"
    elif sample.visits.sampling is not None:
        how += ", on top of the table's own weights"
    return [
        f"{totals.incomplete:,} rows show whether the patient lived, but lack a reward or a next "
        f"state. {how}, which takes the terminal share from {sample.terminal.mean():.1%} to "
        f"{share:.1%}."
    ]
