"""Chooses the terms of a regression.

It starts from the actions and a line in each input. Each round scores every candidate against the
residuals, lets in those that would have some degrees of freedom, and weighs all the terms again.
The candidates are each input's line and curve, products of two inputs, and jumps, each alone or
times a loading. The first guess that a smooth one is real is our own heuristic:

    P(real) = P(its kind) × P(its loading's rank) × (0.3 if its inputs have no effect so far)

An *index* is the fitted sum of several lines. It becomes an input itself, as in projection pursuit
(Friedman and Stuetzle, JASA 76:817, 1981), so that an effect may bend along a risk score.

A *jump* is a box within which an effect is shifted. The box is grown one edge at a time, as in
bump hunting (Friedman and Fisher, Statistics and Computing 9:123, 1999). Each edge is then placed
again, given the others.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.model import expressions as ex
from offline_ggq.regression import empirical_bayes as bayes
from offline_ggq.regression.empirical_bayes import Gaussian, Parts, Term, TermFit
from offline_ggq.regression.encoder import LEAST_SPREAD, Encoder, Input, Latent, Part, cuts_of

# The kinds of smooth term that `Search._candidates` offers, each with the first guess that one is
# real. A product is less likely than a line.
_KINDS = {"constant": 0.5, "line": 0.3, "curve": 0.3, "two lines": 0.1, "two curves": 0.1}
# Factors on that guess: for the rank of the loading, and for inputs that have no effect so far.
_BY_RANK, _IF_IDLE = (1, 0.7, 0.2, 0.05), 0.3
# The least variance of a term that must not be shrunk.
_UNSHRUNK = 0.5
# These bound the time: the rounds, the coefficients that may join those of single columns (here
# and in a plan's V), and the inputs whose every product is tried.
MOST_ROUNDS, MOST_ADDED, _MOST_PAIRED = 8, 400, 4
# Cuts are tried at this many quantiles. Neighbours are nearly the same test, so they count as 20.
_BINS, _DISTINCT_CUTS = 128, 20
# Enough to close a window in two measurements.
_MOST_EDGES = 4


class Prior(NamedTuple):
    """What is known of a regression before its outcomes are seen.

    Attributes:
        unshrunk: Terms that are in the model with hardly any shrinkage.
        indices, latents: Further inputs.
        is_fixed: Whether no further terms are sought.
    """

    unshrunk: Sequence[Term] = ()
    indices: Sequence[Input] = ()
    latents: Sequence[Latent] = ()
    is_fixed: bool = False


class Search(bayes.PenalisedModel):
    """A model that grows its own terms from some inputs.

    Attributes:
        indices: Those that it has made, by their loading.
        complete: Whether it ended within its limits on rounds and on size.
    """

    def __init__(
        self, encoder: Encoder, rows: Ints, likelihood: Gaussian, inputs: list[Input], prior: Prior
    ) -> None:
        super().__init__(encoder, rows, likelihood)
        self._inputs = [x for x in inputs if not x.threshold]
        self._echoes = [x for x in inputs if x.threshold]
        self._prior, self._rounds = prior, 0
        self.complete, self._is_screened = True, False
        self.indices: dict[int, Input] = {}
        self._boxes, self._tried = Boxes(encoder.pairs[rows]), set[tuple[int, Box]]()
        self._boxes.add([*self._inputs, *prior.indices])
        # What is the same for all actions cannot move a choice.
        self._first = int(isinstance(likelihood, bayes.Multinomial))
        ranks = {k: x.rank for k, x in enumerate(self.loadings) if k >= self._first}
        self._varied = [k for k, rank in ranks.items() if rank < 3]
        for place, rank in ranks.items():
            # The intercept goes free.
            self._admit(Term(place), _KINDS["constant"] * _BY_RANK[rank], 0 if rank else np.inf)
        for one in () if self._first else self._inputs:
            self._admit(Term(0, (one.line,)), _KINDS["line"])
        # Another encoder's line or curve of the same column is the same term.
        same = {part.name: (part,) for x in inputs for part in (x.line, x.curve) if part}
        for known in prior.unshrunk:
            term = Term(known.loading, same.get(known.name, known.parts))
            self._admit(term, _KINDS["constant"], _UNSHRUNK)
        self._room = MOST_ADDED + 2 * self._size()
        self.weigh()

    def run(self) -> Self:
        """Rounds, until one finds nothing new."""
        if not self._prior.is_fixed:
            self.complete &= not all(self.extend() for _ in range(MOST_ROUNDS))
        return self

    def retarget(self, outcomes: Floats) -> None:
        """Goes on with other outcomes."""
        self.likelihood = replace(self.likelihood, outcomes=outcomes)
        self.weigh()

    def extend(self) -> bool:
        """One round. Says whether another is called for."""
        before, self._rounds = {*self.terms}, self._rounds + 1
        # Products and echoes wait for the curves, which they would otherwise mimic.
        has_grown = self._rounds == 1 or self._add_echoes()
        self._add_indices()
        self._add_jumps()
        self._add_smooth_terms()
        self.weigh()
        added = self.terms.keys() - before
        return has_grown or any(self.terms[x].probability > 0.95 for x in added)

    def limits(self, rows: int) -> list[str]:
        """In words, each cap that kept it from seeing some candidates, or all of so many `rows`."""
        limits = [x.limit for x in self._inputs if x.limit]
        if len(self.rows) < rows:
            limits.append(f"the terms were chosen from a sample of {len(self.rows):,} rows")
        if self._is_screened:
            limits.append(f"products beyond the {_MOST_PAIRED} strongest columns were screened")
        return limits

    def _size(self) -> int:
        return sum(len(x.coefficients) for x in self.terms.values())

    def _admit(self, term: Term, guess: float, least: float = 0.0, is_jump: bool = False) -> None:
        """`guess` is the probability that it is real, and `least` a floor on its variance."""
        prior, width = bayes.first_priors(np.array([guess]))[0], len(self.values(term.parts))
        self.terms[term] = TermFit(prior, np.zeros(width), least=least, is_jump=is_jump)

    def _score_tests(self, rows: Floats) -> tuple[Floats, Floats]:
        """The information and the score of each row, with a column for each varied loading."""
        slopes = (self.working.slopes[self._varied] / np.sqrt(self.noise)).astype(rows.dtype)
        curvatures = self.working.curvatures[self._varied].astype(rows.dtype)
        information, spreads = np.hsplit(rows**2 @ np.vstack([curvatures, slopes**2]).T, 2)
        # Where the noise is larger than elsewhere, or events are few, noise does more.
        dispersions = np.maximum(spreads / information.clip(min=1e-20), 1)
        return information, rows @ slopes.T / np.sqrt(dispersions)

    def _add_echoes(self) -> bool:
        """The two that explain most, if that is over their threshold and beyond noise."""
        strong = []
        for k, one in enumerate(self._echoes):
            information, scores = self._score_tests(self.values((one.coarse or one.line,)))
            statistics = np.max(scores**2 / (information + 1), axis=0)
            if statistics.max() > max(20, one.threshold * len(self.rows)):
                strong.append((statistics.max(), self._varied[statistics.argmax()], k))
        for _, place, k in sorted(sorted(strong)[-2:], key=lambda x: -x[2]):
            self._inputs.append(self._echoes.pop(k))
            self._boxes.add(self._inputs[-1:])
            self._admit(Term(place, (self._inputs[-1].line,)), _KINDS["line"])
        return bool(strong)

    def _add_indices(self) -> None:
        """Up to two. None is nearly a single line, or nearly another index."""
        sums, room = [], 2 - len(self.indices)
        for place in (x for x in self._varied if x not in self.indices):
            terms = (Term(place, (x.line,)) for x in self._inputs if x.line.columns)
            lines = {x.parts[0]: y for x in terms if (y := self.terms.get(x)) and y.dof > 0.3}
            strengths = np.array([x.strength for x in lines.values()])
            if strengths.sum() - strengths.max(initial=0) > max(0.1 * strengths.sum(), 10):
                sums.append((place, lines, strengths))
        for place, lines, strengths in sorted(sums, key=lambda x: -x[2].sum())[:room]:
            coefficients = [x.coefficients for x in lines.values()]
            if index := self.encoder.index([*lines], coefficients, strengths):
                others = [*self._prior.indices, *self.indices.values()]
                values = self.values((index.line,))
                if all(abs(np.mean(values * self.values((x.line,)))) < 0.95 for x in others):
                    self.indices[place] = index
                    self._boxes.add([index])

    def _add_jumps(self) -> None:
        """Those that the residuals show, and those that curves mimic."""
        _, slopes, curvatures, _ = self.working
        real = {x.loading for x, y in self.terms.items() if y.probability > 0.5 and x.parts}
        plain = {x for x in self._varied if self.loadings[x].rank < 2}
        for view, places in ((slopes, plain | real), (self._slopes_before_curves(), real)):
            boxes = []
            for place in places:
                grown = self._boxes.grown(view[place] / self.noise**0.5, curvatures[place])
                boxes += [(odds, place, x) for odds, x in grown if (place, x) not in self._tried]
            for _, place, box in sorted(x for x in boxes if x[0] > -4)[-4:]:
                self._tried.add((place, box))
                guess = np.exp(-self._boxes.price(box))
                self._admit(Term(place, self._boxes.parts(box)), guess, is_jump=True)

    def _slopes_before_curves(self) -> Floats:
        """The residuals, with all that is no jump put back."""
        smooth = np.zeros(self.working.slopes.shape)
        for term, x in self.terms.items():
            smooth[term.loading] += 0 if x.is_jump else x.coefficients @ self.values(term.parts)
        return self.working.slopes + self.working.curvatures * smooth

    def _add_smooth_terms(self) -> None:
        """Scores each candidate under each loading, and lets in the best while there is room."""
        candidates = [*self._candidates()]
        blocks = [self.values(parts) for parts, _, _ in candidates]
        widths = np.array([*map(len, blocks)])
        evidence = bayes.Evidence(*self._score_tests(np.vstack(blocks, dtype=np.float32)), widths)
        terms, guesses, families = list[Term](), [], []
        for (parts, kind, is_idle), place in product(candidates, self._varied):
            term, rank = Term(place, parts), self.loadings[place].rank
            if term in self.terms and (known := self.terms[term].likelihoods) is not None:
                evidence.likelihoods[len(terms)] = known
            # A plain line has nothing to inherit from.
            is_idle &= kind != "line" or rank > self._first
            terms.append(term)
            guesses.append(_KINDS[kind] * _BY_RANK[rank] * (_IF_IDLE if is_idle else 1))
            families.append(f"{kind} {rank} {is_idle}")
        priors = evidence.learned_priors(np.array(guesses), families)
        dofs, variances = evidence.matching(evidence.posterior(priors))
        room, widths = self._room - self._size(), widths.repeat(len(self._varied))
        for k in np.argsort(-dofs, kind="stable"):
            if terms[k] in self.terms:
                self.terms[terms[k]].prior = priors[k]
            elif bayes.is_worth_keeping(dofs[k], widths[k]) and widths[k] <= room:
                self.terms[terms[k]] = TermFit(priors[k], np.zeros(widths[k]), min(variances[k], 1))
                room -= widths[k]
            elif widths[k] > room and dofs[k] > 1:
                self.complete = False

    def _candidates(self) -> Iterator[tuple[Parts, str, bool]]:
        """Each smooth candidate's parts, its kind, and whether its inputs have no effect so far."""
        totals: dict[tuple[int, ...], float] = {}
        for term, x in self.terms.items():
            for key in {(*part.columns,) for part in term.parts if x.probability > 0.5}:
                totals[key] = totals.get(key, 0) + x.strength
        strengths = [totals.get((*x.line.columns,), 0) for x in self._inputs]
        yield (), "constant", False
        for one, strength in zip(self._inputs, strengths, strict=True):
            yield (one.line,), "line", not strength
            if one.curve:
                yield (one.curve,), "curve", not strength
        indices = [*self._prior.indices, *self.indices.values()]
        yield from (((x.curve,), "curve", False) for x in indices if x.curve)
        for (i, j), is_idle in self._pairs(strengths).items() if self._rounds > 1 else ():
            one, other = self._inputs[i], self._inputs[j]
            yield (one.line, other.line), "two lines", is_idle
            if one.coarse and other.coarse and (one.curve or other.curve):
                yield (one.coarse, other.coarse), "two curves", is_idle

    def _pairs(self, strengths: list[float]) -> dict[tuple[int, int], bool]:
        """The strongest inputs' pairs; and, as idle, any that stand out in a score test."""
        plain = [k for k, x in enumerate(self._inputs) if x.coarse]
        if len(plain) < 2:
            return {}
        blocks = [self.values((self._inputs[k].line,)) for k in plain]
        lines, owners = np.vstack(blocks, dtype=np.float32), np.repeat(plain, [*map(len, blocks)])
        pairs: dict[tuple[int, int], bool] = {}
        for place in (x for x in self._varied if self.loadings[x].rank < 2):
            slopes = (self.working.slopes[place] / self.noise**0.5).astype(np.float32)
            information = lines**2 * self.working.curvatures[place].astype(np.float32) @ lines.T**2
            statistics = (lines * slopes @ lines.T) ** 2 / (information + 1)
            outstanding = owners[np.argwhere(statistics > 4 * np.log(len(lines)) + 2)]
            pairs |= {(i, j): True for i, j in outstanding.tolist() if i < j}
        strongest = sorted((k for k in plain if strengths[k]), key=lambda k: -strengths[k])
        self._is_screened = len(strongest) > _MOST_PAIRED
        return pairs | dict.fromkeys(combinations(sorted(strongest[:_MOST_PAIRED]), 2), False)


