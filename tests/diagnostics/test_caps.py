"""A check says what a cap kept it from trying, and only then."""

import numpy as np
import pytest
from clinics import clinic, read

import offline_ggq as ggq
from offline_ggq.base import settings
from offline_ggq.diagnostics.simulator import HeldOut, cross_fitted
from validation import faults

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")


def checks_of(data, features):
    return ggq.diagnose(ggq.GGQ(0.5, features=features).fit(data), discounts=[])


@pytest.mark.parametrize(("columns", "binds"), [(2, False), (10, True)])
def test_suspects_that_were_not_tried_are_counted(columns, binds):
    table, rng = faults.delayed_harm(0), np.random.default_rng(5)
    names = [f"c{j}" for j in range(columns)]
    for name in names:
        table[name] = rng.normal(size=len(table))
        table["r"] += 0.4 * table.groupby("id")[name].shift(fill_value=0)
    data = ggq.read_visits(table, **faults.ROLES | {"state": ["x", *names]})
    check = checks_of(data, "x + a")["markov"]
    assert ({*names} <= {*check.options["lags"]}) != binds
    assert ("not tried" in check.finding) == binds


def with_sites(count):
    table = clinic(patients=200, visits=4)
    sites = np.random.default_rng(0).integers(count, size=len(table))
    return read(table.assign(site=[f"site {k}" for k in sites]))


@pytest.mark.parametrize(("sites", "binds"), [(9, False), (10, True)])
def test_labels_that_were_not_tried_are_said(sites, binds):
    finding = checks_of(with_sites(sites), "z + drug")["markov"].finding
    assert ("at most 8 labels of 'site'" in finding) == binds


@pytest.mark.parametrize(("sites", "binds"), [(8, False), (9, True)])
def test_labels_that_a_simulator_is_not_checked_on_are_said(sites, binds):
    learning = ggq.Simulator().fit(with_sites(sites))._learning
    notes = HeldOut(learning.steps, cross_fitted(learning, 0), 0).notes
    assert notes == (["Only the first 8 labels of 'site' were checked."] if binds else [])


@pytest.mark.parametrize(("sites", "binds"), [(8, False), (9, True)])
def test_both_checks_of_a_simulator_tell_of_those_labels(sites, binds):
    data, sentence = with_sites(sites), "Only the first 8 labels of 'site' were checked."
    assert ggq.Simulator().fit(data).check().verdict.endswith(f". {sentence}") == binds
    notes = ggq.compare_strategies(data, {}, 2, resamples=10).notes
    assert any(sentence in note for note in notes) == binds


def test_checks_on_a_sample_say_so(monkeypatch):
    fit = ggq.GGQ(0.5, features="z + drug").fit(read(clinic()))
    assert "All checks use" not in repr(ggq.diagnose(fit, discounts=[]))
    monkeypatch.setattr(settings, "MOST_SAMPLED", 300)
    assert "of 560 transitions" in ggq.diagnose(fit, discounts=[])["overlap"].finding


def test_no_bin_of_residuals_is_shown_for_too_few_patients():
    check = checks_of(read(clinic(patients=6)), "z + drug")["residuals"]
    assert (check.passed, check.table.empty) == (None, True)
    table = checks_of(read(clinic(patients=14)), "z + drug")["residuals"].table
    assert table["mean"].notna().all()
    assert "site" not in table.index
