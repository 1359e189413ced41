"""Solves under a shortlist, and again whenever the solution changes who is on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, firsts_of
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import CALIBRATION, Features
from offline_ggq.model.basis import Design
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.q_function import NoiseScale, Shortlist
from offline_ggq.model.support import Support
from offline_ggq.qlearning.fitted_q import bellman_targets
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.linear.objective import Objective, Solution

Problem = Objective | EstimatedProcess

# Enough to measure the noise to within 1%.
_MOST_TRANSITIONS = 100_000
# A shortlist usually settles in one or two solves. A note says if it has not.
_MOST_ROUNDS = 10
# A new shortlist is worth another solve if it moves the mean of V by this share of the noise.
# Leads that sit on the bar can flip for ever, and matter less than that.
_MATTERS = 0.005
# A residual shows the noise in full only if its own row has under this share in its fitted value.
_LOW_LEVERAGE = 0.1
# With fewer degrees of freedom, the noise could be underestimated by half.
_LEAST_FREEDOM = 10


class Settled(NamedTuple):
    solution: Solution
    noise_scale: NoiseScale
    notes: list[str]


def solve_cautiously(
    problem: Problem,
    solve: Callable[[], Solution],
    data: Trajectories,
    features: Features,
    shortlist: Shortlist | None,
) -> Settled:
    """`problem` starts under `shortlist`: the well-logged actions, or None for a grid.

    A grid starts from all its actions, as a chain of rare ones would take a round for each link.
    """
    support = None if shortlist is None else shortlist.support
    trial = _Trial(data.sample(_MOST_TRANSITIONS), features, problem, support)
    competing, iterations = trial.competing(shortlist), 0
    for round_ in range(1, _MOST_ROUNDS + 1):
        solution = solve()
        iterations += solution.iterations
        theta = problem.widened(solution.theta)
        before = trial.values(theta, competing)
        noise_scale = trial.noise_scale(theta, before)
        shortlist = Shortlist(support, theta, noise_scale)
        competing = trial.competing(shortlist)
        moved = np.abs(trial.values(theta, competing) - before).mean()
        tolerance = _MATTERS * noise_scale.noise + 1e-12 * np.abs(before).max()
        settled = moved <= tolerance or not problem.gamma or not solution.converged
        if settled or round_ == _MOST_ROUNDS:
            break
        problem.restrict(shortlist)
    unsettled = f"Which rarely logged actions compete had not settled after {_MOST_ROUNDS} solves."
    return Settled(
        replace(solution, iterations=iterations), noise_scale, [unsettled] * (not settled)
    )


class _Trial:
    """The features of some visits, on which solutions and shortlists are tried."""

    def __init__(
        self, data: Trajectories, features: Features, problem: Problem, support: Support | None
    ) -> None:
        self._data, self._problem, visited = data, problem, data.visited
        pairs, self._visits = feasible_pairs(visited)
        self._matrix, defined = features.basis.design(pairs)
        self._known = defined & problem.span.covers(self._matrix)
        numbering = visited.feasible.cumsum().reshape(visited.feasible.shape) - 1
        self._logged = numbering[data.places, data.actions]
        self._free = np.flatnonzero(visited.has_choice[self._visits])
        self._choices = visited[visited.has_choice]
        self._design = Design(self._matrix[self._free], self._known[self._free])
        self._standing = None if support is None else support.standing(self._choices)
        self._blank = NoiseScale(0.0, 0.0, _inverse_gram(problem, features))
        self._measured = np.flatnonzero(self._known[self._logged] & (data.weights > 0))
        rows = self._matrix[self._logged[self._measured]]
        self._leverages = self._blank.leverage(rows) * data.weights[self._measured]

    def competing(self, shortlist: Shortlist | None) -> Bools:
        rows = self._known.copy()
        if shortlist is not None:
            rows[self._free] = shortlist.of(self._choices, self._design, self._standing)
        return rows

    def values(self, theta: Floats, competing: Bools) -> Floats:
        """V at each visited state."""
        q = np.where(competing, self._matrix @ theta, -np.inf)
        best = np.maximum.reduceat(q, firsts_of(self._visits))
        return np.where(np.isfinite(best), best, self._problem.unknown)

    def noise_scale(self, theta: Floats, values: Floats) -> NoiseScale:
        data = self._data
        targets = bellman_targets(data, self._problem.gamma, values[data.next_places])
        residuals = (targets - (self._matrix @ theta)[self._logged])[self._measured]
        weights = data.weights[self._measured]
        freedom = float(weights @ (1 - self._leverages).clip(min=0))
        # With hardly any repeated rows, all the spread in the targets could be noise.
        noise = targets.std()
        if freedom >= _LEAST_FREEDOM:
            noise = np.sqrt(weights @ residuals**2 / freedom)
        extreme = np.abs(residuals[self._leverages < _LOW_LEVERAGE]).max(initial=0)
        return replace(self._blank, noise=float(noise), extreme=float(extreme))


def _inverse_gram(problem: Problem, features: Features) -> Floats:
    if features.grid is not None:
        counts = problem.span.scale**2
        return 1 / np.where(counts > 0, counts, np.inf)
    assert isinstance(problem, Objective)
    light = (
        problem if features.shrinkage is None else problem.with_penalty(features.shrinkage.light)
    )
    inverse = light.solve_gram(np.eye(len(light.kept)))
    return problem.widened_square((inverse + inverse.T) / 2)


def posterior_scale(objective: Objective, solution: Solution) -> NoiseScale:
    """σ and W⁻¹, whose product is a shrunk θ's covariance given the Bellman targets."""
    chunk, theta = objective.passes.leading, objective.widened(solution.theta)
    residuals = chunk.residuals(theta, chunk.greedy(objective.contest, theta), objective.unknown)
    inverse = objective.solve_gram(np.eye(len(objective.kept)))
    return NoiseScale(
        CALIBRATION * float(residuals.std()),
        None,
        objective.widened_square(inverse + inverse.T) / 2,
    )
