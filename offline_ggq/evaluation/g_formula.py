"""Curves by the parametric g-formula: simulate each logged patient's future under a strategy.

The errors have two independent parts. Patients are resampled, with Rubin's Bayesian bootstrap, and
every model's coefficients are fitted again. The patients' own first states add their spread, which
also holds the Monte Carlo error.

A rule that was learned from the same patients would exploit the same noise as the simulator has.
So each fold's rule is run from that fold's patients, and scored by the jackknife's pseudo-value:
K times its curve under all patients' models, less K - 1 times that under its own teachers' models.
To first order, only the held-out fold's data are left in that.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, Seed, batches
from offline_ggq.base.progress import counted
from offline_ggq.data.schema import States
from offline_ggq.data.visits import stacked
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.paths import Strategy, walk
from offline_ggq.dynamics.steps import UNKNOWN
from offline_ggq.inference.curves import Totals
from offline_ggq.inference.small_samples import leave_out_factors
from offline_ggq.model.distributions import Categorical
from offline_ggq.model.expressions import Expression, Pairs
from offline_ggq.model.simulator import Dynamics, practice_probabilities
from offline_ggq.model.support import Support
from offline_ggq.positivity.support import Reach

# Each patient gets at least this many paths, unless that would be over the most in all. Their
# Monte Carlo variance is then a small part of the sampling variance, and counts in the intervals.
_REPEATS, _FEWEST_PATHS, _MOST_PATHS = 5, 10_000, 200_000
# A resample is compared with the estimate on this many paths, which share their random numbers.
_PATHS_IN_A_RESAMPLE = 2_000
# These give a share without support to within about a point.
_PATHS_FOR_SUPPORT = 800
# This bounds memory only.
_PATHS_AT_ONCE = 25_000


class Models(NamedTuple):
    """What one fit of the simulator gives."""

    dynamics: Dynamics
    practice: Categorical


class GFormula:
    """A strategy is a rule for each of the patients' `folds`, or one for all. Practice has none."""

    def __init__(
        self,
        learning: Learning,
        support: Support,
        measures: list[Expression],
        horizon: int,
        folds: Ints,
        resamples: int,
        seed: Seed,
    ) -> None:
        self._learning, self._support, self._measures = learning, support, measures
        self._steps, self._horizon, self._folds = learning.steps, horizon, folds
        steps, rng = learning.steps, np.random.default_rng(seed)
        self._seed, self._models = int(rng.integers(2**31)), self._fitted(None)
        self._shares = steps.weights[steps.firsts] / steps.weights[steps.firsts].sum()
        self._some = rng.choice(len(steps.firsts), _PATHS_IN_A_RESAMPLE, p=self._shares)
        self._resampled = [
            self._fitted(rng.exponential(size=steps.units.max() + 1)[steps.units])
            for _ in counted(range(resamples), "Resampling")
        ]

    def totals(self, rules: Sequence[Strategy]) -> Totals:
        """The strategy's curves, with their errors and their support."""
        steps, each = self._steps, self._by_patient(rules)
        estimates = np.tensordot(self._shares, each, 1)
        units = steps.units[steps.firsts]
        of_starts = np.zeros((units.max() + 1, *estimates.shape))
        np.add.at(of_starts, units, self._shares[:, None, None] * (each - estimates))
        of_starts *= leave_out_factors(np.bincount(units, self._shares))[:, None, None]
        of_models = np.full((1, *estimates.shape), np.nan)
        if self._resampled:
            resampled = counted(self._resampled, "Simulating")
            again = np.array([self._of_some(models, rules) for models in resampled])
            of_models = (again - again.mean(axis=0)) / np.sqrt(len(again) - 1)
        going = 1 - np.append(0, estimates[: len(steps.kinds)].sum(axis=0)[:-1])
        event = (
            going.cumsum() / self._followers(rules) if steps.kinds else 1 / len(each) + 0 * going
        )
        reasons = np.tile(self._reach(rules).as_array(), (2, 1))
        return Totals(estimates, np.concatenate([of_starts, of_models]), event, reasons)

    def _fitted(self, factors: Floats | None) -> Models:
        dynamics = self._learning.dynamics(factors, rewards=False)
        return Models(dynamics, self._learning.practice(factors))

    def _groups(
        self, rules: Sequence[Strategy], models: Models, patients: Ints
    ) -> list[tuple[Strategy, Ints]]:
        """Each rule, with the places among some patients of those whom it treats."""
        if len(rules) < 2:
            only = rules[0] if rules else partial(practice_probabilities, models.practice)
            return [(only, np.arange(len(patients)))]
        folds = self._folds[self._steps.firsts[patients]]
        return [(rule, np.flatnonzero(folds == k)) for k, rule in enumerate(rules)]

    def _starts(self, patients: Ints) -> States:
        return self._steps.pairs.states[self._steps.firsts[patients]]

    def _walked(
        self, models: Models, rule: Strategy, patients: Ints, repeats: int, seed: int
    ) -> Floats:
        """The mean totals of each patient's paths."""
        starts, seed = self._starts(patients.repeat(repeats)), self._seed + seed
        steps = walk(models.dynamics, rule, starts, self._measures, self._horizon, seed)
        shape = (len(models.dynamics.kinds) + len(self._measures), len(patients), repeats)
        return np.array([x.totals.reshape(shape).mean(axis=2) for x in steps]).T

    def _by_patient(self, rules: Sequence[Strategy]) -> Floats:
        count, folds = len(self._shares), len(rules)
        repeats = -(-int(np.clip(_REPEATS * count, _FEWEST_PATHS, _MOST_PATHS)) // count)
        each = np.empty((count, len(self._steps.kinds) + len(self._measures), self._horizon))
        groups = self._groups(rules, self._models, np.arange(count))
        for fold, (rule, patients) in enumerate(groups):
            teachers = self._fitted((self._folds != fold) * 1.0) if folds > 1 else None
            for some in (patients[x] for x in batches(len(patients), _PATHS_AT_ONCE // repeats)):
                each[some] = self._walked(self._models, rule, some, repeats, int(some[0]))
                if teachers is not None:
                    theirs = self._walked(teachers, rule, some, repeats, int(some[0]))
                    each[some] += (folds - 1) * (each[some] - theirs)
        return each

    def _of_some(self, models: Models, rules: Sequence[Strategy]) -> Floats:
        groups = enumerate(self._groups(rules, models, self._some))
        parts = [self._walked(models, rule, self._some[x], 1, k) for k, (rule, x) in groups]
        return np.asarray(np.concatenate(parts).mean(axis=0))

    def _followers(self, rules: Sequence[Strategy]) -> float:
        """About how many logged steps took the strategy's action."""
        rows = np.flatnonzero(self._steps.endings != UNKNOWN)
        some = self._steps.pairs[rows[:: 1 + len(rows) // _FEWEST_PATHS]]
        share = rules[0](some.states)[np.arange(len(some)), some.actions].mean() if rules else 1
        return max(float(share * len(rows)), 1.0)

    def _reach(self, rules: Sequence[Strategy]) -> Reach:
        rule = self._groups(rules, self._models, self._some)[0][0]
        starts = self._starts(self._some[:_PATHS_FOR_SUPPORT])
        steps = [*walk(self._models.dynamics, rule, starts, [], self._horizon, self._seed)]
        states = stacked([x.pairs.states for x in steps])
        if rules:
            actions = np.concatenate([x.pairs.actions for x in steps])
            objections = self._support.objections(Pairs(states, actions))
        else:
            # Practice's own actions need no support, but its states must still be known.
            is_foreign = self._support.foreign(states) & states.has_choice
            objections = np.where(is_foreign, "the log has no such state", "").astype(object)
        reach = Reach()
        for step, reasons in zip(steps, np.split(objections, len(steps)), strict=True):
            reach.add(reasons, step.before, step.pairs.states.has_choice)
        return reach
