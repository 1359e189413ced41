"""Turns columns into the *parts* of which terms are made: lines, curves, labels and latents.

Every part is a few piecewise linear functions h of one expression x. They are scaled so that

    f(x) = Σ βₖ hₖ(x),  with βₖ ~ N(0, 1),

has a variance of about 1 over the rows. A curve's prior is a Matérn process (Rasmussen and
Williams, Gaussian Processes for Machine Learning, 2006, section 4.2), less its straight line.

Several noisy tests may reflect one lasting condition. The sum of them that the visit before
predicts best is that condition with the least noise. Such a *latent* is a canonical variate of one
visit against the last (Akaike, SIAM Journal on Control 13:162, 1975). Which variates count is our
own heuristic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, commonest
from offline_ggq.base.lookup import hats
from offline_ggq.base.settings import FEW_LABELS, MOST_REGRESSED_LABELS, ROWS_FOR_A_TERM
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import expressions as ex

# A curve has this many knots, and this many ways to bend. Within a product it has fewer of both.
_KNOTS, _BENDS = (18, 6), (9, 3)
# A flag is not scaled up beyond this standard deviation, which would take its prior away.
LEAST_SPREAD = 0.25
# The `threshold` of a column that others stand for, which would otherwise blur their effects.
ECHO = 0.03

# The state columns that a part reads, each with its share of the part's variance.
Shares = Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Part:
    """`table` has a row for each function, with its values at the `knots`. It is flat beyond them.

    Parts are compared by identity, so each is made only once.

    Attributes:
        labels: The name of each knot, if the values are codes and have no order.
    """

    name: str
    expression: ex.Expression
    knots: Floats
    table: Floats
    columns: Shares
    labels: list[str] | None = None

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
        threshold: If it mostly echoes other inputs, the share of the residuals' variance that it
            must explain before it becomes a candidate.
        limit: In words, what it lacks for having too many labels.
    """

    line: Part
    curve: Part | None
    coarse: Part | None
    axes: list[tuple[str, ex.Expression]]
    threshold: float = 0.0
    limit: str = ""


