"""Nuisance regressions of E[y | s, a]: the automatic one, or a model of the user's.

Every model of the user's is fitted through one adapter, `fitted_copy`. scikit-learn is slow to
load, so it is imported only once the user gives an estimator.
"""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.distributions import Estimated, Predictor
from offline_ggq.model.expressions import ACTION, Conditioning, Expression, Pairs, number, state
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import regress

Inputs = dict[str, Expression]


class Smoother(NamedTuple):
    """An automatic regression on the state and the action. With no `predictor` it is the `mean`."""

    mean: float
    predictor: Predictor | None = None

    def __call__(self, pairs: Pairs) -> Floats:
        if self.predictor is None:
            return np.full(len(pairs), self.mean)
        return self.predictor(Conditioning(pairs, pairs))


def fit_smoother(data: Trajectories) -> Smoother:
    """Regress the rewards of `data`, which must have some, on its states and actions."""
    outcomes, pairs = data.rewards, Pairs(data.current, data.actions)
    if not np.ptp(outcomes):
        return Smoother(data.mean_reward)
    encoder = Encoder(data.schema, pairs, data.clusters)
    binary = bool(np.isin(outcomes, (0, 1)).all())
    regression = regress(encoder, np.arange(len(data)), outcomes, data.weights, binary=binary)
    ramps = regression.ramps(regression.fit(outcomes, data.weights)[0])
    return Smoother(data.mean_reward, Predictor(ramps, binary))


class NuisanceOptions(NamedTuple):
    """The arguments `propensity`, `regressor` and `min_propensity`. None is automatic."""

    propensity: Any = None
    regressor: Any = None
    min_propensity: float | None = None

    @property
    def are_automatic(self) -> bool:
        """Whether the user gave none of the three."""
        return all(x is None for x in self)

    def description(self) -> list[str]:
        """A sentence for the summary, unless all are automatic."""
        names = {"propensity": self.propensity, "regressor": self.regressor}
        given = [f"the {k} {type(x).__name__}" for k, x in names.items() if x is not None]
        given += [f"min_propensity {self.min_propensity}"] if self.min_propensity else []
        return [f"The orthogonal score was given {' and '.join(given)}."] if given else []

    def unused(self, data: Trajectories) -> list[str]:
        """A warning, if the table leaves the propensity model nothing to do."""
        if self.propensity is None or not data.records_propensities:
            return []
        return ["The table records every chance, so the propensity model was not used."]

    def notes(self, data: Trajectories) -> list[str]:
        """What could not be done as asked with the user's models."""
        models = {"The propensity": self.propensity, "The regressor": self.regressor}
        return self.unused(data) + [y for k, x in models.items() for y in on_weights(k, x, data)]


def checked_nuisance(propensity: object, regressor: object, least: object) -> NuisanceOptions:
    """The three arguments, once they are known to be usable."""
    if least is not None and not (isinstance(least, Real) and 0 < float(least) <= 0.5):
        raise InputError(f"min_propensity must be above 0 and at most 0.5; got {least!r}")
    propensity = checked_model("propensity", propensity, "classifier")
    regressor = checked_model("regressor", regressor, "regressor")
    return NuisanceOptions(propensity, regressor, None if least is None else float(least))


