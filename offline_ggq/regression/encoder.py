"""Turns columns into the *parts* of which terms are made: lines, curves, labels and steps.

Every part is a few piecewise linear functions of one expression. They are scaled so that white
noise for coefficients gives a function with a variance of about 1 over the rows.

A curve's prior is a Matérn process (Rasmussen and Williams, Gaussian Processes for Machine
Learning, 2006, section 4.2), less whatever a straight line can do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.lookup import hats
from offline_ggq.base.settings import FEW_LABELS, MOST_REGRESSED_LABELS
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.model import expressions as ex

# A curve has this many knots, and this many ways to bend. Within a product it has fewer of both.
_KNOTS, _BENDS = (18, 6), (9, 3)
# A flag is not scaled up beyond this standard deviation, which would take its prior away.
LEAST_SPREAD = 0.25
# The `bar` of a column that others stand for.
ECHO = 0.03


@dataclass(frozen=True, eq=False)
class Part:
    """`table` has a row for each function, with its values at the `knots`. It is flat beyond them.

    Attributes:
        labels: The name of each knot, if the values are codes and have no order.
        columns: The state columns that it reads, each with its share of the part's variance.
    """

    name: str
    expression: ex.Expression
    knots: Floats
    table: Floats
    columns: Mapping[int, float] = field(default_factory=dict)
    labels: list[str] | None = None

    @property
    def is_curve(self) -> bool:
        """Whether it is neither a line, nor a step, nor some labels."""
        return len(self.knots) > 2 and self.labels is None

    def at(self, pairs: ex.Pairs) -> Floats:
        """A row for each function."""
        places, shares = hats(self.knots, ex.evaluate(self.expression, pairs).copy())
        below, above = (self.table.take(x, axis=1) for x in places)
        return np.asarray(below * shares[0] + above * shares[1])


class Input(NamedTuple):
    """A column's parts.

    Attributes:
        line: Its straight line, or its labels.
        curve: Its bends, if it has an order and over two values.
        coarse: Both together with less detail, for products. Many labels have none.
        axes: The names and the expressions along which it can jump.
        bar: If it mostly echoes other inputs, the share of the residuals' variance that it must
            explain before it becomes a candidate.
    """

    line: Part
    curve: Part | None
    coarse: Part | None
    axes: list[tuple[str, ex.Expression]]
    bar: float = 0.0


class Loading(NamedTuple):
    """A number for each action, by which a term is multiplied.

    `rank` is 0 for the constant, 1 for a drug or a dose, and 2 for finer detail. One combination
    of treatments has rank 3, and only a level of its own.
    """

    name: str
    values: Floats
    rank: int


class Latent(NamedTuple):
    """A sum of columns that counts as one more `column`. `slopes` has each one's slope on it."""

    column: int
    expression: ex.Expression
    slopes: dict[int, float]


