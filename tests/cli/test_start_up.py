import gc
import json
import subprocess
import sys

import gymnasium
import pytest

import diabetes_env
import offline_ggq as ggq
from offline_ggq.cli.common import starting_up

SLOW_TO_LOAD = {
    *("gymnasium", "jinja2", "joblib", "lightgbm", "matplotlib", "pyreadstat", "sklearn"),
    *("scipy.ndimage", "scipy.optimize", "scipy.stats", "xlsxwriter"),
}
ESTIMATORS = {
    "ggq": ggq.GGQ(0.6),
    "value iteration": ggq.ValueIteration(0.6, bins={"a1c": [7, 8]}, columns=["a1c"]),
}
RECOMMEND = """
import sys
from offline_ggq.cli import main
main(["recommend", "model.json", "rows.csv", "--out", "advice.csv"], standalone_mode=False)
print(*sys.modules)
"""


@pytest.fixture(scope="module", params=ESTIMATORS)
def folder(request, tmp_path_factory):
    """Holds a model and a few rows."""
    folder = tmp_path_factory.mktemp("start_up")
    data = ggq.collect(gymnasium.make("Diabetes-v0"), diabetes_env.usual_care, patients=300, seed=0)
    ESTIMATORS[request.param].fit(data).save(folder / "model.json")
    data.to_visits().head(20).to_csv(folder / "rows.csv", index=False)
    return folder


def test_recommend_loads_no_slow_library_that_it_does_not_need(folder):
    printed = subprocess.check_output([sys.executable, "-c", RECOMMEND], cwd=folder, text=True)
    loaded = {*printed.splitlines()[-1].split()}
    assert "pandas" in loaded
    assert not loaded & SLOW_TO_LOAD
    assert "recommended_action" in (folder / "advice.csv").read_text()


@pytest.mark.parametrize("setting", ["colour", "gamma"])
def test_a_setting_that_the_estimator_would_refuse_shows_on_loading(folder, tmp_path, setting):
    document = json.loads((folder / "model.json").read_text()) | {"checksum": None}
    document["record"]["settings"][setting] = 1
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ggq.InputError, match=f"damaged .* unexpected keyword '{setting}'"):
        ggq.load(path)


def test_garbage_is_collected_again_after_a_failed_start():
    with pytest.raises(ggq.InputError), starting_up():
        ggq.load("absent.json")
    assert gc.isenabled()
