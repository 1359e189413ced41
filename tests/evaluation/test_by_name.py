"""What users hand over is matched by its labels, and given chances are checked."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from sklearn.tree import DecisionTreeClassifier

import diabetes_env
import offline_ggq as ggq

TABLE = clinic(patients=150)


def gain(policy):
    return ggq.off_policy_value(read(TABLE), policy, 0.5, features="x * drug + z").gain.estimate


def by_sign(states):
    return pd.Series(np.where(states["x"] > 0, "high", "low"), states.index)


def test_a_series_is_aligned_on_its_index():
    assert gain(lambda states: by_sign(states).sort_values()) == gain(by_sign)
    shuffled = read(TABLE, reward=lambda now, following: now["y"].sort_values())
    np.testing.assert_array_equal(shuffled.rewards, read(TABLE).rewards)
    with pytest.raises(ggq.InputError, match="must have the index"):
        gain(lambda states: by_sign(states).set_axis(states.index + 1))


def test_a_scikit_learn_policy_gets_its_own_columns_and_may_answer_in_text():
    tree = DecisionTreeClassifier(max_depth=1).fit(TABLE[["z", "x"]], by_sign(TABLE))
    assert gain(tree) == pytest.approx(gain(by_sign))


def test_so_it_does_in_an_environment(env):
    examples = pd.DataFrame({"a1c": [7.0, 8.0], "nat": [1, 1]})
    tree = DecisionTreeClassifier().fit(examples, ["continue", "augment"])

    def threshold(observation):
        return int(observation[2] > 7.5)

    exact = [diabetes_env.exact_value(env, x, 0.6) for x in (tree, threshold)]
    simulated = [ggq.rollout_value(env, x, 0.6, episodes=200, seed=0) for x in (tree, threshold)]
    assert exact[0] == pytest.approx(exact[1])
    assert simulated[0].estimate == pytest.approx(simulated[1].estimate)


def test_predict_reads_labelled_observations(auto_fit, free_states):
    expected = auto_fit.predict(free_states.to_numpy())[0]
    backwards = free_states.iloc[:, ::-1]
    np.testing.assert_array_equal(auto_fit.predict(backwards)[0], expected)
    assert auto_fit.predict(backwards.iloc[2])[0] == expected[2]


@pytest.fixture(scope="module")
def trial():
    rng, rows = np.random.default_rng(0), np.arange(4000)
    table = pd.DataFrame({"id": rows // 20, "t": rows % 20, "x": rng.normal(size=len(rows))})
    table["p"] = rng.choice([0.2, 0.7], len(rows))
    return table.assign(drug=(rng.random(len(rows)) < table["p"]).astype(int), y=table["p"])


def test_the_chance_of_treatment_is_accepted_or_recognised(trial):
    of_logged = np.where(trial["drug"], trial["p"], 1 - trial["p"])[trial["t"] < 19]
    told = read(trial, state="x", probability="p", probability_of=1)
    with pytest.warns(ggq.DataWarning, match="as the chance of 1"):
        guessed = read(trial, state="x", probability="p")
    np.testing.assert_allclose(told.probabilities, of_logged)
    np.testing.assert_allclose(guessed.probabilities, of_logged)


def test_chances_that_the_log_contradicts_are_not_used(trial):
    with pytest.warns(ggq.DataWarning, match="contradict"):
        assert read(trial.assign(p=0.95), state="x", probability="p").probabilities is None
    with pytest.warns(ggq.DataWarning, match="contradict"):
        assert read(TABLE.assign(p=0.1), probability="p").probabilities is None
    true = TABLE["drug"].map({"high": 0.3, "low": 0.3, "none": 0.4})
    assert read(TABLE.assign(p=true), probability="p").probabilities is not None
