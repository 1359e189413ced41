"""The parametric g-formula's models (Robins, Mathematical Modelling 7:1393, 1986), as one process.

A step factors into parts, each given the state, the action and the parts before it:

    the ending → each next column in turn → the next feasible set → the reward

An ending that is a boundary reads the next state instead, so the ending is always drawn after that.

`distributions` has the model of each part.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, row_counts
from offline_ggq.data.follow_up import SURVIVED
from offline_ggq.data.schema import Schema, States
from offline_ggq.model import stored
from offline_ggq.model.distributions import Categorical, Distribution, Exact
from offline_ggq.model.expressions import Conditioning, Pairs
from offline_ggq.model.stored import Array, Bounds, Key, Scope, Stored, demand
from offline_ggq.model.support import Support


def _is_whole(chain: list[tuple[int, Distribution]], scope: Scope) -> None:
    places = [*range(scope.size("columns") + scope.size("actions"))]
    complaint = "it must draw each column, and each action's feasibility, once"
    demand(sorted(place for place, _ in chain) == places, complaint)


# Each link is a place in what follows, and its distribution given the links before it.
Chain = Annotated[list[tuple[int, Distribution]], _is_whole]


class Expected(NamedTuple):
    """Each pair's mean reward; and its drawn next states, with the probability of going on."""

    rewards: Floats
    survival: Floats
    states: States


class Dynamics(Stored):
    """How one step goes.

    `ending` has `SURVIVED` as its last value. `reward` is a survivor's, and `terminal_rewards` has
    that of each of the `kinds` of end.
    """

    schema: Schema
    kinds: list[str]
    ending: Categorical
    chain: Chain
    reward: Distribution
    terminal_rewards: Annotated[list[Distribution], Key("prizes"), stored.one_for_each("kinds")]

    @property
    def uniforms(self) -> int:
        """How many uniform numbers a step takes."""
        return len(self.chain) + 2

    def stratified(
        self, rng: np.random.Generator, rows: int, draws: int, copies: Ints | None = None
    ) -> Floats:
        """Uniform numbers with the axes part, row and draw. `draws` is a power of 2.

        Each row has Sobol's points under a digital shift of its own, so they lie evenly. With
        `copies`, those are the rows that are given, in that order.
        """
        # Imported here because it is slow to load, and most fits never draw.
        from scipy.stats import qmc

        parts = [self.ending, self.reward, *(x for _, x in self.chain)]
        # The first dimensions are the most even, and the latest links have the most values.
        random = [k for k in reversed(range(len(parts))) if not isinstance(parts[k], Exact)]
        random.sort(key=lambda k: k < 2 or self.chain[k - 2][0] >= len(self.schema.state_names))
        sobol = qmc.Sobol(len(random), scramble=False)
        points = sobol.random(draws).T * 2**sobol.bits
        shifts = rng.integers(2**sobol.bits, size=(len(random), rows, 1), dtype=np.uint32)
        shifts = shifts if copies is None else shifts[:, copies]
        uniforms = np.zeros((len(parts), shifts.shape[1], draws))
        for part, dimension, shift in zip(random, points.astype(np.uint32), shifts, strict=True):
            np.multiply(dimension ^ shift, 2.0**-sobol.bits, out=uniforms[part])
        return uniforms

    def step(self, pairs: Pairs, uniforms: Floats) -> tuple[Ints, States, Floats]:
        """Each pair's ending, next state and reward. `uniforms` has a column for each pair.

        An ending is a position among the kinds, or `SURVIVED`. Those who ended have states too.
        """
        conditioning = Conditioning.of(pairs)
        states = drawn(self.chain, conditioning, uniforms[2:], self.schema)
        endings = self.ending.draw(conditioning, uniforms[0]).astype(np.intp)
        paid = np.zeros(len(pairs))
        for kind, distribution in (*enumerate(self.terminal_rewards), (SURVIVED, self.reward)):
            if (endings == kind).any():
                np.putmask(paid, endings == kind, distribution.draw(conditioning, uniforms[1]))
        return endings, states, paid

    def expected(self, pairs: Pairs, uniforms: Floats) -> Expected:
        """`uniforms` has the axes: part, pair, draw. Only the next state is drawn."""
        once, conditioning = Conditioning.of(pairs), Conditioning.of(pairs, uniforms.shape[2])
        flat = uniforms.reshape(len(uniforms), -1)
        states = drawn(self.chain, conditioning, flat[2:], self.schema)
        *risks, survival = self.ending.probabilities(conditioning).reshape(-1, *uniforms.shape[1:])
        paid = self.reward.expected(conditioning, flat[1]).reshape(survival.shape)
        rewards = np.mean(survival * paid, axis=1)
        for kind, risk in zip(self.ending.values, risks, strict=False):
            at_end = self.terminal_rewards[int(kind)].expected(once, uniforms[1, :, 0])
            rewards += risk.mean(axis=1) * at_end
        return Expected(rewards, survival, states)


