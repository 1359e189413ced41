import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from scipy import optimize

import offline_ggq as ggq
from offline_ggq.data.transitions import usable
from offline_ggq.evaluation.sensitivity import Confounded
from offline_ggq.inference.score import Fold, Scorer
from offline_ggq.inference.starts import Starts
from offline_ggq.qlearning.linear_ggq import build_features
from validation.inference_checks import confounded_bounds, confounded_table

ROLES = {"id": "id", "time": "t", "action": "drug", "reward": "y", "state": "x"}


def chain(patients=200, visits=6):
    rng, frames = np.random.default_rng(0), []
    x = rng.integers(3, size=patients)
    for t in range(visits):
        drug = (rng.random(patients) < 0.3 + 0.2 * x) * 1
        y = x + drug * rng.integers(3, size=patients) + rng.integers(2, size=patients)
        frames.append(pd.DataFrame({"id": range(patients), "t": t, "x": x, "drug": drug, "y": y}))
        x = (x + drug * rng.integers(2, size=patients) - (rng.random(patients) < 0.3)).clip(0, 2)
    return pd.concat(frames)


def least_mean(outcomes, propensity, strength):
    """The linear programme over weights with mean 1."""
    limits = propensity + (1 - propensity) / strength, propensity + (1 - propensity) * strength
    shares = np.full((1, len(outcomes)), 1 / len(outcomes))
    return optimize.linprog(outcomes / len(outcomes), A_eq=shares, b_eq=[1], bounds=limits).fun


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gamma", [0, 0.6])
def test_bounds_are_the_linear_programme_and_robust_dynamic_programming(gamma, sign):
    data = usable(ggq.read_visits(chain(), **ROLES), gamma).replace(visits_all=True)
    x, treated, values = data.states[:, 0].astype(int), data.actions == 1, np.zeros(3)
    for _ in range(25 if gamma else 1):
        outcomes = data.rewards
        outcomes[data.continuing] += gamma * values[data.following.values[:, 0].astype(int)]
        values = sign * np.array(
            [least_mean(sign * outcomes[treated & (x == k)], 0.3 + 0.2 * k, 2) for k in range(3)]
        )

    features, everyone = build_features("tabular", data, gamma, 0), np.ones(data.enrolled, bool)
    always = np.tile([0.0, 1.0], (len(data.visited), 1))
    propensities = np.where(treated, 0.3 + 0.2 * x, 0.7 - 0.2 * x)
    fold = Fold(Starts(data, gamma, "all", 0), features, everyone, propensities, None)
    scorer = Scorer(fold, always)
    confounded = Confounded(scorer)
    bounded, _ = scorer.q_system.fitted(confounded.extreme(2, sign))
    assert confounded.settled
    np.testing.assert_allclose(bounded[data.places], values[x], atol=5e-3)


def test_strength_1_is_the_ordinary_interval_and_the_tipping_point_is_a_root():
    data = read(clinic(patients=200))
    gain, result = ggq.off_policy_value(data, "low", 0.5).gain, ggq.sensitivity(data, "low", 0.5)
    assert result.table.loc[1].tolist() == [gain.lower, gain.estimate, gain.estimate, gain.upper]
    there = ggq.sensitivity(data, "low", 0.5, strengths=[result.tipping_point])
    assert there.table["lower"].iloc[0] == pytest.approx(0, abs=0.03)
    assert f"{result.tipping_point:.2f}" in repr(result)
    assert ggq.plot_sensitivity(result).axes
    assert ggq.sensitivity(data, "high", 0.5, strengths=[2]).tipping_point == 1
    with pytest.raises(ggq.InputError, match="at least 1"):
        ggq.sensitivity(data, "low", 0.5, strengths=[0.5])


def test_bounds_hold_the_truth_where_the_ordinary_interval_does_not():
    # The study "confounding" repeats this.
    found = confounded_bounds(5000)
    assert (found["bounds hold"], found["ordinary interval holds"]) == (1, 0)
    assert 1.6 < found["tipping point"] < 2


def test_a_measured_column_has_the_strength_that_it_was_given():
    table = confounded_table(0, 1.5, patients=1000).assign(noise=lambda t: np.sin(t.index**2))
    result = ggq.sensitivity(
        ggq.read_visits(table, **ROLES | {"state": ["noise", "x"]}), 1, 0, strengths=[1]
    )
    assert result.measured["x"] == pytest.approx(np.exp(0.5 * 1.96), rel=0.2)
    assert result.measured["noise"] < 1.2


def test_dropout_must_outweigh_the_gain():
    """The drug pays 1, and a fifth of those who take it leave. Practice gives it half the time."""
    rng, rows = np.random.default_rng(0), np.arange(60_000)
    table = pd.DataFrame(
        {"id": rows // 20, "t": rows % 20, "x": 0, "drug": rng.integers(2, size=len(rows))}
    )
    leaves = (rng.random(len(rows)) < 0.2) * table.drug
    table = table.assign(y=table.drug)[leaves.groupby(table.id).cumsum() - leaves == 0]
    result = ggq.sensitivity(ggq.read_visits(table, **ROLES), 1, 0.5, strengths=[1])
    # The gain is 1. Discounted leavers are 0.5 × 0.2 / (1 - 0.5), and half that under practice.
    np.testing.assert_allclose(result.dropout, [10, 5], rtol=0.12)


def test_a_policy_that_is_clearly_worse_is_called_so():
    table = clinic(patients=300).eval("y = y - 2 * (drug == 'high')")
    text = repr(ggq.sensitivity(read(table), "high", 0, strengths=[1, 1.5, 30], features="drug"))
    assert "clearly worse than practice" in text
    assert "by up to 1.5." in text
    assert "not clear" not in text
