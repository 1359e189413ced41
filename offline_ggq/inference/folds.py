"""The one loop over folds of patients, with practice's chances as the other folds predict them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import FitWarning, InputError, checked_count
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.base.settings import LEAST_PROPENSITY
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.nuisance.propensity import PropensityModel, propensity_model
from offline_ggq.positivity.support import DeferredSupport

_Result = TypeVar("_Result")


class Propensities(NamedTuple):
    """For each transition, the chance of its action, and whether that was raised to `least`.

    Attributes:
        loss: The mean log loss at the visits with a choice, before any was raised.
    """

    chances: Floats
    truncated: Bools
    least: float
    loss: float


def assigned(data: Trajectories, starting: Ints, count: int, seed: Seed) -> Ints:
    """Each enrolled patient's fold, or -1. Enough must be among the visits that are `starting`."""
    count = checked_count("folds", count, least=2)
    if (patients := len(np.unique(data.visits.patient[starting]))) < 2 * count:
        raise InputError(f"{count} folds need at least {2 * count} patients; got {patients}")
    if (units := len(np.unique(data.visits.unit[starting]))) < count:
        raise InputError(f"{count} folds need at least {count} clusters; got {units}")
    return data.folds(count, seed)


@dataclass(eq=False)
class Folds:
    """The patients of `data`, each in the fold of their `assignment`.

    Attributes:
        support: Has the automatic propensity of all the patients, whose terms the folds keep.
    """

    data: Trajectories
    assignment: Ints
    support: DeferredSupport
    nuisance: NuisanceOptions
    seed: Seed
    workers: Workers = field(default_factory=lambda: Workers(1))

    def __post_init__(self) -> None:
        folds = range(self.assignment.max() + 1)
        # For each fold, the patients of the others.
        self.trainings = [(self.assignment != k) & (self.assignment >= 0) for k in folds]

    @cached_property
    def parts(self) -> list[Trajectories]:
        """For each fold, the visits of the others."""
        return [*map(self.data.of_patients, self.trainings)]

    def each(self, work: Callable[[int], _Result], *, threads: bool = True) -> list[_Result]:
        """Some work for each fold's number, shared among the cores."""
        # Threads would take their turns at a shared generator, or a user's model, in any order.
        threads &= self.nuisance.are_automatic and not isinstance(self.seed, np.random.Generator)
        workers, count = self.workers if threads else Workers(1), len(self.trainings)
        # Nor can they each keep their own filter of warnings.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return [*counted(workers.map(work, range(count)), "Cross-fitting", count)]

    def held_out(self, by_fold: list[Any], patients: Ints | None = None) -> Any:
        """For each transition, or else each row of those `patients`, its own fold's entry."""
        patients = self.data.patients if patients is None else patients
        return np.array(by_fold)[self.assignment[patients], np.arange(len(patients))]

    def chances(self, states: States, patients: Ints) -> Floats:
        """Practice's, at states of those patients, with a column for each action."""
        chances, folds = np.zeros(states.feasible.shape), self.assignment[patients]
        for fold in np.unique(folds).tolist():
            chances[folds == fold] = self._models[fold](states[folds == fold])
        return chances

    @cached_property
    def propensities(self) -> Propensities:
        """Those of the logged actions. Chances that the table records come first."""
        data, floor = self.data, self.nuisance.min_propensity
        free, recorded = data.current.has_choice, data.probabilities
        chances = np.where(free, np.nan if recorded is None else recorded, 1.0)
        unknown = np.isnan(chances)
        every = self.chances(data.current[unknown], data.patients[unknown])
        chances[unknown] = every[np.arange(len(every)), data.actions[unknown]]
        losses, weights = -np.log(chances.clip(min=1e-13))[free], data.weights[free]
        loss = float(np.average(losses, weights=weights)) if weights.any() else 0.0
        least = floor or LEAST_PROPENSITY
        truncated = (chances < least) & (unknown | (floor is not None))
        return Propensities(np.where(truncated, least, chances), truncated, least, loss)

    @property
    def notes(self) -> list[str]:
        """What became of the user's models, and of the smallest propensities."""
        count, least = int(self.propensities.truncated.sum()), self.propensities.least
        raised = [f"At {count:,} visits the propensity was raised to {least:g}."] * (count > 0)
        return self.nuisance.notes(self.data) + raised

    @cached_property
    def _models(self) -> list[PropensityModel]:
        own, parts = self.nuisance.propensity, self.parts
        whole = self.support.propensity if own is None else None
        return self.each(lambda k: propensity_model(parts[k], whole, own, self.seed))
