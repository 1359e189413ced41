"""Curves from the orthogonal score, for a finite horizon (Kallus and Uehara, JMLR 21:167, 2020).

Let V_j(s) be the mean outcome j steps on under the strategy, h the chances of each end, and
G_j(s, a) the mean of V_{j-1}(s') among survivors. Then Q_j = h y + (1 - Σh) G_j, where y is what
each end counts for. A patient's score for the outcome after t steps is

    V_t(start) + Σ_k Σ_visits  ω_k (what the end or G_{t-k} gave, less Q_{t-k})
                             + ω'_k (V_{t-k-1}(s') - G_{t-k})

The weight ω_k says how much more often the strategy meets a state and action at step k than the log
does at any step. It is the importance ratio times a linear function of the state, fitted so that
the rows that show an end have the means that step k has. ω'_k does the same for the rows that have
a next state, and carries step k to step k + 1. An error in Q cancels if the weights are right, and
the other way round. Nothing is simulated.
"""

from collections.abc import Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, batches
from offline_ggq.base.progress import counted
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.schema import States
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.paths import Strategy, measured
from offline_ggq.dynamics.steps import UNKNOWN, Steps
from offline_ggq.inference.cross_fit import effective_size
from offline_ggq.inference.curves import Totals
from offline_ggq.inference.small_samples import fold_errors, leave_out_factors
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.expressions import Expression, Pairs, feasible_pairs
from offline_ggq.model.simulator import SURVIVED, practice_probabilities
from offline_ggq.model.support import LEAST_PATIENTS, Support
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.nuisance.propensity import FoldPropensities
from offline_ggq.positivity.support import Reach

# There are at most this many terms, and one for every so many decisions.
_MOST_TERMS, _ROWS_FOR_A_TERM = 150, 40
# A measurement has this many ways to bend.
_BENDS = 3
# The ridge on an action's own departure, and on what all share, in rows that say "no effect".
_OF_AN_ACTION, _SHARED = 20.0, 1.0
# The weights' penalty, as a number of rows that say "no effect" of each term.
_PRIOR_ROWS = 2.0
# Weights have failed if they leave a term this many standard deviations from its target.
_IMBALANCE = 0.5
_UNREACHED = "no logged visits can stand for those that it leads to by step {}"
_CONCENTRATED = "a few patients carry nearly all the weight by step {}"


