import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import diabetes_env
import offline_ggq as ggq
from offline_ggq.studies import methods, replication
from offline_ggq.studies.runner import Cohort, Log
from offline_ggq.studies.scenarios import SCENARIOS

SMALL = {"methods": ["value iteration"], "sizes": [100], "discounts": [0.3], "quick": True}
SAMPLE = Path(__file__).parents[1] / "samples" / "study-v1"


def numbers(table):
    return table.drop(columns="seconds")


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
    cohort = Cohort(SCENARIOS["side effects"], Log("usual"), 0.6, 100, 0, 0)
    scores = methods.run(methods.METHODS[f"online {name}, 10×"], cohort, 2000)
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
    assert table["monte_carlo_value"].notna().all()
    assert table.loc[table["method"] == "exact optimum", "score"].tolist() == pytest.approx(
        [100] * 2
    )


def test_a_stored_run_keeps_its_settings_and_a_new_one_gets_the_same_cohort(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("study-v1-baselines"), tmp_path / "study")
    options = {"methods": ["fitted Q iteration", "CQL"], "scenarios": "sepsis", "sizes": [50]}
    options |= {"seeds": 1, "quick": True, "jobs": 1}
    stored = [json.loads(path.read_text())["result"]["seconds"] for path in folder.glob("runs/*")]
    resumed = ggq.benchmark(out=folder, **options)
    assert sorted(resumed["seconds"]) == sorted(stored)
    assert resumed["settings"][0] == "{'max_leaf_nodes': 16}"
    with pytest.warns(UserWarning, match="'fitted Q iteration' had other settings"):
        ggq.benchmark(out=folder, **options | {"methods": "fitted Q iteration", "seeds": 2})
    fresh = ggq.benchmark(**options | {"methods": "behaviour cloning"})
    assert fresh["interactions"][0] == resumed["interactions"][0]
    assert fresh["regret"][1:].tolist() == pytest.approx(resumed["regret"][2:].tolist(), abs=1e-9)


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
