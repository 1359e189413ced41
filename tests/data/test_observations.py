"""A log's observations, truncations and steps, against what was really shown."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import concatenate, create_empty_array

import offline_ggq as ggq
from offline_ggq.data.transitions import as_read
from offline_ggq.simulation.observations import observed_states

SPACES = [
    spaces.Discrete(500, start=-7),
    spaces.Box(-1, 2, (2, 3), np.float32),
    spaces.Box(0, 255, (1,), np.uint8),
    spaces.MultiDiscrete([40, 3], start=[5, 0]),
    spaces.Tuple([spaces.Discrete(90), spaces.Box(0, 1, (), np.float64)]),
    spaces.Dict([("z", spaces.MultiBinary(2)), ("a", spaces.Tuple([spaces.Discrete(70)]))]),
]


class Recorder(gym.Env):
    """Shows random observations, and keeps each step. Some episodes terminate, and others not."""

    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space, self.steps = space, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.time, self.shown = 0, self.observation_space.sample()
        return self.shown, {}

    def step(self, action):
        before, self.shown = self.shown, self.observation_space.sample()
        ended = self.np_random.random() < 0.2
        cut = self.time == 4
        self.steps.append((before, before if ended else self.shown, cut and not ended, self.time))
        self.time += 1
        return self.shown, 1.0, ended, cut, {}


@pytest.mark.parametrize("burn_in", [0, 2])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_a_log_gives_back_what_the_environment_showed(space, burn_in):
    env = Recorder(space)
    data = ggq.collect(env, patients=12, burn_in=burn_in, seed=0)
    now, ahead, cut, times = zip(*(x for x in env.steps if x[3] >= burn_in), strict=True)
    for given, shown in (data.observations, now), (data.next_observations, ahead):
        batch = concatenate(space, shown, create_empty_array(space, len(shown)))
        assert data_equivalence(given, batch, exact=True)
    assert data.terminal.any()
    assert any(cut)
    np.testing.assert_array_equal(data.truncated, cut)
    np.testing.assert_array_equal(data.steps, np.array(times) - burn_in, strict=True)
    part = data.subset(range(5, 12))
    np.testing.assert_array_equal(part.steps, data.steps[data.patients >= 5])


def test_a_discrete_column_keeps_its_labels_when_some_are_never_seen():
    env = Recorder(spaces.MultiDiscrete([60, 60]))
    env.state_names, env.state_labels = ("ward", "bed"), {"ward": [f"w{i}" for i in range(60)]}
    data = ggq.collect(env, patients=3, seed=0)
    np.testing.assert_array_equal(data.observations, [x[0] for x in env.steps])
    assert data.to_visits().ward[0] == f"w{env.steps[0][0][0]}"


def test_a_tables_observations_are_the_rows_that_predict_takes():
    table = clinic().assign(grade=lambda rows: 10 + 5 * (rows.x > 0))
    data = read(table, state=["x", "site", "grade"], categorical=["grade"])
    assert set(data.observations[:, 2]) == {10, 15}
    rows = table[table.duplicated("id", keep="last")]
    by_name, _ = observed_states(rows, None, as_read(data).schema)
    by_place, _ = observed_states(data.observations, None, as_read(data).schema)
    np.testing.assert_array_equal(by_place.values, by_name.values)


@pytest.mark.parametrize(
    ("options", "steps", "truncated"),
    [
        ({}, [0, 1, 5, 0, 3], [0, 1, 1, 1, 0]),
        ({"burn_in": 1}, [0, 4, 2], [1, 1, 0]),
        ({"gaps": "discount"}, [0, 1.2, 2, 5.1, 0, 3], [0, 0, 0, 1, 1, 0]),
    ],
)
def test_steps_count_gaps_and_lost_rows(options, steps, truncated):
    table = pd.DataFrame({"id": [1] * 5 + [2] * 4, "t": [5, 17, 25, 56, 66, 100, 110, 120, 130]})
    table = table.assign(x=[1, 2, 3, 4, 5, 6, 7, np.nan, 9], a=[0, 1] * 4 + [0], y=np.arange(9))
    roles = {"id": "id", "time": "t", "action": "a", "reward": "y", "state": "x"}
    data = ggq.read_visits(table, **roles, terminal="t == 130", interval=10, **options)
    np.testing.assert_allclose(data.steps, steps)
    np.testing.assert_array_equal(data.truncated, truncated)
    assert np.isfinite(data.next_observations).all()
