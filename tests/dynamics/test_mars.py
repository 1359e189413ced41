"""The regressions behind the simulator, against statsmodels and brute force."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from offline_ggq.data.schema import States
from offline_ggq.features.glm import fit_glm
from offline_ggq.features.mars.search import Effort, Inputs, search, stepwise
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Ramp, Ramps, products_at


def pairs_of(values):
    return ex.Pairs(States(values, np.ones((len(values), 1), bool)), np.zeros(len(values), int))


def searched(values, outcomes):
    inputs = Inputs.of([*map(ex.state, range(values.shape[1]))], pairs_of(values))
    found = search(inputs, outcomes, np.ones(len(values)), Effort())
    return Ramps.of(inputs.expressions, found.products, found.fit.coefficients)


def test_a_weighted_logistic_fit_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.standard_normal((5000, 3)))
    events = (rng.random(5000) < 1 / (1 + np.exp(-design @ [-2, 1, -0.5, 0]))) * 1.0
    weights = rng.exponential(size=5000)
    peer = sm.GLM(events, design, sm.families.Binomial(), freq_weights=weights).fit()
    own = fit_glm(design.T, events, weights, binary=True)
    assert own.coefficients == pytest.approx(peer.params, abs=0.003)


@given(st.integers(0, 1000), st.sampled_from([1, 4, 600]))
def test_products_are_those_of_clipped_lines(seed, draws):
    rng = np.random.default_rng(seed)
    inputs, weights = rng.standard_normal((2, 3 * draws)), rng.random((3, draws))
    ramps = [Ramp(j, *rng.standard_normal(2)) for j in (0, 1, 1)]
    by_hand = np.prod([((inputs[j] - a) / (b - a)).clip(0, 1) for j, a, b in ramps], axis=0)
    means = (by_hand.reshape(3, draws) * weights).mean(axis=1)
    assert products_at([tuple(ramps)], inputs, weights)[0] == pytest.approx(means)


@given(st.integers(0, 1000))
def test_no_single_term_would_improve_a_stepwise_choice(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((40, 6)) + rng.standard_normal((40, 1))
    outcomes = design @ rng.choice([0, 0.3, 1], 6) + rng.standard_normal(40)
    gram, scores = design.T @ design, design.T @ outcomes
    chosen = {*np.flatnonzero(stepwise(gram, scores, np.full(6, 4.0), np.zeros(6, bool), 6))}

    def explained(terms):
        terms = np.array(sorted(terms), int)
        return scores[terms] @ np.linalg.solve(gram[np.ix_(terms, terms)], scores[terms])

    for (term,) in combinations(range(6), 1):
        change = explained(chosen ^ {term}) - explained(chosen)
        assert change < -3.19 if term in chosen else change < 4.01


def test_the_search_finds_a_bend_that_one_group_has_and_nothing_in_noise():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.standard_normal((4000, 4)), rng.integers(2, size=4000)])
    truth, noise = values[:, 1] + 2 * values[:, 0].clip(min=0) * values[:, 4], rng.normal(size=4000)
    assert np.std(searched(values, truth + noise)(pairs_of(values)) - truth) < 0.1
    assert searched(values, noise).products == [[]]
