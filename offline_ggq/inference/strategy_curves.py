"""The two estimators of a strategy's curves. For both, the state holds the steps since time zero.

`CurveScore` is the orthogonal score for a finite horizon (Kallus and Uehara, JMLR 21:167, 2020).
Let V_j(s) be the mean outcome j steps on under the strategy, h the hazard of each end, and
G_j(s, a) the mean of V_{j-1}(s') among survivors. Then Q_j = h y + (1 - Σh) G_j, where y is what
each end counts for. A patient's score after t steps is

    V_t(start) + Σ_k Σ_visits  ω_k (what the end or G_{t-k} gave, less Q_{t-k})
                             + ω'_k (V_{t-k-1}(s') - G_{t-k})

The weight ω_k makes the rows that show an end stand for the patients whom the strategy brings to
step k. It is the importance ratio, calibrated (Deville and Särndal, JASA 87:376, 1992) so that the
rows of step k itself carry all their weight, and so that the regressions' terms have their means.
ω'_k does the same for the rows that have a next state, and carries step k to step k + 1. For
practice, or an arm of a trial, that is Kaplan and Meier's estimate unless censoring follows the
state. An error in Q cancels if the weights are right, and the other way round.

`GFormula` is the parametric g-formula: the mean, over the logged patients' first states, of
their simulated futures. The automatic model of the ends also has a baseline hazard for each step
and action, as Cox's model has, so it gives the ends that were logged there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, batches, group
from offline_ggq.base.parallel import counted
from offline_ggq.base.settings import LEAST_PATIENTS, NEGLIGIBLE_SHARE, Q_SHRINKAGE
from offline_ggq.base.sparse_rows import accumulated
from offline_ggq.data.follow_up import SURVIVED, UNKNOWN
from offline_ggq.data.visits import stacked
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.steps import Models, Strategy, walk
from offline_ggq.inference.cross_fit import Folds
from offline_ggq.inference.curves import Curves, Outcomes
from offline_ggq.inference.score import predicted_q
from offline_ggq.inference.variance import Influence, effective_size, fold_variance
from offline_ggq.model.distributions import Categorical
from offline_ggq.model.expressions import Conditioning, Pairs, feasible_pairs
from offline_ggq.nuisance.censoring import inverse_probabilities
from offline_ggq.nuisance.models import ByAction, inputs_of
from offline_ggq.nuisance.residualising import standardised
from offline_ggq.positivity.support import Reach

# The weights' penalty, as a number of rows that say "no effect" of each term.
_PRIOR_ROWS = 2.0
# Weights have failed if they leave a term this many standard deviations from its target, or if
# this share of the patients have no row to stand for them.
_IMBALANCE = 0.5
# Curves have no discount. Where terms or checks need one, it is this, which looks a few visits on.
LOOKING_AHEAD = 0.7
# Each patient gets at least this many paths, unless that would be over the most in all. Their
# Monte Carlo variance is then a small part of the sampling variance, and counts in the intervals.
_REPEATS, _FEWEST_PATHS, _MOST_PATHS = 5, 10_000, 200_000
# The resamples are compared on a path for each patient, within these limits. The paths share their
# random numbers, so their noise is small beside that of as many patients.
_PATHS_IN_A_RESAMPLE = 1_000, 2_000
# These give a share without support to within about a point.
_PATHS_FOR_SUPPORT = 800
# This bounds memory. Each batch has a seed, so changing it changes the draws.
_PATHS_AT_ONCE = 25_000
# These bring each step's ends to within a thousandth of those that were logged.
_FITTING_ROUNDS = 6
_UNFOLLOWED = "no patient who kept to it was followed through step {}"
_UNREACHED = "no logged visits can stand for those that it leads to by step {}"
_CONCENTRATED = "a few patients carry nearly all the weight by step {}"
# A rule for each fold, or one for all. None stands for practice.
_Rules = Sequence[Strategy | None]


class Question:
    """What both methods are given. A strategy has a rule for each fold of the `split`, or one.

    Attributes:
        ahead: A row for each measure, with its value after each decision, or NaN if not measured.
        forecasts: The regression of each measure that some next visits have only a stand-in for.
        series: Those rows of `ahead` that stand for their columns.
    """

    def __init__(self, learning: Learning, outcomes: Outcomes, horizon: int, split: Folds) -> None:
        self.learning, self.outcomes, self.horizon, self.split = learning, outcomes, horizon, split
        steps = learning.steps
        following = outcomes.values[:, steps.rows + steps.followed]
        self.ahead = np.where(steps.followed, following, np.nan)
        lacking = np.flatnonzero(np.isnan(self.ahead[:, steps.followed]).sum(axis=1)).tolist()
        self.forecasts = {k: learning.mean_of(self.ahead[k]) for k in lacking}
        self.series = self.ahead[np.unique(outcomes.columns, return_index=True)[1]]


class _Calibration:
    """Weights for rows with those `terms` and `cells`, as near the `base` as their sums allow."""

    def __init__(self, base: Floats, terms: Floats, cells: Ints, count: int) -> None:
        self._base, self._cells, self._sizes = base, cells, np.bincount(cells, base, count)
        shares = base / self._sizes.clip(min=1e-300)[cells], (cells, np.arange(len(cells)))
        self._means = sparse.csr_array(shares, shape=(count, len(cells))) @ terms
        self._centred = terms - self._means[cells]
        gram = self._centred.T * base @ self._centred
        self._factor = linalg.cho_factor(gram + _PRIOR_ROWS * np.eye(len(gram)))

    def __call__(self, mass: np.ndarray, terms: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """For a mass at other rows. Also the mass that no row stands for, and the worst miss."""
        kept = mass * (self._sizes[cells] > 0)
        by_cell = np.bincount(cells, kept, len(self._sizes))
        slopes = linalg.cho_solve(self._factor, kept @ terms - by_cell @ self._means)
        levels = (by_cell / self._sizes.clip(min=1e-300))[self._cells]
        misses = np.array([mass.sum() - kept.sum(), _PRIOR_ROWS * np.abs(slopes).max()])
        return self._base * (levels + self._centred @ slopes), misses


class _Weights(NamedTuple):
    """ω and ω' of the decisions at `rows`, which agree with a rule. Each step has a column."""

    rows: Ints
    both: Floats
    reasons: np.ndarray


