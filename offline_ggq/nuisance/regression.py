"""Regressions on a state and an action that go beyond smooth terms."""

from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.tree_inputs import action_inputs, state_inputs
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.boosting import boosted
from offline_ggq.nuisance.options import fitted_copy, inputs_of

# Many estimators fail on fewer rows than this, such as those that cross-validate.
FEWEST_ROWS = 10


def boosted_residuals(data: Trajectories, residuals: Floats, pairs: Pairs, seed: Seed) -> Floats:
    """At `pairs`, what trees can predict of the transitions' residuals."""
    inputs = action_inputs(data.schema) + state_inputs(data)
    trees = boosted(data, inputs, residuals, np.ones(len(data), bool), seed)
    return np.zeros(len(pairs)) if trees is None else trees(pairs)


class ByAction:
    """A copy of a scikit-learn regressor for each action, fitted to the targets of `data`.

    Args:
        restricted: The actions whose feasibility is an input too.
    """

    def __init__(
        self, regressor: Any, data: Trajectories, targets: Floats, restricted: Bools, seed: Seed
    ) -> None:
        self._schema, self._restricted, self.models = data.schema, restricted, {}
        for action in np.unique(data.actions):
            rows = (data.actions == action) & (data.weights > 0)
            if rows.sum() >= FEWEST_ROWS:
                inputs, weights = self._inputs(data.current[rows]), data.weights[rows]
                self.models[action] = fitted_copy(regressor, inputs, targets[rows], weights, seed)

    def __call__(self, pairs: Pairs) -> Floats:
        """NaN for an action that had too few rows."""
        predicted = np.full(len(pairs), np.nan)
        for action, model in self.models.items():
            if not (asked := pairs.actions == action).any():
                continue
            try:
                answer = np.ravel(model.predict(self._inputs(pairs.states[asked])))
            except ValueError as error:
                raise InputError(f"{type(model).__name__} could not predict: {error}") from error
            if len(answer) != asked.sum() or not np.isfinite(answer).all():
                raise InputError("regressor's predict must give each row a finite number")
            predicted[asked] = answer
        return predicted

    def _inputs(self, states: States) -> pd.DataFrame:
        return inputs_of(self._schema, states, self._restricted)
