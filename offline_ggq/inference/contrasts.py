"""Mean effects Q(s, a) - Q(s, b) of one action in place of another, from the orthogonal score.

Q is that of the policy that was cross-fitted, and p is the propensity. A visit's score for it is

    Q(s, a) + δ 1[a was taken] / p(a | s) + Σ ω δ over the visits that it leads to

(Chernozhukov, Newey and Singh, Econometrica 90:967, 2022). Each part comes from the fold that left
its patient out.

`Effects` takes the score's mean in groups that are known. To find which state columns change an
effect, each column parts the visits in two, and the parts are compared. The p-values allow for
every comparison, by the largest |t| among them all (Westfall and Young, Resampling-Based Multiple
Testing, 1993).

`Averages` serves a fit, which must answer for any table without its patients. The score is linear
in the weight that each state has in the average, so it is worked out for every function of a
*sieve* at once: a few functions of the state, whose sums come close to the groups that people ask
about (Semenova and Chernozhukov, Econometrics Journal 24:264, 2021).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, count
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from offline_ggq.base import arrays
from offline_ggq.base.arrays import CELLS_AT_ONCE, Bools, Floats, Ints, Seed, Sparse, batches
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.settings import FEW_LABELS, FOLDS, LEAST_PATIENTS, ROWS_FOR_A_TERM
from offline_ggq.base.sparse_rows import cross, gram_of, scaled, summing
from offline_ggq.data.schema import States, canonical_order
from offline_ggq.data.trajectories import Trajectories, column_kinds
from offline_ggq.features.bases import AUTOMATIC_KINDS, Features
from offline_ggq.inference import variance
from offline_ggq.inference.cross_fit import CrossFit, Options
from offline_ggq.inference.score import Scorer
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Factor, Indicator, Term, Values
from offline_ggq.model.fitted import Projection, signed_means
from offline_ggq.model.intervals import DRAWS, normal_draws
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.models import NuisanceOptions
from offline_ggq.qlearning.learner import Solved
from offline_ggq.qlearning.linear_ggq import build_features

# Terms that serve only the score are chosen from about this many pairs of a visit and an action.
# Their coefficients are fitted to all.
_PAIRS_FOR_TERMS = 80_000
# Functions times actions. This bounds the time, and the size of a model file.
_MOST_FEATURES = 400


class _ContrastScore:
    """The score of each transition for Q(s, a), which averages and groups are both sums of.

    Attributes:
        q: For each transition, the policy's Q for each action in its state.
        offered: For each transition and action, whether that was one of several.
        inverse: For each transition and action, whether it was taken over its propensity.
    """

    def __init__(self, crossed: CrossFit) -> None:
        self.crossed, log, split = crossed, crossed.log, crossed.split
        tables = split.each(lambda k: crossed.scorers[k].q())
        self.q: Floats = split.held_out([q[log.places] for q in tables])
        self.residuals: Floats = split.held_out([*map(Scorer.residuals, crossed.scorers, tables)])
        self.offered = log.feasible & log.current.has_choice[:, None]
        taken = np.eye(len(log.action_labels))[log.actions]
        self.inverse = taken / split.propensities.probabilities[:, None]
        self.units = np.unique(log.clusters, return_inverse=True)[1]
        self.unseen = variance.unseen_events(self.residuals[log.current.has_choice])

    def later(self, first_steps: Sparse) -> list[tuple[Sparse, Floats]]:
        """For each fold, two matrices whose product is the weights of its patients' later visits.

        A column of `first_steps` has their signed inverse propensities.
        """
        crossed = self.crossed
        if not crossed.starts.successor.count_nonzero():
            return []
        return crossed.split.each(lambda k: crossed.scorers[k].w_system().later(first_steps))

    def by_unit(self, values: Floats) -> Sparse:
        """The matrix that adds up each independent unit's transitions, times these values."""
        return summing(self.units, values, int(self.units.max()) + 1)

    def totals(self, first: Sparse, later: list[tuple[Sparse, Floats]]) -> Iterator[Floats]:
        """Each unit's part in some means, in batches. `first` has the first steps' scores."""
        summed = self.by_unit(np.ones(len(self.units))) @ first
        later = [(self.by_unit(self.residuals) @ left, right) for left, right in later]
        for rows in batches(summed.shape[0]):
            yield summed[rows].toarray() + sum(left[rows] @ right for left, right in later)


