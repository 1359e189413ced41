"""Curves by the parametric g-formula: simulate each logged patient's future under a strategy.

The state holds the steps since time zero. The automatic model of the ends also has a baseline
hazard for each step and action, as Cox's model has, so it gives the ends that were logged there.

The errors have two independent parts. Patients are resampled, with Rubin's Bayesian bootstrap, and
every model's coefficients are fitted again. The patients' own first states add their spread, which
also holds the Monte Carlo error.

A rule that was learned from the same patients would exploit the same noise as the simulator has.
So each fold's rule is run from that fold's patients, and scored by the jackknife's pseudo-value:
K times its curve under all patients' models, less K - 1 times that under its own teachers' models.
To first order, only the held-out fold's data are left in that.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offline_ggq.base.arrays import Floats, Ints, batches
from offline_ggq.base.parallel import counted
from offline_ggq.base.settings import NEGLIGIBLE_SHARE
from offline_ggq.data.follow_up import UNKNOWN
from offline_ggq.data.schema import States
from offline_ggq.data.visits import stacked
from offline_ggq.dynamics.paths import Models, Strategy, walk
from offline_ggq.inference.curve_scores import Question
from offline_ggq.inference.curves import UNFOLLOWED, Curves
from offline_ggq.inference.influence import Influence
from offline_ggq.model.distributions import Categorical, Conditioning
from offline_ggq.model.expressions import Pairs
from offline_ggq.positivity.support import Reach

# Each patient gets at least this many paths, unless that would be over the most in all. Their
# Monte Carlo variance is then a small part of the sampling variance, and counts in the intervals.
_REPEATS, _FEWEST_PATHS, _MOST_PATHS = 5, 10_000, 200_000
# The resamples are compared on a path for each patient, within these limits. The paths share their
# random numbers, so their noise is small beside that of as many patients.
_PATHS_IN_A_RESAMPLE = 1_000, 2_000
# These give a share without support to within about a point.
_PATHS_FOR_SUPPORT = 800
# This bounds memory only.
_PATHS_AT_ONCE = 25_000
# These bring each step's ends to within a thousandth of those that were logged.
_FITTING_ROUNDS = 6


class GFormula:
    """The simulator's models, and so many `resamples` of them, which serve every strategy."""

    def __init__(self, question: Question, resamples: int) -> None:
        learning, horizon, split = question.learning, question.horizon, question.split
        self._outcomes, self._forecasts = question.outcomes, question.forecasts
        self._learning, self._steps = learning, learning.steps
        self._horizon, self._support = horizon, split.support
        steps, rng = learning.steps, np.random.default_rng(split.seed)
        self._folds = split.assignment[steps.patients]
        self._rows = np.flatnonzero((steps.endings != UNKNOWN) & (steps.numbers < horizon))
        self._shape = horizon, len(steps.data.action_labels)
        self._cells = steps.numbers[self._rows] * self._shape[1] + steps.pairs.actions[self._rows]
        self._seed, self._models = int(rng.integers(2**31)), self._fitted(np.ones(len(steps)))
        self._shares = steps.weights[steps.firsts] / steps.weights[steps.firsts].sum()
        paths = np.clip(len(steps.firsts), *_PATHS_IN_A_RESAMPLE)
        self._some = rng.choice(len(steps.firsts), paths, p=self._shares)
        rounds = counted(range(resamples), "Resampling")
        draws = (rng.exponential(size=steps.units.max() + 1) for _ in rounds)
        self._resampled = [self._fitted(x[steps.units]) for x in draws]

    def curves(self, rules: Sequence[Strategy]) -> Curves:
        """The strategy's, with their errors and their support."""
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
        return self._outcomes.curves(replace(starts, errors=errors, dof=dof), *self._reach(rules))

    def _fitted(self, factors: Floats) -> Models:
        learning, weights = self._learning, self._steps.next_weights * factors
        dynamics = learning.dynamics(factors, rewards=False)
        is_automatic = learning.given.ending is None
        baseline = self._baseline(dynamics.ending, factors) if is_automatic else None
        forecasts = {k: refit(weights) for k, refit in self._forecasts.items()}
        return Models(dynamics, learning.practice(factors), baseline, forecasts)

    def _baseline(self, ending: Categorical, factors: Floats) -> Floats:
        """By iterative proportional fitting. The model's own prediction counts as one more row."""
        steps, rows, count = self._steps, self._rows, int(np.prod(self._shape))
        weights = (steps.ending_weights * factors)[rows], (np.arange(len(rows)), self._cells)
        by_cell = sparse.csc_array(weights, shape=(len(rows), count))
        chances = ending.probabilities(Conditioning.of(steps.pairs[rows]))
        logged = (steps.endings[rows] == np.c_[ending.values]) @ by_cell
        sizes, baseline = np.bincount(self._cells, minlength=count), np.ones(logged.shape)
        wanted = (sizes * logged + chances @ by_cell) / (sizes + 1)
        for _ in range(_FITTING_ROUNDS):
            fitted = chances * baseline.take(self._cells, axis=1)
            baseline *= (wanted + 1e-12) / (fitted / fitted.sum(axis=0) @ by_cell + 1e-12)
        return baseline.reshape(-1, *self._shape)

    def _groups(
        self, rules: Sequence[Strategy], patients: Ints
    ) -> list[tuple[Strategy | None, Ints]]:
        """Each rule, with the places among some patients of those whom it treats."""
        if len(rules) < 2:
            return [(rules[0] if rules else None, np.arange(len(patients)))]
        folds = self._folds[self._steps.firsts[patients]]
        return [(rule, np.flatnonzero(folds == k)) for k, rule in enumerate(rules)]

    def _starts(self, patients: Ints) -> States:
        return self._steps.pairs.states[self._steps.firsts[patients]]

    def _walked(
        self, models: Models, rule: Strategy | None, patients: Ints, repeats: int, seed: int
    ) -> Floats:
        """The mean totals of each patient's paths."""
        starts, seed = self._starts(patients.repeat(repeats)), self._seed + seed
        steps = walk(models, rule, starts, self._outcomes.measures, self._horizon, seed)
        shape = (len(models.dynamics.kinds) + len(self._outcomes.measures), len(patients), repeats)
        return np.array([x.totals.reshape(shape).mean(axis=2) for x in steps]).T

    def _by_patient(self, rules: Sequence[Strategy]) -> Floats:
        count, folds = len(self._shares), len(rules)
        repeats = -(-int(np.clip(_REPEATS * count, _FEWEST_PATHS, _MOST_PATHS)) // count)
        width = len(self._steps.kinds) + len(self._outcomes.measures)
        each = np.empty((count, width, self._horizon))
        groups = self._groups(rules, np.arange(count))
        for fold, (rule, patients) in enumerate(groups):
            teachers = self._fitted((self._folds != fold) * 1.0) if folds > 1 else None
            for some in (patients[x] for x in batches(len(patients), _PATHS_AT_ONCE // repeats)):
                each[some] = self._walked(self._models, rule, some, repeats, int(some[0]))
                if teachers is not None:
                    theirs = self._walked(teachers, rule, some, repeats, int(some[0]))
                    each[some] += (folds - 1) * (each[some] - theirs)
        return each

    def _of_some(self, models: Models, rules: Sequence[Strategy]) -> Floats:
        groups = enumerate(self._groups(rules, self._some))
        parts = [self._walked(models, rule, self._some[x], 1, k) for k, (rule, x) in groups]
        return np.asarray(np.concatenate(parts).mean(axis=0))

    def _reach(self, rules: Sequence[Strategy]) -> tuple[Floats, NDArray[Any]]:
        """What one more logged event would add to a risk, and why the curves lack support."""
        rule = self._groups(rules, self._some)[0][0]
        starts = self._starts(self._some[:_PATHS_FOR_SUPPORT])
        steps = [*walk(self._models, rule, starts, [], self._horizon, self._seed)]
        states = stacked([x.pairs.states for x in steps])
        if rules:
            actions = np.concatenate([x.pairs.actions for x in steps])
            objections = self._support.objections(Pairs(states, actions), pooled=True)
        else:
            # Practice's own actions need no support, but its states must still be known.
            is_foreign = self._support.foreign(states) & states.has_choice
            objections = np.where(is_foreign, "the log has no such state", "").astype(object)
        sizes = np.bincount(self._cells, minlength=np.prod(self._shape)).reshape(self._shape)
        masses = np.array([np.bincount(x.pairs.actions, x.before, self._shape[1]) for x in steps])
        masses, reach = masses / len(starts), Reach()
        for k, reasons in enumerate(np.split(objections, len(steps))):
            is_lost = 2 * masses[k] @ (sizes[k] == 0) > max(masses[k].sum(), NEGLIGIBLE_SHARE)
            lost = UNFOLLOWED.format(k + 1) if is_lost else ""
            reach.add(reasons, steps[k].before, steps[k].pairs.states.has_choice, lost)
        squares = np.sum(masses**2 / (sizes + 1) * (sizes > 0), axis=1)
        return squares.cumsum() / masses.sum(axis=1).cumsum(), np.tile(reach.as_array(), (2, 1))
