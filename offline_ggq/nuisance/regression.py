"""Nuisance regressions on a state and an action: the automatic one, or the user's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.distributions import Conditioning, Predictor
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.options import FEWEST_ROWS, Inputs, fitted_copy
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import regress


class ByAction:
    """A copy of the user's regressor for each action, fitted to the `targets` of some pairs."""

    def __init__(
        self,
        regressor: Any,
        inputs: Inputs,
        pairs: Pairs,
        targets: Floats,
        weights: Floats,
        seed: Seed,
    ) -> None:
        self._models = {
            action: fitted_copy(regressor, inputs, pairs[rows], targets[rows], weights[rows], seed)
            for action in np.unique(pairs.actions)
            if (rows := (pairs.actions == action) & (weights > 0)).sum() >= FEWEST_ROWS
        }

    def __call__(self, pairs: Pairs) -> Floats:
        """NaN for an action that had too few rows."""
        predicted = np.full(len(pairs), np.nan)
        for action, model in self._models.items():
            predicted[pairs.actions == action] = model(pairs[pairs.actions == action])
        return predicted


@dataclass(frozen=True, eq=False)
class Smoother:
    """An automatic regression on the state and the action. With no `function` it is the `mean`."""

    mean: float
    function: Predictor | None = None

    def __call__(self, pairs: Pairs) -> Floats:
        if self.function is None:
            return np.full(len(pairs), self.mean)
        return self.function(Conditioning(pairs, pairs))


def fit_smoother(data: Trajectories) -> Smoother:
    """Regress the rewards of `data`, which must have some, on its states and actions."""
    outcomes, pairs = data.rewards, Pairs(data.current, data.actions)
    encoder = Encoder(data.schema, pairs, data.clusters)
    if not np.ptp(outcomes):
        return Smoother(data.mean_reward)
    binary = bool(np.isin(outcomes, (0, 1)).all())
    regression = regress(encoder, np.arange(len(data)), outcomes, data.weights, binary=binary)
    ramps = regression.ramps(regression.fit(outcomes, data.weights)[0])
    return Smoother(data.mean_reward, Predictor(ramps, binary))