class Effects(_ContrastScore):
    """The means of that score in groups that are known.

    Attributes:
        supported: For each transition and action, whether that was on offer, and has support.
    """

    def __init__(self, crossed: CrossFit) -> None:
        super().__init__(crossed)
        pairs, _ = ex.feasible_pairs(crossed.log.current, self.offered)
        self.supported = self.offered & (not crossed.unsettled)
        self.supported[self.offered] &= crossed.support.objections(pairs) == ""

    def comparable(self, action: int, versus: int) -> Bools:
        """For each transition, whether both actions are `supported`."""
        return np.asarray(self.supported[:, action] & self.supported[:, versus])

    def means(
        self, groups: list[Bools], action: int, versus: int
    ) -> list[variance.Influence | None]:
        """Over each group's `comparable` transitions. None if too few patients took either."""
        crossed, log = self.crossed, self.crossed.log
        weights = crossed.weights * self.comparable(action, versus)
        shares = sparse.csr_array(np.array(groups).T * weights[:, None])
        shares = shares @ sparse.diags_array(1 / shares.sum(axis=0).clip(min=1e-300))
        arms = self.inverse[:, [action, versus]].T
        signed = arms[0] - arms[1]
        first = scaled(shares, self.q[:, action] - self.q[:, versus] + signed * self.residuals)
        totals = np.vstack([*self.totals(first, self.later(scaled(shares, signed)))])
        counted = np.ones(len(log)), *arms
        sizes, *by_arm = ((self.by_unit(x) @ shares).toarray().T for x in counted)
        # What one more event in an arm would add to its mean.
        events = np.sum((arms**2 @ shares.power(2)) ** 2, axis=0)
        unseen = self.unseen * events + log.totals.rounding(crossed.gamma) ** 2

        def effect(k: int) -> variance.Influence | None:
            patients = (np.bincount(log.patients, x * weights * groups[k]) for x in arms)
            if min(map(variance.effective_size, patients)) < LEAST_PATIENTS:
                return None
            dof = min(variance.degrees_of_freedom(x[k]) for x in by_arm)
            return replace(variance.Influence.of(totals[:, k], sizes[k]), unseen=unseen[k], dof=dof)

        return [effect(k) for k in range(len(groups))]


class Modification(NamedTuple):
    """The effect of an action inside and outside one of the splits, and its adjusted p-value."""

    split: int
    action: int
    inside: variance.Influence
    outside: variance.Influence
    p_value: float = np.nan

    @property
    def z(self) -> float:
        """The normal deviate that is as far out as its t, so that all are on one scale."""
        difference = self.inside - self.outside
        tail = special.stdtr(difference.dof, -abs(difference.estimates) / difference.se)
        return float(-special.ndtri(max(tail, 1e-300)))


