"""The tables on the propensities: their overlap, and the balance that their weights give."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, count_patients
from offline_ggq.inference.cross_fit import CrossFit, effective_size
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report.masking import small
from offline_ggq.report.traits import traits_of

# The usual marks of a low propensity, and of a standardised difference that does no harm.
LOW, BALANCED = 0.05, 0.1


class Offer(NamedTuple):
    """The choices at which one action was feasible.

    Attributes:
        rows: Marks them among all the choices.
        chances: The action's propensity at each.
        before, after: Each one's weight, without and with the inverse propensity of what was done.
    """

    name: str
    rows: Bools
    taken: Bools
    chances: Floats
    before: Floats
    after: Floats
    patients: int


def offers_of(crossed: CrossFit, actions: list[str]) -> list[Offer]:
    """For each action that was ever one of several."""
    log, free = crossed.log, crossed.log.current.has_choice
    states, logged, known = log.current[free], log.actions[free], crossed.propensities
    taken = np.eye(len(actions), dtype=bool)[logged]
    if (states.feasible.sum(axis=1) == 2).all():
        chances = 1 - known.chances[free, None]
    else:
        chances = crossed.models.of_every_action(states, crossed.dealt[log.patients[free]])
    chances = np.where(taken, known.chances[free, None], chances)
    patients = count_patients(logged, log.patients[free], len(actions))
    offers = []
    for a in np.flatnonzero(states.feasible.any(axis=0)):
        rows = states.feasible[:, a]
        own, took, before = chances[rows, a], taken[rows, a], crossed.weights[free][rows]
        after = before / np.where(took, own, (1 - own).clip(min=known.least))
        offers.append(Offer(actions[a], rows, took, own, before, after, int(patients[a])))
    return offers


def overlap_table(offers: list[Offer]) -> pd.DataFrame:
    rows = []
    for offer in offers:
        low, median, high = np.quantile(offer.chances, [0.05, 0.5, 0.95])
        counts = {
            "patients": offer.patients,
            "taken": offer.taken.sum(),
            "effective": round(effective_size(offer.after[offer.taken])),
        }
        rows.append(
            {"action": offer.name, "feasible": len(offer.taken)}
            | (dict.fromkeys(counts) if small(offer.patients) else counts)
            | {"p5": low, "median": median, "p95": high, "share_low": np.mean(offer.chances < LOW)}
        )
    return pd.DataFrame(rows).astype(dict.fromkeys(counts, "Int64"))


def balance_table(crossed: CrossFit, offers: list[Offer]) -> pd.DataFrame:
    """Standardised differences between the visits that took an action and those that did not.

    Both are in units of the unweighted pooled standard deviation (Austin and Stuart, Statistics in
    Medicine 34:3661, 2015).
    """
    log, rows = crossed.log, []
    free = log.current.has_choice
    patients = log.patients[free]
    measures = {k: x for trait in traits_of(log, free) for k, x in trait.measures().items()}
    for offer in distinct(offers):
        sides = offer.taken, ~offer.taken
        if min(len(np.unique(patients[offer.rows][x])) for x in sides) < LEAST_PATIENTS:
            continue
        for name, everywhere in measures.items():
            values = everywhere[offer.rows]
            spread = np.sqrt(np.mean([values[x].var() for x in sides]))
            if spread > 1e-9 * np.abs(values).max() and not _is_rare(everywhere, patients):
                means = [
                    [np.average(values[x], weights=weights[x]) for x in sides]
                    for weights in (offer.before, offer.after)
                ]
                rows.append((name, offer.name, *((x - y) / spread for x, y in means)))
    return pd.DataFrame(rows, columns=["trait", "action", "before", "after"])


def largest_differences(balance: pd.DataFrame) -> pd.DataFrame:
    """For each trait, the largest sizes over the actions. The least balanced come first."""
    sizes = balance.set_index("trait")[["before", "after"]].abs()
    return sizes.groupby("trait", sort=False).max().sort_values("before", ascending=False)


def distinct(offers: list[Offer]) -> list[Offer]:
    """Of two actions, each is the mirror of the other."""
    return offers[1:] if len(offers) == 2 else offers


def _is_rare(values: Floats, patients: np.ndarray) -> bool:
    """Whether it is a flag that only a few patients have, or lack."""
    is_flag = np.isin(values, [0, 1]).all()
    return bool(is_flag and small(count_patients(values.astype(np.intp), patients, 2)).any())
