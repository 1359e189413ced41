"""Fitted Q iteration (Ernst, Geurts and Wehenkel, JMLR 6:503, 2005), for any regression.

Each round regresses the Bellman targets r + γ V(s') on the state and the action, and takes the next
round's V from that fit. With a policy's V in place of the maximum, it is fitted Q evaluation.

With boosted trees, each round fits a forest to half the patients, and the next round to the other
half. V comes from the latest two forests together, and the last ones are kept. Averaging steadies
the iteration (Anschel, Baram and Shimkin, ICML 2017). Each forest saw half the patients, so the
variance among them is at least that of their mean over new cohorts.

Small forests flatten Q a little in every round. So their mean f is only a feature: Q = a + b f,
where a and b solve GGQ's equation. That is our own heuristic, and changes no choice of action.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import counted
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import are_impossible, value_bounds
from offline_ggq.features import boosting
from offline_ggq.features.bases import Features
from offline_ggq.model.basis import Block, BlockBasis, Design, Indicator, Term
from offline_ggq.model.ensembles import Forests, side_by_side
from offline_ggq.model.expressions import ACTION, Pairs
from offline_ggq.model.q_function import NoiseScale, QFunction, Span
from offline_ggq.nuisance.models import ByAction, inputs_of, on_weights
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.learner import NextStates, Solved, Task, bellman_targets
from offline_ggq.qlearning.linear.objective import MOST_ROUNDS, Solution

# A regression that draws at random never comes to rest. It has settled once two successive runs of
# this many rounds have means that are within twice its latest noise of each other. Trees warm up
# for one run, and the forests of the last two are kept.
_RUN = 8
# For trees, a slower drift than this, about 2% of the targets' spread a round, counts as settled.
# More rounds let errors build up where a state can lead back to itself. Tuned on sepsis.
_SLACK = 0.15
# Detailed forests take over if they cut the error on held-out patients to this share.
_LEAD = 0.9
# b is held between 1 and this. Its equation can be nearly singular at a high discount.
_STEEPEST = 3.0
_RANKED = (
    "The trees see a column with many labels only through each label's mean reward, so they may "
    "not remove all of its confounding."
)


class Iteration(NamedTuple):
    """How the iteration ended.

    Attributes:
        targets: Those that the last fit gives.
        change: How far the last round moved them, as a share of their spread.
        shift: What Q's level would still gain, if only that went on changing.
        possible: Whether V stayed near what the rewards can add up to.
    """

    targets: Floats
    rounds: int
    change: float
    shift: float
    settled: bool
    possible: bool

    def solution(self, theta: Floats, objective: float, method: str) -> Solution:
        """The same, as a solver reports it."""
        method += f", whose last round moved the targets by {self.change:.1%} of their spread"
        advice = "the targets were still moving, so use a lower gamma, or a smoother Q"
        if not self.possible:
            advice = "Q is far beyond what the rewards can add up to, so use another kind of Q"
        converged = self.settled and self.possible
        return Solution(theta, objective, self.rounds, converged, method, advice)


def fitted_q_iteration(
    data: Trajectories,
    gamma: float,
    regress: Callable[[Floats], Floats],
    *,
    most: int,
    least: int = 1,
    start: Floats | None = None,
    tolerance: float = 0.001,
    slack: float = 0.0,
) -> Iteration:
    """Run from `least` to `most` rounds, and stop once the targets have settled.

    V is held within what the rewards can add up to.

    Args:
        regress: Fits the targets, and returns V at the next state of each continuing transition.
        start: The first targets. By default every next state has the perpetual value.
        tolerance: The targets have settled once all later rounds should move them by under this
            share of their spread. A move that is the same for all does not count.
        slack: Two runs of rounds also agree if their means are within this share of the spread.
    """
    possible, horizon = value_bounds(data.totals, gamma), data.totals.horizon(gamma)
    recent = deque([first_targets(data, gamma) if start is None else start], 2 * _RUN)
    for rounds in counted(range(1, most + 1), "Fitted Q iteration"):
        values = regress(recent[-1])
        recent.append(targets := bellman_targets(data, gamma, values.clip(*possible)))
        moved = targets - recent[-2]
        # Targets that are all alike differ by rounding alone.
        spread = max(targets.std(), 1e-9 * np.abs(targets).max(), 1e-300)
        change = float(moved.std() / spread)
        settled = change <= tolerance / horizon or _runs_agree(recent, spread, slack)
        if settled and rounds >= least:
            break
    ending = len(data) - data.discounts(gamma).sum()
    shift = float(moved.sum() / ending) if ending > 0 else 0.0
    return Iteration(targets, rounds, change, shift, settled, not are_impossible(values, possible))


def _runs_agree(recent: deque[Floats], spread: float, slack: float) -> bool:
    if len(recent) < 2 * _RUN:
        return False
    earlier, later = np.split(np.array(recent), 2)
    allowance = 2 * np.sqrt(np.diff(later, axis=0).var(axis=1).mean())
    drift = (later - earlier).mean(axis=0).std()
    # An allowance beyond the targets' whole spread would let anything pass.
    return bool(drift <= max(allowance, slack * spread) and allowance <= spread)


def _perpetual_value(data: Trajectories, gamma: float) -> float:
    """That of going on for ever at the mean reward. It moves with the reward's origin as V does."""
    return float(data.rewards[data.continuing].sum() / (np.sum(1 - data.discounts(gamma)) or 1))


