import warnings

import pytest
from clinics import clinic, read

import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
TABLE = clinic(patients=200)
RARE = TABLE.assign(
    site=TABLE["site"].mask(TABLE["id"] == 0, "Rannoch Moor"),
    drug=TABLE["drug"].mask(TABLE.index == 9, "orphan drug"),
)


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@pytest.mark.parametrize("features", ["auto", "x + site * drug"])
def test_a_report_names_no_label_that_few_patients_have(features):
    fit = ggq.GGQ(0.5, features=features).fit(
        read(RARE.assign(died=RARE.index == 15), terminal="died")
    )
    report = fit.report(outcomes=["site", "z"])
    page = report.html + report.methods + "".join(x.to_csv() for x in report.tables.values())
    assert report.tables["flow"]["patients"].isna().tolist()[-1]
    assert "risk" not in report.tables["curves"]["outcome"].tolist()
    assert "high" in page
    assert "Rannoch" not in page
    assert "orphan" not in page


def test_the_id_is_no_state_column():
    with pytest.raises(ggq.InputError, match="'id'"):
        read(TABLE, state=["x", "id"])


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@pytest.mark.parametrize(
    ("table", "features", "message"),
    [(TABLE, ggq.Tabular(bins=8), "cells or parameters"), (RARE, "auto", "labels of")],
    ids=["cells", "labels"],
)
def test_saving_says_what_the_file_exposes(table, features, message, tmp_path):
    fit = ggq.GGQ(0.5, features=features).fit(read(table))
    with pytest.warns(ggq.PrivacyWarning, match=message):
        fit.save(tmp_path / "model.json")


def test_an_ordinary_model_is_saved_in_silence(auto_fit, tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        auto_fit.save(tmp_path / "model.json")
    assert not said
