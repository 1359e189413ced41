"""From the ``features`` argument of an estimator to a basis."""

from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.features.auto import Auto
from offline_ggq.features.basis import Features, Recipe
from offline_ggq.features.custom import FeatureMap, custom_features
from offline_ggq.features.formula import Formula
from offline_ggq.features.tabular import Tabular

FeatureChoice = str | Recipe | FeatureMap


def build_features(choice: FeatureChoice, data: Transitions) -> Features:
    if isinstance(choice, str):
        named: dict[str, Recipe] = {"auto": Auto(), "tabular": Tabular()}
        choice = named.get(choice, Formula(choice))
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    raise InputError(f"features must be 'auto', 'tabular', a formula or a function; got {choice!r}")