@dataclass(frozen=True, eq=False)
class Loading:
    """A number for each action, by which a term is multiplied.

    `rank` is 0 for the constant, 1 for a drug or a dose, and 2 for finer detail. One combination
    of treatments has rank 3, and only a level of its own.
    """

    name: str
    values: Floats
    rank: int

    @cached_property
    def part(self) -> Part:
        """The same, as a straight line in its own values."""
        ends = np.array([self.values.min(), self.values.max()])
        return Part(self.name, ["decode", self.values.tolist(), ex.ACTION], ends, ends[None], {})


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

    def index(self, lines: list[Part], slopes: list[Floats], strengths: Floats) -> Input | None:
        """The sum of some fitted lines, which each explain so much, as one more input."""
        summands, shares = [], dict[int, float]()
        for line, weights, strength in zip(lines, slopes, strengths, strict=True):
            values = weights @ line.table
            if line.labels is None:
                ramp = ["interpolate", line.knots.tolist(), line.expression]
                summands.append(["*", ex.number(values[1] - values[0]), ramp])
            else:
                summands.append(["decode", values.tolist(), line.expression])
            shares |= dict.fromkeys(line.columns, strength / strengths.sum())
        names = [lines[k].name for k in np.argsort(-strengths)]
        name = f"index({', '.join(names if len(names) <= 3 else [*names[:3], '...'])})"
        return self._numeric_input(name, total_of(summands), shares)

    @cached_property
    def loadings(self) -> list[Loading]:
        """The constant, and then the ways in which actions may differ.

        Neighbouring doses share a line and its bends, and combinations share their treatments.
        Numbers may be mere codes, so each label has a flag as well.
        """
        shares = np.bincount(self.pairs.actions, None, len(self.schema.actions)) / len(self.pairs)
        varying = [x for x in self.schema.treatments if np.ptp(x.codes[shares > 0])]
        loadings = [Loading("", np.ones(len(shares)), 0)]

        def add(name: str, values: Floats, rank: int) -> None:
            centred = values - shares @ values
            spread = np.max([np.sqrt(shares @ centred**2), LEAST_SPREAD * np.ptp(centred), 1e-300])
            loadings.append(Loading(name, centred / spread, rank))

        for treatment in varying:
            name, codes, doses = treatment.name, treatment.codes, treatment.doses
            taken, rank = np.unique(codes[shares > 0]), 1
            if doses is not None and len(taken) > 2:
                # Halfway between the doses and their ranks, since doses often double at each step.
                place = codes / np.ptp(codes) + (doses - doses.min()) / np.ptp(doses)
                place, rank = place - shares @ place, 2
                bend = place**2 - place * (shares @ place**3) / (shares @ place**2)
                add(name, place, 1)
                add(f"curve({name})", bend, 2)
            for code in taken[int(len(taken) == 2) :]:
                add(f"{name}={treatment.levels[code]}", 1.0 * (codes == code), rank)
        if len(varying) > 1:
            for x, y in combinations([x for x in loadings if x.rank == 1], 2):
                if x.name.partition("=")[0] != y.name.partition("=")[0]:
                    add(f"{x.name}:{y.name}", x.values * y.values, 2)
            for a in np.flatnonzero(shares).tolist():
                rank = 2 if a == self.schema.reference else 3
                add(self.schema.action_text(a), np.eye(len(shares))[a], rank)
        return loadings

    @cached_property
    def _flags(self) -> list[Input]:
        """Actions that are feasible together share one."""
        flags = {x.tobytes(): a for a, x in enumerate(self.pairs.states.feasible.T)}
        names = {a: f"{ALLOWED}{self.schema.actions[a]}" for a in flags.values()}
        inputs = (self._numeric_input(name, ["allowed", a], {}) for a, name in names.items())
        return [x for x in inputs if x]

    def _input(self, column: int) -> Input | None:
        if latent := self._latents.get(column):
            name = f"latent {1 + [*self._latents].index(column)}"
            return self._numeric_input(name, latent.expression, {column: 1.0})
        name, values = self.schema.state_names[column], self.pairs.states.values[:, column]
        if (expression := ex.ordered_value(self.schema, column)) is None:
            return self._labelled_input(name, column, values.astype(np.intp))
        if len(np.unique(values)) > FEW_LABELS and is_skewed(values):
            expression = ["log", ["maximum", expression, ex.number(values.min())]]
        encoded = self._numeric_input(name, expression, {column: 1.0})
        is_echo = any(column in x.slopes for x in self._latents.values())
        return encoded._replace(threshold=ECHO) if encoded and is_echo else encoded

    def _numeric_input(self, name: str, expression: ex.Expression, columns: Shares) -> Input | None:
        """The line, the curve and the axes of an expression. None if it is constant."""
        values = ex.evaluate(expression, self.pairs)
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

    def _labelled_input(self, name: str, column: int, codes: Ints) -> Input | None:
        counts = np.bincount(codes)
        kept = min(MOST_REGRESSED_LABELS, int(np.count_nonzero(counts)))
        common = commonest(counts, 1, kept)
        labels = [f"{name}={self.schema.value_label(column, code)}" for code in common]
        flags = [["==", ex.state(column), ex.number(code)] for code in common]
        if kept <= 2:
            return self._numeric_input(labels[-1], flags[-1], {column: 1.0})
        # The last knot stands for any other label.
        places = np.full(len(self.schema.levels[name]), kept, float)
        places[common] = range(kept)
        expression = ex.looked_up(places.tolist(), kept, ex.state(column))
        table = np.eye(kept, kept + 1)
        line = Part(name, expression, np.arange(kept + 1.0), table, {column: 1.0}, labels)
        if kept > _KNOTS[0]:
            limit = f"{name!r} has over {_KNOTS[0]} labels, so it was tried in no product or jump"
            if kept < np.count_nonzero(counts):
                limit += f", and only its {kept:,} commonest labels have effects"
            return Input(line, None, None, [], limit=limit)
        shares = counts[common] / len(codes)
        variances, axes = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
        contrasts = axes[:, 1:].T @ (table - shares[:, None]) / np.sqrt(variances.sum())
        line = replace(line, table=contrasts)
        return Input(line, None, line, [*zip(labels, flags, strict=True)])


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