class Encoder:
    """The inputs of some pairs. Each is made when it is first wanted, and its values are kept."""

    def __init__(
        self, schema: Schema, pairs: ex.Pairs, clusters: Ints, latents: Sequence[Latent] = ()
    ) -> None:
        self._latents = {x.column: x for x in latents}
        self.schema, self.pairs, self.clusters = schema, pairs, clusters
        self._inputs: dict[int, Input | None] = {}
        self._values: dict[Part, Floats] = {}

    def inputs(self, columns: Sequence[int] | None = None, *, feasible: bool = True) -> list[Input]:
        """Those of some state columns that vary, and of the feasible set."""
        if columns is None:
            columns = [*range(len(self.schema.state_names)), *self._latents]
        self._inputs |= {j: self._input(j) for j in columns if j not in self._inputs}
        return [x for j in columns if (x := self._inputs[j])] + (self._flags if feasible else [])

    def values(self, part: Part) -> Floats:
        """`part.at` these pairs."""
        if part not in self._values:
            self._values[part] = part.at(self.pairs)
        return self._values[part]

    @cached_property
    def loadings(self) -> list[Loading]:
        """The constant, and then the ways in which actions may differ.

        Neighbouring doses share a line and its bends, and combinations share their treatments.
        Numbers may be mere codes, so each label has a flag as well.
        """
        actions = self.pairs.actions
        shares = np.bincount(actions, minlength=len(self.schema.actions)) / len(actions)
        found, varying = [], [x for x in self.schema.treatments if np.ptp(x.codes[shares > 0])]
        for treatment in varying:
            name, codes, doses = treatment.name, treatment.codes, treatment.doses
            taken = np.unique(codes[shares > 0])
            is_dose = doses is not None and len(taken) > 2
            if doses is not None and is_dose:
                # Halfway between the doses and their ranks, since doses often double at each step.
                place = codes / np.ptp(codes) + (doses - doses.min()) / np.ptp(doses)
                place = place - shares @ place
                bend = place**2 - place * (shares @ place**3) / (shares @ place**2)
                found += [Loading(name, place, 1), Loading(f"curve({name})", bend, 2)]
            for code in taken[int(len(taken) == 2) :]:
                flag = 1.0 * (codes == code)
                found.append(Loading(f"{name}={treatment.levels[code]}", flag, 1 + is_dose))
        found = [_standard(x, shares) for x in found]
        if len(varying) > 1:
            for x, y in combinations([x for x in found if x.rank == 1], 2):
                if x.name.partition("=")[0] != y.name.partition("=")[0]:
                    both = Loading(f"{x.name}:{y.name}", x.values * y.values, 2)
                    found.append(_standard(both, shares))
            for a in np.flatnonzero(shares).tolist():
                flag, rank = np.eye(len(shares))[a], 2 if a == self.schema.reference else 3
                found.append(_standard(Loading(self.schema.action_text(a), flag, rank), shares))
        return [Loading("", np.ones(len(shares)), 0), *found]

    @cached_property
    def _flags(self) -> list[Input]:
        """Actions that are feasible together share one."""
        flags = {x.tobytes(): a for a, x in enumerate(self.pairs.states.feasible.T)}
        names = {a: f"{ALLOWED}{self.schema.actions[a]}" for a in flags.values()}
        found = (numeric_input(name, ["allowed", a], self.pairs, {}) for a, name in names.items())
        return [x for x in found if x]

    def _input(self, column: int) -> Input | None:
        if latent := self._latents.get(column):
            name = f"latent {1 + [*self._latents].index(column)}"
            return numeric_input(name, latent.expression, self.pairs, {column: 1.0})
        name, values = self.schema.state_names[column], self.pairs.states.values[:, column]
        if (expression := ex.ordered_value(self.schema, column)) is None:
            return _labelled_input(self.schema, column, self.pairs)
        if len(np.unique(values)) > FEW_LABELS and is_skewed(values):
            expression = ["log", ["maximum", expression, ex.number(values.min())]]
        found = numeric_input(name, expression, self.pairs, {column: 1.0})
        is_echo = any(column in x.slopes for x in self._latents.values())
        return found and found._replace(bar=ECHO * is_echo)


def is_skewed(values: Floats) -> bool:
    """Whether they are positive, with a long tail that a logarithm takes in."""

    def skew(numbers: Floats) -> float:
        centred = numbers - numbers.mean()
        return float(np.mean(centred**2 * centred) / max(centred.var() ** 1.5, 1e-300))

    return bool(values.min() > 0 and skew(values) > max(1, 2 * abs(skew(np.log(values)))))


