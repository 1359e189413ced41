"""Which actions enter the Bellman maximum of a cautious fit, and the errors that mark them down."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.data.schema import States
from offline_ggq.features.recipes import CALIBRATION, Features
from offline_ggq.model.basis import Design
from offline_ggq.model.q_function import NoiseScale, QFunction, are_usual, usual_in
from offline_ggq.model.support import LEAST_PATIENTS, Propensity, Support
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.linear.objective import Objective, Solution

Problem = Objective | EstimatedProcess


def usual_rows(propensity: Propensity | None, states: States, design: Design) -> Bools:
    """For each row of the design, whether practice takes its action often enough to compete."""
    return np.asarray(usual_in(propensity, states)[states.feasible] & design.defined)


def with_caution(
    plain: QFunction,
    solution: Solution,
    problem: Problem,
    features: Features,
    solve: Callable[[], Solution],
) -> tuple[QFunction, Solution]:
    """Gives a solved Q the errors by which its rule marks rare actions down.

    A grid was solved with all its actions, as a chain of rare ones may lead somewhere for certain.
    It is solved again without the rare actions that then lose.
    """
    model = replace(plain, noise_scale=_noise_scale(problem, solution, features))
    if features.grid is None or not (problem.gamma and solution.converged):
        return model, solution
    problem.restrict(partial(_usual_or_best, replace(model, support=Support([], None))))
    again = solve()
    again = replace(again, iterations=solution.iterations + again.iterations)
    return replace(model, theta=problem.widened(again.theta)), again


def _usual_or_best(model: QFunction, states: States, design: Design) -> Bools:
    assert model.noise_scale is not None
    q: Floats = np.full(states.feasible.shape, np.nan)
    q[states.feasible] = np.where(design.defined, design.matrix @ model.theta, np.nan)
    marked = model.marked_down(states, q, design)
    is_best = marked == np.fmax.reduce(marked, axis=1, keepdims=True)
    is_usual = are_usual(model.noise_scale.cell_counts(states, design))
    return np.asarray((is_usual | is_best)[states.feasible] & design.defined)


def _noise_scale(problem: Problem, solution: Solution, features: Features) -> NoiseScale:
    """The noise is pooled over all transitions, since a rare action's own few cannot show it."""
    noise, totals = float(problem.residuals(solution.theta).std()), problem.totals
    if features.shrinkage is not None:
        noise *= CALIBRATION
    elif (dof := totals.transitions - np.count_nonzero(problem.span.scale)) >= LEAST_PATIENTS:
        noise *= np.sqrt(totals.transitions / dof)
    else:
        # With hardly any repeated rows, all the spread in the rewards could be noise.
        noise = totals.spread
    if isinstance(problem, EstimatedProcess) or features.grid is not None:
        counts = problem.span.scale**2
        return NoiseScale(noise, None, 1 / np.where(counts > 0, counts, np.inf))
    inverse = problem.solve_gram(np.eye(len(problem.kept)))
    return NoiseScale(noise, None, problem.widened_square(inverse + inverse.T) / 2)
