"""The studies that are too slow for the tests still run, and their command can fail."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from study import main
from validation import studies
from validation.thresholds import STUDIES, Limit, Study


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_gives_its_figures(name):
    study = STUDIES[name]
    row = pd.Series(study.row(study.seeds[0]), dtype=float)
    table = pd.DataFrame([row, row + 1])
    assert np.isfinite([limit.figure(table) for limit in study.limits]).all()


@pytest.mark.parametrize(("value", "status"), [(0.5, 0), (-1, 1), (2, 1), (np.nan, 1)])
def test_a_figure_out_of_range_fails_the_command(value, status, monkeypatch):
    limits = (Limit("share", lambda table: table["x"].mean(), 0, 1),)
    monkeypatch.setitem(STUDIES, "sites", Study(lambda _: {"x": value}, range(2), limits))
    result = CliRunner().invoke(main, ["thresholds", "--only", "sites", "--jobs", "1"])
    assert result.exit_code == status
    assert ("out of range: sites (share)" in result.output) == bool(status)


def test_a_study_gives_each_mean_with_its_monte_carlo_error(monkeypatch):
    settings = [("wanted", 4, lambda seed: {"seed": seed}), ("other", 4, None)]
    monkeypatch.setitem(studies.STUDIES, "values", lambda: settings)
    result = CliRunner().invoke(main, "values --only wanted --seed 1 --scale 0.75 --jobs 1")
    assert result.output.split()[-3:] == ["seed", "2.0", f"{3**-0.5:.4f}"]
    assert "no setting's title" in CliRunner().invoke(main, "values --only neither").output


@pytest.mark.parametrize("name", studies.STUDIES)
def test_each_setting_of_a_study_can_be_picked_by_its_title(name):
    titles = [title for title, _, _ in studies.STUDIES[name]()]
    assert 0 < len(titles) == len(set(titles))
