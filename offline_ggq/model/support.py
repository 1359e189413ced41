"""Positivity: whether enough patients had a choice near a state, and took a given action.

A state and an action have *support* if they lie in a listed cell of every requirement, and if

    propensity ≥ min(0.01, 10 / the number of logged choices)

These are heuristics of our own. The `positivity` room lists the cells.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, batches
from offline_ggq.base.settings import LEAST_PATIENTS, RARE_PROPENSITY
from offline_ggq.data.schema import States, once_for_each
from offline_ggq.model.basis import BlockBasis, Indicator
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.stored import Array, Bounds, Key, Stored, probability

# Such an action is avoided in a state if it also has under this share of its usual propensity.
# With the second share or more, it is usual there.
AVOIDED, _USUAL = 0.2, 0.5
# The log odds of an action that was never logged.
NEVER = -30.0


class Requirement(Stored):
    """A state and action must be among the listed cells, or else `reason` applies.

    It is for states with a choice, or else, if `forced`, for those without.

    Attributes:
        kind: What lies outside the cells. `"few"`: a category or an action with too little
            data. `"tail"`: a measurement with too little data near it. `"hole"`: a combination
            that practice avoids. `"foreign"`: a state of which the fit knows nothing.
    """

    cells: Annotated[Indicator, Key(has_kind=False)]
    reason: Annotated[str, Bounds(min_length=1)]
    forced: bool = False
    kind: Literal["few", "tail", "hole", "foreign"] = "few"

    @property
    def is_local(self) -> bool:
        """Whether it asks for enough patients in one part of the states that were logged."""
        return self.kind == "tail" or (self.kind == "few" and len(self.cells.expressions) > 1)


class Propensity(Stored):
    """Practice's probability of each action: a multinomial logit over the feasible ones.

    Attributes:
        choices: How many logged visits had a choice.
        shares: How often each action was taken at those of them that allowed it.
    """

    basis: BlockBasis
    theta: Annotated[Floats, Array("list", "features")]
    choices: Annotated[int, Bounds(gt=0)]
    shares: Annotated[Floats, Array("list", "actions"), probability]

    @once_for_each
    def probabilities(self, states: States) -> Floats:
        """A column for each action."""
        logits = np.where(states.feasible, 0.0, -np.inf)
        free = np.flatnonzero(states.has_choice)
        for some in (free[x] for x in batches(len(free))):
            pairs, rows = feasible_pairs(states[some])
            matrix, defined = self.basis.design(pairs)
            logits[some[rows], pairs.actions] = np.where(defined, matrix @ self.theta, NEVER)
        return np.asarray(special.softmax(logits, axis=1))

    def is_negligible(self, probabilities: Floats) -> Bools:
        """Whether practice almost never takes an action that has such a probability."""
        return probabilities < min(RARE_PROPENSITY, LEAST_PATIENTS / self.choices)


class Standing(NamedTuple):
    """How the log treats each action of some states. Each array has a column for each action.

    Attributes:
        propensities: Practice's, or any multiple of them within a row.
        unknowable: Where the fitted Q is pure extrapolation, however precise it looks.
        borrowed: Where it comes mostly from other categories.
    """

    well_logged: Bools
    propensities: Floats
    unknowable: Bools
    borrowed: Bools


@dataclass(eq=False, repr=False)
class Support:
    """Lists of cells, and the propensity model.

    Attributes:
        by_visits: In an old model of a very small cohort, the requirements with visits counted for
            patients.
    """

    requirements: list[Requirement]
    propensity: Propensity | None
    by_visits: list[Requirement] | None = None

    def objections(self, pairs: Pairs, *, pooled: bool = False) -> NDArray[Any]:
        """For each pair, the first reason why it lacks support, or an empty text.

        A value or a curve has its pairs `pooled`. A state may then be rare, as some are in every
        trial, so long as practice does not avoid the action there.
        """
        if recurring := pairs.states.recurring(pairs.actions):
            return np.asarray(self.objections(pairs[recurring[0]], pooled=pooled)[recurring[1]])
        reasons, choice = np.full(len(pairs), "", dtype=object), pairs.states.has_choice
        is_usual = ~choice & pooled
        if self.propensity is not None:
            every = self.propensity.probabilities(pairs.states)
            propensities = every[np.arange(len(pairs)), pairs.actions]
            is_usual |= (propensities >= _USUAL * self.propensity.shares[pairs.actions]) & pooled
            reasons[self.propensity.is_negligible(propensities) & choice] = (
                "practice almost never takes one of the actions in such a state (positivity fails)"
            )
        parts = {False: np.flatnonzero(choice), True: np.flatnonzero(~choice)}
        if not any(requirement.forced for requirement in self.requirements):
            reasons[~choice] = "support was measured only where there is a choice"
        for forced, rows in parts.items():
            some = pairs[rows]
            for requirement in reversed(self.requirements):
                if requirement.forced == forced:
                    is_waived = is_usual[rows] & requirement.is_local
                    is_outside = requirement.cells.find(some) < 0
                    reasons[rows[is_outside & ~is_waived]] = requirement.reason
        return reasons

    @once_for_each
    def standing(self, states: States) -> Standing:
        """For states that have a choice."""
        few, tails, holes = self._unmet(states, "few", "tail", "hole")
        unknowable = states.feasible & self.foreign(states)[:, None]
        propensities = self.propensities(states)
        if self.propensity is not None:
            rare = self.propensity.is_negligible(propensities)
            tails |= rare
            unknowable |= rare & (propensities < AVOIDED * self.propensity.shares)
        well_logged = states.feasible & ~(few | tails | holes | unknowable)
        # The propensity model is smooth, and can miss a hole beside well-logged actions.
        propensities[holes & well_logged.any(axis=1, keepdims=True)] = 0
        return Standing(well_logged, propensities, unknowable, few)

    def plausible(self, states: States) -> Bools:
        """For states with a choice, which actions were logged in such categories together."""
        few, holes = self._unmet(states, "few", "hole")
        return np.asarray(states.feasible & ~few & ~holes)

    def foreign(self, states: States) -> Bools:
        """Which states with a choice lie outside all that was logged, whatever the action."""
        return self._outside("foreign", Pairs.of(states))

    def propensities(self, states: States) -> Floats:
        """A column for each action. With no model of practice, all count as alike."""
        if self.propensity is None:
            return states.feasible.astype(np.float64)
        return self.propensity.probabilities(states)

    def _unmet(self, states: States, *kinds: str) -> Bools:
        """For each kind of requirement, each state and each feasible action, whether one fails."""
        pairs, _ = feasible_pairs(states)
        unmet = np.zeros((len(kinds), *states.feasible.shape), bool)
        unmet[:, states.feasible] = [self._outside(kind, pairs) for kind in kinds]
        return unmet

    def _outside(self, kind: str, pairs: Pairs) -> Bools:
        outside = np.zeros(len(pairs), bool)
        for requirement in self._for_choices():
            if requirement.kind == kind:
                outside |= requirement.cells.find(pairs) < 0
        return outside

    def _for_choices(self) -> list[Requirement]:
        """A deferred support overrides this, so that forced visits are not measured for it."""
        return self.by_visits or [x for x in self.requirements if not x.forced]