def checked_model(name: str, given: object, kind: str = "estimator") -> Any:
    """None is automatic. An estimator is copied, so that a later change to it changes nothing."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if isinstance(given, type):
        raise InputError(f"{name} needs an instance: write {given.__name__}()")
    if not (actual := kind_of(given)) or kind not in (actual, "estimator"):
        method = "predict_proba" if kind == "classifier" else "predict"
        raise InputError(
            f"{name} must be 'auto' or a scikit-learn {kind}, with fit and {method}; got {given!r}"
        )
    from sklearn.base import clone

    return clone(given, safe=False)


def kind_of(estimator: Any) -> str:
    """A "classifier" gives probabilities, and a "regressor" numbers. Anything else has no name."""
    while not hasattr(estimator, "predict") and (inner := _wrapped(estimator)):
        estimator = inner[-1]
    # A stack shows its methods only once it is fitted, so its class is asked.
    shown = type(estimator) if hasattr(estimator, "final_estimator") else estimator
    if not hasattr(estimator, "fit"):
        return ""
    if hasattr(shown, "predict_proba"):
        return "classifier"
    return "regressor" if hasattr(shown, "predict") else ""


def _wrapped(estimator: Any) -> list[Any]:
    """The estimators to which a pipeline, a search or a vote hands its work on."""
    if hasattr(estimator, "final_estimator"):
        return []
    named = getattr(estimator, "steps", [])[-1:] or getattr(estimator, "estimators", [])
    inner = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
    return [x for x in [*inner, *(x for _, x in named)] if hasattr(x, "fit")]


def named_inputs(
    schema: Schema, columns: Iterable[int], restricted: Bools, *, with_action: bool = False
) -> Inputs:
    """Numbers under their own names, a flag for each label, and one for each restricted action."""
    named: Inputs = {}
    for j in columns:
        name = schema.state_names[j]
        labels = enumerate(schema.levels.get(name, ()))
        flags = {f"{name}={x}": ["==", state(j), number(k)] for k, x in labels}
        named |= flags or {name: state(j)}
    for x in schema.treatments if with_action else ():
        codes = ["decode", x.codes.astype(float).tolist(), ACTION]
        named |= {f"{x.name}={y}": ["==", codes, number(k)] for k, y in enumerate(x.levels) if k}
    actions = np.flatnonzero(restricted).tolist()
    return named | {f"{ALLOWED}{schema.actions[a]}": ["allowed", a] for a in actions}


def inputs_of(data: Trajectories, *, forced: bool = False) -> Inputs:
    """The user's own state columns, and the actions that some choice did not allow.

    With `forced`, the visits without a choice count too.
    """
    feasible = data.feasible[data.current.has_choice | forced]
    return named_inputs(data.schema, data.schema.table_columns, np.asarray(~feasible.all(axis=0)))


def fitted_copy(
    estimator: Any, inputs: Inputs, pairs: Pairs, outcomes: np.ndarray, weights: Floats, seed: Seed
) -> Estimated:
    """The user's own object is left as it is. Any part of it that lacks a seed gets one."""
    from sklearn.base import clone

    copy, classifies = clone(estimator, safe=False), kind_of(estimator) == "classifier"
    parts = copy.get_params() if hasattr(copy, "get_params") else {}
    if unseeded := [k for k, x in parts.items() if x is None and "random_state" in k]:
        copy.set_params(**dict.fromkeys(unseeded, int(np.random.default_rng(seed).integers(2**31))))
    names = [*inputs]
    makers = {type(x).__module__.split(".")[0] for x in [copy, *parts.values()]}
    if makers & {"lightgbm", "xgboost"}:
        # These refuse some characters in a name. Their codes keep the names apart.
        names = [re.sub(r'[]["{},:<]', lambda x: f"%{ord(x[0]):X}", name) for name in names]
    model = Estimated(copy, names, [*inputs.values()], classifies)
    rows, more = np.arange(len(pairs)), {}
    if np.ptp(weights) and (argument := _weight_argument(copy)):
        more = {argument: weights}
    elif np.ptp(weights):
        # Systematic resampling repeats each row about as often as its weight says.
        totals = weights.cumsum()
        rows = totals.searchsorted((rows + 0.5) * totals[-1] / len(totals))
        if classifies:
            rows = np.append(rows, np.setdiff1d(np.unique(outcomes, return_index=True)[1], rows))
    try:
        copy.fit(model.table(pairs[rows]), outcomes[rows], **more)
    except (TypeError, ValueError) as error:
        raise InputError(f"{type(copy).__name__} could not be fitted: {error}") from error
    return model


def on_weights(name: str, estimator: Any, data: Trajectories) -> list[str]:
    """A note, if the data have weights that the estimator cannot be given."""
    if estimator is None or not np.ptp(data.weights) or _weight_argument(estimator):
        return []
    return [f"{name} takes no sample_weight, so its rows were repeated in proportion to theirs."]


def _weight_argument(estimator: Any) -> str:
    """The name under which its `fit` takes weights, or an empty text."""
    from sklearn import get_config
    from sklearn.utils.metadata_routing import get_routing_for_object
    from sklearn.utils.validation import has_fit_parameter

    plain, inner = "sample_weight", _wrapped(estimator)
    if get_config()["enable_metadata_routing"] and (inner or hasattr(estimator, "estimators")):
        return plain if get_routing_for_object(estimator).consumes("fit", [plain]) else ""
    names = {*map(_weight_argument, inner)}
    if type(estimator).__module__ == "sklearn.multiclass":
        # These pass nothing on without metadata routing.
        return ""
    if steps := getattr(estimator, "steps", None):
        return "".join(f"{steps[-1][0]}__{x}" for x in names if x)
    if hasattr(estimator, "estimators"):
        # An ensemble gives all its members the plain name.
        members = (x for _, x in estimator.estimators if x != "drop")
        return plain if all(_weight_argument(x) == plain for x in members) else ""
    return plain if has_fit_parameter(estimator, plain) else "".join(names)


class ByAction:
    """A copy of the user's regressor for each action, fitted to the `targets` of some pairs.

    An action needs `LEAST_PATIENTS` rows. Many estimators fail on fewer, as in cross-validation.
    """

    def __init__(
        self, model: Any, inputs: Inputs, pairs: Pairs, targets: Floats, weights: Floats, seed: Seed
    ) -> None:
        self._fits = {}
        for a in np.flatnonzero(np.bincount(pairs.actions, weights > 0) >= LEAST_PATIENTS):
            at = (pairs.actions == a) & (weights > 0)
            self._fits[a] = fitted_copy(model, inputs, pairs[at], targets[at], weights[at], seed)

    def __call__(self, pairs: Pairs) -> Floats:
        """NaN for an action that had too few rows."""
        predicted = np.full(len(pairs), np.nan)
        for action, model in self._fits.items():
            predicted[pairs.actions == action] = model(pairs[pairs.actions == action])
        return predicted
