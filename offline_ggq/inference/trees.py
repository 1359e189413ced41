"""A model made of boosted trees, and its errors.

Its features are the forests, with equal weights; an intercept; and a term for each action, which is
0 and only carries error. Each forest saw half the patients, so the variance among them is at least
that of their mean over new cohorts. It misses a bias that all share, and the other terms allow
for that.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Seed, row_counts
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features import expressions as ex
from offline_ggq.features.basis import Block, BlockBasis, Features, Term
from offline_ggq.features.boosting import has_many_labels
from offline_ggq.features.factors import Indicator
from offline_ggq.inference.intervals import DenseErrors
from offline_ggq.inference.model import Model
from offline_ggq.inference.shortlist import Yardstick, favourites
from offline_ggq.inference.solving import Solved
from offline_ggq.inference.support import DeferredSupport
from offline_ggq.solvers.boosted import Boosted, BoostedIteration
from offline_ggq.solvers.objective import Solution
from offline_ggq.solvers.span import Span

# The bias in each action's Q has a variance made of two parts: this share of the variance among the
# forests, and this share of that among the actions. Tuned on sepsis, where the bias is largest.
_OF_SPREAD, _OF_EFFECTS = 0.3, 1.25
# The variance among the actions is measured in about this many states.
_STATES = 300
_RANKED = (
    "The trees see a column with many labels only through each label's mean reward, so they may "
    "not remove all of its confounding."
)


def solved_by_trees(
    data: Trajectories, gamma: float, seed: Seed, why: str, *, cautious: bool
) -> Solved:
    """`why` says why smooth terms were given up."""
    iteration = BoostedIteration(data, gamma)
    support = DeferredSupport(data, Features(BlockBasis([]), ""))
    logged = data.totals.taken > 0
    competing, free = iteration.ahead.feasible.copy(), iteration.ahead.has_choice
    if cautious and free.any():
        standing = support.standing(iteration.ahead[free])
        usual = favourites(standing.chances) & competing[free]
        competing[free] = standing.well_logged | (
            usual & (row_counts(standing.well_logged) == 0)[:, None]
        )
    found = iteration.run(competing, seed)

    count, labels = found.forests.width, np.array([*map(str, data.action_labels)])[logged]
    actions = Indicator([ex.ACTION], [[a] for a in np.flatnonzero(logged).tolist()])
    terms = [
        Term([found.forests], [f"forest {k + 1}" for k in range(count)]),
        Term([], ["Intercept"]),
        Term([actions], [f"{label}:allowance" for label in labels]),
    ]
    basis = BlockBasis([Block(terms, gate=actions)])
    theta = np.concatenate(
        [np.full(count, found.slope / count), [found.level], np.zeros(len(labels))]
    )
    sizes = np.linalg.norm(found.members, axis=0).clip(min=1e-100)
    scale = np.concatenate([sizes, np.sqrt([len(data), *data.totals.taken[logged]])])
    span = Span(scale, np.empty((len(scale), 0)))
    model = Model(data.schema, gamma, basis, theta, span, support)
    if cautious:
        # The covariance is the whole of the leverage here, so the noise is its unit.
        model = replace(model, yardstick=Yardstick(1.0, 0.0, _covariance(found, model, 0.0)))
    covariance = _covariance(found, model, _variance_among_actions(model, data))
    features = Features(basis, f"automatic. Q is the mean of {count} boosted forests, since {why}.")
    solution = Solution(theta, 0.0, found.rounds, True, "averaged fitted Q iteration")
    errors = DenseErrors("halves", data.totals.clusters, np.arange(len(theta)), covariance)
    return Solved(
        model,
        features,
        iteration,
        solution,
        data,
        support.notes + [_RANKED] * has_many_labels(data.schema),
        errors,
    )


def _variance_among_actions(model: Model, data: Trajectories) -> float:
    """Over those with support, since a stray action's Q can be anything."""
    choices = np.flatnonzero(data.current.has_choice)
    states = data.current[choices[:: len(choices) // _STATES + 1]]
    q = np.ma.masked_invalid(model.q(states))
    usual = np.ma.masked_where(~model.support.standing(states).well_logged, q)
    variances = (usual if usual.count() > len(q) else q).var(axis=1)
    return float(variances.mean()) if variances.count() else 0.0


def _covariance(found: Boosted, model: Model, effects: float) -> Floats:
    count = found.forests.width
    spread = found.slope**2 * found.members.var(axis=1, ddof=1).mean()
    bias = _OF_SPREAD * spread + _OF_EFFECTS * effects
    # Errors in the level add up along a path, and all that the calibration moved counts as doubt.
    moved = found.level + (found.slope - 1) * found.members.mean()
    return np.asarray(
        linalg.block_diag(
            found.slope**2 * (np.eye(count) - 1 / count) / (count - 1),
            moved**2 + spread * found.horizon,
            bias * np.eye(len(model.theta) - count - 1),
        )
    )
