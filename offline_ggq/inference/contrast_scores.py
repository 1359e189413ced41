"""The orthogonal score for averages of Q(s, a) - Q(s, b), where Q is that of a fitted rule.

A first step with the action a weighs each residual by 1[a was taken] / b(a | s), and the visits
that it leads to have weights of their own (Chernozhukov, Newey and Singh, Econometrica 90:967,
2022). The score is linear in the weight that each state has in the average, so it is worked out
for every function of a sieve at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats, Ints, Seed, Sparse, batches, stored_seed
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.sparse_rows import cross, gram_of, scaled, summing
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import AUTOMATIC_KINDS, Features
from offline_ggq.features.sieve import sieve_of
from offline_ggq.inference.cross_fit import CrossFit, FoldPolicy
from offline_ggq.inference.effects import Later, held_out_q, later_weights
from offline_ggq.inference.small_samples import degrees_of_freedom, leave_out_factors, unseen_events
from offline_ggq.inference.working import Working, working_of
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.fitted import Projection, signed_means
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.qlearning.features import build_features
from offline_ggq.qlearning.learner import Solved

_FOLDS = 5
# Terms that serve only the score are chosen from about this many pairs of a visit and an action.
# Their coefficients, and the trees that correct them, are fitted to all.
_PAIRS_FOR_TERMS = 80_000


class ContrastScores:
    """`crossed` judges the rule of `model`, as it is given."""

    def __init__(self, crossed: CrossFit, model: QFunction) -> None:
        self._crossed, self._model, log = crossed, model, crossed.log
        self.sieve = sieve_of(log, LEAST_PATIENTS)
        self._h = self.sieve.design(Pairs(log.current, log.actions)).matrix
        self._offered = log.feasible & log.current.has_choice[:, None]
        self._inverse = np.eye(len(log.action_labels))[log.actions] * self._offered
        self._inverse /= crossed.propensities.chances[:, None]
        self._best = crossed.folds[0].chances[log.places].argmax(axis=1)
        self._residuals, q = held_out_q(crossed)
        # What is the same for all of a state's actions is no part of a contrast.
        gaps = np.nan_to_num(q - model.q(log.current))
        gaps -= gaps[np.arange(len(log)), self._best, None]
        self._scores = gaps * self._offered + self._inverse * self._residuals[:, None]
        self._later = later_weights(crossed, self._spread(self._inverse))
        grams = self._grams(crossed.weights[:, None] * self._offered)
        self._inverses: Floats = np.asarray(np.linalg.pinv(grams, 1e-10, hermitian=True))

    def projection(self) -> Projection:
        """The sums from which any average follows, without any patient's row."""
        crossed, log, residuals = self._crossed, self._crossed.log, self._residuals
        sums = self._spread(self._scores).sum(axis=0)
        sums += sum(x.left.T @ residuals @ x.right for x in self._later)
        free = log.current.has_choice
        shares = np.bincount(log.clusters, crossed.weights * free)
        inverses, weights = self._inverses, crossed.weights[:, None]
        by_visit, by_weight, by_count = (
            _sandwich(inverses, self._grams((weights * x) ** 2))
            for x in (self._inverse * residuals[:, None], self._inverse, self._offered)
        )
        both = sparse.block_diag(inverses).toarray()
        return Projection(
            sieve=self.sieve,
            coefficients=(both @ sums).reshape(len(inverses), -1),
            covariance=_sandwich(both, self._spread_of_units(leave_out_factors(shares))),
            by_visit=by_visit,
            by_weight=by_weight,
            by_count=by_count,
            of_features=inverses @ self._sums_of_features(),
            unseen=unseen_events(residuals[free]),
            dof=degrees_of_freedom(shares),
        )

    def working(self, means: Floats) -> Working:
        """For the states and actions that have these `signed_means` of the sieve."""
        crossed, log = self._crossed, self._crossed.log
        signed = np.einsum("aij,aj->ai", self._inverses, means)
        later = np.sum([x.left @ (x.right @ signed.ravel()) for x in self._later], axis=0)
        weights = self._spread(self._inverse) @ signed.ravel() + later
        own = self._spread(self._centred()) @ signed.ravel() + later * self._residuals
        errors = summing(log.patients, np.ones(len(log)), log.enrolled) @ (own - own.mean())
        return working_of(crossed, errors, weights * len(log), self._residuals)

    def _spread(self, by_action: np.ndarray) -> Sparse:
        """Each row of the sieve times its weight, and times each action's entry, side by side."""
        blocks = [scaled(self._h, self._crossed.weights * own).copy() for own in by_action.T]
        for block in blocks:
            block.eliminate_zeros()
        return sparse.hstack(blocks, format="csr")

    def _grams(self, by_action: Floats) -> Floats:
        return np.array([gram_of(self._h, np.flatnonzero(x), x[x != 0]) for x in by_action.T])

    def _centred(self) -> Floats:
        weights = self._crossed.weights
        means = weights @ self._scores / (weights @ self._offered).clip(min=1e-300)
        return np.asarray(self._scores - means * self._offered)

    def _spread_of_units(self, factors: Floats) -> Floats:
        units = self._crossed.log.clusters
        own = summing(units, factors[units], len(factors)) @ self._spread(self._centred())
        adding = summing(units, factors[units] * self._residuals, len(factors))
        later = [Later(adding @ x.left, x.right) for x in self._later]
        total = np.zeros((own.shape[1],) * 2)
        for rows in batches(len(factors)):
            sums = own[rows].toarray() + sum(x.left[rows] @ x.right for x in later)
            total += sums.T @ sums
        return total

    def _sums_of_features(self) -> Floats:
        """Of the sieve times each action's features, less those of the rule's action."""
        log, features = self._crossed.log, self._model.with_errors
        sums = np.zeros(
            (*self._inverses.shape[:2], features(Pairs(log.current[:1], log.actions[:1])).shape[1])
        )
        for some in batches(len(log)):
            states, h = log.current[some], scaled(self._h[some], self._crossed.weights[some])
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
        scores = self._scores(model)
        return scores.working(signed_means(scores.sieve, states, weights, actions))

    def _scores(self, model: QFunction) -> ContrastScores:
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
            folds=min(_FOLDS, sample.cluster_count),
            seed=self.seed,
            nuisance=self.nuisance,
        )
        return ContrastScores(crossed, model)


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
