"""Sees to it that no patient scores a rule which they helped to choose.

That needs the patients of one cohort who are also in another.

An id alone does not tell, since two studies may both number their patients from 1. Nor do the
visits alone, since short discrete paths recur by chance. So each kind of match is believed only if
it is commoner than chance would make it.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from offline_ggq.base.arrays import Bools, Seed
from offline_ggq.base.errors import FitWarning, InputError
from offline_ggq.base.settings import FAR_BEYOND_NOISE, NEGLIGIBLE_SHARE
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.inference.cross_fit import UNSETTLED_FOLDS
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import refitted, rule_from
from offline_ggq.reading.states import under
from offline_ggq.reading.timing import id_texts

_UNKNOWN = (
    "A loaded model cannot tell whether these patients taught it, and any who did make the gain "
    "too high; set cross_fit to True if some did, or to False if none did."
)


def _shared_patients(data: Trajectories, taught: Cohort) -> tuple[Bools, bool]:
    """Which enrolled patients are among those who `taught` a rule, and whether that is sure."""
    names = [name for name in data.state_names if name in taught.schema.state_names]
    chunks = (chunk for piece in taught.pieces() for chunk in piece.chunks())
    ours, theirs = _keys(data, names), pd.concat([_keys(chunk, names) for chunk in chunks])
    patients = data.visits.patient[data.is_decision]
    shared, certain = np.zeros(data.enrolled, bool), True
    for matched, by_chance in (_same_id(ours, theirs), _same_path(ours, theirs)):
        # The 1 allows for a chance that is too small to have shown itself.
        if len(matched) > by_chance + FAR_BEYOND_NOISE * np.sqrt(by_chance + (by_chance > 0)):
            shared[patients[ours["id"].isin(matched).to_numpy()]] = True
            certain &= by_chance <= NEGLIGIBLE_SHARE * data.enrolled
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
    """The ids whose visits agree at every time that both have, and how many would by chance."""

    def agreeing(other: pd.DataFrame) -> pd.Index:
        both = ours.merge(other, on=["id", "time"])
        agrees = (both["content_x"] == both["content_y"]).groupby(both["id"]).all()
        return agrees.index[agrees]

    codes, ids = pd.factorize(theirs["id"])
    strangers = theirs.assign(id=np.roll(ids, 1)[codes])
    return agreeing(theirs), len(agreeing(strangers)) * (len(ids) > 1)


def _same_path(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[pd.Index, float]:
    """The ids whose whole path recurs under any id, and how many would by chance."""

    def paths(keys: pd.DataFrame) -> pd.Series:
        steps = keys[["content"]].assign(place=keys.groupby("id").cumcount().to_numpy())
        hashes = pd.util.hash_pandas_object(steps, index=False)
        return hashes.groupby(keys["id"].to_numpy()).sum()

    mine, known = paths(ours), paths(theirs)
    return mine.index[mine.isin(known)], known.duplicated(keep=False).mean() * len(mine)


class Plan(NamedTuple):
    """The patients who score the policy, and whether it is learned again for each fold of them.

    Attributes:
        doubt: A warning, if it is not known who taught the policy.
        likely_same_table: Whether the table is so like the fitted one that it may be the same.
    """

    data: Trajectories
    relearns: bool
    notes: tuple[str, ...] = ()
    doubt: str = ""
    likely_same_table: bool = False


def plan(policy: Any, data: Trajectories, cross_fit: bool | None) -> Plan:
    """How to score a policy on these patients without flattering it."""
    if isinstance(policy, FittedModel):
        first = _by_shared_patients(policy, data) if cross_fit is None else Plan(data, cross_fit)
        return first._replace(data=under(data, policy.schema)) if first.relearns else first
    learns = hasattr(policy, "fit")
    acts = not learns or hasattr(policy, "predict")
    if cross_fit is None:
        return Plan(data, not acts)
    if not (learns if cross_fit else acts):
        raise InputError(
            "cross_fit can be chosen only for a rule that this package fitted, or for an object "
            "with both fit and predict"
        )
    return Plan(data, cross_fit)


def may_relearn(policy: Any) -> bool:
    """Whether it can be either taken as it is or learned again."""
    fits_and_predicts = hasattr(policy, "fit") and hasattr(policy, "predict")
    return isinstance(policy, FittedModel) or fits_and_predicts


def learn(policy: Any, part: Trajectories, seed: Seed) -> Any:
    """The policy that a fit or a learner gives from `part`."""
    part = part.replace(visits_all=False)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if isinstance(policy, FittedModel):
            return refitted(policy, part, policy.gamma, seed)
        # A learner that can predict keeps what it learns in itself, so a copy does the learning.
        return rule_from(clone(policy, safe=False) if hasattr(policy, "predict") else policy, part)


def unsettled(policies: Sequence[Any]) -> str:
    """Why policies that were learned for some folds have no support, or an empty text."""
    return "" if all(getattr(x, "converged", True) for x in policies) else UNSETTLED_FOLDS


def _by_shared_patients(rule: FittedModel, data: Trajectories) -> Plan:
    record, totals = rule.record, data.needing_next(rule.gamma > 0).totals
    fitted = next(iter(record.accounting.values()))
    spread = record.reward_spread or totals.spread
    if totals.transitions == fitted and np.isclose(totals.spread, spread, 1e-9, 0):
        return Plan(data, True)
    if rule.training.cohort is None:
        return Plan(data, False, (), _UNKNOWN, abs(totals.transitions - fitted) < 0.1 * fitted)
    shared, certain = _shared_patients(data, rule.training.cohort)
    if not (count := int(shared.sum())):
        return Plan(data, False)
    if not certain or 2 * count > data.totals.patients:
        return Plan(data, True)
    note = f"{count:,} patients were left out, since they helped to teach the rule."
    return Plan(data.of_patients(~shared), False, (note,))
