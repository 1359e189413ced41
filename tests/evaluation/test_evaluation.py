import numpy as np
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from validation.titration import Titration

MODEL = Titration()


@pytest.fixture(scope="module")
def titrated():
    return MODEL.cohort(600, seed=2001)


def assert_close(found, policy, practice):
    for (_, what), row in found.table.iterrows():
        truth = {"policy": policy, "practice": practice, "gain": policy - practice}[what]
        assert abs(row.estimate - truth) < 3 * row.se < 0.6


def test_the_second_models_answer_matches_its_simulation():
    table = MODEL.visits(60_000, seed=0).groupby("visit")["reward"].mean()
    simulated = (table * 0.5 ** table.index.to_numpy()).sum()
    assert simulated == pytest.approx(MODEL.value(0.5, MODEL.practice()), abs=0.02)


class Coin:
    def probabilities(self, observations, masks):
        return np.tile([0.5, 0.0, 0.5], (len(masks), 1))


@pytest.mark.parametrize(
    ("policy", "chances"),
    [
        ("lower", lambda s: np.eye(3)[np.ones(len(s), int)]),
        (
            lambda s: np.where(s.symptom > 0, "raise", "hold"),
            lambda s: np.eye(3)[2 * (s.symptom > 0)],
        ),
        (Coin(), lambda s: Coin().probabilities(s, s)),
    ],
)
def test_given_policies_get_their_true_values(titrated, policy, chances):
    found = ggq.off_policy_value(titrated, policy, 0.6)
    assert not found.cross_fitted
    assert_close(found, MODEL.value(0.6, chances(MODEL.states)), MODEL.value(0.6, MODEL.practice()))


def test_a_learned_rule_is_cross_fitted_on_its_own_data_only(titrated):
    fit = ggq.GGQ(0.6).fit(titrated)
    truth = MODEL.value(0.6, np.eye(3)[fit.predict(MODEL.states)[0]])
    for data, own in ((titrated, True), (MODEL.cohort(600, seed=2002), False)):
        found = ggq.off_policy_value(data, fit, 0.6)
        assert found.cross_fitted == own
        assert found.gain.lower > 0
        assert_close(found, truth, MODEL.value(0.6, MODEL.practice()))


def test_cross_fitting_removes_the_gain_that_overfitting_invents():
    data, features = Titration(tied=True).cohort(300, seed=2003), ggq.Tabular(bins=7)
    fit = ggq.GGQ(0, features=features).fit(data)
    honest, naive = (ggq.off_policy_value(data, fit, 0, cross_fit=x).gain for x in (None, False))
    assert naive.lower > 0
    assert honest.lower < 0 < honest.upper


def test_a_policy_that_the_log_never_follows_gets_no_interval():
    table = clinic(patients=300)
    table.loc[(table.drug == "high") & (table.site != "east"), "drug"] = "none"
    found = ggq.off_policy_value(read(table), "high", 0.5)
    assert not found.gain.supported
    assert np.isnan(found.gain.lower)
    assert found.practice.supported


def test_diagnostics_pass_on_a_sound_fit(titrated):
    checks = ggq.diagnose(ggq.GGQ(0.6).fit(titrated))
    assert list(checks)[6:] == ["calendar", "lasting", "dropout", "steps"]
    assert not any(check.caution for check in checks.values())
    assert list(checks)[:6] == ["overlap", "ties", "residuals", "time", "markov", "discount"]
    assert all(checks[name].passed for name in ("overlap", "residuals", "time", "markov"))
    assert all(check.advice for check in checks.values())


@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_memory_is_detected():
    fit = ggq.GGQ(0.6).fit(Titration(memory=0.3).cohort(600, seed=2004))
    markov = ggq.diagnose(fit, discounts=[])["markov"]
    assert markov.passed is False
    assert "symptom" in markov.finding


@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_a_missing_curve_a_drift_and_a_long_view_are_each_named():
    table = clinic(patients=300).eval("y = y + 0.5 * z ** 2 + 0.2 * t")
    checks = ggq.diagnose(ggq.GGQ(0.5, features="z + x * drug").fit(read(table)))
    assert "'z'" in checks["residuals"].finding
    assert checks["time"].passed is False
    checks = ggq.diagnose(ggq.GGQ(0.5, features="z + x * drug").fit(read(clinic(patients=300))))
    assert checks["discount"].table.loc[0, "changed"] > 0.2


def test_overlap_counts_patients_by_stratum_and_action():
    table = clinic()
    counts = ggq.diagnose(ggq.GGQ(0).fit(read(table)), discounts=[])["overlap"].table
    expected = table.groupby(["site", "drug"])["id"].nunique().unstack()
    np.testing.assert_array_equal(counts.drop("all"), expected)


def test_the_fitted_patients_are_recognised_under_another_reward(tmp_path):
    table = clinic()
    fit, other = ggq.GGQ(0, features="x * drug").fit(read(table)), read(table[:-3], reward="2 * y")
    assert ggq.off_policy_value(other, fit, 0).cross_fitted
    fit.save(tmp_path / "model.json")
    with pytest.warns(ggq.DataWarning, match="set cross_fit") as caught:
        ggq.off_policy_value(other, ggq.load(tmp_path / "model.json"), 0)
    assert caught[0].filename == __file__
