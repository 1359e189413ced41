"""The propensity: practice's chance of each logged action, from the patients of other folds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.boosting import state_inputs
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.logit import PropensityLogit
from offline_ggq.nuisance.options import NuisanceOptions, fitted_copy, inputs_of, restricted_choices
from offline_ggq.nuisance.regression import boosted

# An estimated chance below this is too unsure to divide by.
_LEAST_ESTIMATED = 0.005
# This stands for 0, where a logarithm is taken.
_TINY = 1e-13

# Gives practice's chance of each action in some states.
PropensityModel = Callable[[States], Floats]


class Propensities(NamedTuple):
    """For each transition, the chance of its action, and whether that was raised to `least`.

    Attributes:
        loss: The mean log loss at the visits with a choice, before any was raised.
    """

    chances: Floats
    truncated: Bools
    least: float
    loss: float


class FoldPropensities:
    """A model for each fold, which is fitted when it is first wanted.

    Args:
        whole: Gives the automatic model of all the patients, whose terms the folds keep.
        parts: The patients outside each fold.
        trees: Whether trees may correct an automatic model.
    """

    def __init__(
        self,
        whole: Callable[[], PropensityLogit | None],
        parts: list[Trajectories],
        nuisance: NuisanceOptions,
        seed: Seed,
        *,
        trees: bool = True,
    ) -> None:
        self._whole, self._parts, self._nuisance = whole, parts, nuisance
        self._seed, self._trees = seed, trees
        self._models: dict[int, PropensityModel] = {}

    def model(self, fold: int) -> PropensityModel:
        if fold not in self._models:
            self._models[fold] = self._fitted(self._parts[fold])
        return self._models[fold]

    def of_every_action(self, states: States, folds: Ints) -> Floats:
        """Each state's chances, from the model that left its fold out."""
        chances = np.zeros(states.feasible.shape)
        for fold in np.unique(folds).tolist():
            chances[folds == fold] = self.model(fold)(states[folds == fold])
        return chances

    def of(self, data: Trajectories, folds: Ints) -> Propensities:
        """`folds` are the patients'. Chances that the table records come first."""
        free, recorded, given = data.current.has_choice, data.probabilities, self._nuisance
        chances = np.where(free, np.nan if recorded is None else recorded, 1.0)
        unknown = np.isnan(chances)
        every = self.of_every_action(data.current[unknown], folds[data.patients[unknown]])
        chances[unknown] = every[np.arange(len(every)), data.actions[unknown]]
        losses, weights = -np.log(chances.clip(min=_TINY))[free], data.weights[free]
        loss = float(np.average(losses, weights=weights)) if weights.any() else 0.0
        least = given.min_propensity or _LEAST_ESTIMATED
        truncated = (chances < least) & (unknown | (given.min_propensity is not None))
        return Propensities(np.where(truncated, least, chances), truncated, least, loss)

    def _fitted(self, part: Trajectories) -> PropensityModel:
        logged = part.decisions()
        if len(np.unique(logged.actions[logged.current.has_choice])) < 2:
            return _certain
        if self._nuisance.propensity is not None:
            return _classified(logged, self._nuisance.propensity, self._seed)
        if (whole := self._whole()) is None or (propensity := whole.refitted(part)) is None:
            return _certain
        return (
            _corrected(logged, propensity, self._seed) if self._trees else propensity.probabilities
        )


def _certain(states: States) -> Floats:
    return np.ones(states.feasible.shape)


def _classified(logged: Trajectories, classifier: Any, seed: Seed) -> PropensityModel:
    free, restricted = logged.current.has_choice, restricted_choices(logged)
    inputs = inputs_of(logged.schema, logged.current[free], restricted)
    taken, classes = np.unique(logged.actions[free], return_inverse=True)
    model = fitted_copy(classifier, inputs, classes, logged.weights[free], seed)

    def chances_in(states: States) -> Floats:
        asked = inputs_of(logged.schema, states, restricted)
        answer = np.asarray(model.predict_proba(asked), np.float64)
        if answer.shape != (len(states), len(taken)) or not ((answer >= 0) & (answer <= 1)).all():
            raise InputError(
                "propensity's predict_proba must give each row a chance for each action"
            )
        chances = np.zeros(states.feasible.shape)
        chances[:, taken] = answer
        chances = (chances + _TINY) * states.feasible
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    return chances_in


def _corrected(logged: Trajectories, propensity: PropensityLogit, seed: Seed) -> PropensityModel:
    own = np.log(propensity.probabilities(logged.current) + _TINY)
    trees = boosted(
        logged, state_inputs(logged), logged.actions, logged.current.has_choice, seed, own
    )
    if trees is None:
        return propensity.probabilities

    def chances_in(states: States) -> Floats:
        logits = np.log(propensity.probabilities(states) + _TINY)
        logits += trees(Pairs.of(states))
        return np.asarray(special.softmax(np.where(states.feasible, logits, -np.inf), axis=1))

    return chances_in