def knots_of(values: Floats, count: int) -> Floats:
    """Halfway between quantiles and even steps, so a skewed column has some in its bulk and tail.

    Values so far out that they would flatten the rest lie beyond the last knot.
    """
    ordered = np.sort(values)
    low, high = ordered[[len(ordered) // 100, -1 - len(ordered) // 100]]
    reach = 0.5 * (high - low) or np.inf
    distinct, counts = np.unique(ordered.clip(low - reach, high + reach), return_counts=True)
    if len(distinct) <= count:
        return np.asarray(distinct)
    position = (counts.cumsum() - counts / 2) / len(values) + distinct / np.ptp(distinct)
    return np.asarray(np.interp(np.linspace(position[0], position[-1], count), position, distinct))


def numeric_input(
    name: str, expression: ex.Expression, pairs: ex.Pairs, columns: Mapping[int, float]
) -> Input | None:
    """None if the expression is constant."""
    values = ex.evaluate(expression, pairs)
    fine, few = (knots_of(values, count) for count in _KNOTS)
    if len(fine) < 2:
        return None
    values, ends = values.clip(fine[0], fine[-1]), fine[[0, -1]]
    centre, spread = values.mean(), values.std()
    spread = max(spread, LEAST_SPREAD * np.ptp(ends)) if len(fine) == 2 else spread
    line = Part(name, expression, ends, (ends[None] - centre) / spread, columns)
    if len(fine) == 2:
        return Input(line, None, line, [(name, expression)])
    bends = _bends((fine - centre) / spread, (values - centre) / spread)[: _BENDS[0]]
    places = (few - centre) / spread
    both = np.vstack([places, 0.7 * _bends(places, (values - centre) / spread)[: _BENDS[1]]])
    curve = Part(f"curve({name})", expression, fine, bends, columns)
    coarse = Part(f"curve({name})", expression, few, both, columns)
    # The middle of a short scale is often its normal level, which one flag says at once.
    middle = fine[1:-1] if len(fine) <= FEW_LABELS else ()
    flags = [(f"{name}={x:g}", ["==", expression, ex.number(x)]) for x in middle]
    return Input(line, curve, coarse, [(name, expression), *flags])


def index_of(
    lines: list[Part], coefficients: list[Floats], strengths: Floats, pairs: ex.Pairs
) -> Input | None:
    """The sum of some fitted lines, which each explain so much."""
    summands, shares = [], dict[int, float]()
    for line, weights, strength in zip(lines, coefficients, strengths, strict=True):
        values = weights @ line.table
        if line.labels is None:
            ramp = ["interpolate", line.knots.tolist(), line.expression]
            summands.append(["*", ex.number(values[1] - values[0]), ramp])
        else:
            summands.append(["decode", values.tolist(), line.expression])
        shares |= dict.fromkeys(line.columns, strength / strengths.sum())
    names = [lines[k].name for k in np.argsort(-strengths)]
    name = f"index({', '.join(names[:3])}{', ...' * (len(names) > 3)})"
    return numeric_input(name, total_of(summands), pairs, shares)


def _bends(knots: Floats, values: Floats) -> Floats:
    """The principal components of a curve's prior, largest first, at standardised knots."""
    mass, size = np.zeros(len(knots) ** 2), len(knots)
    neighbours = zip(*hats(knots, values.copy()), strict=True)
    for (row, one), (column, other) in product(neighbours, repeat=2):
        mass += np.bincount(row * size + column, one * other, size**2)
    gram = mass.reshape(size, size) / len(values) + 1e-6 * np.eye(size)
    lines, gaps = np.vander(knots, 2), np.abs(knots[:, None] - knots)
    rest = np.eye(size) - lines @ np.linalg.solve(lines.T @ gram @ lines, lines.T @ gram)
    # A little of a rougher process lets a curve have a corner.
    kernel, root = (1 + 0.15 + gaps) * np.exp(-gaps), np.linalg.cholesky(gram)
    variances, axes = np.linalg.eigh(root.T @ rest @ kernel @ rest.T @ root)
    sizes = np.sqrt(variances[:1:-1].clip(min=0) / variances.sum())
    return np.asarray((np.linalg.solve(root.T, axes[:, :1:-1]) * sizes).T)


def _labelled_input(schema: Schema, column: int, pairs: ex.Pairs) -> Input | None:
    codes = pairs.states.values[:, column].astype(np.intp)
    counts, name = np.bincount(codes), schema.state_names[column]
    commonest = np.sort(
        np.argsort(-counts, kind="stable")[: min(MOST_REGRESSED_LABELS, (counts > 0).sum())]
    )
    if len(commonest) < 2:
        return None
    labels = [f"{name}={schema.value_label(column, code)}" for code in commonest]
    flags = [["==", ex.state(column), ex.number(code)] for code in commonest]
    if len(commonest) == 2:
        return numeric_input(labels[1], flags[1], pairs, {column: 1.0})
    # The last knot stands for any other label.
    places = np.full(len(schema.levels[name]), len(commonest), float)
    places[commonest] = range(len(commonest))
    table = np.eye(len(commonest), len(commonest) + 1)
    is_few = len(commonest) <= _KNOTS[0]
    if is_few:
        shares = counts[commonest] / len(codes)
        table -= shares[:, None]
        variances, axes = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
        table = axes[:, 1:].T @ table / np.sqrt(variances.sum())
    expression = ex.looked_up(places.tolist(), len(commonest), ex.state(column))
    line = Part(name, expression, np.arange(len(labels) + 1.0), table, {column: 1.0}, labels)
    return Input(line, None, line if is_few else None, [*zip(labels, flags, strict=True)] * is_few)


def _standard(loading: Loading, shares: Floats) -> Loading:
    centred = loading.values - shares @ loading.values
    spread = np.max([np.sqrt(shares @ centred**2), LEAST_SPREAD * np.ptp(centred), 1e-300])
    return loading._replace(values=centred / spread)


def total_of(expressions: list[ex.Expression]) -> ex.Expression:
    """Their sum, nested no deeper than it must be."""
    if len(expressions) == 1:
        return expressions[0]
    half = len(expressions) // 2
    return ["+", total_of(expressions[:half]), total_of(expressions[half:])]
