import json
from pathlib import Path

import pandas as pd
import pytest
from clinics import clinic, read
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings(
    "ignore::offline_ggq.EstimabilityWarning", "ignore::offline_ggq.PrivacyWarning"
)
SAMPLES = Path(__file__).parents[1] / "samples"
TABLE = clinic()


@pytest.mark.parametrize(
    "method",
    [
        ggq.GGQ(0.5),
        ggq.GGQ(0.5, features="tabular"),
        ggq.GGQ(0, features="bs(x, df=4) + poly(z, 2) + site * drug + I(site == 'east')"),
        ggq.ValueIteration(0.5, bins=2),
    ],
)
def test_a_reloaded_model_gives_the_same_answers(method, tmp_path):
    fit, new = method.fit(read(TABLE)), clinic(seed=1)
    fit.save(tmp_path / "model.json")
    loaded = ggq.load(tmp_path / "model.json")
    assert loaded.summary() == fit.summary()
    assert loaded.q_values(new).equals(fit.q_values(new))
    assert loaded.recommend(new).equals(fit.recommend(new))
    if isinstance(fit, ggq.GGQResult):
        assert loaded.contrast(new, "low", "none").equals(fit.contrast(new, "low", "none"))


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("model-*.json")), ids=lambda path: path.stem)
def test_files_of_every_format_version_still_open(path):
    fit, expected = ggq.load(path), pd.read_csv(path.with_suffix(".csv"))
    answers = (
        fit.q_values(expected).add_prefix("q_").assign(action=fit.recommend(expected)["action"])
    )
    if isinstance(fit, ggq.GGQResult):
        answers = answers.join(fit.contrast(expected, "low", "none")[["lower", "upper"]])
    if "average" in expected:
        average = fit.average_contrast(expected, "low", "none")
        answers = answers.assign(average=average.estimate, average_se=average.se)
    pd.testing.assert_frame_equal(answers, expected[answers.columns], check_dtype=False)
    assert "Rows read" in fit.summary()
    kinds = {"auto": "smooth", "short": "smooth", "cells": "tabular", "iteration": "tabular"}
    name = path.stem.split("-")[-1]
    assert fit.kind == kinds.get(name, name)


def test_an_earlier_file_loses_the_claims_that_were_never_tested():
    path = SAMPLES / "model-v5-auto.json"
    assert "clearly" in path.read_text()
    assert "clearly" not in ggq.load(path).summary()
    trees = ggq.load(SAMPLES / "model-v4-trees.json")
    assert trees.summary().startswith("Fitted Q iteration with boosted trees")
    assert any("did not measure" in note for note in trees.notes)
    assert pd.isna(trees.objective)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(["auto", "x * drug + site"]), st.booleans())
def test_reloading_keeps_every_recommendation_and_interval(
    tmp_path_factory, seed, features, lagged
):
    data = read(clinic(seed, patients=50), lags=["z", "drug"] * lagged, missing="indicator")
    fit, new = ggq.GGQ(0.4, features=features).fit(data), clinic(seed + 1, patients=10)
    fit.save(path := tmp_path_factory.mktemp("models") / "model.json")
    loaded = ggq.load(path)
    assert loaded.recommend(new, fallback=True).equals(fit.recommend(new, fallback=True))
    assert loaded.q_intervals(new, simultaneous=True).equals(
        fit.q_intervals(new, simultaneous=True)
    )
    assert loaded.wald_test("x", new) == fit.wald_test("x", new)


def test_a_feature_map_must_be_given_again(tmp_path):
    def features(states, actions):
        return states[["z"]].assign(low=actions == "low")

    fit, path = ggq.GGQ(0.5, features=features).fit(read(TABLE)), tmp_path / "model.json"
    fit.save(path)
    assert ggq.load(path, features=features).q_values(TABLE).equals(fit.q_values(TABLE))
    with pytest.raises(ggq.InputError, match="features=function"):
        ggq.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-50], "not whole JSON"),
        (lambda text: "[]", "not a model file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"theta": [1]}), "damaged"),
        (lambda text: text.replace('["state", 0]', '["eval", "print(1)"]'), "unknown expression"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(damage((SAMPLES / "model-v1-formula.json").read_text()))
    with pytest.raises(ggq.InputError, match=message):
        ggq.load(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x["moves"][0].update(column=9),
        lambda x: x["moves"][0].update(effects=[]),
        lambda x: x["moves"][0].update(weight=None),
        lambda x: x["averages"].update(coefficients=""),
        lambda x: x["averages"]["by_visit"].pop(),
        lambda x: x["averages"].update(freedom=0),
        lambda x: x.update(freedom=-1),
        lambda x: x["record"].update(cautions={"markov": 1}),
        lambda x: x["record"].update(cautions=["markov"]),
    ],
)
def test_damage_to_what_is_behind_the_intervals_is_refused(damage, tmp_path):
    document = json.loads((SAMPLES / "model-v5-auto.json").read_text())
    damage(document)
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ggq.InputError, match="damaged"):
        ggq.load(path)


def test_an_earlier_format_averages_its_own_contrasts():
    fit = ggq.load(SAMPLES / "model-v4-auto.json")
    own = fit.contrast(TABLE, "low", "none")["estimate"].mean()
    assert fit.average_contrast(TABLE, "low", "none").estimate == pytest.approx(own)


def test_an_interrupted_save_leaves_the_earlier_file(auto_fit, tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    path = tmp_path / "model.json"
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        auto_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_stored_caution_opens_and_an_earlier_file_has_none():
    assert list(ggq.load(SAMPLES / "model-v7-auto.json").cautions) == ["time", "markov"]
    assert ggq.load(SAMPLES / "model-v6-auto.json").cautions == {}
