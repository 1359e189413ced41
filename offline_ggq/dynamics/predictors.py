"""Fitted regressions: a mean, or the chance of an event, for each row of a scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Floats, batches
from offline_ggq.base.errors import InputError
from offline_ggq.dynamics.scene import Scene, columns_read
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import Expression, Pairs
from offline_ggq.model.ramps import Ramps, inputs_at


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
        """The columns of the scene that it reads."""
        return columns_read(self.function.expressions + [x.expression for x in self.certainties])

    def __call__(self, scene: Scene) -> Floats:
        is_shared = scene.draws > 1 and max(self.columns, default=0) < scene.width
        pairs, (own, tested) = scene.before if is_shared else scene.pairs, self._by_text
        if isinstance(self.function, Ramps):
            values = self.function.at(scene.inputs(own, pairs))
        else:
            values = self.function(pairs)
        if self.binary:
            values = 1 / (1 + np.exp(-values.clip(min=-700)))
        for one, (_, cut, above, outcome) in zip(tested[::-1], self.certainties[::-1], strict=True):
            np.putmask(values, (scene.inputs(one, pairs)[0] > cut) == above, outcome)
        return values.repeat(scene.draws) if is_shared else values

    @cached_property
    def _by_text(self) -> tuple[list[tuple[str, Expression]], list[list[tuple[str, Expression]]]]:
        own = [(str(x), x) for x in self.function.expressions]
        return own, [[(str(x.expression), x.expression)] for x in self.certainties]
