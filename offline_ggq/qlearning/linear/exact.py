"""The default solver: policy iteration, and a direct minimisation of M if that finds no root."""

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats
from offline_ggq.base.progress import counted
from offline_ggq.qlearning.linear.objective import Objective, Solution

# Policy iteration that finds a root does so in about ten rounds. It is given up once this many in
# a row have not lowered M by a tenth, or after the most in any case.
_PATIENCE, _PROGRESS, _MOST_ROUNDS = 8, 0.9, 100
# The minimisation gets about this many pairs of a visit and an action, over all its steps. That is
# a few seconds' work.
_WORK, _FEWEST_DESCENTS, _MOST_DESCENTS = 10_000_000, 15, 500


def solve_exactly(objective: Objective) -> Solution:
    """A root of D, or else the θ with the least M."""
    best, least, rounds, stalled = objective.latest, np.inf, 0, 0
    system = objective.system(best)
    for rounds in counted(range(1, _MOST_ROUNDS + 1), "Solving"):
        if stalled == _PATIENCE or (inverse := factorised(objective, system)) is None:
            break
        theta = inverse(objective.b)
        system, settled = objective.system(theta), not objective.switched
        value = objective(theta)
        # Tied actions can swap for ever on rounding error, with θ standing still.
        if settled or value <= 1e-6 * objective.rounding():
            return Solution(theta, value, rounds, True, "policy iteration")
        stalled = 0 if value < _PROGRESS * least else stalled + 1
        if value < least:
            best, least = theta, value
    most = int(np.clip(_WORK // objective.totals.pairs, _FEWEST_DESCENTS, _MOST_DESCENTS))
    theta, descents = _minimise(objective, best, most)
    method = "policy iteration found no root, so M was minimised"
    method += f" for the most steps allowed, {most}" * (descents >= most)
    advice = "these features admit no solution here: use other features or a lower gamma"
    return objective.solution(theta, rounds + descents, method, advice)


class Inverse:
    """Applies A⁻¹, with A scaled so that the units of the features do not matter."""

    def __init__(self, system: Floats, scale: Floats) -> None:
        self._scale = scale
        unit = system / np.outer(scale, scale)
        factors, pivots, _ = linalg.lapack.dgetrf(unit)
        self._lu = factors, pivots
        # Against the unit diagonal of W, a pivot this small is rounding error.
        self.singular = bool(np.abs(np.diag(factors)).min() < 1e-13)

    def __call__(self, right: Floats, *, transposed: bool = False) -> Floats:
        unit = (right.T / self._scale).T
        solved = linalg.lu_solve(self._lu, unit, 1 if transposed else 0, check_finite=False)
        return np.asarray((solved.T / self._scale).T)


def factorised(objective: Objective, system: Floats) -> Inverse | None:
    """The inverse of A, or None if A is singular."""
    inverse = Inverse(system, np.sqrt(np.diag(objective.gram)))
    return None if inverse.singular else inverse


def _minimise(objective: Objective, start: Floats, most: int) -> tuple[Floats, int]:
    """L-BFGS, in coordinates where W is n times the identity."""
    # Imported here because it is slow to load, and most fits find a root.
    from scipy import optimize

    root = objective.root / np.sqrt(objective.enrolled)
    initial = objective(start) or 1.0

    def theta_at(point: Floats) -> Floats:
        step = linalg.solve_triangular(root, point, trans="T", lower=True)
        return np.asarray(start + np.sqrt(initial) * step)

    def value_and_slope(point: Floats) -> tuple[float, Floats]:
        theta = theta_at(point)
        system = objective.system(theta)
        imbalance = objective.b - system @ theta
        w = objective.solve_gram(imbalance)
        slope = linalg.solve_triangular(root, -2 * system.T @ w, lower=True)
        scale = objective.enrolled * initial
        return float(imbalance @ w) / scale, slope * np.sqrt(initial) / scale

    found = optimize.minimize(
        value_and_slope,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": most, "maxfun": 3 * most, "ftol": 1e-12, "gtol": 1e-10, "maxcor": 30},
    )
    return theta_at(found.x), int(found.nit)
