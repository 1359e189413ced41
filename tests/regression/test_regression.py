"""The one automatic regression, against closed forms, statsmodels and known functions."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from offline_ggq.data.schema import Schema, States
from offline_ggq.features.bases import block_of
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Pairs
from offline_ggq.regression.empirical_bayes import (
    VARIANCES,
    Bernoulli,
    Evidence,
    Gaussian,
    Multinomial,
    Posterior,
)
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import regress


def encoded(x, actions, labels=(0, 1), levels=None, clusters=None):
    schema = Schema(tuple(f"x{j}" for j in range(len(x))), tuple(labels), levels or {})
    pairs = Pairs(States(x.T.copy(), np.ones((len(actions), len(labels)), bool)), actions)
    return Encoder(schema, pairs, np.arange(len(actions)) if clusters is None else clusters)


def fitted(encoder, outcomes, **options):
    result = regress(encoder, np.arange(len(outcomes)), outcomes, np.ones(len(outcomes)), **options)
    return result, result.ramps(result.each("coefficients"))(encoder.pairs)


def real_terms(result):
    return [x.name for x, judged in result.terms.items() if x.parts and judged.probability > 0.9]


@pytest.mark.parametrize("kind", ["numbers", "events", "choices"])
def test_without_a_prior_the_coefficients_are_those_of_statsmodels(kind):
    rng, ones, zeros = np.random.default_rng(0), np.ones(500), np.zeros(500, np.intp)
    design = np.vstack([ones, rng.normal(size=(2, 500))])
    picks = (np.outer([0, 1, -1], design[1]) + rng.gumbel(size=(3, 500))).argmax(axis=0)
    if kind == "choices":
        likelihood = Multinomial(0 * ones, ones, picks, np.eye(3)[1:], np.ones((500, 3), bool))
        wanted = sm.MNLogit(picks, design.T).fit(disp=0).params.T.ravel()
        design, loadings = np.vstack([design, design]), np.repeat([0, 1], 3)
    else:
        outcomes, loadings = 1.0 * (picks == 1), zeros[:3]
        ours, peer = (Bernoulli, sm.Logit) if kind == "events" else (Gaussian, sm.OLS)
        likelihood = ours(outcomes, ones, zeros, np.ones((1, 1)))
        wanted = peer(outcomes, design.T).fit(disp=0).params
    result, _ = likelihood.maximised(design, loadings, 0.0 * loadings, 0.0 * loadings)
    np.testing.assert_allclose(result, wanted, atol=2e-3)


def test_a_terms_evidence_is_its_marginal_likelihood_given_the_others():
    rng = np.random.default_rng(0)
    design, outcomes = rng.normal(size=(3, 30)), rng.normal(size=30)
    design[0] += design[1]
    posterior = Posterior(design @ design.T, design @ outcomes, np.array([0.3, 2.0, 0.01]))
    result = Evidence(*posterior.left_out(), np.ones(3, int)).likelihoods[0, :14]
    covariances = (np.eye(30) + design.T * [x, 2.0, 0.01] @ design for x in VARIANCES[:14])
    wanted = np.array([stats.multivariate_normal(cov=x).logpdf(outcomes) for x in covariances])
    np.testing.assert_allclose(result, wanted - wanted[0], atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_ramps_and_features_are_the_function_that_was_fitted(seed):
    rng = np.random.default_rng(seed)
    x, doses = rng.normal(size=(3, 1500)), rng.integers(4, size=1500)
    x[1], x[2] = np.exp(x[1]), rng.integers(3, size=1500)
    outcomes = np.sin(2 * x[0]) * doses + 3 * (x[0] < 0) * (x[1] > 1) + x[0] * (x[2] == 1)
    encoder = encoded(x, doses, (0, 5, 10, 40), {"x2": ("a", "b", "c")})
    result, by_ramps = fitted(encoder, outcomes + rng.normal(size=1500))
    rows = result.design * result.likelihood.loadings[:, doses][result.owners]
    np.testing.assert_allclose(
        by_ramps, result.level + result.each("coefficients") @ rows, atol=1e-6
    )
    block, roots = block_of(result)
    theta = np.concatenate(
        [x @ y.coefficients for x, y in zip(roots, result.terms.values(), strict=True)]
    )
    by_features = BlockBasis([block]).design(encoder.pairs).matrix @ theta
    np.testing.assert_allclose(result.level + by_features, by_ramps, atol=1e-6)


SHAPES = {
    "a curve among useless columns": (lambda x, a: np.sin(2 * x[0]), 0.12),
    "a corner": (lambda x, a: 1.5 * a * (x[0] > 0.3) * (x[1] < 0), 0.12),
    "columns that matter only together": (lambda x, a: a * x[2] * x[5], 0.1),
    "a bend along a sum": (lambda x, a: 3 * special.expit(2 * x[:4].sum(axis=0)), 0.15),
}


@pytest.mark.parametrize("name", SHAPES)
def test_it_finds_a_known_function(name):
    rng, (function, most) = np.random.default_rng(1), SHAPES[name]
    x, actions = rng.normal(size=(10, 4000)), rng.integers(2, size=4000)
    truth = function(x, actions)
    result, means = fitted(encoded(x, actions), truth + rng.normal(size=4000))
    assert np.std(means - truth) < most
    assert not any(f"x{j}" in term for term in real_terms(result) for j in (6, 7, 8, 9))


def test_neighbouring_doses_share_their_effects():
    rng = np.random.default_rng(0)
    x, doses = rng.normal(size=(2, 2000)), rng.integers(20, size=2000)
    truth, errors = doses / 20 * (1 + x[0]), []
    outcomes = truth + rng.normal(size=2000)
    for labels in (range(20), [f"drug {k}" for k in range(20)]):
        errors.append(np.std(fitted(encoded(x, doses, labels), outcomes)[1] - truth))
    assert errors[0] < 0.6 * errors[1]


def test_an_event_that_is_nearly_certain_does_not_run_away():
    rng = np.random.default_rng(0)
    x, doses = rng.normal(size=(4, 3000)), rng.integers(3, size=3000)
    truth = np.where(x[:3].sum(axis=0) > 0, 0.995, 0.005)
    events = 1.0 * (rng.random(3000) < truth)
    logits = fitted(encoded(x, doses, (0, 1, 2)), events, binary=True)[1]
    assert np.abs(special.expit(logits) - truth).mean() < 0.03


def test_a_patients_repeated_visits_are_less_evidence():
    rng, patients = np.random.default_rng(0), np.arange(4000) // 40
    x, outcomes = rng.normal(size=(8, 100))[:, patients], rng.normal(size=100)[patients]
    actions, outcomes = rng.integers(2, size=4000), outcomes + rng.normal(size=4000)
    clustered, apart = (encoded(x, actions, clusters=ours) for ours in (patients, None))
    assert (
        len(real_terms(fitted(clustered, outcomes)[0]))
        < len(real_terms(fitted(apart, outcomes)[0])) / 3
    )


def test_the_covariance_covers_a_smooth_truth():
    covered = []
    for rng in np.random.default_rng(0).spawn(20):
        x, actions = rng.normal(size=(3, 1500)), rng.integers(2, size=1500)
        truth, encoder = np.sin(x[0]) + actions * (0.5 + 0.4 * x[0]), encoded(x, actions)
        outcomes = truth + rng.normal(size=1500)
        result = fitted(encoder, outcomes)[0]
        working = result.fit(outcomes, np.ones(1500))[1]
        errors = np.linalg.norm(result.errors_at(encoder.pairs, working), axis=0)
        covered.append(np.mean(np.abs(working.means - truth) < 1.96 * errors))
    assert 0.9 < np.mean(covered) < 0.995
