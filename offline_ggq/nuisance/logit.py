"""The propensity as a multinomial logit over the feasible actions, on automatic terms.

It is held as data, so a model file can store it. It also says what other regressions adjust for.

Shrinking a confounder would hand its effect to the action (Hahn, Murray and Carvalho, Bayesian
Analysis 15:965, 2020). So the terms that are likely to move the choice enter those regressions all
but unshrunk, which is double selection (Belloni, Chernozhukov and Hansen, Review of Economic
Studies 81:608, 2014). The propensity's indices enter too, each with a curve of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.smooth import block_of
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.support import Propensity
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import Regression, thinned
from offline_ggq.regression.latents import latents_of
from offline_ggq.regression.likelihoods import Choices
from offline_ggq.regression.search import Prior, Search
from offline_ggq.regression.terms import Term

# This bounds time and memory. A smooth model of practice gains little from more visits.
_MOST_VISITS, _MOST_FOR_TERMS = 50_000, 15_000


@dataclass(frozen=True, eq=False)
class PropensityLogit(Propensity):
    """The propensity, with its regression and the `confounders`, which no file keeps."""

    regression: Regression
    confounders: Prior

    def refitted(self, data: Trajectories) -> "PropensityLogit | None":
        """The same terms, with coefficients from other patients. No outcome chose those terms."""
        if (logged := _choices_in(data)) is None:
            return None
        encoder, weights = logged
        likelihood = _likelihood(encoder.pairs, weights, self.regression.likelihood.loadings)
        regression = replace(self.regression, pairs=encoder.pairs, likelihood=likelihood)
        coefficients = regression.fit(likelihood.outcomes, weights)[0]
        return _propensity(data, regression, coefficients, self.confounders)


def fit_propensity(data: Trajectories) -> PropensityLogit | None:
    """None if the visits with a choice do not show two different actions."""
    if (logged := _choices_in(data)) is None:
        return None
    encoder, weights = logged
    if latents := latents_of(encoder, data.sample(_MOST_VISITS)):
        encoder = Encoder(data.schema, encoder.pairs, encoder.clusters, latents)
    likelihood = _likelihood(encoder.pairs, weights, np.array([x.values for x in encoder.loadings]))
    some = thinned(encoder.clusters, len(encoder.inputs()), _MOST_FOR_TERMS)
    search = Search(encoder, some, likelihood[some], encoder.inputs(), Prior()).run()
    likely = dict.fromkeys(Term(0, x.parts) for x, y in search.terms.items() if y.probability > 0.5)
    indices = [*search.indices.values()]
    unshrunk = [*(x for x in likely if x.parts), *(Term(0, (x.line,)) for x in indices)]
    confounders = Prior(unshrunk, indices, latents)
    regression = Regression.of(search)
    if len(some) < len(weights):
        regression = replace(regression, pairs=encoder.pairs, likelihood=likelihood)
    return _propensity(
        data, regression, regression.fit(likelihood.outcomes, weights)[0], confounders
    )


def confounders_of(propensity: PropensityLogit | None) -> Prior:
    """There are none where practice has no choice."""
    return Prior() if propensity is None else propensity.confounders


def _choices_in(data: Trajectories) -> tuple[Encoder, Floats] | None:
    # Whether a visit gave a transition may depend on its action, so all of them count here.
    decisions = data.decisions()
    sample = decisions.thinned(_MOST_VISITS / max(decisions.totals.choices, 1))
    free = sample.current.has_choice
    if len(np.unique(sample.actions[free])) < 2:
        return None
    pairs, weights = Pairs(sample.current[free], sample.actions[free]), sample.weights[free]
    return Encoder(data.schema, pairs, sample.clusters[free]), weights / weights.mean()


def _likelihood(pairs: Pairs, weights: Floats, loadings: Floats) -> Choices:
    offered = pairs.states.feasible & np.isin(np.arange(loadings.shape[1]), pairs.actions)
    return Choices(np.zeros(len(pairs)), weights, pairs.actions, loadings, offered)


def _propensity(
    data: Trajectories, regression: Regression, coefficients: Floats, confounders: Prior
) -> PropensityLogit:
    block, roots = block_of(regression)
    parts = np.split(coefficients, np.cumsum([x.shape[1] for x in roots])[:-1])
    theta = np.concatenate([root @ x for root, x in zip(roots, parts, strict=True)])
    logged = data.visits[data.is_decision & data.visits.states.has_choice]
    counts = np.bincount(logged.action, minlength=len(data.action_labels))
    shares = counts / logged.states.feasible.sum(axis=0).clip(min=1)
    # A copy leaves the design behind, which is large.
    kept = replace(regression)
    return PropensityLogit(BlockBasis([block]), theta, int(counts.sum()), shares, kept, confounders)
