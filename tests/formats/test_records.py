"""A study's record and a dataset's metadata go through the same reader as a model."""

import json
from pathlib import Path

import pytest

import offline_ggq as ggq
from offline_ggq.base.parallel import Workers
from offline_ggq.data.schema import Schema
from offline_ggq.formats.versions import MINARI
from offline_ggq.studies.checkpoints import Study

RECORD = Path(__file__).parents[1] / "samples" / "study-v1" / "study.json"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"machines": None}, r"damaged \(machines"), ({"version": 2}, "upgrade")],
)
def test_a_damaged_study_is_named_and_left_as_it_is(change, message, tmp_path):
    text = json.dumps(json.loads(RECORD.read_text()) | change)
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(ggq.InputError, match=message):
        Study(tmp_path, {}, Workers(1))
    assert (tmp_path / "study.json").read_text() == text


def test_a_datasets_schema_comes_back_and_is_checked():
    stored = {"schema_": Schema(("site",), ("no", "yes"), {"site": ("a", "b")}), "enrolled": 3}
    text = MINARI.text_of(stored)
    assert MINARI.read(json.loads(text), "the dataset") == stored
    with pytest.raises(ggq.InputError, match=r"schema\.reference is out of range"):
        MINARI.read(json.loads(text.replace('"reference": 0', '"reference": 2')), "the dataset")
