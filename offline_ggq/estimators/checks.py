"""What can go wrong in a fit, and what to tell the user about it."""

import warnings

import numpy as np

from offline_ggq.arrays import Floats
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.totals import Totals
from offline_ggq.errors import ConvergenceWarning, EstimabilityWarning, FitWarning, listing
from offline_ggq.estimators.objective import Objective, unknown_future
from offline_ggq.estimators.rule import Model, Record


def not_converged(what: str, advice: str) -> FitWarning:
    return ConvergenceWarning(f"The solver did not converge ({what}); {advice}.")


def estimability(model: Model, totals: Totals, stranded: int) -> list[FitWarning]:
    """``stranded`` counts the next states in which no action's Q can be estimated."""
    found: list[FitWarning] = []
    labels = model.schema.actions
    names = [x for x, ok in zip(model.basis.names, model.span.estimable, strict=True) if not ok]
    if names:
        found.append(
            EstimabilityWarning(
                f"The data cannot determine {len(names):,} of {len(model.theta):,} parameters: "
                f"{listing(names)}. See .not_estimable; fewer or coarser features would help."
            )
        )
    idle = totals.offered & (totals.taken == 0)
    if idle.any():
        never = listing(label for label, x in zip(labels, idle, strict=True) if x)
        found.append(
            EstimabilityWarning(f"Nobody took {never}, so no choice that includes it has support.")
        )
    if stranded:
        found.append(
            EstimabilityWarning(
                f"{stranded:,} of {totals.transitions:,} transitions lead to a state where no "
                f"action's value can be estimated. It was valued at the mean reward / (1 - gamma), "
                f"{unknown_future(totals.mean, model.gamma):.4g}."
            )
        )
    if not totals.choices:
        found.append(FitWarning("No visit had a choice of actions, so none can be compared."))
    return found


def soundness(objective: Objective, theta: Floats) -> list[FitWarning]:
    """Off-policy fixed points can lie far from the truth while solving their equation exactly."""
    found, chunk, totals = [], objective.passes.leading, objective.totals
    low, high = np.array([totals.low, totals.high]) / (1 - objective.gamma)
    distance = np.abs((chunk.matrix @ theta)[chunk.logged] - (low + high) / 2)
    if (share := np.mean(distance > high - low + 1e-9)) > 0.01:
        found.append(
            FitWarning(
                f"In {share:.0%} of visits the fitted Q is far beyond what the rewards can add up "
                "to. These features are unstable here: use other features or a lower gamma."
            )
        )
    if undefined := objective.moments.undefined:
        found.append(
            EstimabilityWarning(
                f"{undefined:,} transitions were left out: the features are not defined for them."
            )
        )
    return found


def record_fit(
    data: Cohort,
    problems: list[FitWarning],
    *,
    features: str,
    solver: str,
    iterations: int,
    converged: bool,
) -> Record:
    """Issue the warnings, on behalf of the caller of ``fit``, and keep their text."""
    for problem in problems:
        warnings.warn(problem, stacklevel=3)
    return Record(
        features=features,
        solver=solver,
        iterations=iterations,
        converged=converged,
        patients=data._totals.patients,
        accounting=data._totals.accounting,
        warnings=[*data._source.warnings, *map(str, problems)],
        notes=list(data._source.notes),
        reward_spread=data._totals.spread,
    )
