"""How far the best action is ahead: of its rivals, and of what practice would do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import States
from offline_ggq.errors import InputError
from offline_ggq.estimators.intervals import TOO_FEW, Errors, t_quantile
from offline_ggq.estimators.rule import Aligned, Rule
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.sparse_rows import summing

CLEAR, CLOSE, UNSUPPORTED, FORCED = "clear", "too close to call", "unsupported", "forced"
_PAIRS_AT_ONCE = 50_000


class Advice(NamedTuple):
    """For each state. ``beats_practice`` is true where the gain over practice is clear."""

    best: Ints
    runner_up: Ints
    margin: Floats
    reach: Floats
    verdict: NDArray[Any]
    reasons: NDArray[Any]
    beats_practice: Bools


def advise(fit: Rule, errors: Errors, states: States, level: float) -> Advice:
    quantile, model, size = t_quantile(level, errors.patients), fit._model, len(states)
    q, best, reasons = fit._choose(states)
    everyone = np.arange(size)
    lead = q[everyone, best, None] - q
    rivals = np.where(np.isnan(lead), np.inf, lead)
    rivals[everyone, best] = np.inf
    runner_up = np.where(np.isinf(rivals).all(axis=1), -1, rivals.argmin(axis=1))

    reach, beats_practice = np.full(q.shape, np.nan), np.zeros(size, bool)
    open_ = np.flatnonzero((reasons == "") & states.has_choice)
    step = max(_PAIRS_AT_ONCE // q.shape[1], 1)
    for some in (open_[start : start + step] for start in range(0, len(open_), step)):
        pairs, rows = feasible_pairs(states[some])
        features = model.basis.design(pairs).matrix
        differences = features[np.flatnonzero(pairs.actions == best[some][rows])][rows] - features
        reach[some[rows], pairs.actions] = quantile * errors.of(differences)
        if (practice := model.support.practice) is not None:
            chances = practice.chances(states[some])[rows, pairs.actions]
            gains = summing(rows, chances, len(some)) @ differences
            beats_practice[some] = gains @ model.theta > quantile * errors.of(gains)
    reasons[open_[(np.isnan(reach) & states.feasible)[open_].any(axis=1)]] = TOO_FEW
    reach[reasons != ""] = np.nan
    # A distant rival that is poorly known may still be the best.
    clear = ~(np.isfinite(rivals) & (rivals <= reach)).any(axis=1)
    verdict = np.select(
        [reasons != "", ~states.has_choice, clear], [UNSUPPORTED, FORCED, CLEAR], CLOSE
    )
    margin, reach = (np.where(runner_up < 0, np.nan, x[everyone, runner_up]) for x in (lead, reach))
    return Advice(best, runner_up, margin, reach, verdict, reasons, beats_practice)


def practice_chances(fit: Rule, states: States) -> Floats:
    if (practice := fit._model.support.practice) is None:
        raise InputError(
            "this model has no logged practice to fall back to: its data show no two choices, "
            "or its file is of format 1 and it must be fitted again"
        )
    return practice.chances(states)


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
        advice = advise(self._fit, self._errors, states[free], self._level)
        sure = advice.beats_practice
        chances[free[sure]] = np.eye(chances.shape[1])[advice.best[sure]]
        return chances
