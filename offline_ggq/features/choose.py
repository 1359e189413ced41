"""From the `features` argument of an estimator to a basis."""

from collections.abc import Callable

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.regions import Confounders
from offline_ggq.features.auto.selection import automatic_features
from offline_ggq.features.basis import Features, Recipe
from offline_ggq.features.custom import FeatureMap, custom_features
from offline_ggq.features.formula import Formula
from offline_ggq.features.tabular import Tabular

FeatureChoice = str | Recipe | FeatureMap
# Automatic features are chosen from at most this many transitions. The choice makes many passes,
# and this keeps it to seconds; θ is then fitted to everyone.
MOST_FOR_SELECTION = 300_000


def build_features(
    choice: FeatureChoice,
    data: Trajectories,
    gamma: float,
    seed: Seed,
    chances: Floats | None = None,
    confounders: Callable[[Trajectories], Confounders] = lambda _: (),
) -> Features:
    """`chances` are those of a policy to be evaluated, at each visited state.

    `confounders` finds the terms that automatic features must adjust for.
    """
    if isinstance(choice, str):
        if choice == "auto":
            return automatic_features(data, gamma, seed, confounders(data), chances)
        choice = Tabular() if choice == "tabular" else Formula(choice)
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    raise InputError(f"features must be 'auto', 'tabular', a formula or a function; got {choice!r}")