class CurveScore:
    """The folds' regressions, which serve every strategy."""

    def __init__(self, question: Question) -> None:
        learning, self._outcomes = question.learning, question.outcomes
        self._horizon, self._split = question.horizon, question.split
        self._steps = steps = learning.steps
        rows = np.union1d(steps.rows, steps.rows[steps.followed] + 1)
        self._states, self._places = steps.data.visits.states[rows], rows.searchsorted(steps.rows)
        # Forced visits are apart by their action, as a strategy can reach only some of them.
        forced = np.where(self._states.has_choice, 0, 1 + self._states.feasible.argmax(axis=1))
        self._cells = group([steps.follow_up.steps[rows], forced])[1]
        self._design, self._loadings, penalty = self._terms(question)
        self._logged = self._design[self._places] * self._loadings[steps.pairs.actions]
        self._next = np.pad(self._next_values(question), ((0, 0), (len(steps.kinds), 0)))
        self._trainings = [x[steps.patients] for x in self._split.trainings]
        self._hazards = self._split.each(lambda k: self._hazards_of(learning, self._trainings[k]))
        self._moves = [steps.next_weights * steps.followed * x for x in self._trainings]
        grams = (self._logged.T * x @ self._logged + penalty for x in self._moves)
        self._factors = [*map(linalg.cho_factor, grams)]

    def curves(self, rules: _Rules) -> Curves:
        """Those of the strategy that has these rules."""
        steps, shares, is_learned = self._steps, self._steps.unit_weights, len(rules) > 1
        policies = [rule(self._states) if rule else self._practice() for rule in rules]
        weights = [self._weights(x, is_practice=rules[0] is None) for x in policies]

        def totals(fold: int) -> tuple[Floats, Floats]:
            """Of the fold's patients; and of all, to show how far the folds' rules differ."""
            rows, k = np.flatnonzero(~self._trainings[fold] | is_learned), fold * is_learned
            scores = self._scores(fold, policies[k], weights[k], rows)
            sums = np.zeros((2, len(shares), *scores.shape[1:]))
            np.add.at(sums, (1 * self._trainings[fold][rows], steps.units[rows]), scores)
            return sums[0], sums.sum(axis=0)

        held_out, by_rule = zip(*self._split.each(totals), strict=True)
        influence = Influence.of(np.sum(held_out, axis=0), shares)
        if is_learned:
            influence = influence.widened(fold_variance([Influence.of(x, shares) for x in by_rule]))
        sizes = np.abs(weights[-1].both[0].cumsum(axis=1)) / shares.sum()
        event = np.sum(sizes**2, axis=0) / sizes.sum(axis=0).clip(min=1e-300)
        return self._outcomes.curves(influence, event, weights[-1].reasons)

    def _terms(self, question: Question) -> tuple[Floats, Floats, Floats]:
        """Those of all the regressions: at each state, for each action, and their penalty."""
        steps, (count, width) = self._steps, self._states.feasible.shape
        learning, ends = question.learning, np.roll(steps.endings >= 0, -1)
        learning.ending()
        goes_on = (np.diff(steps.rows) == 1) & steps.followed[:-1]
        series = np.vstack([question.series, ends * np.append(goes_on, False)])
        ahead = np.nan_to_num(standardised(series.T)).sum(axis=1)
        moves = sparse.csr_array(sparse.diags_array(LOOKING_AHEAD * goes_on, offsets=1))
        learning.mean_of(np.where(steps.followed, accumulated(moves, ahead, backward=True), np.nan))
        if not (fitted := [x.regression for x in learning.table.fitted]):
            return np.ones((count, 1)), np.ones((width, 1)), np.full((1, 1), 1e-6)
        joint = replace(fitted[-1], terms={k: x for one in fitted for k, x in one.terms.items()})
        design = joint.design_at(Pairs.of(self._states))
        penalty = Q_SHRINKAGE / joint.each("variance")
        return design.T, joint.likelihood.loadings[joint.owners].T, np.diag(penalty + 1e-6)

    def _next_values(self, question: Question) -> Floats:
        """Where some are not measured, each is the forecast plus its weighted error, as in AIPW."""
        steps, values = self._steps, question.ahead.copy()
        among, seen = np.zeros((2, len(steps.data.visits.patient)), bool)
        for k, refit in question.forecasts.items():
            means = refit(steps.next_weights)(Conditioning.of(steps.pairs))
            among[steps.rows], seen[steps.rows] = steps.followed, ~np.isnan(values[k])
            weights = inverse_probabilities(steps.data, among, seen)
            values[k] = means + weights[steps.rows] * np.nan_to_num(values[k] - means)
        return np.nan_to_num(values.T)

    def _practice(self) -> Floats:
        """The logged action is a draw from practice, and needs no model."""
        actions = np.eye(self._states.feasible.shape[1])[self._steps.pairs.actions]
        policy = self._split.support.propensities(self._states) * (actions.any(axis=0) + 1e-12)
        policy[self._places] = actions
        return np.asarray(policy / policy.sum(axis=1, keepdims=True))

    def _hazards_of(self, learning: Learning, training: Bools) -> Floats:
        """They have the axes state, action and kind of end."""
        steps, (pairs, owners) = self._steps, feasible_pairs(self._states)
        ending = learning.ending(training.astype(float))
        hazards = np.zeros((*self._states.feasible.shape, len(steps.kinds)))
        kinds = np.array(ending.values[:-1], np.intp)
        for some in batches(len(pairs)):
            predicted = ending.probabilities(Conditioning.of(pairs[some]))[:-1].T
            hazards[owners[some, None], pairs.actions[some, None], kinds] = predicted
        events = (steps.endings[:, None] == np.arange(len(steps.kinds))).astype(float)
        weights = steps.ending_weights * training * (steps.endings != UNKNOWN)
        return self._by_regressor(events, weights, hazards).clip(0, 1)

    def _by_regressor(self, targets: Floats, weights: Floats, automatic: Floats) -> Floats:
        """Any regressor of the user's replaces the automatic predictions where it can."""
        regressor, log, seed = self._split.nuisance.regressor, self._split.data, self._split.seed
        for k, x in enumerate(targets.T):
            if regressor is not None and len(np.unique(x[weights > 0])) > 1:
                model = ByAction(regressor, inputs_of(log), self._steps.pairs, x, weights, seed)
                automatic[..., k] = predicted_q(model, self._states, automatic[..., k])
        return automatic

    def _weights(self, policy: Floats, *, is_practice: bool) -> _Weights:
        steps, cells = self._steps, self._cells
        ratios = policy[self._places, steps.pairs.actions]
        ratios = ratios if is_practice else ratios / self._split.propensities.probabilities
        rows = np.flatnonzero(ratios)
        places, terms, followed = self._places[rows], self._logged[rows], steps.followed[rows]
        calibration = partial(_Calibration, terms=terms, cells=cells[places], count=cells.max() + 1)
        ends = calibration((ratios * steps.ending_weights * (steps.endings != UNKNOWN))[rows])
        moves = calibration((ratios * steps.next_weights * steps.followed)[rows])
        mixed, reach = self._design * (policy @ self._loadings), Reach()
        # Practice's actions need no support.
        pairs, owners = feasible_pairs(self._states, (policy > 0) & (not is_practice))
        objections = self._split.support.objections(pairs, pooled=True)
        is_choice = pairs.states.has_choice
        mass = np.bincount(self._places[steps.firsts], steps.weights[steps.firsts], len(cells))
        weights, misses = np.zeros((2, len(rows), self._horizon)), np.zeros((2, self._horizon, 2))
        for step in range(self._horizon):
            reach.add(objections, mass[owners] * policy[owners, pairs.actions], is_choice)
            weights[0, :, step], misses[0, step] = ends(mass, mixed, cells)
            survivors = weights[0, :, step] * (steps.endings[rows] == SURVIVED)
            weights[1, :, step], misses[1, step] = moves(survivors, terms, cells[places])
            misses[:, step] /= max(mass.sum(), NEGLIGIBLE_SHARE * steps.unit_weights.sum())
            mass = np.bincount(places[followed] + 1, weights[1, followed, step], len(cells))
        reasons = _failures(weights, misses > _IMBALANCE, steps.patients[rows])
        return _Weights(rows, weights, np.where(reach.reasons == "", reasons, reach.reasons))

    def _scores(self, fold: int, policy: Floats, weights: _Weights, rows: Ints) -> Floats:
        """Each of those decisions' part in the score, for each outcome and step."""
        steps, hazards, targets = self._steps, self._hazards[fold], self._next
        payoffs, survival = np.eye(len(steps.kinds), targets.shape[1]), 1 - hazards.sum(axis=2)
        # V is what the ends give at once, plus the survivors' share of what comes later.
        at_once, going_on = np.einsum("sa,sak->sk", policy, hazards) @ payoffs, policy * survival
        mixed = self._design * (going_on @ self._loadings)
        is_first, is_weighted = steps.numbers[rows] == 0, np.isin(rows, weights.rows)
        firsts, weighted = rows[is_first], rows[is_weighted]
        taken = self._places[weighted], steps.pairs.actions[weighted]
        endings, terms = steps.endings[weighted, None], self._logged[weighted]
        ends = ((endings == np.arange(len(payoffs))) - hazards[taken]) @ payoffs
        survivals = (endings == SURVIVED) - survival[taken][:, None]
        residuals = np.zeros((2, len(weighted), targets.shape[1], self._horizon))
        scores = np.zeros((len(rows), *residuals.shape[2:]))
        for step in range(self._horizon):
            sums = self._logged.T @ (self._moves[fold][:, None] * targets)
            theta = linalg.cho_solve(self._factors[fold], sums)
            logged, later = terms @ theta, mixed @ theta
            if self._split.nuisance.regressor is not None:
                every = np.stack([self._design * x @ theta for x in self._loadings], axis=1)
                every = self._by_regressor(targets, self._moves[fold], every)
                logged, later = every[taken], np.einsum("sa,sak->sk", going_on, every)
            residuals[..., step] = ends + survivals * logged, targets[weighted] - logged
            values = at_once + later
            scores[is_first, :, step] = values[self._places[firsts]] * steps.weights[firsts, None]
            targets = values.take(self._places + 1, axis=0, mode="clip")
        if residuals.size:
            both = weights.both[:, weights.rows.searchsorted(weighted), None]
            corrections = signal.fftconvolve(both, residuals, axes=3).sum(axis=0)
            scores[is_weighted] += corrections[..., : self._horizon]
        return scores


