"""What later rooms do with a fit: find its visits, shorten its rule, and learn it again."""

import warnings
from dataclasses import replace
from typing import Any

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import FitWarning, InputError
from offline_ggq.data.stretches import in_stretches
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.model.advice import Fallback
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.model.short_rule import Limits, ShortQFunction
from offline_ggq.policies.short import shortened
from offline_ggq.policies.written import Rule
from offline_ggq.reading.states import under
from offline_ggq.simulation.aligned import PolicyView


def as_policy(policy: Any) -> Any:
    """The fitted model or the parsed rule that a user's policy is, or else the policy itself."""
    if isinstance(policy, Rule):
        return policy._written
    return policy._fitted if isinstance(policy, PolicyView) else policy


def fit_of(result: object, purpose: str) -> FittedModel:
    """The model with intervals that a user passed to the function called `purpose`."""
    if type(fit := as_policy(result)) is not FittedModel or not fit.has_intervals:
        raise InputError(f"{purpose} needs a GGQ fit; got {type(result).__name__}")
    return fit


def visits_of(fit: FittedModel, data: Transitions | None) -> Trajectories:
    """The data given, weighted and in the fit's schema, or else those that it was fitted to."""
    visits = fit.training.sample if data is None else usable(data, fit.gamma)
    if visits is None:
        raise InputError("a loaded model holds no visits: pass them as data")
    visits = under(visits, fit.schema).for_discount(fit.gamma)
    if visits.totals.is_censored:
        # Censoring weights are fitted, and other visits need none of the code that fits.
        from offline_ggq.nuisance.censoring import with_ipcw

        visits = with_ipcw(visits)
    return in_stretches(visits)


def simplified(fit: FittedModel, limits: Limits, visits: Trajectories) -> FittedModel:
    """The model of a short rule. `visits` are what `visits_of` gave."""
    full = fit if limits.costs is None else _after_costs(fit, limits, visits)
    training = Training(fit.training.estimator, fit.training.cohort)
    return FittedModel(shortened(full.q_function, visits, limits), full.record, training=training)


def refitted(fit: FittedModel, data: Trajectories, gamma: float, seed: Seed) -> FittedModel:
    """The same kind of policy, from other visits. `seed` serves if its own was not a number."""
    estimator = _estimator_of(fit, gamma, seed)
    if isinstance(fit, Fallback):
        return Fallback(**vars(as_policy(estimator.fit(Transitions(data)))), level=fit.level)
    limits = fit.q_function.limits if isinstance(fit.q_function, ShortQFunction) else None
    full: FittedModel = rule_from(estimator, data if limits is None else limits.charged(data))
    if limits is None:
        return full
    return replace(full, q_function=shortened(full.q_function, data.for_discount(gamma), limits))


def rule_from(estimator: Any, data: Trajectories) -> Any:
    """The policy that anything with `fit` learns. The package's own skip errors and checks."""
    # A user's subclass may do anything in its fit, so that cannot be bypassed.
    if hasattr(estimator, "_learn_rule") and type(estimator).__module__.startswith("offline_ggq."):
        return estimator._learn_rule(data)
    return as_policy(estimator.fit(Transitions(data)))


def _estimator_of(fit: FittedModel, gamma: float, seed: Seed) -> Any:
    assert fit.training.estimator is not None
    return fit.training.estimator(fit, gamma, seed)


def _after_costs(fit: FittedModel, limits: Limits, visits: Trajectories) -> FittedModel:
    """An action now changes which are paid for later, so Q must be learned again."""
    charged = Transitions(limits.charged(visits.uncut or visits))
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as said:
        again: FittedModel = as_policy(_estimator_of(fit, fit.gamma, 0).fit(charged))
    for warning in said:
        if str(warning.message) not in fit.record.warnings:
            warnings.warn(warning.message, stacklevel=4)
    # The original table is the one that must be recognised later.
    kept = {x: getattr(fit.record, x) for x in ("patients", "accounting", "reward_spread")}
    costs = zip(fit.schema.action_names, limits.costs or (), strict=True)
    listed = "; ".join(f"{cost:g} for {name}" for name, cost in costs if cost)
    note = f"Each reward was lowered by the cost of its action: {listed}."
    notes = [*dict.fromkeys([*fit.record.notes, *again.record.notes]), note]
    return replace(again, record=replace(again.record, **kept, notes=notes))
