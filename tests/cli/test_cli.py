import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from clinics import clinic, read

import offline_ggq as ggq
from offline_ggq.cli import main
from validation import faults

FIT = "fit clinic.csv --id id --time t --action drug --reward y --state x,z,site --gamma 0.5"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinic().to_csv("clinic.csv", index=False)


def run(command, status=0, stream="output"):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return getattr(result, stream)


def test_the_demo_scores_every_rule_in_both_scenarios():
    output = run("demo --episodes 2000")
    for name in ("GGQ", "value iteration", "usual care", "continue when free", "optimum"):
        rows = re.findall(rf"^{name} +(\S+) ± (\S+) +(\S+) +(\S+)$", output, re.MULTILINE)
        assert len(rows) == 2
        for estimate, se, exact, regret in (map(float, row) for row in rows):
            assert abs(estimate - exact) < 4 * se
            assert regret < {"GGQ": 0.05, "optimum": 1e-9}.get(name, 0.5)
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_recommend_keeps_the_users_cells_as_text():
    run(f"{FIT} --out model.json")
    Path("new.csv").write_text("id,x,z,site,note\n007,-1.50,0,east,=1+1\n8,0,0,moon,NA\n")
    run("recommend model.json new.csv --out advice.csv")
    advice = pd.read_csv("advice.csv", dtype=str, keep_default_na=False)
    assert advice.iloc[0, :5].tolist() == ["007", "-1.50", "0", "east", "'=1+1"]
    assert advice["recommended_action"][0] == "low"
    assert advice["supported"].tolist() == ["True", "False"]


def test_recommend_writes_a_workbook_without_formulas():
    run(f"{FIT} --out model.json")
    Path("new.csv").write_text("ID;X;z;site;=note\n007;-1,5;0;EAST;{=1+1}\n8;0,5;0;west;=1+1\n")
    run("recommend model.json new.csv --out advice.xlsx")
    rows = [*openpyxl.load_workbook("advice.xlsx").active.rows]
    assert [cell.value for cell in rows[1][:6]] == [
        "007",
        "-1,5",
        0,
        "EAST",
        "{=1+1}",
        "low",
    ]
    assert all(cell.data_type != "f" for row in rows for cell in row)


def test_json_output_holds_the_same_numbers():
    fitted = json.loads(run(f"{FIT} --lags y --json --out model.json", stream="stdout"))
    assert fitted["rows"] == {"transition": 480, "end of follow-up": 80, "missing state": 80}
    scored = json.loads(run("evaluate model.json clinic.csv --json --diagnose", stream="stdout"))
    expected = ggq.off_policy_value(read(clinic(), lags="y"), ggq.load("model.json"), 0.5)
    assert scored["cross_fitted"]
    assert scored["gain"]["lower"] == pytest.approx(expected.gain.lower)
    assert scored["diagnostics"]["overlap"]["advice"]
    advice = json.loads(run("recommend model.json clinic.csv --json", stream="stdout"))
    assert [row["reason"] for row in advice[:1]] == ["missing state"]
    assert advice[1]["recommended_action"] in ("high", "low")


@pytest.mark.parametrize("command", sorted(main.commands))
def test_every_help_page_has_an_example(command):
    assert f"offline-ggq {command} " in run(f"{command} --help").split("Example")[1]


def test_help_loads_no_numerical_library():
    code = "import sys, offline_ggq.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --gamma 1", "gamma"),
        (f"{FIT} --terminal dead", "no column 'dead'"),
        (f"{FIT} --out clinic.csv", "also an input"),
        (f"{FIT} --out a.html --report a.html", "another output"),
        ("benchmark --out . --quick", "holds other files"),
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


def test_a_caution_is_printed_once_whatever_else_is_asked_for():
    faults.delayed_harm(0).to_csv("harm.csv", index=False)
    roles = " ".join(f"--{name} {x}" for name, x in (faults.ROLES | {"state": "x"}).items())
    commands = [f"fit harm.csv {roles} --gamma 0.8 --features x+a --out model.json"]
    commands += [f"evaluate model.json harm.csv {x}" for x in ("--strength 1", "--diagnose")]
    for command in commands:
        assert " ".join(run(command).split()).count("Earlier visits add to the state") == 1


def test_evaluate_says_so_only_when_it_samples_a_folder_of_parts(monkeypatch):
    Path("parts").mkdir()
    clinic().to_parquet("parts/all.parquet")
    run(f"{FIT} --features x*drug --out model.json")
    assert "A sample" not in run("evaluate model.json parts")
    sample = ggq.VisitParts.sample
    monkeypatch.setattr(ggq.VisitParts, "sample", lambda data: sample(data, 400))
    assert "A sample of 40 patients is used." in run("evaluate model.json parts", stream="stderr")
