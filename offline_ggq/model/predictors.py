"""A simulator's fitted regressions, and the inputs that they are conditioned on.

Those inputs are a state, an action, and as much of the next state as has been drawn. They are pairs
under a wider schema, which has `next(name)` for each column and for each action's feasibility. So
expressions, formulas and stored features serve here as they do for Q.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats, batches
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import ALLOWED, Schema, States
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Expression, Pairs, evaluate, leaves
from offline_ggq.model.ramps import Ramps, inputs_at


def widened(schema: Schema) -> Schema:
    """Column j comes again at `width` + j, and action a's flag at 2 × `width` + a."""
    names = [*schema.state_names, *(f"{ALLOWED}{label}" for label in schema.actions)]
    return replace(
        schema,
        state_names=(*schema.state_names, *map(next_name, names)),
        levels={**schema.levels, **{next_name(k): x for k, x in schema.levels.items()}},
        orders={**schema.orders, **{next_name(k): x for k, x in schema.orders.items()}},
    )


def next_name(name: str) -> str:
    """What a formula calls a column's value after the step."""
    return f"next({name})"


def columns_read(expressions: list[Expression]) -> set[int]:
    """The positions of the state columns that some expressions read."""
    return {leaf[1] for x in expressions for leaf in leaves(x) if leaf[0] == "state"}


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The inputs on which a part of a step is conditioned.

    `pairs` has each row of `before` some `draws` times in a row, with room for what follows.
    """

    before: Pairs
    pairs: Pairs
    draws: int = 1
    _known: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, before: Pairs, draws: int = 1) -> "Conditioning":
        """For some pairs, of whose next states nothing has been drawn."""
        (count, width), feasible = before.states.values.shape, before.states.feasible
        # Models read a column at a time.
        columns = np.empty((2 * width + feasible.shape[1], count, draws))
        columns[:width], columns[width:] = before.states.values.T[:, :, None], np.nan
        states = States(columns.reshape(len(columns), -1).T, feasible.repeat(draws, axis=0))
        return cls(before, Pairs(states, before.actions.repeat(draws)), draws)

    @classmethod
    def at_enrolment(cls, schema: Schema, count: int) -> "Conditioning":
        """For first states, which follow no state and no action."""
        nothing = States(
            np.zeros((count, len(schema.state_names))), np.ones((count, len(schema.actions)), bool)
        )
        return cls.of(Pairs(nothing, np.zeros(count, np.intp)))

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def width(self) -> int:
        """The number of state columns."""
        return int(self.before.states.values.shape[1])

    @property
    def following(self) -> Floats:
        """A column for each next value, and then for each next flag. They may be written to."""
        return self.pairs.states.values[:, self.width :]

    def inputs(self, expressions: list[tuple[str, Expression]], pairs: Pairs) -> Floats:
        """A row for each expression, at `pairs` or at `before`. Each comes after its own text.

        Most parts read the same ones, and none reads a column before it is drawn, so they are kept.
        """
        rows = np.empty((len(expressions), len(pairs)))
        for row, (text, expression) in zip(rows, expressions, strict=True):
            if (text, len(pairs)) not in self._known:
                self._known[text, len(pairs)] = evaluate(expression, pairs)
            row[:] = self._known[text, len(pairs)]
        return rows

    def next_states(self) -> States:
        """Those that have been drawn."""
        following = self.following
        return States(following[:, : self.width], following[:, self.width :] > 0)


class Certainty(NamedTuple):
    """Where the expression is `above` the cut, or else below it, the outcome is always the same."""

    expression: Expression
    cut: float
    above: bool
    outcome: float


@dataclass(frozen=True, eq=False)
class Linear:
    """A formula. A row that it does not define, as with a label it never saw, gets `otherwise`."""

    basis: BlockBasis
    coefficients: Floats
    otherwise: float

    @property
    def expressions(self) -> list[Expression]:
        """All that the formula reads."""
        terms = (term for block in self.basis.blocks for term in block.terms)
        return [x for term in terms for factor in term.factors for x in factor.expressions]

    def __call__(self, pairs: Pairs) -> Floats:
        values = np.empty(len(pairs))
        for rows in batches(len(pairs)):
            matrix, defined = self.basis.design(pairs[rows])
            values[rows] = np.where(defined, matrix @ self.coefficients, self.otherwise)
        return values


@dataclass(frozen=True, eq=False)
class Estimated:
    """The user's own fitted estimator. A classifier gives log odds."""

    estimator: Any
    names: list[str]
    expressions: list[Expression]
    classifies: bool

    def __call__(self, pairs: Pairs) -> Floats:
        if not len(pairs):
            return np.empty(0)
        inputs = pd.DataFrame(inputs_at(self.expressions, pairs).T, columns=self.names)
        if self.classifies:
            answer = special.logit(np.asarray(self.estimator.predict_proba(inputs), float)[:, -1])
        else:
            answer = np.ravel(self.estimator.predict(inputs)).astype(np.float64)
        usable = ~np.isnan(answer) if self.classifies else np.isfinite(answer)
        if len(answer) != len(pairs) or not usable.all():
            name, what = type(self.estimator).__name__, "chance" if self.classifies else "number"
            raise InputError(f"{name} must give each row a {what}")
        return np.asarray(answer)


@dataclass(frozen=True, eq=False)
class Predictor:
    """If it is `binary`, the function gives log odds. The first certainty that applies decides."""

    function: Ramps | Linear | Estimated
    binary: bool = False
    certainties: Sequence[Certainty] = ()

    @cached_property
    def columns(self) -> set[int]:
        """The columns of the wider schema that it reads."""
        return columns_read(self.function.expressions + [x.expression for x in self.certainties])

    def __call__(self, conditioning: Conditioning) -> Floats:
        is_shared = conditioning.draws > 1 and max(self.columns, default=0) < conditioning.width
        pairs, (read, tested) = (
            conditioning.before if is_shared else conditioning.pairs,
            self._by_text,
        )
        if isinstance(self.function, Ramps):
            values = self.function.at(conditioning.inputs(read, pairs))
        else:
            values = self.function(pairs)
        if self.binary:
            values = 1 / (1 + np.exp(-values.clip(min=-700)))
        for one, (_, cut, above, outcome) in zip(tested[::-1], self.certainties[::-1], strict=True):
            np.putmask(values, (conditioning.inputs(one, pairs)[0] > cut) == above, outcome)
        return values.repeat(conditioning.draws) if is_shared else values

    @cached_property
    def _by_text(self) -> tuple[list[tuple[str, Expression]], list[list[tuple[str, Expression]]]]:
        read = [(str(x), x) for x in self.function.expressions]
        return read, [[(str(x.expression), x.expression)] for x in self.certainties]
