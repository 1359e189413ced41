"""Every sum over a cohort that GGQ's equation needs: Σ φφᵀ, Σ rφ, Σ γφφ'ᵀ and Σ uuᵀ.

`objective` defines the symbols. Each sum is weighted, and is taken chunk by chunk, so a large
cohort's features exist for one chunk at a time. A chunk's *design* has a row for each visit and
feasible action. The *options* of a transition are the rows that enter its Bellman maximum.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.base.compiling import compiled
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.base.sparse_rows import Rows, add_cross, add_row, cross, dot, gram_of, rows_of
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.model.basis import Basis, Design
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.q_function import Span

# Keeps the system solvable when one patient alone determines a parameter.
_NUDGE = 1e-7

# For some states with a choice, which rows of their design enter the Bellman maximum.
Shortlist = Callable[[States, Design], Bools]
# Compiled loops take a chunk as its design, and each transition's row, reward, discount and weight.
Packed = tuple[Rows, Ints, Floats, Floats, Floats]
# They take its options as where each transition's next rows start and stop, and which rows compete.
Options = tuple[Ints, Ints, Bools]


class Moments(NamedTuple):
    """Σ φφᵀ, Σ rφ and Σ φ; the patients and clusters with each feature; the transitions with none.

    The last two are the sums of the rewards and of the weights.
    """

    gram: Floats
    rewards: Floats
    ones: Floats
    owners: Ints
    clusters: Ints
    undefined: int
    reward_total: float
    weight_total: float


@dataclass(frozen=True, eq=False)
class Maximum:
    """The Bellman maximum is over the actions whose Q is in the span, and on any shortlist.

    A next state with no such action is *stranded*, and has the value `unknown`.
    """

    span: Span
    shortlist: Shortlist | None
    unknown: float


# The rows that compete in each maximum, for a whole chunk and for its choices only.
_Memo = dict[bool, dict[Maximum, Bools]]


class Chunk:
    """The features of some whole patients, and the sums over their transitions.

    Args:
        choices_only: Whether to hold only the transitions that lead to a choice, which is all that
            `switch` needs.
        memo: Keeps the options, which are small and slow to find, for the same chunk's next pass.

    Attributes:
        defined: For each transition, whether it has features.
        units: How many independent units the data have.
        starts: Where each patient's transitions begin, and where the last one's end.
    """

    def __init__(
        self, data: Trajectories, basis: Basis, gamma: float, choices_only: bool, memo: _Memo
    ) -> None:
        going, discounts = np.zeros(len(data), bool), np.zeros(len(data))
        going[data.continuing], discounts[data.continuing] = True, data.discounts(gamma)
        states, units = data.visits.states, np.cumsum(np.diff(data.clusters, prepend=-1) > 0) - 1
        kept: Ints | slice = slice(None)
        if choices_only:
            kept = data.continuing[states.has_choice[data.origins[going] + 1]]
        rows, self._going, self._discounts = data.origins[kept], going[kept], discounts[kept]
        self._rewards, self._weights = data.rewards[kept], data.weights[kept]
        self._units, self.units = units[kept], int(units.max(initial=-1)) + 1
        self.starts = np.flatnonzero(np.diff(data.visits.patient[rows], prepend=-1, append=-1))
        self._unit_starts = np.flatnonzero(np.diff(self._units, prepend=-1, append=-1))

        # One design serves the logged actions and the options, which are mostly the same rows.
        self._states, self._ahead, actions = states, rows[self._going] + 1, data.visits.action[rows]
        wanted: Bools = np.zeros(states.feasible.shape, bool)
        wanted[self._ahead] = states.feasible.take(self._ahead, axis=0)
        wanted[rows, actions] = True
        pairs, self._visit_of_row = feasible_pairs(states, wanted)
        self.matrix, self._has_features = basis.design(pairs)
        self._design, (self._rows, self._size) = rows_of(self.matrix), self.matrix.shape
        width, places = wanted.shape[1], np.append(0, wanted.cumsum())
        self.logged: Ints = places[rows * width + actions]
        self._ranges = places[(rows + 1) * width], places[(rows + 1 + self._going) * width]
        self.defined: Bools = self._has_features[self.logged]
        self._competing = memo.setdefault(choices_only, {})

    @property
    def packed(self) -> Packed:
        """For compiled loops."""
        return self._design, self.logged, self._rewards, self._discounts, self._weights

    def weighted(self, weights: Floats) -> "Chunk":
        """The same chunk with a weight on each independent unit."""
        other = copy(self)
        other._weights = self._weights * weights[self._units]
        return other

    def options(self, maximum: Maximum) -> Options:
        """Those of each transition."""
        if maximum not in self._competing:
            rows = self._has_features & maximum.span.covers(self.matrix)
            if maximum.shortlist is not None:
                choosing = np.zeros(len(self._states), bool)
                choosing[self._ahead] = self._states.has_choice[self._ahead]
                some = np.flatnonzero(choosing[self._visit_of_row])
                design = Design(self.matrix[some], rows[some])
                rows[some] = maximum.shortlist(self._states[choosing], design)
            self._competing[maximum] = rows
        return *self._ranges, self._competing[maximum]

    def greedy(self, maximum: Maximum, theta: Floats) -> Ints:
        """The row of each transition's best option, or -1 if it has none."""
        return best_options(self._design, self.options(maximum), theta)

    def moments(self) -> Moments:
        """The sums that no θ changes."""
        owners, clusters = self._holders(self.starts), self._holders(self._unit_starts)
        gram = gram_of(self.matrix, self.logged, self._weights)
        rewards, ones = self._total(self._rewards), self._total(np.ones(len(self.logged)))
        totals = float(self._rewards @ self._weights), float(self._weights.sum())
        return Moments(gram, rewards, ones, owners, clusters, int(np.sum(~self.defined)), *totals)

    def successors(self, maximum: Maximum, theta: Floats) -> tuple[Floats, Floats, int]:
        """Σ γφφ'ᵀ; and Σ γφ over the transitions to stranded states, with their count."""
        chosen = self.greedy(maximum, theta)
        stranded = self._going & (chosen < 0)
        matrix = self._cross(chosen, np.arange(len(chosen)))
        return matrix, self._total(stranded * self._discounts), int(stranded.sum())

    def switch(self, maximum: Maximum, old: Floats, new: Floats) -> tuple[Floats, int]:
        """The change in Σ γφφ'ᵀ from one θ to another, and how many greedy options changed."""
        before, after = self.greedy(maximum, old), self.greedy(maximum, new)
        moved = np.flatnonzero(before != after)
        return self._cross(after, moved) - self._cross(before, moved), len(moved)

    def residuals(self, maximum: Maximum, theta: Floats, chosen: Ints) -> Floats:
        """δ, with the `chosen` options."""
        q = np.append(self.matrix @ theta, maximum.unknown)
        return np.asarray(self._rewards + self._discounts * q[chosen] - q[self.logged])

    def score_spread(
        self, maximum: Maximum, greedy_in: Floats, theta: Floats, inverse: Floats | None
    ) -> tuple[Floats]:
        """Σ uuᵀ over units, with u = Σ δφ. Given A⁻¹, each δ leaves its own unit out."""
        chosen = self.greedy(maximum, greedy_in)
        residuals = self.residuals(maximum, theta, chosen)
        if inverse is not None:
            _leave_out(self.packed, chosen, self._unit_starts, inverse, residuals)
        scores = self._adding(residuals * self._weights, self._unit_starts) @ self.matrix
        return (cross(scores, scores),)

    def _cross(self, chosen: Ints, some: Ints) -> Floats:
        """Σ γφφ'ᵀ over some transitions, with the `chosen` options."""
        total, weights = np.zeros((self._size,) * 2), self._weights[some] * self._discounts[some]
        add_cross(self._design, self.logged[some], self._design, chosen[some], weights, total)
        return total

    def _adding(self, values: Floats, starts: Ints) -> Sparse:
        """The matrix that adds up value × φ within each run of transitions."""
        return sparse.csr_array((values, self.logged, starts), (len(starts) - 1, self._rows))

    def _holders(self, starts: Ints) -> Ints:
        """For each feature, in how many runs of transitions it occurs."""
        by_run = self._adding(self._weights, starts) @ abs(self.matrix)
        return np.bincount(by_run.nonzero()[1], minlength=self._size)

    def _total(self, values: Floats) -> Floats:
        """Σ value × φ."""
        by_row = np.bincount(self.logged, values * self._weights, self._rows)
        return np.asarray(self.matrix.T @ by_row)


