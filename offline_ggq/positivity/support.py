"""Measures the support of a fit, each part when it is first wanted."""

from functools import cached_property

from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.support import Requirement, Support
from offline_ggq.nuisance.logit import PropensityLogit, fit_propensity
from offline_ggq.positivity.requirements import Measured, measure

# In a cohort smaller than this, hardly any cell can have ten patients. What is well logged is
# then counted in visits, so that a few long records still give a rule.
_FEW_PATIENTS = 30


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
