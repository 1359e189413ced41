"""The default fit's use of a learned simulator."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import diabetes_env
import offline_ggq as ggq
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Ramp, Ramps
from offline_ggq.qlearning import proposal
from offline_ggq.studies.problem import chances_in, transitions_of
from offline_ggq.studies.sepsis import Sepsis
from validation.testbed.catalogue import PROBLEMS


def test_it_halves_the_regret_on_drug_choice_and_says_so(tmp_path):
    env = gym.make("DiabetesChoice-v0")
    data = ggq.collect(env, diabetes_env.usual_care, patients=500, seed=1)
    aided, unaided = (ggq.GGQ(0.9, simulator=x).fit(data) for x in ("auto", False))
    assert diabetes_env.exact_regret(env, aided, 0.9) < 0.28
    assert diabetes_env.exact_regret(env, unaided, 0.9) > 0.4
    assert "simulator" in aided.summary()
    assert "simulator" not in unaided.summary()


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_an_ending_that_is_a_boundary_is_learned_as_one(tmp_path):
    problem = Sepsis(1000)
    data = problem.cohort(1)
    fit = ggq.GGQ(problem.gamma).fit(data)
    assert fit.kind == "simulated"
    assert problem.value(chances_in(problem, fit, data)) > 0.6
    fit.save(tmp_path / "model.json")
    states = problem.states[::7]
    assert ggq.load(tmp_path / "model.json").recommend(states).equals(fit.recommend(states))
    with pytest.raises(ggq.InputError, match="no parameters"):
        fit.wald_test("oxygen")


def test_a_simulator_that_predicts_worse_is_not_used(monkeypatch):
    problem, learning = PROBLEMS["delayed"], proposal.Learning

    def without_the_action(steps, given, **options):
        return learning(steps, proposal.Given(state={"burden": "burden"}), **options)

    monkeypatch.setattr(proposal, "Learning", without_the_action)
    data = problem.cohort(0)
    assert (
        ggq.GGQ(problem.gamma)
        .fit(data)
        .params.equals(ggq.GGQ(problem.gamma, simulator=False).fit(data).params)
    )
    assert "simulated Q" in ggq.GGQ(problem.gamma, simulator=True).fit(data).params


def test_the_real_visits_correct_a_wrong_proposal(monkeypatch):
    problem = PROBLEMS["step"]
    always_treat = Ramps([ex.ACTION], [[Ramp(0, 0.0, 1.0)]], [2.0])
    monkeypatch.setattr(proposal, "distilled", lambda *_: always_treat)
    data = problem.cohort(0)
    fit = ggq.GGQ(problem.gamma, simulator=True).fit(data)
    assert fit.params["simulated Q"] == pytest.approx(1, abs=1e-3)
    best = problem.start() @ problem.optimal_q().max(axis=1)
    assert best - problem.value(chances_in(problem, fit, data)) < 0.05


def test_a_plan_in_a_small_chain_is_exact():
    """Walking right costs 0.1 and mostly works. The last cell pays 1 at each step."""
    rng, frames, place = np.random.default_rng(0), [], np.arange(600) % 4
    for visit in range(10):
        walks = rng.integers(2, size=600)
        rows = {"patient": range(600), "visit": visit, "place": place, "walk": walks}
        frames.append(pd.DataFrame(rows | {"reward": (place == 3) - 0.1 * walks}))
        place = np.minimum(place + walks * (rng.random(600) < 0.8), 3)
    data = transitions_of(pd.concat(frames), action="walk", state=["place"])
    values = [10.0]
    for _ in range(3):
        values.insert(0, (-0.1 + 0.9 * 0.8 * values[0]) / (1 - 0.9 * 0.2))
    q = ggq.GGQ(0.9, simulator=True).fit(data).q_values({"place": range(4)})
    assert q.max(axis=1).tolist() == pytest.approx(values, abs=0.12)


def test_a_limit_that_keeps_it_from_being_tried_is_noted(cohort, monkeypatch):
    monkeypatch.setattr(proposal, "_MOST_COLUMNS", 4)
    fit = ggq.GGQ(0.6).fit(cohort.subset(range(200)))
    assert "No simulator was tried, since there are over 4 state columns or actions." in fit.notes


def test_the_option_is_checked_and_never_dropped_in_silence(cohort):
    with pytest.raises(ggq.InputError, match="simulator must be"):
        ggq.GGQ(0.6, simulator="yes").fit(cohort)
    with pytest.warns(ggq.FitWarning, match="simulator=True was not used"):
        ggq.GGQ(0.6, features="a1c * action", simulator=True).fit(cohort)