@compiled()
def best_option(design: Rows, options: Options, t: int, theta: Floats) -> int:
    """The row of transition t's option with the highest Q, or -1 if it has none."""
    first, stop, competes = options[0][t], options[1][t], options[2]
    best, highest = -1, 0.0
    for row in range(first, stop):
        if competes[row]:
            value = dot(design, row, theta) if stop - first > 1 else 0.0
            if best < 0 or value > highest:
                best, highest = row, value
    return best


@compiled()
def best_options(design: Rows, options: Options, theta: Floats) -> Ints:
    """The same for every transition."""
    return np.array([best_option(design, options, t, theta) for t in range(len(options[0]))])


@compiled()
def _leave_out(chunk: Packed, chosen: Ints, starts: Ints, inverse: Floats, errors: Floats) -> None:
    """Turn each unit's residuals δ, in `errors`, into those of the fit without that unit.

    They are (I - X A⁻¹ Φᵀ)⁻¹ δ, where X is Φ - γΦ', and the Φ on the right is weighted (Mancl and
    DeRouen, Biometrics 57:126, 2001). Only the features that occur in the unit are worked with.
    """
    design, logged, _, discounts, weights = chunk
    narrow = design[0], np.empty_like(design[1]), design[2]
    for unit in range(len(starts) - 1):
        first, stop = starts[unit], starts[unit + 1]
        rows = np.append(logged[first:stop], chosen[first:stop])
        block = _narrowed(design, rows, inverse, narrow[1])
        phi, x = np.zeros((stop - first, len(block))), np.zeros((stop - first, len(block)))
        for t in range(first, stop):
            add_row(narrow, logged[t], weights[t], phi[t - first])
            add_row(narrow, logged[t], 1.0, x[t - first])
            add_row(narrow, chosen[t], -discounts[t], x[t - first])
        spread, delta = x @ block, errors[first:stop]
        # By the Woodbury identity the system can have the size of the rows or of the features.
        identity = (1 + _NUDGE) * np.eye(min(phi.shape))
        if len(delta) <= len(block):
            delta[:] = np.linalg.solve(identity - spread @ phi.T, delta)
        else:
            delta += spread @ np.linalg.solve(identity - phi.T @ spread, phi.T @ delta)


