"""The estimator that learns a fitted rule again, on other patients or at another discount."""

from offline_ggq.arrays import Seed
from offline_ggq.estimators import settings
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import Rule
from offline_ggq.estimators.value_iteration import ValueIteration


def estimator_of(fit: Rule, gamma: float, seed: Seed) -> GGQ | ValueIteration:
    """``seed`` serves only if the fit's own was not a number."""
    stored = dict(fit._record.settings)
    if not isinstance(fit, GGQResult):
        return ValueIteration(gamma, **stored)
    stored["features"] = settings.features_from(stored["features"], fit._model.basis)
    stored["solver"] = settings.solver_from(stored["solver"])
    stored["seed"] = seed if stored["seed"] is None else stored["seed"]
    return GGQ(gamma, **stored)
