"""Keeping to logged practice unless the rule's gain over it is clear.

The best of many actions, in the best of many states, looks good even if no action does anything.
Two guards allow for that. In each state the test is Bonferroni's over the actions compared. And
none is made unless the log as a whole shows that some action beats practice somewhere.
"""

import numpy as np
from scipy import sparse, special

from offline_ggq.base.arrays import Bools, Floats, Seed, Sparse, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.schema import States
from offline_ggq.inference.intervals import DenseErrors, Errors
from offline_ggq.inference.uncertain import UncertainQ
from offline_ggq.model.q_function import QFunction
from offline_ggq.policies.advice import Comparisons, advise, comparisons
from offline_ggq.policies.choice import Choice

# The test of the whole log looks at this many pairs of a state and an action, spread evenly.
_PAIRS_SIMULATED, _PAIRS_OF_A_GRID = 2_000, 20_000
# This gives a p-value near 0.05 an error of 0.005.
_DRAWS = 2_000


def practice_chances(model: QFunction, states: States) -> Floats:
    if (propensity := model.support.propensity) is None:
        raise InputError(
            "this model has no logged practice to fall back to: its data show no two choices, "
            "or its file is of format 1 and it must be fitted again"
        )
    return propensity.probabilities(states)


def beats_practice(q: UncertainQ, choice: Choice, level: float, any_gain: float) -> Bools:
    """For each state, whether the best action's gain over practice is clear.

    `any_gain` is the p-value of the test of the whole log.
    """
    model, errors, clear = q.model, q.errors, np.zeros(len(choice.best), bool)
    if model.support.propensity is None or any_gain > 1 - level:
        return clear
    tried = row_counts(choice.compared).clip(min=1)
    quantiles = special.stdtrit(errors.freedom, 1 - (1 - level) / tried)
    for batch in comparisons(q, choice):
        rows, gains = np.unique(batch.rows), _gains_of_best(model, choice, batch)
        clear[rows] = gains[:, : len(model.theta)] @ model.theta > quantiles[rows] * _errors_of(
            model, errors, gains
        )
    return clear


def p_value_of_any_gain(q: UncertainQ, logged: States, seed: Seed) -> float:
    """How often the largest t of any action over practice would be as large, were all alike."""
    model, errors, states = q.model, q.errors, logged[logged.has_choice]
    if model.support.propensity is None:
        return 1.0
    distinct = states.distinct()[0]
    most = _PAIRS_SIMULATED if isinstance(errors, DenseErrors) else _PAIRS_OF_A_GRID
    step = 1 + int(states.feasible[distinct].sum()) // most
    choice = advise(q, states[distinct[::step]], 0.95).choice
    parts = [
        _gains_of_best(model, choice, x)[np.unique(x.rows, return_inverse=True)[1]] - x.differences
        for x in comparisons(q, choice)
    ]
    if not parts:
        return 1.0
    gains = sparse.csr_array(sparse.vstack(parts))
    gains = gains[np.flatnonzero(errors.of(gains) > 0)]
    largest = np.max(
        gains[:, : len(model.theta)] @ model.theta / _errors_of(model, errors, gains), initial=0
    )
    freedom = errors.freedom
    if not isinstance(errors, DenseErrors):
        return min(float(special.stdtr(freedom, -float(largest))) * max(gains.shape[0], 2), 1.0)
    rng = np.random.default_rng(seed)
    draws = errors.sampler(rng, _DRAWS)(gains) / errors.of(gains)[:, None]
    spreads = np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)
    return float(np.mean(draws.max(axis=0, initial=0) / spreads >= largest))


def _gains_of_best(model: QFunction, choice: Choice, batch: Comparisons) -> Sparse:
    """For each state, the best action's features less practice's mean over those compared."""
    rows, owners = np.unique(batch.rows, return_inverse=True)
    chances = model.support.propensities(choice.states[rows])[owners, batch.actions] + 1e-300
    shares = chances / np.bincount(owners, chances)[owners]
    return summing(owners, shares, len(rows)) @ batch.differences


def _errors_of(model: QFunction, errors: Errors, gains: Sparse) -> Floats:
    """Among many small cells some have a tiny variance by luck, so the pooled one is the least."""
    own, noise_scale = errors.of(gains), model.noise_scale
    if noise_scale is None or getattr(errors, "sampling", None) is not None:
        return own
    gains = gains[:, : len(model.theta)]
    return np.maximum(own, noise_scale.noise * np.sqrt(noise_scale.leverage(gains)))
