"""Regressions on a state and an action that go beyond smooth terms.

Boosted trees correct a smooth nuisance model, for as long as held-out patients gain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, batches
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.boosting import (
    LIGHTGBM,
    TreeInputs,
    action_inputs,
    lightgbm_problem,
    state_inputs,
)
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Conditioning, Predictor
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.options import FEWEST_ROWS, Inputs, fitted_copy
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import regress

# One in this many patients is held out, to say how many trees to keep.
_PARTS = 4
_MOST_ROUNDS, _PATIENCE = 200, 6
# Small trees with large leaves, since a nuisance model is divided by, or subtracted from noise.
_SETTINGS = {"num_leaves": 8, "learning_rate": 0.1, "min_data_in_leaf": 20, "lambda_l2": 5.0}

Correction = Callable[[ex.Pairs], Floats]
# A coefficient that is not shrunk needs this many rows, or it would be mostly noise.
ROWS_FOR_A_TERM = 20


def boosted(
    data: Trajectories,
    expressions: list[ex.Expression],
    outcomes: Floats | Ints,
    used: Bools,
    seed: Seed,
    logits: Floats | None = None,
) -> Correction | None:
    """What to add to a regression whose residuals are `outcomes`; None if trees do not help.

    With `logits`, the outcomes are classes, and the correction has a column for each.
    """
    held_out = data.folds(_PARTS, seed)[data.patients] == 0
    used = used & (data.weights > 0)
    parts = used & ~held_out, used & held_out
    if lightgbm_problem() or not all(map(np.any, parts)):
        return None
    import lightgbm

    # LightGBM works in single precision, and has thresholds of its own for what is small.
    scale = float(outcomes[used].std()) if logits is None else 1.0
    inputs = TreeInputs(data, expressions)
    if not (scale and inputs.expressions):
        return None
    growing, checking = (
        lightgbm.Dataset(
            inputs.table[inputs.codes[rows]],
            outcomes[rows] / scale,
            weight=data.weights[rows],
            init_score=np.zeros(rows.sum()) if logits is None else logits[rows],
        )
        for rows in parts
    )
    aim: dict[str, Any] = {"objective": "l2"}
    if logits is not None:
        aim = {"objective": "multiclass", "num_class": logits.shape[1]}
    trees = lightgbm.train(
        LIGHTGBM | _SETTINGS | aim,
        growing,
        _MOST_ROUNDS,
        [checking],
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
    )
    # LightGBM always keeps its first round, and a few more can help by luck.
    if trees.best_iteration < _PATIENCE:
        return None

    def correction(pairs: ex.Pairs) -> Floats:
        tables = (inputs.bins(pairs[rows]) for rows in batches(len(pairs)))
        found = [trees.predict(x, raw_score=True, num_threads=1) for x in tables]
        return np.asarray(scale * np.concatenate([*map(np.asarray, found)]))

    return correction


def boosted_residuals(data: Trajectories, residuals: Floats, pairs: Pairs, seed: Seed) -> Floats:
    """At `pairs`, what trees can predict of the transitions' residuals."""
    inputs = action_inputs(data.schema) + state_inputs(data)
    trees = boosted(data, inputs, residuals, np.ones(len(data), bool), seed)
    return np.zeros(len(pairs)) if trees is None else trees(pairs)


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
