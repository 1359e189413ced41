"""A regression whose terms have been chosen. It can be fitted again, and written as ramps."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise, product

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Product, Ramp, Ramps
from offline_ggq.regression.encoder import Encoder, Input, Loading, Part
from offline_ggq.regression.likelihoods import Events, Numbers, Working, maximised
from offline_ggq.regression.search import Prior, Search
from offline_ggq.regression.terms import Judged, Posterior, Term, row_products

# Terms are chosen from at most this many rows times inputs, and then fitted to all the rows.
_MOST_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class Regression:
    """For the `likelihood`'s outcomes at some `pairs`. A number is fitted around its `level`."""

    pairs: ex.Pairs
    likelihood: Numbers
    loadings: list[Loading]
    terms: dict[Term, Judged]
    level: float
    noise: float
    complete: bool

    @classmethod
    def of(cls, search: Search, level: float = 0.0) -> "Regression":
        """What a search has found so far."""
        pairs, terms = search.encoder.pairs[search.rows], dict(search.terms)
        likelihood, loadings = search.likelihood, search.loadings
        found = cls(pairs, likelihood, loadings, terms, level, search.noise, search.complete)
        vars(found)["design"] = np.vstack([search.values(x.parts) for x in terms])
        return found

    @cached_property
    def design(self) -> Floats:
        """A row for each coefficient, without its loading."""
        return self.design_at(self.pairs)

    def design_at(self, pairs: ex.Pairs) -> Floats:
        """The same, at other pairs."""
        values = {x: x.at(pairs) for x in {part for term in self.terms for part in term.parts}}
        blocks = ([np.ones((1, len(pairs))), *(values[y] for y in x.parts)] for x in self.terms)
        return np.vstack([reduce(row_products, x) for x in blocks])

    def each(self, name: str) -> Floats:
        """An attribute of the terms, for each coefficient."""
        terms = self.terms.values()
        return np.concatenate([np.full(len(x.coefficients), getattr(x, name)) for x in terms])

    @cached_property
    def owners(self) -> Ints:
        """The position of each coefficient's loading."""
        widths = [len(x.coefficients) for x in self.terms.values()]
        return np.repeat([x.loading for x in self.terms], widths)

    def fit(self, outcomes: Floats, weights: Floats) -> tuple[Floats, Working]:
        """The coefficients for other outcomes or weights, under the same variances."""
        weights = weights / max(weights.mean(), 1e-300)
        likelihood = replace(self.likelihood, outcomes=outcomes - self.level, weights=weights)
        precisions, start = 1 / self.each("variance"), self.each("coefficients")
        coefficients, working = maximised(likelihood, self.design, self.owners, precisions, start)
        return coefficients, working._replace(means=working.means + self.level)

    def errors_at(self, pairs: ex.Pairs, working: Working) -> Floats:
        """A row for each independent error in the coefficients: how it moves the predictor."""
        gram = self.likelihood.gram(self.design, self.owners, working)
        roots, covariance, _ = Posterior.of(gram, 0 * gram[0], self.each("variance"))
        sizes = roots * np.sqrt(self.noise * self.each("dispersion") * self.each("doubt"))
        root = sizes[:, None] * np.linalg.cholesky(covariance + 1e-14 * np.eye(len(gram)))
        loadings = self.likelihood.loadings.take(pairs.actions, axis=1)[self.owners]
        return np.asarray(root.T @ (self.design_at(pairs) * loadings))

    def strengths(self) -> dict[int, float]:
        """For each state column, what the terms that read it explain, in units of the noise."""
        totals = defaultdict[int, float](float)
        for term, judged in self.terms.items():
            for column, share in (x for part in term.parts for x in part.columns.items()):
                totals[column] += share * judged.strength * judged.probability
        return totals

    def ramps(self, coefficients: Floats) -> Ramps:
        """The predictor with these coefficients."""
        expressions, products, blocks, places = self._as_ramps
        spans = pairwise(np.cumsum([0, *(len(x) for x in blocks)]))
        values = [coefficients[a:b] @ block for (a, b), block in zip(spans, blocks, strict=True)]
        totals = np.bincount(places, np.concatenate(values), len(products))
        totals[0] += self.level
        return Ramps(expressions, products, totals.tolist())

    @cached_property
    def _as_ramps(self) -> tuple[list[ex.Expression], list[Product], list[Floats], list[int]]:
        """Each term's block takes its coefficients to those of some products, at the `places`."""
        expressions: list[ex.Expression] = []
        products: dict[Product, int] = {(): 0}
        blocks, places = [], []
        for term in self.terms:
            block: Floats = np.ones((1, 1))
            options = []
            for part in self.parts_of(term):
                expressions += [part.expression] * (part.expression not in expressions)
                steps = np.diff(part.table, prepend=0)
                place = expressions.index(part.expression)
                ramps = [(), *((Ramp(place, *x),) for x in pairwise(part.knots.tolist()))]
                if len(part.knots) == 2 and not part.table[:, 1].any():
                    steps, ramps = part.table, [(Ramp(place, *part.knots[::-1].tolist()),), ()]
                used = np.flatnonzero(steps.any(axis=0))
                block = np.asarray(np.kron(block, steps[:, used]), np.float64)
                options.append([ramps[k] for k in used])
            blocks.append(block)
            places += [products.setdefault(x, len(products)) for x in all_products(options)]
        return expressions, [*products], blocks, places

    def parts_of(self, term: Term) -> list[Part]:
        """With its loading as one more part."""
        return [*term.parts, *[self._loadings[term.loading]] * bool(term.loading)]

    @cached_property
    def _loadings(self) -> list[Part]:
        return [
            Part(name, ["decode", values.tolist(), ex.ACTION], ends, ends[None])
            for name, values, _ in self.loadings
            for ends in [np.array([values.min(), values.max()])]
        ]


def all_products(factors: list[list[Product]]) -> list[Product]:
    """Each product of one entry from every factor."""
    return [tuple(sorted(sum(x, ()))) for x in product(*factors)]


def regress(
    encoder: Encoder,
    rows: Ints,
    outcomes: Floats,
    weights: Floats,
    *,
    inputs: list[Input] | None = None,
    binary: bool = False,
    by_action: bool = True,
    prior: Prior | None = None,
) -> Regression:
    """Of numbers, or of `binary` events, at some rows of the encoder's pairs."""
    inputs = encoder.inputs() if inputs is None else inputs
    level = 0.0 if binary else float(np.average(outcomes, weights=weights))
    loadings = np.array([x.values for x in encoder.loadings[: None if by_action else 1]])
    family, actions = Events if binary else Numbers, encoder.pairs.actions[rows]
    likelihood = family(outcomes - level, weights / weights.mean(), actions, loadings)
    some = thinned(encoder.clusters[rows], len(inputs))
    search = Search(encoder, rows[some], likelihood[some], inputs, prior or Prior()).run()
    found = Regression.of(search, level)
    if len(some) < len(rows):
        found = replace(found, pairs=encoder.pairs[rows], likelihood=likelihood)
    return found


def thinned(clusters: Ints, inputs: int, most: int = 100_000) -> Ints:
    """The rows of every so many clusters, from which terms can be chosen in a few seconds."""
    numbers = np.cumsum(np.diff(clusters, prepend=clusters[0]) != 0)
    stride = 1 + len(clusters) // min(most, _MOST_CELLS // max(inputs, 1))
    return np.flatnonzero(numbers % stride == 0)
