"""The studies that are too slow for the tests still run, and their command can fail."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from check_thresholds import main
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
    result = CliRunner().invoke(main, ["sites", "--jobs", "1"])
    assert result.exit_code == status
    assert ("out of range: sites (share)" in result.output) == bool(status)
