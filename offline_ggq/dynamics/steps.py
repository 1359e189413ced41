"""The logged decisions, with as much as is known of what followed each.

Every model is conditional on the state and the action, and is fitted to all the rows that show its
outcome. So censoring that follows those needs no weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.follow_up import UNKNOWN, FollowUp
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance import censoring

_DROPOUT = "Who was followed goes with the reward, so the next states were weighted."


@dataclass(frozen=True, eq=False)
class Steps:
    """Arrays have an entry for each decision.

    Attributes:
        rows: Its place among the visits.
        endings: The position of its end among the `kinds`; or else `SURVIVED` or `UNKNOWN`.
        followed: Whether its next state is known.
        weights: The user's.
        ending_weights, next_weights: What it counts for in a model of the end, and of what follows.
        dropout: The part of those that follows the reward.
        imputed: For each decision that ended, the state that it led to, if that has been imputed.
    """

    follow_up: FollowUp
    rows: Ints
    endings: Ints
    followed: Bools
    weights: Floats
    ending_weights: Floats
    next_weights: Floats
    dropout: censoring.DropoutWeights | None
    imputed: Floats | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def data(self) -> Trajectories:
        return self.follow_up.data

    @property
    def kinds(self) -> list[str]:
        return self.follow_up.kinds

    @property
    def notes(self) -> list[str]:
        return [*self.follow_up.notes, *[_DROPOUT] * (self.dropout is not None)]

    @cached_property
    def numbers(self) -> Ints:
        """The steps since time zero."""
        return self.follow_up.steps[self.rows]

    @cached_property
    def patients(self) -> Ints:
        return self.data.visits.patient[self.rows]

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.data.visits.states[self.rows], self.data.visits.action[self.rows])

    @property
    def rewards(self) -> Floats:
        return self.data.visits.reward[self.rows]

    @cached_property
    def scene(self) -> Conditioning:
        """A row without a next state borrows another's, so that every input has a value."""
        scene, ahead = Conditioning.of(self.pairs), self.rows + 1
        known = ahead[self.followed][np.argsort(self.marks[self.followed])]
        known = known if len(known) else self.rows
        lacking = np.flatnonzero(~self.followed)
        ahead[lacking[np.argsort(self.marks[lacking])]] = np.resize(known, len(lacking))
        following = self.data.visits.states[ahead]
        scene.following[:] = np.hstack([following.values, following.feasible])
        if self.imputed is not None:
            scene.following[self.endings >= 0] = self.imputed
        return scene

    @property
    def reached(self) -> Bools:
        """Whether the scene has its own next state."""
        return self.followed if self.imputed is None else self.followed | (self.endings >= 0)

    @cached_property
    def marks(self) -> Floats:
        """A number for each decision that order, ids, labels and units cannot change."""
        return np.asarray(self.data.decisions().keys() / 2.0**64)

    @cached_property
    def firsts(self) -> Ints:
        """The decisions at time zero."""
        return np.flatnonzero(self.numbers == 0)

    @cached_property
    def units(self) -> Ints:
        """The number of each decision's independent unit, counted without gaps."""
        return np.unique(self.data.visits.unit[self.rows], return_inverse=True)[1]

    @property
    def unit_weights(self) -> Floats:
        """The weight of each independent unit among the starts."""
        return np.asarray(np.bincount(self.units, self.weights * (self.numbers == 0)), float)


def steps_of(follow_up: FollowUp, *, weighted: bool = False) -> Steps:
    """If the data are `weighted`, they have their censoring weights already."""
    data, visits, totals = follow_up.data, follow_up.data.visits, follow_up.data.totals
    dropout = censoring.dropout_of(data)
    if not weighted and len(data) and totals.unfollowed:
        dropout = censoring.dropout_weights(data)
    has_state = ~np.isnan(visits.states.values).any(axis=1)
    followed = visits.followed & ~visits.terminal & np.roll(has_state, -1)
    rows, weights = (
        np.flatnonzero(data.is_decision),
        visits.sampling_weights(np.arange(len(followed))),
    )
    next_weights = weights * (1 if visits.weight is None else visits.weight)
    endings, ending_weights = follow_up.endings, next_weights * follow_up.exposures
    if censoring.are_censoring_weights(data.replace(weigher=None) if weighted else data):
        # The table's own weights already stand for the rows that were lost.
        endings = np.where(np.isin(np.arange(len(endings)), data.origins), endings, UNKNOWN)
        weights, ending_weights = np.ones(len(endings)), next_weights.copy()
    if dropout is not None:
        next_weights[data.origins] *= dropout(data)
    if (endings[rows] == UNKNOWN).all():
        raise InputError("no visit shows whether the patient lived through its step")
    own, of_ends, of_moves = (x[rows] for x in (weights, ending_weights, next_weights))
    return Steps(follow_up, rows, endings[rows], followed[rows], own, of_ends, of_moves, dropout)
