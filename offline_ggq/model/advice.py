"""A rule's action in some states, whether the data support it, and how far it leads.

A *fallback* keeps to logged practice unless the rule's gain over it is clear.

The best of many actions, in the best of many states, looks good even if no action does anything.
Two guards allow for that. In each state the test is Bonferroni's over the actions compared. And
none is made unless the log as a whole shows that some action beats practice somewhere. That is a
test of the largest t (Westfall and Young, Resampling-Based Multiple Testing, 1993), of

    gain(s, a) = Q(s, a) - Σ propensity(b | s) Q(s, b)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, Sparse, batches, row_counts
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import SMALL_SAMPLE
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.schema import States
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import TOO_FEW, DenseErrors, t_quantile
from offline_ggq.model.q_function import NOT_CONVERGED, NOT_ESTIMABLE
from offline_ggq.tables.columns import ActionLabel

CLEAR, CLOSE, UNSUPPORTED, FORCED = "clear", "too close to call", "unsupported", "forced"
_CONTRADICTED = "the doubly robust average over such states does not bear out the fit's lead"
# The pairs in a batch, which bounds memory. Verdicts are set against the score on one such batch.
_PAIRS_AT_ONCE = 50_000
# The test of the whole log looks at this many pairs of a state and an action, spread evenly.
_PAIRS_SIMULATED, _PAIRS_OF_A_GRID = 2_000, 20_000
# This gives a p-value near 0.05 an error of 0.005.
_DRAWS = 2_000


class Choice(NamedTuple):
    """A rule's answer for some states. `best` is -1 where a state has a blank.

    `objections` has a column for each action, and says why a feasible one lacks support.
    """

    states: States
    q: Floats
    best: Ints
    objections: NDArray[Any]

    @property
    def compared(self) -> Bools:
        """Which actions are feasible and have support."""
        return np.asarray(self.states.feasible & (self.objections == ""))

    @property
    def reasons(self) -> NDArray[Any]:
        """Why the data cannot compare the best action with any other, or an empty text."""
        rows, compared = np.arange(len(self.best)), self.compared
        of_best = self.objections[rows, self.best]
        first = self.objections[rows, (self.objections != "").argmax(axis=1)]
        return np.where((of_best == "") & (row_counts(compared) < 2), first, of_best)

    def support_columns(self, labels: Sequence[ActionLabel]) -> dict[str, NDArray[Any]]:
        """Whether each choice is supported, why not, and the other actions that lack support."""
        aside = self.states.feasible & ~self.compared & (self.best >= 0)[:, None]
        aside[np.arange(len(aside)), self.best] = False
        kinds, codes = np.unique(aside, axis=0, return_inverse=True)
        texts = [", ".join(str(labels[a]) for a in np.flatnonzero(kind).tolist()) for kind in kinds]
        reasons, set_aside = self.reasons, np.array(texts, dtype=object)[codes.ravel()]
        return {"supported": reasons == "", "reason": reasons, "set_aside": set_aside}


def choose(model: FittedModel, states: States) -> Choice:
    """The rule's action in each state, with Q and what the log has against each action."""
    whole = np.asarray(~np.isnan(states.values).any(axis=1))
    q, best = np.full(states.feasible.shape, np.nan), np.full(len(states), -1)
    q[whole], best[whole] = model.q_function.valued(states[whole])
    objections = np.full(q.shape, "", object)
    objections[~whole] = "missing state"
    asked = states.feasible & (whole & states.has_choice)[:, None]
    objections[asked] = model.q_function.support.objections(feasible_pairs(states, asked)[0])
    objections[asked & (objections == "") & np.isnan(q)] = NOT_ESTIMABLE
    if not model.converged:
        objections[whole & states.has_choice] = NOT_CONVERGED
    return Choice(states, q, best, objections)


class Advice(NamedTuple):
    """For each state. `reach` is half the width of the margin's interval."""

    choice: Choice
    runner_up: Ints
    margin: Floats
    reach: Floats
    verdict: NDArray[Any]

    @property
    def best(self) -> Ints:
        """The position of the rule's action, or -1 where a state has a blank."""
        return self.choice.best


class Comparisons(NamedTuple):
    """The actions that are compared: each one's state, and how the best one's features differ."""

    rows: Ints
    actions: Ints
    differences: Sparse


