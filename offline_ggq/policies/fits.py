"""A fit and its patients: finding them in a table, and learning the fit again from others.

No patient may score a rule which they helped to choose, so a `Plan` needs the patients of one
cohort who are also in another. An id alone does not tell, since two studies may both number their
patients from 1. Nor do the visits alone, since short discrete paths recur by accident. So each kind
of match is believed only if it is commoner than accidents would make it.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Seed
from offline_ggq.base.errors import FitWarning, InputError
from offline_ggq.base.settings import FAR_BEYOND_NOISE, NEGLIGIBLE_SHARE, NOTABLE_SHARE
from offline_ggq.data.follow_up import in_stretches
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.model.advice import Fallback
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.model.short_rule import Limits, ShortQFunction
from offline_ggq.policies.short import short_rule_of
from offline_ggq.reading.draft import id_texts
from offline_ggq.reading.states import under
from offline_ggq.simulation.policy import Mixture, PolicyView, unmixed

_UNKNOWN = (
    "A loaded model cannot tell whether these patients taught it, and any who did make the gain "
    "too high; set cross_fit to True if some did, or to False if none did."
)


def as_policy(policy: Any) -> Any:
    """The fitted model behind a user's result, or else the policy itself."""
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
    short, caps = short_rule_of(full.q_function, visits, limits)
    training = Training(fit.training.estimator, fit.training.cohort)
    record = replace(full.record, notes=full.record.notes + caps)
    return FittedModel(short, record, training=training)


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


def relearned(policy: Any, part: Trajectories, seed: Seed) -> Any:
    """The policy that a fit or a learner gives from `part`."""
    # Imported here because it is slow to load, and a stored model answers without it.
    from sklearn.base import clone

    if isinstance(policy, Mixture):
        inner, epsilon = unmixed(policy)
        return Mixture(relearned(as_policy(inner), part, seed), epsilon)
    part = part.replace(visits_all=False)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if isinstance(policy, FittedModel):
            return refitted(policy, part, policy.gamma, seed)
        # A learner that can predict keeps what it learns in itself, so a copy does the learning.
        return _rule_from(clone(policy, safe=False) if hasattr(policy, "predict") else policy, part)


def refitted(fit: FittedModel, data: Trajectories, gamma: float, seed: Seed) -> FittedModel:
    """The same kind of policy, from other visits. `seed` serves if its seed was not a number."""
    estimator = _estimator_of(fit, gamma, seed)
    if isinstance(fit, Fallback):
        return Fallback(**vars(as_policy(estimator.fit(Transitions(data)))), level=fit.level)
    limits = fit.q_function.limits if isinstance(fit.q_function, ShortQFunction) else None
    full: FittedModel = _rule_from(estimator, data if limits is None else limits.charged(data))
    return full if limits is None else shortened(full, data.for_discount(gamma), limits)


def shortened(full: FittedModel, data: Trajectories, limits: Limits) -> FittedModel:
    """A fold's short rule. The `full` one must have been learned after any costs."""
    return replace(full, q_function=short_rule_of(full.q_function, data, limits)[0])


def _rule_from(estimator: Any, data: Trajectories) -> Any:
    """The policy that anything with `fit` learns. Our estimators skip errors and checks."""
    # A user's subclass may do anything in its fit, so that cannot be bypassed.
    if hasattr(estimator, "_learn_rule") and type(estimator).__module__.startswith("offline_ggq."):
        return estimator._learn_rule(data)
    return as_policy(estimator.fit(Transitions(data)))


def _estimator_of(fit: FittedModel, gamma: float, seed: Seed) -> Any:
    assert fit.training.estimator is not None
    return fit.training.estimator(fit, gamma, seed)


class Plan(NamedTuple):
    """The patients who score the policy, and whether it is learned again for each fold of them.

    Attributes:
        doubt: A warning, if it is not known whom the policy was learned from.
        likely_same_table: Whether the table is so like the fitted one that it may be the same.
    """

    data: Trajectories
    relearns: bool
    notes: tuple[str, ...] = ()
    doubt: str = ""
    likely_same_table: bool = False


