"""Features in which a proposed Q is the prior mean, and GGQ's equation does the correcting."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Sparse
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.assembly import features_of
from offline_ggq.features.auto.evidence import STRONG_EVIDENCE, Prior, sweep
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.recipes import Features, Proposal, Shrinkage
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.ensembles import Ramps
from offline_ggq.qlearning.bellman import bellman_targets
from offline_ggq.qlearning.contest import Choice
from offline_ggq.qlearning.fitted_q import NextStates

PROPOSAL_NAME = "simulated Q"
# The penalty that holds the proposal's coefficient at 1, as a multiple of the data's own weight.
_PIN = 1e4
# A prior variance, in units of the noise, under which a term does nothing.
_NOTHING = 1e-7


def corrected(
    q: Ramps, choice: Choice, gamma: float, competing: Callable[[States], Bools], source: str
) -> Features:
    """Each smooth term is judged again, on the Bellman residuals of the proposal."""
    data, terms = choice.data, features_of(choice.fits)
    ahead, logged = NextStates(data, competing), q(ex.Pairs(data.current, data.actions))
    residuals = bellman_targets(data, gamma, ahead.best(q(ahead.pairs))) - logged
    shrinkage = features_of([_judged(fit, residuals) for fit in choice.fits]).shrinkage
    assert shrinkage is not None
    text = f"Q's prior mean comes from {source}. The real visits correct it with smooth terms."
    description = terms.description.replace("automatic.", f"automatic. {text}", 1)
    regions = Indicator([ex.HAS_CHOICE], [[float(fit.region.choice)] for fit in choice.fits])
    return _around(q, regions, data, replace(terms, description=description), shrinkage.penalty)


def uncorrected(q: Ramps, data: Trajectories, source: str) -> Features:
    """Where smooth terms fail, the real visits set only Q's level, and the actions' errors."""
    taken = np.flatnonzero(data.totals.taken).tolist()
    actions = Indicator([ex.ACTION], [[a] for a in taken])
    terms = [Term([], ["Intercept"]), Term([actions], [data.schema.action_text(a) for a in taken])]
    free, fixed = (sparse.diags_array([1e-6, *[x] * len(taken)]).tocsr() for x in (1, 1 / _NOTHING))
    text = (
        f"automatic. Q comes from {source}. Smooth terms do not suit the data, so none correct it."
    )
    basis, shrinkage = BlockBasis([Block(terms, actions)]), Shrinkage(free, free, 0 * free)
    return _around(q, actions, data, Features(basis, text, shrinkage, kind="simulated"), fixed)


def _judged(fit: RegionRegression, residuals: Floats) -> RegionRegression:
    """A term needs strong evidence, since its noise would undo what the proposal gained."""
    regression = fit.regression(residuals[fit.region.transitions])
    priors = [Prior(min(x.log_odds, 0) - STRONG_EVIDENCE) for x in fit.priors]
    judged = copy(fit)
    judged.variances = least = np.where([x == Shape() for x in fit.shapes], fit.variances, _NOTHING)
    for _ in range(2):
        judged.variances = sweep(regression, judged.variances, priors, fit.dispersion)[0].clip(
            least
        )
    return judged


def _around(
    q: Ramps, gate: Indicator, data: Trajectories, terms: Features, penalty: Sparse
) -> Features:
    """The terms under another `penalty`, with the proposal as their last feature.

    The `gate` lists where the terms are defined. Their intercepts carry Q's level.
    """
    assert isinstance(terms.basis, BlockBasis)
    assert terms.shrinkage is not None

    def widened(matrix: Sparse, last: float = 0.0) -> Sparse:
        return sparse.csr_array(sparse.block_diag([matrix, np.array([[last]])]))

    logged = q(ex.Pairs(data.current, data.actions))
    q = Ramps(q.expressions, [*q.products, []], [*q.coefficients, -float(logged.mean())])
    squares = float(data.weights @ (logged - logged.mean()) ** 2) + 1e-100
    pin, (unaided, light, bias, _) = widened(0 * penalty, _PIN * squares), terms.shrinkage
    # In the light penalty the proposal is as free as any term, and weighs as one transition does.
    shrinkage = Shrinkage(
        widened(penalty) + pin,
        widened(light, squares / len(data)),
        widened(bias),
        Proposal(pin, widened(unaided)),
    )
    basis = BlockBasis([*terms.basis.blocks, Block([Term([q], [PROPOSAL_NAME])], gate)])
    return replace(terms, basis=basis, shrinkage=shrinkage)