class Edge(NamedTuple):
    """Keeps the bins of an axis that are `above` the bin `cut`, or else the others."""

    axis: int
    above: bool
    cut: int


Box = tuple[Edge, ...]
# The slope and the curvature of the log likelihood at each row.
_Derivatives = tuple[Floats, Floats]


class Boxes:
    """Some pairs, in bins along the axes of their inputs."""

    def __init__(self, pairs: ex.Pairs) -> None:
        self._pairs = pairs
        self._axes: list[tuple[str, ex.Expression, Input, Floats]] = []
        self._bins = np.empty((0, len(pairs)), np.uint8)

    def add(self, inputs: list[Input]) -> None:
        """Lets boxes have edges along these too."""
        rows = [self._bins]
        for one in inputs:
            for name, expression in one.axes:
                values = ex.evaluate(expression, self._pairs)
                cuts = cuts_of(*np.unique(values, return_counts=True), _BINS - 1, first_rank=1)
                self._axes.append((name, expression, one, cuts))
                rows.append(cuts.searchsorted(values).astype(np.uint8)[None])
        self._bins = np.vstack(rows)

    def price(self, box: Box) -> float:
        """Minus its prior log odds: the more boxes like it there are, the higher."""
        cuts = sum(min(len(x[3]), _DISTINCT_CUTS) for x in self._axes)
        return len(box) * math.log(2 * max(cuts, _DISTINCT_CUTS))

    def grown(self, slopes: Floats, curvatures: Floats) -> Iterator[tuple[float, Box]]:
        """Likely boxes with their log odds, for a log likelihood with these derivatives."""
        view = slopes - curvatures * slopes.sum() / max(curvatures.sum(), 1e-300), curvatures
        gain, first = self._best((), view)
        if not gain or gain < self.price((first,)) / 2:
            return
        yield gain - self.price((first,)), (first._replace(above=True),)
        for side in (True, False):
            box: Box = (first._replace(above=side),)
            reached = gain
            while len(box) < _MOST_EDGES:
                better, edge = self._best(box, view)
                if better <= reached or better - reached < self.price((edge,)):
                    break
                box, reached = (*box, edge), better
                for _ in box:
                    reached, edge = self._best(box[1:], view, box[0])
                    box = (*box[1:], edge)
            if len(box) > 1:
                yield reached - self.price(box), tuple(sorted(box))

    def parts(self, box: Box) -> tuple[Part, ...]:
        """Steps, whose product has a standard deviation of about 1."""
        share, parts = len(self._inside(box)) / len(self._pairs), []
        height = max(math.sqrt(share * (1 - share)), LEAST_SPREAD) ** (-1 / len(box))
        for axis, above, place in box:
            name, expression, source, cuts = self._axes[axis]
            knots = cuts[place] + 1e-7 * np.ptp(source.line.knots) * np.array([-1, 1])
            table = height * np.array([[not above, above]])
            name = f"[{name} {'>' if above else '<'} {cuts[place]:.3g}]"
            parts.append(Part(name, expression, knots, table, source.line.columns))
        return tuple(parts)

    def _inside(self, box: Box) -> Ints:
        inside = np.ones(len(self._pairs), bool)
        for axis, above, cut in box:
            inside &= (self._bins[axis] > cut) == above
        return np.flatnonzero(inside)

    def _best(self, box: Box, view: _Derivatives, like: Edge | None = None) -> tuple[float, Edge]:
        """The most log likelihood that one more edge gains, on any axis or on another's."""
        first = 0 if like is None else like.axis
        bins = self._bins if like is None else self._bins[first : first + 1]
        gain, axis, above, cut = _best_edge(bins, self._inside(box), *view)
        return gain, Edge(first + axis, above, cut)