def plan_for(policy: Any, data: Trajectories, cross_fit: bool | None) -> Plan:
    """How to score a policy on these patients without flattering it."""
    policy = as_policy(unmixed(policy)[0])
    if isinstance(policy, FittedModel):
        first = _by_shared_patients(policy, data) if cross_fit is None else Plan(data, cross_fit)
        return first._replace(data=under(data, policy.schema)) if first.relearns else first
    learns = hasattr(policy, "fit")
    acts = not learns or hasattr(policy, "predict")
    if cross_fit is not None and not (learns if cross_fit else acts):
        raise InputError(
            "cross_fit can be chosen only for a rule that this package fitted, or for an object "
            "with both fit and predict"
        )
    return Plan(data, not acts if cross_fit is None else cross_fit)


def _by_shared_patients(rule: FittedModel, data: Trajectories) -> Plan:
    record, totals = rule.record, data.needing_next(rule.gamma > 0).totals
    fitted = next(iter(record.accounting.values()))
    spread = record.reward_spread or totals.spread
    if totals.transitions == fitted and np.isclose(totals.spread, spread, 1e-9, 0):
        return Plan(data, True)
    if rule.training.cohort is None:
        is_near = abs(totals.transitions - fitted) < NOTABLE_SHARE * fitted
        return Plan(data, False, (), _UNKNOWN, is_near)
    shared, certain = _shared_patients(data, rule.training.cohort)
    if not (count := int(shared.sum())):
        return Plan(data, False)
    if not certain or 2 * count > data.totals.patients:
        return Plan(data, True)
    note = f"{count:,} patients were left out, since they helped to teach the rule."
    return Plan(data.of_patients(~shared), False, (note,))


def _shared_patients(data: Trajectories, cohort: Cohort) -> tuple[Bools, bool]:
    """Which enrolled patients are in the `cohort` of a rule, and whether that is sure."""
    names = [name for name in data.state_names if name in cohort.schema.state_names]
    chunks = (chunk for piece in cohort.pieces() for chunk in piece.chunks())
    ours, theirs = _keys(data, names), pd.concat([_keys(chunk, names) for chunk in chunks])
    patients = data.visits.patient[data.is_decision]
    shared, certain = np.zeros(data.enrolled, bool), True
    for matched, accidents in (_same_id(ours, theirs), _same_path(ours, theirs)):
        # The 1 allows for an accident rate that is too small to have shown itself.
        if len(matched) > accidents + FAR_BEYOND_NOISE * np.sqrt(accidents + (accidents > 0)):
            shared[patients[ours["id"].isin(matched).to_numpy()]] = True
            certain &= accidents <= NEGLIGIBLE_SHARE * data.enrolled
    return shared, certain


def _keys(data: Trajectories, names: list[str]) -> pd.DataFrame:
    """For each decided visit: a hash of its id, its time, and a hash of its state and action."""
    visits, schema = data.visits[data.is_decision], data.schema
    table = schema.to_frame(visits.states)[names].set_axis(range(len(names)), axis=1)
    for j, treatment in enumerate(schema.action_table(visits.action).values()):
        table[f"a{j}"] = treatment
    numbers = table.select_dtypes(["number", "bool"]).columns
    # Single precision, so that a trip through a text file changes nothing.
    table[numbers] = table[numbers].astype(np.float32)
    present, owners = np.unique(visits.patient, return_inverse=True)
    ids = pd.util.hash_array(id_texts(pd.Series(data.ids[present])).to_numpy(object))
    content = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return pd.DataFrame({"id": ids[owners], "time": visits.time.astype(float), "content": content})


def _same_id(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[pd.Index, float]:
    """The ids whose visits agree at every time that both have, and how many would by accident."""

    def agreeing(other: pd.DataFrame) -> pd.Index:
        both = ours.merge(other, on=["id", "time"])
        agrees = (both["content_x"] == both["content_y"]).groupby(both["id"]).all()
        return agrees.index[agrees]

    codes, ids = pd.factorize(theirs["id"])
    strangers = theirs.assign(id=np.roll(ids, 1)[codes])
    return agreeing(theirs), len(agreeing(strangers)) * (len(ids) > 1)


def _same_path(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[pd.Index, float]:
    """The ids whose whole path recurs under any id, and how many would by accident."""

    def paths(keys: pd.DataFrame) -> pd.Series:
        steps = keys[["content"]].assign(place=keys.groupby("id").cumcount().to_numpy())
        hashes = pd.util.hash_pandas_object(steps, index=False)
        return hashes.groupby(keys["id"].to_numpy()).sum()

    mine, known = paths(ours), paths(theirs)
    return mine.index[mine.isin(known)], known.duplicated(keep=False).mean() * len(mine)
