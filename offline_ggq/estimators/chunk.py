"""The features of some patients' transitions, and every sum over them that a fit needs."""

from copy import copy
from typing import NamedTuple

import numpy as np

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators import kernels
from offline_ggq.estimators.span import Span
from offline_ggq.features.basis import Basis
from offline_ggq.features.expressions import feasible_pairs
from offline_ggq.sparse_rows import add_cross, gram_of, rows_of

_SCORES_AT_ONCE = 1_000_000


class Moments(NamedTuple):
    """Σ φφᵀ, Σ rφ and Σ φ; the patients with each feature; the transitions with no features."""

    gram: Floats
    rewards: Floats
    ones: Floats
    owners: Ints
    undefined: int


class Successors(NamedTuple):
    """Σ γφφ'ᵀ; and Σ γφ over the transitions that go on but have no option, with their count."""

    matrix: Floats
    stranded_sum: Floats
    stranded: int


class _Known(NamedTuple):
    span: Span
    rows: Bools
    stranded: Bools


class Chunk:
    """The *options* of a transition are the feasible next actions whose Q the data determine.

    Args:
        choices_only: Keep only the transitions that lead to a choice. That serves :meth:`switch`.

    Attributes:
        starts: Where each patient's transitions begin, and where the last one's end.
    """

    def __init__(
        self, data: Transitions, basis: Basis, gamma: float, *, choices_only: bool = False
    ) -> None:
        going, discounts = np.zeros(len(data), bool), np.zeros(len(data))
        going[data._continuing], discounts[data._continuing] = True, data._discounts(gamma)
        first = np.diff(data.patients, prepend=-1) > 0
        self.starts = np.append(np.flatnonzero(first), len(data))
        visits = data._visits
        kept = np.flatnonzero(going) if choices_only else np.arange(len(data))
        if choices_only:
            kept = kept[visits.states.has_choice[data._rows[kept] + 1]]
        rows, self._going = data._rows[kept], going[kept]
        self._owners = (first.cumsum() - 1)[kept]
        self.discounts, self._rewards = discounts[kept], visits.reward[rows]
        self._weights = np.ones(len(rows))

        # One design serves the logged actions and the options, which are mostly the same rows.
        wanted: Bools = np.zeros(visits.states.feasible.shape, bool)
        ahead = rows[self._going] + 1
        wanted[ahead] = visits.states.feasible.take(ahead, axis=0)
        wanted[rows, visits.action[rows]] = True
        pairs, _ = feasible_pairs(visits.states, wanted)
        self.matrix, self._defined = basis.design(pairs)
        self.design = rows_of(self.matrix)
        width, places = wanted.shape[1], np.append(0, wanted.cumsum())
        self.logged: Ints = places[rows * width + visits.action[rows]]
        self._ranges = places[(rows + 1) * width], places[(rows + 1 + self._going) * width]
        self._latest: _Known | None = None

    def weighted(self, weights: Floats) -> "Chunk":
        """The same chunk with a weight on each patient."""
        other = copy(self)
        other._weights = weights[self._owners]
        return other

    def options(self, span: Span) -> kernels.Options:
        return (*self._ranges, self._known(span).rows)

    def rewards(self, span: Span, unknown: float) -> Floats:
        """The rewards, plus the value ``unknown`` of each next state that has no option."""
        return np.asarray(self._rewards + self._known(span).stranded * self.discounts * unknown)

    def greedy(self, span: Span, theta: Floats) -> Ints:
        chosen = np.empty(len(self.logged), np.intp)
        kernels.greedy(self.design, self.options(span), theta, chosen)
        return chosen

    def moments(self) -> Moments:
        owners, latest = np.zeros(self._size, np.intp), np.full(self._size, -1)
        kernels.count_owners(self.design, self.logged, self._owners, owners, latest)
        return Moments(
            gram_of(self.matrix, self.logged, self._weights),
            self._total(self._rewards),
            self._total(np.ones(len(self.logged))),
            owners,
            int(np.count_nonzero(~self._defined[self.logged])),
        )

    def successors(self, span: Span, theta: Floats) -> Successors:
        chosen, matrix = self.greedy(span, theta), np.zeros((self._size, self._size))
        weights = self._weights * self.discounts
        add_cross(self.design, self.logged, self.design, chosen, weights, matrix)
        stranded = self._known(span).stranded
        return Successors(matrix, self._total(stranded * self.discounts), int(stranded.sum()))

    def switch(self, span: Span, old: Floats, new: Floats) -> tuple[Floats, int]:
        """The change in Σ γφφ'ᵀ from one θ to another, and how many greedy options changed."""
        before, after = self.greedy(span, old), self.greedy(span, new)
        moved, change = np.flatnonzero(before != after), np.zeros((self._size, self._size))
        weights = self._weights[moved] * self.discounts[moved]
        for chosen, signed in ((before, -weights), (after, weights)):
            add_cross(self.design, self.logged[moved], self.design, chosen[moved], signed, change)
        return change, len(moved)

    def residuals(self, theta: Floats, chosen: Ints, unknown: float) -> Floats:
        q = np.append(self.matrix @ theta, unknown)
        return np.asarray(self._rewards + self.discounts * q[chosen] - q[self.logged])

    def score_spread(
        self, span: Span, greedy_in: Floats, theta: Floats, unknown: float, inverse: Floats | None
    ) -> tuple[Floats]:
        """Σ uuᵀ over patients, with u = Σ δφ. Given A⁻¹, each δ leaves its own patient out."""
        chosen = self.greedy(span, greedy_in)
        residuals = self.residuals(theta, chosen, unknown)
        if inverse is not None:
            room = np.empty((np.diff(self.starts).max(), self._size))
            steps = self.logged, chosen, self.discounts, self.starts
            kernels.leave_out(self.design, *steps, inverse, residuals, room)
        total, step = np.zeros((self._size, self._size)), max(_SCORES_AT_ONCE // self._size, 1)
        for first in range(0, len(self.starts) - 1, step):
            starts = self.starts[first : first + step + 1]
            scores = np.zeros((len(starts) - 1, self._size))
            kernels.patient_scores(self.design, self.logged, starts, residuals, scores)
            total += scores.T @ scores
        return (total,)

    def _known(self, span: Span) -> _Known:
        if self._latest is None or self._latest.span is not span:
            rows = self._defined & span.covers(self.matrix)
            before = np.append(0, rows.cumsum())
            none = before[self._ranges[0]] == before[self._ranges[1]]
            self._latest = _Known(span, rows, self._going & none)
        return self._latest

    @property
    def _size(self) -> int:
        return int(self.matrix.shape[1])

    def _total(self, values: Floats) -> Floats:
        """Σ value × φ."""
        total, everyone = np.zeros((1, self._size)), np.array([0, len(values)])
        kernels.patient_scores(self.design, self.logged, everyone, values * self._weights, total)
        return np.asarray(total[0])