@compiled()
def _narrowed(design: Rows, rows: Ints, matrix: Floats, renumbered: Ints) -> Floats:
    """The matrix in only the features that occur in some rows. Row -1 has no entries.

    `renumbered` receives the place among those features of each of the rows' entries.
    """
    places, features, count = np.full(len(matrix), -1), np.empty(len(matrix), np.uintp), 0
    for row in rows:
        for i in range(np.uintp(design[0][row]), np.uintp(design[0][row + 1])):
            feature = np.uintp(design[1][i])
            if places[feature] < 0:
                features[count], places[feature] = feature, count
                count += 1
            renumbered[i] = places[feature]
    block = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            block[i, j] = matrix[features[i], features[j]]
    return block


@dataclass(frozen=True, eq=False)
class _Task:
    """One worker's piece of a cohort, with any `weights` on its independent units."""

    piece: Cohort
    basis: Basis
    gamma: float
    memo: _Memo
    weights: Floats | None = None

    def chunks(self, choices_only: bool = False) -> Iterator[Chunk]:
        """Each is made when it is wanted."""
        used = 0
        for data in self.piece.chunks():
            # A piece in memory is one chunk. Data in files must take no memory for each visit.
            memo = self.memo if isinstance(self.piece, Trajectories) else {}
            chunk = Chunk(data, self.basis, self.gamma, choices_only, memo)
            yield chunk if self.weights is None else chunk.weighted(self.weights[used:])
            used += chunk.units

    def total(self, method: methodcaller, choices_only: bool) -> Any:
        """As `Passes.total`."""
        return _sum(map(method, self.chunks(choices_only)))


class Passes:
    """Sums over a cohort. If it is small, its chunks are made once and `kept`."""

    def __init__(self, data: Cohort, basis: Basis, gamma: float, workers: Workers) -> None:
        self._workers, self._tasks = workers, [_Task(x, basis, gamma, {}) for x in data.pieces()]
        # There is memory for the features of a whole sample with two actions in each state.
        is_small = isinstance(data, Trajectories) and data.totals.pairs <= 2 * MOST_SAMPLED
        self.kept = [next(task.chunks()) for task in self._tasks] if is_small else []

    def weighted(self, weights: Floats) -> "Passes":
        """The same passes with a weight on each independent unit that has a transition."""
        shares = np.split(weights, np.cumsum([task.piece.cluster_count for task in self._tasks]))
        other = copy(self)
        other._tasks = [replace(x, weights=w) for x, w in zip(self._tasks, shares, strict=False)]
        other.kept = [x.weighted(w) for x, w in zip(self.kept, shares, strict=False)]
        return other

    def chunks(self) -> Iterable[Chunk]:
        """In order, in this process."""
        return self.kept or (chunk for task in self._tasks for chunk in task.chunks())

    @cached_property
    def leading(self) -> Chunk:
        """Enough patients for a rough check."""
        return next(iter(self.chunks()))

    def total(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """The sum, entry by entry, of the tuples that a method of `Chunk` returns."""
        of_chunk = methodcaller(method.__name__, *arguments)
        if self.kept:
            return _sum(map(of_chunk, self.kept))
        work = partial(_Task.total, method=of_chunk, choices_only=method is Chunk.switch)
        return _sum(counted(self._workers.map(work, self._tasks), "Summing", len(self._tasks)))


def _sum(parts: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    return reduce(lambda xs, ys: tuple(x + y for x, y in zip(xs, ys, strict=True)), parts)
