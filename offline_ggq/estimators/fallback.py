"""Keeping to logged practice unless the rule's gain over it is clear.

The best of many actions, in the best of many states, looks good even if no action does anything.
Two guards allow for that. In each state the test is Bonferroni's over the actions compared. And
none is made unless the log as a whole shows that some action beats practice somewhere.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from offline_ggq.arrays import Bools, Floats, Seed, Sparse, group, row_counts
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import States
from offline_ggq.errors import InputError
from offline_ggq.estimators.advice import Comparisons, advise, comparisons
from offline_ggq.estimators.intervals import DenseErrors, Errors
from offline_ggq.estimators.model import Model
from offline_ggq.estimators.rule import Aligned, Choice, Rule
from offline_ggq.sparse_rows import summing

# The test of the whole log looks at this many pairs of a state and an action, spread evenly.
_PAIRS_SIMULATED, _PAIRS_OF_A_GRID = 2_000, 20_000
# This gives a p-value near 0.05 an error of 0.005.
_DRAWS = 2_000


def practice_chances(fit: Rule, states: States) -> Floats:
    if (practice := fit._model.support.practice) is None:
        raise InputError(
            "this model has no logged practice to fall back to: its data show no two choices, "
            "or its file is of format 1 and it must be fitted again"
        )
    return practice.chances(states)


def beats_practice(fit: Rule, errors: Errors, choice: Choice, level: float) -> Bools:
    """For each state, whether the best action's gain over practice is clear."""
    model, clear = fit._model, np.zeros(len(choice.best), bool)
    if model.support.practice is None or fit._p_value_of_any_gain > 1 - level:
        return clear
    tried = row_counts(choice.compared).clip(min=1)
    quantiles = special.stdtrit(max(errors.patients - 1, 1), 1 - (1 - level) / tried)
    for batch in comparisons(model, choice):
        rows, gains = np.unique(batch.rows), _gains_of_best(model, choice, batch)
        clear[rows] = gains @ model.theta > quantiles[rows] * _errors_of(model, errors, gains)
    return clear


def p_value_of_any_gain(fit: Rule, errors: Errors, logged: States, seed: Seed) -> float:
    """How often the largest t of any action over practice would be as large, were all alike."""
    model, states = fit._model, logged[logged.has_choice]
    if model.support.practice is None:
        return 1.0
    kinds = group([*states.values.T, *np.packbits(states.feasible, axis=1).T])[1]
    distinct = np.unique(kinds, return_index=True)[1]
    most = _PAIRS_SIMULATED if isinstance(errors, DenseErrors) else _PAIRS_OF_A_GRID
    step = 1 + int(states.feasible[distinct].sum()) // most
    choice = advise(fit, errors, states[distinct[::step]], 0.95).choice
    parts = [
        _gains_of_best(model, choice, x)[np.unique(x.rows, return_inverse=True)[1]] - x.differences
        for x in comparisons(model, choice)
    ]
    if not parts:
        return 1.0
    gains = sparse.csr_array(sparse.vstack(parts))
    gains = gains[np.flatnonzero(errors.of(gains) > 0)]
    largest = np.max(gains @ model.theta / _errors_of(model, errors, gains), initial=0)
    freedom = max(errors.patients - 1, 1)
    if not isinstance(errors, DenseErrors):
        return min(float(special.stdtr(freedom, -largest)) * max(gains.shape[0], 2), 1.0)
    rng = np.random.default_rng(seed)
    draws = errors.sampler(rng, _DRAWS)(gains) / errors.of(gains)[:, None]
    spreads = np.sqrt(rng.chisquare(freedom, _DRAWS) / freedom)
    return float(np.mean(draws.max(axis=0, initial=0) / spreads >= largest))


def _gains_of_best(model: Model, choice: Choice, batch: Comparisons) -> Sparse:
    """For each state, the best action's features less practice's mean over those compared."""
    rows, owners = np.unique(batch.rows, return_inverse=True)
    chances = model.support.chances(choice.states[rows])[owners, batch.actions] + 1e-300
    shares = chances / np.bincount(owners, chances)[owners]
    return summing(owners, shares, len(rows)) @ batch.differences


def _errors_of(model: Model, errors: Errors, gains: Sparse) -> Floats:
    """Among many small cells some have a tiny variance by luck, so the pooled one is the least."""
    own, yardstick = errors.of(gains), model.yardstick
    if yardstick is None or getattr(errors, "sampling", None) is not None:
        return own
    return np.maximum(own, yardstick.noise * np.sqrt(yardstick.leverage(gains)))


class FallbackPolicy:
    """Follows a rule where its gain over logged practice is clear, and that practice elsewhere.

    :meth:`GGQResult.with_fallback` makes it. Like the practice, it acts at random.
    """

    def __init__(self, fit: Rule, errors: Errors, level: float) -> None:
        self._fit, self._errors, self._level = fit, errors, level

    def aligned_to(self, state_names: Sequence[str], action_labels: Sequence[Label]) -> Aligned:
        """This policy for an environment with its own order of columns and actions."""
        return Aligned(self._fit._model.schema, self._chances, state_names, action_labels)

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """For a batch in the rule's own order of columns, the chance of each action."""
        own = self.aligned_to(self._fit.state_names, self._fit.action_labels)
        return own.probabilities(observations, action_masks)

    def _chances(self, states: States) -> Floats:
        chances, free = practice_chances(self._fit, states), np.flatnonzero(states.has_choice)
        choice = advise(self._fit, self._errors, states[free], self._level).choice
        sure = beats_practice(self._fit, self._errors, choice, self._level)
        chances[free[sure]] = np.eye(chances.shape[1])[choice.best[sure]]
        return chances
