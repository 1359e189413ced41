"""`regress`, and the `Regression` that it gives: chosen terms that can be fitted again.

With the terms and their variances τ held fixed, a fit maximises

    log likelihood - Σⱼ |βⱼ|² / 2τⱼ

as a generalised additive model does (Wood, JRSS-B 73:3, 2011). Its errors are the posterior's.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise, product

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Product, Ramp, Ramps
from offline_ggq.regression import empirical_bayes as bayes
from offline_ggq.regression.encoder import Encoder, Input, Loading, Part
from offline_ggq.regression.search import Prior, Search

# Terms are chosen from at most so many rows, and rows times inputs, which takes a few seconds.
# They are then fitted to all the rows.
MOST_ROWS, _MOST_CELLS = 100_000, 5_000_000


@dataclass(frozen=True, eq=False)
class Regression:
    """For the `likelihood`'s outcomes at some `pairs`. A number is fitted around its `level`.

    Attributes:
        noise, complete, limits: Those of the search that chose the terms.
    """

    pairs: ex.Pairs
    likelihood: bayes.Gaussian
    loadings: list[Loading]
    terms: dict[bayes.Term, bayes.TermFit]
    level: float
    noise: float
    complete: bool
    limits: list[str]

    @classmethod
    def of(cls, search: Search, level: float = 0.0) -> "Regression":
        """The terms that a search has so far."""
        pairs, limits = search.encoder.pairs[search.rows], search.limits(len(search.encoder.pairs))
        model = search.likelihood, search.loadings, dict(search.terms)
        return cls(pairs, *model, level, search.noise, search.complete, limits)

    @cached_property
    def design(self) -> Floats:
        """A row for each coefficient, without its loading."""
        return self.design_at(self.pairs)

    def design_at(self, pairs: ex.Pairs) -> Floats:
        """The same, at other pairs."""
        values = {x: x.at(pairs) for x in {part for term in self.terms for part in term.parts}}
        blocks = ([values[y] for y in x.parts] or [np.ones((1, len(pairs)))] for x in self.terms)
        return np.vstack([reduce(bayes.row_products, x) for x in blocks])

    def each(self, name: str) -> Floats:
        """An attribute of the terms, for each coefficient."""
        terms = self.terms.values()
        return np.concatenate([np.full(len(x.coefficients), getattr(x, name)) for x in terms])

    @cached_property
    def owners(self) -> Ints:
        """The position of each coefficient's loading."""
        return np.array([term.loading for term, x in self.terms.items() for _ in x.coefficients])

    def fit(self, outcomes: Floats, weights: Floats) -> tuple[Floats, bayes.Working]:
        """The coefficients for other outcomes or weights, under the same variances."""
        weights = weights / max(weights.mean(), 1e-300)
        likelihood = replace(self.likelihood, outcomes=outcomes - self.level, weights=weights)
        precisions, start = 1 / self.each("variance"), self.each("coefficients")
        coefficients, working = likelihood.maximised(self.design, self.owners, precisions, start)
        return coefficients, working._replace(means=working.means + self.level)

    def errors_at(self, pairs: ex.Pairs, working: bayes.Working) -> Floats:
        """A row for each independent error in the coefficients: how it moves the predictor."""
        gram = self.likelihood.gram(self.design, self.owners, working)
        posterior = bayes.Posterior(gram, 0 * gram[0], self.each("variance"))
        sizes = posterior.roots * np.sqrt(self.noise * self.each("dispersion") * self.each("doubt"))
        root = sizes[:, None] * np.linalg.cholesky(posterior.covariance + 1e-14 * np.eye(len(gram)))
        loadings = self.likelihood.loadings.take(pairs.actions, axis=1)[self.owners]
        return np.asarray(root.T @ (self.design_at(pairs) * loadings))

    def ramps(self, coefficients: Floats) -> Ramps:
        """The predictor with these coefficients."""
        expressions, products, blocks, places = self._as_ramps
        pieces = np.split(coefficients, np.cumsum([len(x) for x in blocks[:-1]], dtype=np.intp))
        values = [piece @ block for piece, block in zip(pieces, blocks, strict=True)]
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
            tables, options = list[np.ndarray](), []
            for ramps, steps in (ramps_of(x, expressions) for x in self.parts_of(term)):
                used = np.flatnonzero(steps.any(axis=0))
                tables.append(steps[:, used])
                options.append([ramps[k] for k in used])
            blocks.append(reduce(np.kron, tables or [np.eye(1)]))
            places += [products.setdefault(x, len(products)) for x in all_products(options)]
        return expressions, [*products], blocks, places

    def parts_of(self, term: bayes.Term) -> list[Part]:
        """With its loading as one more part."""
        return [*term.parts, self.loadings[term.loading].part] if term.loading else [*term.parts]


def ramps_of(part: Part, expressions: list[ex.Expression]) -> tuple[list[Product], Floats]:
    """The constant and a ramp between each two knots; and each function's coefficients on those.

    The ramps read the part's place among the `expressions`, to which it is added if it is new.
    """
    if part.expression not in expressions:
        expressions.append(part.expression)
    # A step down to 0 is a single ramp if it is read from the right.
    way = -1 if len(part.knots) == 2 and not part.table[:, 1].any() else 1
    place, ends = expressions.index(part.expression), pairwise(part.knots[::way].tolist())
    return [(), *((Ramp(place, *x),) for x in ends)], np.diff(part.table[:, ::way], prepend=0)


def all_products(factors: list[list[Product]]) -> list[Product]:
    """Each product of one entry from every factor."""
    return [tuple(sorted(sum(x, ()))) for x in product(*factors)]


def regress(
    encoder: Encoder,
    rows: Ints,
    outcomes: Floats,
    weights: Floats,
    binary: bool = False,
    prior: Prior | None = None,
    inputs: list[Input] | None = None,
    by_action: bool = True,
) -> Regression:
    """Chooses the terms for numbers, or for `binary` events, at some rows of the encoder's pairs.

    Args:
        inputs: Those that it may read. By default they are all the encoder's.
        by_action: Whether it may read the action.
    """
    inputs = encoder.inputs() if inputs is None else inputs
    level = 0.0 if binary else float(np.average(outcomes, weights=weights))
    loadings = np.array([x.values for x in encoder.loadings[: None if by_action else 1]])
    family, actions = bayes.Bernoulli if binary else bayes.Gaussian, encoder.pairs.actions[rows]
    likelihood = family(outcomes - level, weights / weights.mean(), actions, loadings)
    some = thinned(encoder.clusters[rows], len(inputs))
    search = Search(encoder, rows[some], likelihood[some], inputs, prior or Prior()).run()
    chosen, limits = Regression.of(search, level), search.limits(len(rows))
    return replace(chosen, pairs=encoder.pairs[rows], likelihood=likelihood, limits=limits)


def thinned(clusters: Ints, inputs: int, most: int = MOST_ROWS) -> Ints:
    """The rows of every so many clusters, from which terms can be chosen in a few seconds."""
    numbers = np.cumsum(np.diff(clusters, prepend=clusters[0]) != 0)
    stride = 1 + len(clusters) // min(most, _MOST_CELLS // max(inputs, 1))
    return np.flatnonzero(numbers % stride == 0)
