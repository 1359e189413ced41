"""A cap on the search is told when it binds, and only then. A new kind of term needs one file."""

import numpy as np
import pandas as pd
import pytest

import offline_ggq as ggq
from offline_ggq.regression import fitted, search

pytestmark = pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")


def logged(rows=3000, active=1, steers=0, sites=0):
    """Of six columns, the first `active` move the reward, and the first `steers` the action."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 6))
    table = pd.DataFrame(x).add_prefix("x")
    if sites:
        table["site"] = [f"s{k}" for k in np.arange(rows) // 4 % sites]
    state = [*table]
    table["a"] = 1 * (x[:, :steers].sum(axis=1) / 2 + rng.logistic(size=rows) > 0)
    table["y"] = x[:, :active].sum(axis=1) + rng.normal(size=rows)
    table = table.assign(id=np.arange(rows) // 4, t=np.arange(rows) % 4)
    return table, {"id": "id", "time": "t", "state": state, "action": "a", "reward": "y"}


def notes_of(estimator, **options):
    table, roles = logged(**options)
    return " ".join(estimator.fit(ggq.read_visits(table, **roles)).notes)


@pytest.mark.parametrize("estimator", [ggq.GGQ(0), ggq.Simulator()], ids=["fit", "simulator"])
def test_nothing_is_said_where_no_cap_binds(estimator):
    assert notes_of(estimator) == ""


@pytest.mark.parametrize(
    ("estimator", "options", "note"),
    [
        (ggq.GGQ(0), {"active": 6}, "In the smooth terms, products beyond the 4 strongest"),
        (ggq.GGQ(0), {"steers": 6}, "In practice's model, products beyond the 4 strongest"),
        (ggq.GGQ(0), {"sites": 19}, "'site' has over 18 labels, so it was tried in no product"),
        (ggq.Simulator(), {"active": 6}, "For the reward: products beyond the 4 strongest"),
        (ggq.Simulator(), {"rows": 60}, "no room to keep each column's line unshrunk"),
    ],
)
def test_a_cap_that_binds_is_told(estimator, options, note):
    assert note in notes_of(estimator, **options)


@pytest.mark.parametrize("estimator", [ggq.GGQ(0), ggq.Simulator()], ids=["fit", "simulator"])
def test_terms_that_come_from_a_sample_are_told(monkeypatch, estimator):
    monkeypatch.setattr(fitted, "_MOST_CELLS", 10_000)
    assert "the terms were chosen from a sample of" in notes_of(estimator)


def test_labels_that_are_pooled_are_told(monkeypatch):
    monkeypatch.setattr("offline_ggq.regression.encoder.MOST_REGRESSED_LABELS", 20)
    assert "commonest labels have effects" not in notes_of(ggq.Simulator(), sites=20)
    assert "only its 20 commonest labels have effects" in notes_of(ggq.Simulator(), sites=21)


def test_lines_that_tests_have_no_room_for_are_told(monkeypatch):
    monkeypatch.setattr("offline_ggq.features.bases.MOST_REGRESSED_LABELS", 3)
    assert "no room for a line in every column" in notes_of(ggq.GGQ(0))


def test_certain_regions_beyond_the_last_are_told(monkeypatch):
    table, roles = logged()
    table["a"] = np.where(table[["x0", "x1"]].max(axis=1) > 1, 1, table["a"])
    data = ggq.read_visits(table, **roles)
    assert "regions are certain" not in " ".join(ggq.Simulator().fit(data).notes)
    monkeypatch.setattr("offline_ggq.dynamics.responses.MOST_REGIONS", 1)
    assert "For practice: only 1 regions are certain." in ggq.Simulator().fit(data).notes


def test_a_new_kind_of_term_reaches_the_answers_and_the_file(monkeypatch, tmp_path):
    candidates = search.Search._candidates

    def with_a_triple(self):
        yield from candidates(self)
        yield tuple(x.line for x in self._inputs[:3]), "three lines", False

    monkeypatch.setitem(search._KINDS, "three lines", 0.05)
    monkeypatch.setattr(search.Search, "_candidates", with_a_triple)
    table, roles = logged()
    effect = table["x0"] * table["x1"] * table["x2"]
    table["y"] += table["a"] * effect
    fit = ggq.GGQ(0, features="smooth").fit(ggq.read_visits(table, **roles))
    assert "x0 × x1 × x2" in " ".join(fit.summary(full=True).split())
    fit.save(tmp_path / "fit.json")
    q = ggq.load(tmp_path / "fit.json").q_values(table)
    assert np.std(q[1] - q[0] - effect) < 0.15