@compiled()
def _best_edge(
    bins: NDArray[np.uint8], rows: Ints, slopes: Floats, curvatures: Floats
) -> tuple[float, int, bool, int]:
    """Among the `rows`, the best score test of one side of a cut: its gain, axis, side and bin."""
    best: tuple[float, int, bool, int] = 0.0, 0, True, 0
    whole, places = curvatures.sum(), rows.astype(np.uintp)
    slopes, curvatures = slopes[rows], curvatures[rows]
    totals = float(slopes.sum()), float(curvatures.sum()), float(np.sum(slopes**2))
    for axis in range(len(bins)):
        sums, codes = np.zeros((_BINS + 1, 3)), bins[axis]
        for n in range(len(places)):
            code = codes[places[n]]
            sums[code, 0] += slopes[n]
            sums[code, 1] += curvatures[n]
            sums[code, 2] += slopes[n] ** 2
        below = 0.0, 0.0, 0.0
        for cut in range(_BINS):
            below = below[0] + sums[cut, 0], below[1] + sums[cut, 1], below[2] + sums[cut, 2]
            if not 0 < below[1] < totals[1] * (1 - 1e-9):
                continue
            rest = totals[0] - below[0], totals[1] - below[1], totals[2] - below[2]
            for above, (score, mass, squares) in enumerate((below, rest)):
                # A few wild outcomes are no jump. The 1 is a weak prior.
                spread = max(mass * (1 - mass / whole) + 1, squares * 0.5 * (1 - mass / whole))
                gain = score**2 / spread / 2
                # Cuts that part the same visits tie, whatever the rounding.
                if gain > best[0] * (1 + 1e-9):
                    best = gain, axis, above == 1, cut
    return best
