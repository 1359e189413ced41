"""How alike the effects of different actions are expected to be.

Doses that are close should act alike, and so should combinations that share a drug. Numbers may
also be mere codes, so each guess is a candidate, and the marginal likelihood chooses among them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.treatments import Treatment

# The share of the variance that each action keeps to itself: next to none, or a little.
_OWN_SHARES = (0.005, 0.1)
# An effect bends over this share of the range of doses. Tuned on simulations.
_BEND = 0.7


class Sharing(NamedTuple):
    """A prior covariance of the actions' effects, and that assumption in words."""

    covariance: Floats
    description: str


def sharings(treatments: Sequence[Treatment], actions: Ints) -> list[Sharing]:
    """The candidates for some logged actions. The first takes them as unrelated."""
    unrelated = np.eye(len(actions))
    found = [Sharing(unrelated, "")]
    varying = [x for x in treatments if np.ptp(x.codes[actions])]
    has_order = any(x.doses is not None and len({*x.codes[actions]}) > 2 for x in varying)
    kinds = {"combinations that share a treatment": False} if len(varying) > 1 else {}
    kinds |= {"neighbouring doses": True} if has_order else {}
    for words, by_dose in kinds.items() if len(actions) > 2 else ():
        shared = np.mean([_likeness(x, actions, by_dose) for x in varying], axis=0)
        found += [
            Sharing((1 - own) * shared + own * unrelated, f"Effects are shared among {words}.")
            for own in _OWN_SHARES
        ]
    return found


def _likeness(treatment: Treatment, actions: Ints, by_dose: bool) -> Floats:
    """A covariance under which the effects vary by 1 around their mean."""
    codes = treatment.codes[actions]
    likeness = (codes[:, None] == codes).astype(np.float64)
    if by_dose and treatment.doses is not None:
        # Halfway between the doses and their ranks, since doses often double at each step.
        ranks, doses = np.unique(codes, return_inverse=True)[1], treatment.doses[actions]
        places = (ranks / np.ptp(ranks) + doses / np.ptp(doses)) / 2
        likeness = np.exp(-0.5 * ((places[:, None] - places) / _BEND) ** 2)
    return np.asarray(likeness / (1 - likeness.mean()))
