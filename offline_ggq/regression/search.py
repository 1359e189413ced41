"""Chooses the terms of a regression.

It starts from the actions and a line in each input. Each round scores every candidate against the
residuals, lets in those that would have some degrees of freedom, and weighs all the terms again.
The candidates are each input's line and curve, products of two inputs, and jumps, each alone or
times a loading. *Heredity*: a term is less likely if its input has no effect so far.

An *index* is the fitted sum of several lines. It becomes an input itself, as in projection pursuit
(Friedman and Stuetzle, JASA 76:817, 1981), so that an effect may bend along a risk score.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.regression.encoder import Encoder, Input, Latent, index_of
from offline_ggq.regression.jumps import Box, Boxes
from offline_ggq.regression.likelihoods import Choices, Numbers
from offline_ggq.regression.terms import Evidence, Judged, Model, Parts, Term, is_worth_keeping

# A term's prior probability is the product of three numbers: for its shape, which is no part, a
# line, a curve, two lines or two curves; for its loading's rank; and for an input with no effect.
_BY_SHAPE, _BY_RANK, _IDLE = (0.5, 0.3, 0.3, 0.1, 0.1), (1, 0.7, 0.2, 0.05), 0.3
# The least variance of a term that must not be shrunk.
_UNSHRUNK = 0.5
# These bound the time: the rounds, and the coefficients that the first terms may be joined by.
MOST_ROUNDS, _MOST_ADDED = 8, 400


class Prior(NamedTuple):
    """What is known of a regression before its outcomes are seen.

    Attributes:
        unshrunk: Terms that are in the model with hardly any shrinkage.
        indices, latents: Further inputs.
        is_whole: Whether no further terms are sought.
    """

    unshrunk: Sequence[Term] = ()
    indices: Sequence[Input] = ()
    latents: Sequence[Latent] = ()
    is_whole: bool = False


class Search(Model):
    """A model that grows its own terms from some inputs.

    Attributes:
        indices: Those that it has made, by their loading.
        complete: Whether no limit was reached.
    """

    def __init__(
        self, encoder: Encoder, rows: Ints, likelihood: Numbers, inputs: list[Input], prior: Prior
    ) -> None:
        super().__init__(encoder, rows, likelihood)
        self._inputs, self._echoes = [x for x in inputs if not x.bar], [x for x in inputs if x.bar]
        self._prior, self._rounds, self.complete = prior, 0, True
        self.indices: dict[int, Input] = {}
        self._boxes, self._tried = Boxes(encoder.pairs[rows]), set[tuple[int, Box]]()
        self._boxes.add([*self._inputs, *prior.indices])
        # What is the same for all actions cannot move a choice.
        self._first = int(isinstance(likelihood, Choices))
        ranks = {k: x.rank for k, x in enumerate(self.loadings) if k >= self._first}
        self._varied = [k for k, rank in ranks.items() if rank < 3]
        for place, rank in ranks.items():
            # The intercept goes free.
            self._admit(Term(place), _BY_SHAPE[0] * _BY_RANK[rank]).least = 0 if rank else np.inf
        for one in self._inputs * (not self._first):
            self._admit(Term(0, (one.line,)), _BY_SHAPE[1])
        # Another encoder's line or curve of the same column is the same term.
        same = {part.name: (part,) for x in inputs for part in (x.line, x.curve) if part}
        for known in prior.unshrunk:
            term = Term(known.loading, same.get(known.name, known.parts))
            self._admit(term, _BY_SHAPE[0]).least = _UNSHRUNK
        self._room = _MOST_ADDED + 2 * self._size()
        self.weigh()

    def run(self) -> Self:
        """Rounds, until one finds nothing new."""
        if not self._prior.is_whole:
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

    def _size(self) -> int:
        return sum(len(x.coefficients) for x in self.terms.values())

    def _admit(self, term: Term, probability: float) -> Judged:
        prior = Evidence.first_priors(np.array([probability]))[0]
        self.terms[term] = Judged(prior, np.zeros(len(self.values(term.parts))))
        return self.terms[term]

    def _score_tests(self, rows: Floats) -> tuple[Floats, Floats]:
        """The information and the score of each row, with a column for each varied loading."""
        slopes = (self.working.slopes[self._varied] / np.sqrt(self.noise)).astype(rows.dtype)
        curvatures = self.working.curvatures[self._varied].astype(rows.dtype)
        information, spreads = np.hsplit(rows**2 @ np.vstack([curvatures, slopes**2]).T, 2)
        # Where the noise is larger than elsewhere, or events are few, chance does more.
        dispersions = np.maximum(spreads / information.clip(min=1e-20), 1)
        return information, rows @ slopes.T / np.sqrt(dispersions)

    def _add_echoes(self) -> bool:
        """The two that explain most, if that is over their bar and beyond chance."""
        found = []
        for k, one in enumerate(self._echoes):
            information, scores = self._score_tests(self.values((one.coarse or one.line,)))
            statistics = np.max(scores**2 / (information + 1), axis=0)
            if statistics.max() > max(20, one.bar * len(self.rows)):
                found.append((statistics.max(), self._varied[statistics.argmax()], k))
        for _, place, k in sorted(sorted(found)[-2:], key=lambda x: -x[2]):
            self._inputs.append(self._echoes.pop(k))
            self._boxes.add(self._inputs[-1:])
            self._admit(Term(place, (self._inputs[-1].line,)), _BY_SHAPE[1])
        return bool(found)

    def _add_indices(self) -> None:
        """Up to two. None is nearly a single line, or nearly another index."""
        sums = []
        for place in (x for x in self._varied if x not in self.indices):
            terms = (Term(place, (x.line,)) for x in self._inputs if x.line.columns)
            lines = {x.parts[0]: y for x in terms if (y := self.terms.get(x)) and y.dof > 0.3}
            strengths = np.array([x.strength for x in lines.values()])
            if strengths.sum() - strengths.max(initial=0) > max(0.1 * strengths.sum(), 10):
                sums.append((place, lines, strengths))
        sums.sort(key=lambda x: -x[2].sum())
        for place, lines, strengths in sums[: 2 - len(self.indices)]:
            coefficients = [x.coefficients for x in lines.values()]
            if index := index_of([*lines], coefficients, strengths, self.encoder.pairs):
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
            found = [
                (odds, place, box)
                for place in places
                for odds, box in self._boxes.grown(view[place] / self.noise**0.5, curvatures[place])
                if (place, box) not in self._tried and odds > -4
            ]
            for _, place, box in sorted(found)[-4:]:
                self._tried.add((place, box))
                term = Term(place, self._boxes.parts(box))
                self._admit(term, np.exp(-self._boxes.price(box))).is_jump = True

    def _slopes_before_curves(self) -> Floats:
        """The residuals, with all that is no jump put back."""
        smooth = np.zeros(self.working.slopes.shape)
        for term, x in self.terms.items():
            smooth[term.loading] += 0 if x.is_jump else x.coefficients @ self.values(term.parts)
        return self.working.slopes + self.working.curvatures * smooth

    def _add_smooth_terms(self) -> None:
        shapes = self._shapes()
        blocks = [self.values(parts) for parts in shapes]
        widths = np.array([*map(len, blocks)])
        tests = self._score_tests(np.vstack(blocks, dtype=np.float32))
        both = Evidence.of(*tests, widths.cumsum() - widths)
        evidence = Evidence(*(x.reshape(-1, x.shape[-1]).astype(float) for x in both))
        terms, kinds = [Term(place, parts) for parts in shapes for place in self._varied], []
        for k, term in enumerate(terms):
            (shape, is_idle), rank = shapes[term.parts], self.loadings[term.loading].rank
            # A plain line has nothing to inherit from.
            kinds.append((shape, rank, is_idle and not (shape == 1 and rank <= self._first)))
            if term in self.terms and (known := self.terms[term].likelihoods) is not None:
                evidence.likelihoods[k] = known
        guesses = np.array([_BY_SHAPE[a] * _BY_RANK[b] * _IDLE**idle for a, b, idle in kinds])
        families = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        priors = evidence.learned_priors(guesses, families)
        dofs, variances = evidence.matching(evidence.posterior(priors))
        room, widths = self._room - self._size(), widths.repeat(len(self._varied))
        for k in np.argsort(-dofs, kind="stable"):
            if terms[k] in self.terms:
                self.terms[terms[k]].prior = priors[k]
            elif is_worth_keeping(dofs[k], widths[k]) and widths[k] <= room:
                self.terms[terms[k]] = Judged(priors[k], np.zeros(widths[k]), min(variances[k], 1))
                room -= widths[k]
            elif widths[k] > room and dofs[k] > 1:
                self.complete = False

    def _shapes(self) -> dict[Parts, tuple[int, bool]]:
        """The candidates' parts, each with its kind of shape and whether its inputs are idle."""
        totals: dict[tuple[int, ...], float] = {}
        for term, x in self.terms.items():
            for key in {(*part.columns,) for part in term.parts if x.probability > 0.5}:
                totals[key] = totals.get(key, 0) + x.strength
        strengths = [totals.get((*x.line.columns,), 0) for x in self._inputs]
        shapes: dict[Parts, tuple[int, bool]] = {(): (0, False)}
        for one, strength in zip(self._inputs, strengths, strict=True):
            shapes[one.line,] = 1, not strength
            shapes |= {(one.curve,): (2, not strength)} if one.curve else {}
        indices = [*self._prior.indices, *self.indices.values()]
        shapes |= {(x.curve,): (2, False) for x in indices if x.curve}
        for (i, j), is_idle in self._pairs(strengths).items() if self._rounds > 1 else ():
            one, other = self._inputs[i], self._inputs[j]
            shapes[one.line, other.line] = 3, is_idle
            if one.coarse and other.coarse and (one.curve or other.curve):
                shapes[one.coarse, other.coarse] = 4, is_idle
        return shapes

    def _pairs(self, strengths: list[float]) -> dict[tuple[int, int], bool]:
        """The four strongest inputs' pairs; and, as idle, any that stand out in a score test."""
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
            found = owners[np.argwhere(statistics > 4 * np.log(len(lines)) + 2)]
            pairs |= {(i, j): True for i, j in found.tolist() if i < j}
        strongest = sorted((k for k in plain if strengths[k]), key=lambda k: -strengths[k])[:4]
        return pairs | dict.fromkeys(combinations(sorted(strongest), 2), False)
