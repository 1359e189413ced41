import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stored_answers
from stored_answers import SAMPLES, changed_answers

import offline_ggq as ggq
from offline_ggq.formats.versions import MODEL

# The first format that could hold each kind. The others are as old as the package.
SINCE = {"trees": 4, "short": 4, "simulated": 9, "aided": 9}
KINDS = ["smooth", "formula", "tabular", "paper", "custom", "iteration", *SINCE]
FITTING_ROOMS = (
    *("regression", "features", "nuisance", "positivity", "dynamics", "qlearning", "inference"),
    *("diagnostics", "evaluation", "report", "studies"),
)


def test_every_version_has_a_sample_of_every_kind():
    wanted = {f"model-v{n}-{x}" for x in KINDS for n in range(SINCE.get(x, 1), MODEL.version + 1)}
    # From version 11 the real visits always correct a plan.
    wanted -= {f"model-v{n}-simulated" for n in range(11, MODEL.version + 1)}
    assert wanted <= SAMPLES.keys()
    for name, path in SAMPLES.items():
        assert json.loads(path.read_text())["version"] == int(re.search(r"-v(\d+)", name)[1])


def scaled(stored):
    if isinstance(stored, str):
        return base64.b64encode(1.5 * np.frombuffer(base64.b64decode(stored))).decode()
    return [*map(scaled, stored)] if isinstance(stored, list) else 1.5 * stored


@pytest.mark.parametrize(
    ("name", "place", "answer"),
    [
        ("model-v1-paper", "theta", "q"),
        ("model-v4-trees", "basis.factors.1.numbers", "q"),
        ("model-v9-simulated", "basis.factors.1.coefficients", "margins"),
        ("model-v2-custom", "covariance.triangle", "intervals"),
        ("model-v10-grid", "covariance.variances", "intervals"),
        ("model-v5-smooth", "moves.0.weight", "intervals"),
        ("model-v6-smooth", "averages.triangle", "average"),
        ("model-v8-trees", "averages.coefficients", "average"),
        ("model-v6-smooth", "propensity.theta", "fallback"),
        ("model-v11-aided", "plan_errors.weights", "intervals"),
        ("simulator-v1", "ending.predictors.0.function.coefficients", "ends"),
        ("simulator-v1-formulas", "practice.predictors.0.function.coefficients", "actions"),
    ],
)
def test_a_changed_number_changes_a_pinned_answer(name, place, answer, tmp_path):
    owner = document = json.loads(SAMPLES[name].read_text()) | {"checksum": None}
    *parents, key = (int(x) if x.isdigit() else x for x in place.split("."))
    for parent in parents:
        owner = owner[parent]
    owner[key] = scaled(owner[key])
    (path := tmp_path / "changed.json").write_text(json.dumps(document))
    assert answer in changed_answers(name, path)


def test_every_sample_answers_with_the_fitting_rooms_deleted(tmp_path):
    (package := tmp_path / "offline_ggq").mkdir()
    for entry in Path(ggq.__file__).parent.iterdir():
        if entry.name not in (*FITTING_ROOMS, "__pycache__"):
            (package / entry.name).symlink_to(entry)
    for library in ("lightgbm", "sklearn"):
        (tmp_path / f"{library}.py").write_text("raise ImportError")

    def run(*arguments):
        options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
        return subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, **options
        )

    assert "ModuleNotFoundError" in run("-c", "import offline_ggq.qlearning").stderr
    done = run(stored_answers.__file__)
    assert f"{len(SAMPLES)} samples give their pinned answers" in done.stdout, done.stderr
