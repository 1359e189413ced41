import sys
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ablate
import diabetes_env
import offline_ggq as ggq
import study
from panel import main
from validation.learners import LEARNERS
from validation.panel import problems, store, tables
from validation.panel.curves import curve_coverage
from validation.panel.scoring import cohort, score
from validation.testbed.scoring import at_single_states

STORED = Path(__file__).parents[2] / "scripts" / "scores" / "default-0.7.0.csv"
NEVER_TREAT = """
from pathlib import Path

def learn(data, gamma):
    with Path(__file__).with_name("calls").open("a") as calls:
        calls.write("x")
    return lambda observation: 0
"""


class Oracle:
    """It knows the optimal Q of a problem whose one column is the marker, less a `bias`."""

    def __init__(self, env, bias):
        self.solution, self.bias = diabetes_env.solve(env, env.unwrapped.gamma), bias
        self.probabilities = self.solution.policy.probabilities

    def q(self, frame):
        return self.solution.q_values(frame[["marker"]].to_numpy())

    def q_intervals(self, frame, versus=None):
        q = self.q(frame) - (0 if versus is None else self.q(frame)[:, :1]) + self.bias
        table = pd.DataFrame(q).melt(var_name="action", ignore_index=False)
        return table.assign(
            lower=table["value"] - 0.01, upper=table["value"] + 0.01, supported=True
        )

    def recommend(self, frame):
        q = self.q(frame) * (-1 if self.bias else 1)
        return pd.DataFrame({"action": q.argmax(axis=1), "verdict": "clear"})

    def average_contrast(self, frame, action, versus):
        mean = np.mean(self.q(frame)[:, action] - self.q(frame)[:, versus]) + self.bias
        return pd.Series({"lower": mean - 1e-6, "upper": mean + 1e-6})


def run(*arguments):
    return CliRunner().invoke(main, [*map(str, arguments), "--jobs", "1"])


@pytest.mark.parametrize(("bias", "right"), [(0, 1), (0.02, 0)])
def test_the_truth_scores_perfectly_and_a_confident_error_does_not(bias, right):
    row = score(lambda *_: Oracle(gym.make("ChronicCare-v0", problem=5), bias), 5)
    names = ["share", "width", "clear", "coverage", "average coverage", "clear and wrong"]
    assert [row[x] for x in names] == pytest.approx([1, 0.02, 1, right, right, 1 - right])


def test_a_clear_verdict_between_tied_actions_is_wrong():
    oracle, states = (
        Oracle(gym.make("ChronicCare-v0", problem=5), 0),
        pd.DataFrame({"marker": [12]}),
    )
    assert at_single_states(oracle, states, np.zeros((1, 4)), [0, 1, 2, 3])["clear and wrong"] == 1


def test_usual_care_has_no_share_and_a_learner_that_raises_has_none_either():
    care = gym.make("ChronicCare-v0", problem=4).unwrapped.usual_care
    assert score(lambda *_: care, 4)["share"] == pytest.approx(0, abs=1e-9)
    failed = score(lambda *_: 1 / 0, 4)
    assert (failed["share"], failed["error"]) == (0, "ZeroDivisionError: division by zero")


def test_a_real_learner_is_scored_on_labelled_columns():
    row = score(LEARNERS["linear"], 3)
    assert "error" not in row
    assert 0 < row["share"] < 1
    assert 0 < row["coverage"] <= 1


def test_a_panel_resumes_until_the_code_changes_and_ties_with_its_stored_self(tmp_path):
    file, stored = tmp_path / "mine.py", tmp_path / "mine.csv"
    file.write_text(NEVER_TREAT)
    options = [f"{file}:learn", "--skip", 4, "--folder", tmp_path / "runs"]
    assert run(*options, "--count", 1).exit_code == 0
    assert run(*options, "--count", 2, "--save", stored).exit_code == 0
    output = run(*options, stored, "--count", 2, "--by-trait").output
    assert (tmp_path / "calls").read_text() == "xx"
    assert "0.000 ± 0.000" in output.split("in pairs")[1].splitlines()[2]
    assert "practice: guideline" in output
    file.write_text(NEVER_TREAT + "# changed")
    run(*options, "--count", 1)
    assert (tmp_path / "calls").read_text() == "xxx"


