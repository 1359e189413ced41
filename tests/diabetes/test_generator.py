"""What `ChronicCare-v0` draws. CI also runs this file with the oldest libraries that it allows."""

import hashlib

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diabetes_env
from diabetes_env.chronic.traits import Dice, draw_traits

ID = "ChronicCare-v0"
# A digest of every drawn number, the optimal value, and the sums of some observations and rewards.
# These define the environment. If they move, the change needs a new id.
PINNED = {
    0: ("c17ff381909f", 9.356044, 11894.51, 402),
    1: ("4c298f1b3c69", 8.496584, 3533.268, 1213.637),
    14: ("aae62ca460c8", 18.11675, 3254.012, 788.5485),
    15: ("40547235f5f3", 58.84439, 8581.928, 993.9997),
    38: ("92791a692e21", 30.47644, 734.3103, 1405.957),
    2**70: ("667addaac370", 13.90517, 3078.871, 1243.024),
}


def fingerprint(problem):
    envs = gym.make_vec(ID, 50, problem=problem)
    drawn = envs.unwrapped.parameters
    parts = repr((drawn.traits, drawn.disease, drawn.record, drawn.practice, drawn.action_names))
    observations, paid = envs.reset(seed=0)[0], 0.0
    for step in range(10):
        actions = envs.unwrapped.usual_care(observations, rng=step)
        observations, rewards, *_ = envs.step(actions)
        paid += rewards.sum()
    value = diabetes_env.solve(envs, envs.unwrapped.gamma).optimal_value
    return (
        hashlib.sha256(parts.encode()).hexdigest()[:12],
        value,
        observations.sum(dtype=float),
        paid,
    )


@pytest.mark.parametrize("problem", PINNED)
def test_a_problem_is_the_same_on_every_machine(problem):
    digest, *numbers = fingerprint(problem)
    assert digest == PINNED[problem][0]
    assert numbers == pytest.approx(PINNED[problem][1:], rel=1e-5)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("problem", [-1, 1.5, 2.0, "3", None, True, [1], np.nan])
def test_a_bad_problem_is_named(make, problem):
    with pytest.raises(ValueError, match="problem must be an integer of 0 or more"):
        make(ID, problem=problem)


def test_a_numpy_integer_is_a_problem_and_the_default_is_0():
    assert gym.make(ID, problem=np.int16(0)).unwrapped.traits == gym.make(ID).unwrapped.traits


def test_the_traits_span_the_grammar():
    traits = pd.DataFrame([draw_traits(Dice(problem)) for problem in range(1000)])
    assert {*traits["actions"]} == {2, 3, 4, 5, 6, 9, 12, 16}
    assert {*traits["extras"]} == {*range(16)}
    assert (traits["gamma"].min(), traits["gamma"].max()) == (0.7, 0.98)
    assert {*traits["effect"]} == {"none", "line", "saturation", "bump", "hinge", "step", "corner"}
    for name in traits.drop(columns=["actions", "extras"]):
        counts = traits[name].value_counts()
        assert len(counts) > 1
        assert counts.min() > 50, name


@settings(max_examples=8)
@given(st.integers(0, 10**12))
def test_any_problem_keeps_to_its_spaces_its_masks_and_its_traits(problem):
    envs = gym.make_vec(ID, 300, problem=problem, max_episode_steps=None)
    traits, care, rng = envs.unwrapped.traits, envs.unwrapped.usual_care, np.random.default_rng(0)
    assert envs.single_action_space.n == traits["actions"]
    assert sum(x.startswith("extra_") for x in envs.unwrapped.state_names) == traits["extras"]
    observations, info = envs.reset(seed=0)
    paid, deaths, barred = set(), 0, 0
    for _ in range(15):
        masks, asked = info["action_mask"], rng.integers(traits["actions"], size=300)
        assert observations in envs.observation_space
        # Without a mask, usual care reads the feasible set from the observation alone.
        np.testing.assert_array_equal(care.probabilities(observations) > 0, masks)
        observations, rewards, died, _, info = envs.step(asked)
        acted = info["action_taken"] >= 0
        np.testing.assert_array_equal(
            info["action_taken"][acted], (asked * masks[np.arange(300), asked])[acted]
        )
        assert not rewards[died | ~acted].any()
        paid |= {*rewards[acted & ~died]}
        deaths, barred = deaths + died.sum(), barred + (masks == 0).sum()
    assert (deaths > 0) == (traits["death"] != "none")
    assert (barred > 0) == traits["contraindication"]
    exact = {"yes or no": {0, 1}, "rare": {1, -4}}.get(traits["reward"])
    assert len(paid) > 1000 if exact is None else paid == exact
