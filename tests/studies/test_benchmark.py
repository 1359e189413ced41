import ast
import math
import subprocess
import sys
import warnings
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import diabetes_env
import offline_ggq as ggq
from offline_ggq.cli import main
from offline_ggq.studies import methods, scenarios
from offline_ggq.studies.baselines import estimators
from offline_ggq.studies.baselines.catalogue import BASELINES

SMALL = {"sizes": [50], "seeds": 1, "jobs": 1}


class Corridor(gym.Env):
    """Each step pays its action times the wage. The episode is truncated after four."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(3)

    def __init__(self, wage=1.0):
        self.wage = wage

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place += 1
        return self.place, self.wage * action, False, self.place == 4, {}


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observations):
        return np.full(len(observations), self.action)


class Charged(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - (action != 0), *rest


def test_scores_follow_from_exact_values_in_every_grade_of_log():
    env, seen = gym.make("Sepsis-v0", skill=0.7), []

    def learn(data, gamma):
        seen.append((data.enrolled, gamma, set(data.probabilities.round(4))))
        return Always(4)

    runs = ggq.benchmark({"mine": learn}, methods=[], scenarios=env, logs=scenarios.GRADES, **SMALL)
    uniform = diabetes_env.exact_value(gym.make("Sepsis-v0"), None, 0.99)
    expected = (diabetes_env.exact_value(env, Always(4), 0.99) - uniform) / (0.6844 - uniform)
    scores = runs.set_index(["method", "log"])["score"]
    assert scores["mine"].tolist() == pytest.approx([100 * expected] * 4, abs=0.01)
    logging = scores["logging policy"]
    assert logging["random"] == 0 < logging["medium"] < logging["usual"] < logging["expert"] < 100
    assert [x[:2] for x in seen] == [(50, 0.99)] * 4
    assert [min(x[2]) for x in seen] == [1 / 8, 0.0375, 0.0625, 0.0125]
    assert set(runs["basis"]) == {"exact"}
    assert runs["monte_carlo_value"].isna().all()


def test_rollouts_beside_an_exact_score_agree_with_it():
    options = {"methods": [], "scenarios": "Sepsis-v0", "episodes": 500, "jobs": 1}
    runs = ggq.benchmark(Always(4), **options)
    errors = (runs["monte_carlo_value"] - runs["exact_value"]) / runs["monte_carlo_se"]
    assert (errors.abs() < 4).all()
    assert runs["value"].equals(runs["exact_value"])


def test_elsewhere_the_best_policy_that_was_run_scores_100_and_the_table_says_so(tmp_path):
    agents = {"idle": Always(0), "half": Always(1), "full": Always(2)}
    options = {"methods": [], "scenarios": {"corridor": Corridor()}, "discounts": [0.5], "jobs": 1}
    runs = ggq.benchmark(agents, tmp_path, **options).set_index("method")
    assert runs["value"][:3].tolist() == [0, 1.875, 3.75]
    assert runs["score"][:3].tolist() == pytest.approx([-100, 0, 100], abs=10)
    assert runs["score"].max() == 100
    assert (set(runs["basis"]), set(runs["log"])) == ({"rollouts"}, {"random"})
    for name in ("table.md", "scores.tex"):
        assert "best policy that was run" in (tmp_path / name).read_text()
    assert ggq.aggregate(runs.reset_index())["from_rollouts"].tolist() == [1] * 4

    options["scenarios"] = {"corridor": Corridor(wage=2.0)}
    assert ggq.benchmark(agents, tmp_path, **options)["value"][2] == 7.5


def test_where_nothing_beats_the_uniform_policy_there_are_no_scores(tmp_path):
    with pytest.warns(UserWarning, match="no scores for 'Corridor'"):
        runs = ggq.benchmark(Always(1), tmp_path, methods=[], scenarios=Corridor(), jobs=1)
    assert runs["score"].isna().all()
    assert "no scores in 'Corridor'" in (tmp_path / "table.md").read_text()


def test_a_wrapper_that_changes_the_problem_is_scored_by_rollouts():
    env = Charged(gym.make("DiabetesChoice-v0"))
    options = {"methods": [], "discounts": [0], "episodes": 200, "jobs": 1}
    runs = ggq.benchmark(Always(0), scenarios=env, logs="random", **options)
    assert set(runs["basis"]) == {"rollouts"}
    assert runs["value"][1] < diabetes_env.exact_value(env.unwrapped, None, 0) - 0.3


def test_a_number_that_was_set_on_an_environment_holds_in_its_rollouts():
    env = gym.make("CartPole-v1")
    usual = ggq.rollout_value(env, None, 1, episodes=30, seed=0).estimate
    env.unwrapped.force_mag = 1000.0
    assert ggq.rollout_value(env, None, 1, episodes=30, seed=0).estimate < 3 < usual


def test_an_expert_is_trained_where_none_is_known(monkeypatch):
    monkeypatch.setattr(scenarios, "_STEPS_TO_TRAIN", 400)
    monkeypatch.setattr(scenarios, "_ROUNDS", 1)
    options = {"methods": "behaviour cloning", "scenarios": Corridor(), "discounts": [0]} | SMALL
    with pytest.warns(UserWarning, match="'usual' is left out.*no usual care in 'Corridor'"):
        runs = ggq.benchmark(logs=scenarios.GRADES, **options)
    logging = runs[runs["method"] == "logging policy"].set_index("log")["score"]
    assert logging.to_dict() == pytest.approx({"random": 0, "medium": 50, "expert": 90}, abs=12)
    with pytest.raises(ggq.InputError, match="no usual care"):
        ggq.benchmark(logs="usual", **options)


def test_a_users_logging_policy_makes_the_log_and_a_changed_one_makes_another(tmp_path):
    options = {"methods": "behaviour cloning", "scenarios": Corridor(), "discounts": [0]} | SMALL
    for action in (1, 2):
        logs = {"usual": ggq.epsilon_greedy(Always(action), 0.2), "best": Always(2)}
        runs = ggq.benchmark(out=tmp_path, logs=logs, **options)
        assert runs["value"][:2].tolist() == [action, 2]


def test_a_built_in_methods_refusal_is_recorded_and_a_users_error_is_raised(monkeypatch):
    def refuse(*_):
        raise ggq.InputError("too few patients")

    monkeypatch.setitem(methods.METHODS, "GGQ", methods.Method(refuse))
    with pytest.warns(UserWarning, match="1 of 2 rows have an error.*too few patients"):
        runs = ggq.benchmark(methods="GGQ", scenarios="Sepsis-v0", **SMALL)
    assert ggq.aggregate(runs).loc["GGQ", ["iqm", "failed"]].tolist() == [0, 1]
    with pytest.raises(ggq.InputError, match="too few patients"):
        ggq.benchmark(refuse, methods=[], scenarios="Sepsis-v0", **SMALL)
    with pytest.raises(ggq.InputError, match="returned None"):
        ggq.benchmark(lambda data: None, methods=[], scenarios="Sepsis-v0", **SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": "FrozenLak-v1"}, "did you mean 'FrozenLake-v1'"),
        ({"scenarios": "Pendulum-v1"}, "action space must be"),
        ({"scenarios": [3]}, "a name, an id or an environment"),
        ({"scenarios": [Corridor(), Corridor(2.0)]}, "same name"),
        ({"scenarios": {"mine": "chronic"}}, "in a list"),
        ({"logs": ["export"]}, "did you mean 'expert'"),
        ({"agents": {"logging policy": Always(0)}}, "built-in"),
    ],
)
def test_bad_arguments_are_refused_before_a_folder_is_made(options, message, tmp_path):
    with pytest.raises(ggq.InputError, match=message):
        ggq.benchmark(out=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def test_the_suite_has_twenty_problems_on_which_nothing_is_tuned():
    suite = scenarios.scenarios_of("chronic")
    assert [x.make.keywords["problem"] for x in suite] == [*range(20_000, 20_020)]


def test_each_baseline_has_the_best_of_four_settings():
    search = pd.read_csv(files("offline_ggq.studies.baselines") / "search.csv")
    for name, baseline in BASELINES.items():
        rows = search[search["method"] == name]
        tried = [*map(ast.literal_eval, rows["settings"])]
        assert tried == [baseline.settings | x for x in baseline.candidates]
        assert (len(tried), tried[rows["score"].argmax()]) == (4, baseline.settings)


def test_the_command_line_runs_both_benchmarks(tmp_path):
    common = [
        "benchmark",
        "--scenario",
        "Sepsis-v0",
        "--log",
        "expert",
        "--size",
        "50",
        "--seeds",
        "1",
        "--jobs",
        "1",
        "--out",
    ]
    agents = [str(tmp_path / "agents"), "--method", "behaviour cloning"]
    result = CliRunner().invoke(main, common + agents)
    assert "| expert | behaviour cloning |" in result.output
    assert (tmp_path / "agents" / "profile.png").exists()
    estimators = [str(tmp_path / "errors"), "--method", "importance sampling", "--estimators"]
    result = CliRunner().invoke(main, [*common, *estimators, "--json"])
    assert '"rank_correlation"' in result.stdout


# ---- Estimators ----


def test_an_estimator_that_knows_the_truth_has_no_error():
    env = gym.make("Sepsis-v0")

    def oracle(data, policy, gamma, horizon):
        return diabetes_env.exact_value(env, policy, gamma, horizon=horizon)

    def contrary(data, policy, gamma):
        value = oracle(data, policy, gamma, 20)
        return ggq.Estimate(-value, 1, -value - 2, -value + 2)

    mine = {"oracle": oracle, "contrary": contrary}
    errors = ggq.benchmark_estimators(mine, methods=[], scenarios=env, **SMALL)
    table, scale, truth = ggq.aggregate(errors), 0.6844 + 0.8215, errors["truth"][:5]
    assert truth.is_monotonic_decreasing
    assert table.loc["oracle"][:3].tolist() == pytest.approx([0, 1, 0])
    expected = [200 * math.sqrt(np.mean(truth**2)), -scale, 100 * np.ptp(truth), scale, 400]
    assert table.loc["contrary"][:5].tolist() == pytest.approx(np.divide(expected, scale), rel=1e-3)
    assert table["with_interval"].tolist() == [0, 1]


def test_each_baseline_estimator_finds_the_value_that_it_is_judged_against():
    env = gym.make("DiabetesSideEffects-v0", history=True, max_episode_steps=8)
    policies = {"early": ggq.epsilon_greedy(diabetes_env.augment_when_free, 0.6)}
    options = {"scenarios": env, "logs": "random", "discounts": [0.8], "sizes": [1500]}
    errors = ggq.benchmark_estimators(policies=policies, **SMALL | options).set_index("method")
    assert errors["horizon"].tolist() == [8, 8, 8, math.inf]
    exact = [diabetes_env.exact_value(env, policies["early"], 0.8, horizon=x) for x in (8, None)]
    assert errors["truth"].tolist() == [exact[0]] * 3 + [exact[1]]
    assert (errors["estimate"] - errors["truth"]).abs().max() < abs(exact[0] - exact[1]) / 2
    assert errors["truth"].between(errors["lower"], errors["upper"]).sum() == 3


def test_importance_sampling_agrees_with_a_sum_over_episodes():
    data = ggq.collect(gym.make("FrozenLake-v1", reward_schedule=(1, -1, 0.1)), patients=40, seed=0)
    policy, ratio = ggq.epsilon_greedy(Always(1), 0.8), {0: 0.8, 1: 1.6, 2: 0.8, 3: 0.8}
    weights, rewards = np.ones((40, 3)), np.zeros((40, 3))
    for patient in range(40):
        rows = np.flatnonzero(data.patients == patient)[:3]
        for step, row in enumerate(rows):
            weights[patient, step:] *= ratio[data.actions[row]]
            rewards[patient, step] = 0.9**step * data.rewards[row]
    plain = estimators.importance_sampling(data, policy, 0.9, 3)
    assert plain.estimate == pytest.approx(np.sum(weights * rewards) / 40)
    weighted = estimators.weighted_sampling(data, policy, 0.9, 3)
    assert weighted.estimate == pytest.approx(np.average(rewards, 0, weights).sum())


def test_estimators_elsewhere_get_a_truth_from_rollouts_and_resume(tmp_path):
    options = {"scenarios": Corridor(), "policies": {"full": Always(2)}, "horizon": 3} | SMALL
    options |= {"methods": ["importance sampling", "fitted Q evaluation"], "discounts": [1]}
    with pytest.warns(UserWarning, match="needs a logging policy that gives its probabilities"):
        errors = ggq.benchmark_estimators(out=tmp_path, logs={"mine": Always(2)}, **options)
    assert errors[["truth", "basis"]].to_numpy().tolist() == [[6, "rollouts"]] * 2
    assert errors["estimate"][1] == pytest.approx(6)
    assert ggq.aggregate(errors)["answered"].tolist() == [0, 1]
    assert "truth is from rollouts" in (tmp_path / "errors.md").read_text()
    with pytest.warns(UserWarning, match="have an error"):
        again = ggq.benchmark_estimators(out=tmp_path, logs={"mine": Always(2)}, **options)
    assert again.equals(errors)
    with pytest.raises(ggq.InputError, match="a number or an Estimate; got str"):
        ggq.benchmark_estimators(lambda *_: "0.5", **options)


class Endless(Corridor):
    def step(self, action):
        return 0, self.wage * action, False, False, {}


@pytest.mark.parametrize(
    "env",
    [
        gym.wrappers.TimeLimit(gym.wrappers.TimeLimit(Endless(), 4), 9),
        gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Endless(), 4)] * 5),
        Corridor(),
    ],
    ids=["two limits", "vector", "its own"],
)
def test_the_truth_stops_where_the_logs_do(env):
    options = {"policies": {"full": Always(2)}, "discounts": np.array([0.5]), "episodes": 20}
    methods = iter(["importance sampling", "doubly robust"])
    with warnings.catch_warnings(record=True, action="always") as said:
        errors = ggq.benchmark_estimators(methods=methods, scenarios=env, **options, **SMALL)
    is_its_own = isinstance(env, Corridor)
    assert errors["truth"].tolist() == pytest.approx([3.75] if is_its_own else [3.75, 4], abs=1e-4)
    assert errors["scale"].nunique() == 1
    assert any("no endless value" in str(x.message) for x in said) == is_its_own


def test_an_estimator_gets_any_policy_as_probabilities_by_position():
    env, seen = Corridor(), []
    env.action_space = gym.spaces.Discrete(3, start=-1)

    def estimate(data, policy, gamma):
        seen.append(policy.probabilities(data.observations, data.feasible)[0].tolist())
        return math.inf

    options = {"policies": {"full": Always(1)}, "methods": [], "episodes": 20} | SMALL
    errors = ggq.benchmark_estimators(estimate, scenarios=env, **options)
    assert seen == [[0, 0, 1]]
    assert errors["estimate"].isna().all()


def test_sampling_gives_no_interval_where_no_episode_followed_the_policy():
    data = ggq.collect(gym.wrappers.TimeLimit(Endless(), 12), patients=50, seed=0)
    assert not estimators.weighted_sampling(data, Always(2), 0.9, 12).supported
    assert estimators.weighted_sampling(data, Always(2), 0.9, 2).estimate == pytest.approx(3.8)


def test_fitted_q_evaluation_tells_many_numbered_states_apart():
    class Long(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(16), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.place = 0
            return 0, {}

        def step(self, action):
            self.place += 1
            return self.place, float(self.place == 15) * action, self.place == 15, False, {}

    data = ggq.collect(Long(), patients=60, seed=0)
    value = estimators.fitted_q_evaluation(data, Always(1), 0.9, 15)
    assert value == pytest.approx(0.9**14)


def test_a_truth_from_rollouts_does_not_count_its_own_error_against_an_interval():
    def exact(data, policy, gamma):
        return ggq.Estimate(1.5, 0, 1.5, 1.5)

    policies = {"mostly": ggq.epsilon_greedy(Always(2), 0.5)}
    options = {"scenarios": Corridor(), "policies": policies, "discounts": 0, "methods": []}
    errors = ggq.benchmark_estimators(exact, **options, **SMALL)
    assert errors["truth"][0] != 1.5
    assert ggq.aggregate(errors)["coverage"].tolist() == [1]


def test_joined_tables_count_a_run_once_and_keep_to_one_scale():
    options = {"methods": [], "scenarios": Corridor(), "discounts": 0} | SMALL
    full = ggq.benchmark({"full": lambda data: Always(2)}, **options)
    assert ggq.aggregate(pd.concat([full, full])).equals(ggq.aggregate(full))
    theirs = pd.DataFrame({"method": "theirs", "scenario": "Corridor", "score": [50, 60]})
    with pytest.warns(UserWarning, match="same tasks"):
        assert ggq.aggregate(pd.concat([full, theirs])).loc["theirs", "iqm"] == 55
    mostly = ggq.benchmark({"mostly": ggq.epsilon_greedy(Always(2), 0.5)}, **options)
    with pytest.raises(ggq.InputError, match="different scales"):
        ggq.aggregate(pd.concat([full, mostly]))


# ---- Checkpoints ----

SCRIPT = """
import functools, gymnasium, helper
from offline_ggq.studies.checkpoints import mark_of
from offline_ggq.studies.scenarios import scenarios_of
class Agent:
    def predict(self, observations):
        return 0
print(mark_of(Agent), scenarios_of("FrozenLake-v1")[0].mark, mark_of(functools.partial(helper.f)))
"""


def test_marks_last_between_processes_and_follow_the_code_inside_an_agent(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    marks = []
    for action in ("0", "1 + 0"):
        (tmp_path / "helper.py").write_text(f"def f(data):\n    return {action}\n")
        command = [sys.executable, "-B", str(tmp_path / "script.py")]
        marks.append(subprocess.run(command, capture_output=True, check=True).stdout.split())
    assert [x == y for x, y in zip(*marks, strict=True)] == [True, True, False]


def test_an_environments_mark_follows_its_settings_and_not_its_use():
    def mark(env):
        return scenarios.scenarios_of({"mine": env})[0].mark

    env = gym.make("ChronicCare-v0", problem=4)
    fresh = mark(env)
    env.reset(seed=5)
    env.step(0)
    diabetes_env.solve(env, 0.5)
    assert mark(env) == fresh
    cared_for, unseen = Corridor(), Corridor()
    cared_for.usual_care, unseen.prize = Always(1), 100
    assert len({mark(Corridor()), mark(cared_for), mark(unseen)}) == 3
