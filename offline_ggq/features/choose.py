"""From the ``features`` argument of an estimator to a basis."""

from offline_ggq.arrays import Floats, Seed
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.features.auto.selection import automatic_features
from offline_ggq.features.basis import Features, Recipe
from offline_ggq.features.custom import FeatureMap, custom_features
from offline_ggq.features.formula import Formula
from offline_ggq.features.tabular import Tabular

FeatureChoice = str | Recipe | FeatureMap


def build_features(
    choice: FeatureChoice,
    data: Transitions,
    gamma: float,
    seed: Seed,
    chances: Floats | None = None,
) -> Features:
    """``chances`` are those of a policy to be evaluated, at each met visit."""
    if isinstance(choice, str):
        if choice == "auto":
            return automatic_features(data, gamma, seed, chances)
        choice = Tabular() if choice == "tabular" else Formula(choice)
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    raise InputError(f"features must be 'auto', 'tabular', a formula or a function; got {choice!r}")
