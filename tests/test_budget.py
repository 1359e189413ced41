"""The measures of the package's size are right, and a default fit stays easy to follow."""

import sys
from pathlib import Path

import pytest

import diabetes_env
import offline_ggq as ggq
from budget import MEASURES, excesses, measure

LOWER = '''"""A docstring
of two lines."""

# A comment.
LIMIT, NAME = 3, "x"
FLAG = True


class Store:
    """Documented."""

    def __init__(self):
        self._inside = [
            LIMIT,
        ]


def offered():
    return Store()._inside


def _hidden(): ...
'''
UPPER = "from lower.store import Store, _hidden\n\nStore()._inside, Store()._of_a_library\n"


@pytest.fixture
def rooms(tmp_path):
    for room, text in {"lower": LOWER, "upper": UPPER}.items():
        (tmp_path / room).mkdir()
        (tmp_path / room / "store.py").write_text(text)
    return measure(tmp_path)


def test_the_measures_agree_with_a_count_by_hand(rooms):
    assert [rooms["lower"][name] for name in MEASURES] == [10, 1, 1, 0]
    assert [rooms["upper"][name] for name in MEASURES] == [2, 0, 0, 2]


@pytest.mark.parametrize("name", MEASURES)
def test_one_over_the_budget_fails(rooms, name):
    budget = dict(zip(MEASURES, (12, 1, 1, 2), strict=True))
    assert not excesses(rooms, budget)
    (excess,) = excesses(rooms, budget | {name: budget[name] - 1})
    assert excess.startswith(f"{name} is {budget[name]}, over")


def test_a_default_fit_runs_through_few_files(env):
    data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
    # The first fit also runs the modules that it imports.
    ggq.GGQ(0.6).fit(ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=1))
    paths = set()
    sys.setprofile(lambda frame, *_: paths.add(frame.f_code.co_filename))
    try:
        ggq.GGQ(0.6).fit(data, jobs=1)
    finally:
        sys.setprofile(None)
    assert 20 < sum(Path(x).is_relative_to(Path(ggq.__file__).parent) for x in paths) <= 55
