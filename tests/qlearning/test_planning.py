"""The default fit's use of a learned simulator."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import diabetes_env
import offline_ggq as ggq
from offline_ggq.qlearning import automatic
from offline_ggq.studies.cohorts import transitions_of
from validation.testbed.catalogue import PROBLEMS
from validation.testbed.problem import Sepsis, probabilities_in


def test_it_cuts_the_regret_on_drug_choice_and_says_so(tmp_path):
    env = gym.make("DiabetesChoice-v0")
    data = ggq.collect(env, diabetes_env.usual_care, patients=500, seed=1)
    aided, unaided = (ggq.GGQ(0.9, simulator=x).fit(data) for x in ("auto", False))
    regret = diabetes_env.exact_regret(env, aided, 0.9)
    assert regret < 0.28
    assert diabetes_env.exact_regret(env, unaided, 0.9) > 1.5 * regret
    assert "simulator" in aided.summary()
    assert "simulator" not in unaided.summary()


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
def test_an_ending_that_is_a_boundary_is_learned_as_one(tmp_path, monkeypatch):
    problem = Sepsis(1000)
    data = problem.cohort(1)
    fit = ggq.GGQ(problem.gamma).fit(data)
    assert fit.summary().startswith("GGQ around a plan in a learned simulator")
    monkeypatch.setattr(automatic, "is_intricate", lambda learning: False)
    plain = ggq.GGQ(problem.gamma).fit(data)
    values = [problem.value(probabilities_in(problem, x, data)) for x in (fit, plain)]
    assert values[0] > values[1] + 0.03
    fit.save(tmp_path / "model.json")
    states = problem.states[::7]
    assert ggq.load(tmp_path / "model.json").recommend(states).equals(fit.recommend(states))


def test_many_patients_do_not_tip_the_tiny_contrasts_of_safe_states():
    # If the correction may shift an action, this rule treats a recovered patient for ever.
    problem = Sepsis(10_000)
    data = problem.cohort(5)
    fit = ggq.GGQ(problem.gamma).fit(data)
    best = problem.start() @ problem.optimal_q().max(axis=1)
    assert problem.value(probabilities_in(problem, fit, data)) > best - 0.06


def test_the_real_visits_correct_a_wrong_plan(monkeypatch):
    problem, plan = PROBLEMS["step"], automatic.plan_in

    def always_treating(*arguments):
        outcome = plan(*arguments)
        outcome.q.weights[:] = 0
        outcome.q.weights[1, 0] = 2
        return outcome

    monkeypatch.setattr(automatic, "plan_in", always_treating)
    data = problem.cohort(0)
    fit = ggq.GGQ(problem.gamma).fit(data)
    assert fit.params["simulated Q"] == pytest.approx(1, abs=1e-3)
    best = problem.start() @ problem.optimal_q().max(axis=1)
    assert best - problem.value(probabilities_in(problem, fit, data)) < 0.05


def chain(seed, patients, noise):
    """Walking right costs 0.1 and mostly works. The last cell pays 1 at each step."""
    rng, frames, place = np.random.default_rng(seed), [], np.arange(patients) % 4
    for visit in range(10):
        walks = rng.integers(2, size=patients)
        rows = {"patient": range(patients), "visit": visit, "place": place, "walk": walks}
        rewards = (place == 3) - 0.1 * walks + noise * rng.normal(size=patients)
        frames.append(pd.DataFrame(rows | {"reward": rewards}))
        place = np.minimum(place + walks * (rng.random(patients) < 0.8), 3)
    return transitions_of(pd.concat(frames), action="walk", state=["place"])


def test_a_plan_in_a_small_chain_is_exact():
    values = [10.0]
    for _ in range(3):
        values.insert(0, (-0.1 + 0.9 * 0.8 * values[0]) / (1 - 0.9 * 0.2))
    q = ggq.GGQ(0.9).fit(chain(0, 600, 0)).q_values({"place": range(4)})
    assert q.max(axis=1).tolist() == pytest.approx(values, abs=0.12)


def test_the_plans_errors_are_of_the_size_of_its_spread_over_cohorts():
    fits = (ggq.GGQ(0.9).fit(chain(seed, 100, 0.5)) for seed in range(25))
    outcome = pd.concat(fit.contrast({"place": range(3)}, 1, 0) for fit in fits).groupby(level=0)
    assert 1 < np.mean(outcome["se"].mean() / outcome["estimate"].std()) < 2.2


def test_a_condition_that_only_noisy_tests_show_is_followed():
    env = gym.make("ChronicCare-v0", problem=38)
    assert env.unwrapped.traits["mixture"]
    gamma, usual_care = env.unwrapped.gamma, env.unwrapped.usual_care
    fit = ggq.GGQ(gamma).fit(ggq.collect(env, usual_care, patients=250, seed=0))
    solution = diabetes_env.solve(env, gamma)
    usual = solution.value(usual_care)
    assert solution.value(fit) - usual > 0.8 * (solution.optimal_value - usual)


def test_a_limit_that_keeps_it_from_being_tried_is_noted(cohort, monkeypatch):
    monkeypatch.setattr("offline_ggq.base.settings.MOST_CHANGING", 4)
    fit = ggq.GGQ(0.6).fit(cohort.subset(range(200)))
    assert "No simulator was used, since over 4 columns change." in fit.notes


def test_nothing_is_noted_where_no_cap_binds(cohort):
    assert ggq.GGQ(0.6).fit(cohort.subset(range(200))).notes == ()


@pytest.mark.parametrize(
    ("name", "value", "opening"),
    [
        (
            "qlearning.linear_ggq.thinned",
            lambda clusters, _: np.flatnonzero(clusters % 2),
            "In the smooth terms, the terms were chosen from a sample",
        ),
        ("qlearning.planning.MOST_ADDED", 0, "The plan has products of the strongest columns"),
        ("qlearning.planning._MOST_POLICIES", 1, "The plan's policy iteration was stopped"),
        ("base.settings.MOST_MODELLED", 1500, "In the simulator: A sample of"),
        ("dynamics.responses.MOST_REGIONS", 0, "In the simulator: For "),
    ],
)
def test_a_cap_that_binds_is_all_that_is_noted(cohort, monkeypatch, name, value, opening):
    monkeypatch.setattr(f"offline_ggq.{name}", value)
    notes = ggq.GGQ(0.6).fit(cohort.subset(range(200))).notes
    assert notes
    assert all(x.startswith(opening) for x in notes)
    assert len({*notes}) == len(notes)


def test_a_search_that_runs_out_of_rounds_in_the_simulator_is_noted(cohort, monkeypatch):
    monkeypatch.setattr("offline_ggq.regression.search.Search.extend", lambda search: True)
    assert "In the simulator" in " ".join(ggq.GGQ(0.6).fit(cohort.subset(range(200))).notes)


def test_the_option_is_checked_and_never_dropped_in_silence(cohort):
    with pytest.raises(ggq.InputError, match="simulator must be"):
        ggq.GGQ(0.6, simulator="yes").fit(cohort)
    with pytest.warns(ggq.FitWarning, match="simulator=True was not used"):
        ggq.GGQ(0.6, features="a1c * action", simulator=True).fit(cohort)
