"""Keeping to logged practice unless the rule's gain over it is clear.

The best of many actions, in the best of many states, looks good even if no action does anything.
Two guards allow for that. In each state the test is Bonferroni's over the actions compared. And
none is made unless the log as a whole shows that some action beats practice somewhere.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from offline_ggq.base.arrays import Bools, Floats, Seed, Sparse, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.schema import States
from offline_ggq.model.advice import Choice, Comparisons, advise, comparisons
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import DenseErrors

# The test of the whole log looks at this many pairs of a state and an action, spread evenly.
_PAIRS_SIMULATED, _PAIRS_OF_A_GRID = 2_000, 20_000
# This gives a p-value near 0.05 an error of 0.005.
_DRAWS = 2_000


@dataclass(frozen=True, eq=False)
class Fallback(FittedModel):
    """A model that acts by its rule only where the gain is clear at `level`."""

    level: float = 0.95

    def action_probabilities(self, states: States) -> Floats:
        """1 for the rule's action where its gain is clear, and else practice's propensities."""
        probabilities, free = practice_propensities(self, states), np.flatnonzero(states.has_choice)
        choice = advise(self, states[free], self.level).choice
        sure = beats_practice(self, choice, self.level)
        probabilities[free[sure]] = np.eye(probabilities.shape[1])[choice.best[sure]]
        return probabilities


def practice_propensities(model: FittedModel, states: States) -> Floats:
    """Practice's probability of each action, or an error if the model has none."""
    if (propensity := model.q_function.support.propensity) is None:
        raise InputError(
            "this model has no logged practice to fall back to: its data show no two choices, "
            "or its file is of format 1 and it must be fitted again"
        )
    return propensity.probabilities(states)


def beats_practice(model: FittedModel, choice: Choice, level: float) -> Bools:
    """For each state, whether the best action's gain over practice is clear."""
    errors, theta, clear = model.errors, model.q_function.theta, np.zeros(len(choice.best), bool)
    if model.q_function.support.propensity is None or model.any_gain() > 1 - level:
        return clear
    tried = row_counts(choice.compared).clip(min=1)
    quantiles = special.stdtrit(errors.dof, 1 - (1 - level) / tried)
    for batch in comparisons(model, choice):
        rows, gains = np.unique(batch.rows), _gains_of_best(model, choice, batch)
        clear[rows] = gains[:, : len(theta)] @ theta > quantiles[rows] * _errors_of(model, gains)
    return clear


def p_value_of_any_gain(model: FittedModel, logged: States, seed: Seed) -> float:
    """How often the largest t of any action over practice would be as large, were all alike."""
    errors, theta, states = model.errors, model.q_function.theta, logged[logged.has_choice]
    if model.q_function.support.propensity is None:
        return 1.0
    distinct = states.distinct()[0]
    most = _PAIRS_SIMULATED if isinstance(errors, DenseErrors) else _PAIRS_OF_A_GRID
    step = 1 + int(states.feasible[distinct].sum()) // most
    choice = advise(model, states[distinct[::step]], 0.95).choice
    parts = [
        _gains_of_best(model, choice, x)[np.unique(x.rows, return_inverse=True)[1]] - x.differences
        for x in comparisons(model, choice)
    ]
    if not parts:
        return 1.0
    gains = sparse.csr_array(sparse.vstack(parts))
    gains = gains[np.flatnonzero(errors.of(gains) > 0)]
    largest = np.max(gains[:, : len(theta)] @ theta / _errors_of(model, gains), initial=0)
    if not isinstance(errors, DenseErrors):
        return min(float(special.stdtr(errors.dof, -float(largest))) * max(gains.shape[0], 2), 1.0)
    rng = np.random.default_rng(seed)
    draws = errors.sampler(rng, _DRAWS)(gains) / errors.of(gains)[:, None]
    spreads = np.sqrt(rng.chisquare(errors.dof, _DRAWS) / errors.dof)
    return float(np.mean(draws.max(axis=0, initial=0) / spreads >= largest))


def _gains_of_best(model: FittedModel, choice: Choice, batch: Comparisons) -> Sparse:
    """For each state, the best action's features less practice's mean over those compared."""
    rows, owners = np.unique(batch.rows, return_inverse=True)
    propensities = (
        model.q_function.support.propensities(choice.states[rows])[owners, batch.actions] + 1e-300
    )
    shares = propensities / np.bincount(owners, propensities)[owners]
    return summing(owners, shares, len(rows)) @ batch.differences


def _errors_of(model: FittedModel, gains: Sparse) -> Floats:
    """Among many small cells some have a tiny variance by luck, so the pooled one is the least."""
    errors, noise_scale = model.errors.of(gains), model.q_function.noise_scale
    if noise_scale is None or getattr(model.errors, "sampling", None) is not None:
        return errors
    gains = gains[:, : len(model.q_function.theta)]
    return np.maximum(errors, noise_scale.noise * np.sqrt(noise_scale.leverage(gains)))
