"""The propensity: practice's probability of each action, and the weights that follow from it.

    p(a | s) = exp η(s, a) / Σ exp η(s, b),  over the actions b that are feasible in s

The automatic model has automatic terms for η. It is held as data, so a model file can store it. It
also says what other regressions adjust for. For a score, each patient's propensities come from the
patients of other folds.

Shrinking a confounder would hand its effect to the action (Hahn, Murray and Carvalho, Bayesian
Analysis 15:965, 2020). So the terms that are likely to move the choice enter those regressions all
but unshrunk, which is double selection (Belloni, Chernozhukov and Hansen, Review of Economic
Studies 81:608, 2014). The propensity's indices enter too, each with a curve of its own.

Recorded propensities may depend on more than the state. A trial may give a drug more often over
time while outcomes also improve. The state then does not remove the confounding, but the recorded
propensities do. Weighting each transition by p(a | s) over its recorded propensity is the
stabilised weight of Boruvka, Almirall, Witkiewitz and Murphy (JASA 113:1112, 2018). Such weights
cost precision, so they are used only if they matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Floats, Seed, group
from offline_ggq.base.settings import HAUSMAN_LEVEL, LEAST_PATIENTS
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories, Weigher
from offline_ggq.features.bases import block_of
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.support import Propensity
from offline_ggq.nuisance.models import fitted_copy, inputs_of
from offline_ggq.nuisance.residualising import p_value_of, z_scores
from offline_ggq.regression.empirical_bayes import Multinomial, Term
from offline_ggq.regression.encoder import Encoder, latents_of
from offline_ggq.regression.fitted import Regression, thinned
from offline_ggq.regression.search import Prior, Search

# These bound time and memory. A smooth model of practice gains little from more visits.
_MOST_VISITS, _MOST_FOR_TERMS = 50_000, 15_000

# Gives practice's probability of each action in some states.
PropensityModel = Callable[[States], Floats]
# The terms that move the choice, and what other regressions must therefore adjust for.
_Terms = tuple[Regression, Prior]


@dataclass(frozen=True, eq=False)
class PropensityLogit(Propensity):
    """The propensity, with its regression and the `confounders`, which no file keeps."""

    regression: Regression
    confounders: Prior


def fit_propensity(data: Trajectories, terms: _Terms | None = None) -> PropensityLogit | None:
    """None if the visits with a choice do not show two different actions.

    Args:
        terms: Those of a model of other patients, in place of a search. No outcome chose them.
    """
    # Whether a visit gave a transition may depend on its action, so all of them count here.
    decisions = data.decisions()
    sample = decisions.thinned(_MOST_VISITS / max(decisions.totals.choices, 1))
    free = sample.current.has_choice
    pairs, weights = Pairs(sample.current, sample.actions)[free], sample.weights[free]
    if len(np.unique(pairs.actions)) < 2:
        return None
    encoder, weights = Encoder(data.schema, pairs, sample.clusters[free]), weights / weights.mean()
    loadings = np.array([x.values for x in (terms[0] if terms else encoder).loadings])
    offered = pairs.states.feasible & np.isin(np.arange(loadings.shape[1]), pairs.actions)
    likelihood = Multinomial(np.zeros(len(pairs)), weights, pairs.actions, loadings, offered)
    chosen, confounders = terms or _searched(data, encoder, likelihood)
    regression = replace(chosen, pairs=pairs, likelihood=likelihood)
    block, roots = block_of(regression)
    # Only a copy keeps the design, which is large.
    theta = linalg.block_diag(*roots) @ replace(regression).fit(likelihood.outcomes, weights)[0]
    logged = data.visits[data.is_decision & data.visits.states.has_choice]
    counts = np.bincount(logged.action, minlength=len(data.action_labels))
    shares = counts / logged.states.feasible.sum(axis=0).clip(min=1)
    basis, choices = BlockBasis([block]), len(logged.action)
    return PropensityLogit(basis, theta, choices, shares, regression, confounders)


def _searched(data: Trajectories, encoder: Encoder, likelihood: Multinomial) -> _Terms:
    if latents := latents_of(encoder, data.sample(_MOST_VISITS)):
        encoder = Encoder(data.schema, encoder.pairs, encoder.clusters, latents)
    some = thinned(encoder.clusters, len(encoder.inputs()), _MOST_FOR_TERMS)
    search = Search(encoder, some, likelihood[some], encoder.inputs(), Prior()).run()
    likely = [x.parts for x, fit in search.terms.items() if x.parts and fit.probability > 0.5]
    indices = [*search.indices.values()]
    unshrunk = [Term(0, x) for x in [*dict.fromkeys(likely), *((x.line,) for x in indices)]]
    return Regression.of(search), Prior(unshrunk, indices, latents)


def confounders_of(propensity: PropensityLogit | None) -> Prior:
    """What other regressions must adjust for. There is nothing where practice has no choice."""
    return Prior() if propensity is None else propensity.confounders


def propensity_model(
    data: Trajectories, whole: PropensityLogit | None, classifier: Any, seed: Seed
) -> PropensityModel:
    """The user's `classifier`, or else the terms of the `whole` log's model, fitted to `data`."""
    logged = data.decisions()
    if classifier is not None and logged.current.has_choice.any():
        return _classified(logged, classifier, seed)
    refitted = fit_propensity(data, (whole.regression, whole.confounders)) if whole else None
    return refitted.probabilities if refitted else lambda states: np.ones(states.feasible.shape)


def _classified(logged: Trajectories, classifier: Any, seed: Seed) -> PropensityModel:
    """An action too rare for a classifier to split into folds keeps its plain share."""
    free, actions, weights = logged.current.has_choice, logged.actions, logged.weights
    totals = np.bincount(actions[free], weights[free], len(logged.action_labels))
    common = np.flatnonzero(np.bincount(actions[free]) >= LEAST_PATIENTS)
    rows = free & np.isin(actions, common)
    pairs, classes = Pairs.of(logged.current[rows]), common.searchsorted(actions[rows])
    if len(common) > 1:
        model = fitted_copy(classifier, inputs_of(logged), pairs, classes, weights[rows], seed)

    def probabilities_in(states: States) -> Floats:
        shares = np.tile(totals / totals.sum(), (len(states), 1))
        if len(common) > 1:
            shares[:, common] = model.predictions(Pairs.of(states)) * shares[0, common].sum()
        # A classifier may give 0 to every action that is feasible.
        shares = (shares + np.finfo(float).eps) * states.feasible
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    return probabilities_in


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """Each modelled propensity over its recorded one, times any weight that came `before`."""

    propensity: Propensity
    before: Weigher | None

    def __call__(self, data: Trajectories) -> Floats:
        modelled = self.propensity.probabilities(data.current)[np.arange(len(data)), data.actions]
        assert data.probabilities is not None
        ratios: Floats = np.nan_to_num(modelled / data.probabilities, nan=1.0)
        return ratios if self.before is None else ratios * self.before(data)


def propensities_vary(data: Trajectories) -> bool:
    """Whether some action's recorded propensity differs among the visits with a choice."""
    if (recorded := data.probabilities) is None:
        return False
    free = data.current.has_choice & ~np.isnan(recorded)
    return len(group([data.actions[free], recorded[free]])[0]) > len(np.unique(data.actions[free]))


def stabiliser_for(data: Trajectories, model: Propensity, residuals: Floats) -> Stabiliser | None:
    """None unless some action's residuals go with the weights, as in Hausman's test."""
    # The weights have mean 1 for each state and action, if they say anything beyond the state.
    scores = data.weights * (Stabiliser(model, None)(data) - 1) * np.nan_to_num(residuals)
    sizes = np.abs(z_scores(sparse.coo_array((scores, (data.clusters, data.actions))).toarray()))
    matters = p_value_of(sizes.max(), len(sizes)) < HAUSMAN_LEVEL
    return Stabiliser(model, data.weigher) if matters else None