def first_targets(data: Trajectories, gamma: float) -> Floats:
    """Those in which every next state has the perpetual value."""
    return bellman_targets(data, gamma, np.array(_perpetual_value(data, gamma)))


def solve_with_regressor(task: Task, regressor: Any, most_rounds: int) -> Solved:
    """Each round fits a copy of the user's `regressor` for each action. The last fit is Q."""
    data, support, cautious = task.sample, DeferredSupport(task.sample), task.cautious is not False
    if data.totals.taken.max() < LEAST_PATIENTS:
        raise InputError(f"a regressor needs an action with at least {LEAST_PATIENTS} transitions")
    ahead = NextStates(data, support.propensity if cautious else None)
    # Every round gets the same seed, so that the regressor's own draws do not keep Q moving.
    seed = int(np.random.default_rng(task.seed).integers(2**31))
    inputs, pairs = inputs_of(data, forced=True), Pairs(data.current, data.actions)
    basis, name = _Predictions(), type(regressor).__name__

    def regress(targets: Floats) -> Floats:
        basis.function = ByAction(regressor, inputs, pairs, targets, data.weights, seed)
        return ahead.best(basis.function(ahead.pairs))

    iteration = fitted_q_iteration(data, task.gamma, regress, most=most_rounds)
    theta, span = np.array([1, iteration.shift]), Span(np.ones(2), np.empty((2, 0)))
    # Such a Q has no errors, so no lead of a rarely logged action is ever enough.
    noise_scale = NoiseScale(np.inf, None, np.eye(2)) if cautious else None
    model = QFunction(data.schema, task.gamma, basis, theta, span, support, noise_scale)
    features = Features(basis, f"a {name} for each action", kind="regressor")
    solution = iteration.solution(theta, np.nan, "fitted Q iteration")
    warnings = on_weights(name, regressor, data)
    return Solved(model, features, solution, data, support.notes, warnings=warnings)


class _Predictions:
    """Two features: the latest fitted `function`, which is NaN where it knows nothing, and 1."""

    names: ClassVar[list[str]] = ["prediction", "Intercept"]
    function: Callable[[Pairs], Floats]

    def design(self, pairs: Pairs) -> Design:
        values = self.function(pairs)
        defined = ~np.isnan(values)
        return Design(sparse.csr_array(np.column_stack([np.nan_to_num(values), defined])), defined)


def solve_with_trees(task: Task, most_rounds: int = MOST_ROUNDS) -> Solved:
    """Iterates with boosted trees until the targets settle, and then scales the last forests."""
    if trouble := boosting.lightgbm_problem():
        raise InputError(f"trees cannot be fitted, since {trouble}")
    data, support, cautious = task.sample, DeferredSupport(task.sample), task.cautious is not False
    ensemble = _Ensemble(task, NextStates(data, support.propensity if cautious else None))
    least, most = ensemble.warm_up + 2 * _RUN, max(most_rounds, 2)
    iteration = fitted_q_iteration(data, task.gamma, ensemble, least=least, most=most, slack=_SLACK)
    forests = side_by_side([member.forest for member in ensemble.members])
    theta, objective, covariance, span = ensemble.scaled(forests)
    names = [f"forest {k + 1}" for k in range(forests.width)]
    logged = Indicator([ACTION], np.flatnonzero(data.totals.taken)[:, None].tolist())
    basis = BlockBasis([Block([Term([forests], [*names]), Term([], ["Intercept"])], logged)])
    # The covariance is the whole of the leverage here, so the noise is its unit.
    noise_scale = NoiseScale(1.0, None, covariance) if cautious else None
    model = QFunction(data.schema, task.gamma, basis, theta, span, support, noise_scale)
    features = Features(basis, f"Q is the mean of {len(names)} boosted forests.", kind="trees")
    solution = iteration.solution(theta, objective, "averaged fitted Q iteration")
    notes = support.notes + ([_RANKED] if boosting.has_many_labels(data.schema) else [])
    return Solved(model, features, solution, data, notes, covariance=covariance)


