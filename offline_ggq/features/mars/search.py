"""Grows a regression on products of ramps, after Friedman (Annals of Statistics 19:1, 1991).

In each round, the products so far are scanned for the ramps that would best extend them. The most
promising join a pool, from which terms are chosen stepwise. A term must lower the deviance by
about 2 log(the number of its rivals), as in Foster and George's risk inflation criterion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.features.glm import Glm, fit_glm
from offline_ggq.features.mars.inputs import Inputs
from offline_ggq.features.mars.stepwise import stepwise
from offline_ggq.model.ensembles import Product, Ramp, products_at

_MOST_RAMPS_IN_A_PRODUCT = 4
# A hinge or a step is the best of about this many that are not much alike.
_PLACES = 6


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
