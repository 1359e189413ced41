"""Follows simulated patients under a strategy, and adds up their risks and their columns.

No ending is drawn. Each path carries its chance of still going on, which takes out most of the
Monte Carlo error of a rare event.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.schema import Schema, States
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.simulator import Dynamics, drawn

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


def measures_of(schema: Schema, names: list[str]) -> dict[str, ex.Expression]:
    """What is averaged for some columns: a number itself, or a flag for each label."""
    measures: dict[str, ex.Expression] = {}
    for name in names:
        column = ex.state(schema.state_position(name))
        labels = schema.levels.get(name, ())
        flags = {f"{name} = {x}": ["==", column, ex.number(k)] for k, x in enumerate(labels)}
        if {*labels} == {0, 1}:
            flags = {name: flags[f"{name} = {labels[labels.index(1)]}"]}
        measures |= flags or {name: column}
    return measures


def measured(measures: list[ex.Expression], states: States) -> Floats:
    """A row for each measure."""
    return inputs_at(measures, ex.Pairs.of(states))


def walk(
    dynamics: Dynamics,
    strategy: Strategy,
    states: States,
    measures: list[ex.Expression],
    horizon: int,
    seed: int,
) -> Iterator[Step]:
    """Walks with one seed share their random numbers, whatever the strategy or the models."""
    rng, going = np.random.default_rng(seed), np.ones(len(states))
    risks, kinds = np.zeros((len(dynamics.kinds), len(states))), dynamics.ending.values[:-1]
    for _ in range(horizon):
        uniforms = rng.random((1 + len(dynamics.chain), len(states)))
        totals = strategy(states).cumsum(axis=1)
        actions = np.sum(totals <= (uniforms[0] * totals[:, -1])[:, None], axis=1)
        scene = Conditioning.of(pairs := ex.Pairs(states, actions))
        *hazards, survival = dynamics.ending.probabilities(scene)
        for kind, hazard in zip(kinds, hazards, strict=True):
            risks[int(kind)] += going * hazard
        states = drawn(dynamics.chain, scene, uniforms[1:], dynamics.schema)
        before, going = going, going * survival
        yield Step(pairs, before, np.vstack([risks, going * measured(measures, states)]))
