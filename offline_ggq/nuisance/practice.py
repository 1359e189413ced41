"""The logged practice: a multinomial logit over the feasible actions, on automatic terms."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Floats, Sparse
from offline_ggq.base.sparse_rows import gram_of, summing
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto import candidates
from offline_ggq.features.auto.evidence import Regression, sweep
from offline_ggq.features.auto.regions import Region
from offline_ggq.features.basis import Basis, BlockBasis
from offline_ggq.features.expressions import feasible_pairs

# These bound time and memory. A smooth model of practice gains little from more visits.
_MOST_PAIRS = 100_000
_ROWS_AT_ONCE = 5_000
# Newton steps in all, and those in which terms are judged again. After those the variances stay
# fixed, so that the steps can settle.
_STEPS, _STEPS_WITH_SELECTION = 30, 4
# Prior variances, in log odds: nearly free for how common an action is, and small for other terms
# until they are judged.
_ACTION, _FIRST_GUESS = 25.0, 0.05
# In log odds. A longer step can overshoot where practice is nearly certain.
_LONGEST_STEP = 3.0
# Newton's method squares the error, so after a step this short in the logits little is left.
_SETTLED = 0.01
# The log odds of an action that was never logged.
_NEVER = -30.0


@dataclass(frozen=True, eq=False)
class Practice:
    """The chance of each action in a state.

    Attributes:
        choices: How many logged visits had a choice.
        shares: How often each action was taken at those of them that allowed it.
        settled: Whether the fit reached its maximum.
    """

    basis: Basis
    theta: Floats
    choices: int
    shares: Floats
    settled: bool = True

    def chances(self, states: States) -> Floats:
        """A column for each action."""
        logits = np.where(states.feasible, 0.0, -np.inf)
        free = np.flatnonzero(states.has_choice)
        for start in range(0, len(free), _ROWS_AT_ONCE):
            some = free[start : start + _ROWS_AT_ONCE]
            pairs, rows = feasible_pairs(states[some])
            matrix, defined = self.basis.design(pairs)
            logits[some[rows], pairs.actions] = np.where(defined, matrix @ self.theta, _NEVER)
        return np.asarray(special.softmax(logits, axis=1))


def fit_practice(data: Trajectories) -> Practice | None:
    """None if the visits with a choice do not show two different actions."""
    # Whether a visit gave a transition may depend on its action, so all of them count here.
    data = data.decisions()
    choice = data.current.has_choice
    sample = data.thinned(_MOST_PAIRS / max(data.feasible[choice].sum(), 1))
    if len(np.unique(sample.actions[sample.current.has_choice])) < 2:
        return None
    region = Region(sample, sample.current.has_choice, "choice")
    shapes = [shape for shape in candidates.first_shapes(region) if shape.contrast]
    priors = [candidates.prior(region, shape) for shape in shapes]
    variances = np.array([_FIRST_GUESS if shape.variables else _ACTION for shape in shapes])
    whitening, spans = region.whitening(shapes)
    offered = np.isin(region.visits, region.visits[region.logged])
    design = region.design(shapes)
    taken, design = design[region.logged].T @ region.weights, design[np.flatnonzero(offered)]
    owners = np.unique(region.visits[offered], return_inverse=True)[1]

    white = np.zeros(whitening.shape[1])
    for step in range(_STEPS):
        expected, information = _moments(
            design, owners, region.weights, design @ (whitening @ white)
        )
        gram = whitening.T @ (whitening.T @ information).T
        regression = Regression(gram, gram @ white + whitening.T @ (taken - expected), spans)
        if 0 < step <= _STEPS_WITH_SELECTION:
            variances, _ = sweep(regression, variances, priors, np.ones(len(shapes)))
        move = np.linalg.solve(regression.precision(variances), regression.score) - white
        # Newton's method overshoots where practice is nearly certain.
        reach = np.abs(design @ (whitening @ move)).max()
        white += move * _LONGEST_STEP / max(reach, _LONGEST_STEP)
        if settled := step > _STEPS_WITH_SELECTION and bool(reach < _SETTLED):
            break
    counts = np.bincount(data.actions[choice], minlength=len(data.action_labels))
    shares = counts / data.feasible[choice].sum(axis=0).clip(min=1)
    basis = BlockBasis([region.block(shapes)])
    return Practice(basis, whitening @ white, int(choice.sum()), shares, settled)


def _moments(
    design: Sparse, owners: np.ndarray, weights: Floats, logits: Floats
) -> tuple[Floats, Floats]:
    """The mean and covariance of the chosen action's features, each summed over visits."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    odds = np.exp(logits - np.maximum.reduceat(logits, starts)[owners])
    chances = odds / np.add.reduceat(odds, starts)[owners]
    means = summing(owners, chances, len(starts)) @ design
    squares = gram_of(design, np.arange(len(chances)), chances * weights[owners])
    return means.T @ weights, squares - gram_of(means, np.arange(len(starts)), weights)
