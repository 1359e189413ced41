import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from offline_ggq.studies.baselines.averaged import averaged_fitted_q

import diabetes_env
import offline_ggq as ggq
from offline_ggq.studies import methods, replication
from offline_ggq.studies.baselines import neural

SMALL = {"methods": ["value iteration"], "sizes": [100], "discounts": [0.3], "quick": True}
SAMPLE = Path(__file__).parents[1] / "samples" / "study-v1"


def numbers(table):
    return table.drop(columns="seconds")


@pytest.mark.parametrize(
    "learn",
    [
        lambda *x: neural.offline_dqn(*x, steps=1500, rate=3e-3, scale_rewards=False),
        lambda *x: neural.offline_dqn(
            *x, steps=1500, rate=3e-3, scale_rewards=False, conservatism=0.001
        ),
        lambda *x: averaged_fitted_q(*x, max_iter=20, learning_rate=0.5, min_samples_leaf=1),
    ],
    ids=["DQN", "CQL", "averaged"],
)
def test_offline_baselines_solve_a_small_process_with_a_trap(learn):
    # In state 0, "a" pays 1 and stays; "b" leads to state 1, where "a" pays 4 and goes back.
    # "c" pays 10 in state 2, and is feasible nowhere else: an unmasked maximum would use it.
    rng, rows = np.random.default_rng(0), []
    for patient in range(200):
        state = patient % 3
        for t in range(6):
            action = "c" if state == 2 else rng.choice(["a", "b"])
            reward = {(0, "a"): 1, (1, "a"): 4, (2, "c"): 10}.get((state, action), 0)
            rows.append((patient, t, state, action, reward, state < 2, state < 2, state == 2))
            state = int((state, action) == (0, "b"))
    names = ["id", "t", "s", "do", "y", "allowed_a", "allowed_b", "allowed_c"]
    data = ggq.read_visits(
        pd.DataFrame(rows, columns=names), id="id", time="t", action="do", reward="y", state="s"
    )
    states, masks = np.array([[0.0], [1.0]]), np.array([[True, True, False]] * 2)
    policy, start = learn(data, 0.6, 0), 0.6 * 4 / (1 - 0.36)
    truth = [[1 + 0.6 * start, start], [4 + 0.6 * start, 0.6 * start]]
    np.testing.assert_allclose(policy._scores(states, masks)[:, :2], truth, atol=0.1)
    assert policy.predict(states, masks)[0].tolist() == [1, 0]


def test_cql_keeps_to_the_usual_action_where_dqn_takes_a_rare_one():
    rare = np.arange(400) % 20 == 0
    table = pd.DataFrame({"id": range(400), "t": 0, "s": 1.0, "do": 1 * rare, "y": 1 + rare / 2})
    data = ggq.read_visits(
        table, id="id", time="t", action="do", reward="y", state="s", complete=True
    )
    settings = {"steps": 200, "rate": 1e-2, "scale_rewards": False}
    rules = [neural.offline_dqn(data, 0, 0, **settings, conservatism=x) for x in (0, 1)]
    assert [x.predict([[1.0]], [[1, 1]])[0].item() for x in rules] == [1, 0]


def test_the_harder_problems_are_scored_exactly(tmp_path):
    options = {"methods": ["behaviour cloning"], "sizes": [100], "seeds": 1, "quick": True}
    runs = ggq.benchmark(out=tmp_path, scenarios=["choice", "sepsis"], jobs=1, **options)
    runs = runs.set_index(["scenario", "method"])
    assert runs.loc[("sepsis", "exact optimum"), "exact_value"] == pytest.approx(0.684, abs=1e-3)
    assert runs.loc[("choice", "usual care"), "regret"] == pytest.approx(0.281, abs=1e-3)
    assert runs["gamma"].tolist() == [0.6, 0.99] * 3
    with pytest.raises(ggq.InputError, match="scenario"):
        ggq.benchmark(scenarios=["sepsys"])


@pytest.mark.parametrize("name", ["DQN", "PPO", "MaskablePPO"])
def test_each_online_agent_learns_something_in_a_short_run(name):
    setting = methods.Setting("side effects", 0.6, 100, (0,))
    method = methods.METHODS[f"online {name}, 10×"]
    scores = methods.run(method, setting, method.candidates[0])
    assert 16_000 <= scores["interactions"] < 17_100
    assert scores["regret"] < 0.25
    assert abs(scores["monte_carlo_value"] - scores["exact_value"]) < 4 * scores["monte_carlo_se"]


