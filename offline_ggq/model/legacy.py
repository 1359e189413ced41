"""What only stored models need.

Formats 5 to 10 hold an *allowance for resolution*: an error for detail in the contrasts that was
too fine for the data. Each `Move` shifts one column, and whatever the contrasts then do beyond that
column's average effect counts as a further, independent error in Q.

Formats up to 10 also hold a *shortlist*. The well-logged actions compete, or, where there is none,
the one that practice takes most. The best of these is the *incumbent*. Any other joins them only if
its lead clears a bar:

    bar = rarity × max(4 σ √h, 1.5 R h)        rarity = 1 - √(its propensity / the incumbent's)

σ²h is the variance of the lead, and R is the largest residual. In a category where no action is
well logged, rarity counts five times.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, row_counts
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import States
from offline_ggq.model import stored
from offline_ggq.model.basis import Design
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.q_function import QFunction, differences_of, favourites
from offline_ggq.model.stored import Bounds, Scope, Stored, demand
from offline_ggq.model.support import Standing

_STANDARD_ERRORS, _EXTREMES, _BORROWED = 4.0, 1.5, 5.0


class ShortlistedQ(QFunction):
    """A Q whose rule is greedy among the actions on its shortlist."""

    def _competing(self, states: States, q: Floats, design: Design) -> tuple[Bools, Floats]:
        scale, known = self.noise_scale, ~np.isnan(q)
        assert scale is not None
        if scale.is_grid:
            counts, nowhere = scale.cell_counts(states, design), np.zeros(q.shape, bool)
            standing = Standing(counts.round(6) >= LEAST_PATIENTS, counts, nowhere, nowhere)
        else:
            standing = self.support.standing(states)
        propensities, well_logged = standing.propensities + 1e-300, known & standing.well_logged
        unlogged = row_counts(well_logged) == 0
        admitted = well_logged | known & favourites(propensities * known) & unlogged[:, None]
        incumbent = np.where(admitted, q, -np.inf).argmax(axis=1)
        leads = q - q[np.arange(len(q)), incumbent, None]
        rows, actions = np.nonzero(~admitted & ~standing.unknowable & (leads > 0))
        rivals = incumbent[rows]
        rarity = 1 - np.sqrt(propensities[rows, actions] / propensities[rows, rivals])
        rarity[unlogged[rows] & standing.borrowed[rows, actions]] *= _BORROWED
        leverage = scale.leverage(differences_of(design, states, rows, actions, rivals))
        by_noise = _STANDARD_ERRORS * scale.noise * np.sqrt(leverage)
        bars = np.maximum(by_noise, _EXTREMES * (scale.extreme or 0) * leverage)
        admitted[rows, actions] = leads[rows, actions] > rarity.clip(0, 1) * bars
        is_blind = (row_counts(admitted) == 0) | scale.is_grid & self.support.foreign(states)
        admitted[is_blind] = favourites(self.support.propensities(states[is_blind]))
        return admitted, q


class Move(Stored):
    """How one column is moved.

    Attributes:
        places: A category's levels, or the ends of a measurement's usual range.
        effects: The column's average effect on each action's Q: for each level, or for each unit.
        step: How far a measurement moves. It is 0 for a category, which takes each other level.
        weight: What each change is multiplied by.
    """

    column: Annotated[int, stored.position_among("columns")]
    places: Annotated[list[float], Bounds(min_length=2), stored.in_order]
    effects: list[Annotated[list[float], stored.one_for_each("actions")]]
    step: Annotated[float, Bounds(ge=0)]
    weight: Annotated[float, Bounds(ge=0)]

    def check(self, scope: Scope) -> None:
        rows = 1 if self.step else len(self.places)
        demand(len(self.effects) == rows, ".effects does not match places and step")

    def destinations(self, values: Floats) -> Iterator[Floats]:
        """Each other value that the column is moved to, for every state."""
        if not self.step:
            codes = np.searchsorted(self.places, values)
            for shift in range(1, len(self.places)):
                yield np.take(self.places, codes + shift, mode="wrap")
            return
        low, high = np.minimum(self.places[0], values), np.maximum(self.places[1], values)
        for share in (-1, -0.5, 0.5, 1):
            yield (values + share * self.step).clip(low, high)

    def regressors(self, values: Floats) -> Floats:
        """What the `effects` multiply, with a row for each value."""
        if self.step:
            return np.asarray(values.clip(self.places[0], self.places[1])[:, None])
        return np.asarray(values[:, None] == self.places, np.float64)


def unresolved(q_function: QFunction, moves: Sequence[Move], pairs: Pairs) -> Floats:
    """A row for each pair, whose entries are the sizes of independent errors in its Q."""
    free = np.flatnonzero(pairs.states.has_choice)
    examples, kinds = pairs.states[free].distinct()
    states = pairs.states[free[examples]]
    before, columns = q_function.q(states), []
    for move in moves:
        for values in move.destinations(states.values[:, move.column]):
            moved = States(states.values.copy(), states.feasible)
            moved.values[:, move.column] = values
            shifts = move.regressors(values) - move.regressors(states.values[:, move.column])
            changes = q_function.q(moved) - before - shifts @ np.array(move.effects)
            known = ~np.isnan(changes) & (bool(move.step) or q_function.support.plausible(moved))
            changes = np.where(known, changes, 0)
            means = changes.sum(axis=1) / row_counts(known).clip(min=1)
            rest = (changes - means[:, None]) * known
            columns.append(rest[kinds, pairs.actions[free]] * move.weight)
    sizes = np.zeros((len(pairs), len(columns)))
    sizes[free] = np.transpose(columns)
    return sizes