class Population(Stored):
    """Who enrols, and what practice does. `start` draws a state that follows nothing."""

    schema: Schema
    start: Chain
    practice: Categorical

    def enrolled(
        self, rng: np.random.Generator, count: int, values: Floats | None = None
    ) -> States:
        """Given their `values`, only the feasible sets are drawn."""
        conditioning, chain = Conditioning.at_enrolment(self.schema, count), self.start
        if values is not None:
            conditioning.following[:, : conditioning.width] = values
            chain = [link for link in chain if link[0] >= conditioning.width]
        return drawn(chain, conditioning, rng.random((len(chain), count)), self.schema)


def practice_probabilities(practice: Categorical, states: States) -> Floats:
    """A column for each action."""
    order = np.array(practice.values, np.intp)
    conditioning = Conditioning.of(Pairs.of(states))
    probabilities = np.empty(states.feasible.shape)
    probabilities[:, order] = practice.probabilities(conditioning, states.feasible.T[order]).T
    return probabilities


def drawn(chain: Chain, conditioning: Conditioning, uniforms: Floats, schema: Schema) -> States:
    """The next states, drawn link by link. `uniforms` has a row for each link."""
    for (place, distribution), numbers in zip(chain, uniforms, strict=True):
        conditioning.following[:, place] = distribution.draw(conditioning, numbers)
    following, width = conditioning.following, conditioning.width
    states = States(following[:, :width], following[:, width:] > 0)
    states.feasible[row_counts(states.feasible) == 0, schema.reference] = True
    return states


class SimulatorRecord(Stored):
    """How a simulator was made, and what its data were like.

    Attributes:
        given: The user's formula or estimator for each part, or None where it is automatic.
        longest: The most steps that a patient was followed for.
        parts: Each part's model, in words.
        disclosures: What a file would show of very few patients.
        ranges: Each column's least and greatest observation.
        unsupported_share: The share of the logged choices that lack support themselves.
    """

    given: dict[str, Any]
    patients: Annotated[int, Bounds(gt=0)]
    longest: Annotated[int, Bounds(gt=0)]
    parts: dict[str, str]
    notes: list[str]
    disclosures: list[str]
    ranges: Annotated[Floats, Array("list", "columns", 2)]
    unsupported_share: Annotated[float, Key("lacking"), stored.probability]


@dataclass(frozen=True, eq=False)
class FittedSimulator(SimulatorRecord):
    """All that a simulator's file holds, and all that its environment needs."""

    dynamics: Dynamics
    population: Population
    support: Support

    @property
    def schema(self) -> Schema:
        """The names of its columns and actions."""
        return self.dynamics.schema

    def action_probabilities(self, states: States) -> Floats:
        """Those of simulated practice, which makes the simulator a policy too."""
        return practice_probabilities(self.population.practice, states)

    def __deepcopy__(self, memo: object) -> "FittedSimulator":
        """Gymnasium copies a spec each time that it is read, and nothing here ever changes."""
        return self