class _Member(NamedTuple):
    """A forest, which transitions were its training set, and its Q at the next states' pairs."""

    forest: Forests
    training: Bools
    q: Floats


class _Ensemble:
    """The latest forests. They fit the targets less the perpetual value, whatever its size."""

    def __init__(self, task: Task, ahead: NextStates) -> None:
        self._data, self._gamma, self._ahead = task.sample, task.gamma, ahead
        self._origin = _perpetual_value(task.sample, task.gamma)
        self._weights = task.sample.weights / task.sample.weights.mean()
        self._booster = boosting.Booster(task.sample, task.sample.rewards)
        self._options = self._booster.values(ahead.pairs)
        self._rng, self._size, self._rounds = np.random.default_rng(task.seed), boosting.FULL, 0
        self.members, self.warm_up = deque[_Member](maxlen=2 * _RUN), _RUN if task.gamma else 0

    def __call__(self, targets: Floats) -> Floats:
        """One round: fits a forest to half the patients, and returns V at each next state."""
        data, targets = self._data, targets - self._origin
        if self._rounds % 2:
            training = ~self.members[-1].training
        else:
            training = data.folds(2, self._rng)[data.patients] == 0
        if self._rounds == self.warm_up // 2:
            sizes = boosting.FULL, boosting.DETAILED
            errors = [self._booster.errors(targets, self._weights * training, x) for x in sizes]
            full, detailed = np.square(errors) @ (self._weights * ~training)
            self._size = boosting.DETAILED if detailed < _LEAD * full else self._size
        seed, self._rounds = int(self._rng.integers(2**31)), self._rounds + 1
        forest = self._booster.fit(targets, self._weights * training, self._size, seed)
        self.members.append(_Member(forest, training, forest.at(self._options)[:, 0]))
        return self._origin + self._ahead.best(np.mean([x.q for x in self.members][-2:], axis=0))

    def scaled(self, forests: Forests) -> tuple[Floats, float, Floats, Span]:
        """θ for the forests and an intercept; M there; θ's covariance; and the features' span."""
        data, weights, going = self._data, self._weights, self._data.continuing
        each, count = self._booster.predict(forests), forests.width
        # Without the forests that saw a row's patient, f is free of that row's noise.
        unseen = np.mean(each, axis=1, where=~np.array([x.training for x in self.members]).T)
        f, discounts = each.mean(axis=1), data.discounts(self._gamma)
        # The residuals are rewards - a × ending - b × change.
        ending, change = np.ones(len(data)), f.copy()
        ending[going] -= discounts
        change[going] -= discounts * self._ahead.best(np.mean([x.q for x in self.members], axis=0))
        # The forests leave out the perpetual value, so the equation does too.
        rewards = data.rewards - self._origin * ending

        # This instrument is blind to a, so that b can be solved for first.
        instrument = weights * (unseen - np.average(unseen, weights=weights * ending))
        root = instrument @ rewards / (instrument @ change) if instrument @ change > 0 else 1.0
        slopes = np.linspace(1, np.clip(root, 1, _STEEPEST), 41)
        levels = (weights @ rewards - slopes * (weights @ change)) / (weights @ ending)
        # b is the steepest that keeps Q within what the rewards allow.
        low, high = self._origin + levels + slopes * np.quantile(f, [0.02, 0.98])[:, None]
        bounds = value_bounds(data.totals, self._gamma)
        steepest = np.flatnonzero((low >= bounds.low) & (high <= bounds.high)).max(initial=0)
        level, slope = levels[steepest], slopes[steepest]
        theta = np.append(np.full(count, slope / count), self._origin + level)

        basis = np.column_stack([np.ones(len(data)), unseen]) * np.sqrt(weights)[:, None]
        residuals = np.sqrt(weights) * (rewards - level * ending - slope * change)
        explained = basis @ np.linalg.lstsq(basis, residuals)[0]
        # Errors in the level add up along a path, and all that the scaling moved counts as doubt.
        spread, moved = slope**2 * each.var(axis=1, ddof=1).mean(), level + (slope - 1) * f.mean()
        of_forests = slope**2 * (np.eye(count) - 1 / count) / (count - 1)
        covariance = linalg.block_diag(of_forests, moved**2 + spread / np.mean(weights * ending))
        sizes = np.append(np.linalg.norm(each, axis=0).clip(min=1e-100), np.sqrt(len(data)))
        span = Span(sizes, np.empty((count + 1, 0)))
        return theta, float(explained @ explained) / data.enrolled, np.asarray(covariance), span