def state_terms(learning: Learning, states: States) -> Floats:
    """A constant, and then standardised terms: lines, bends, the models' own, and products."""
    learning.dynamics(rewards=False)
    columns, pairs = [*range(states.values.shape[1])], Pairs.of(states)
    inputs = learning.table.encoder.inputs(columns)
    lines = [x.line.at(pairs) for x in inputs]
    curves = [x.curve.at(pairs) for x in inputs if x.curve]
    shapes = [np.prod([x.at(pairs)[:1] for x in term], axis=0) for term in learning.shapes(columns)]
    products = (x[:1] * y[:1] for x, y in combinations(lines, 2))
    bends = [x[k : k + 1] for k in range(_BENDS) for x in curves]
    count = max(min(_MOST_TERMS, len(learning.steps) // _ROWS_FOR_A_TERM) - sum(map(len, lines)), 0)
    further = islice(chain(shapes, bends, products), count)
    terms = np.vstack([np.empty((0, len(states))), *lines, *further])
    terms = terms[terms.std(axis=1) > 1e-9]
    # A rare flag is not scaled up, which would take its penalty away.
    terms = (terms.T - terms.mean(axis=1)) / terms.std(axis=1).clip(min=0.1)
    return np.column_stack([np.ones(len(states)), terms])


class ByActionRidge:
    """Each action has coefficients that all share, plus a shrunken departure of its own."""

    def __init__(self, terms: Floats, actions: Ints, weights: Floats, count: int) -> None:
        self._rows = [np.flatnonzero(actions == a) for a in range(count)]
        self._weighted = [terms[x].T * weights[x] for x in self._rows]
        grams = np.array([y @ terms[x] for x, y in zip(self._rows, self._weighted, strict=True)])
        # The first term is the constant, which goes nearly free.
        ridge = np.diag(np.append(1e-3, np.ones(terms.shape[1] - 1)))
        self._inverses = np.linalg.inv(grams + _OF_AN_ACTION * ridge)
        self._passed = np.eye(len(ridge)) - grams @ self._inverses
        self._shared = np.linalg.inv(np.sum(self._passed @ grams, axis=0) + _SHARED * ridge**2)
        self._grams = grams

    def predict(self, outcomes: Floats, terms: Floats) -> Floats:
        """Fits a column for each outcome. The answer has the axes state, action and outcome."""
        sums = np.array([y @ outcomes[x] for x, y in zip(self._rows, self._weighted, strict=True)])
        shared = self._shared @ np.sum(self._passed @ sums, axis=0)
        coefficients = shared + self._inverses @ (sums - self._grams @ shared)
        flat = terms @ coefficients.transpose(1, 0, 2).reshape(terms.shape[1], -1)
        return np.asarray(flat.reshape(len(terms), len(self._rows), outcomes.shape[1]))


class _Fold(NamedTuple):
    """`hazards` has the axes state, action and kind of end."""

    training: Bools
    hazards: Floats
    regression: ByActionRidge


class _Weights(NamedTuple):
    """A column for each step: ω and ω' at each decision, and the mass at each state."""

    of_ends: Floats
    of_moves: Floats
    masses: Floats
    imbalances: Floats


class CurveScores:
    """A strategy is a rule for each of the `folds`, or one for all. Practice has none.

    Any `models` of the propensity must be for the same folds.
    """

    def __init__(
        self,
        steps: Steps,
        support: Support,
        measures: list[Expression],
        horizon: int,
        folds: Ints,
        seed: Seed,
        models: FoldPropensities | None = None,
    ) -> None:
        self._steps, self._support, self._horizon = steps, support, horizon
        learning, visits = Learning(steps, Given(), seed=seed), steps.data.visits
        rows = np.union1d(steps.rows, steps.rows[steps.followed] + 1)
        self._states, self._places = visits.states[rows], np.searchsorted(rows, steps.rows)
        self._terms = state_terms(learning, self._states)
        self._first = measured(measures, self._states).T
        self._practice = practice_probabilities(learning.practice(), self._states)
        # The logged action is a draw from practice, and needs no model.
        self._practice[self._places] = np.eye(self._practice.shape[1])[steps.pairs.actions]
        decisions, count = steps.data.decisions(), int(folds.max()) + 1
        dealt = np.full(decisions.enrolled, -1)
        dealt[steps.patients] = folds
        if models is None:
            parts = [decisions.of_patients((dealt != k) & (dealt >= 0)) for k in range(count)]
            models = FoldPropensities(
                lambda: learning.support.propensity, parts, NuisanceOptions(), seed
            )
        propensities = models.of(decisions, dealt)
        self._propensities, self.notes = propensities.chances, learning.notes + propensities.notes
        self._folds = [self._fold(learning, folds != k) for k in range(count)]

    def totals(self, rules: Sequence[Strategy]) -> Totals:
        """Those of the strategy that has these rules."""
        steps, shape = self._steps, (len(self._steps.kinds) + self._first.shape[1], self._horizon)
        scores, sizes = np.zeros((len(steps), *shape)), np.zeros((2, len(steps), self._horizon))
        shares = steps.unit_weights
        by_unit, by_rule = summing(steps.units, np.ones(len(steps)), len(shares)), list[Floats]()

        def summed(parts: Floats) -> Floats:
            sums = by_unit @ parts.reshape(len(steps), -1)
            return np.asarray(sums.reshape(len(shares), *shape) / shares.sum())

        chances = rules[0](self._states) if rules else self._practice
        propensities = self._propensities if rules else 1
        for number, fold in enumerate(counted(self._folds, "Cross-fitting")):
            chances = rules[number](self._states) if len(rules) > 1 and number else chances
            ratios = chances[self._places, steps.pairs.actions] / propensities
            weights, rows = self._weights(fold, chances, ratios), np.flatnonzero(~fold.training)
            # A learned rule also scores its own teachers, to show how far the folds' rules differ.
            scored = np.arange(len(steps)) if len(rules) > 1 else rows
            own = self._scores(fold, chances, weights, scored)
            scores[rows] = own[~fold.training[scored]]
            by_rule += [summed(own)] if len(rules) > 1 else []
            sizes[:, rows] = np.abs([x[rows].cumsum(axis=1) for x in weights[:2]])
        sums = summed(scores)
        estimates = sums.sum(axis=0)
        errors = sums - np.multiply.outer(shares / shares.sum(), estimates)
        event = np.sum(sizes[0] ** 2, axis=0) / sizes[0].sum(axis=0).clip(min=1e-300) / shares.sum()
        reasons = self._reasons(chances if rules else None, weights, sizes)
        ties = fold_errors(by_rule)
        errors = np.concatenate([errors * leave_out_factors(shares)[:, None, None], *ties])
        return Totals(estimates, errors, event, reasons, len(ties) * len(shares))

    def _fold(self, learning: Learning, training: Bools) -> _Fold:
        steps, (pairs, owners) = self._steps, feasible_pairs(self._states)
        ending = learning.ending(training.astype(float))
        hazards = np.zeros((*self._states.feasible.shape, len(steps.kinds)))
        kinds = np.array(ending.values[:-1], np.intp)
        for some in batches(len(pairs)):
            own = ending.probabilities(Conditioning.of(pairs[some]))[:-1].T
            hazards[owners[some, None], pairs.actions[some, None], kinds] = own
        rows = np.flatnonzero(training & steps.followed)
        terms, actions = self._terms[self._places[rows]], steps.pairs.actions[rows]
        regression = ByActionRidge(terms, actions, steps.next_weights[rows], hazards.shape[1])
        return _Fold(training, hazards, regression)

    def _weights(self, fold: _Fold, chances: Floats, ratios: Floats) -> _Weights:
        steps, terms = self._steps, self._terms
        # Only the decisions that agree with the strategy get a weight.
        rows = np.flatnonzero(ratios)
        places, training = self._places[rows], fold.training[rows]
        design = np.hstack([terms[places], np.eye(chances.shape[1])[steps.pairs.actions[rows]]])
        bases = (
            (ratios * steps.ending_weights * (steps.endings != UNKNOWN))[rows],
            (ratios * steps.next_weights * steps.followed)[rows],
        )
        grams = [(design[training].T * x[training]) @ design[training] for x in bases]
        penalty = np.diag(np.append(1e-6, np.full(design.shape[1] - 1, _PRIOR_ROWS)))
        solvers = [linalg.cho_factor(gram + penalty) for gram in grams]
        shares = np.array([chances, chances * (1 - fold.hazards.sum(axis=2))])
        heights = len(steps), len(steps), len(terms), 2
        weights = _Weights._make(np.zeros((x, self._horizon)) for x in heights)
        followed = steps.followed[rows] & training
        # The mass lies first on the starts, and from then on at the states that follow those rows.
        firsts, later = self._places[steps.firsts], places[followed] + 1
        at_start, at_later = ((x, terms[x], shares[:, x]) for x in (firsts, later))
        mass = (steps.weights * fold.training)[steps.firsts]
        least = 1e-3 * mass.sum()
        for step in range(self._horizon):
            states, own_terms, own_shares = at_later if step else at_start
            weights.masses[states, step] = mass
            targets = np.hstack([(mass * own_shares.sum(axis=2)) @ own_terms, mass @ own_shares])
            for k, target in enumerate(targets):
                coefficients = linalg.cho_solve(solvers[k], target)
                weights[k][rows, step] = bases[k] * (design @ coefficients)
                missed = np.abs(grams[k] @ coefficients - target).max()
                weights.imbalances[k, step] = missed / max(target[0], least)
            mass = weights.of_moves[rows[followed], step]
        return weights

    def _scores(self, fold: _Fold, chances: Floats, weights: _Weights, rows: Ints) -> Floats:
        """Each of those decisions' part in the score, for each outcome and step."""
        steps, kinds = self._steps, len(self._steps.kinds)
        values = np.hstack([np.zeros((len(self._states), kinds)), self._first])
        payoffs, survival = np.eye(kinds, values.shape[1]), 1 - fold.hazards.sum(axis=2)
        # V is what the ends give at once, plus the survivors' share of what comes later.
        at_once = np.einsum("sa,sak->sk", chances, fold.hazards) @ payoffs
        going_on = (chances * survival)[:, None]
        is_first = np.isin(rows, steps.firsts)
        is_weighted = weights.of_ends[rows].any(axis=1) | weights.of_moves[rows].any(axis=1)
        firsts, weighted = rows[is_first], rows[is_weighted]
        places, actions = self._places[weighted], steps.pairs.actions[weighted]
        endings = steps.endings[weighted, None]
        ends = ((endings == np.arange(kinds)) - fold.hazards[places, actions]) @ payoffs
        survivals = (endings == SURVIVED) - survival[places, actions, None]
        ahead = self._places[fold.training & steps.followed] + 1
        of_ends, of_moves = np.zeros((2, len(weighted), values.shape[1], self._horizon))
        scores = np.zeros((len(rows), values.shape[1], self._horizon))
        for step in range(self._horizon):
            later = fold.regression.predict(values[ahead], self._terms)
            own = later[places, actions]
            of_ends[..., step] = ends + survivals * own
            of_moves[..., step] = values.take(places + 1, axis=0, mode="clip") - own
            values = at_once + (going_on @ later)[:, 0]
            scores[is_first, :, step] = values[self._places[firsts]] * steps.weights[firsts, None]
        for own, residuals in ((weights.of_ends, of_ends), (weights.of_moves, of_moves)):
            if residuals.size:
                terms = signal.fftconvolve(own[weighted, None], residuals, axes=2)
                scores[is_weighted] += terms[..., : self._horizon]
        return scores

    def _reasons(self, chances: Floats | None, weights: _Weights, sizes: Floats) -> np.ndarray:
        """The weights of the last fold stand for all."""
        reasons = np.full((2, self._horizon), "", dtype=object)
        for k in range(2):
            for step in reversed(range(self._horizon)):
                by_patient = np.bincount(self._steps.patients, sizes[k, :, step])
                is_few = by_patient.any() and effective_size(by_patient) < LEAST_PATIENTS
                if is_few or weights.imbalances[k, step] > _IMBALANCE:
                    # A risk needs the moves of the earlier steps only.
                    text = (_CONCENTRATED if is_few else _UNREACHED).format(step + 1)
                    reasons[0, step + k :], reasons[1, step:] = text, text
        if chances is None:
            return reasons
        (pairs, owners), reach = feasible_pairs(self._states, chances > 0), Reach()
        objections, is_choice = self._support.objections(pairs), pairs.states.has_choice
        for mass in weights.masses.T:
            shares = mass[owners].clip(min=0) * chances[owners, pairs.actions]
            reach.add(objections, shares, is_choice)
        return np.where(reach.as_array() == "", reasons, reach.as_array())
