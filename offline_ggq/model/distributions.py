"""The forms that one column's distribution can take, given its conditioning inputs.

Each turns one uniform number into a value, and near numbers into like values.
So stratified numbers give stratified values, and shared numbers give like paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.model.expressions import Expression, evaluate
from offline_ggq.model.predictors import Conditioning, Predictor

# The spread of the noise is never under this share of its mean, whatever its regression says.
LEAST_SCALE = 0.15


@dataclass(frozen=True, eq=False)
class Exact:
    """A fixed trait, a lag, a clock, or anything else that follows from the inputs."""

    expression: Expression

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """The value for each row. The uniform numbers are not needed."""
        return evaluate(self.expression, conditioning.pairs)

    expected = draw


@dataclass(frozen=True, eq=False)
class Categorical:
    """Each predictor has the probability of its value if no earlier one came. The last has none.

    The masks `allowed` have a row for each of the `values`.
    """

    values: list[float]
    predictors: Sequence[Predictor]

    def probabilities(self, conditioning: Conditioning, allowed: Bools | None = None) -> Floats:
        """A row for each value."""
        return np.array([*self._probabilities(conditioning, allowed)])

    def places(
        self, conditioning: Conditioning, uniforms: Floats, allowed: Bools | None = None
    ) -> Ints:
        """The position of each drawn value."""
        places, total = np.zeros(len(conditioning), np.intp), np.zeros(len(conditioning))
        for probabilities in self._probabilities(conditioning, allowed):
            total += probabilities
            # Rounding must not carry a draw past the last value that is possible.
            places += uniforms * (1 - 1e-12) >= total
        return places

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        return np.take(self.values, self.places(conditioning, uniforms))

    def expected(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """The mean of `draw`."""
        return np.asarray(self.values @ self.probabilities(conditioning))

    def _probabilities(self, conditioning: Conditioning, allowed: Bools | None) -> Iterator[Floats]:
        rest = np.ones(len(conditioning))
        for place, predictor in enumerate(self.predictors):
            hazards = predictor(conditioning)
            if allowed is not None:
                hazards = np.where(allowed[place + 1 :].any(axis=0), hazards, 1.0) * allowed[place]
            probabilities = rest * hazards
            rest = rest - probabilities
            yield probabilities
        yield rest


@dataclass(frozen=True, eq=False)
class Moves:
    """A scale that mostly stays where it is. `moves` says by how many `levels` it goes up."""

    levels: list[float]
    place: Expression
    moves: Categorical

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        places = evaluate(self.place, conditioning.before).astype(np.intp)
        allowed = within_scale(self.moves.values, places, len(self.levels))
        drawn = self.moves.places(
            conditioning, uniforms, allowed.repeat(conditioning.draws, axis=1)
        )
        moves = np.array(self.moves.values, np.intp)[drawn]
        return np.take(self.levels, places.repeat(conditioning.draws) + moves)

    expected = draw


def within_scale(moves: list[float], places: Ints, count: int) -> Bools:
    """For each move and each place, whether that stays on a scale of `count` levels."""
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

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        means, table = self.mean(conditioning), np.array(self.noise)
        scaled = uniforms * table.shape[1]
        places = scaled.astype(np.intp)
        for cut in self.cuts:
            places += (means > cut) * table.shape[1]
        noise = table.take(places, mode="clip")
        if self.scale is not None:
            noise *= self.scale(conditioning).clip(min=LEAST_SCALE)
        values = np.exp(means + noise) if self.logged else means + noise
        if self.spacing:
            # Rounding at random keeps the mean. What is left of the uniform number decides.
            steps = np.floor((values - self.ends[0]) / self.spacing + scaled % 1)
            values = self.ends[0] + steps * self.spacing
            # Otherwise 7.0 could come out as 7.000000000000001, which a rule counts as above 7.
            values = values.round(10)
        return np.asarray(values.clip(*self.ends) if self.ends else values)

    def expected(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """Something with the mean of `draw`, and with less noise if that is cheap."""
        return self.draw(conditioning, uniforms) if self.logged else self.mean(conditioning)


@dataclass(frozen=True, eq=False)
class Hurdle:
    """With some probability, exactly the value `at`: no change, say, or 0. Otherwise the `rest`."""

    at: Expression
    probability: Predictor
    rest: "Distribution"

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        probabilities = self.probability(conditioning)
        beyond = ((uniforms - probabilities) / (1 - probabilities).clip(min=1e-12)).clip(
            0, 1 - 1e-12
        )
        rest = self.rest.draw(conditioning, beyond)
        return np.where(uniforms < probabilities, evaluate(self.at, conditioning.pairs), rest)

    def expected(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """Something with the mean of `draw`, and with less noise if that is cheap."""
        probabilities, rest = (
            self.probability(conditioning),
            self.rest.expected(conditioning, uniforms),
        )
        return probabilities * evaluate(self.at, conditioning.pairs) + (1 - probabilities) * rest


Distribution = Exact | Categorical | Moves | Numeric | Hurdle