def _failures(weights: Floats, has_missed: Bools, patients: Ints) -> np.ndarray:
    """Why ω and ω' fail at each step, as reasons for the risks and for the means."""
    sizes, reasons = np.abs(weights.cumsum(axis=2)), np.full(has_missed.shape[:2], "", object)
    for step, k in reversed([*np.ndindex(reasons.T.shape)]):
        by_patient = np.bincount(patients, sizes[k, :, step])
        is_few = by_patient.any() and effective_size(by_patient) < LEAST_PATIENTS
        texts = compress((_UNFOLLOWED, _UNREACHED, _CONCENTRATED), [*has_missed[k, step], is_few])
        if text := next(texts, "").format(step + 1):
            # A risk needs the moves of the earlier steps only.
            reasons[0, step + k :], reasons[1, step:] = text, text
    return reasons


class GFormula:
    """The simulator's models, and so many `resamples` of them, which serve every strategy.

    The errors have two independent parts. Patients are resampled, with Rubin's Bayesian bootstrap,
    and every model's coefficients are fitted again. The patients' first states add their spread,
    which also holds the Monte Carlo error.

    A rule that was learned from the same patients would exploit the same noise as the simulator
    has. So each fold's rule is run from that fold's patients, and scored by the jackknife's
    pseudo-value: K times its curve under all patients' models, less K - 1 times that under the
    models of its training patients. To first order, only the held-out fold's data are left in that.
    """

    def __init__(self, question: Question, resamples: int) -> None:
        learning, horizon, split = question.learning, question.horizon, question.split
        self._outcomes, self._forecasts = question.outcomes, question.forecasts
        self._learning, self._steps = learning, learning.steps
        self._horizon, self._support = horizon, split.support
        steps, rng = learning.steps, np.random.default_rng(split.seed)
        self._folds = split.assignment[steps.patients]
        self._starts = steps.pairs.states[steps.firsts]
        self._rows = np.flatnonzero((steps.endings != UNKNOWN) & (steps.numbers < horizon))
        self._shape = horizon, len(steps.data.action_labels)
        self._cells = steps.numbers[self._rows] * self._shape[1] + steps.pairs.actions[self._rows]
        self._seed, self._models = int(rng.integers(2**31)), self._fitted(np.ones(len(steps)))
        self._width = len(steps.kinds) + len(self._outcomes.measures)
        shares = steps.weights[steps.firsts] / steps.weights[steps.firsts].sum()
        paths = np.clip(len(steps.firsts), *_PATHS_IN_A_RESAMPLE)
        self._some = rng.choice(len(steps.firsts), paths, p=shares)
        rounds = counted(range(resamples), "Resampling")
        draws = (rng.exponential(size=steps.units.max() + 1) for _ in rounds)
        self._resampled = [self._fitted(x[steps.units]) for x in draws]

    def curves(self, rules: _Rules) -> Curves:
        """Those of the strategy that has these rules, with their errors and their support."""
        steps, each = self._steps, self._by_patient(rules)
        totals = np.zeros((len(steps.unit_weights), *each.shape[1:]))
        np.add.at(totals, steps.units[steps.firsts], steps.weights[steps.firsts, None, None] * each)
        starts = Influence.of(totals, steps.unit_weights)
        of_models, count = np.full((1, *each.shape[1:]), np.nan), len(self._resampled)
        if count:
            resampled = counted(self._resampled, "Simulating")
            again = np.array([self._of_some(x, rules) for x in resampled])
            of_models = (again - again.mean(axis=0)) / np.sqrt(count - 1)
        errors, dof = np.concatenate([starts.errors, of_models]), min(starts.dof, max(count - 1, 1))
        influence = replace(starts, errors=errors, dof=dof)
        return self._outcomes.curves(influence, *self._reach(rules[0]))

    def _fitted(self, factors: Floats) -> Models:
        learning, weights = self._learning, self._steps.next_weights * factors
        dynamics = learning.dynamics(factors, rewards=False)
        is_automatic = learning.given.ending is None
        baseline = self._baseline(dynamics.ending, factors) if is_automatic else None
        forecasts = {k: refit(weights) for k, refit in self._forecasts.items()}
        return Models(dynamics, learning.practice(factors), baseline, forecasts)

    def _baseline(self, ending: Categorical, factors: Floats) -> Floats:
        """By iterative proportional fitting. The model's prediction counts as one more row."""
        steps, rows, count = self._steps, self._rows, int(np.prod(self._shape))
        weights = (steps.ending_weights * factors)[rows], (np.arange(len(rows)), self._cells)
        by_cell = sparse.csc_array(weights, shape=(len(rows), count))
        hazards = ending.probabilities(Conditioning.of(steps.pairs[rows]))
        logged = (steps.endings[rows] == np.c_[ending.values]) @ by_cell
        sizes, baseline = np.bincount(self._cells, minlength=count), np.ones(logged.shape)
        wanted = (sizes * logged + hazards @ by_cell) / (sizes + 1)
        for _ in range(_FITTING_ROUNDS):
            fitted = hazards * baseline.take(self._cells, axis=1)
            baseline *= (wanted + 1e-12) / (fitted / fitted.sum(axis=0) @ by_cell + 1e-12)
        return baseline.reshape(-1, *self._shape)

    def _groups(self, rules: _Rules, patients: Ints) -> list[Ints]:
        """For each rule, the places among some patients of those whom it treats."""
        folds = self._folds[self._steps.firsts[patients]] if len(rules) > 1 else 0 * patients
        return [np.flatnonzero(folds == k) for k in range(len(rules))]

    def _walked(
        self, models: Models, rule: Strategy | None, patients: Ints, repeats: int, seed: int
    ) -> Floats:
        """The mean totals of each patient's paths."""
        starts, seed = self._starts[patients.repeat(repeats)], self._seed + seed
        steps = walk(models, rule, starts, self._outcomes.measures, self._horizon, seed)
        shape = self._width, len(patients), repeats
        return np.array([x.totals.reshape(shape).mean(axis=2) for x in steps]).T

    def _by_patient(self, rules: _Rules) -> Floats:
        count, folds = len(self._steps.firsts), len(rules)
        repeats = -(-int(np.clip(_REPEATS * count, _FEWEST_PATHS, _MOST_PATHS)) // count)
        each = np.empty((count, self._width, self._horizon))
        for fold, patients in enumerate(self._groups(rules, np.arange(count))):
            training = self._fitted((self._folds != fold) * 1.0) if folds > 1 else None
            for some in (patients[x] for x in batches(len(patients), _PATHS_AT_ONCE // repeats)):
                each[some] = self._walked(self._models, rules[fold], some, repeats, int(some[0]))
                if training is not None:
                    theirs = self._walked(training, rules[fold], some, repeats, int(some[0]))
                    each[some] += (folds - 1) * (each[some] - theirs)
        return each

    def _of_some(self, models: Models, rules: _Rules) -> Floats:
        groups = enumerate(self._groups(rules, self._some))
        parts = [self._walked(models, rules[k], self._some[x], 1, k) for k, x in groups]
        return np.asarray(np.concatenate(parts).mean(axis=0))

    def _reach(self, rule: Strategy | None) -> tuple[Floats, np.ndarray]:
        """What one more logged event would add to a risk, and why the curves lack support."""
        starts = self._starts[self._some[:_PATHS_FOR_SUPPORT]]
        steps = [*walk(self._models, rule, starts, [], self._horizon, self._seed)]
        states = stacked([x.pairs.states for x in steps])
        if rule is not None:
            actions = np.concatenate([x.pairs.actions for x in steps])
            objections = self._support.objections(Pairs(states, actions), pooled=True)
        else:
            # Practice's actions need no support, but its states must still be known.
            is_foreign = self._support.foreign(states) & states.has_choice
            objections = np.where(is_foreign, "the log has no such state", "").astype(object)
        sizes = np.bincount(self._cells, minlength=np.prod(self._shape)).reshape(self._shape)
        masses = np.array([np.bincount(x.pairs.actions, x.before, self._shape[1]) for x in steps])
        masses, reach = masses / len(starts), Reach()
        for k, reasons in enumerate(np.split(objections, len(steps))):
            is_lost = 2 * masses[k] @ (sizes[k] == 0) > max(masses[k].sum(), NEGLIGIBLE_SHARE)
            lost = _UNFOLLOWED.format(k + 1) if is_lost else ""
            reach.add(reasons, steps[k].before, steps[k].pairs.states.has_choice, lost)
        squares = np.sum(masses**2 / (sizes + 1) * (sizes > 0), axis=1)
        return squares.cumsum() / masses.sum(axis=1).cumsum(), np.tile(reach.reasons, (2, 1))