def modifications(
    effects: Effects, splits: list[Bools], actions: list[int], versus: int, seed: Seed
) -> list[Modification]:
    """Those with enough patients, strongest first. The first p-value is the joint test's."""
    tests = []
    for action in actions:
        for some in batches(len(splits), CELLS_AT_ONCE // len(splits[0]) if splits else 1):
            means = effects.means([part for x in splits[some] for part in (x, ~x)], action, versus)
            for k, inside, outside in zip(count(some.start), means[::2], means[1::2]):
                if inside is not None and outside is not None:
                    tests.append(Modification(k, action, inside, outside))
    if not tests:
        return []
    tests.sort(key=lambda x: -x.z)
    errors = np.array([x.errors / x.se for x in (test.inside - test.outside for test in tests)])
    correlations = errors @ errors.T
    np.fill_diagonal(correlations, 1)
    # Draws of the largest |z|, if no column changes any effect.
    largest = np.abs(normal_draws(correlations, DRAWS, np.random.default_rng(seed))).max(axis=0)
    return [x._replace(p_value=(1 + np.sum(largest >= x.z)) / (1 + DRAWS)) for x in tests]


class Averages(_ContrastScore):
    """The score for each function of the sieve. `crossed` judges the rule of `model`."""

    def __init__(self, crossed: CrossFit, model: QFunction) -> None:
        super().__init__(crossed)
        self._model, log = model, crossed.log
        self.sieve = _sieve_of(log)
        self._design = self.sieve.design(ex.Pairs(log.current, log.actions)).matrix
        self.inverse *= self.offered
        self._best = crossed.scorers[0].probabilities[log.places].argmax(axis=1)
        # What is the same for all of a state's actions is no part of a contrast.
        gaps = np.nan_to_num(self.q - model.q(log.current))
        gaps -= gaps[np.arange(len(log)), self._best, None]
        self._scores = gaps * self.offered + self.inverse * self.residuals[:, None]
        means = crossed.weights @ self._scores / (crossed.weights @ self.offered).clip(min=1e-300)
        self._centred = self._spread(self._scores - means * self.offered)
        self._later = self.later(self._spread(self.inverse))
        grams = self._grams(crossed.weights[:, None] * self.offered)
        self._inverses: Floats = np.asarray(np.linalg.pinv(grams, 1e-10, hermitian=True))

    def projection(self) -> Projection:
        """The sums from which any average follows, without any patient's row."""
        inverses, weights = self._inverses, self.crossed.weights
        sums = self._spread(self._scores).sum(axis=0)
        sums += sum(left.T @ self.residuals @ right for left, right in self._later)
        shares = np.bincount(self.units, weights * self.offered.any(axis=1))

        both, factors = sparse.block_diag(inverses).toarray(), variance.leave_out_factors(shares)
        totals = self.totals(self._centred, self._later)
        errors = (x * factors[k, None] for k, x in zip(batches(len(shares)), totals, strict=True))
        return Projection(
            sieve=self.sieve,
            coefficients=(both @ sums).reshape(len(inverses), -1),
            covariance=_sandwich(both, sum((x.T @ x for x in errors), 0 * both)),
            by_visit=self._covariances(self.inverse * self.residuals[:, None]),
            by_weight=self._covariances(self.inverse),
            by_count=self._covariances(self.offered),
            of_features=inverses @ self._sums_of_features(),
            unseen=self.unseen,
            dof=variance.degrees_of_freedom(shares),
        )

    def working(self, states: States, shares: Floats, actions: Ints) -> variance.Working:
        """For the average between two rows of actions."""
        log, means = self.crossed.log, signed_means(self.sieve, states, shares, actions)
        signed = np.einsum("aij,aj->ai", self._inverses, means).ravel()
        later = sum(left @ (right @ signed) for left, right in self._later)
        weights = self._spread(self.inverse) @ signed + later
        scores = self._centred @ signed + later * self.residuals
        errors = np.bincount(log.patients, scores - scores.mean(), log.enrolled)
        return self.crossed.working(errors, weights * len(log), self.residuals)

    def _spread(self, by_action: np.ndarray) -> Sparse:
        """Each row of the sieve times its weight, and times each action's entry, side by side."""
        blocks = [sparse.diags_array(self.crossed.weights * x) @ self._design for x in by_action.T]
        return sparse.hstack(blocks, format="csr")

    def _grams(self, by_action: Floats) -> Floats:
        return np.array([gram_of(self._design, np.flatnonzero(x), x[x != 0]) for x in by_action.T])

    def _covariances(self, scores: np.ndarray) -> Floats:
        """Of each action's coefficients, if the transitions had these independent scores."""
        return _sandwich(self._inverses, self._grams((self.crossed.weights[:, None] * scores) ** 2))

    def _sums_of_features(self) -> Floats:
        """Of the sieve times each action's features, less those of the rule's action."""
        log, features = self.crossed.log, self._model.with_errors
        width = features(ex.Pairs(log.current[:1], log.actions[:1])).shape[1]
        sums = np.zeros((*self._inverses.shape[:2], width))
        weighted = scaled(self._design, self.crossed.weights)
        for some in batches(len(log)):
            states, sieve = log.current[some], weighted[some]
            best = features(ex.Pairs(states, self._best[some]))
            for action, wanted in enumerate(self.offered[some].T):
                if len(rows := np.flatnonzero(wanted & (self._best[some] != action))):
                    others = features(ex.Pairs(states[rows], np.full(len(rows), action)))
                    sums[action] += cross(sieve[rows], others - best[rows])
        return sums


def _sandwich(bread: Floats, meat: Floats) -> Floats:
    """Exactly symmetric, as it will be after a trip through a file."""
    whole = bread @ meat @ bread
    return np.asarray((whole + whole.swapaxes(-1, -2)) / 2)


class Scoring(NamedTuple):
    """What a fit keeps for its averages. Its `options` have the fit's features, if those serve."""

    sample: Trajectories
    options: Options

    @one_blas_thread()
    def projection(self, model: QFunction) -> Projection:
        """The sums from which any average of the model's contrasts follows."""
        return self._scores(model).projection()

    @one_blas_thread()
    def working(
        self, model: QFunction, states: States, weights: Floats, actions: Ints
    ) -> variance.Working:
        """What goes into the average between two rows of actions."""
        return self._scores(model).working(states, weights, actions)

    def _scores(self, model: QFunction) -> Averages:
        sample, options = self.sample, self.options
        if not isinstance(options.features, Features):
            part = sample.thinned(_PAIRS_FOR_TERMS / sample.totals.pairs)
            policy = model.action_probabilities(part.visited)
            options = options._replace(features=build_features("smooth", part, model.gamma, policy))
        return Averages(CrossFit(sample, model, model.gamma, options), model)


def scoring_of(solved: Solved, nuisance: NuisanceOptions, seed: Seed) -> Scoring | None:
    """A fit's, or None if the classical errors serve or nothing could be said anyway."""
    sample, features = solved.sample, solved.features
    if features.kind not in AUTOMATIC_KINDS and nuisance.are_automatic:
        return None
    compared = np.unique(sample.actions[sample.current.has_choice])
    enough = sample.patient_count >= LEAST_PATIENTS and min(sample.cluster_count, len(compared)) > 1
    if not (enough and solved.solution.converged):
        return None
    # The score may be worked out twice, and must then be the same.
    if arrays.stored_seed(seed) is None:
        seed = int(np.random.default_rng(seed).integers(2**31))
    is_reused = features.kind == "smooth" and features.plan_errors is None
    wanted, folds = features if is_reused else "smooth", min(FOLDS, sample.cluster_count)
    return Scoring(sample, Options("all", wanted, folds, seed=seed, nuisance=nuisance))


def _sieve_of(data: Trajectories) -> BlockBasis:
    """For states with a choice: each category, bins of each measurement, and pairs of those.

    Finer bins, and then the pairs, come in as far as there is room. A cell of fewer than
    10 patients is left out, so that a model file does not describe them.
    """
    free = data.current.has_choice
    pairs, patients = ex.Pairs(data.current[free], data.actions[free]), data.patients[free]
    room = min(_MOST_FEATURES // len(data.action_labels), len(pairs) // ROWS_FOR_A_TERM)
    order, discrete = canonical_order(pairs.states.values), column_kinds(data).discrete
    measured = [j for j in order if j not in discrete]
    categories = [ex.feasible_set(len(data.action_labels))]
    categories += [[ex.state(j)] for j in order if j in discrete]

    def keys(bins: int) -> list[list[ex.Expression]]:
        return categories + [[_binned(j, pairs, bins)] for j in measured if bins > 1]

    # Cuts at the eighths hold the median and the quartiles, and come near any other.
    bins, lines = FEW_LABELS, [_line(j, pairs) for j in measured]
    while True:
        factors: list[Factor] = [*(_cells(key, pairs, patients) for key in keys(bins)), *lines]
        if bins == 1 or sum(x.width for x in factors) < room:
            break
        bins //= 2
    coarse = keys(2)
    if len(coarse) * (len(coarse) - 1) < 2 * room:
        factors += [_cells(one + other, pairs, patients) for one, other in combinations(coarse, 2)]
    terms, room = [Term([], [""])], room - 1
    for factor in factors:
        if 0 < factor.width <= room:
            terms.append(Term([factor], [""] * factor.width))
            room -= factor.width
    return BlockBasis([Block(terms, Indicator([ex.HAS_CHOICE], [[1.0]]))])


def _cells(key: list[ex.Expression], pairs: ex.Pairs, patients: Ints) -> Indicator:
    every = Indicator.of(key, pairs)
    kept = arrays.count_patients(every.find(pairs), patients, every.width) >= LEAST_PATIENTS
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
