"""No patient scores a rule that they helped to choose."""

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
NOISE = clinic(patients=465).assign(y=np.random.default_rng(1).normal(size=465 * 8))
OVERFITTED = ggq.GGQ(0, features=ggq.Tabular(bins=4), cautious=False)


@pytest.mark.parametrize("renamed", [False, True])
def test_patients_who_taught_the_rule_are_left_out(renamed):
    fit, later = OVERFITTED.fit(read(NOISE.query("id < 300"))), NOISE.query("id >= 165")
    data = read(later.assign(id=later["id"] + 1000 * renamed))
    found = ggq.off_policy_value(data, fit, 0)
    strangers = ggq.off_policy_value(read(later.query("id >= 300")), fit, 0)
    assert found.patients == 165
    assert "135 patients were left out" in found.notes[0]
    assert found.gain.estimate == pytest.approx(strangers.gain.estimate, abs=0.02)
    assert ggq.off_policy_value(data, fit, 0, cross_fit=False).gain.estimate > 0.1


def test_mostly_the_same_patients_are_cross_fitted():
    fit = OVERFITTED.fit(read(NOISE.query("id < 300")))
    assert ggq.off_policy_value(read(NOISE.query("50 <= id < 350")), fit, 0).cross_fitted


def test_strangers_with_the_same_ids_are_all_used():
    fit = OVERFITTED.fit(read(clinic(0)))
    found = ggq.off_policy_value(read(clinic(1)), fit, 0)
    assert (found.patients, found.cross_fitted, found.notes) == (80, False, ())


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
@pytest.mark.parametrize(
    "method",
    [
        ggq.GGQ(0.5, features="x * drug + z", cautious=False),
        ggq.GGQ(0.5, features=ggq.Tabular(columns=["x"], bins=3)),
        ggq.ValueIteration(0.5, columns=["z"], bins=2),
    ],
    ids=["formula", "tabular", "value iteration"],
)
def test_a_loaded_rule_is_relearned_with_its_own_settings(method, tmp_path):
    data = read(clinic(patients=120))
    method.fit(data).save(tmp_path / "model.json")
    tables = [
        ggq.off_policy_value(data, policy, 0.5, features="x * drug + z").table
        for policy in (ggq.load(tmp_path / "model.json"), method)
    ]
    pd.testing.assert_frame_equal(*tables)
