"""The propensity: practice's chance of each action, and the weights that follow from it.

The automatic model is a multinomial logit over the feasible actions, on automatic terms. It is held
as data, so a model file can store it. It also says what other regressions adjust for. For a score,
each patient's chances come from the patients of other folds.

Shrinking a confounder would hand its effect to the action (Hahn, Murray and Carvalho, Bayesian
Analysis 15:965, 2020). So the terms that are likely to move the choice enter those regressions all
but unshrunk, which is double selection (Belloni, Chernozhukov and Hansen, Review of Economic
Studies 81:608, 2014). The propensity's indices enter too, each with a curve of its own.

Recorded chances may depend on more than the state. A trial may raise the chance of a drug over time
while outcomes also improve. The state then does not remove the confounding, but the recorded
chances do. Weighting each transition by its chance given the state, over its recorded chance, is
the stabilised weight of Boruvka, Almirall, Witkiewitz and Murphy (JASA 113:1112, 2018). They cost
precision, so they are used only if they matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats, Seed, group
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories, Weigher
from offline_ggq.features.smooth import block_of
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.support import Propensity
from offline_ggq.nuisance.clearing import p_value_of, z_scores
from offline_ggq.nuisance.options import FEWEST_ROWS, fitted_copy, inputs_of
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import Regression, thinned
from offline_ggq.regression.latents import latents_of
from offline_ggq.regression.likelihoods import Choices
from offline_ggq.regression.search import Prior, Search
from offline_ggq.regression.terms import Term

# This bounds time and memory. A smooth model of practice gains little from more visits.
_MOST_VISITS, _MOST_FOR_TERMS = 50_000, 15_000
# This stands for 0, where a logarithm is taken.
_TINY = 1e-13

# Gives practice's chance of each action in some states.
PropensityModel = Callable[[States], Floats]
# The level of the test that recorded chances matter. Confounding that misleads is far beyond it.
_LEVEL = 0.001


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
        return _fitted_logit(data, regression, weights, self.confounders)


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
    return _fitted_logit(data, regression, weights, confounders)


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


def _fitted_logit(
    data: Trajectories, regression: Regression, weights: Floats, confounders: Prior
) -> PropensityLogit:
    coefficients = regression.fit(np.zeros(len(weights)), weights)[0]
    block, roots = block_of(regression)
    parts = np.split(coefficients, np.cumsum([x.shape[1] for x in roots])[:-1])
    theta = np.concatenate([root @ x for root, x in zip(roots, parts, strict=True)])
    logged = data.visits[data.is_decision & data.visits.states.has_choice]
    counts = np.bincount(logged.action, minlength=len(data.action_labels))
    shares = counts / logged.states.feasible.sum(axis=0).clip(min=1)
    # A copy leaves the design behind, which is large.
    kept = replace(regression)
    return PropensityLogit(BlockBasis([block]), theta, int(counts.sum()), shares, kept, confounders)


def propensity_model(
    data: Trajectories, whole: PropensityLogit | None, classifier: Any, seed: Seed
) -> PropensityModel:
    """The user's `classifier`, or else the terms of the `whole` log's model, fitted to `data`."""
    logged = data.decisions()
    if classifier is not None and logged.current.has_choice.any():
        return _classified(logged, classifier, seed)
    if whole is None or (propensity := whole.refitted(data)) is None:
        return lambda states: np.ones(states.feasible.shape)
    return propensity.probabilities


def _classified(logged: Trajectories, classifier: Any, seed: Seed) -> PropensityModel:
    """An action too rare for a classifier to split into folds keeps its plain share."""
    free, width = logged.current.has_choice, len(logged.action_labels)
    shares = np.bincount(logged.actions[free], logged.weights[free], width)
    common = np.flatnonzero(np.bincount(logged.actions[free]) >= FEWEST_ROWS)
    rows = free & np.isin(logged.actions, common)
    pairs, classes = Pairs.of(logged.current[rows]), common.searchsorted(logged.actions[rows])
    if len(common) > 1:
        model = fitted_copy(
            classifier, inputs_of(logged), pairs, classes, logged.weights[rows], seed
        )

    def probabilities_in(states: States) -> Floats:
        chances = np.tile(shares / shares.sum(), (len(states), 1))
        if len(common) > 1:
            chances[:, common] = model.predictions(Pairs.of(states)) * chances[0, common].sum()
        chances = (chances + _TINY) * states.feasible
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    return probabilities_in


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """These weights, on top of any that the data had `before`."""

    propensity: Propensity
    before: Weigher | None

    def __call__(self, data: Trajectories) -> Floats:
        ratios = self.ratios(data)
        return ratios if self.before is None else ratios * self.before(data)

    def ratios(self, data: Trajectories) -> Floats:
        """Each transition's chance given the state, over its recorded chance."""
        modelled = self.propensity.probabilities(data.current)[np.arange(len(data)), data.actions]
        assert data.probabilities is not None
        return np.nan_to_num(modelled / data.probabilities, nan=1.0)


def propensities_vary(data: Trajectories) -> bool:
    """Whether some action's recorded chance differs among the visits with a choice."""
    if (recorded := data.probabilities) is None:
        return False
    free = data.current.has_choice & ~np.isnan(recorded)
    return len(group([data.actions[free], recorded[free]])[0]) > len(np.unique(data.actions[free]))


def stabiliser_for(
    data: Trajectories, propensity: Propensity | None, residuals: Floats
) -> Stabiliser | None:
    """None unless some action's residuals go with the weights, as in Hausman's test."""
    if propensity is None:
        return None
    stabiliser = Stabiliser(propensity, data.weigher)
    # The weights have mean 1 for each state and action, if they say anything beyond the state.
    scores = data.weights * (stabiliser.ratios(data) - 1) * np.nan_to_num(residuals)
    sizes = np.abs(z_scores(sparse.coo_array((scores, (data.clusters, data.actions))).toarray()))
    return stabiliser if p_value_of(sizes.max(), len(sizes)) < _LEVEL else None
