import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import diabetes_env
import offline_ggq as ggq
from validation.titration import Titration


def test_the_diabetes_rule_is_nearly_optimal(env, auto_fit):
    assert diabetes_env.exact_regret(env, auto_fit, 0.6) < 0.05


def test_a_curved_rule_with_three_actions_is_found():
    model = Titration()
    fit = ggq.GGQ(0.6).fit(model.cohort(600, seed=2000))
    policies = fit.predict(model.states)[0], model.q(0.6).argmax(axis=1)
    learned, best = (model.value(0.6, np.eye(3)[actions]) for actions in policies)
    assert best - learned < 0.1 * (best - model.value(0.6, model.practice()))


def test_useless_columns_are_left_out_and_a_skewed_one_is_used():
    table, names = clinic(patients=300), [f"junk{j}" for j in range(8)]
    table[names] = np.random.default_rng(0).standard_cauchy((len(table), 8))
    fit = ggq.GGQ(0.5).fit(read(table.assign(x=np.exp(table.x)), state=["x", "z", *names]))
    chosen = " ".join(fit.summary().split()).split("automatic.")[1].split("Solver")[0]
    assert "junk" not in chosen
    advice = fit.recommend(table.assign(x=np.exp(table.x)))
    assert (advice.action == np.where(table.x > 2 / 3, "high", "low")).mean() > 0.9


# Shrinking a failure would take minutes.
@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 999), st.floats(-4, 4), st.floats(-50, 50), st.permutations(["a", "b", "c"]))
def test_order_ids_units_and_labels_do_not_change_the_fit(seed, power, shift, labels):
    table, scale = clinic(seed, patients=60), 10**power
    renamed = dict(zip(["high", "low", "none"], labels, strict=True))
    other = table.sample(frac=1, random_state=seed).assign(
        id=lambda t: "p" + (999 - t.id).astype(str),
        x=lambda t: (t.x + shift) * scale,
        y=lambda t: t.y * 3,
        site=lambda t: t.site.str[::-1],
        drug=lambda t: t.drug.map(renamed),
    )
    other = other.rename(columns={"z": "w"})
    first = ggq.GGQ(0.5).fit(read(table)).recommend(table)
    second = ggq.GGQ(0.5).fit(read(other, state=["site", "w", "x"])).recommend(other).sort_index()
    assert first.action.map(renamed).tolist() == second.action.tolist()
    assert first.verdict.tolist() == second.verdict.tolist()
    np.testing.assert_allclose(3 * first[["margin", "upper"]], second[["margin", "upper"]], 1e-4)


def test_the_comparison_prefers_the_true_features():
    candidates = {"true": "z + site + x * drug", "flat": "drug", "no interaction": "z + x + drug"}
    table = ggq.compare_features(read(clinic(patients=200)), 0.5, candidates)
    assert table.index.tolist() == ["true", "no interaction", "flat"]
    assert (table.excess > 3 * table.se).tolist() == [False, True, True]


def test_heartsteps_gives_the_published_average_effect(trial_table):
    path, state = trial_table("heartsteps.csv"), ["jbsteps30pre.log", "study.day.nogap"]
    roles = {"id": "user", "time": "decision.index.nogap", "reward": "jbsteps30.log"}
    fit = ggq.GGQ(0).fit(
        ggq.read_visits(path, action="send", state=state, available="avail", **roles)
    )
    effect = fit.average_contrast(pd.read_csv(path), True, False)
    assert effect.estimate == pytest.approx(0.131, abs=0.03)
    assert effect.se == pytest.approx(0.067, abs=0.015)
