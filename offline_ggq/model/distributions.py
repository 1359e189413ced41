"""The model of one part of a simulated step: its regressions, and the form of its distribution.

A form turns one uniform number into a value, and near numbers into like values. So stratified
numbers give stratified values, and shared numbers give like paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, batches
from offline_ggq.base.errors import InputError
from offline_ggq.model import stored
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.ensembles import Ramps, inputs_at
from offline_ggq.model.expressions import Conditioning, Expression, Pairs, columns_read, evaluate
from offline_ggq.model.stored import Array, Bounds, Key, Scope, Stored, demand

# The spread of the noise is never under this share of its mean, whatever its regression says.
LEAST_SCALE = 0.15


class Certainty(NamedTuple):
    """Where the expression is `above` the cut, or else below it, the outcome is always the same."""

    expression: Expression
    cut: float
    above: bool
    outcome: float


class Linear(Stored, kind="formula"):
    """A formula. A row that it does not define, as with a label it never saw, gets `otherwise`."""

    basis: BlockBasis
    coefficients: Annotated[Floats, Array("list", "features")]
    otherwise: float

    @property
    def expressions(self) -> list[Expression]:
        """All that the formula reads."""
        return self.basis.expressions

    def __call__(self, pairs: Pairs) -> Floats:
        values = np.empty(len(pairs))
        for rows in batches(len(pairs)):
            matrix, defined = self.basis.design(pairs[rows])
            values[rows] = np.where(defined, matrix @ self.coefficients, self.otherwise)
        return values


@dataclass(frozen=True, eq=False)
class Estimated:
    """The user's fitted estimator. A classifier gives log odds."""

    estimator: Any
    names: list[str]
    expressions: list[Expression]
    classifies: bool

    def __call__(self, pairs: Pairs) -> Floats:
        last = self.predictions(pairs)[:, -1] if len(pairs) else np.empty(0)
        return np.asarray(special.logit(last)) if self.classifies else last

    def table(self, pairs: Pairs) -> pd.DataFrame:
        """Its inputs."""
        return pd.DataFrame(inputs_at(self.expressions, pairs).T, columns=self.names)

    def predictions(self, pairs: Pairs) -> Floats:
        """A column for the probability of each class, or else one column of numbers."""
        name = type(self.estimator).__name__
        method = "predict_proba" if self.classifies else "predict"
        try:
            answer = np.asarray(getattr(self.estimator, method)(self.table(pairs)), np.float64)
        except (AttributeError, ValueError) as error:
            raise InputError(f"{name} could not predict: {error}") from error
        usable = (answer >= 0) & (answer <= 1) if self.classifies else np.isfinite(answer)
        is_wide = answer.size > len(pairs)
        if answer.shape[:1] != (len(pairs),) or is_wide != self.classifies or not usable.all():
            what = "a chance for each class" if self.classifies else "a finite number"
            raise InputError(f"{name}'s {method} must give each row {what}")
        return answer.reshape(len(pairs), -1)


class Predictor(Stored, kind="predictor"):
    """If it is `binary`, the function gives log odds. The first certainty that applies decides."""

    function: Ramps | Linear | Estimated
    binary: bool = False
    certainties: Sequence[Certainty] = ()

    def check(self, scope: Scope) -> None:
        are_possible = not self.binary or all(0 <= x.outcome <= 1 for x in self.certainties)
        demand(are_possible, ".certainties has an outcome that is no probability")

    @cached_property
    def expressions(self) -> list[Expression]:
        """All that it reads: the function's inputs, and then those of the certainties."""
        return self.function.expressions + [x.expression for x in self.certainties]

    @cached_property
    def columns(self) -> set[int]:
        """The columns of the wider schema that it reads."""
        return columns_read(self.expressions)

    def __call__(self, conditioning: Conditioning) -> Floats:
        is_shared = conditioning.draws > 1 and max(self.columns, default=0) < conditioning.width
        pairs = conditioning.before if is_shared else conditioning.pairs
        values = self.function(pairs)
        if self.binary:
            values = 1 / (1 + np.exp(-values.clip(min=-700)))
        for expression, cut, above, outcome in reversed(self.certainties):
            np.putmask(values, (evaluate(expression, pairs) > cut) == above, outcome)
        return values.repeat(conditioning.draws) if is_shared else values


_Binary = Annotated[Predictor, stored.require(lambda x, _: x.binary, ".binary must be true here")]


class Exact(Stored, kind="exact"):
    """A fixed trait, a lag, a clock, or anything else that follows from the inputs."""

    expression: Expression

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """The value for each row. The uniform numbers are not needed."""
        return evaluate(self.expression, conditioning.pairs)

    expected = draw


