import base64
import json
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from clinics import clinic, read

import offline_ggq as ggq

pytestmark = pytest.mark.filterwarnings(
    "ignore::offline_ggq.FitWarning", "ignore::offline_ggq.PrivacyWarning"
)
SAMPLES = Path(__file__).parents[1] / "samples"
GONE = object()


def sample(name):
    return json.loads((SAMPLES / f"model-{name}.json").read_text())


def at(document, place):
    return reduce(getitem, (int(x) if x.isdigit() else x for x in place.split(".") if x), document)


def changed(document, place, new):
    """`new` is a value, GONE, or a function of the value that is there."""
    parent, _, key = place.rpartition(".")
    owner, key = at(document, parent), int(key) if key.isdigit() else key
    if new is GONE:
        del owner[key]
    else:
        owner[key] = new(owner[key]) if callable(new) else new
    return document


def repacked(change):
    return lambda text: base64.b64encode(change(np.frombuffer(base64.b64decode(text)))).decode()


def with_second(number):
    return repacked(lambda x: np.r_[x[0], number, x[2:]])


@pytest.fixture
def load(tmp_path):
    def opened(document):
        (path := tmp_path / "model.json").write_text(json.dumps(document))
        return ggq.load(path)

    return opened


@pytest.mark.parametrize("name", ["v1-formula", "v2-cells", "v3-cells", "v4-short", "v5-auto"])
def test_every_key_of_a_version_is_needed(name, load):
    whole = sample(name)
    parts = ["", "schema", "record", "span", "support.0", "support.0.cells"]
    parts += [key for key in ("practice", "propensity", "caution", "covariance") if key in whole]
    parts += ["schema.reading"] * ("reading" in whole["schema"])
    for place in (f"{part}.{key}" for part in parts for key in at(whole, part)):
        if place != ".written_by":
            with pytest.raises(ggq.InputError, match=r"is damaged|not a model file"):
                load(changed(sample(name), place, GONE))


@pytest.mark.parametrize(
    ("name", "place", "new", "message"),
    [
        ("v7-auto", "version", True, "format version is True"),
        ("v7-auto", "record.cautions", GONE, "'cautions' is missing"),
        ("v7-auto", "caution", None, "'caution' is missing"),
        ("v7-auto", "propensity", None, "'propensity' is missing"),
        ("v7-auto", "estimator", "value iteration", "unexpected keyword"),
        ("v7-auto", "any_gain", -1, "any_gain"),
        ("v7-auto", "any_gain", np.nan, "any_gain: .* finite"),
        ("v7-auto", "units", 0, "units"),
        ("v7-auto", "record.converged", "false", "record.converged"),
        ("v7-auto", "theta.0", "1", "theta.0"),
        ("v7-auto", "theta", lambda x: [x], "theta"),
        ("v7-auto", "caution.noise", np.inf, "caution.noise"),
        ("v7-auto", "caution.triangle", repacked(lambda x: x[:1]), "caution.triangle"),
        ("v7-auto", "caution.triangle", with_second(np.nan), "not finite"),
        ("v7-auto", "covariance.triangle", repacked(lambda x: x[:1]), "covariance.triangle"),
        ("v7-auto", "covariance.triangle", repacked(np.negative), "negative variance"),
        ("v7-auto", "covariance.triangle", with_second(np.nan), "not finite"),
        ("v7-auto", "sampling.triangle", with_second(np.inf), "not finite"),
        ("v7-auto", "averages.by_visit.0", repacked(lambda x: x[:1]), "averages.by_visit"),
        ("v7-auto", "propensity.shares", [0.5], "propensity.shares"),
        ("v7-auto", "propensity.theta.0", None, "propensity.theta.0"),
        ("v7-auto", "support", [], "support"),
        ("v7-auto", "support.0.kind", "some", "support.0.kind"),
        ("v7-auto", "support.0.cells.levels.0", [], "a value for each"),
        ("v7-auto", "support.0.cells.levels", lambda x: x * 2, "listed twice"),
        ("v7-auto", "schema.reading.state", "xz", "schema.reading.state"),
        ("v7-auto", "schema.reading.fills", {"x": np.nan}, "not finite"),
        ("v7-auto", "schema.state_names", lambda x: x[::-1], "reading options do not match"),
        ("v7-auto", "schema.levels", {}, "reading options do not match"),
        ("v7-auto", "schema.levels.site.2", GONE, "the model lacks|wrong numbers"),
        ("v7-auto", "schema.actions.0", "low", "listed twice"),
        ("v7-auto", "schema.stage_actions", [[0, [3]]], "out of range"),
        ("v7-auto", "schema.layout", {"shape": [3]}, "no shape of an observation"),
        ("v7-auto", "basis.blocks.0.gate", -1, "blocks.0.gate"),
        ("v7-auto", "support.0.cells.expressions.0", ["state", -1], "wrong numbers"),
        ("v7-auto", "support.0.cells.expressions.0", ["bin", [1, 0], ["action"]], "wrong numbers"),
        ("v7-auto", "support.0.cells.expressions.0", ["decode", [0, 1], ["action"]], "wrong numb"),
        ("v6-trees", "basis.factors.1.roots.0.1", GONE, "do not join up"),
        ("v2-cells", "covariance.greedy.0", -1, "covariance.greedy"),
        ("v2-cells", "covariance.variances", with_second(-1), "negative variance"),
        ("v2-cells", "covariance.moves", with_second(np.nan), "covariance.moves"),
        ("v2-cells", "covariance.moves", repacked(lambda x: x + 0.5), "covariance.moves"),
    ],
)
def test_a_part_that_does_not_fit_is_named(name, place, new, message, load):
    with pytest.raises(ggq.InputError, match=rf"is damaged \(.*({message})"):
        load(changed(sample(name), place, new))


