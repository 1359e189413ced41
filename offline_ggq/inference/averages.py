"""The orthogonal score for averages of Q(s, a) - Q(s, b), where Q is that of a fitted rule.

A first step with the action a weighs each residual by 1[a was taken] / b(a | s), and the visits
that it leads to have weights of their own (Chernozhukov, Newey and Singh, Econometrica 90:967,
2022). The score is linear in the weight that each state has in the average, so it is worked out
for every function of a sieve at once. The *sieve* is a few functions of the state, whose sums come
close to the groups that people ask about.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats, Ints, Seed, Sparse, batches, count_patients, stored_seed
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.settings import FOLDS, LEAST_PATIENTS, ROWS_FOR_A_TERM
from offline_ggq.base.sparse_rows import cross, gram_of, scaled
from offline_ggq.data.kinds import canonical_order, column_kinds
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import AUTOMATIC_KINDS, Features
from offline_ggq.inference.cross_fit import CrossFit, FoldPolicy
from offline_ggq.inference.effects import ContrastScore
from offline_ggq.inference.influence import degrees_of_freedom, leave_out_factors
from offline_ggq.inference.working import Working, working_of
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Factor, Indicator, Term, Values
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.fitted import Projection, signed_means
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.qlearning.features import build_features
from offline_ggq.qlearning.learner import Solved

# Terms that serve only the score are chosen from about this many pairs of a visit and an action.
# Their coefficients are fitted to all.
_PAIRS_FOR_TERMS = 80_000
# Functions times actions. This bounds the time, and the size of a model file.
_MOST_FEATURES = 400
# Cuts at the eighths hold the median and the quartiles, and come near any other.
_BINS = (8, 4, 2, 1)


class Averages(ContrastScore):
    """`crossed` judges the rule of `model`, as it is given."""

    def __init__(self, crossed: CrossFit, model: QFunction) -> None:
        super().__init__(crossed)
        self._model, log = model, crossed.log
        self.sieve = _sieve_of(log)
        self._h = self.sieve.design(Pairs(log.current, log.actions)).matrix
        self._offered = log.feasible & log.current.has_choice[:, None]
        self.inverse *= self._offered
        self._best = crossed.folds[0].chances[log.places].argmax(axis=1)
        # What is the same for all of a state's actions is no part of a contrast.
        gaps = np.nan_to_num(self.q - model.q(log.current))
        gaps -= gaps[np.arange(len(log)), self._best, None]
        self._scores = gaps * self._offered + self.inverse * self.residuals[:, None]
        self._later = self.later(self._spread(self.inverse))
        grams = self._grams(crossed.weights[:, None] * self._offered)
        self._inverses: Floats = np.asarray(np.linalg.pinv(grams, 1e-10, hermitian=True))

    def projection(self) -> Projection:
        """The sums from which any average follows, without any patient's row."""
        inverses, weights = self._inverses, self.crossed.weights[:, None]
        sums = self._spread(self._scores).sum(axis=0)
        sums += sum(left.T @ self.residuals @ right for left, right in self._later)
        shares = np.bincount(self.units, weights[:, 0] * self._offered.any(axis=1))
        by_visit, by_weight, by_count = (
            _sandwich(inverses, self._grams((weights * x) ** 2))
            for x in (self.inverse * self.residuals[:, None], self.inverse, self._offered)
        )
        both, factors = sparse.block_diag(inverses).toarray(), leave_out_factors(shares)[:, None]
        totals = self.totals(self._spread(self._centred()), self._later)
        errors = (x * factors[rows] for rows, x in zip(batches(len(shares)), totals, strict=True))
        return Projection(
            sieve=self.sieve,
            coefficients=(both @ sums).reshape(len(inverses), -1),
            covariance=_sandwich(both, sum((x.T @ x for x in errors), 0 * both)),
            by_visit=by_visit,
            by_weight=by_weight,
            by_count=by_count,
            of_features=inverses @ self._sums_of_features(),
            unseen=self.unseen,
            dof=degrees_of_freedom(shares),
        )

    def working(self, states: States, shares: Floats, actions: Ints) -> Working:
        """For the average between two rows of actions."""
        log, means = self.crossed.log, signed_means(self.sieve, states, shares, actions)
        signed = np.einsum("aij,aj->ai", self._inverses, means).ravel()
        later = np.sum([left @ (right @ signed) for left, right in self._later], axis=0)
        weights = self._spread(self.inverse) @ signed + later
        scores = self._spread(self._centred()) @ signed + later * self.residuals
        errors = np.bincount(log.patients, scores - scores.mean(), log.enrolled)
        return working_of(self.crossed, errors, weights * len(log), self.residuals)

    def _spread(self, by_action: np.ndarray) -> Sparse:
        """Each row of the sieve times its weight, and times each action's entry, side by side."""
        blocks = [sparse.diags_array(self.crossed.weights * x) @ self._h for x in by_action.T]
        return sparse.hstack(blocks, format="csr")

    def _grams(self, by_action: Floats) -> Floats:
        return np.array([gram_of(self._h, np.flatnonzero(x), x[x != 0]) for x in by_action.T])

    def _centred(self) -> Floats:
        weights = self.crossed.weights
        means = weights @ self._scores / (weights @ self._offered).clip(min=1e-300)
        return np.asarray(self._scores - means * self._offered)

    def _sums_of_features(self) -> Floats:
        """Of the sieve times each action's features, less those of the rule's action."""
        log, features = self.crossed.log, self._model.with_errors
        width = features(Pairs(log.current[:1], log.actions[:1])).shape[1]
        sums = np.zeros((*self._inverses.shape[:2], width))
        for some in batches(len(log)):
            states, h = log.current[some], scaled(self._h[some], self.crossed.weights[some])
            best = features(Pairs(states, self._best[some]))
            for action, wanted in enumerate(self._offered[some].T):
                if len(rows := np.flatnonzero(wanted & (self._best[some] != action))):
                    own = features(Pairs(states[rows], np.full(len(rows), action)))
                    sums[action] += cross(h[rows], own - best[rows])
        return sums


