import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_answers import SAMPLES, answers_of
from test_damaged_models import GONE, changed

import offline_ggq as ggq

# No answer depends on these, and the early versions did not check them.
UNREAD = ("written_by", "checksum")
RAMPS = "ending.predictors.0.function"


def sample(name="simulator-v1"):
    return json.loads(SAMPLES[name].read_text()) | {"checksum": None}


def link(kind):
    return next(f"chain.{n}.1" for n, (_, x) in enumerate(sample()["chain"]) if x["kind"] == kind)


@pytest.mark.parametrize(
    ("place", "new", "message"),
    [
        (f"{RAMPS}.coefficients.0", None, f"{RAMPS}.coefficients.0"),
        (f"{RAMPS}.coefficients.0", "0,5", f"{RAMPS}.coefficients.0"),
        (f"{RAMPS}.coefficients.0", GONE, "coefficients: .* each of the products"),
        (f"{RAMPS}.products.0", [[99, 0, 1]], "products.0.0.0: it is out of range"),
        (f"{RAMPS}.products.0", [[0, 1, 1]], "products.0.0: a ramp ends where it starts"),
        (f"{RAMPS}.expressions.0", ["bin", [[]], ["action"]], "expressions.0: .* wrong numbers"),
        (f"{RAMPS}.kind", "spline", f"{RAMPS}: its kind must be"),
        ("ending.predictors.0.binary", False, "ending.predictors.0.binary"),
        ("ending.predictors.0", GONE, "ending.predictors"),
        ("ending.values.0", 7, "ending.values"),
        ("practice.values.0", 2, "practice.values"),
        ("prizes.0", GONE, "prizes: .* each of the kinds"),
        ("chain.0", GONE, "chain: it must draw each"),
        (
            "start.0.1",
            {"kind": "exact", "expression": ["number", 9]},
            "start: .*'sex' gets a label",
        ),
        (f"{link('numeric')}.noise.0", GONE, "noise"),
        (f"{link('numeric')}.ends", [1.0], "ends must be two"),
        (f"{link('hurdle')}.chance", GONE, "'chance' is missing"),
        (f"{link('moves')}.levels", [0.0], "chain: a trial step fails"),
        ("ranges.0", [1, 0], "ranges.0"),
        ("lacking", 2, "lacking"),
        ("longest", 0, "longest"),
        ("given.colour", "x", "given: .* unexpected keyword 'colour'"),
        ("schema.levels.sex", [], "schema.levels.sex"),
        ("checksum", "0", "changed since it was saved"),
    ],
)
def test_the_wrong_key_of_a_simulator_is_named(place, new, message, tmp_path):
    (path := tmp_path / "simulator.json").write_text(json.dumps(changed(sample(), place, new)))
    with pytest.raises(ggq.InputError, match=rf"is damaged \(.*{message}"):
        ggq.load(path)


@settings(max_examples=60)
@given(
    st.sampled_from(["simulator-v1-formulas", "model-v2-tabular", "model-v10-simulated"]),
    st.sampled_from(["x", {"x": 1}, [["x"]], np.nan]),
    st.randoms(use_true_random=False),
)
def test_nonsense_anywhere_in_either_kind_of_file_is_named(tmp_path_factory, name, junk, random):
    node = document = sample(name)
    place = []
    while isinstance(node, dict | list) and node:
        keys = [x for x in node if x not in UNREAD] if isinstance(node, dict) else range(len(node))
        owner, place = node, [*place, key := random.choice(keys)]
        node = owner[key]
    # Other text may be as good as the text that was there, and options are stored as given.
    owner[key] = np.nan if junk == "x" or {"settings", "reading"} & {*place} else junk
    (path := tmp_path_factory.mktemp("files") / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ggq.InputError) as refusal:
        ggq.load(path)
    assert re.search(rf"\b{place[0]}\b", str(refusal.value).removeprefix(str(path)))


@pytest.mark.filterwarnings("ignore::offline_ggq.PrivacyWarning")
@pytest.mark.parametrize("name", ["simulator-v1", "simulator-v1-formulas"])
def test_a_loaded_simulator_is_saved_again_as_it_was(name, tmp_path):
    ggq.load(SAMPLES[name]).save(path := tmp_path / "again.json")
    assert answers_of(name, path) == answers_of(name)
