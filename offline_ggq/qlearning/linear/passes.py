"""Every sum over a cohort that a fit needs. A large cohort's features exist one chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import chain
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.base.sparse_rows import add_cross, cross, gram_of, rows_of
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Cohort, Piece, Trajectories
from offline_ggq.model.basis import Basis, Design
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.q_function import Span
from offline_ggq.qlearning.linear import kernels

# Up to this many visits times feasible actions, the features are made once and kept.
MOST_PAIRS_KEPT = 600_000

# For some states with a choice, which rows of their design enter the Bellman maximum.
Shortlist = Callable[[States, Design], Bools]


class Moments(NamedTuple):
    """Σ φφᵀ, Σ rφ and Σ φ; the patients and clusters with each feature; the transitions with none.

    Like all sums here these are weighted. The last two are those of the rewards and the weights.
    """

    gram: Floats
    rewards: Floats
    ones: Floats
    owners: Ints
    clusters: Ints
    undefined: int
    reward_total: float
    weight_total: float


class Contest(NamedTuple):
    """Who enters the Bellman maximum: those whose Q is determined, and who are on any shortlist.

    A next state in which no action does has the value `unknown`.
    """

    span: Span
    shortlist: Shortlist | None
    unknown: float


class Known(NamedTuple):
    """Under a contest: which rows of a design are options, and which transitions have none."""

    contest: Contest
    rows: Bools
    stranded: Bools


class Chunk:
    """The *options* of a transition are the feasible next actions that enter the contest.

    With `choices_only` it holds the transitions that lead to a choice, which is all that `switch`
    needs.

    Attributes:
        units: How many independent units the data have.
        starts: Where each patient's transitions begin, and where the last one's end.
        cluster_starts: The same for each independent unit, which may have several patients.
        latest: The options under the latest contest. A like chunk may be given them.
    """

    def __init__(self, data: Trajectories, basis: Basis, gamma: float, choices_only: bool) -> None:
        going, discounts = np.zeros(len(data), bool), np.zeros(len(data))
        going[data.continuing], discounts[data.continuing] = True, data.discounts(gamma)
        visits, owners = data.visits, np.cumsum(np.diff(data.clusters, prepend=-1) > 0) - 1
        kept: Ints | slice = slice(None)
        if choices_only:
            kept = data.continuing[visits.states.has_choice[data.origins[going] + 1]]
        rows, self._going, self.discounts = data.origins[kept], going[kept], discounts[kept]
        self._rewards, self.weights = data.rewards[kept], data.weights[kept]
        self._owners, self.units = owners[kept], int(owners.max(initial=-1)) + 1
        self.starts = np.flatnonzero(np.diff(visits.patient[rows], prepend=-1, append=-1))
        self.cluster_starts = np.flatnonzero(np.diff(self._owners, prepend=-1, append=-1))

        # One design serves the logged actions and the options, which are mostly the same rows.
        states, actions = visits.states, visits.action[rows]
        wanted: Bools = np.zeros(states.feasible.shape, bool)
        ahead = rows[self._going] + 1
        wanted[ahead] = states.feasible.take(ahead, axis=0)
        wanted[rows, actions] = True
        pairs, self._visit_of_row = feasible_pairs(states, wanted)
        self._states, self._ahead = states, ahead
        self.matrix, self._defined = basis.design(pairs)
        self.design, self._size = rows_of(self.matrix), self.matrix.shape[1]
        width, places = wanted.shape[1], np.append(0, wanted.cumsum())
        self.logged: Ints = places[rows * width + actions]
        self._ranges = places[(rows + 1) * width], places[(rows + 1 + self._going) * width]
        self.latest: Known | None = None

    @property
    def defined(self) -> Bools:
        """For each transition, whether it has features."""
        return self._defined[self.logged]

    def weighted(self, weights: Floats) -> "Chunk":
        """The same chunk with a weight on each independent unit."""
        other = copy(self)
        other.weights = self.weights * weights[self._owners]
        return other

    def options(self, contest: Contest) -> kernels.Options:
        return (*self._ranges, self._known(contest).rows)

    def rewards(self, contest: Contest) -> Floats:
        """The rewards, plus the discounted value of each next state that has no option."""
        values = self._known(contest).stranded * contest.unknown
        return np.asarray(self._rewards + self.discounts * values)

    def greedy(self, contest: Contest, theta: Floats) -> Ints:
        chosen = np.empty(len(self.logged), np.intp)
        kernels.greedy(self.design, self.options(contest), theta, chosen)
        return chosen

    def moments(self) -> Moments:
        """The sums that no θ changes."""
        owners = clusters = self._holders(self.starts)
        if len(self.cluster_starts) < len(self.starts):
            clusters = self._holders(self.cluster_starts)
        gram = gram_of(self.matrix, self.logged, self.weights)
        rewards, ones = self._total(self._rewards), self._total(np.ones(len(self.logged)))
        undefined = int(np.count_nonzero(~self.defined))
        totals = float(self._rewards @ self.weights), float(self.weights.sum())
        return Moments(gram, rewards, ones, owners, clusters, undefined, *totals)

    def successors(self, contest: Contest, theta: Floats) -> tuple[Floats, Floats, int]:
        """Σ γφφ'ᵀ; and Σ γφ over the transitions that go on with no option, and their count."""
        chosen, matrix = self.greedy(contest, theta), np.zeros((self._size, self._size))
        weights = self.weights * self.discounts
        add_cross(self.design, self.logged, self.design, chosen, weights, matrix)
        stranded = self._known(contest).stranded
        return matrix, self._total(stranded * self.discounts), int(stranded.sum())

    def switch(self, contest: Contest, old: Floats, new: Floats) -> tuple[Floats, int]:
        """The change in Σ γφφ'ᵀ from one θ to another, and how many greedy options changed."""
        before, after = self.greedy(contest, old), self.greedy(contest, new)
        moved, change = np.flatnonzero(before != after), np.zeros((self._size, self._size))
        weights = self.weights[moved] * self.discounts[moved]
        for chosen, signed in ((before, -weights), (after, weights)):
            add_cross(self.design, self.logged[moved], self.design, chosen[moved], signed, change)
        return change, len(moved)

    def residuals(self, contest: Contest, theta: Floats, chosen: Ints) -> Floats:
        """δ, with the `chosen` options."""
        q = np.append(self.matrix @ theta, contest.unknown)
        return np.asarray(self._rewards + self.discounts * q[chosen] - q[self.logged])

    def score_spread(
        self, contest: Contest, greedy_in: Floats, theta: Floats, inverse: Floats | None
    ) -> tuple[Floats]:
        """Σ uuᵀ over units, with u = Σ δφ. Given A⁻¹, each δ leaves its own unit out."""
        chosen = self.greedy(contest, greedy_in)
        residuals = self.residuals(contest, theta, chosen)
        if inverse is not None:
            room = np.empty((np.diff(self.cluster_starts).max(), self._size))
            steps = self.logged, chosen, self.discounts, self.cluster_starts, self.weights
            kernels.leave_out(self.design, *steps, inverse, residuals, room)
        scores = self._adding(residuals * self.weights, self.cluster_starts) @ self.matrix
        return (cross(scores, scores),)

    def _adding(self, values: Floats, starts: Ints) -> Sparse:
        """The matrix that adds up value × φ within each run of transitions."""
        shape = len(starts) - 1, self.matrix.shape[0]
        return sparse.csr_array((values, self.logged, starts), shape=shape)

    def _holders(self, starts: Ints) -> Ints:
        """For each feature, in how many runs of transitions it occurs."""
        occurs = self.matrix.copy()
        occurs.data[:] = 1
        by_run = self._adding(self.weights, starts) @ occurs
        return np.bincount(by_run.nonzero()[1], minlength=self._size)

    def _known(self, contest: Contest) -> Known:
        if self.latest is None or self.latest.contest is not contest:
            rows = self._defined & contest.span.covers(self.matrix)
            if contest.shortlist is not None:
                choosing = np.zeros(len(self._states), bool)
                choosing[self._ahead] = self._states.has_choice[self._ahead]
                some = np.flatnonzero(choosing[self._visit_of_row])
                design = Design(self.matrix[some], rows[some])
                rows[some] = contest.shortlist(self._states[choosing], design)
            before = np.append(0, rows.cumsum())
            none = before[self._ranges[0]] == before[self._ranges[1]]
            self.latest = Known(contest, rows, self._going & none)
        return self.latest

    def _total(self, values: Floats) -> Floats:
        """Σ value × φ."""
        by_row = np.bincount(self.logged, values * self.weights, self.matrix.shape[0])
        return np.asarray(self.matrix.T @ by_row)