class Categorical(Stored, kind="categorical"):
    """Each predictor has the probability of its value if no earlier one came. The last has none.

    The masks `allowed` have a row for each of the `values`.
    """

    values: Annotated[list[float], Bounds(min_length=1), stored.distinct]
    predictors: Sequence[_Binary]

    def check(self, scope: Scope) -> None:
        has_all = len(self.predictors) == len(self.values) - 1
        demand(has_all, ".predictors must have one for each of the values but the last")

    def probabilities(self, conditioning: Conditioning, allowed: Bools | None = None) -> Floats:
        """A row for each value."""
        probabilities = np.ones((len(self.values), len(conditioning)))
        for place, predictor in enumerate(self.predictors):
            hazards = predictor(conditioning)
            if allowed is not None:
                hazards = np.where(allowed[place + 1 :].any(axis=0), hazards, 1.0) * allowed[place]
            # The last row holds what the values so far have left.
            probabilities[place] = probabilities[-1] * hazards
            probabilities[-1] -= probabilities[place]
        return probabilities

    def draw(self, inputs: Conditioning, uniforms: Floats, allowed: Bools | None = None) -> Floats:
        """A value for each row, from its uniform number."""
        totals = accumulate(self.probabilities(inputs, allowed))
        # Rounding must not carry a draw past the last value that is possible.
        places = sum(uniforms * (1 - 1e-12) >= total for total in totals)
        return np.asarray(np.take(self.values, places))

    def expected(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """The mean of `draw`."""
        return np.asarray(self.values @ self.probabilities(conditioning))


class Moves(Stored, kind="moves"):
    """A scale that mostly stays where it is. `moves` says by how many `levels` it goes up."""

    levels: Annotated[list[float], Bounds(min_length=1), stored.distinct]
    place: Expression
    moves: Categorical

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        places = evaluate(self.place, conditioning.before).astype(np.intp)
        allowed = within_scale(self.moves.values, places, len(self.levels))
        allowed = allowed.repeat(conditioning.draws, axis=1)
        moves = self.moves.draw(conditioning, uniforms, allowed).astype(np.intp)
        return np.take(self.levels, places.repeat(conditioning.draws) + moves)

    expected = draw


def within_scale(moves: list[float], places: Ints, count: int) -> Bools:
    """For each move and each place, whether that stays on a scale of `count` levels."""
    reached = np.add.outer(moves, places)
    return np.asarray((reached >= 0) & (reached < count))


class Numeric(Stored, kind="numeric"):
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
        by_scale: Whether it is the scale that is cut into groups. A rare, sharp fall then stays
            with the actions and the states in which it happens.
    """

    mean: Predictor
    scale: Predictor | None
    cuts: Annotated[list[float], stored.in_order]
    noise: list[Annotated[list[float], Bounds(min_length=1)]]
    logged: bool
    ends: Annotated[list[float], stored.in_order]
    spacing: Annotated[float, Bounds(ge=0)]
    by_scale: bool = False

    def check(self, scope: Scope) -> None:
        is_table = len(self.noise) == len(self.cuts) + 1 and len({*map(len, self.noise)}) == 1
        demand(is_table, ".noise must have equal rows, one more than there are cuts")
        demand(self.scale or not self.by_scale, ".by_scale needs a scale")
        demand(len(self.ends) == 2 or not (self.ends or self.spacing), ".ends must be two numbers")

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        means, table = self.mean(conditioning), np.array(self.noise)
        scaled = uniforms * table.shape[1]
        places = scaled.astype(np.intp)
        scales = np.ones(1) if self.scale is None else self.scale(conditioning)
        for cut in self.cuts:
            places += ((scales if self.by_scale else means) > cut) * table.shape[1]
        noise = table.take(places, mode="clip") * scales.clip(min=LEAST_SCALE)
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


class Hurdle(Stored, kind="hurdle"):
    """With some probability, exactly the value `at`: no change, say, or 0. Otherwise the `rest`."""

    at: Expression
    probability: Annotated[_Binary, Key("chance")]
    rest: "Distribution"

    def draw(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """A value for each row, from its uniform number."""
        probabilities = self.probability(conditioning)
        beyond = (uniforms - probabilities) / (1 - probabilities).clip(min=1e-12)
        rest = self.rest.draw(conditioning, beyond.clip(0, 1 - 1e-12))
        return np.where(uniforms < probabilities, evaluate(self.at, conditioning.pairs), rest)

    def expected(self, conditioning: Conditioning, uniforms: Floats) -> Floats:
        """Something with the mean of `draw`, and with less noise if that is cheap."""
        probabilities = self.probability(conditioning)
        rest = self.rest.expected(conditioning, uniforms)
        return probabilities * evaluate(self.at, conditioning.pairs) + (1 - probabilities) * rest


Distribution = Exact | Categorical | Moves | Numeric | Hurdle
