"""What the data leave undetermined in a fit."""

import numpy as np

from offline_ggq.base.arrays import count_patients
from offline_ggq.base.errors import EstimabilityWarning, FitWarning, listing
from offline_ggq.data.totals import Totals
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.qlearning.learner import Solved


def estimability_warnings(fit: Solved, totals: Totals) -> list[FitWarning]:
    model, texts = fit.model, []
    names = [x for x, ok in zip(model.basis.names, model.span.estimable, strict=True) if not ok]
    if names:
        texts.append(
            f"The data cannot determine {len(names):,} of {len(model.theta):,} parameters: "
            f"{listing(names)}. See .not_estimable; fewer or coarser features would help."
        )
    texts += _rare_actions(fit, totals)
    if fit.problem is not None and fit.problem.stranded:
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
            if fit.model.noise_scale is None
            else "It is chosen only where practice takes it most"
            if np.isinf(fit.model.noise_scale.noise)
            else "It is chosen only on strong evidence"
        )
        texts.append(
            f"Fewer than {LEAST_PATIENTS} {who} took the action {listing(labels[rare])}, so it "
            f"is set aside from the comparisons. {outcome}."
        )
    return texts