@dataclass(eq=False)
class _Task:
    """The sums over one piece of a cohort, with any `weights` on its independent units.

    A piece in memory is one chunk, and keeps its options between passes, since they are small and
    slow to find. Data in files must take no memory for each visit.
    """

    piece: Piece
    basis: Basis
    gamma: float
    weights: Floats | None = None
    _options: dict[bool, Known | None] = field(default_factory=dict, init=False)

    def chunks(self, choices_only: bool = False) -> Iterator[Chunk]:
        """Each is made when it is wanted."""
        chunks = (Chunk(x, self.basis, self.gamma, choices_only) for x in self.piece.chunks())
        return chunks if self.weights is None else _weighted(chunks, self.weights)

    def total(self, method: methodcaller, choices_only: bool) -> Any:
        """As `Passes.total`."""
        if not isinstance(self.piece, Trajectories) or self.weights is not None:
            return _sum(map(method, self.chunks(choices_only)))
        (chunk,) = self.chunks(choices_only)
        chunk.latest = self._options.get(choices_only)
        sums = method(chunk)
        self._options[choices_only] = chunk.latest
        return sums


class Passes:
    """Sums over a cohort. If it is small, its chunks are made once and `kept`."""

    def __init__(self, data: Cohort, basis: Basis, gamma: float, workers: Workers) -> None:
        self._workers, self._tasks = workers, [_Task(x, basis, gamma) for x in data.pieces()]
        self.kept: list[Chunk] = []
        if isinstance(data, Trajectories) and data.totals.pairs <= MOST_PAIRS_KEPT:
            self.kept = [*self.chunks()]

    def weighted(self, weights: Floats) -> "Passes":
        """The same passes with a weight on each independent unit that has a transition."""
        other = copy(self)
        other.kept, other._tasks, used = list(_weighted(self.kept, weights)), [], 0
        for task in self._tasks:
            first, used = used, used + task.piece.cluster_count
            other._tasks.append(replace(task, weights=weights[first:used]))
        return other

    def chunks(self) -> Iterable[Chunk]:
        """In order, in this process."""
        return self.kept or chain.from_iterable(task.chunks() for task in self._tasks)

    @cached_property
    def leading(self) -> Chunk:
        """Enough patients for a rough check."""
        return next(iter(self.chunks()))

    def total(self, method: Callable[..., Any], *arguments: Any, choices_only: bool = False) -> Any:
        """The sum, entry by entry, of the tuples that a method of `Chunk` returns."""
        of_chunk = methodcaller(method.__name__, *arguments)
        if self.kept:
            return _sum(map(of_chunk, self.kept))
        work = partial(_Task.total, method=of_chunk, choices_only=choices_only)
        return _sum(counted(self._workers.map(work, self._tasks), "Summing", len(self._tasks)))


def _weighted(chunks: Iterable[Chunk], weights: Floats) -> Iterator[Chunk]:
    for chunk in chunks:
        yield chunk.weighted(weights)
        weights = weights[chunk.units :]


def _sum(parts: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    return reduce(lambda xs, ys: tuple(x + y for x, y in zip(xs, ys, strict=True)), parts)