def split(question, other=None):
    return [[[[question, False]], 0], [[[other or question, True]], 1]]


ABOVE = ["above", 0, 0.5, []]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([], "leave a gap"),
        (split(ABOVE)[:1], "leave a gap"),
        (split(ABOVE)[:1] * 2, "leave a gap"),
        ([[[], 0], [[], 1]], "leave a gap"),
        (split(ABOVE, ["above", 0, 0.7, []]), "leave a gap"),
        ([[[], -1]], "short.groups.0.1"),
        ([[[], 0.5]], "short.groups.0.1"),
        ([[[], 3]], "short.groups.0.1: it is out of range"),
        (split(["below", 0, 0.5, []]), "short.groups.0.0.0.0.0"),
        (split(["above", -1, 0.5, []]), "short.groups.0.0.0.0.1"),
        (split(["above", 0, np.nan, []]), "finite"),
        (split(["above", 2, 0.5, []]), "does not suit"),
        (split(["among", 0, 1, [0]]), "does not suit"),
        (split(["among", 2, 1, []]), "does not suit"),
        (split(["among", 2, 1, [4]]), "does not suit"),
        (split(["after", 2, 0, [1]]), "does not suit"),
        (split(["feasible", 3, 1, []]), "does not suit"),
    ],
)
def test_a_short_rule_must_put_each_state_in_one_group(groups, message, load):
    document = changed(
        sample("v6-short"), "schema.orders", {"site": ["east", "north", "south", "west"]}
    )
    with pytest.raises(ggq.InputError, match=message):
        load(changed(document, "short.groups", groups))


def test_a_short_rule_that_was_edited_as_a_whole_opens(load):
    rule, table = load(changed(sample("v6-short"), "short.groups", split(ABOVE))), clinic()
    usual = table[(table.x.abs() < 1) & (table.z.abs() < 1)]
    assert [*rule.recommend(usual)["action"]] == [*np.where(usual.x > 0.5, "low", "high")]


@pytest.mark.parametrize(
    ("place", "new"),
    [("theta.0", 7.0), ("support.1", GONE), ("schema.levels.site.0", "south"), ("averages", GONE)],
)
def test_a_change_that_fits_the_rest_shows_in_the_checksum(place, new, load, tmp_path):
    load(sample("v7-auto")).save(path := tmp_path / "saved.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document, indent=2))
    assert ggq.load(path).gamma == document["gamma"]
    with pytest.raises(ggq.InputError, match="changed since it was saved"):
        load(changed(document, place, new))
    assert load(document | {"checksum": None}).gamma == document["gamma"]


@pytest.mark.parametrize("name", ["v1-auto", "v2-auto", "v3-cells", "v4-auto", "v4-short"])
def test_an_earlier_file_can_be_saved_again(name, load, tmp_path):
    (fit := load(sample(name))).save(path := tmp_path / "again.json")
    assert ggq.load(path).summary() == fit.summary()


@pytest.mark.parametrize(
    ("method", "table"),
    [
        (ggq.GGQ(0.5, features="x * drug", cautious=False), clinic()),
        (ggq.GGQ(0.5, features="x * drug"), clinic(patients=1)),
        (ggq.GGQ(0.5, features="tabular"), clinic().assign(drug="none")),
    ],
    ids=["no caution", "no covariance", "no propensity"],
)
def test_a_part_that_a_fit_never_had_is_not_missed(method, table, tmp_path):
    (fit := method.fit(read(table, complete=0))).save(path := tmp_path / "model.json")
    assert ggq.load(path).recommend(table).equals(fit.recommend(table))
