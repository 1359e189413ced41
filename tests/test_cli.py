import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from tables import clinic

from offline_ggq.cli import main

FIT = "fit clinic.csv --id id --time t --action drug --reward y --state x,z,site --gamma 0.5"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinic().to_csv("clinic.csv", index=False)


def run(command, status=0):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_the_demo_scores_every_rule_in_both_scenarios():
    output = run("demo --episodes 2000")
    for name in ("GGQ", "value iteration", "usual care", "continue when free", "optimum"):
        rows = re.findall(rf"^{name} +(\S+) ± (\S+) +(\S+) +(\S+)$", output, re.MULTILINE)
        assert len(rows) == 2
        for estimate, se, exact, regret in (map(float, row) for row in rows):
            assert abs(estimate - exact) < 4 * se
            assert regret < {"GGQ": 0.05, "optimum": 1e-9}.get(name, 0.5)
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_every_row_of_a_real_trial_is_accounted_for(trial_table):
    output = run(
        f"fit '{trial_table('ctn0027_weekly.csv')}' --id who --time week --action dose_change "
        "--reward next_opioid_neg --gamma 0.8 --out model.json --state "
        "arm,prev_dose_mg,prev_days_dosed,prev_opioid_pos,prev_cocaine_pos,age,is_male"
    )
    counts = re.findall(r"([\d,]+)  (?:used|left out)", output)
    assert sum(int(count.replace(",", "")) for count in counts) == 21_119
    assert "decrease, hold, increase" in output


def test_recommend_keeps_the_users_cells_as_text():
    run(f"{FIT} --out model.json")
    Path("new.csv").write_text("id,x,z,site,note\n007,-1.50,0,east,=1+1\n8,0,0,moon,NA\n")
    run("recommend model.json new.csv --out advice.csv")
    advice = pd.read_csv("advice.csv", dtype=str, keep_default_na=False)
    assert advice.iloc[0, :5].tolist() == ["007", "-1.50", "0", "east", "'=1+1"]
    assert advice["recommended_action"][0] == "low"
    assert advice["supported"].tolist() == ["True", "False"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --gamma 1", "gamma"),
        (f"{FIT} --terminal dead", "no column 'dead'"),
        (f"{FIT} --out clinic.csv", "also an input"),
        (f"{FIT} --out absent/model.json", "no folder"),
        (f"{FIT} --features paper", "no state column 'nat'"),
        ("recommend clinic.csv clinic.csv", "not a model file"),
        ("simulate --env Absent-v0 --out a.csv", "cannot make Absent-v0"),
        ("simulate --set noise=-1 --out a.csv", "noise must"),
        ("demo --out figure.txt", "must end in"),
    ],
)
def test_bad_input_exits_with_2_and_a_plain_message(command, message):
    assert message in run(command, status=2)
    assert [path.name for path in Path().iterdir()] == ["clinic.csv"]


def test_a_failed_fit_exits_with_3_and_saves_nothing():
    clinic().eval("z = 1000 * z").to_csv("clinic.csv")
    assert "diverged" in run(f"{FIT} --features z+drug --solver stochastic --out model.json", 3)
    assert not Path("model.json").exists()
