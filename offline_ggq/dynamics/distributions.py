"""The forms that one column's distribution can take, given a scene.

Each turns one uniform number into a value, and near numbers into like values.
So stratified numbers give stratified values, and shared numbers give like paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.dynamics.predictors import Predictor
from offline_ggq.dynamics.scene import Scene
from offline_ggq.model.expressions import Expression, evaluate

# The spread of the noise is never under this share of its mean, whatever its regression says.
LEAST_SCALE = 0.15


@dataclass(frozen=True, eq=False)
class Exact:
    """A fixed trait, a lag, a clock, or anything else that follows from the scene."""

    expression: Expression

    def draw(self, scene: Scene, uniforms: Floats) -> Floats:
        return evaluate(self.expression, scene.pairs)

    expected = draw


@dataclass(frozen=True, eq=False)
class Categorical:
    """Each predictor has the chance of its value if no earlier one came. The last has none.

    The masks `allowed` have a row for each of the `values`.
    """

    values: list[float]
    predictors: Sequence[Predictor]

    def chances(self, scene: Scene, allowed: Bools | None = None) -> Floats:
        """A row for each value."""
        return np.array([*self._chances(scene, allowed)])

    def places(self, scene: Scene, uniforms: Floats, allowed: Bools | None = None) -> Ints:
        """The position of each drawn value."""
        places, total = np.zeros(len(scene), np.intp), np.zeros(len(scene))
        for chances in self._chances(scene, allowed):
            total += chances
            # Rounding must not carry a draw past the last value that is possible.
            places += uniforms * (1 - 1e-12) >= total
        return places

    def draw(self, scene: Scene, uniforms: Floats) -> Floats:
        return np.take(self.values, self.places(scene, uniforms))

    def expected(self, scene: Scene, uniforms: Floats) -> Floats:
        return np.asarray(self.values @ self.chances(scene))

    def _chances(self, scene: Scene, allowed: Bools | None) -> Iterator[Floats]:
        rest = np.ones(len(scene))
        for place, predictor in enumerate(self.predictors):
            own = predictor(scene)
            if allowed is not None:
                own = np.where(allowed[place + 1 :].any(axis=0), own, 1.0) * allowed[place]
            chances = rest * own
            rest = rest - chances
            yield chances
        yield rest


@dataclass(frozen=True, eq=False)
class Moves:
    """A scale that mostly stays where it is. `moves` says by how many `levels` it goes up."""

    levels: list[float]
    place: Expression
    moves: Categorical

    def draw(self, scene: Scene, uniforms: Floats) -> Floats:
        places = evaluate(self.place, scene.before).astype(np.intp)
        allowed = within_scale(self.moves.values, places, len(self.levels))
        drawn = self.moves.places(scene, uniforms, allowed.repeat(scene.draws, axis=1))
        moves = np.array(self.moves.values, np.intp)[drawn]
        return np.take(self.levels, places.repeat(scene.draws) + moves)

    expected = draw


def within_scale(moves: list[float], places: Ints, count: int) -> Bools:
    reached = np.add.outer(moves, places)
    return np.asarray((reached >= 0) & (reached < count))


@dataclass(frozen=True, eq=False)
class Numeric:
    """A mean, plus noise that is drawn from the residuals of rows with a like mean.

    Such local residual draws follow a skew, a bound or a count without naming its family (Morris,
    White and Royston, BMC Medical Research Methodology 14:75, 2014).

    Attributes:
        scale: The spread of the noise, as a multiple of its mean.
        cuts, noise: The means are cut into groups. Each has the means of equally likely slices of
            its residuals.
        logged: Whether all this is of the logarithm.
        ends: The least and the greatest value, if values are held between those.
        spacing: The distance between the values that can occur, or 0.
    """

    mean: Predictor
    scale: Predictor | None
    cuts: list[float]
    noise: list[list[float]]
    logged: bool
    ends: list[float]
    spacing: float

    def draw(self, scene: Scene, uniforms: Floats) -> Floats:
        means, table = self.mean(scene), np.array(self.noise)
        scaled = uniforms * table.shape[1]
        places = scaled.astype(np.intp)
        for cut in self.cuts:
            places += (means > cut) * table.shape[1]
        noise = table.take(places, mode="clip")
        if self.scale is not None:
            noise *= self.scale(scene).clip(min=LEAST_SCALE)
        values = np.exp(means + noise) if self.logged else means + noise
        if self.spacing:
            # Rounding at random keeps the mean. What is left of the uniform number decides.
            steps = np.floor((values - self.ends[0]) / self.spacing + scaled % 1)
            values = self.ends[0] + steps * self.spacing
            # Otherwise 7.0 could come out as 7.000000000000001, which a rule counts as above 7.
            values = values.round(10)
        return np.asarray(values.clip(*self.ends) if self.ends else values)

    def expected(self, scene: Scene, uniforms: Floats) -> Floats:
        return self.draw(scene, uniforms) if self.logged else self.mean(scene)


@dataclass(frozen=True, eq=False)
class Hurdle:
    """With some chance, exactly the value `at`: no change, say, or 0. Otherwise the `rest`."""

    at: Expression
    chance: Predictor
    rest: "Distribution"

    def draw(self, scene: Scene, uniforms: Floats) -> Floats:
        chances = self.chance(scene)
        beyond = ((uniforms - chances) / (1 - chances).clip(min=1e-12)).clip(0, 1 - 1e-12)
        rest = self.rest.draw(scene, beyond)
        return np.where(uniforms < chances, evaluate(self.at, scene.pairs), rest)

    def expected(self, scene: Scene, uniforms: Floats) -> Floats:
        chances, rest = self.chance(scene), self.rest.expected(scene, uniforms)
        return chances * evaluate(self.at, scene.pairs) + (1 - chances) * rest


# `expected` has the same mean as `draw`, and less noise where that is cheap.
Distribution = Exact | Categorical | Moves | Numeric | Hurdle
