import gc
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from hypothesis import settings

import diabetes_env
import offline_ggq as ggq

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
LONGEST = ("tests/test_docs.py", "tests/cli/", "tests/report/", "tests/studies/")


def pytest_configure():
    # Most new objects here are lasting parts of libraries, or are freed without the collector.
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """A long test that started late would leave the other worker idle."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))


def pytest_collection_finish():
    # The libraries that are loaded by now stay, and each full collection would walk them all.
    gc.freeze()


@pytest.fixture(scope="session")
def env():
    return gym.make("Diabetes-v0")


@pytest.fixture(scope="session")
def cohort(env):
    return ggq.collect(env, diabetes_env.usual_care, patients=2000, burn_in=4, seed=0)


@pytest.fixture(scope="session")
def auto_fit(cohort):
    return ggq.GGQ(0.6).fit(cohort)


@pytest.fixture
def free_states():
    return pd.DataFrame(
        {"nat": [1, 2, 3], "discontinued": 0, "a1c": [7.2, 7.5, 7.8], "bp": 13.0, "weight": 160.0}
    )


@pytest.fixture(scope="session")
def trial_table():
    """The path of a real trial's table. These are not distributed with the project."""

    def path_of(name):
        path = Path(__file__).resolve().parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"the trial table {name} is not on this machine")
        return path

    return path_of