def _sandwich(bread: Floats, meat: Floats) -> Floats:
    """Exactly symmetric, as it will be after a trip through a file."""
    whole = bread @ meat @ bread
    return np.asarray((whole + whole.swapaxes(-1, -2)) / 2)


@dataclass(frozen=True, eq=False)
class Scoring:
    """`features` are the fit's own, if each fold can fit their coefficients afresh."""

    sample: Trajectories
    features: Features | None
    nuisance: NuisanceOptions
    seed: Seed

    @one_blas_thread()
    def projection(self, model: QFunction) -> Projection:
        """The sums from which any average of the model's contrasts follows."""
        return self._scores(model).projection()

    @one_blas_thread()
    def working(self, model: QFunction, states: States, weights: Floats, actions: Ints) -> Working:
        """What goes into the average between two rows of actions."""
        return self._scores(model).working(states, weights, actions)

    def _scores(self, model: QFunction) -> Averages:
        sample, features = self.sample, self.features
        if features is None:
            part = sample.thinned(_PAIRS_FOR_TERMS / sample.totals.pairs)
            chances = model.action_probabilities(part.visited)
            features = build_features("smooth", part, model.gamma, chances)
        crossed = CrossFit(
            sample,
            lambda _, states: FoldPolicy(model.action_probabilities(states)),
            model.gamma,
            start="all",
            features=features,
            folds=min(FOLDS, sample.cluster_count),
            seed=self.seed,
            nuisance=self.nuisance,
        )
        return Averages(crossed, model)


def scoring_of(solved: Solved, nuisance: NuisanceOptions, seed: Seed) -> Scoring | None:
    """None if the classical errors serve, or if nothing could be said anyway."""
    sample, features = solved.sample, solved.features
    if features.kind not in AUTOMATIC_KINDS and nuisance.are_automatic:
        return None
    compared = np.unique(sample.actions[sample.current.has_choice])
    enough = sample.patient_count >= LEAST_PATIENTS and min(sample.cluster_count, len(compared)) > 1
    if not (enough and solved.solution.converged):
        return None
    # The score may be worked out twice, and must then be the same.
    number = int(np.random.default_rng(seed).integers(2**31)) if stored_seed(seed) is None else seed
    is_reused = features.kind == "smooth" and features.plan_errors is None
    return Scoring(sample, features if is_reused else None, nuisance, number)


def _sieve_of(data: Trajectories) -> BlockBasis:
    """For states with a choice: each category, bins of each measurement, and pairs of those.

    Finer bins, and then the pairs, come in as far as there is room. A cell of fewer than
    10 patients is left out, so that a model file does not describe them.
    """
    free = data.current.has_choice
    pairs, patients = ex.Pairs(data.current[free], data.actions[free]), data.patients[free]
    room = min(_MOST_FEATURES // len(data.action_labels), len(pairs) // ROWS_FOR_A_TERM)
    values, discrete = pairs.states.values, column_kinds(data).discrete
    measured = [j for j in canonical_order(values) if j not in discrete]
    categories = [ex.feasible_set(len(data.action_labels))]
    categories += [[ex.state(j)] for j in canonical_order(values) if j in discrete]

    def keys(bins: int) -> list[list[ex.Expression]]:
        return categories + [[_binned(j, pairs, bins)] for j in measured if bins > 1]

    def cells(some: list[list[ex.Expression]]) -> list[Factor]:
        every = (_cells(key, pairs, patients) for key in some)
        return [x for x in every if x.width]

    lines: list[Factor] = [_line(j, pairs) for j in measured]
    for bins in _BINS:
        factors = cells(keys(bins)) + lines
        if sum(x.width for x in factors) < room:
            break
    coarse = keys(2)
    if len(coarse) * (len(coarse) - 1) < 2 * room:
        factors += cells([one + other for one, other in combinations(coarse, 2)])
    terms, room = [Term([], [""])], room - 1
    for factor in factors:
        if factor.width <= room:
            terms.append(Term([factor], [""] * factor.width))
            room -= factor.width
    return BlockBasis([Block(terms, Indicator([ex.HAS_CHOICE], [[1.0]]))])


def _cells(key: list[ex.Expression], pairs: ex.Pairs, patients: Ints) -> Indicator:
    every = Indicator.of(key, pairs)
    kept = count_patients(every.find(pairs), patients, every.width) >= LEAST_PATIENTS
    # The intercept stands for one of them.
    kept[0] &= not kept.all()
    return Indicator(key, [x for x, keep in zip(every.levels, kept, strict=True) if keep])


def _binned(column: int, pairs: ex.Pairs, bins: int) -> ex.Expression:
    """Each cut lies halfway between two values, so that rounding moves no row across it."""
    distinct, counts = np.unique(pairs.states.values[:, column], return_counts=True)
    below = np.searchsorted(counts.cumsum() * bins, np.arange(1, bins) * len(pairs))
    below = np.unique(below.clip(max=len(distinct) - 2))
    return ["bin", ((distinct[below] + distinct[below + 1]) / 2).tolist(), ex.state(column)]


def _line(column: int, pairs: ex.Pairs) -> Values:
    values = pairs.states.values[:, column]
    ends = np.quantile(values, [0.005, 0.995])
    ends = ends if ends[1] > ends[0] else np.array([values.min(), values.max()])
    return Values([["interpolate", ends.tolist(), ex.state(column)]])
