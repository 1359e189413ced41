"""What a fit keeps in order to work out the orthogonal score, when that is first wanted."""

from dataclasses import dataclass

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, Seed
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.estimators.settings import of_seed
from offline_ggq.features.recipes import AUTOMATIC_KINDS, Features
from offline_ggq.inference.contrast_scores import ContrastScores
from offline_ggq.inference.cross_fit import CrossFit, FoldPolicy
from offline_ggq.inference.working import Working
from offline_ggq.model.averages import Projection, signed_means
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.nuisance.options import NuisanceOptions
from offline_ggq.qlearning.features import build_features
from offline_ggq.qlearning.learner import Solved

_FOLDS = 5
# Terms that serve only the score are chosen from about this many pairs of a visit and an action.
# Their coefficients, and the trees that correct them, are fitted to all.
_PAIRS_FOR_TERMS = 80_000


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


def scoring_of(found: Solved, nuisance: NuisanceOptions, seed: Seed) -> Scoring | None:
    """None if the classical errors serve, or if nothing could be said anyway."""
    sample, features = found.sample, found.features
    if features.kind not in AUTOMATIC_KINDS and nuisance.are_automatic:
        return None
    compared = np.unique(sample.actions[sample.current.has_choice])
    enough = sample.patient_count >= LEAST_PATIENTS and min(sample.cluster_count, len(compared)) > 1
    if not (enough and found.solution.converged):
        return None
    # The score may be worked out twice, and must then be the same.
    number = int(np.random.default_rng(seed).integers(2**31)) if of_seed(seed) is None else seed
    return Scoring(sample, features if features.kind == "smooth" else None, nuisance, number)