def test_users_agents_are_scored_beside_the_references_and_a_changed_one_is_run_again(tmp_path):
    agents = {
        "mine": diabetes_env.augment_when_free,
        "learner": lambda data, gamma: ggq.GGQ(gamma).fit(data),
    }
    options = {"methods": ["GGQ"], "sizes": [200], "seeds": 1, "quick": True, "jobs": 1}
    table = ggq.benchmark(agents, tmp_path, **options).set_index(["method", "scenario"])["regret"]
    assert table["mine"].tolist() == pytest.approx([0.0085, 0.415], abs=1e-3)
    assert table["learner"].equals(table["GGQ"])
    assert "QUICK" in (tmp_path / "table.md").read_text(encoding="utf-8")
    again = ggq.benchmark({"mine": diabetes_env.continue_when_free}, tmp_path, **options)
    assert again["regret"][:2].tolist() == pytest.approx([0.309, 0.044], abs=1e-3)
    with pytest.raises(ggq.InputError, match="seed=0"):
        ggq.benchmark(out=tmp_path, seed=1, **options)


def test_a_killed_study_resumes_to_the_same_numbers(tmp_path):
    options = SMALL | {"seeds": 4, "scenarios": ["side effects"]}
    code = f"import offline_ggq as ggq; ggq.benchmark(out={str(tmp_path)!r}, jobs=2, **{options})"
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as study:
        while study.poll() is None and len([*tmp_path.glob("runs/*.json")]) < 5:
            time.sleep(0.01)
        os.killpg(study.pid, signal.SIGKILL)
    finished = {path: path.read_bytes() for path in tmp_path.glob("runs/*.json")}
    resumed = ggq.benchmark(out=tmp_path, jobs=1, **options)
    assert 5 <= len(finished) < len(resumed)
    assert all(path.read_bytes() == content for path, content in finished.items())
    assert numbers(resumed).equals(numbers(ggq.benchmark(jobs=1, **options)))


def test_a_checkpoint_of_every_format_version_is_resumed(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "study")
    stored = [json.loads(path.read_text())["result"]["seconds"] for path in folder.glob("runs/*")]
    table = ggq.benchmark(out=folder, seeds=1, jobs=1, **SMALL)
    assert sorted(table["seconds"]) == sorted(stored)


def test_one_method_may_be_named_without_a_list():
    options = SMALL | {"methods": "value iteration", "scenarios": "side effects"}
    table = ggq.benchmark(seeds=1, jobs=1, **options)
    assert set(table["method"]) == {"value iteration", *methods.REFERENCES}
    with pytest.raises(ggq.InputError, match="no method 'GQQ'; did you mean 'GGQ'"):
        ggq.benchmark(methods="GQQ")


def test_without_torch_the_benchmark_runs_the_rest(monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    options = SMALL | {"methods": ["offline DQN", "behaviour cloning"]}
    with pytest.warns(UserWarning, match=r"offline-ggq\[baselines\]"):
        table = ggq.benchmark(seeds=1, jobs=1, scenarios=["side effects"], **options)
    assert set(table["method"]) == {"behaviour cloning", *methods.REFERENCES}


def test_the_quick_reproduction_writes_every_figure_with_its_numbers(tmp_path, monkeypatch):
    # The truth below is exact at any scale, and two cohorts are enough to have a spread.
    asked, smaller = [], replication._Scale(cohorts=2, some=1, large=4000)
    monkeypatch.setattr(replication, "_Scale", lambda *sizes: asked.append(sizes) or smaller)
    tables = ggq.reproduce(tmp_path, quick=True, jobs=1)
    assert asked == [(4, 2, 20_000)]
    assert len([*tmp_path.glob("*.png")]) == 7
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(tables)
    truth = tables["figure_4"].query("n == 2000 and discontinued == 0 and nat > 0")["truth"]
    assert truth.to_numpy().reshape(3, 4).mean(axis=1) == pytest.approx(
        [0.6, -0.03, 0.22], abs=0.01
    )
    assert len(tables["table_s5"]) == 8