def comparisons(model: FittedModel, choice: Choice) -> Iterator[Comparisons]:
    """In batches, for the states in which the best action can be compared with another."""
    states, compared = choice.states, choice.compared
    open_ = np.flatnonzero((choice.reasons == "") & states.has_choice)
    for some in (open_[x] for x in batches(len(open_), _PAIRS_AT_ONCE // compared.shape[1])):
        pairs, rows = feasible_pairs(states[some], compared[some])
        features = model.rows_of(pairs)
        of_best = features[np.flatnonzero(pairs.actions == choice.best[some][rows])]
        yield Comparisons(some[rows], pairs.actions, of_best[rows] - features)


def advise(model: FittedModel, states: States, level: float) -> Advice:
    """The choice in each state, with its margin over the runner-up and a verdict at `level`."""
    choice, errors = choose(model, states), model.errors
    everyone = np.arange(len(states))
    reach = np.full(choice.q.shape, np.nan)
    for rows, actions, differences in comparisons(model, choice):
        reach[rows, actions] = t_quantile(level, errors.dof) * errors.of(differences)
        lacking = np.isnan(reach[rows, actions])
        choice.objections[rows[lacking], actions[lacking]] = TOO_FEW
    unsupported = choice.reasons != ""
    reach[unsupported] = np.nan

    lead = choice.q[everyone, choice.best, None] - choice.q
    # With nothing to compare, the runner-up is merely the next in Q.
    is_rival = ~np.isnan(lead) & (choice.compared | unsupported[:, None])
    is_rival[everyone, choice.best] = False
    runner_up = np.where(is_rival.any(axis=1), np.where(is_rival, lead, np.inf).argmin(axis=1), -1)
    # A distant rival that is poorly known may still be the best.
    clear = ~(is_rival & (lead <= reach)).any(axis=1)
    forced = ~states.has_choice
    verdict = np.select([unsupported, forced, clear], [UNSUPPORTED, FORCED, CLEAR], CLOSE)
    # The averages take seconds, and are worked out only once some verdict depends on them.
    for best, rival in model.contradicted() if CLEAR in verdict else ():
        rows = np.flatnonzero((verdict == CLEAR) & (choice.best == best) & (runner_up == rival))
        verdict[rows], reach[rows] = UNSUPPORTED, np.nan
        choice.objections[rows, best] = _CONTRADICTED
    margin, reach = (np.where(runner_up < 0, np.nan, x[everyone, runner_up]) for x in (lead, reach))
    return Advice(choice, runner_up, margin, reach, verdict)


def contradicted_leads(model: FittedModel, logged: States) -> list[tuple[int, int]]:
    """The best actions and runners-up whose clear verdicts the orthogonal score contradicts.

    Over the logged states with such a verdict, its 99% interval for their mean lead then reaches
    down to 0, and not up to the mean lead that the fit gives.
    """
    states = logged[logged.has_choice]
    states = states[:: 1 + int(states.feasible.sum()) // _PAIRS_AT_ONCE]
    advice, contradicted = advise(model, states, 0.95), []
    rivals, is_clear = np.array([advice.best, advice.runner_up]), advice.verdict == CLEAR
    for best, rival in np.unique(rivals[:, is_clear], axis=1).T.tolist():
        rows = np.flatnonzero(is_clear & (advice.best == best) & (advice.runner_up == rival))
        if len(rows) >= SMALL_SAMPLE:
            shares = np.full(len(rows), 1 / len(rows))
            average = model.average(states[rows], shares, rivals[:, rows], 0.99)
            if average.lower <= 0 and average.upper < advice.margin[rows].mean():
                contradicted.append((best, rival))
    return contradicted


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
    every = model.q_function.support.propensities(choice.states[rows])
    propensities = every[owners, batch.actions] + 1e-300
    shares = propensities / np.bincount(owners, propensities)[owners]
    return summing(owners, shares, len(rows)) @ batch.differences


def _errors_of(model: FittedModel, gains: Sparse) -> Floats:
    """Among many small cells some have a tiny variance by luck, so the pooled one is the least."""
    errors, noise_scale = model.errors.of(gains), model.q_function.noise_scale
    if noise_scale is None or getattr(model.errors, "sampling", None) is not None:
        return errors
    gains = gains[:, : len(model.q_function.theta)]
    return np.maximum(errors, noise_scale.noise * np.sqrt(noise_scale.leverage(gains)))
