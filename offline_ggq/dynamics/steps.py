"""Steps of follow-up: the logged ones that a simulator learns from, and those that it draws.

Every model is conditional on the state and the action, and is fitted to all the rows that show its
outcome. So censoring that follows those needs no weights.

A simulated path draws no ending. It carries its probability of still going on, which takes out most
of the Monte Carlo error of a rare event. With hazards h along a path, the g-formula (Robins,
Mathematical Modelling 7:1393, 1986) gives the risk of an end as the mean over paths of

    Σₜ hₜ(that end) × Π over the steps k before t of (1 - hₖ(any end))
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, ranked
from offline_ggq.base.errors import InputError
from offline_ggq.data.follow_up import UNKNOWN, FollowUp
from offline_ggq.data.schema import States
from offline_ggq.model import simulator
from offline_ggq.model.distributions import Categorical, Predictor
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.expressions import Conditioning, Expression, Pairs
from offline_ggq.nuisance import censoring

# Gives the probability of each action in each state.
Strategy = Callable[[States], Floats]


@dataclass(eq=False)
class Steps:
    """The logged decisions, with what is known of what followed. Arrays have an entry for each.

    Args:
        weighted: Whether the data have their censoring weights already.
        imputed: For each decision that ended, the state that it led to, if that has been imputed.

    Attributes:
        rows: Its place among the visits.
        numbers, firsts: Its steps since time zero; and the decisions that are at time zero.
        units: The number of its independent unit, counted without gaps.
        endings: The position of its end among the `kinds`; or else `SURVIVED` or `UNKNOWN`.
        followed: Whether its next state was logged.
        weights: The user's.
        unit_weights: For each independent unit, its weight among the starts.
        ending_weights, next_weights: What it counts for in a model of the end, and of what follows.
        dropout: The part of those that follows the reward.
    """

    follow_up: FollowUp
    weighted: bool = False
    imputed: Floats | None = None

    def __post_init__(self) -> None:
        self.data, self.kinds = self.follow_up.data, self.follow_up.kinds
        data, visits = self.data, self.data.visits
        self.rows = rows = np.flatnonzero(data.is_decision)
        self.patients, self.units = visits.patient[rows], ranked(visits.unit[rows])[1]
        self.pairs, self.rewards = Pairs(visits.states, visits.action)[rows], visits.reward[rows]
        self.numbers, self.endings = self.follow_up.steps[rows], self.follow_up.endings[rows]
        self.firsts = np.flatnonzero(self.numbers == 0)
        has_state = ~np.isnan(visits.states.values).any(axis=1)
        self.followed = (visits.followed & ~visits.terminal & np.roll(has_state, -1))[rows]
        self._weigh()
        self.unit_weights = 1.0 * np.bincount(self.units, self.weights * (self.numbers == 0))
        if (self.endings == UNKNOWN).all():
            raise InputError("no visit shows whether the patient lived through its step")

    def _weigh(self) -> None:
        data, visits, rows = self.data, self.data.visits, self.rows
        self.weights, is_transition = visits.sampling_weights(rows), np.isin(rows, data.origins)
        self.next_weights = self.weights * (1 if visits.weight is None else visits.weight[rows])
        self.ending_weights = self.next_weights * self.follow_up.exposures[rows]
        if censoring.are_censoring_weights(data.replace(weigher=None) if self.weighted else data):
            # The table's own weights already stand for the rows that were lost.
            self.endings[~is_transition] = UNKNOWN
            self.weights, self.ending_weights = np.ones(len(rows)), self.next_weights.copy()
        self.dropout = censoring.dropout_of(data)
        if not self.weighted and len(data) and data.totals.unfollowed:
            self.dropout = censoring.dropout_weights(data)
        if self.dropout is not None:
            self.next_weights[is_transition] *= self.dropout(data)
        if self.imputed is not None:
            # An end then counts only beside the survivors who have a next state.
            self.next_weights = self.ending_weights = np.zeros(len(rows))
            self.next_weights[is_transition] = data.weights

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def conditioning(self) -> Conditioning:
        """A row without a next state borrows another's, so that every input has a value."""
        conditioning, ahead = Conditioning.of(self.pairs), self.rows + 1
        known = ahead[self.followed][np.argsort(self.marks[self.followed])]
        lacking = np.flatnonzero(~self.followed)[np.argsort(self.marks[~self.followed])]
        ahead[lacking] = np.resize(known if len(known) else self.rows, len(lacking))
        following = self.data.visits.states[ahead]
        conditioning.following[:] = np.hstack([following.values, following.feasible])
        if self.imputed is not None:
            conditioning.following[self.endings >= 0] = self.imputed
        return conditioning

    @cached_property
    def marks(self) -> Floats:
        """A number for each decision that order, ids, labels and units cannot change."""
        return np.asarray(self.data.decisions().hashes / 2.0**64)


class Step(NamedTuple):
    """One step of every path.

    Attributes:
        before: Each path's probability of having come this far.
        totals: A row for each kind of end, with the risk of it so far. Then a row for each
            measure, with its value after the step times the probability of going on.
    """

    pairs: Pairs
    before: Floats
    totals: Floats


class Models(NamedTuple):
    """What one fit of the simulator gives.

    Attributes:
        baseline: For each step and action, factors on the hazards of the ends and on survival.
        forecasts: By their place, the measures whose mean is predicted, and not read off a draw.
    """

    dynamics: simulator.Dynamics
    practice: Categorical
    baseline: Floats | None = None
    forecasts: Mapping[int, Predictor] = {}


def walk(
    models: Models,
    strategy: Strategy | None,
    states: States,
    measures: list[Expression],
    horizon: int,
    seed: int,
) -> Iterator[Step]:
    """No `strategy` is practice. Walks with one seed share their random numbers."""
    dynamics, rng, going = models.dynamics, np.random.default_rng(seed), np.ones(len(states))
    risks, kinds = np.zeros((len(dynamics.kinds), len(states))), dynamics.ending.values[:-1]
    strategy = strategy or partial(simulator.practice_probabilities, models.practice)
    for step in range(horizon):
        uniforms = rng.random((1 + len(dynamics.chain), len(states)))
        totals = strategy(states).cumsum(axis=1)
        actions = np.sum(totals <= (uniforms[0] * totals[:, -1])[:, None], axis=1)
        conditioning = Conditioning.of(Pairs(states, actions))
        hazards = dynamics.ending.probabilities(conditioning)
        if models.baseline is not None:
            hazards *= models.baseline[:, step, actions]
            hazards /= hazards.sum(axis=0)
        risks[np.array(kinds, np.intp)] += going * hazards[:-1]
        states = simulator.drawn(dynamics.chain, conditioning, uniforms[1:], dynamics.schema)
        values = inputs_at(measures, Pairs.of(states))
        for place, forecast in models.forecasts.items() if measures else ():
            values[place] = forecast(conditioning)
        before, going = going, going * hazards[-1]
        yield Step(conditioning.before, before, np.vstack([risks, going * values]))
