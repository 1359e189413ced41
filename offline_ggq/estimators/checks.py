"""What can go wrong in a fit, and what to tell the user about it."""

import warnings

import numpy as np

from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import ConvergenceWarning, EstimabilityWarning, FitWarning, listing
from offline_ggq.estimators.objective import unknown_future
from offline_ggq.estimators.rule import Model, Record


def not_converged(what: str, advice: str) -> FitWarning:
    return ConvergenceWarning(f"The solver did not converge ({what}); {advice}.")


def estimability(model: Model, data: Transitions, stranded: int) -> list[FitWarning]:
    """``stranded`` counts the next states in which no action's Q can be estimated."""
    found: list[FitWarning] = []
    labels = data.action_labels
    names = [x for x, ok in zip(model.basis.names, model.span.estimable, strict=True) if not ok]
    if names:
        found.append(
            EstimabilityWarning(
                f"The data cannot determine {len(names):,} of {len(model.theta):,} parameters: "
                f"{listing(names)}. See .not_estimable; fewer or coarser features would help."
            )
        )
    idle = data.feasible.any(axis=0) & (np.bincount(data.actions, minlength=len(labels)) == 0)
    if idle.any():
        never = listing(label for label, x in zip(labels, idle, strict=True) if x)
        found.append(
            EstimabilityWarning(f"Nobody took {never}, so no choice that includes it has support.")
        )
    if stranded:
        found.append(
            EstimabilityWarning(
                f"{stranded:,} of {len(data):,} transitions lead to a state where no action's "
                f"value can be estimated. It was valued at the mean reward / (1 - gamma), "
                f"{unknown_future(data.rewards, model.gamma):.4g}."
            )
        )
    if not data._now.has_choice.any():
        found.append(FitWarning("No visit had a choice of actions, so none can be compared."))
    return found


def record_fit(
    data: Transitions,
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
        patients=len(np.unique(data.patients)),
        accounting={str(why): int(count) for why, count in data.accounting().items()},
        warnings=[str(problem) for problem in problems],
        reward_spread=float(data.rewards.std()),
    )
