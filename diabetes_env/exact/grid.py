"""The discretised model.

A *course* says which of the drugs tried so far took effect; with A1c it is a Markov state. Values
jump at the thresholds, so they are held on fine A1c *cells* whose edges include each threshold.
Their expectation over the next shock is a smooth function of the next mean, so it is held on
coarse *nodes* and interpolated::

    E[f(a1c') | a1c] = reading(course, next course) @ smoothing @ f

That keeps every linear system to the size of the nodes.
"""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from diabetes_env import kernel
from diabetes_env.parameters import (
    A1C,
    AUGMENT,
    CONTINUE,
    DISCONTINUED,
    FIRST_FLAG,
    NAT,
    Floats,
    Parameters,
    mean_a1c,
    persistence,
    state_bounds,
)

Course = tuple[int, ...]
Matrix = sparse.csr_array

_CELL_WIDTH = 0.01
_FREE_CELLS = 200
_NODES_PER_SD = 2.5
_STENCIL = 8
_TAIL_SDS = 7.0
_MOST_CELLS = 100_000


class Grid:
    """Cells, nodes, and the one-step operators between them."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.constants = kernel.pack(parameters)
        self.shock_sd = parameters.noise * persistence(parameters)
        self.courses: list[Course] = [
            course
            for nat in range(parameters.drugs + 1)
            for course in itertools.product((0, 1), repeat=nat)
        ]
        edges = self._cell_edges()
        self.a1c: Floats = (edges[:-1] + edges[1:]) / 2
        self.free = (self.a1c > parameters.a1c_target) & (self.a1c < parameters.a1c_limit)
        # The outer cells stand for everything beyond them.
        self.edges = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
        self.start: Floats = np.diff(
            ndtr((self.edges - parameters.start_mean[0]) / parameters.start_sd[0])
        )
        self._spacing = self.shock_sd / _NODES_PER_SD
        self.nodes = np.arange(edges[0], edges[-1] + self._spacing, self._spacing)
        self.smoothing = self._smoothing()
        self._readings: dict[tuple[float, float], Matrix] = {}

    def flags(self, course: Course) -> Floats:
        return np.array(course + (0,) * (self.parameters.drugs - len(course)), dtype=np.float64)

    def states(self, course: Course, stopped: int) -> NDArray[np.float32]:
        """The full state at the middle of each cell, with bp and weight at their means."""
        states = np.empty((len(self.a1c), FIRST_FLAG + self.parameters.drugs), np.float32)
        states[:, NAT], states[:, DISCONTINUED] = len(course), stopped
        states[:, A1C:FIRST_FLAG] = self.parameters.start_mean
        states[:, A1C] = self.a1c
        states[:, FIRST_FLAG:] = self.flags(course)
        return states

    def masks(self, course: Course) -> NDArray[np.bool_]:
        return kernel.action_masks(self.states(course, 0), self.constants).astype(bool)

    def survival(self, course: Course, a1c: Floats | None = None) -> Floats:
        at = self.a1c if a1c is None else a1c
        death: Floats = kernel.death_probability(len(course), at, self.constants)
        return 1 - death

    def outcomes_of_augmenting(self, course: Course) -> list[tuple[float, Course, int]]:
        """Each (probability, next course, discontinued) that adding a drug can lead to."""
        if len(course) == self.parameters.drugs:
            return []
        rate = self.parameters.discontinuation[len(course)]
        return [(1 - rate, (*course, 1), 0), (rate, (*course, 0), 1)]

    def outcomes(self, course: Course) -> list[tuple[int, float, Course, int]]:
        """The same for both actions, each of which comes first in its tuples."""
        augmenting = [(AUGMENT, *outcome) for outcome in self.outcomes_of_augmenting(course)]
        return [(CONTINUE, 1.0, course, 0), *augmenting]

    def reading(self, course: Course, next_course: Course, a1c: Floats | None = None) -> Matrix:
        """Reads a function on the nodes at the mean of the next A1c, for each cell or `a1c`."""
        mean, next_mean = (
            float(mean_a1c(self.parameters, self.flags(c))) for c in (course, next_course)
        )
        if a1c is not None:
            return self._interpolation(next_mean + persistence(self.parameters) * (a1c - mean))
        if (mean, next_mean) not in self._readings:
            self._readings[mean, next_mean] = self.reading(course, next_course, self.a1c)
        return self._readings[mean, next_mean]

    def _cell_edges(self) -> Floats:
        p = self.parameters
        low, high = (bound[A1C] for bound in state_bounds(p))
        width = min(_CELL_WIDTH, self.shock_sd / 15, p.start_sd[0] / 4)
        if high - low > width * _MOST_CELLS:
            raise ValueError(
                f"noise={p.noise} or start_sd={p.start_sd} is too small for the exact solver: "
                f"A1c from {low:g} to {high:g} would need over {_MOST_CELLS:,} cells"
            )
        breaks = np.unique(
            np.clip([low, p.a1c_target, p.a1c_limit, p.death_threshold, high], low, high)
        )
        pieces = []
        for left, right in itertools.pairwise(breaks):
            step = width
            if p.a1c_target <= left and right <= p.a1c_limit:
                # A policy can switch action anywhere here, and the error is then of first order.
                step = min(width, (p.a1c_limit - p.a1c_target) / _FREE_CELLS)
            cells = max(math.ceil((right - left) / step - 1e-9), 1)
            pieces.append(np.linspace(left, right, cells, endpoint=False))
        return np.concatenate([*pieces, [high]])

    def _smoothing(self) -> Matrix:
        """Row j holds each cell's probability under a normal law centred on node j."""
        reach = _TAIL_SDS * self.shock_sd
        first = np.searchsorted(self.edges, self.nodes - reach) - 1
        last = np.searchsorted(self.edges, self.nodes + reach)
        shares = [
            np.diff(ndtr((self.edges[a : b + 1] - node) / self.shock_sd))
            for node, a, b in zip(self.nodes, first, last, strict=True)
        ]
        data = np.concatenate([share / share.sum() for share in shares])
        cells = np.concatenate([np.arange(a, b) for a, b in zip(first, last, strict=True)])
        starts = np.concatenate([[0], np.cumsum(last - first)])
        return sparse.csr_array((data, cells, starts), shape=(len(self.nodes), len(self.a1c)))

    def _interpolation(self, points: Floats) -> Matrix:
        """Lagrange interpolation through the nearest nodes."""
        position = np.clip((points - self.nodes[0]) / self._spacing, 0, len(self.nodes) - 1)
        first = np.clip(position.astype(int) - _STENCIL // 2 + 1, 0, len(self.nodes) - _STENCIL)
        weights = np.ones((_STENCIL, len(points)))
        for j, k in itertools.permutations(range(_STENCIL), 2):
            weights[j] *= (position - first - k) / (j - k)
        nodes = first[:, None] + np.arange(_STENCIL)
        starts = np.arange(len(points) + 1) * _STENCIL
        return sparse.csr_array(
            (weights.T.ravel(), nodes.ravel(), starts), shape=(len(points), len(self.nodes))
        )


def discontinued_values(course: Course) -> tuple[int, ...]:
    """The values that `discontinued` can have in a course."""
    return (0, 1) if course and course[-1] == 0 else (0,)


def scale_rows(weights: NDArray[Any], matrix: Matrix) -> Matrix:
    """Each row times its weight."""
    return sparse.csr_array(matrix.multiply(weights[:, None]))


@lru_cache(maxsize=8)
def grid_for(parameters: Parameters) -> Grid:
    """The grid of these parameters. Recent ones are kept, since making one is slow."""
    return Grid(parameters)
