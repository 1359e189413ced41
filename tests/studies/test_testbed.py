from dataclasses import replace

import numpy as np
import pytest

from validation.testbed.catalogue import PROBLEMS
from validation.testbed.problem import Sepsis
from validation.testbed.save import Save, published_policy
from validation.testbed.scoring import METHODS, score


def test_sepsis_has_the_values_that_others_found():
    problem = Sepsis()
    assert problem.start() @ problem.optimal_q().max(axis=1) == pytest.approx(0.6844, abs=1e-4)
    assert problem.value(problem.practice()) == pytest.approx(-0.8215, abs=1e-4)


def test_save_has_the_published_values():
    problem = Save()
    assert problem.start() @ problem.optimal_q().max(axis=1) == pytest.approx(2.452, abs=0.01)
    chances = np.eye(2)[published_policy(problem.states)]
    assert problem.value(chances) == pytest.approx(0.284, abs=0.01)


@pytest.mark.parametrize("name", ["corner", "five doses", "16 combinations", "rare actions"])
def test_the_exact_value_of_practice_is_that_of_its_logged_paths(name):
    problem = PROBLEMS[name]
    problem = replace(problem, patients=4000, visits=16)
    data = problem.cohort(seed=0)
    returns = data.rewards.reshape(4000, 16) @ problem.gamma ** np.arange(16)
    error = returns.std() / np.sqrt(4000)
    assert problem.value(problem.practice()) == pytest.approx(returns.mean(), abs=3.5 * error)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_scored(method):
    assert 0.5 < score("step", method, seed=5000)["gain"] <= 1
