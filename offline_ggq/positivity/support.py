"""Whether enough patients had a choice near a state, and took a given action."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.data.schema import States, once_for_each
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features import expressions as ex
from offline_ggq.features.basis import BlockBasis, Features
from offline_ggq.nuisance.logit import PropensityLogit, fit_propensity
from offline_ggq.positivity.requirements import LEAST_PATIENTS, Measured, Requirement, measure

# An average may lean on the model for this share of its states. Nearly every table has a few
# unusual patients, who should not cost it its interval.
MOST_UNSUPPORTED = 0.1
# Practice almost never takes an action whose chance is below this, and too low for the whole log
# to hold ten such visits.
_RARE = 0.01
# Such an action is avoided in a state if it also has under this share of its usual chance.
_AVOIDED = 0.2
# In a cohort smaller than this, hardly any cell can have ten patients. What is well logged is
# then counted in visits, so that a few long records still give a rule.
_FEW_PATIENTS = 30


class Standing(NamedTuple):
    """How the log treats each action of some states. Each array has a column for each action.

    Attributes:
        chances: Practice's, or any multiple of them within a row.
        unknowable: Where the fitted Q is pure extrapolation, however precise it looks.
        borrowed: Where it comes mostly from other categories.
    """

    well_logged: Bools
    chances: Floats
    unknowable: Bools
    borrowed: Bools


class Support:
    """Lists of cells, and the propensity model.

    Attributes:
        by_visits: For a very small cohort, the requirements with visits counted for patients.
    """

    def __init__(
        self,
        requirements: list[Requirement],
        propensity: PropensityLogit | None,
        by_visits: list[Requirement] | None = None,
    ) -> None:
        self.requirements, self.propensity, self.by_visits = requirements, propensity, by_visits

    def objections(self, pairs: ex.Pairs) -> NDArray[Any]:
        """For each pair, the first reason why it lacks support, or an empty text."""
        if found := pairs.states.recurring(pairs.actions):
            return np.asarray(self.objections(pairs[found[0]])[found[1]])
        reasons, choice = np.full(len(pairs), "", dtype=object), pairs.states.has_choice
        if self.propensity is not None:
            chances = self.propensity.chances(pairs.states)[np.arange(len(pairs)), pairs.actions]
            reasons[_almost_never(self.propensity, chances) & choice] = (
                "practice almost never takes one of the actions in such a state (positivity fails)"
            )
        parts = {False: np.flatnonzero(choice), True: np.flatnonzero(~choice)}
        if not any(requirement.forced for requirement in self.requirements):
            reasons[~choice] = "support was measured only where there is a choice"
        for forced, rows in parts.items():
            some = pairs[rows]
            for requirement in reversed(self.requirements):
                if requirement.forced == forced:
                    reasons[rows[requirement.cells.find(some) < 0]] = requirement.reason
        return reasons

    @once_for_each
    def standing(self, states: States) -> Standing:
        """For states that have a choice."""
        pairs, _ = ex.feasible_pairs(states)
        few, tails, holes = (self._unmet(kind, pairs, states) for kind in ("few", "tail", "hole"))
        unknowable = states.feasible & self.foreign(states)[:, None]
        chances = self.chances(states)
        if self.propensity is not None:
            rare = _almost_never(self.propensity, chances)
            tails |= rare
            unknowable |= rare & (chances < _AVOIDED * self.propensity.shares)
        well_logged = states.feasible & ~(few | tails | holes | unknowable)
        # The propensity model is smooth, and can miss a hole beside well-logged actions.
        chances[holes & well_logged.any(axis=1, keepdims=True)] = 0
        return Standing(well_logged, chances, unknowable, few)

    def plausible(self, states: States) -> Bools:
        """For states with a choice, which actions were logged in such categories together."""
        pairs, _ = ex.feasible_pairs(states)
        few, holes = (self._unmet(kind, pairs, states) for kind in ("few", "hole"))
        return states.feasible & ~few & ~holes

    def foreign(self, states: States) -> Bools:
        """Which states with a choice lie outside all that was logged, whatever the action."""
        pairs = ex.Pairs(states, np.zeros(len(states), np.intp))
        outside = np.zeros(len(states), bool)
        for requirement in self._for_choices():
            if requirement.kind == "foreign":
                outside |= requirement.cells.find(pairs) < 0
        return outside

    def chances(self, states: States) -> Floats:
        """Practice's chance of each action. With no model of it, all count as alike."""
        if self.propensity is None:
            return states.feasible.astype(np.float64)
        return self.propensity.chances(states)

    def _unmet(self, kind: str, pairs: ex.Pairs, states: States) -> Bools:
        lacking, unmet = np.zeros(len(pairs), bool), np.zeros(states.feasible.shape, bool)
        for requirement in self._for_choices():
            if requirement.kind == kind:
                lacking |= requirement.cells.find(pairs) < 0
        unmet[states.feasible] = lacking
        return unmet

    def _for_choices(self) -> list[Requirement]:
        return self.by_visits or [x for x in self.requirements if not x.forced]


class DeferredSupport(Support):
    """Each part is measured on first use, since most uses need only some."""

    def __init__(self, data: Trajectories, features: Features | None = None) -> None:
        self._data, self._features = data, features or Features(BlockBasis([]), "")

    def for_choices(self) -> Support:
        """What it takes to tell the standing of actions, without the visits."""
        return Support(self._with_choice.requirements, self.propensity, self.by_visits)

    @property
    def notes(self) -> list[str]:
        """The limits that were reached in measuring it."""
        unsettled = self.propensity is not None and not self.propensity.settled
        stopped = "The propensity model was stopped before it had settled."
        cramped = self.propensity is not None and not self.propensity.complete
        no_room = "Some curves and products that move the choice of action had no room."
        return self._with_choice.notes + [stopped] * unsettled + [no_room] * cramped

    @cached_property
    def requirements(self) -> list[Requirement]:  # type: ignore[override]
        forced = measure(self._data, self._features, forced=True)
        return self._with_choice.requirements + forced.requirements

    @cached_property
    def by_visits(self) -> list[Requirement] | None:  # type: ignore[override]
        if self._data.totals.patients >= _FEW_PATIENTS:
            return None
        return measure(self._data, self._features, forced=False, by_visits=True).requirements

    @cached_property
    def propensity(self) -> PropensityLogit | None:  # type: ignore[override]
        return fit_propensity(self._data)

    @cached_property
    def _with_choice(self) -> Measured:
        return measure(self._data, self._features, forced=False)

    def _for_choices(self) -> list[Requirement]:
        return self.by_visits or self._with_choice.requirements


def _almost_never(propensity: PropensityLogit, chances: Floats) -> Bools:
    return chances < min(_RARE, LEAST_PATIENTS / propensity.choices)