def cuts_of(distinct: Floats, counts: Ints, bins: int, *, first_rank: int) -> Floats:
    """Between so many equally filled bins, or between all the values if there are no more.

    A value's bin follows from its middle rank, counted from `first_rank`. No cut is just halfway
    between two values, where rounding would decide the side of a third.
    """
    places = (first_rank + counts.cumsum() - counts // 2 - 1) * bins // counts.sum()
    is_cut = (np.diff(places) > 0) | (len(distinct) <= bins)
    return np.asarray((distinct[:-1] + 0.4999 * np.diff(distinct))[is_cut])


def _bends(knots: Floats, values: Floats) -> Floats:
    """The principal components of a curve's prior, largest first, at standardised knots."""
    size, neighbours = len(knots), zip(*hats(knots, values.copy()), strict=True)
    products = product(neighbours, repeat=2)
    mass = sum(np.bincount(i * size + j, x * y, size**2) for (i, x), (j, y) in products)
    gram = np.reshape(mass, (size, size)) / len(values) + 1e-6 * np.eye(size)
    lines, gaps = np.vander(knots, 2), np.abs(knots[:, None] - knots)
    rest = np.eye(size) - lines @ np.linalg.solve(lines.T @ gram @ lines, lines.T @ gram)
    # A little of a rougher process lets a curve have a corner.
    kernel, root = (1 + 0.15 + gaps) * np.exp(-gaps), np.linalg.cholesky(gram)
    variances, axes = np.linalg.eigh(root.T @ rest @ kernel @ rest.T @ root)
    sizes = np.sqrt(variances[:1:-1].clip(min=0) / variances.sum())
    return np.asarray((np.linalg.solve(root.T, axes[:, :1:-1]) * sizes).T)


def total_of(expressions: list[ex.Expression]) -> ex.Expression:
    """Their sum, nested no deeper than it must be."""
    if len(expressions) == 1:
        return expressions[0]
    half = len(expressions) // 2
    return ["+", total_of(expressions[:half]), total_of(expressions[half:])]


def latents_of(encoder: Encoder, data: Trajectories) -> list[Latent]:
    """The lasting conditions that no single column shows. `encoder` is for the same columns."""
    lines = [x.line for x in encoder.inputs(feasible=False) if x.coarse]
    owners = [x for x in lines for _ in x.table]
    # Only a measurement on its own scale can take part in a sum.
    numbers = {x for x in lines if x.expression[0] == "state"}
    plain = {x for x in numbers if len(np.unique(encoder.values(x))) > FEW_LABELS}
    is_plain = np.array([x in plain for x in owners])
    if is_plain.sum() < 3 or len(data.continuing) < ROWS_FOR_A_TERM * len(is_plain):
        return []
    logged = ex.Pairs(data.current, data.actions)[data.continuing]
    actions, following = logged.actions, ex.Pairs.of(data.following)
    before, after = (np.vstack([x.at(pairs) for x in lines]) for pairs in (logged, following))
    before = np.vstack([before, np.eye(actions.max() + 1)[:, actions]])
    before, after = (x - x.mean(axis=1, keepdims=True) for x in (before, after))
    count, (left, right) = len(actions), map(_whitening, (before, after))
    _, correlations, axes = np.linalg.svd(left @ (before @ after.T) @ right.T / count, False)
    # Noise alone gives correlations up to about this bound (Wachter, 1980).
    bound = (np.sqrt(len(left)) + np.sqrt(len(right))) / np.sqrt(count)
    weights, covariance = axes[correlations > 1.5 * bound] @ right, after @ after.T / count
    # A column speaks for itself if those sums hold all of it, as far as their own error can tell.
    error = len(right) / count * np.max(correlations[: len(weights)] ** -2.0 - 1, initial=0)
    held = np.sum((weights @ covariance) ** 2, axis=0)
    shown = held > max(0.98 - 2 * error, 0.6) * np.diag(covariance)
    shown |= _follows_only_itself(before, after, left)
    weights, kept = weights * (is_plain & ~shown), np.empty((0, len(covariance)))
    for row in weights:
        rest = row - np.linalg.solve(kept @ covariance @ kept.T, kept @ covariance @ row) @ kept
        kept = np.vstack([kept, row]) if rest @ covariance @ rest > 0.5 else kept
    slopes = np.linalg.solve(kept @ covariance @ kept.T, kept @ covariance)
    shares = np.einsum("kj,kj->j", slopes, kept @ covariance) / np.diag(covariance).clip(min=1e-300)
    mixed = np.flatnonzero(is_plain & ~shown & (shares > 0.02))
    units = {k: np.diff(owners[k].table)[0, 0] / np.diff(owners[k].knots)[0] for k in mixed}
    latents = []
    for column, (row, slope) in enumerate(zip(kept, slopes, strict=True), len(data.state_names)):
        total = total_of([["*", ex.number(row[k] * units[k]), owners[k].expression] for k in mixed])
        on_total = {owners[k].expression[1]: slope[k] / units[k] for k in mixed}
        latents.append(Latent(column, total, on_total))
    return latents


def _follows_only_itself(before: Floats, after: Floats, whitening: Floats) -> Bools:
    """Whether each row of `after` is predicted by its own past as well as by the whole past.

    Among many such columns that last equally long, the canonical variates are arbitrary sums.
    """
    count, rank = after.shape[1], len(whitening)
    past, variances = before[: len(after)], after.var(axis=1)
    by_all = np.sum((whitening @ (before @ after.T) / count) ** 2, axis=0)
    by_itself = np.mean(past * after, axis=1) ** 2 / past.var(axis=1).clip(min=1e-300)
    # Under noise alone the gain is chi-squared, with about this mean and variance.
    by_noise = (rank + 4 * np.sqrt(2 * rank)) * (variances - by_all)
    return np.asarray(count * (by_all - by_itself) <= by_noise)


def _whitening(values: Floats) -> Floats:
    """The matrix that takes centred rows to uncorrelated ones of variance 1."""
    variances, axes = np.linalg.eigh(values @ values.T / values.shape[1])
    real = variances > 1e-8 * variances[-1]
    return np.asarray((axes[:, real] / np.sqrt(variances[real])).T)
