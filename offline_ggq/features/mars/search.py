"""Grows a regression on products of ramps, after Friedman (Annals of Statistics 19:1, 1991).

In each round, the products so far are scanned for the ramps that would best extend them. The most
promising join a pool, from which terms are chosen stepwise. A term must lower the deviance by
about 2 log(the number of its rivals), as in Foster and George's risk inflation criterion.

The scan works on inputs in bins, and the choice uses the sweep operator (Goodnight, 1979).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.features.glm import Glm, fit_glm
from offline_ggq.model.ensembles import Product, Ramp, inputs_at, products_at
from offline_ggq.model.expressions import Expression, Pairs

# A term is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-7
# A term leaves once it gains under this share of its price, so that it cannot come and go.
_TO_STAY = 0.8
# A measurement is cut at these quantiles. Those in the tails let a rare event depend on them.
_QUANTILES = np.array([0.01, 0.03, *np.arange(1, 15) / 15, 0.97, 0.99])
_BINS = len(_QUANTILES) + 1
# The quantiles come from at most about this many rows.
_GLIMPSE = 4_000
# A step is a ramp over this share of the input's range.
_STEP = 1e-7
_MOST_RAMPS_IN_A_PRODUCT = 4
# A hinge or a step is the best of about this many that are not much alike.
_PLACES = 6


@compiled(error_model="numpy")
def stepwise(gram: Floats, scores: Floats, prices: Floats, inside: Bools, most: int) -> Bools:
    """Which terms lower θᵀ gram θ - 2 θᵀ scores by more than their price. Those `inside` start.

    A term of price 0 stays, unless earlier ones make it redundant.
    """
    size = len(scores)
    table, chosen = np.zeros((size + 1, size + 1)), np.zeros(size, np.bool_)
    table[:size, :size], table[:size, size], table[size, :size] = gram, scores, scores
    for term in range(size):
        if inside[term] and table[term, term] > _REDUNDANT * gram[term, term]:
            _sweep(table, term, 1.0)
            chosen[term] = True
    for _ in range(4 * most):
        gains = table[:size, size] ** 2 / np.abs(np.diag(table)[:size])
        leaving, least, joining, best = -1, _TO_STAY, -1, 0.0
        for term in range(size):
            if chosen[term]:
                if gains[term] < least * prices[term]:
                    leaving, least = term, gains[term] / prices[term]
                continue
            is_new = table[term, term] > _REDUNDANT * gram[term, term]
            # Of two terms that do the same, the earlier is taken, whatever the rounding.
            if is_new and gains[term] - prices[term] > best * (1 + 1e-6):
                joining, best = term, gains[term] - prices[term]
        if leaving >= 0:
            _sweep(table, leaving, -1.0)
            chosen[leaving] = False
        elif joining >= 0 and chosen.sum() < most:
            _sweep(table, joining, 1.0)
            chosen[joining] = True
        else:
            break
    return chosen


@compiled()
def _sweep(table: Floats, term: int, sign: float) -> None:
    """Takes a term in with the sign 1, and out again with -1."""
    own, pivot = table[term].copy(), table[term, term]
    for row in range(len(table)):
        share = own[row] / pivot
        for column in range(len(table)):
            table[row, column] -= share * own[column]
    table[term] = table[:, term] = sign * own / pivot
    table[term, term] = -1 / pivot


@dataclass(frozen=True, eq=False)
class Inputs:
    """Every array has a row for each of the `expressions`.

    Attributes:
        values, bins: A column for each row of the data.
        ends: The least value and the greatest.
        cuts: The edges between the bins, as shares of that range; then NaN.
    """

    expressions: list[Expression]
    values: Floats
    bins: NDArray[np.uint8]
    ends: Floats
    cuts: Floats

    @classmethod
    def of(cls, expressions: list[Expression], pairs: Pairs) -> "Inputs":
        values = inputs_at(expressions, pairs)
        bins, ends = np.zeros(values.shape, np.uint8), np.tile([0.0, 1.0], (len(values), 1))
        cuts = np.full((len(values), _BINS - 1), np.nan)
        for j, own in enumerate(values):
            if len(own) and (low := own.min()) < (high := own.max()):
                edges = _edges(own, low, high)
                ends[j], cuts[j, : len(edges)] = (low, high), (edges - low) / (high - low)
                _put_in_bins(own, edges, bins[j])
        return cls(expressions, values, bins, ends, cuts)

    def __len__(self) -> int:
        return len(self.expressions)

    def some(self, inputs: list[int], rows: Ints) -> "Inputs":
        """Those of some inputs that vary in some rows."""
        values, bins = np.empty((len(inputs), len(rows))), np.empty((len(inputs), len(rows)), "u1")
        kept: list[int] = []
        for j in inputs:
            own = self.values[j].take(rows, out=values[len(kept)], mode="clip")
            if len(rows) and own.min() < own.max():
                self.bins[j].take(rows, out=bins[len(kept)], mode="clip")
                kept.append(j)
        expressions, count = [self.expressions[j] for j in kept], len(kept)
        return Inputs(expressions, values[:count], bins[:count], self.ends[kept], self.cuts[kept])

    def line(self, j: int) -> Ramp:
        return Ramp(j, float(self.ends[j, 0]), float(self.ends[j, 1]))

    def ramps(self, j: int, hinge: int, step: int) -> list[Ramp]:
        """The line, a hinge and a step at the cuts of those numbers, each in both directions."""
        _, low, high = self.line(j)
        ends = [(low, high), (high, low)]
        if hinge >= 0:
            knot = float(low + self.cuts[j, hinge] * (high - low))
            ends += [(knot, high), (knot, low)]
        if step >= 0:
            cut, width = float(low + self.cuts[j, step] * (high - low)), _STEP * (high - low)
            if cut - width < cut + width:
                ends += [(cut - width, cut + width), (cut + width, cut - width)]
        return [Ramp(j, *own) for own in ends]

    def scan(self, parents: Floats, slopes: Floats, curvatures: Floats) -> tuple[Floats, Ints]:
        """For each parent and input: how far their product's ramps could lower a quadratic loss.

        Also gives the numbers of the best cuts for a hinge and for a step, or -1.
        """
        gains, cuts = np.zeros((len(parents), len(self))), np.full((len(parents), len(self), 2), -1)
        is_flag = np.isnan(self.cuts[:, 1])
        first, second = parents * slopes, parents**2 * curvatures
        # A flag has only its line, so one product of matrices serves all flags and parents.
        size, level = second.sum(axis=1, keepdims=True).clip(min=1e-300), second @ self._flags.T
        line = first @ self._flags.T - level / size * first.sum(axis=1, keepdims=True)
        spread = level - level**2 / size
        gains[:, is_flag] = line**2 / np.where(spread > 1e-10 * size, spread, np.inf)
        others = np.flatnonzero(~is_flag)
        for own in zip(first, second, gains, cuts, strict=True):
            _scan(self.values, self.bins, self.ends, self.cuts, others, *own)
        return gains, cuts

    @cached_property
    def _flags(self) -> Floats:
        return self.bins[np.isnan(self.cuts[:, 1])].astype(np.float64)


def _edges(values: Floats, low: float, high: float) -> Floats:
    """They lie between values, so that rounding cannot move a row across one."""
    if ((values == low) | (values == high)).all():
        return np.array([(low + high) / 2])
    ordered = np.sort(values)[:: 1 + len(values) // _GLIMPSE]
    distinct = np.unique(np.append(ordered, [low, high]))
    gaps = distinct[:-1] + 0.4999 * np.diff(distinct)
    if len(gaps) < _BINS:
        return gaps
    places = np.searchsorted(distinct, ordered[(_QUANTILES * len(ordered)).astype(np.intp)])
    return np.asarray(gaps[np.unique(places.clip(max=len(gaps) - 1))])


@compiled()
def _put_in_bins(values: Floats, edges: Floats, bins: NDArray[np.uint8]) -> None:
    for edge in edges:
        for row in range(len(values)):
            bins[row] += values[row] > edge


@compiled(error_model="numpy")
def _scan(
    values: Floats,
    bins: NDArray[np.uint8],
    ends: Floats,
    cuts: Floats,
    inputs: Ints,
    slopes: Floats,
    curvatures: Floats,
    gains: Floats,
    best: Ints,
) -> None:
    rows = np.flatnonzero(curvatures).astype(np.uintp)
    first, second = slopes[rows], curvatures[rows]
    for j in inputs:
        # With x the input on a scale from 0 to 1: sums of first × (1, x) and second × (1, x, x²).
        sums, own, own_bins = np.zeros((_BINS, 5)), values[j], bins[j]
        low, scale = ends[j, 0], 1 / (ends[j, 1] - ends[j, 0])
        for n in range(len(rows)):
            x, place = (own[rows[n]] - low) * scale, own_bins[rows[n]]
            sums[place, 0] += first[n]
            sums[place, 1] += first[n] * x
            sums[place, 2] += second[n]
            sums[place, 3] += second[n] * x
            sums[place, 4] += second[n] * x * x
        for place in range(_BINS - 2, -1, -1):
            sums[place] += sums[place + 1]
        score, size, centre = sums[0, 0], sums[0, 2], sums[0, 3] / sums[0, 2]
        line, spread = sums[0, 1] - centre * score, sums[0, 4] - centre * sums[0, 3]
        if not spread > 1e-10 * size:
            continue
        # What a hinge, and a step, add to the parent and to its line.
        more = np.zeros(2)
        for cut in range(_BINS - 1):
            c, (u, ux, v, vx, vxx) = cuts[j, cut], sums[cut + 1]
            hinge = (ux - c * u, vx - c * v, vxx - c * vx, vxx - 2 * c * vx + c * c * v)
            for kind, (own_score, level, tilt, square) in enumerate((hinge, (u, v, vx, v))):
                centred = tilt - centre * level
                rest = square - level**2 / size - centred**2 / spread
                gain = (own_score - level * score / size - centred * line / spread) ** 2 / rest
                if rest > 1e-9 * size and gain > more[kind] * (1 + 1e-9):
                    more[kind], best[j, kind] = gain, cut
        gains[j] = line**2 / spread + more.max()


@dataclass(frozen=True)
class Effort:
    """How far a search goes.

    Attributes:
        rounds, terms: The most of each.
        parents, extensions: How many products a round scans, and how many finds it pools.
        tolerance: A term must also explain this share of the outcome's variance.
        strictness: The factor on each term's price. Outcomes without noise need far less than 1.
    """

    rounds: int = 6
    terms: int = 60
    parents: int = 16
    extensions: int = 8
    tolerance: float = 1e-6
    strictness: float = 1.0


class Found(NamedTuple):
    """`design` has a row for each product. The search is `complete` if it reached no limit."""

    products: list[Product]
    design: Floats
    fit: Glm
    complete: bool


def search(
    inputs: Inputs,
    outcomes: Floats,
    weights: Floats,
    effort: Effort,
    *,
    binary: bool = False,
    kept: Sequence[Product] = (),
    start: Sequence[Product] = (),
    modifiers: Sequence[Product] = (),
) -> Found:
    """A linear regression, or a logistic one for a `binary` outcome.

    Args:
        kept: Products that are in the model however little they explain.
        start: Products that it begins with, and may drop.
        modifiers: Products whose extensions are tried even if they explain nothing themselves.
    """
    free = dict.fromkeys([(), *kept])
    products: list[Product] = [*dict.fromkeys([*free, *start])]
    design = products_at(products, inputs.values)
    fit = fit_glm(design, outcomes, weights, binary=binary)
    # In the loss's own units, as is the noise.
    least = 0.0 if binary else effort.tolerance * float(weights @ (outcomes - outcomes.mean()) ** 2)
    scans: dict[Product, int] = {}
    for _ in range(effort.rounds):
        residuals = outcomes - fit.means
        noise = (
            1.0 if binary else float(weights @ residuals**2) / max(weights.sum() - len(design), 1)
        )
        if not len(inputs) or (not binary and noise * weights.sum() <= least):
            return Found(products, design, fit, True)
        curvatures = weights * fit.means * (1 - fit.means) if binary else weights
        parents = _parents(products, modifiers, scans)[: effort.parents]
        scans |= {parent: scans.get(parent, 0) + 1 for parent in parents}
        bar = max(effort.strictness * noise * _price(inputs, (inputs.line(0),)) / 2, least)
        found = _extensions(inputs, parents, weights * residuals, curvatures, bar, effort)
        pool = [*dict.fromkeys([*products, *found])]
        rows = np.vstack([design, products_at(pool[len(products) :], inputs.values)])
        scaled = rows if (curvatures == 1).all() else rows * np.sqrt(curvatures)
        gram = scaled @ scaled.T
        scores = rows @ (weights * residuals) + gram[:, : len(design)] @ fit.coefficients
        # Where the noise is larger than the model says, or events are few, chance does more.
        spreads = np.einsum("ij,ij,j->i", rows, rows, (weights * residuals) ** 2)
        noises = np.maximum(noise, spreads / np.diag(gram).clip(min=1e-300))
        prices = np.maximum(effort.strictness * noises * [_price(inputs, x) for x in pool], least)
        prices[[x in free for x in pool]] = 0
        inside = np.arange(len(pool)) < len(products)
        chosen = stepwise(gram, scores, prices, inside, effort.terms + len(free))
        if (chosen != inside).any():
            products, design = [pool[k] for k in np.flatnonzero(chosen)], rows[chosen]
            guess = np.append(fit.coefficients, np.zeros(len(pool)))[np.flatnonzero(chosen)]
            own = None if binary else gram[np.ix_(chosen, chosen)]
            fit = fit_glm(design, outcomes, weights, binary=binary, start=guess, gram=own)
        if not (chosen & ~inside).any() and {*_parents(products, modifiers, scans)} <= {*scans}:
            return Found(products, design, fit, len(products) < effort.terms + len(free))
    return Found(products, design, fit, False)


def _parents(
    products: list[Product], modifiers: Sequence[Product], scans: dict[Product, int]
) -> list[Product]:
    """The constant, and then the products and their parts, with the least scanned first."""
    parts = [
        part
        for product in (*modifiers, *products)
        for size in (len(product), len(product) - 1)
        if 0 < size < _MOST_RAMPS_IN_A_PRODUCT
        for part in combinations(product, size)
    ]
    return [(), *sorted(dict.fromkeys(parts), key=lambda x: (scans.get(x, 0), len(x)))]


def _extensions(
    inputs: Inputs,
    parents: list[Product],
    slopes: Floats,
    curvatures: Floats,
    bar: float,
    effort: Effort,
) -> list[Product]:
    gains, cuts = inputs.scan(products_at(parents, inputs.values), slopes, curvatures)
    # Each input gets its best parent before any gets a second, or one strong input would take all.
    ranks = np.argsort(np.argsort(-gains, axis=0, kind="stable"), axis=0)
    order = np.argsort(-(gains / (1 + ranks)).astype(np.float32), axis=None, kind="stable")
    found: list[Product] = []
    for number, j in zip(*np.unravel_index(order[: effort.extensions], gains.shape), strict=True):
        if gains[number, j] > bar:
            parent, ramps = parents[number], inputs.ramps(int(j), *cuts[number, j])
            found += [parent, (ramps[0],), *(_times(parent, x) for x in ramps)]
    return sorted(found, key=len)


def _times(product: Product, ramp: Ramp) -> Product:
    return tuple(sorted((*product, ramp)))


def _price(inputs: Inputs, product: Product) -> float:
    """In units of the noise."""
    bends = sum({*ramp[1:]} != {*inputs.line(ramp.input)[1:]} for ramp in product)
    rivals = len(inputs) ** min(len(product), 1 + len(product) / 3) * _PLACES ** min(bends, 1.5)
    return float(2 * np.log(rivals) + 2)