def test_pairing_removes_what_the_problems_share():
    first = store.scores_of(str(STORED), [*range(4)], Path(), 1)
    second = first.assign(share=first["share"] - [0.1, 0.1, 0.3, 0.3], width=first["width"] / 2)
    # On a machine twice as fast, the same seconds are twice the work.
    second["reference seconds"] /= 2
    found = tables.differences(first, second)
    assert found["mean share"] == "+0.200 ± 0.058"
    assert found["median ratio of widths"] == "2.000 ± 0.000"
    assert found["median ratio of times"] == "0.500 ± 0.000"
    assert tables.by_trait(first, second).loc["mixture: True", "mean share"].startswith("+0.300")
    for column in ("visits", "mean reward", "possible gain"):
        with pytest.raises(ggq.InputError, match="problem 0 has another cohort"):
            tables.differences(first, second.assign(**{column: 1}))


def test_the_stored_scores_are_of_todays_problems_and_cohorts():
    stored = pd.read_csv(STORED, index_col="problem")
    assert [*stored.index] == [*range(200), *range(10_000, 10_200)]
    assert stored["visits"].between(2000, 15_000).all()
    for problem in (1, 5):
        env = gym.make("ChronicCare-v0", problem=problem)
        solution = diabetes_env.solve(env, env.unwrapped.gamma)
        gain = solution.optimal_value - solution.value(env.unwrapped.usual_care)
        assert gain == pytest.approx(stored.loc[problem, "possible gain"], rel=1e-3)
        paid = cohort(env, problem).rewards.mean()
        assert paid == pytest.approx(stored.loc[problem, "mean reward"], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nobody"], "is no learner"),
        ([f"{__file__}:nothing"], "has no function"),
        (["default", "missing.csv"], "cannot read"),
        ([STORED, "--count", 201], "lacks 1 of the problems"),
        (["default", "--skip", 999], "below 1,000 are for tuning"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(arguments, message):
    result = run(*arguments)
    assert result.exit_code != 0
    assert message in result.output


@pytest.mark.parametrize(
    ("command", "shown"), [("accuracy", "finer grid"), ("difficulty", "constant")]
)
def test_the_studies_of_the_problems_run(command, shown, monkeypatch):
    monkeypatch.setattr(problems, "accuracy", partial(problems.accuracy, episodes=500))
    result = CliRunner().invoke(study.main, f"{command} --seed 4 --scale 0 --spread --jobs 1")
    assert result.exit_code == 0
    assert shown in result.output
    assert "NaN" not in result.output


def test_curves_on_a_problem_with_censoring_and_a_changing_risk_hold_the_truth():
    scores = curve_coverage(1, "doubly robust", changing=True, censored=True)
    assert min(scores["of risks"], scores["of means"], scores["of practice"]) > 0.8
    assert not scores["a caution on assumptions"]


@pytest.mark.parametrize("name", ablate.ABLATIONS)
def test_each_ablation_replaces_names_that_exist_and_puts_them_back(name):
    replaced = ablate.ABLATIONS[name].replaced
    before = [resolve_name(f"offline_ggq.{target}") for target in replaced]
    with ablate.patched(replaced):
        assert [resolve_name(f"offline_ggq.{x}") for x in replaced] == [*replaced.values()]
    assert [resolve_name(f"offline_ggq.{target}") for target in replaced] == before


def test_a_setting_is_switched_off_wherever_it_was_imported():
    with ablate.patched({"base.settings.CALIBRATION": -1}):
        modules = [x for name, x in sys.modules.items() if name.startswith("offline_ggq.")]
        values = [vars(x)["CALIBRATION"] for x in modules if "CALIBRATION" in vars(x)]
    assert len(values) > 1
    assert set(values) == {-1}
