"""Follows simulated patients under a strategy, and adds up their risks and their columns.

No ending is drawn. Each path carries its chance of still going on, which takes out most of the
Monte Carlo error of a rare event.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.schema import States
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Categorical, Conditioning, Predictor
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.simulator import Dynamics, drawn, practice_probabilities

# Gives the chance of each action in each state.
Strategy = Callable[[States], Floats]


class Step(NamedTuple):
    """One step of every path.

    Attributes:
        before: Each path's chance of having come this far.
        totals: A row for each kind of end, with the chance of having met it by now. Then a row
            for each measure, with its value after the step times the chance of going on.
    """

    pairs: ex.Pairs
    before: Floats
    totals: Floats


class Models(NamedTuple):
    """What one fit of the simulator gives.

    Attributes:
        baseline: For each step and action, factors on the chances of the ends and of survival.
        forecasts: By their place, the measures whose mean is predicted, and not read off a draw.
    """

    dynamics: Dynamics
    practice: Categorical
    baseline: Floats | None = None
    forecasts: Mapping[int, Predictor] = {}


def walk(
    models: Models,
    strategy: Strategy | None,
    states: States,
    measures: list[ex.Expression],
    horizon: int,
    seed: int,
) -> Iterator[Step]:
    """No `strategy` is practice. Walks with one seed share their random numbers."""
    dynamics, rng, going = models.dynamics, np.random.default_rng(seed), np.ones(len(states))
    risks, kinds = np.zeros((len(dynamics.kinds), len(states))), dynamics.ending.values[:-1]
    strategy = strategy or partial(practice_probabilities, models.practice)
    for step in range(horizon):
        uniforms = rng.random((1 + len(dynamics.chain), len(states)))
        totals = strategy(states).cumsum(axis=1)
        actions = np.sum(totals <= (uniforms[0] * totals[:, -1])[:, None], axis=1)
        scene = Conditioning.of(pairs := ex.Pairs(states, actions))
        chances = dynamics.ending.probabilities(scene)
        if models.baseline is not None:
            chances *= models.baseline[:, step, actions]
            chances /= chances.sum(axis=0)
        risks[np.array(kinds, np.intp)] += going * chances[:-1]
        states = drawn(dynamics.chain, scene, uniforms[1:], dynamics.schema)
        values = inputs_at(measures, ex.Pairs.of(states))
        for place, forecast in models.forecasts.items() if measures else ():
            values[place] = forecast(scene)
        before, going = going, going * chances[-1]
        yield Step(pairs, before, np.vstack([risks, going * values]))
