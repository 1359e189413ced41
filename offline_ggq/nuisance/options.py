"""The user's choice of nuisance models, and how a scikit-learn estimator is fitted.

scikit-learn is slow to load, so it is imported only once the user gives an estimator.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import ALLOWED, Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import inputs_at


@dataclass(frozen=True, eq=False)
class NuisanceOptions:
    """The arguments `propensity`, `regressor` and `min_propensity`. None is automatic."""

    propensity: Any = None
    regressor: Any = None
    min_propensity: float | None = None

    @property
    def are_automatic(self) -> bool:
        return all(x is None for x in vars(self).values())

    def description(self) -> list[str]:
        """A sentence for the summary, unless all are automatic."""
        names = {"propensity": self.propensity, "regressor": self.regressor}
        given = [f"the {k} {type(x).__name__}" for k, x in names.items() if x is not None]
        given += [f"min_propensity {self.min_propensity}"] * (self.min_propensity is not None)
        return [f"Average contrasts were given {' and '.join(given)}."] if given else []

    def unused(self, data: Trajectories) -> list[str]:
        """A warning, if the table leaves the propensity model nothing to do."""
        if self.propensity is None or not data.records_chances:
            return []
        return ["The table records every chance, so the propensity model was not used."]

    def notes(self, data: Trajectories) -> list[str]:
        return self.unused(data) + [
            f"The {name} takes no sample_weight, so it was fitted without the weights."
            for name, own in (("propensity", self.propensity), ("regressor", self.regressor))
            if own is not None and data.is_weighted and not weight_argument(own)
        ]


def checked_nuisance(propensity: object, regressor: object, least: object) -> NuisanceOptions:
    if least is not None and not (isinstance(least, Real) and 0 < float(least) <= 0.5):
        raise InputError(f"min_propensity must be above 0 and at most 0.5; got {least!r}")
    return NuisanceOptions(
        checked_model("propensity", propensity, "classifier", "predict_proba"),
        checked_model("regressor", regressor, "regressor", "predict"),
        None if least is None else float(least),
    )


def checked_model(name: str, given: object, kind: str, method: str) -> Any:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if isinstance(given, type):
        raise InputError(f"{name} needs an instance: write {given.__name__}()")
    # A classifier's predictions are labels, which would pass for a regression's.
    classifies = kind == "regressor" and hasattr(given, "predict_proba")
    if classifies or not (hasattr(given, "fit") and hasattr(given, method)):
        raise InputError(
            f"{name} must be 'auto' or a scikit-learn {kind}, with fit and {method}; got {given!r}"
        )
    from sklearn.base import clone

    # A copy, so that a later change to the user's object cannot change a result.
    return clone(given, safe=False)


def named_inputs(
    schema: Schema, columns: Iterable[int], restricted: Bools, *, with_action: bool = False
) -> dict[str, ex.Expression]:
    """Numbers under their own names, a flag for each label, and one for each restricted action."""
    named: dict[str, ex.Expression] = {}
    for j in columns:
        name = schema.state_names[j]
        labels = enumerate(schema.levels.get(name, ()))
        flags = {f"{name}={x}": ["==", ex.state(j), ex.number(k)] for k, x in labels}
        named |= flags or {name: ex.state(j)}
    for x in schema.treatments if with_action else ():
        codes = ["decode", x.codes.astype(float).tolist(), ex.ACTION]
        named |= {f"{x.name}={y}": ["==", codes, ex.number(k)] for k, y in enumerate(x.levels) if k}
    actions = np.flatnonzero(restricted).tolist()
    return named | {f"{ALLOWED}{schema.actions[a]}": ["allowed", a] for a in actions}


def inputs_of(schema: Schema, states: States, restricted: Bools) -> pd.DataFrame:
    """The `named_inputs` of some whole states."""
    named = named_inputs(schema, range(len(schema.state_names)), restricted)
    return pd.DataFrame(inputs_at([*named.values()], ex.Pairs.of(states)).T, columns=[*named])


def restricted_choices(data: Trajectories) -> Bools:
    """The actions that some visit with a choice did not allow."""
    return np.asarray(~data.feasible[data.current.has_choice].all(axis=0))


def fitted_copy(
    estimator: Any, inputs: pd.DataFrame, outcomes: Floats | Ints, weights: Floats, seed: Seed
) -> Any:
    """The user's own object is left as it is. Any part of it that lacks a seed gets one."""
    from sklearn.base import clone

    own = clone(estimator, safe=False)
    if hasattr(own, "get_params"):
        number = int(np.random.default_rng(seed).integers(2**31))
        unseeded = [k for k, x in own.get_params().items() if x is None and "random_state" in k]
        own.set_params(**dict.fromkeys(unseeded, number))
    more = {name: weights} if np.ptp(weights) and (name := weight_argument(own)) else {}
    try:
        own.fit(inputs, outcomes, **more)
    except ValueError as error:
        raise InputError(f"{type(own).__name__} could not be fitted: {error}") from error
    return own


def weight_argument(estimator: Any) -> str:
    """The name under which its `fit` takes weights, or an empty text."""
    from sklearn.utils.validation import has_fit_parameter

    if steps := getattr(estimator, "steps", None):
        name, last = steps[-1]
        return (inner := weight_argument(last)) and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else ""
